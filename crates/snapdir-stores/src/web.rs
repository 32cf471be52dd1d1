//! A store behind a static web server. It can only be read, and needs no directory listing.

use std::sync::Arc;

use snapdir_core::store::{SnapshotInfo, Visitor, object_path};
use snapdir_core::{
    ErrorClass, Failure, Manifest, ObjectId, Progress, SnapshotId, StoreError, StoreWriter, StreamStore, Tag,
};
use snapdir_net::Url;

use crate::OpenOptions;
use crate::layout::{MARKER, Result};
use crate::remote::{Files, Remote, map_parallel};

pub(crate) struct WebStore {
    remote: Remote,
    /// A store of upstream snapdir has none, and neither has a URL that is wrong.
    has_marker: bool,
}

impl WebStore {
    pub(crate) fn open(url: &Url, options: &OpenOptions) -> Result<Self> {
        let files = Arc::new(Files::new(url, options)?);
        Ok(Self { has_marker: files.marker()?.is_some(), remote: Remote::new(files, None) })
    }

    /// Passes on what was `found`. If that is nothing, and nothing shows that this is a store, it says so.
    fn in_a_store<T>(&self, found: Option<T>, what: std::fmt::Arguments<'_>) -> Result<Option<T>> {
        if found.is_some() || self.has_marker {
            return Ok(found);
        }
        let message = format!("{} seems to be no store: it has neither {MARKER} nor {what}", self.location());
        Err(Failure::new(ErrorClass::NotFound, message)
            .with_hint("check the URL, and that the server does not hide names that start with a dot")
            .into())
    }

    fn read_only(&self) -> StoreError {
        Failure::new(ErrorClass::Usage, format!("the store {} is read-only", self.location()))
            .with_hint("name the folder or bucket that the web server serves instead")
            .into()
    }

    fn unlistable(&self) -> StoreError {
        let message = format!("the store {} is on a web server, which lists nothing", self.location());
        Failure::new(ErrorClass::Usage, message)
            .with_hint("name a snapshot by its whole ID or by a tag")
            .into()
    }
}

impl StreamStore for WebStore {
    fn location(&self) -> String {
        self.remote.files.location()
    }

    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        let locators = self.remote.thorough()?;
        locators.expect(ids.len())?;
        let absent = map_parallel(ids, |id| {
            Ok(locators.find(id)?.is_none() && !self.remote.files.has(&object_path(id))?)
        })?;
        Ok(ids.iter().zip(absent).filter_map(|(id, absent)| absent.then_some(*id)).collect())
    }

    fn expect_snapshot(&self, id: &SnapshotId) {
        self.remote.expect_snapshot(id);
    }

    fn read_objects(&self, ids: &[ObjectId], visit: &mut Visitor<'_>) -> Result<()> {
        self.remote.read_objects(ids, visit)
    }

    fn sort_for_reading(&self, ids: &mut [ObjectId]) -> Result<()> {
        self.remote.sort_for_reading(ids)
    }

    fn manifest(&self, id: &SnapshotId) -> Result<Option<Manifest>> {
        self.in_a_store(self.remote.manifest(id)?, format_args!("the snapshot {id}"))
    }

    fn has_snapshot(&self, id: &SnapshotId) -> Result<bool> {
        self.remote.has_snapshot(id)
    }

    fn snapshots(&self) -> Result<Vec<SnapshotId>> {
        Err(self.unlistable())
    }

    fn snapshot_info(&self, id: &SnapshotId) -> Result<Option<SnapshotInfo>> {
        self.remote.snapshot_info(id)
    }

    fn tag(&self, tag: &Tag) -> Result<Option<SnapshotId>> {
        self.in_a_store(self.remote.tag(tag)?, format_args!("the tag '{tag}'"))
    }

    fn tags(&self) -> Result<Vec<(Tag, SnapshotId)>> {
        Err(self.unlistable())
    }

    fn set_tag(&self, _: &Tag, _: &SnapshotId, _: bool) -> Result<()> {
        Err(self.read_only())
    }

    fn remove_tag(&self, _: &Tag) -> Result<bool> {
        Err(self.read_only())
    }

    fn writer(&self, _: &Arc<Progress>) -> Result<Box<dyn StoreWriter + '_>> {
        Err(self.read_only())
    }
}
