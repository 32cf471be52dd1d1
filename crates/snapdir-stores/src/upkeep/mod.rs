//! Keeping a store for years: verifying, repairing, removing snapshots and collecting garbage.
//!
//! These work on a store's files, through [`Backend`], so they are the same on a disk and in a bucket.

mod backend;
mod gc;
mod repack;
mod repair;
mod verify;

use snapdir_core::store::manifest_path;
use snapdir_core::{Progress, SnapshotId, StoreError, StreamStore};

pub(crate) use self::backend::{Backend, Item, Unfinished};
pub use self::gc::{GcOptions, GcReport};
pub use self::verify::{Fault, Problem, VerifyReport, verify};
use crate::FileStore;
use crate::layout::{self, Result};

/// The upkeep of a store whose files can be listed and removed.
pub struct Upkeep(Box<dyn Backend>);

impl From<FileStore> for Upkeep {
    fn from(store: FileStore) -> Self {
        Self(Box::new(store))
    }
}

/// What a store holds.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Usage {
    /// Committed snapshots.
    pub snapshots: u64,
    /// Snapshots that lost an object.
    pub incomplete: u64,
    /// Distinct objects that snapshots name.
    pub objects: u64,
    /// The size of all snapshots, as if each were checked out.
    pub content_bytes: u64,
    /// The size of the distinct objects that snapshots name.
    pub distinct_bytes: u64,
    /// The size of all objects, segments, indexes and manifests, garbage included.
    pub stored_bytes: u64,
}

impl Upkeep {
    /// The store itself.
    pub fn store(&self) -> &dyn StreamStore {
        &*self.0
    }

    /// The snapshots that a repair found to lack objects. Fetching or copying one again makes it whole.
    pub fn incomplete(&self) -> Result<Vec<SnapshotId>> {
        self.0.incomplete()
    }

    /// Removes a snapshot, complete or not, and its tags. Its objects stay until [`gc`](Self::gc).
    pub fn remove(&self, id: &SnapshotId, progress: &Progress) -> Result<()> {
        let (store, _hold) = (&*self.0, self.0.hold(progress)?);
        let mut tags = store.tags()?;
        tags.retain(|(_, tagged)| tagged == id);
        if tags.is_empty() && !store.has_snapshot(id)? && !store.incomplete()?.contains(id) {
            return Err(StoreError::NoSnapshot { store: store.location(), name: id.to_string() });
        }
        tags.iter().try_for_each(|(tag, _)| store.remove_tag(tag).map(drop))?;
        store.release_claims(id)?;
        store.remove(&[manifest_path(id), layout::incomplete_path(id)])?;
        store.remove(&[layout::locator_path(id), layout::info_path(id)])
    }

    /// Frees what no snapshot names. It waits until no one else uses the store, and may be killed at any point.
    pub fn gc(&self, options: &GcOptions, progress: &Progress) -> Result<GcReport> {
        gc::run(&*self.0, options, progress)
    }

    /// Rehashes every object in the store, named by a snapshot or not, and checks every index and manifest.
    pub fn verify_all(&self, jobs: usize, progress: &Progress) -> Result<VerifyReport> {
        let _hold = self.0.hold(progress)?;
        Ok(repair::survey(&*self.0, jobs, progress)?.report)
    }

    /// Like [`verify_all`](Self::verify_all), and then sets what is damaged aside, rebuilds the indexes, and marks
    /// snapshots that lost an object as incomplete.
    pub fn repair(&self, jobs: usize, progress: &Progress) -> Result<VerifyReport> {
        let _exclusive = self.0.exclusive(progress)?;
        repair::mend(&*self.0, repair::survey(&*self.0, jobs, progress)?, progress)
    }

    /// Measures the store.
    pub fn usage(&self, progress: &Progress) -> Result<Usage> {
        let mut usage = Usage { incomplete: self.incomplete()?.len() as u64, ..Usage::default() };
        let mut seen = hashbrown::HashSet::new();
        for id in self.0.snapshots()? {
            progress.check()?;
            let Some(manifest) = self.0.manifest(&id)? else { continue };
            usage.snapshots += 1;
            usage.content_bytes = usage.content_bytes.saturating_add(manifest.size());
            let new_bytes =
                manifest.files().filter(|entry| seen.insert(entry.hash)).map(|entry| entry.size).sum();
            usage.distinct_bytes = usage.distinct_bytes.saturating_add(new_bytes);
        }
        usage.objects = seen.len() as u64;
        for folder in [layout::OBJECTS, layout::PACKS, layout::MANIFESTS, layout::LOCATORS] {
            usage.stored_bytes += self.0.list(folder)?.iter().map(|item| item.len).sum::<u64>();
        }
        Ok(usage)
    }
}
