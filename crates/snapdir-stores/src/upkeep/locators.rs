//! Checking and rewriting locators, through which a reader that cannot list a folder finds a snapshot's objects.

use std::io::ErrorKind::{InvalidData, NotFound};

use snapdir_core::{Manifest, Progress, SnapshotId, StoreError};

use super::repack::{self, Entries};
use super::{Backend, Item};
use crate::layout::{self, Result};

/// What a snapshot's locator holds.
enum Locator {
    Absent,
    Damaged,
    Sound(Entries),
}

/// One listing of the locators.
pub(super) struct Locators<'a> {
    store: &'a dyn Backend,
    items: hashbrown::HashMap<SnapshotId, Item>,
}

impl<'a> Locators<'a> {
    pub(super) fn list(store: &'a dyn Backend) -> Result<Self> {
        let items = store.list(layout::LOCATORS)?.into_iter();
        let items = items.filter_map(|item| Some((item.file_name().parse().ok()?, item))).collect();
        Ok(Self { store, items })
    }

    fn read(&self, id: &SnapshotId) -> Result<Locator> {
        let Some(item) = self.items.get(id) else { return Ok(Locator::Absent) };
        let read = self.store.open_index(item).and_then(|index| {
            index.load();
            index.iter().collect()
        });
        match read {
            Ok(entries) => Ok(Locator::Sound(entries)),
            Err(e) if e.kind() == InvalidData => Ok(Locator::Damaged),
            Err(e) if e.kind() == NotFound => Ok(Locator::Absent),
            Err(e) => Err(StoreError::io("read", &item.path)(e)),
        }
    }

    /// Whether the locator of `manifest` leads to each of its objects among `sound`, all sound copies of the store.
    pub(super) fn is_right(&self, manifest: &Manifest, sound: &Entries) -> Result<bool> {
        let located = match self.read(&manifest.id())? {
            Locator::Absent => Vec::new(),
            Locator::Damaged => return Ok(false),
            Locator::Sound(entries) => entries,
        };
        let is_packed = |id| repack::position(sound, id).is_some();
        if manifest
            .files()
            .any(|file| is_packed(&file.hash) && repack::position(&located, &file.hash).is_none())
        {
            return Ok(false);
        }
        // A writer that runs now may have named a segment that is newer than `sound`.
        let mut others: Vec<_> = located
            .iter()
            .filter(|entry| sound.binary_search(entry).is_err())
            .map(|(_, place)| place.segment)
            .collect();
        others.sort_unstable();
        others.dedup();
        for name in others {
            if self.store.read(&name.segment_path())?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Rewrites each locator of `snapshots` that is lost, damaged, or says other than `entries`.
    pub(super) fn refresh(
        &self,
        snapshots: &[(SnapshotId, String)],
        entries: &Entries,
        progress: &Progress,
    ) -> Result<()> {
        for (id, path) in snapshots {
            progress.check()?;
            let is_current = match self.read(id)? {
                Locator::Absent => entries.is_empty(),
                Locator::Damaged => false,
                Locator::Sound(located) => located.iter().all(|entry| entries.binary_search(entry).is_ok()),
            };
            if !is_current {
                self.rewrite(id, path, entries)?;
            }
        }
        Ok(())
    }

    /// Writes the locator of the snapshot whose manifest is at `path`.
    pub(super) fn rewrite(&self, id: &SnapshotId, path: &str, entries: &Entries) -> Result<()> {
        let Some(manifest) = self.store.read_manifest(id, path)? else { return Ok(()) };
        let mut ids: Vec<_> = manifest.files().map(|file| file.hash).collect();
        drop(manifest);
        ids.sort_unstable();
        ids.dedup();
        let found: Vec<_> = ids.iter().filter_map(|id| repack::position(entries, id)).collect();
        repack::publish_index(
            self.store,
            &layout::locator_path(id),
            found.len(),
            found.iter().map(|&at| entries[at]),
        )
    }
}
