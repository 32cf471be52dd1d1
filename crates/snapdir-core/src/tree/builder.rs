//! A tree put together the way an extracting `tar` would: entries come in any order, parents may be missing,
//! and the last entry for a path wins.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use crate::path::parent_of;
use crate::{Entry, Kind, Manifest, ObjectId, TreeError, TreePath};

const IMPLIED_MODE: u32 = 0o755;

/// Collects entries and turns them into a [`Manifest`].
#[derive(Clone, Debug)]
pub struct TreeBuilder {
    entries: Vec<Entry>,
    holds_something: Vec<bool>,
    path_bytes: u64,
    /// Indexes into `entries`, so that no path is kept twice.
    by_path: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Default for TreeBuilder {
    fn default() -> Self {
        Self::new()
    }
}

impl TreeBuilder {
    /// A tree that has only its root, with mode 755.
    pub fn new() -> Self {
        let mut tree = Self {
            entries: Vec::new(),
            holds_something: Vec::new(),
            path_bytes: 0,
            by_path: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
        };
        tree.push(Entry::blank(TreePath::root(), Kind::Dir, IMPLIED_MODE));
        tree.holds_something[0] = true;
        tree
    }

    /// The number of entries so far, implied directories included.
    pub fn entry_count(&self) -> usize {
        self.entries.len()
    }

    /// The length of all their paths together.
    #[doc(hidden)]
    pub fn path_bytes(&self) -> u64 {
        self.path_bytes
    }

    /// Adds a directory, or sets the mode of one that is there.
    pub fn add_dir(&mut self, path: TreePath, mode: u32) -> Result<(), TreeError> {
        self.add(Entry::blank(path, Kind::Dir, mode))
    }

    /// Adds a file.
    pub fn add_file(
        &mut self,
        path: TreePath,
        mode: u32,
        hash: ObjectId,
        size: u64,
    ) -> Result<(), TreeError> {
        self.add(Entry { hash, size, ..Entry::blank(path, Kind::File, mode) })
    }

    /// Adds a symlink, given the hash and length of its target.
    pub fn add_symlink(&mut self, path: TreePath, hash: ObjectId, size: u64) -> Result<(), TreeError> {
        self.add(Entry { hash, size, ..Entry::blank(path, Kind::Symlink, 0) })
    }

    /// Adds a copy of `entry` at `path`.
    pub fn add_entry(&mut self, path: TreePath, entry: &Entry) -> Result<(), TreeError> {
        self.add(Entry { hash: entry.hash, size: entry.size, ..Entry::blank(path, entry.kind, entry.mode) })
    }

    /// The entry that is at `path` now. A directory's hash and size are not worked out yet.
    pub fn get(&self, path: &TreePath) -> Option<&Entry> {
        self.find(path.as_bytes()).map(|index| &self.entries[index])
    }

    /// The finished manifest.
    pub fn finish(self) -> Result<Manifest, TreeError> {
        self.finish_without(|_| false)
    }

    /// The finished manifest, less the files and symlinks that `left_out` names. Their directories stay.
    #[doc(hidden)]
    pub fn finish_without(mut self, left_out: impl Fn(&TreePath) -> bool) -> Result<Manifest, TreeError> {
        drop(self.by_path);
        self.entries.retain(|entry| entry.is_dir() || !left_out(&entry.path));
        Manifest::from_tree(self.entries)
    }

    fn add(&mut self, entry: Entry) -> Result<(), TreeError> {
        if self.entries.len() >= u32::MAX as usize - TreePath::MAX_BYTES {
            return Err(TreeError::TooLarge);
        }
        match self.find(entry.path.as_bytes()) {
            Some(old) if self.holds_something[old] && !entry.is_dir() => {
                return Err(TreeError::Conflict { path: entry.path.to_string() });
            }
            Some(old) => self.entries[old] = entry,
            None => {
                self.imply_parents(&entry.path)?;
                self.push(entry);
            }
        }
        Ok(())
    }

    fn imply_parents(&mut self, path: &TreePath) -> Result<(), TreeError> {
        let (mut dir, mut absent) = (parent_of(path.as_bytes()), Vec::new());
        // The root is always found, so this ends.
        let nearest = loop {
            match self.find(dir) {
                Some(index) => break index,
                None => absent.extend(TreePath::exact(dir)),
            }
            dir = parent_of(dir);
        };
        let found = &self.entries[nearest];
        match found.kind {
            Kind::Dir => self.holds_something[nearest] = true,
            Kind::File => return Err(TreeError::Conflict { path: found.path.to_string() }),
            Kind::Symlink => {
                return Err(TreeError::ThroughSymlink {
                    path: path.to_string(),
                    link: found.path.to_string(),
                });
            }
        }
        for dir in absent {
            let index = self.push(Entry::blank(dir, Kind::Dir, IMPLIED_MODE));
            self.holds_something[index] = true;
        }
        Ok(())
    }

    fn find(&self, path: &[u8]) -> Option<usize> {
        let same = |&index: &u32| self.entries[index as usize].path.as_bytes() == path;
        self.by_path.find(self.hasher.hash_one(path), same).map(|&index| index as usize)
    }

    fn push(&mut self, entry: Entry) -> usize {
        let index = self.entries.len();
        self.path_bytes += entry.path.as_bytes().len() as u64;
        self.entries.push(entry);
        self.holds_something.push(false);
        let hash = |&index: &u32| self.hasher.hash_one(self.entries[index as usize].path.as_bytes());
        self.by_path.insert_unique(hash(&(index as u32)), index as u32, hash);
        index
    }
}
