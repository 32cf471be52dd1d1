//! Reading all of `.packs`, and replacing its indexes and some of its segments.
//!
//! What is new is durable before what it replaces goes, so a kill at any point leaves at worst a second copy.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use snapdir_core::{ObjectId, Progress, StoreError};
use snapdir_util::fs::TempFile;

use super::{Backend, Item};
use crate::layout::index::{self, Place};
use crate::layout::packer::OpenSegment;
use crate::layout::segment::{self, Ending};
use crate::layout::{self, Name, Result};

/// Sorted by ID, wherever a function takes or returns it.
pub(super) type Entries = Vec<(ObjectId, Place)>;

/// Hashes are spread evenly, so a few guesses from their values come close. A binary search of a large store would
/// miss the cache at almost every step.
pub(super) fn position(entries: &Entries, id: &ObjectId) -> Option<usize> {
    const NEAR: usize = 8;
    let last = entries.len().checked_sub(1)?;
    let expected = |id: &ObjectId| {
        let head = id.as_bytes().first_chunk().copied().map_or(0, u64::from_be_bytes);
        ((u128::from(head) * entries.len() as u128) >> 64) as usize
    };
    let better = |at: usize, _| (at + expected(id)).saturating_sub(expected(&entries[at].0)).min(last);
    let guess = (0..3).fold(expected(id), better);
    let (low, high) = (guess.saturating_sub(NEAR), last.min(guess + NEAR));
    let (low, high) = if (entries[low].0..=entries[high].0).contains(id) { (low, high) } else { (0, last) };
    entries[low..=high].binary_search_by(|(other, _)| other.cmp(id)).ok().map(|at| low + at)
}

/// What `.packs` holds.
pub(super) struct Packs {
    /// Each segment's length.
    pub segments: BTreeMap<Name, u64>,
    pub indexes: Vec<Item>,
    pub damaged_indexes: Vec<String>,
    /// What the sound indexes say of segments that exist.
    pub entries: Entries,
}

impl Packs {
    pub(super) fn read(store: &dyn Backend, progress: &Progress) -> Result<Self> {
        let mut packs = Self {
            segments: BTreeMap::new(),
            indexes: Vec::new(),
            damaged_indexes: Vec::new(),
            entries: Vec::new(),
        };
        for item in store.list(layout::PACKS)? {
            let file_name = item.path.split_once('/').map_or("", |(_, name)| name);
            if let Some(name) = Name::parse(file_name, ".pack") {
                packs.segments.insert(name, item.len);
            } else if Name::parse(file_name, ".idx").is_some() {
                packs.indexes.push(item);
            }
        }
        for item in &packs.indexes {
            progress.check()?;
            let before = packs.entries.len();
            let read = store.open_index(item).and_then(|index| {
                index.load();
                index.iter().try_for_each(|entry| entry.map(|entry| packs.entries.push(entry)))
            });
            match read {
                Ok(()) => continue,
                Err(e) if e.kind() == io::ErrorKind::InvalidData => {
                    packs.damaged_indexes.push(item.path.clone())
                }
                // A writer merged it away since the listing.
                Err(e) if e.kind() == io::ErrorKind::NotFound => {}
                Err(e) => return Err(StoreError::io("read", &item.path)(e)),
            }
            packs.entries.truncate(before);
        }
        packs.entries.retain(|(_, place)| packs.segments.contains_key(&place.segment));
        packs.entries.sort_unstable();
        packs.entries.dedup();
        Ok(packs)
    }

    /// The segments that no sound index points into.
    pub(super) fn uncovered(&self) -> BTreeSet<Name> {
        let mut names: BTreeSet<_> = self.segments.keys().copied().collect();
        for (_, place) in &self.entries {
            names.remove(&place.segment);
        }
        names
    }
}

/// Rehashes a segment, and returns its sound records in their order.
pub(super) fn scan(
    store: &dyn Backend,
    name: Name,
    progress: &Progress,
) -> Result<(Vec<(ObjectId, Place)>, Ending)> {
    let mut sound = Vec::new();
    let Some(body) = store.read(&name.segment_path())? else { return Ok((sound, Ending::Torn(0))) };
    let ending = segment::scan(body, name, |object, place| {
        progress.bytes.add(place.len.into());
        progress.files.add(1);
        sound.push((object.id(), place));
        progress.check()
    })?;
    Ok((sound, ending))
}

