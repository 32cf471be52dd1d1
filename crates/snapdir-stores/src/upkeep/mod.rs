//! Keeping a store for years: verifying, repairing, removing snapshots and collecting garbage.
//!
//! These work on a store's files, through [`Backend`], so they are the same on a disk and in a bucket.

mod backend;
mod gc;
mod locators;
mod repack;
mod repair;
mod verify;

use std::time::SystemTime;

use snapdir_core::store::manifest_path;
use snapdir_core::{ErrorClass, Failure, Progress, SnapshotId, StoreError, StreamStore, Tag};

pub(crate) use self::backend::{Backend, Item, Unfinished};
pub use self::gc::{GcOptions, GcReport};
pub use self::verify::{Fault, Problem, VerifyReport, verify};
use crate::layout::{self, Result};
use crate::s3::S3Store;
use crate::{FileStore, Location, OpenOptions};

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
    /// The size of partial downloads, scratch files and damage that was set aside.
    pub scratch_bytes: u64,
}

impl Upkeep {
    /// Opens the store at `location`, which must exist. A store behind ssh or a web server is refused.
    pub fn open(location: &Location, options: &OpenOptions) -> Result<Self> {
        let (why, hint) = match location {
            Location::Path(path) => return Ok(FileStore::open(path)?.existing()?.into()),
            Location::S3(url) => return Ok(Self(Box::new(S3Store::open(url, options)?.existing()?))),
            Location::Ssh(_) => {
                ("over ssh", "log in and run it on that host, with the store's path as --store")
            }
            Location::Http(_) => {
                ("through a web server", "name the folder or bucket that the server serves as --store")
            }
        };
        let message = format!("the store {location} cannot be measured, repaired or cleaned {why}");
        Err(Failure::new(ErrorClass::Usage, message).with_hint(hint).into())
    }

    /// The store itself.
    pub fn store(&self) -> &dyn StreamStore {
        &*self.0
    }

    /// The snapshots that a repair found to lack objects. Fetching or copying one again makes it whole.
    pub fn incomplete(&self) -> Result<Vec<SnapshotId>> {
        self.0.incomplete()
    }

    /// The tags that name a snapshot, sorted. Damaged tags name none.
    pub fn tags_of(&self, id: &SnapshotId) -> Result<Vec<Tag>> {
        Ok(self
            .0
            .all_tags()?
            .into_iter()
            .filter(|(_, named)| *named == Some(*id))
            .map(|(tag, _)| tag)
            .collect())
    }

    /// Removes a snapshot, complete or not, and its tags. Its objects stay until [`gc`](Self::gc).
    pub fn remove(&self, id: &SnapshotId, progress: &Progress) -> Result<()> {
        let (store, _hold) = (&*self.0, self.0.steady(progress)?);
        let tags = self.tags_of(id)?;
        if tags.is_empty() && !store.has_snapshot(id)? && !store.incomplete()?.contains(id) {
            return Err(StoreError::NoSnapshot { store: store.location(), name: id.to_string() });
        }
        tags.iter().try_for_each(|tag| store.remove_tag(tag).map(drop))?;
        store.release_claims(id)?;
        // The locator is left to gc: a writer may be about to commit this snapshot again.
        store.remove(&[manifest_path(id), layout::incomplete_path(id)])?;
        store.remove(&[layout::info_path(id)])
    }

    /// Frees what no snapshot names. It may be killed at any point. While others use the store it waits, or in a
    /// bucket fails for now.
    pub fn gc(&self, options: &GcOptions, progress: &Progress) -> Result<GcReport> {
        gc::run(&*self.0, options, progress)
    }

    /// Rehashes every object in the store, named by a snapshot or not, and checks every index and manifest.
    pub fn verify_all(&self, jobs: usize, progress: &Progress) -> Result<VerifyReport> {
        let _hold = self.0.steady(progress)?;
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
        usage.scratch_bytes = self.0.sweep(SystemTime::now(), false)?.expired_bytes;
        Ok(usage)
    }
}
