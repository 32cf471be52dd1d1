//! What every store can do, whatever keeps its bytes.
//!
//! Two rules hold for all of them. Nothing is readable under a hash that it was not checked against. A
//! snapshot becomes visible only through [`StoreWriter::commit`], after all of its objects are durable.

mod memory;
mod names;
mod verified;

use std::io::BufRead;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

pub use memory::MemoryStore;
pub use names::{Tag, resolve};
pub use verified::{Verified, for_each_piece};

use crate::{Hashed, Manifest, ObjectId, Progress, SnapshotId, StoreError};

type Result<T> = std::result::Result<T, StoreError>;

/// Where a loose object lies, from the store's root.
pub fn object_path(id: &ObjectId) -> String {
    sharded(".objects", id)
}

/// Where a manifest lies, from the store's root.
pub fn manifest_path(id: &SnapshotId) -> String {
    sharded(".manifests", id)
}

fn sharded(folder: &str, id: &ObjectId) -> String {
    let hex = id.to_string();
    format!("{folder}/{}/{}/{}/{}", &hex[..3], &hex[3..6], &hex[6..9], &hex[9..])
}

/// Is given each object's ID, its length and its bytes. The reader fails, before it gives the last of them, if
/// they do not match the ID; [`StoreError::io`] recovers that error.
pub type Visitor<'a> = dyn FnMut(&ObjectId, u64, &mut dyn BufRead) -> Result<()> + 'a;

/// What a listing shows of a snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// The size of all its content.
    pub size: u64,
    /// The number of its files and symlinks.
    pub files: u64,
    /// Where it came from, without secrets.
    pub source: Option<String>,
    /// When it was committed to this store.
    pub created: Option<SystemTime>,
}

impl SnapshotInfo {
    /// What the manifest alone says.
    pub fn of(manifest: &Manifest) -> Self {
        Self { size: manifest.size(), files: manifest.file_count(), ..Self::default() }
    }
}

/// A place that holds objects, manifests and tags.
pub trait StreamStore: Send + Sync {
    /// Where it is, for messages: without secrets, and safe to print.
    fn location(&self) -> String;

    /// Those of `ids` that are absent, in input order. Only a [`StoreWriter`]'s answer holds against gc.
    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>>;

    /// Says that objects of this snapshot are about to be asked for. Reading its manifest says so too. A store on a
    /// web server finds packed objects in no other way.
    fn expect_snapshot(&self, id: &SnapshotId) {
        let _ = id;
    }

    /// Calls `visit` for each of `ids`, in input order. An absent one is [`StoreError::MissingObject`].
    fn read_objects(&self, ids: &[ObjectId], visit: &mut Visitor<'_>) -> Result<()>;

    /// Puts `ids` in the order in which they are cheapest to read.
    fn sort_for_reading(&self, ids: &mut [ObjectId]) -> Result<()> {
        let _ = ids;
        Ok(())
    }

    /// The local file that holds just this object, if there is one to clone or link. It is not verified.
    fn object_file(&self, id: &ObjectId) -> Option<PathBuf> {
        let _ = id;
        None
    }

    /// The manifest of a committed snapshot, checked against `id`.
    fn manifest(&self, id: &SnapshotId) -> Result<Option<Manifest>>;

    /// Whether a snapshot is committed.
    fn has_snapshot(&self, id: &SnapshotId) -> Result<bool> {
        Ok(self.manifest(id)?.is_some())
    }

    /// The IDs of all committed snapshots, sorted.
    fn snapshots(&self) -> Result<Vec<SnapshotId>>;

    /// What a listing shows of a committed snapshot.
    fn snapshot_info(&self, id: &SnapshotId) -> Result<Option<SnapshotInfo>> {
        Ok(self.manifest(id)?.as_ref().map(SnapshotInfo::of))
    }

    /// The snapshots that a repair found to lack objects, sorted. They do not count as committed until they are
    /// fetched or copied again.
    fn incomplete_snapshots(&self) -> Result<Vec<(SnapshotId, SnapshotInfo)>> {
        Ok(Vec::new())
    }

    /// The snapshot that `tag` names.
    fn tag(&self, tag: &Tag) -> Result<Option<SnapshotId>>;

    /// Every tag, sorted.
    fn tags(&self) -> Result<Vec<(Tag, SnapshotId)>>;

    /// Makes `tag` name `id`. If it names another snapshot, that is [`StoreError::TagExists`] unless `replace`.
    fn set_tag(&self, tag: &Tag, id: &SnapshotId, replace: bool) -> Result<()>;

    /// Removes a tag, and says whether it was there.
    fn remove_tag(&self, tag: &Tag) -> Result<bool>;

    /// Starts writing. It may wait for a running gc, which `progress` is told of and can cut short.
    fn writer(&self, progress: &Arc<Progress>) -> Result<Box<dyn StoreWriter + '_>>;

    /// Keeps gc from removing anything until the result is dropped, where the store can.
    fn hold(&self, progress: &Progress) -> Result<Box<dyn Send + Sync + '_>> {
        let _ = progress;
        Ok(Box::new(()))
    }

