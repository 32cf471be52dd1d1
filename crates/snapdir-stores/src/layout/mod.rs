//! What a store holds and under which names (`spec/store.md`), the same on a disk, in a bucket and on a web server.

pub(crate) mod index;
pub(crate) mod info;
pub(crate) mod marker;
pub(crate) mod merge;
pub(crate) mod packer;
pub(crate) mod segment;

use std::fmt;

use snapdir_core::{SnapshotId, StoreError, Tag};

pub(crate) type Result<T> = std::result::Result<T, StoreError>;

pub(crate) const MARKER: &str = ".snapdir-store.json";
pub(crate) const OBJECTS: &str = ".objects";
pub(crate) const MANIFESTS: &str = ".manifests";
pub(crate) const PACKS: &str = ".packs";
pub(crate) const LOCATORS: &str = ".locators";
pub(crate) const INFO: &str = ".info";
pub(crate) const TAGS: &str = ".tags";
pub(crate) const INCOMPLETE: &str = ".incomplete";
pub(crate) const DAMAGED: &str = ".damaged";

/// The name of a segment or an index, unique across machines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(pub u128);

impl Name {
    pub(crate) fn unique() -> Self {
        Self(snapdir_util::fs::unique_number())
    }

    /// Reads a file name that is 32 hex digits and then `suffix`.
    pub(crate) fn parse(file_name: &str, suffix: &str) -> Option<Self> {
        let hex = file_name.strip_suffix(suffix)?;
        let canonical = hex.len() == 32 && hex.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
        u128::from_str_radix(hex, 16).ok().filter(|_| canonical).map(Self)
    }

    pub(crate) fn segment_path(self) -> String {
        format!("{PACKS}/{self}.pack")
    }

    pub(crate) fn index_path(self) -> String {
        format!("{PACKS}/{self}.idx")
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// The index of just one snapshot's packed objects, for readers that cannot list a folder.
pub(crate) fn locator_path(id: &SnapshotId) -> String {
    format!("{LOCATORS}/{id}")
}

pub(crate) fn info_path(id: &SnapshotId) -> String {
    format!("{INFO}/{id}")
}

pub(crate) fn incomplete_path(id: &SnapshotId) -> String {
    format!("{INCOMPLETE}/{id}")
}

pub(crate) fn tag_path(tag: &Tag) -> String {
    format!("{TAGS}/{tag}")
}

/// The content of a tag's file.
pub(crate) fn print_tag(id: &SnapshotId) -> String {
    format!("{id}\n")
}

pub(crate) fn parse_tag(tag: &Tag, content: &[u8]) -> Result<SnapshotId> {
    SnapshotId::from_hex(content.trim_ascii()).ok_or_else(|| StoreError::Malformed {
        what: format!("the tag '{tag}'"),
        reason: "it does not hold an ID".to_owned(),
    })
}

/// The ID in a path such as `abc/def/012/3456…`, taken from inside `.objects` or `.manifests`.
pub(crate) fn parse_sharded(path: &str) -> Option<SnapshotId> {
    let shaped = path.split('/').map(str::len).eq([3, 3, 3, 55]);
    SnapshotId::from_hex(path.replace('/', "").as_bytes()).filter(|_| shaped)
}
