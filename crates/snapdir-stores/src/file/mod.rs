//! The store in a local folder (`spec/store.md`): opening it, and reading from it.

mod backend;
mod catalog;
mod claims;
mod filer;
mod intake;
mod recover;
mod root;
mod staging;
mod writer;

use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use snapdir_core::store::{SnapshotInfo, Verified, Visitor, manifest_path, object_path};
use snapdir_core::{Manifest, ObjectId, Progress, SnapshotId, StoreError, StoreWriter, StreamStore, Tag};
use snapdir_util::fs::{TempFile, optional};
use snapdir_util::{escape_path, os};

pub(crate) use self::backend::{sweep, sweep_records};
use self::catalog::{Catalog, Found};
pub(crate) use self::intake::{Desk, Intake};
pub(crate) use self::recover::{dead_sessions, is_intact};
pub(crate) use self::root::{CLAIMS, HINTS, Root, STAGING, TEMP};
use self::writer::Writer;
use crate::layout::index::Place;
use crate::layout::marker::Marker;
use crate::layout::{self, Name, Result, info};
use crate::upkeep::Backend;

/// Fits a core's cache, so that hashing and the visitor find the bytes there.
const READ_BYTES: u64 = 256 << 10;

/// A store in a folder of this machine. Any number of threads and processes may use one at once.
pub struct FileStore {
    root: Arc<Root>,
    catalog: Catalog,
}

impl FileStore {
    /// Opens the store at `path`. An absent or empty folder reads as an empty store, and becomes one on the first
    /// write. A folder that holds something else, or a store of a newer format, is refused.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let root = Arc::new(Root::new(path.as_ref())?);
        root.marker()?;
        Ok(Self { catalog: Catalog::new(root.clone()), root })
    }

    /// Creates the store at `path` unless it exists. Objects below `pack_threshold` bytes (by default 256 KiB) go
    /// into segments, and 0 keeps every object in a file of its own. An existing store must have that threshold.
    pub fn init(path: impl AsRef<Path>, pack_threshold: Option<u64>) -> Result<Self> {
        let store = Self::open(path)?;
        store
            .root
            .create(Marker::new(pack_threshold)?)?
            .require_threshold(pack_threshold, &store.location())?;
        Ok(store)
    }

    /// Fails unless the folder is a store already.
    pub(crate) fn existing(self) -> Result<Self> {
        self.root.require().map(|()| self)
    }

    /// The store's folder, as an absolute path.
    pub fn root(&self) -> &Path {
        self.root.path()
    }

    /// A scratch file on the store's file system. If this process is killed, gc removes it.
    pub(crate) fn temp_file(&self) -> Result<TempFile> {
        self.root.create(Marker::new(None)?)?;
        self.root.temp_file(root::TEMP)
    }

    fn read_loose(&self, id: &ObjectId, visit: &mut Visitor<'_>) -> Result<bool> {
        let path = self.root.join(object_path(id));
        let Some(file) = optional(File::open(&path)).map_err(StoreError::io("read", &path))? else {
            return Ok(false);
        };
        let len = file.metadata().map_err(StoreError::io("read", &path))?.len();
        let reader = BufReader::with_capacity(len.min(READ_BYTES) as usize, file);
        match visit(id, len, &mut Verified::new(reader, *id, len)) {
            Err(StoreError::Integrity { expected, found, .. }) if expected == *id => {
                Err(self.damaged(id, found))
            }
            other => other.map(|()| true),
        }
    }

    fn damaged(&self, id: &ObjectId, found: ObjectId) -> StoreError {
        StoreError::Integrity {
            what: format!("an object in the store {}", self.location()),
            expected: *id,
            found,
        }
    }

    fn lacks(&self, id: &ObjectId) -> StoreError {
        StoreError::MissingObject { store: self.location(), id: *id }
    }
}

/// Reads packed objects, keeping the last segment open since neighbours are mostly read together.
struct SegmentReader<'a> {
    root: &'a Root,
    open: Option<(Name, File)>,
    buffer: Vec<u8>,
}

impl<'a> SegmentReader<'a> {
    fn new(root: &'a Root) -> Self {
        Self { root, open: None, buffer: Vec::new() }
    }

    /// The bytes at `place`, not yet verified. `None` if the segment is gone or too short.
    fn read(&mut self, place: &Place) -> Result<Option<&[u8]>> {
        use io::ErrorKind::{NotFound, StaleNetworkFileHandle, UnexpectedEof};
        let path = || self.root.join(place.segment.segment_path());
        let len = place.len as usize;
        if self.buffer.len() < len {
            self.buffer.resize(len, 0);
        }
        let file = self.open.take().filter(|(name, _)| *name == place.segment).map(|(_, file)| file);
        let read = file.map_or_else(|| File::open(path()), Ok).and_then(|file| {
            self.open.insert((place.segment, file)).1.read_exact_at(&mut self.buffer[..len], place.offset)
        });
        match read {
            Ok(()) => Ok(Some(&self.buffer[..len])),
            Err(e) if matches!(e.kind(), NotFound | UnexpectedEof | StaleNetworkFileHandle) => Ok(None),
            Err(e) => Err(StoreError::io("read", &path())(e)),
        }
    }
}

