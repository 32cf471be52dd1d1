//! `--include` and `--exclude`. Each list is read like a `.gitignore` at the top of the tree: the last pattern
//! that matches a path decides, and a matched directory takes everything below it along.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use snapdir_util::escape;

use crate::path::parent_of;
use crate::{Entry, TreeError, TreePath};

/// A matcher of its own for each pattern, so that one which a later one overrides still counts as used.
#[derive(Debug)]
struct Pattern {
    text: String,
    matcher: Gitignore,
    used: AtomicBool,
}

impl Pattern {
    fn new(text: &str) -> Result<Self, TreeError> {
        let bad = |reason: String| TreeError::BadPattern {
            pattern: escape(text.as_bytes()),
            reason: escape(reason.as_bytes()),
        };
        // A pattern is no comment, and `./x` is how manifests and shells spell `/x`.
        let line = match text.strip_prefix("./") {
            Some(rest) => format!("/{rest}"),
            None if text.starts_with('#') => format!("\\{text}"),
            None => text.to_owned(),
        };
        let mut builder = GitignoreBuilder::new(".");
        let matcher =
            builder.add_line(None, &line).and_then(|b| b.build()).map_err(|e| bad(e.to_string()))?;
        if matcher.is_empty() {
            return Err(bad("it is empty".to_owned()));
        }
        Ok(Self { text: text.to_owned(), matcher, used: AtomicBool::new(false) })
    }
}

/// Whether `list` matches `path` itself.
fn matches_here(list: &[Pattern], path: &[u8], is_dir: bool) -> bool {
    list.iter().fold(false, |verdict, pattern| {
        let found = pattern.matcher.matched(OsStr::from_bytes(path), is_dir);
        if found.is_none() {
            return verdict;
        }
        pattern.used.store(true, Relaxed);
        found.is_ignore()
    })
}

/// Whether `list` matches `path` or a directory above it.
fn matches(list: &[Pattern], mut path: &[u8], mut is_dir: bool) -> bool {
    let mut matched = false;
    while !list.is_empty() && !path.is_empty() {
        matched |= matches_here(list, path, is_dir);
        (path, is_dir) = (parent_of(path), true);
    }
    matched
}

/// Which paths of a tree to keep. The default keeps all.
#[derive(Debug, Default)]
pub struct Patterns {
    include: Vec<Pattern>,
    exclude: Vec<Pattern>,
}

impl Patterns {
    /// With no `include`, everything is included. `exclude` wins over it.
    pub fn new(include: &[String], exclude: &[String]) -> Result<Self, TreeError> {
        let compile = |list: &[String]| list.iter().map(|text| Pattern::new(text)).collect::<Result<_, _>>();
        Ok(Self { include: compile(include)?, exclude: compile(exclude)? })
    }

    /// The same, but a pattern that matches nothing is no error.
    #[must_use]
    pub fn lenient(self) -> Self {
        self.include.iter().chain(&self.exclude).for_each(|pattern| pattern.used.store(true, Relaxed));
        self
    }

    /// Whether there is no pattern at all.
    pub fn is_empty(&self) -> bool {
        self.include.is_empty() && self.exclude.is_empty()
    }

    /// Whether `path` stays on its own account. A directory also stays if it holds something that does.
    pub fn keeps(&self, path: &TreePath, is_dir: bool) -> bool {
        let included = self.include.is_empty() || matches(&self.include, path.as_bytes(), is_dir);
        !matches(&self.exclude, path.as_bytes(), is_dir) && included || path.is_root()
    }

    /// Whether a walk that came through the directories above `path` should pass it by.
    pub(crate) fn excludes_here(&self, path: &[u8], is_dir: bool) -> bool {
        matches_here(&self.exclude, path, is_dir)
    }

    /// The patterns that have matched no path so far, escaped.
    pub(crate) fn unused(&self) -> impl Iterator<Item = String> {
        let unused = self.include.iter().chain(&self.exclude).filter(|pattern| !pattern.used.load(Relaxed));
        unused.map(|pattern| escape(pattern.text.as_bytes()))
    }

    /// The entries that stay, out of a manifest's.
    pub(crate) fn select(&self, mut entries: Vec<Entry>) -> Result<Vec<Entry>, TreeError> {
        // Backwards, a directory holds something that stays exactly if the last entry kept lies below it.
        let mut stays = vec![false; entries.len()];
        let mut last_kept: Option<&TreePath> = None;
        for (entry, stays) in entries.iter().zip(&mut stays).rev() {
            *stays = self.keeps(&entry.path, entry.is_dir())
                || last_kept.is_some_and(|kept| kept.starts_with(&entry.path));
            if *stays {
                last_kept = Some(&entry.path);
            }
        }
        if let Some(pattern) = self.unused().next() {
            return Err(TreeError::UnmatchedPattern { pattern });
        }
        let mut stays = stays.into_iter();
        entries.retain(|_| stays.next() == Some(true));
        Ok(entries)
    }
}
