//! A store in an S3 bucket. Its keys are the paths of a local store.
//!
//! It is read as a web store is, and needs only GET for that. Copies of its indexes, and whatever is on its way up,
//! lie in a local cache that may be deleted whenever no command is running.

mod backend;
mod claims;
mod lease;
mod loose;
mod packs;
mod uploads;
mod writer;

use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use snapdir_core::store::{SnapshotInfo, Visitor};
use snapdir_core::{
    ErrorClass, Failure, Manifest, ObjectId, Progress, SnapshotId, StoreError, StoreWriter, StreamStore, Tag,
};
use snapdir_net::{Bucket, Url};

use self::loose::Loose;
use self::writer::Writer;
use crate::OpenOptions;
use crate::file::{HINTS, Root};
use crate::layout::marker::{self, Marker};
use crate::layout::{self, MARKER, Result};
use crate::remote::{Catalog, Files, Remote, map_parallel};
use crate::upkeep::Backend;

/// A request costs far more than a file does, so a bucket packs all that is smaller than a part of an upload.
const DEFAULT_PACK_THRESHOLD: u64 = 8 << 20;

/// A store below `s3://bucket/prefix`. Any number of threads, processes and machines may use one at once.
pub(crate) struct S3Store {
    remote: Remote,
    bucket: Bucket,
    indexes: Arc<Catalog>,
    /// Unset while there is no store yet.
    marker: OnceLock<Marker>,
    cache: Option<PathBuf>,
    /// The way to the bucket under the lease of gc, while that is held.
    fenced: Mutex<Option<Bucket>>,
}

impl S3Store {
    /// Opens the store at `url`, in a bucket that exists. A prefix that holds nothing reads as an empty store, and
    /// becomes one on the first write. One that holds something else, or a store of a newer format, is refused.
    pub(crate) fn open(url: &Url, options: &OpenOptions) -> Result<Self> {
        let files = Arc::new(Files::new(url, options)?);
        let bucket = Bucket::open(&files.client, url)?;
        let key = ObjectId::of(bucket.identity()?.as_bytes()).to_string();
        let cache = options.cache_dir.as_ref().map(|dir| dir.join("s3").join(&key[..32]));
        let (listed, copies) = (bucket.clone(), cache.as_ref().map(|dir| dir.join("indexes")));
        let indexes = Arc::new(Catalog::new(files.clone(), copies, move || packs::list(&listed)));
        let remote = Remote::new(files, Some(indexes.clone()));
        let store =
            Self { remote, bucket, indexes, marker: OnceLock::new(), cache, fenced: Mutex::default() };
        store.marker().map(|_| store)
    }

    /// Creates the store at `url` unless it exists. Objects below `pack_threshold` bytes (by default 8 MiB) go into
    /// segments, and 0 gives every object a key of its own. An existing store must have that threshold.
    pub(crate) fn init(url: &Url, options: &OpenOptions, pack_threshold: Option<u64>) -> Result<Self> {
        let store = Self::open(url, options)?;
        store.create(pack_threshold)?.require_threshold(pack_threshold, &store.location()).map(|()| store)
    }

    /// Fails unless the prefix is a store already.
    pub(crate) fn existing(self) -> Result<Self> {
        self.require().map(|()| self)
    }

    fn require(&self) -> Result<()> {
        self.marker()?.map(drop).ok_or_else(|| marker::no_store(&self.location()))
    }

    /// The store's settings; `None` if there is no store here yet.
    fn marker(&self) -> Result<Option<Marker>> {
        let found = match self.marker.get() {
            Some(marker) => Some(*marker),
            None => self.remote.files.marker()?.map_or_else(|| self.unmarked(), |marker| Ok(Some(marker)))?,
        };
        Ok(found.map(|marker| *self.marker.get_or_init(|| marker)))
    }

    fn unmarked(&self) -> Result<Option<Marker>> {
        // A console makes a "folder" as an empty object with the name of the prefix itself.
        let page = self.bucket.page("", None)?;
        let Some(other) = page.items.iter().find(|item| !item.path.is_empty()) else { return Ok(None) };
        let mut is_loose = false;
        for folder in [layout::MANIFESTS, layout::OBJECTS] {
            is_loose = is_loose || !self.bucket.page(&format!("{folder}/"), None)?.items.is_empty();
        }
        // Another process may have been creating the store. It writes the marker before all else.
        if let Some(marker) = self.remote.files.marker()?.or(is_loose.then_some(Marker::LOOSE_ONLY)) {
            return Ok(Some(marker));
        }
        let (store, other) = (self.location(), snapdir_util::escape(other.path.as_bytes()));
        let message = format!("{store} is not a snapdir store: it holds other things, such as '{other}'");
        Err(Failure::new(ErrorClass::Failed, message)
            .with_hint("name a store, or a prefix that is not in use")
            .into())
    }

