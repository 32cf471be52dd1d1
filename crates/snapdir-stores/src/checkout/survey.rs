//! What a directory holds, and how that differs from a manifest. This is the one rule for "matches".

use std::cmp::Ordering;
use std::fmt;
use std::fs::File;
use std::io;

use rustix::fs::{AtFlags, FileType};
use snapdir_core::{Entry, Kind, ObjectId, Progress, StoreError, TreePath};
use snapdir_util::hash::hash_file;
use snapdir_util::parallel::{self, Budget};

use super::cursor::{self, Cursor, Folder, OWNER_ALL};
use super::{Result, SET_ID};

pub(super) const WRITE_BITS: u32 = 0o222;

/// How a path in a directory differs from a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mismatch {
    /// Only the snapshot has it. A file that became a directory, or the reverse, is missing and extra.
    Missing,
    /// Only the directory has it.
    Extra,
    /// Its content differs, or it is another kind of file.
    Changed,
    /// Only its permission bits differ.
    Mode {
        /// In the directory.
        found: u32,
        /// In the snapshot.
        expected: u32,
    },
    /// This user may not read it, so nothing is known of its content.
    Unreadable,
}

impl Mismatch {
    /// One word for it: `missing`, `extra`, `changed`, `mode` or `unreadable`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Missing => "missing",
            Self::Extra => "extra",
            Self::Changed => "changed",
            Self::Mode { .. } => "mode",
            Self::Unreadable => "unreadable",
        }
    }
}

/// A path at which a directory differs from a snapshot.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// Where.
    pub path: TreePath,
    /// How.
    pub mismatch: Mismatch,
}

/// One line that is safe to print on a terminal.
impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<8} {}", self.mismatch.name(), self.path)?;
        match self.mismatch {
            Mismatch::Mode { found, expected } => write!(f, " (is {found:o}, should be {expected:o})"),
            _ => Ok(()),
        }
    }
}

/// A difference, as indexes into the wanted entries and into [`Survey::found`].
#[derive(Clone, Copy)]
pub(super) enum Delta {
    Missing {
        entry: usize,
    },
    Extra {
        found: usize,
    },
    Differs {
        entry: usize,
        mismatch: Mismatch,
    },
    /// The file matches, but its setuid and setgid bits are not as this checkout was asked to leave them.
    SetId {
        entry: usize,
    },
}

/// Something in the directory.
pub(super) struct Found {
    pub(super) path: TreePath,
    /// `None` for a device, FIFO or socket.
    pub(super) kind: Option<Kind>,
    pub(super) mode: u32,
    pub(super) size: u64,
    linked: bool,
    readable: bool,
    hash: Option<ObjectId>,
}

impl Found {
    pub(super) fn is_dir(&self) -> bool {
        self.kind == Some(Kind::Dir)
    }

    #[allow(clippy::unnecessary_cast, reason = "the types of these fields differ between systems")]
    fn new(path: TreePath, stat: &rustix::fs::Stat) -> Self {
        let kind = match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => Some(Kind::File),
            FileType::Directory => Some(Kind::Dir),
            FileType::Symlink => Some(Kind::Symlink),
            _ => None,
        };
        let (mode, size) = (stat.st_mode as u32 & 0o7777, stat.st_size as u64);
        Self { path, kind, mode, size, linked: stat.st_nlink > 1, readable: true, hash: None }
    }

    fn mismatch(&self, entry: &Entry) -> Option<Mismatch> {
        let dropped = |bits: u32| entry.kind == Kind::File && self.mode == entry.mode & !bits;
        if !self.readable {
            Some(Mismatch::Unreadable)
        } else if !entry.is_dir() && (self.kind, self.hash) != (Some(entry.kind), Some(entry.hash)) {
            Some(Mismatch::Changed)
        } else if entry.kind == Kind::Symlink
            || self.mode == entry.mode
            || dropped(SET_ID)
            || self.linked && dropped(SET_ID | WRITE_BITS)
        {
            None
        } else {
            Some(Mismatch::Mode { found: self.mode, expected: entry.mode })
        }
    }
}

