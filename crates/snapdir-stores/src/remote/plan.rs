//! Which requests bring a run of objects. Pure: neighbours share a range, and memory is known beforehand.

use std::ops::Range;

use snapdir_core::ObjectId;
use snapdir_pack::MAX_HEADER_BYTES;

use crate::layout::Name;
use crate::layout::index::Place;

/// How much of a loose object is read ahead. Its size is not known before.
pub(super) const LOOSE_HEAD_BYTES: u64 = 4 << 20;

/// When two objects of a segment are read with one request.
#[derive(Clone, Copy)]
pub(super) struct Joining {
    /// The most unwanted bytes between them.
    gap: u64,
    /// The length from which a range takes no more objects.
    span: u64,
}

impl Joining {
    pub(super) const NEIGHBOURS: Self = Self { gap: 32 << 10, span: 8 << 20 };
    /// For a server that sends a segment from its start, whatever is asked for.
    pub(super) const SEGMENTS: Self = Self { gap: 128 << 20, span: 128 << 20 };
}

#[derive(Debug, PartialEq)]
pub(super) enum Request {
    Range(Name, Range<u64>),
    /// The start of a loose object.
    Loose(ObjectId),
}

impl Request {
    /// The most that it brings.
    pub(super) fn bytes(&self) -> u64 {
        match self {
            Self::Range(_, range) => range.end - range.start,
            Self::Loose(_) => LOOSE_HEAD_BYTES,
        }
    }
}

/// Objects in the order in which they are wanted, each with its place unless it is loose.
#[derive(Default)]
pub(super) struct Window {
    pub objects: Vec<(ObjectId, Option<Place>)>,
    /// At least what its requests bring, if they join [`NEIGHBOURS`](Joining::NEIGHBOURS).
    pub bytes: u64,
}

impl Window {
    pub(super) fn push(&mut self, id: ObjectId, place: Option<Place>) {
        let last = self.objects.last().and_then(|(_, place)| *place);
        self.bytes += place.map_or(LOOSE_HEAD_BYTES, |place| {
            let after = last.filter(|last| last.segment == place.segment);
            let gap = after.and_then(|last| place.offset.checked_sub(last.end())).unwrap_or(u64::MAX);
            u64::from(place.len) + gap.clamp(MAX_HEADER_BYTES as u64, Joining::NEIGHBOURS.gap)
        });
        self.objects.push((id, place));
    }

    /// The requests, and for each object the number of the one that brings it.
    pub(super) fn requests(&self, joining: Joining) -> (Vec<Request>, Vec<usize>) {
        let mut order: Vec<_> = (0..self.objects.len()).collect();
        order.sort_by_key(|&at| self.objects[at].1);
        let (mut requests, mut numbers) = (Vec::new(), vec![0; order.len()]);
        for at in order {
            match (self.objects[at], requests.last_mut()) {
                ((id, None), _) => requests.push(Request::Loose(id)),
                ((_, Some(place)), Some(Request::Range(segment, range)))
                    if *segment == place.segment
                        && place.offset.saturating_sub(range.end) <= joining.gap
                        && range.end - range.start < joining.span =>
                {
                    range.end = range.end.max(place.end());
                }
                ((_, Some(place)), _) => {
                    requests.push(Request::Range(place.segment, place.offset..place.end()))
                }
            }
            numbers[at] = requests.len() - 1;
        }
        (requests, numbers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(places: impl IntoIterator<Item = Option<(u128, u64, u32)>>) -> Window {
        let mut window = Window::default();
        for place in places {
            let place = place.map(|(segment, offset, len)| Place { segment: Name(segment), offset, len });
            window.push(ObjectId::of(b""), place);
        }
        window
    }

    #[test]
    fn neighbours_share_a_range_in_whatever_order_they_are_wanted() {
        let window =
            window([Some((1, 900, 100)), Some((2, 1070, 5)), None, Some((1, 80, 10)), Some((1, 1 << 20, 1))]);
        let (requests, numbers) = window.requests(Joining::NEIGHBOURS);
        let ranges = [(1, 80..1000), (1, 1 << 20..(1 << 20) + 1), (2, 1070..1075)];
        assert_eq!(requests[1..], ranges.map(|(segment, range)| Request::Range(Name(segment), range)));
        assert_eq!(numbers, [1, 3, 0, 1, 2]);
        assert_eq!(window.requests(Joining::SEGMENTS).0.len(), 3);
    }

    #[test]
    fn requests_cover_every_object_and_keep_to_the_estimate() {
        let mut random = fastrand::Rng::with_seed(snapdir_testkit::seed());
        for _ in 0..200 {
            let stride = 1 << random.u32(8..20);
            let slots: Vec<_> = (0..random.usize(1..300)).map(|_| random.u64(0..400)).collect();
            let window = window(slots.iter().map(|slot| Some(((slot % 2).into(), slot * stride, 100))));
            let (requests, numbers) = window.requests(Joining::NEIGHBOURS);
            assert!(requests.iter().map(Request::bytes).sum::<u64>() <= window.bytes);
            for ((_, place), number) in window.objects.iter().zip(numbers) {
                let (place, Request::Range(segment, range)) = (place.unwrap(), &requests[number]) else {
                    panic!("a packed object is asked for as a loose one");
                };
                assert!(*segment == place.segment && range.start <= place.offset && place.end() <= range.end);
            }
        }
    }
}
