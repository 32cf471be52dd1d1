//! What to fetch, which decides the ID, and how to go about it, which does not.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use snapdir_core::{Hashed, SnapshotId, TreePath};
use snapdir_net::Url;

use crate::{Digests, Format, Limits, Origin, ZipEncoding};

/// One download.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Source {
    /// Where its bytes are: one place, or the pieces of one file in order.
    pub parts: Vec<Origin>,
    /// Other URLs with the same bytes.
    pub mirrors: Vec<Url>,
    /// What the bytes must hash to.
    pub digests: Digests,
    /// In a list, its place in the tree. The default is its name.
    pub path: Option<TreePath>,
    /// In a list, the folder that it is put in under its name. With this as its `path` too, an archive is merged
    /// into that folder.
    pub folder: TreePath,
    /// The line of the list that names it.
    pub(crate) line: Option<usize>,
}

impl From<Origin> for Source {
    fn from(origin: Origin) -> Self {
        Self {
            parts: vec![origin],
            mirrors: Vec::new(),
            digests: Digests::default(),
            path: None,
            folder: TreePath::root(),
            line: None,
        }
    }
}

/// The options that shape the tree (`spec/fetch.md`).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Shape {
    /// Whether archives are unpacked. By default one source is, and the sources of a list are not.
    pub extract: Option<bool>,
    /// The format, whatever the name says.
    pub format: Option<Format>,
    /// Go by the first bytes where they disagree with the name.
    pub format_from_magic: bool,
    /// What to call a single file.
    pub name: Option<TreePath>,
    /// Leading components to drop from each path of an archive.
    pub strip_components: usize,
    /// Keep only the paths that these gitignore patterns match.
    pub include: Vec<String>,
    /// Leave out the paths that these match.
    pub exclude: Vec<String>,
    /// Make every mode 644 or 755.
    pub normalize_modes: bool,
    /// Read on after a tar's end marker.
    pub ignore_zeros: bool,
    /// The encoding of zip names that do not state one.
    pub zip_encoding: Option<ZipEncoding>,
}

/// What to fetch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// The downloads. There is exactly one unless `is_list`.
    pub sources: Vec<Source>,
    /// Whether each source has its own place in the tree, rather than being the tree.
    pub is_list: bool,
    /// How the tree is made of them.
    pub shape: Shape,
    /// The ID that the result must have. If the store has that snapshot, nothing is downloaded.
    pub id: Option<SnapshotId>,
}

impl Request {
    /// A snapshot of one archive or file.
    pub fn one(source: impl Into<Source>) -> Self {
        Self { is_list: false, ..Self::list(vec![source.into()]) }
    }

    /// One snapshot of many downloads.
    pub fn list(sources: Vec<Source>) -> Self {
        Self { sources, is_list: true, shape: Shape::default(), id: None }
    }

    pub(crate) fn extracts(&self) -> bool {
        self.shape.extract.unwrap_or(!self.is_list)
    }
}

/// How far earlier runs are relied on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reuse {
    /// Go on with an unfinished download, and ask the server whether a finished one has changed.
    #[default]
    IfUnchanged,
    /// Take a finished download as it is, and make no request at all.
    Offline,
    /// Download again, even what is finished and unchanged.
    Refresh,
}

/// How to fetch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The most connections at once.
    pub workers: usize,
    /// The bytes to ask for in one request: at first, or always if not `adaptive`.
    pub chunk_size: Option<u64>,
    /// Whether requests grow and shrink with throughput and errors.
    pub adaptive: bool,
    /// Threads that decode and hash.
    pub jobs: usize,
    /// Where scratch files go. The default is the store's folder for hints.
    pub workdir: Option<PathBuf>,
    /// Progress is synced to disk once this many bytes have come and `checkpoint_min_time` has passed.
    pub checkpoint_min_bytes: u64,
    /// The least time between two syncs.
    pub checkpoint_min_time: Duration,
    /// Drop the progress of unfinished runs.
    pub restart: bool,
    /// How far finished runs are relied on.
    pub reuse: Reuse,
    /// What an archive may ask for.
    pub limits: Limits,
    #[doc(hidden)]
    pub preview: Option<Preview>,
}

/// Is shown the path, mode and content of small files as they pass. It may miss any, and may be shown one that a
/// later member replaces.
#[derive(Clone)]
pub struct Preview(pub Arc<Show>);

type Show = dyn Fn(TreePath, u32, &Hashed<'_>) + Send + Sync;

impl std::fmt::Debug for Preview {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Preview")
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            workers: 4,
            chunk_size: None,
            adaptive: true,
            jobs: snapdir_util::parallel::cores(),
            workdir: None,
            checkpoint_min_bytes: 8 << 20,
            checkpoint_min_time: Duration::from_secs(2),
            restart: false,
            reuse: Reuse::default(),
            limits: Limits::default(),
            preview: None,
        }
    }
}