    /// Makes this a store, unless it is one, and returns the settings that hold.
    fn create(&self, pack_threshold: Option<u64>) -> Result<Marker> {
        let wanted = Marker::new(pack_threshold.or(Some(DEFAULT_PACK_THRESHOLD)))?;
        if let Some(marker) = self.marker()? {
            return Ok(marker);
        }
        self.bucket.put_new(MARKER, wanted.print())?;
        self.marker()?.ok_or_else(|| marker::no_store(&self.location()))
    }

    /// This store's local folder, which is laid out as the scratch space of a local store.
    fn cache(&self) -> Result<Arc<Root>> {
        let dir = self.cache.as_ref().ok_or_else(|| {
            Failure::new(ErrorClass::Failed, "there is no cache directory to prepare uploads in")
                .with_hint("set XDG_CACHE_HOME or HOME")
        })?;
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(|error| {
            Failure::from(StoreError::io("create the cache", dir)(error))
                .with_hint("set XDG_CACHE_HOME to a folder with room for the largest file")
        })?;
        Root::new(dir).map(Arc::new)
    }

    /// The way to the bucket for changes.
    fn bucket(&self) -> Bucket {
        self.fenced.lock().clone().unwrap_or_else(|| self.bucket.clone())
    }

    /// The paths below `folder`, from there.
    fn names(&self, folder: &str) -> Result<impl Iterator<Item = String>> {
        let items = self.bucket.list(&format!("{folder}/"))?.into_iter();
        Ok(items.filter_map(|item| Some(item.path.split_once('/')?.1.to_owned())))
    }
}

impl StreamStore for S3Store {
    fn location(&self) -> String {
        self.remote.files.location()
    }

    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.indexes.refresh().and_then(|()| self.indexes.expect(ids.len()))?;
        let mut missing = Vec::new();
        for id in ids {
            missing.extend(self.indexes.find(id)?.is_none().then_some(*id));
        }
        Loose::new(self.bucket.clone()).retain_absent(&mut missing).map(|()| missing)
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
        self.remote.manifest(id)
    }

    fn has_snapshot(&self, id: &SnapshotId) -> Result<bool> {
        self.remote.has_snapshot(id)
    }

    fn snapshots(&self) -> Result<Vec<SnapshotId>> {
        let mut ids: Vec<_> =
            self.names(layout::MANIFESTS)?.filter_map(|path| layout::parse_sharded(&path)).collect();
        ids.sort_unstable();
        Ok(ids)
    }

    fn snapshot_info(&self, id: &SnapshotId) -> Result<Option<SnapshotInfo>> {
        self.remote.snapshot_info(id)
    }

    fn incomplete_snapshots(&self) -> Result<Vec<(SnapshotId, SnapshotInfo)>> {
        <dyn Backend>::describe_incomplete(self)
    }

    fn tag(&self, tag: &Tag) -> Result<Option<SnapshotId>> {
        self.remote.tag(tag)
    }

    fn tags(&self) -> Result<Vec<(Tag, SnapshotId)>> {
        let mut tags: Vec<Tag> = self.names(layout::TAGS)?.filter_map(|name| name.parse().ok()).collect();
        tags.sort_unstable();
        let ids = map_parallel(&tags, |tag| self.tag(tag))?;
        Ok(tags.into_iter().zip(ids).filter_map(|(tag, id)| Some((tag, id?))).collect())
    }

    fn set_tag(&self, tag: &Tag, id: &SnapshotId, replace: bool) -> Result<()> {
        if !self.has_snapshot(id)? {
            return Err(StoreError::NoSnapshot { store: self.location(), name: id.to_string() });
        }
        let (path, content) = (layout::tag_path(tag), layout::print_tag(id));
        let mut current = self.tag(tag);
        if matches!(current, Ok(Some(current)) if current == *id) {
            return Ok(());
        } else if replace {
            return Ok(self.bucket.put(&path, content)?);
        } else if matches!(current, Ok(None)) {
            current = if self.bucket.put_new(&path, content)? { Ok(Some(*id)) } else { self.tag(tag) };
        }
        match current? {
            Some(current) if current == *id => Ok(()),
            Some(current) => Err(StoreError::TagExists { tag: tag.clone(), current }),
            None => Err(Failure::new(ErrorClass::Temporary, format!("the tag '{tag}' is being changed"))
                .with_hint("run the command again")
                .into()),
        }
    }

    fn remove_tag(&self, tag: &Tag) -> Result<bool> {
        let Some(found) = self.bucket.head(&layout::tag_path(tag))? else { return Ok(false) };
        Ok(self.bucket().delete(&[found.path]).map(|()| true)?)
    }

    fn writer(&self, progress: &Arc<Progress>) -> Result<Box<dyn StoreWriter + '_>> {
        self.cache()?.folder(HINTS)?;
        Ok(Box::new(Writer::start(self, self.create(None)?.pack_threshold, progress)?))
    }

    fn hint_dir(&self) -> Option<PathBuf> {
        self.cache.as_ref().map(|dir| dir.join(HINTS))
    }
}