impl StreamStore for FileStore {
    fn location(&self) -> String {
        escape_path(self.root())
    }

    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        let missing = self.catalog.refresh()?.missing(ids)?;
        if missing.is_empty() { Ok(missing) } else { self.catalog.refresh_and_scan()?.missing(&missing) }
    }

    fn read_objects(&self, ids: &[ObjectId], visit: &mut Visitor<'_>) -> Result<()> {
        let mut view = self.catalog.current()?;
        view.expect(ids.len());
        let mut segments = SegmentReader::new(&self.root);
        'objects: for id in ids {
            // gc may move an object, and an index may be merged away or damaged, between listing and reading.
            for attempt in 0..3 {
                if attempt > 0 {
                    view = self.catalog.refresh_and_scan()?;
                }
                if let Some(place) = view.find_packed(id)
                    && let Some(mut bytes) = segments.read(&place)?
                {
                    let found = ObjectId::of(bytes);
                    if found != *id {
                        return Err(self.damaged(id, found));
                    }
                    visit(id, bytes.len() as u64, &mut bytes)?;
                    continue 'objects;
                } else if self.read_loose(id, visit)? {
                    continue 'objects;
                }
            }
            return Err(self.lacks(id));
        }
        Ok(())
    }

    fn sort_for_reading(&self, ids: &mut [ObjectId]) -> Result<()> {
        let view = self.catalog.current()?;
        view.expect(ids.len());
        layout::index::sort_by_place(ids, |id| view.find_packed(id));
        Ok(())
    }

    fn object_file(&self, id: &ObjectId) -> Option<PathBuf> {
        matches!(self.catalog.current().ok()?.find(id), Ok(Some(Found::Loose)))
            .then(|| self.root.join(object_path(id)))
    }

    fn manifest(&self, id: &SnapshotId) -> Result<Option<Manifest>> {
        self.root.read_manifest(&manifest_path(id), id)
    }

    fn has_snapshot(&self, id: &SnapshotId) -> Result<bool> {
        self.root.has(&manifest_path(id))
    }

    fn snapshots(&self) -> Result<Vec<SnapshotId>> {
        let mut ids = self.root.list_sharded(layout::MANIFESTS)?;
        ids.sort_unstable();
        Ok(ids)
    }

    fn snapshot_info(&self, id: &SnapshotId) -> Result<Option<SnapshotInfo>> {
        let Ok(metadata) = self.root.join(manifest_path(id)).metadata() else { return Ok(None) };
        if let Some(info) =
            self.root.read(&layout::info_path(id)).ok().flatten().and_then(|text| info::parse(&text))
        {
            return Ok(Some(info));
        }
        let mut info = self.manifest(id)?.as_ref().map(SnapshotInfo::of);
        info.iter_mut().for_each(|info| info.created = metadata.modified().ok());
        Ok(info)
    }

    fn incomplete_snapshots(&self) -> Result<Vec<(SnapshotId, SnapshotInfo)>> {
        <dyn Backend>::describe_incomplete(self)
    }

    fn tag(&self, tag: &Tag) -> Result<Option<SnapshotId>> {
        self.root.read(&layout::tag_path(tag))?.map(|content| layout::parse_tag(tag, &content)).transpose()
    }

    fn tags(&self) -> Result<Vec<(Tag, SnapshotId)>> {
        let mut tags = Vec::new();
        for tag in self.root.list(layout::TAGS)?.iter().filter_map(|name| name.parse().ok()) {
            tags.extend(self.tag(&tag)?.map(|id| (tag, id)));
        }
        tags.sort_unstable();
        Ok(tags)
    }

    fn set_tag(&self, tag: &Tag, id: &SnapshotId, replace: bool) -> Result<()> {
        if !self.has_snapshot(id)? {
            return Err(StoreError::NoSnapshot { store: self.location(), name: id.to_string() });
        }
        let (temp, path) = (self.root.temp_file(layout::TAGS)?, self.root.join(layout::tag_path(tag)));
        temp.file().write_all(layout::print_tag(id).as_bytes()).map_err(StoreError::io("write", &path))?;
        match if replace { temp.publish(&path) } else { temp.publish_new(&path) } {
            Err(e) if e.kind() == io::ErrorKind::AlreadyExists => match self.tag(tag)? {
                Some(current) if current == *id => Ok(()),
                Some(current) => Err(StoreError::TagExists { tag: tag.clone(), current }),
                None => Err(StoreError::io("write", &path)(e)),
            },
            other => other.map_err(StoreError::io("write", &path)),
        }
    }

    fn remove_tag(&self, tag: &Tag) -> Result<bool> {
        let path = self.root.join(layout::tag_path(tag));
        let removed = fs::remove_file(&path).and_then(|()| os::sync_dir(&self.root.join(layout::TAGS)));
        Ok(optional(removed).map_err(StoreError::io("remove", &path))?.is_some())
    }

    fn writer(&self, progress: &Arc<Progress>) -> Result<Box<dyn StoreWriter + '_>> {
        let marker = self.root.create(Marker::new(None)?)?;
        let hold = self.root.hold(progress)?;
        Ok(Box::new(Writer::start(self, marker, hold, progress)?))
    }

    fn hold(&self, progress: &Progress) -> Result<Box<dyn Send + Sync + '_>> {
        Ok(Box::new(self.root.hold(progress)?))
    }

    fn hint_dir(&self) -> Option<PathBuf> {
        Some(self.root.hint_dir())
    }
}