/// Copies those of `entries` that lie in `segments`, which are sorted, into new segments, and updates their places.
pub(super) fn move_out(
    store: &dyn Backend,
    segments: &[Name],
    entries: &mut Entries,
    progress: &Progress,
) -> Result<()> {
    let failed = |error| StoreError::io("write", "a new segment")(error);
    let publish = |(mut segment, file): (OpenSegment, TempFile)| {
        segment.seal().map_err(failed)?;
        store.publish(&segment.name.segment_path(), file)
    };
    // In the order of the scan, which is then spared a search for each record.
    let moving = |(at, (_, place)): (usize, &(ObjectId, Place))| {
        Some((segments.binary_search(&place.segment).ok()?, place.offset, at))
    };
    let mut moving: Vec<_> = entries.iter().enumerate().filter_map(moving).collect();
    moving.sort_unstable();
    let (mut moving, mut open) = (moving.into_iter().peekable(), None);
    for (number, &name) in segments.iter().enumerate() {
        let Some(body) = store.read(&name.segment_path())? else { continue };
        segment::scan(body, name, |object, place| {
            progress.check()?;
            let reached =
                std::iter::from_fn(|| moving.next_if(|next| (next.0, next.1) <= (number, place.offset)));
            let Some(at) = reached.map(|(.., at)| at).find(|&at| entries[at] == (object.id(), place)) else {
                return Ok(());
            };
            let (segment, _) = match &mut open {
                Some(open) => open,
                None => {
                    let file = store.scratch()?;
                    open.insert((
                        OpenSegment::new(Name::unique(), file.file().try_clone().map_err(failed)?),
                        file,
                    ))
                }
            };
            entries[at].1 = segment.append(object).map_err(failed)?;
            progress.bytes.add(place.len.into());
            open.take_if(|(segment, _)| segment.is_full()).map_or(Ok(()), publish)
        })?;
    }
    open.map_or(Ok(()), publish)?;
    let left: hashbrown::HashSet<_> = segments.iter().collect();
    match entries.iter().find(|(_, place)| left.contains(&place.segment)) {
        None => Ok(()),
        Some((id, place)) => Err(StoreError::Malformed {
            what: format!("the segment {} in {}", place.segment, store.location()),
            reason: format!("its copy of the object {id} does not match its hash"),
        }),
    }
}

/// Publishes one index of `entries`, and removes the indexes `old`.
pub(super) fn replace_indexes(store: &dyn Backend, old: &[Item], entries: &Entries) -> Result<()> {
    if !entries.is_empty() {
        publish_index(store, &Name::unique().index_path(), entries.len(), entries.iter().copied())?;
    }
    store.remove(&old.iter().map(|item| item.path.clone()).collect::<Vec<_>>())
}

pub(super) fn publish_index(
    store: &dyn Backend,
    path: &str,
    count: usize,
    entries: impl Iterator<Item = (ObjectId, Place)>,
) -> Result<()> {
    let file = store.scratch()?;
    index::write(file.file(), count as u64, entries.map(Ok)).map_err(StoreError::io("write", file.path()))?;
    store.publish(path, file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_entry_is_found_however_the_hashes_are_spread() {
        let even = |n: u32| ObjectId::of(&n.to_le_bytes());
        let clustered = |n: u32| {
            let mut bytes = *ObjectId::of(&n.to_le_bytes()).as_bytes();
            bytes[..9].fill([0, 0x80, 0xff][n as usize % 3]);
            ObjectId::from_bytes(bytes)
        };
        for (make, count) in [0, 1, 2, 5000]
            .into_iter()
            .flat_map(|count| [(even as fn(u32) -> ObjectId, count), (clustered, count)])
        {
            let mut entries: Entries =
                (0..count).map(|n| (make(n), Place { segment: Name(0), offset: 0, len: 0 })).collect();
            entries.sort_by_key(|(id, _)| *id.as_bytes());
            for (at, (id, _)) in entries.iter().enumerate() {
                assert_eq!(position(&entries, id), Some(at));
            }
            assert!((count..count + 100).all(|n| position(&entries, &make(n)).is_none()));
        }
    }
}
