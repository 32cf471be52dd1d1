//! The messages of `snapdir serve` (`spec/snappack.md`), which answers what the plumbing cannot be asked.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use snapdir_core::store::SnapshotInfo;
use snapdir_core::{Diagnose, ErrorClass, Failure, StoreError};
use snapdir_util::escape;

use super::{SshAddress, explain};

/// The most hashes that one request may ask about.
pub(super) const MAX_HASHES: usize = 1 << 20;

#[derive(Debug, Deserialize, Serialize)]
#[serde(tag = "op", rename_all = "kebab-case")]
pub(super) enum Request {
    /// Followed by `count` raw hashes.
    Missing {
        count: usize,
        writing: bool,
    },
    Hold,
    Release,
    HasSnapshot {
        id: String,
    },
    Snapshots,
    Info {
        id: String,
    },
    Tag {
        name: String,
    },
    Tags,
    SetTag {
        name: String,
        id: String,
        replace: bool,
    },
    RemoveTag {
        name: String,
    },
}

#[derive(Deserialize, Serialize)]
pub(super) struct Info {
    size: u64,
    files: u64,
    source: Option<String>,
    created: Option<u64>,
}

impl From<SnapshotInfo> for Info {
    fn from(info: SnapshotInfo) -> Self {
        let created = info.created.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        Self {
            size: info.size,
            files: info.files,
            source: info.source,
            created: created.map(|t| t.as_secs()),
        }
    }
}

impl From<Info> for SnapshotInfo {
    fn from(Info { size, files, source, created }: Info) -> Self {
        let mut info = Self::default();
        (info.size, info.files, info.source) = (size, files, source);
        info.created =
            created.and_then(|seconds| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
        info
    }
}

const DISK_FULL: &str = "disk-full";

/// Any other class is `failed`.
const CLASSES: [(&str, ErrorClass); 4] = [
    ("usage", ErrorClass::Usage),
    ("integrity", ErrorClass::Integrity),
    ("not-found", ErrorClass::NotFound),
    ("temporary", ErrorClass::Temporary),
];

#[derive(Debug, Deserialize, Serialize)]
pub(super) struct Refusal {
    class: String,
    message: String,
    hint: Option<String>,
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        let known = CLASSES.iter().find(|(_, class)| *class == error.class());
        let class =
            if crate::retry::is_disk_full(&error) { DISK_FULL } else { known.map_or("failed", |c| c.0) };
        Self { class: class.to_owned(), message: error.to_string(), hint: error.hint() }
    }
}

impl Refusal {
    pub(super) fn into_error(self, address: &SshAddress) -> StoreError {
        if self.class == DISK_FULL {
            return explain::disk_full(address);
        }
        let class = CLASSES.iter().find(|(name, _)| *name == self.class).map_or(ErrorClass::Failed, |c| c.1);
        let there = |text: &str| format!("on {}: {}", address.login(), escape(text.as_bytes()));
        let failure = Failure::new(class, there(&self.message));
        self.hint.iter().fold(failure, |failure, hint| failure.with_hint(there(hint))).into()
    }
}