    /// A local folder for this store's hints, such as partial downloads. It need not exist yet.
    fn hint_dir(&self) -> Option<PathBuf> {
        None
    }
}

impl dyn StreamStore + '_ {
    /// Like [`StreamStore::manifest`], but absence is [`StoreError::NoSnapshot`].
    pub fn require_manifest(&self, id: &SnapshotId) -> Result<Manifest> {
        self.manifest(id)?
            .ok_or_else(|| StoreError::NoSnapshot { store: self.location(), name: id.to_string() })
    }
}

/// One session of writing to a store, which threads may share. Objects that it filed stay when it is dropped.
pub trait StoreWriter: Send + Sync {
    /// Those of `ids` that neither the store nor this writer has, in input order.
    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>>;

    /// Reads exactly `len` bytes of `body` and files them if they hash to `id`. They are read and checked even
    /// if the object is present. Returns whether it was new.
    fn put_object(&self, id: &ObjectId, len: u64, body: &mut dyn BufRead) -> Result<bool>;

    /// Files an object that is in memory and already hashed. Returns whether it was new.
    fn put_hashed(&self, object: &Hashed<'_>) -> Result<bool> {
        self.put_object(&object.id(), object.bytes().len() as u64, &mut object.bytes())
    }

    /// Starts an object whose hash is not yet known.
    ///
    /// With a `key` (letters, digits and `-`) its bytes outlive this writer, for [`resume`](Self::resume), until
    /// it is finished or discarded. The caller sees to it that no two processes use one key at once.
    fn stage(&self, key: Option<&str>) -> Result<Box<dyn Staging + '_>>;

    /// Goes on with the object staged under `key`, from a [`Staging::mark`]. `None` if those bytes are not there.
    fn resume(&self, key: &str, mark: &(ObjectId, u64)) -> Result<Option<Box<dyn Staging + '_>>> {
        let _ = (key, mark);
        Ok(None)
    }

    /// Counts objects that are present as part of this session's work, so that gc spares them for a while if the
    /// session ends without a commit. Objects that it files count without this.
    fn claim(&self, ids: &[ObjectId]) -> Result<()> {
        let _ = ids;
        Ok(())
    }

    /// Drops all that is staged under keys that start with `prefix`.
    fn discard_staged(&self, prefix: &str) -> Result<()> {
        let _ = prefix;
        Ok(())
    }

    /// Makes the objects filed so far survive the end of this process. It is cheap.
    fn flush(&self) -> Result<()>;

    /// Makes the objects filed so far, and every mark of a [`Staging`], survive a power cut.
    fn sync(&self) -> Result<()>;

    /// Checks that every object of `manifest` is there, makes them durable, and only then makes the snapshot
    /// visible. `source` says where it came from, and must hold no secret.
    fn commit(&self, manifest: &Manifest, source: Option<&str>) -> Result<()>;
}

/// An object on its way in, whose hash is not yet known.
pub trait Staging: Send {
    /// Appends bytes.
    fn write(&mut self, bytes: &[u8]) -> Result<()>;

    /// The hash and length of the bytes so far, from which [`StoreWriter::resume`] can go on after this process
    /// ends. `None` if this object cannot be resumed.
    fn mark(&mut self) -> Result<Option<(ObjectId, u64)>> {
        Ok(None)
    }

    /// Reads the bytes from before a resume once more. For a block that has rotted, `refetch` is given its offset
    /// and a buffer to fill. If what it fills in is no better, this fails with [`StoreError::Integrity`].
    fn mend(&mut self, refetch: &mut dyn FnMut(u64, &mut [u8]) -> Result<()>) -> Result<()> {
        let _ = refetch;
        Ok(())
    }

    /// Files the object under its hash, and returns that with its length. Bytes from before a resume are checked
    /// first, unless [`mend`](Self::mend) has done so.
    fn finish(self: Box<Self>) -> Result<(ObjectId, u64)>;
}
