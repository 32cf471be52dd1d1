//! Paths inside a tree. One is checked when it is made, and from then on cannot lead outside the tree.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use snapdir_util::escape;

use crate::TreeError;

/// A relative path of raw bytes, with no NUL and no empty, `.` or `..` component. The root is empty.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TreePath(Box<[u8]>);

impl TreePath {
    /// The longest path that a manifest can hold, in bytes.
    pub const MAX_BYTES: usize = 64 << 10;

    /// The root of the tree.
    pub fn root() -> Self {
        Self::default()
    }

    /// Takes a path as archives and people write it, dropping `.` components and extra slashes.
    pub fn new(raw: &[u8]) -> Result<Self, TreeError> {
        if let Some(path) = Self::exact(raw) {
            return Ok(path);
        }
        let parts: Vec<_> = raw.split(|&b| b == b'/').filter(|part| !matches!(*part, b"" | b".")).collect();
        Self::exact(&parts.join(&b'/')).ok_or_else(|| {
            let reason = if raw.contains(&0) {
                "it holds a NUL byte"
            } else if parts.contains(&&b".."[..]) {
                "its '..' could lead out of the tree"
            } else {
                "it is longer than 64 KiB"
            };
            TreeError::BadPath { path: escape(&raw[..raw.len().min(1024)]), reason }
        })
    }

    /// Takes a path only if it is already in canonical form.
    pub(crate) fn exact(raw: &[u8]) -> Option<Self> {
        let plain = || raw.split(|&b| b == b'/').all(|part| !matches!(part, b"" | b"." | b".."));
        (raw.is_empty() || raw.len() <= Self::MAX_BYTES && !raw.contains(&0) && plain())
            .then(|| Self(raw.into()))
    }

    /// The bytes, with no leading `./` and no trailing slash.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The same bytes, to join to a directory.
    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    /// Whether this is the root.
    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// The last component; empty for the root.
    pub fn name(&self) -> &[u8] {
        self.0.rsplit(|&b| b == b'/').next().unwrap_or_default()
    }

    /// The directory that holds this path, unless it is the root.
    pub fn parent(&self) -> Option<Self> {
        (!self.is_root()).then(|| Self(parent_of(&self.0).into()))
    }

    /// `other`, taken from inside this directory.
    pub fn join(&self, other: &Self) -> Result<Self, TreeError> {
        Self::new(&[self.as_bytes(), other.as_bytes()].join(&b'/'))
    }

    /// Whether this path is `dir` or lies below it.
    pub fn starts_with(&self, dir: &Self) -> bool {
        dir.is_root()
            || self.0.strip_prefix(&*dir.0).is_some_and(|rest| matches!(rest.first(), None | Some(b'/')))
    }
}

pub(crate) fn parent_of(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|&b| b == b'/').unwrap_or(0)]
}

/// Safe to print on a terminal.
impl fmt::Display for TreePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&escape(if self.is_root() { b"." } else { &self.0 }))
    }
}

impl fmt::Debug for TreePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{self}'")
    }
}
