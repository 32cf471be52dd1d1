//! Reaching paths below a folder one component at a time, so that no symlink is followed and no path is too long.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Dir, Mode, OFlags, RawMode};
use snapdir_core::{Level, Progress, StoreError, TreePath};
use snapdir_util::{escape_path, lock};

use super::Result;

/// What the owner needs to list a directory and change it.
pub(super) const OWNER_ALL: u32 = 0o700;

/// Objects lie in the order in which threads filed them, so a reader alternates between a few directories.
const OPEN_DIRS: usize = 16;

pub(super) fn mode(bits: u32) -> Mode {
    Mode::from_raw_mode(bits as RawMode)
}

pub(super) fn open_dir(parent: impl AsFd, name: impl rustix::path::Arg) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(parent, name, flags, Mode::empty())?)
}

/// Opens a file to read. It does not block, in case a FIFO has taken the file's place.
pub(super) fn open_file(parent: impl AsFd, name: &[u8]) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(parent, name, flags, Mode::empty())?.into())
}

/// Gives the owner full access to a directory whose mode is `bits`.
pub(super) fn unlock(parent: BorrowedFd<'_>, name: &[u8], bits: u32) -> io::Result<()> {
    let open = mode(bits | OWNER_ALL);
    match open_dir(parent, name) {
        Ok(dir) => Ok(rustix::fs::fchmod(dir, open)?),
        // A symlink would have failed in another way.
        Err(e) if e.kind() == io::ErrorKind::PermissionDenied => {
            Ok(rustix::fs::chmodat(parent, name, open, AtFlags::empty())?)
        }
        Err(e) => Err(e),
    }
}

/// The names in a directory, in no order.
pub(super) fn names(dir: BorrowedFd<'_>) -> io::Result<Vec<Vec<u8>>> {
    let all = Dir::read_from(dir)?.map(|entry| Ok(entry?.file_name().to_bytes().to_vec()));
    all.filter(|name: &io::Result<Vec<u8>>| !matches!(name.as_deref(), Ok(b"." | b".."))).collect()
}

/// The bytes of the directory that holds `path`.
pub(super) fn parent_of(path: &TreePath) -> &[u8] {
    let bytes = path.as_bytes();
    &bytes[..(bytes.len() - path.name().len()).saturating_sub(1)]
}

/// An open directory at the top of a tree.
pub(super) struct Folder {
    pub(super) file: File,
    pub(super) path: PathBuf,
}

impl Folder {
    pub(super) fn open(path: &Path) -> Result<Self> {
        // The slash refuses anything but a directory.
        let file = File::open(path.join("")).map_err(StoreError::io("read", path))?;
        Ok(Self { file, path: path.to_owned() })
    }

    /// Opens the work folder `name` in this one, and creates it if need be. Says whether it is new.
    pub(super) fn work_folder(&self, name: &OsStr) -> io::Result<(Self, bool)> {
        let new = match rustix::fs::mkdirat(&self.file, name, mode(OWNER_ALL)) {
            Err(rustix::io::Errno::EXIST) => false,
            other => other.map(|()| true)?,
        };
        // Another checkout may be about to rename it, so its mode is left alone here if it can be.
        let opened = match open_dir(&self.file, name) {
            Err(e) if e.kind() == io::ErrorKind::PermissionDenied => {
                unlock(self.file.as_fd(), name.as_bytes(), 0).and_then(|()| open_dir(&self.file, name))
            }
            other => other,
        };
        Ok((Self { file: opened?.into(), path: self.path.join(name) }, new))
    }

    /// Gives the owner full access to the folder itself, if it lacks that.
    pub(super) fn open_up(&self) -> io::Result<()> {
        let bits = self.file.metadata()?.mode() & 0o7777;
        if bits & OWNER_ALL != OWNER_ALL {
            rustix::fs::fchmod(&self.file, mode(bits | OWNER_ALL))?;
        }
        Ok(())
    }

    /// Waits until no other checkout works on this folder. The lock ends when the folder is closed.
    pub(super) fn lock(&self, progress: &Progress) -> Result {
        if lock::attempt(&self.file, lock::Mode::Exclusive) == lock::Outcome::Busy {
            let shown = escape_path(&self.path);
            progress.say(Level::Notice, format_args!("waiting for another process to finish with {shown}"));
            lock::wait(&self.file, lock::Mode::Exclusive, || !progress.is_cancelled());
        }
        progress.check()
    }

    /// Whether its path still leads to it.
    pub(super) fn is_in_place(&self) -> bool {
        let identity = |metadata: std::fs::Metadata| (metadata.dev(), metadata.ino());
        self.path.symlink_metadata().ok().map(identity) == self.file.metadata().ok().map(identity)
    }

    pub(super) fn cursor(&self) -> Cursor<'_> {
        Cursor { root: self.file.as_fd(), open: Vec::new() }
    }

    /// For `map_err`, like [`StoreError::io`]. The path is put together only on failure.
    pub(super) fn failed<'a, E: Into<io::Error>>(
        &'a self,
        action: &'static str,
        path: &'a TreePath,
    ) -> impl FnOnce(E) -> StoreError + 'a {
        move |error| StoreError::io(action, &self.path.join(path.as_path()))(error.into())
    }
}

/// Keeps the directories that it last visited open, so that their entries cost no lookup.
pub(super) struct Cursor<'a> {
    root: BorrowedFd<'a>,
    /// Each with its path, the latest last.
    open: Vec<(Vec<u8>, OwnedFd)>,
}

impl Cursor<'_> {
    /// The directory at `dir`, which is a [`TreePath`]'s bytes.
    pub(super) fn enter(&mut self, dir: &[u8]) -> io::Result<BorrowedFd<'_>> {
        let leads_there =
            |path: &[u8]| matches!(dir.get(path.len()), None | Some(b'/')) && dir.starts_with(path);
        let on_the_way = (0..self.open.len()).filter(|&at| leads_there(&self.open[at].0));
        let mut start = 0;
        if let Some(nearest) = on_the_way.max_by_key(|&at| self.open[at].0.len()) {
            start = self.open[nearest].0.len() + 1;
            self.open[nearest..].rotate_left(1);
        }
        while start < dir.len() {
            let end = dir[start..].iter().position(|&b| b == b'/').map_or(dir.len(), |at| start + at);
            let next = open_dir(self.reached(start), &dir[start..end])?;
            if self.open.len() == OPEN_DIRS {
                self.open.remove(0);
            }
            self.open.push((dir[..end].to_vec(), next));
            start = end + 1;
        }
        Ok(self.reached(start))
    }

    /// The directory that holds `path`.
    pub(super) fn parent(&mut self, path: &TreePath) -> io::Result<BorrowedFd<'_>> {
        self.enter(parent_of(path))
    }

    /// Creates a file that does not exist, with the permission bits among `bits`.
    pub(super) fn create(&mut self, path: &TreePath, bits: u32) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(self.parent(path)?, path.name(), flags, mode(bits & 0o777))?.into())
    }

    /// The directory that the first `len` bytes of the path being entered lead to.
    fn reached(&self, len: usize) -> BorrowedFd<'_> {
        self.open.last().filter(|_| len > 0).map_or(self.root, |(_, dir)| dir.as_fd())
    }
}
