//! What goes into [`Download::open`], and what comes out.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::identity::Validators;
use crate::{Download, Url};

/// What to download, and how. Start from [`Plan::new`] and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The URLs whose contents, end to end, are the source.
    pub parts: Vec<Url>,
    /// Other URLs of a source that has one part.
    pub mirrors: Vec<Url>,
    /// Whether a given hash will check the result. Mirrors are then combined whatever their ETags.
    pub hashed: bool,
    /// The most connections at once.
    pub workers: usize,
    /// The bytes to ask for in one request: at first, or always if not `adaptive`.
    pub chunk_size: u64,
    /// Whether requests grow and shrink with throughput and errors.
    pub adaptive: bool,
    /// A folder for the spool and its record, which the caller locks, and deletes after dropping the
    /// download. Files that are not named `download.*` or `*.spool` are left alone. Without a folder,
    /// what does not fit in memory is downloaded again when it is read.
    pub scratch: Option<PathBuf>,
    /// The caller has just made that folder, so nothing is looked for in it.
    #[doc(hidden)]
    pub scratch_is_new: bool,
    /// Where reading will start. With a scratch folder it holds only if the download is resumed, and
    /// is 0 otherwise.
    pub start: u64,
    /// The end will be read first, as a zip's is. Nothing is read ahead until [`Download::want`].
    pub tail_first: bool,
    /// The version that an earlier fetch finished, which makes the first request conditional.
    pub previous: Option<Version>,
    /// The spool syncs itself once this many bytes were added to it, and `sync_min_time` has passed.
    #[doc(hidden)]
    pub sync_min_bytes: u64,
    /// The least time between two syncs that the spool makes by itself.
    #[doc(hidden)]
    pub sync_min_time: Duration,
}

impl Plan {
    /// The default plan for one URL, or for several joined end to end.
    pub fn new(parts: impl IntoIterator<Item = Url>) -> Self {
        Self {
            parts: parts.into_iter().collect(),
            mirrors: Vec::new(),
            hashed: false,
            workers: 4,
            chunk_size: 2 << 20,
            adaptive: true,
            scratch: None,
            scratch_is_new: false,
            start: 0,
            tail_first: false,
            previous: None,
            sync_min_bytes: 8 << 20,
            sync_min_time: Duration::from_secs(2),
        }
    }
}

/// The outcome of [`Download::open`].
#[derive(Debug)]
pub enum Opened {
    /// The source is still [`Plan::previous`].
    NotModified,
    /// The source can be read.
    Ready(Download),
}

/// What is known of a source when it is opened.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Info {
    /// The total length, if the server gave it.
    pub length: Option<u64>,
    /// The length of each part. Empty if the total is unknown.
    #[doc(hidden)]
    pub part_lengths: Vec<u64>,
    /// Whether ranges work, so that skipping ahead costs nothing.
    pub ranges: bool,
    /// The base name that the first part's `Content-Disposition` suggests.
    pub file_name: Option<String>,
    /// Bytes that an earlier run left in the spool.
    #[doc(hidden)]
    pub held: u64,
    /// Whether the download goes on from an earlier run. If not, nothing vouches for what the caller made of earlier
    /// bytes, and it must drop that.
    pub resumed: bool,
}

/// Lengths and validators that identify what was downloaded. It holds no URL and no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    /// A hash of the key of the URL that served it, since validators mean nothing to another mirror.
    pub(super) source: String,
    pub(super) parts: Vec<(Option<u64>, Validators)>,
}
