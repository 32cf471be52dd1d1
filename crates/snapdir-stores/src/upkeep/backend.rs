//! A store seen as plain files. Paths are those of `layout`, from the store's root.

use std::collections::BTreeSet;
use std::io::{self, BufRead, Read};
use std::time::SystemTime;

use snapdir_core::store::{SnapshotInfo, manifest_path};
use snapdir_core::{Manifest, ObjectId, Progress, SnapshotId, StoreError, StreamStore, Tag};
use snapdir_util::fs::TempFile;

use crate::layout::index::Index;
use crate::layout::segment::Ending;
use crate::layout::{self, Name, Result};

/// One file of a listing.
pub(crate) struct Item {
    pub path: String,
    pub len: u64,
}

impl Item {
    pub(super) fn file_name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }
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

    /// Keeps gc out until the result is dropped, where that can be had. It may cost more than
    /// [`hold`](StreamStore::hold), which every reader takes.
    fn steady(&self, progress: &Progress) -> Result<Box<dyn Send + Sync + '_>> {
        self.hold(progress)
    }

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

    /// Makes a segment that has no index whole and durable, as it must be before it gets one. Where files appear
    /// only whole, there is nothing to do.
    fn seal(&self, _name: Name, _ending: Ending) -> Result<()> {
        Ok(())
    }

    /// Moves a file, durably.
    fn rename(&self, from: &str, to: &str) -> Result<()>;

    /// Removes those of `paths` that exist. The removal of a manifest is durable.
    fn remove(&self, paths: &[String]) -> Result<()>;

    /// Looks at the remains of sessions, and if `remove`, deletes those last active before `cutoff`.
    fn sweep(&self, cutoff: SystemTime, remove: bool) -> Result<Unfinished>;

    /// Measures the records of downloads that need a hash for which `stays` fails, and if `remove`, deletes them.
    fn sweep_records(&self, stays: &dyn Fn(&ObjectId) -> bool, remove: bool) -> Result<u64>;

    /// Is told that a snapshot is about to be removed. Sessions that ended before its commit were finished by it,
    /// so their claims on its objects lapse.
    fn release_claims(&self, id: &SnapshotId) -> Result<()>;
}

impl dyn Backend + '_ {
    /// The incomplete snapshots, sorted.
    pub(super) fn incomplete(&self) -> Result<Vec<SnapshotId>> {
        let mut ids = Vec::new();
        for id in self.list(layout::INCOMPLETE)?.iter().filter_map(|item| item.file_name().parse().ok()) {
            // A writer that was killed right after its commit leaves both manifests.
            ids.extend((!self.has_snapshot(&id)?).then_some(id));
        }
        ids.sort_unstable();
        Ok(ids)
    }

    /// What [`StreamStore::incomplete_snapshots`] gives.
    pub(crate) fn describe_incomplete(&self) -> Result<Vec<(SnapshotId, SnapshotInfo)>> {
        let describe = |id| {
            let recorded = self.read_small(&layout::info_path(&id)).ok().flatten();
            let counted = || {
                self.read_manifest(&id, &layout::incomplete_path(&id)).ok()?.as_ref().map(SnapshotInfo::of)
            };
            (id, recorded.and_then(|text| layout::info::parse(&text)).or_else(counted).unwrap_or_default())
        };
        Ok(self.incomplete()?.into_iter().map(describe).collect())
    }

    /// Every snapshot, with the path of its manifest: the committed ones, then the incomplete ones.
    pub(super) fn all_snapshots(&self) -> Result<Vec<(SnapshotId, String)>> {
        let committed = self.snapshots()?.into_iter().map(|id| (id, manifest_path(&id)));
        Ok(committed
            .chain(self.incomplete()?.into_iter().map(|id| (id, layout::incomplete_path(&id))))
            .collect())
    }

    /// Every tag, with the snapshot that it names; `None` if its file is damaged.
    pub(super) fn all_tags(&self) -> Result<Vec<(Tag, Option<SnapshotId>)>> {
        let mut tags = Vec::new();
        for tag in self.list(layout::TAGS)?.iter().filter_map(|item| item.file_name().parse().ok()) {
            if let Some(content) = self.read_small(&layout::tag_path(&tag))? {
                let id = layout::parse_tag(&tag, &content).ok();
                tags.push((tag, id));
            }
        }
        tags.sort_unstable();
        Ok(tags)
    }

    /// The snapshots that a tag names, but whose manifest is gone.
    pub(super) fn lost_snapshots(&self) -> Result<BTreeSet<SnapshotId>> {
        let (tags, incomplete, mut lost) = (self.all_tags()?, self.incomplete()?, BTreeSet::new());
        for (tag, id) in tags.into_iter().filter_map(|(tag, id)| Some((tag, id?))) {
            // The tag is read again, since a removal that runs now takes it away before the manifest.
            if !incomplete.contains(&id) && !self.has_snapshot(&id)? && self.tag(&tag)? == Some(id) {
                lost.insert(id);
            }
        }
        Ok(lost)
    }

    fn read_small(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let (Some(body), mut content) = (self.read(path)?, Vec::new()) else { return Ok(None) };
        body.take(1 << 20).read_to_end(&mut content).map_err(StoreError::io("read", path))?;
        Ok(Some(content))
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
