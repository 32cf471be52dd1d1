//! A store seen as plain files. Paths are those of `layout`, from the store's root.

use std::io::{self, BufRead};
use std::time::SystemTime;

use snapdir_core::{Manifest, ObjectId, Progress, SnapshotId, StreamStore};
use snapdir_util::fs::TempFile;

use crate::layout::index::Index;
use crate::layout::{self, Result};

/// One file of a listing.
pub(crate) struct Item {
    pub path: String,
    pub len: u64,
}

/// What sessions that never committed have left.
#[derive(Default)]
pub(crate) struct Unfinished {
    /// Objects that recent ones brought, which gc must keep.
    pub claimed: Vec<ObjectId>,
    /// The size of old ones' scratch files.
    pub expired_bytes: u64,
}

pub(crate) trait Backend: StreamStore {
    /// Keeps every writer out until the result is dropped, or fails if that cannot be had.
    fn exclusive(&self, progress: &Progress) -> Result<Box<dyn Send + Sync + '_>>;

    /// Every file below `folder`, at any depth, in no order.
    fn list(&self, folder: &str) -> Result<Vec<Item>>;

    /// Reads a file from its start.
    fn read(&self, path: &str) -> Result<Option<Box<dyn BufRead + '_>>>;

    /// Opens an index. `InvalidData` means that it is damaged.
    fn open_index(&self, item: &Item) -> io::Result<Index>;

    /// An empty local file for [`publish`](Self::publish).
    fn scratch(&self) -> Result<TempFile>;

    /// Makes `file` the content of `path`, atomically and durably.
    fn publish(&self, path: &str, file: TempFile) -> Result<()>;

    /// Moves a file, durably.
    fn rename(&self, from: &str, to: &str) -> Result<()>;

    /// Removes those of `paths` that exist. The removal of a manifest is durable.
    fn remove(&self, paths: &[String]) -> Result<()>;

    /// Looks at the remains of sessions, and if `remove`, deletes those last active before `cutoff`.
    fn sweep(&self, cutoff: SystemTime, remove: bool) -> Result<Unfinished>;

    /// Is told that a snapshot is about to be removed. Sessions that ended before its commit were finished by it,
    /// so their claims on its objects lapse.
    fn release_claims(&self, id: &SnapshotId) -> Result<()>;
}

impl dyn Backend + '_ {
    pub(super) fn incomplete(&self) -> Result<Vec<SnapshotId>> {
        let items = self.list(layout::INCOMPLETE)?;
        Ok(items.iter().filter_map(|item| item.path.rsplit('/').next()?.parse().ok()).collect())
    }

    /// Every snapshot, with the path of its manifest: the committed ones, then the incomplete ones.
    pub(super) fn all_snapshots(&self) -> Result<Vec<(SnapshotId, String)>> {
        let committed = self.snapshots()?;
        let mut incomplete = self.incomplete()?;
        incomplete.retain(|id| committed.binary_search(id).is_err());
        let committed = committed.into_iter().map(|id| (id, snapdir_core::store::manifest_path(&id)));
        Ok(committed.chain(incomplete.into_iter().map(|id| (id, layout::incomplete_path(&id)))).collect())
    }

    pub(super) fn read_manifest(&self, id: &SnapshotId, path: &str) -> Result<Option<Manifest>> {
        self.read(path)?.map(|mut body| Manifest::read(id, &mut body)).transpose()
    }

    /// The loose objects, with their sizes.
    pub(super) fn loose_objects(&self) -> Result<Vec<(ObjectId, u64)>> {
        let parse = |item: Item| Some((layout::parse_sharded(item.path.split_once('/')?.1)?, item.len));
        Ok(self.list(layout::OBJECTS)?.into_iter().filter_map(parse).collect())
    }
}
