//! Files that take no room of their own: hard links into the store, and clones of its blocks.
//!
//! Each is hashed like any other file. Whatever cannot be shared, or fails its check, is left to be copied, which
//! also gives the right error for damage.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{AtFlags, CWD};
use rustix::io::Errno;
use snapdir_core::{Counter, Entry, Kind, Level};
use snapdir_util::fs::{TEMP_PREFIX, unique_name};
use snapdir_util::{count, os, parallel};

use super::cursor::{self, Folder, mode};
use super::survey::{WRITE_BITS, hash_whole};
use super::{CheckoutReport, Job, Result};

/// Copying a smaller file is as quick as asking the store where it lies.
const MIN_BYTES: u64 = 64 << 10;

struct Sharing<'a> {
    job: &'a Job<'a>,
    work: &'a Folder,
    can_link: AtomicBool,
    can_clone: AtomicBool,
    threads: parallel::Budget,
}

/// Makes those of `files` that can share with the store, and takes them off the list.
pub(super) fn link_or_clone(job: &Job<'_>, work: &Folder, files: &mut Vec<&Entry>) -> Result<CheckoutReport> {
    let threads = parallel::Budget::new(job.options.jobs.max(1) as u64);
    let sharing = Sharing { job, work, can_link: job.options.link.into(), can_clone: true.into(), threads };
    let (linked, cloned, unlinked) = (Counter::default(), Counter::default(), Counter::default());
    let mut done = vec![false; files.len()];
    let large =
        files.iter().zip(&mut done).filter(|(file, _)| file.kind == Kind::File && file.size >= MIN_BYTES);
    parallel::try_for_each(job.options.jobs, large, |buffer: &mut Vec<u8>, (entry, done)| {
        let worth_trying = job.options.link || sharing.can_clone.load(Relaxed);
        let Some(object) = worth_trying.then(|| job.store.object_file(&entry.hash)).flatten() else {
            return Ok(());
        };
        let mut cursor = work.cursor();
        let dir = cursor.parent(&entry.path).map_err(work.failed("create", &entry.path))?;
        if sharing.link(&object, dir, entry, buffer).unwrap_or(false) {
            linked.add(1);
            *done = true;
        } else {
            unlinked.add(job.options.link.into());
            *done = sharing.clone(&object, dir, entry, buffer).unwrap_or(false);
            cloned.add((*done).into());
        }
        job.progress.files.add((*done).into());
        job.progress.check()
    })?;
    if unlinked.get() > 0 {
        let files = count(unlinked.get(), "large file");
        let why =
            "a link needs the store's file system and its objects' mode, and a file can have only so many";
        job.progress.say(Level::Notice, format_args!("copying {files} instead of linking: {why}"));
    }
    let mut done = done.into_iter();
    files.retain(|_| done.next() == Some(false));
    Ok(CheckoutReport { linked: linked.get(), cloned: cloned.get(), ..CheckoutReport::default() })
}

impl Sharing<'_> {
    fn link(
        &self,
        object: &Path,
        dir: BorrowedFd<'_>,
        entry: &Entry,
        buffer: &mut Vec<u8>,
    ) -> io::Result<bool> {
        // A link has the object's mode, which must be the file's own without the write bits.
        let wanted = self.job.mode_of(entry) & !WRITE_BITS;
        if !self.can_link.load(Relaxed) || object.metadata()?.mode() & 0o7777 != wanted {
            return Ok(false);
        }
        let name = entry.path.name();
        rustix::fs::linkat(CWD, object, dir, name, AtFlags::empty())
            .inspect_err(|&errno| _ = self.can_link.fetch_and(errno != Errno::XDEV, Relaxed))?;
        let hash = cursor::open_file(dir, name)
            .and_then(|file| hash_whole(&file, &self.threads, buffer, self.job.progress));
        let right = hash.is_ok_and(|hash| hash == entry.hash);
        if !right {
            rustix::fs::unlinkat(dir, name, AtFlags::empty())?;
        }
        Ok(right)
    }

    fn clone(
        &self,
        object: &Path,
        dir: BorrowedFd<'_>,
        entry: &Entry,
        buffer: &mut Vec<u8>,
    ) -> io::Result<bool> {
        if !self.can_clone.load(Relaxed) {
            return Ok(false);
        }
        let name = format!("{TEMP_PREFIX}{}", unique_name());
        let temp = self.work.path.join(&name);
        os::clone_file(&File::open(object)?, &temp).inspect_err(|_| self.can_clone.store(false, Relaxed))?;
        let placed = File::open(&temp).and_then(|file| {
            if hash_whole(&file, &self.threads, buffer, self.job.progress)? != entry.hash {
                return Ok(false);
            }
            rustix::fs::fchmod(&file, mode(self.job.mode_of(entry)))?;
            os::rename_new_at(self.work.file.as_fd(), name.as_bytes(), dir, entry.path.name()).map(|()| true)
        });
        if !matches!(placed, Ok(true)) {
            fs::remove_file(&temp)?;
        }
        placed
    }
}
