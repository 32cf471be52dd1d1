//! Reading a store whose files lie behind URLs: the half that a bucket and a web server share.
//!
//! It makes only GET requests, believes nothing that it has not checked against a hash, and finds a snapshot's
//! packed objects through its locator, so that the cost of reading one does not grow with the store.

mod catalog;
mod files;
mod index;
mod objects;
mod plan;
mod tail;

use std::sync::Arc;

use parking_lot::Mutex;
use snapdir_core::store::{SnapshotInfo, Visitor, manifest_path};
use snapdir_core::{ErrorClass, Failure, Manifest, ObjectId, SnapshotId, StoreError, Tag};
use snapdir_pack::MAX_MANIFEST_BYTES;

pub(crate) use self::catalog::{Catalog, Listing};
pub(crate) use self::files::Files;
pub(crate) use self::index::download;
use crate::layout::{self, Result, info};

/// How many requests one piece of work keeps in flight.
pub(crate) const CONNECTIONS: usize = 8;

pub(crate) struct Remote {
    pub files: Arc<Files>,
    /// The store's own indexes, if it can list them.
    indexes: Option<Arc<Catalog>>,
    guess: Mutex<Guess>,
    memory: objects::Memory,
}

/// Where to look for objects first.
#[derive(Default)]
struct Guess {
    /// The snapshots that callers have shown interest in, the latest last.
    snapshots: Vec<SnapshotId>,
    catalog: Option<Arc<Catalog>>,
}

impl Remote {
    pub(crate) fn new(files: Arc<Files>, indexes: Option<Arc<Catalog>>) -> Self {
        Self { files, indexes, guess: Mutex::default(), memory: objects::Memory::new() }
    }

    pub(crate) fn expect_snapshot(&self, id: &SnapshotId) {
        let mut guess = self.guess.lock();
        if guess.snapshots.last() != Some(id) {
            guess.snapshots.retain(|other| other != id);
            guess.snapshots.push(*id);
            guess.catalog = None;
        }
    }

    fn locators(&self, snapshots: &[SnapshotId]) -> Arc<Catalog> {
        let indexes = snapshots.iter().rev().map(layout::locator_path).collect();
        let listing = Listing { indexes, segments: None };
        Arc::new(Catalog::new(self.files.clone(), None, move || Ok(listing.clone())))
    }

    /// The locator of the latest snapshot that has one, or else the store's indexes.
    fn likely(&self) -> Result<Arc<Catalog>> {
        let mut guess = self.guess.lock();
        if let Some(catalog) = &guess.catalog {
            return Ok(catalog.clone());
        }
        let mut found = None;
        for id in guess.snapshots.iter().rev() {
            let locator = self.locators(&[*id]);
            if !locator.is_empty()? {
                found = Some(locator);
                break;
            }
        }
        let catalog = found.or_else(|| self.indexes.clone()).unwrap_or_else(|| self.locators(&[]));
        Ok(guess.catalog.insert(catalog).clone())
    }

    /// All that can be known of where objects lie, read afresh.
    pub(crate) fn thorough(&self) -> Result<Arc<Catalog>> {
        let mut guess = self.guess.lock();
        let catalog = match &self.indexes {
            Some(indexes) => indexes.refresh().map(|()| indexes.clone())?,
            None => self.locators(&guess.snapshots),
        };
        Ok(guess.catalog.insert(catalog).clone())
    }

    pub(crate) fn read_objects(&self, mut ids: &[ObjectId], visit: &mut Visitor<'_>) -> Result<()> {
        let mut second_looks = 0;
        while let Some(&id) = ids.first() {
            // gc may move an object between looking it up and reading it, and it may be another snapshot's.
            let catalog = match second_looks {
                0 => self.likely()?,
                1 | 2 => self.thorough()?,
                _ => return Err(self.lacks(&id)),
            };
            let done = objects::read(&self.files, &catalog, second_looks > 0, &self.memory, ids, visit)?;
            ids = &ids[done..];
            second_looks = if done > 0 { 1 } else { second_looks + 1 };
        }
        Ok(())
    }

    pub(crate) fn lacks(&self, id: &ObjectId) -> StoreError {
        StoreError::MissingObject { store: self.files.location(), id: *id }
    }

    pub(crate) fn sort_for_reading(&self, ids: &mut [ObjectId]) -> Result<()> {
        let (catalog, mut failure) = (self.likely()?, None);
        catalog.expect(ids.len())?;
        layout::index::sort_by_place(ids, |id| match failure {
            None => catalog.find(id).map_err(|error| failure = Some(error)).ok().flatten(),
            Some(_) => None,
        });
        failure.map_or(Ok(()), Err)
    }

    pub(crate) fn manifest(&self, id: &SnapshotId) -> Result<Option<Manifest>> {
        let Some(body) = self.files.get(&manifest_path(id), None)? else { return Ok(None) };
        self.check_manifest_len(id, body.file_length().unwrap_or(0))?;
        self.expect_snapshot(id);
        Manifest::read(id, &mut std::io::Read::take(body, MAX_MANIFEST_BYTES)).map(Some)
    }

    /// No more is read of a manifest, so a longer one would pass for a damaged one.
    pub(crate) fn check_manifest_len(&self, id: &SnapshotId, len: u64) -> Result<()> {
        if len <= MAX_MANIFEST_BYTES {
            return Ok(());
        }
        let (store, len) = (self.files.location(), snapdir_util::human_bytes(len));
        let message = format!("the manifest of {id} has {len}, and the limit in {store} is 4 GiB");
        Err(Failure::new(ErrorClass::Failed, message)
            .with_hint("split the tree into several snapshots")
            .into())
    }

    pub(crate) fn has_snapshot(&self, id: &SnapshotId) -> Result<bool> {
        self.files.has(&manifest_path(id))
    }

    pub(crate) fn snapshot_info(&self, id: &SnapshotId) -> Result<Option<SnapshotInfo>> {
        if !self.has_snapshot(id)? {
            return Ok(None);
        }
        match self.files.small(&layout::info_path(id)).ok().flatten().and_then(|text| info::parse(&text)) {
            None => Ok(self.manifest(id)?.as_ref().map(SnapshotInfo::of)),
            recorded => Ok(recorded),
        }
    }

    pub(crate) fn tag(&self, tag: &Tag) -> Result<Option<SnapshotId>> {
        self.files.small(&layout::tag_path(tag))?.map(|content| layout::parse_tag(tag, &content)).transpose()
    }
}

/// Makes the requests of `work` for all `items` side by side, and gives the results in their order.
pub(crate) fn map_parallel<I: Sync, T: Send>(
    items: &[I],
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let mut results: Vec<_> = items.iter().map(|_| None).collect();
    let slots = items.iter().zip(&mut results);
    snapdir_util::parallel::try_for_each(CONNECTIONS, slots, |(): &mut (), (item, result)| {
        work(item).map(|done| *result = Some(done))
    })?;
    Ok(results.into_iter().flatten().collect())
}