/// The order of a manifest's lines.
fn order(a: &TreePath, a_is_dir: bool, b: &TreePath, b_is_dir: bool) -> Ordering {
    fn key(path: &TreePath, is_dir: bool, skip: usize) -> impl Iterator<Item = &u8> {
        path.as_bytes()[skip..].iter().chain((is_dir && !path.is_root()).then_some(&b'/'))
    }
    let shared = a.as_bytes().len().min(b.as_bytes().len());
    let rest = || key(a, a_is_dir, shared).cmp(key(b, b_is_dir, shared));
    a.as_bytes()[..shared].cmp(&b.as_bytes()[..shared]).then_with(rest)
}

/// What a survey may do and leave out.
#[derive(Clone, Copy, Default)]
pub(super) struct Scope<'a> {
    /// Give the owner access to each directory whose mode lacks one of these bits.
    pub(super) unlock: u32,
    /// A directory at the top to pass by.
    pub(super) skip: Option<&'a [u8]>,
}

/// Everything below a folder, in manifest order. Files are hashed once, when a comparison first needs them.
pub(super) struct Survey<'a> {
    pub(super) folder: &'a Folder,
    pub(super) found: Vec<Found>,
}

fn is_denied(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::PermissionDenied
}

impl<'a> Survey<'a> {
    pub(super) fn take(folder: &'a Folder, scope: Scope<'_>, progress: &Progress) -> Result<Self> {
        let root = rustix::fs::fstat(&folder.file).map_err(folder.failed("read", &TreePath::root()))?;
        let (mut pending, mut found) = (vec![Found::new(TreePath::root(), &root)], Vec::new());
        let mut cursor = folder.cursor();
        while let Some(mut next) = pending.pop() {
            if next.is_dir() {
                progress.check()?;
                if next.mode & scope.unlock != scope.unlock
                    && let Ok(parent) = cursor.parent(&next.path)
                    && cursor::unlock(parent, next.path.name(), next.mode).is_ok()
                {
                    next.mode |= OWNER_ALL;
                }
                match children(&mut cursor, &next.path) {
                    Ok(children) => pending.extend(
                        children.into_iter().filter(|c| !c.is_dir() || Some(c.path.as_bytes()) != scope.skip),
                    ),
                    Err(e) if is_denied(&e) => next.readable = false,
                    Err(e) => return Err(folder.failed("read", &next.path)(e)),
                }
            }
            found.push(next);
        }
        Ok(Self { folder, found })
    }

    /// Takes the files that are `known` to have their entries' content as hashed, and counts them.
    pub(super) fn vouch(&mut self, entries: &[&Entry], known: impl Fn(&Entry) -> bool) -> u64 {
        let both = self.pairs(entries).filter_map(|(entry, found)| Some((entries[entry?], found?)));
        let vouched: Vec<_> =
            both.filter(|(entry, at)| self.found[*at].size == entry.size && known(entry)).collect();
        vouched.iter().for_each(|(entry, at)| self.found[*at].hash = Some(entry.hash));
        vouched.len() as u64
    }

    /// How the folder differs from `entries`, which are in manifest order.
    ///
    /// With `keep_set_id`, files that match are also reported if their setuid and setgid bits are not kept, or not
    /// dropped, as it says.
    pub(super) fn against(
        &mut self,
        entries: &[&Entry],
        keep_set_id: Option<bool>,
        jobs: usize,
        progress: &Progress,
    ) -> Result<Vec<Delta>> {
        let mut wanted = vec![false; self.found.len()];
        for (entry, at) in self.pairs(entries).filter_map(|(entry, found)| entry.zip(found)) {
            let found = &self.found[at];
            wanted[at] = !found.is_dir() && found.kind == Some(entries[entry].kind) && found.hash.is_none();
        }
        self.hash(&wanted, jobs, progress)?;
        let delta = |pair| match pair {
            (Some(entry), Some(found)) => {
                let (wanted, found): (&Entry, &Found) = (entries[entry], &self.found[found]);
                let set_id = |keep| if keep { wanted.mode & SET_ID } else { 0 };
                let other_bits = keep_set_id.is_some_and(|keep| found.mode & SET_ID != set_id(keep));
                let differs = found.mismatch(wanted).map(|mismatch| Delta::Differs { entry, mismatch });
                differs.or((other_bits && wanted.kind == Kind::File).then_some(Delta::SetId { entry }))
            }
            (Some(entry), None) => Some(Delta::Missing { entry }),
            (None, found) => found.map(|found| Delta::Extra { found }),
        };
        Ok(self.pairs(entries).filter_map(delta).collect())
    }

