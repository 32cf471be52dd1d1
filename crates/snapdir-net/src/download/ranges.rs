//! A set of offsets, kept as ranges that neither overlap nor touch.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct RangeSet {
    ends: BTreeMap<u64, u64>,
    total: u64,
}

impl RangeSet {
    /// How many offsets it holds.
    pub(super) fn total(&self) -> u64 {
        self.total
    }

    pub(super) fn contains(&self, offset: u64) -> bool {
        self.ends.range(..=offset).next_back().is_some_and(|(_, &end)| offset < end)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.ends.iter().map(|(&start, &end)| start..end)
    }

    /// The parts of `range` that are in the set, in order.
    pub(super) fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.ends.range(..=range.start).next_back().map_or(range.start, |(&start, _)| start);
        let candidates = self.ends.range(first..range.end.max(first));
        candidates
            .map(move |(&start, &end)| start.max(range.start)..end.min(range.end))
            .filter(|r| !r.is_empty())
    }

    pub(super) fn overlaps(&self, range: Range<u64>) -> bool {
        self.within(range).next().is_some()
    }

    /// The parts of `range` that are not in the set, in order.
    pub(super) fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut at = range.start;
        let fences = self.within(range.clone()).chain(std::iter::once(range.end..range.end));
        fences.map(move |fence| std::mem::replace(&mut at, fence.end)..fence.start).filter(|r| !r.is_empty())
    }

    pub(super) fn insert(&mut self, mut range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        while let Some((&start, &end)) = self.ends.range(..=range.end).next_back()
            && end >= range.start
        {
            self.ends.remove(&start);
            self.total -= end - start;
            range = range.start.min(start)..range.end.max(end);
        }
        self.total += range.end - range.start;
        self.ends.insert(range.start, range.end);
    }

    pub(super) fn remove(&mut self, range: Range<u64>) {
        while let Some((&start, &end)) = self.ends.range(..range.end).next_back()
            && end > range.start
            && !range.is_empty()
        {
            self.ends.remove(&start);
            self.total -= end - start;
            self.extend([start..range.start, range.end..end]);
        }
    }
}

impl Extend<Range<u64>> for RangeSet {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.insert(range));
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::default();
        set.extend(ranges);
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_an_array_of_flags() {
        let mut rng = fastrand::Rng::with_seed(snapdir_testkit::seed());
        let (mut set, mut flags) = (RangeSet::default(), [false; 40]);
        for _ in 0..5000 {
            let (range, add) = (rng.u64(..40)..rng.u64(..40), rng.bool());
            range.clone().for_each(|at| flags[at as usize] = add);
            if add {
                set.insert(range)
            } else {
                set.remove(range)
            }
            let probe = rng.u64(..40)..rng.u64(..40);
            let (inside, outside): (Vec<_>, Vec<_>) = probe.clone().partition(|&at| flags[at as usize]);
            assert_eq!(set.within(probe.clone()).flatten().collect::<Vec<_>>(), inside);
            assert_eq!(set.gaps(probe.clone()).flatten().collect::<Vec<_>>(), outside);
            assert_eq!(set.contains(probe.start), flags[probe.start as usize]);
            assert_eq!(set.total(), flags.iter().filter(|&&flag| flag).count() as u64);
            assert!(set.iter().zip(set.iter().skip(1)).all(|(a, b)| a.end < b.start));
        }
    }
}
