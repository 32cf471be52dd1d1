//! Comparing two trees path by path. Names are not part of a directory's hash, so nothing is pruned on it.

use std::cmp::Ordering;

use crate::{Entry, Manifest, TreePath};

/// How one path differs between two trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<'a> {
    /// Only the new tree has it.
    Added(&'a Entry),
    /// Only the old tree has it.
    Removed(&'a Entry),
    /// The old entry and the new one, whose content differs, or of which just one is a symlink.
    Changed(&'a Entry, &'a Entry),
    /// The old entry and the new one, which differ in their permission bits alone.
    Mode(&'a Entry, &'a Entry),
}

impl<'a> Change<'a> {
    /// The path that differs.
    pub fn path(&self) -> &'a TreePath {
        let (Self::Added(entry) | Self::Removed(entry) | Self::Changed(_, entry) | Self::Mode(_, entry)) =
            self;
        &entry.path
    }
}

/// The differences from `old` to `new`, in manifest order. A file that became a directory, or the reverse, is
/// removed and added.
pub fn diff<'a>(old: &'a Manifest, new: &'a Manifest) -> impl Iterator<Item = Change<'a>> {
    let (mut old, mut new) = (old.entries().iter().peekable(), new.entries().iter().peekable());
    std::iter::from_fn(move || {
        loop {
            let order = match (old.peek(), new.peek()) {
                (Some(a), Some(b)) => a.order(b.path.as_bytes(), b.is_dir()),
                (Some(_), None) => Ordering::Less,
                (None, _) => Ordering::Greater,
            };
            let (a, b) = match order {
                Ordering::Less => return old.next().map(Change::Removed),
                Ordering::Greater => return new.next().map(Change::Added),
                Ordering::Equal => (old.next()?, new.next()?),
            };
            if !a.is_dir() && (a.kind, a.hash) != (b.kind, b.hash) {
                return Some(Change::Changed(a, b));
            } else if a.mode != b.mode {
                return Some(Change::Mode(a, b));
            }
        }
    })
}
