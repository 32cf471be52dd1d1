//! The manifest (`spec/manifest.md`). A [`Manifest`] is always canonical: sorted, rooted, with every parent
//! present and every directory's hash right.

mod directories;
mod line;
mod parse;

use std::cmp::Ordering;
use std::io::{self, Write};

pub use parse::ManifestError;

use crate::{ObjectId, Patterns, SnapshotId, TreeError, TreePath};

/// What an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file, whose content is an object.
    File,
    /// A directory, which has no object.
    Dir,
    /// A symbolic link, whose target is an object.
    Symlink,
}

/// One line of a manifest.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Where it is in the tree.
    pub path: TreePath,
    /// What it is.
    pub kind: Kind,
    /// Permission bits, at most `0o7777`.
    pub mode: u32,
    /// The hash of its content, or for a directory of its children's hashes.
    pub hash: ObjectId,
    /// Its size. Other programs may record a wrong one, so only the hash decides what the content is.
    pub size: u64,
}

impl Entry {
    /// An entry whose hash and size are still to be filled in.
    pub(crate) fn blank(path: TreePath, kind: Kind, mode: u32) -> Self {
        let mode = if kind == Kind::Symlink { 0o777 } else { mode & 0o7777 };
        Self { path, kind, mode, hash: ObjectId::from_bytes([0; 32]), size: 0 }
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Dir
    }

    /// The order of lines: by the bytes of the path, with a slash after a directory's.
    pub(crate) fn order(&self, path: &[u8], is_dir: bool) -> Ordering {
        let slash = |path: &[u8], is_dir: bool| (is_dir && !path.is_empty()).then_some(&b'/');
        let own = self.path.as_bytes();
        let shared = own.len().min(path.len());
        own[..shared].cmp(&path[..shared]).then_with(|| {
            let own_rest = own[shared..].iter().chain(slash(own, self.is_dir()));
            own_rest.cmp(path[shared..].iter().chain(slash(path, is_dir)))
        })
    }
}

/// The list of everything in a tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    entries: Vec<Entry>,
    id: SnapshotId,
    text_len: u64,
}

impl Manifest {
    /// Sorts entries that form a tree, and works out their directories' hashes and sizes.
    pub(crate) fn from_tree(mut entries: Vec<Entry>) -> Result<Self, TreeError> {
        entries.sort_unstable_by(|a, b| a.order(b.path.as_bytes(), b.is_dir()));
        entries.shrink_to_fit();
        directories::fill(&mut entries).map_err(|_| TreeError::TooLarge)?;
        let mut hasher = blake3::Hasher::new();
        let Ok(()) = line::print_all(&entries, |text| {
            hasher.update(text);
            Ok::<_, std::convert::Infallible>(())
        });
        Ok(Self { entries, id: ObjectId::finalize(&hasher), text_len: hasher.count() })
    }

    /// The snapshot ID.
    pub fn id(&self) -> SnapshotId {
        self.id
    }

    /// Every entry, the root first and each directory before what it holds.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The size of all content, counting a repeated file each time.
    pub fn size(&self) -> u64 {
        self.entries.first().map_or(0, |root| root.size)
    }

    /// The number of files and symlinks.
    pub fn file_count(&self) -> u64 {
        self.files().count() as u64
    }

    /// The entries that have an object: files and symlinks.
    pub fn files(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| !entry.is_dir())
    }

    /// The objects that the snapshot needs, once each, in the order of their first entries.
    pub fn objects(&self) -> Vec<ObjectId> {
        let mut seen = hashbrown::HashSet::with_capacity(self.entries.len());
        self.files().map(|entry| &entry.hash).filter(|hash| seen.insert(*hash)).copied().collect()
    }

    /// The entry at `path`.
    pub fn get(&self, path: &TreePath) -> Option<&Entry> {
        self.subtree(path).first()
    }

    /// The entry at `path` and all that lies below it; empty if there is none.
    pub fn subtree(&self, path: &TreePath) -> &[Entry] {
        let find = |is_dir| self.entries.binary_search_by(|entry| entry.order(path.as_bytes(), is_dir)).ok();
        let Some(at) = find(true).or_else(|| find(false)) else { return &[] };
        let rest = &self.entries[at..];
        &rest[..rest.partition_point(|entry| entry.path.starts_with(path) && rest[0].is_dir()).max(1)]
    }

    /// Whether it has a symlink or a quoted path, which programs without those extensions cannot read.
    pub fn uses_extensions(&self) -> bool {
        self.entries
            .iter()
            .any(|entry| entry.kind == Kind::Symlink || line::needs_quotes(entry.path.as_bytes()))
    }

    /// The snapshot of just the paths that `patterns` keep. A pattern that matches nothing is an error.
    pub fn subset(self, patterns: &Patterns) -> Result<Self, TreeError> {
        if patterns.is_empty() {
            return Ok(self);
        }
        Self::from_tree(patterns.select(self.entries)?)
    }

    /// The length of its text.
    pub fn text_len(&self) -> u64 {
        self.text_len
    }

    /// Writes its text.
    pub fn write_to(&self, out: &mut dyn Write) -> io::Result<()> {
        line::print_all(&self.entries, |text| out.write_all(text))
    }

    /// Its text.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut text = Vec::with_capacity(self.text_len as usize);
        self.entries.iter().for_each(|entry| line::print(entry, &mut text));
        text
    }
}