    /// `None` for what is no difference under the rule.
    pub(super) fn describe(&self, delta: &Delta, entries: &[&Entry]) -> Option<Difference> {
        let (path, mismatch) = match *delta {
            Delta::Missing { entry } => (&entries[entry].path, Mismatch::Missing),
            Delta::Extra { found } => (&self.found[found].path, Mismatch::Extra),
            Delta::Differs { entry, mismatch } => (&entries[entry].path, mismatch),
            Delta::SetId { .. } => return None,
        };
        Some(Difference { path: path.clone(), mismatch })
    }

    /// Each path of either side, as its index in `entries` and in `self.found`.
    fn pairs(&self, entries: &[&Entry]) -> impl Iterator<Item = (Option<usize>, Option<usize>)> {
        let (mut entry, mut found) = (0, 0);
        std::iter::from_fn(move || {
            let order = match (entries.get(entry), self.found.get(found)) {
                (Some(a), Some(b)) => order(&a.path, a.is_dir(), &b.path, b.is_dir()),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (None, None) => return None,
            };
            let pair = (order.is_le().then_some(entry), order.is_ge().then_some(found));
            entry += usize::from(order.is_le());
            found += usize::from(order.is_ge());
            Some(pair)
        })
    }

    fn hash(&mut self, wanted: &[bool], jobs: usize, progress: &Progress) -> Result {
        let folder = self.folder;
        let mut files: Vec<_> =
            self.found.iter_mut().zip(wanted).filter_map(|(f, w)| w.then_some(f)).collect();
        progress.files_total.add(files.len() as u64);
        progress.bytes_total.add(files.iter().map(|file| file.size).fold(0, u64::saturating_add));
        let threads = Budget::new(jobs.max(1) as u64);
        let batch = (files.len() / jobs.max(1) / 64).clamp(1, 256);
        parallel::try_for_each(jobs, files.chunks_mut(batch), |buffer: &mut Vec<u8>, batch| {
            let mut cursor = folder.cursor();
            for file in batch {
                match hash_one(&mut cursor, file, &threads, buffer, progress) {
                    Ok(hash) => file.hash = Some(hash),
                    Err(e) if is_denied(&e) => file.readable = false,
                    Err(e) => return Err(folder.failed("read", &file.path)(e)),
                }
                progress.files.add(1);
            }
            Ok::<_, StoreError>(())
        })
    }
}

/// What the directory `path` holds, last in manifest order first.
fn children(cursor: &mut Cursor<'_>, path: &TreePath) -> io::Result<Vec<Found>> {
    let dir = cursor.enter(path.as_bytes())?;
    let mut children = Vec::new();
    for name in cursor::names(dir)? {
        let stat = rustix::fs::statat(dir, &name[..], AtFlags::SYMLINK_NOFOLLOW)?;
        let child = if path.is_root() { name } else { [path.as_bytes(), &name].join(&b'/') };
        children.push(Found::new(TreePath::new(&child).map_err(StoreError::from)?, &stat));
    }
    children.sort_unstable_by(|a, b| order(&b.path, b.is_dir(), &a.path, a.is_dir()));
    Ok(children)
}

fn hash_one(
    cursor: &mut Cursor<'_>,
    found: &Found,
    threads: &Budget,
    buffer: &mut Vec<u8>,
    progress: &Progress,
) -> io::Result<ObjectId> {
    let (dir, name) = (cursor.parent(&found.path)?, found.path.name());
    if found.kind == Some(Kind::Symlink) {
        progress.bytes.add(found.size);
        return Ok(ObjectId::of(rustix::fs::readlinkat(dir, name, Vec::new())?.as_bytes()));
    }
    hash_whole(&cursor::open_file(dir, name)?, threads, buffer, progress)
}

/// Hashes a file, counting it as progress.
pub(super) fn hash_whole(
    file: &File,
    threads: &Budget,
    buffer: &mut Vec<u8>,
    progress: &Progress,
) -> io::Result<ObjectId> {
    let counted = |len| {
        progress.bytes.add(len);
        Ok(progress.check()?)
    };
    hash_file(file, file.metadata()?.len(), threads, buffer, counted).map(ObjectId::from_bytes)
}
