//! Copying objects into files. Each object is read once, in the store's own order, however many paths hold it.
//!
//! A small file costs three system calls. A file whose bytes failed their check is removed at once.

use std::fs::File;
use std::hash::BuildHasher;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;

use hashbrown::{DefaultHashBuilder, HashTable};
use parking_lot::Mutex;
use rustix::io::Errno;
use snapdir_core::store::{Verified, for_each_piece};
use snapdir_core::{Entry, ErrorClass, Failure, Kind, ObjectId, StoreError};
use snapdir_util::fs::write_sparse_at;
use snapdir_util::{escape_path, human_bytes, os, parallel};

use super::build::{self, Abilities};
use super::cursor::{Cursor, Folder, mode};
use super::write_back::WriteBack;
use super::{CheckoutReport, Job, Result, share};

/// Objects up to this size are verified in memory before their files are made.
pub(super) const SMALL_BYTES: u64 = 256 << 10;
/// A smaller file is not worth a hole, nor a write to the disk of its own.
const HOLE_BYTES: usize = 64 << 10;
const WRITEBACK_BYTES: u64 = 8 << 20;
/// Creating a file takes about as long as writing this much.
pub(super) const FILE_COST: u64 = 16 << 10;
/// A remote store makes a request for each batch, so none is tiny.
const BATCH_COSTS: std::ops::RangeInclusive<u64> = 4 << 20..=256 << 20;

/// The entries that hold each object.
struct Holders<'a> {
    files: Vec<&'a Entry>,
    /// Each object's first file.
    first: HashTable<u32>,
    hasher: DefaultHashBuilder,
    /// For each file, the next one with the same object, or an index past the end.
    next: Vec<u32>,
}

impl<'a> Holders<'a> {
    /// Also gives the objects, in the order of their first files.
    fn new(files: Vec<&'a Entry>) -> (Self, Vec<ObjectId>) {
        let (mut first, mut next) = (HashTable::with_capacity(files.len()), vec![u32::MAX; files.len()]);
        let mut is_first = vec![true; files.len()];
        let (hasher, id) = (DefaultHashBuilder::default(), |&at: &u32| &files[at as usize].hash);
        for (at, file) in files.iter().enumerate().rev() {
            let slot = first.entry(
                hasher.hash_one(file.hash),
                |other| *id(other) == file.hash,
                |other| hasher.hash_one(id(other)),
            );
            let later = std::mem::replace(slot.or_insert(at as u32).get_mut(), at as u32);
            if later as usize != at {
                (next[at], is_first[later as usize]) = (later, false);
            }
        }
        let ids = files.iter().zip(is_first).filter_map(|(file, first)| first.then_some(file.hash)).collect();
        (Self { files, first, hasher, next }, ids)
    }

    fn of(&self, id: &ObjectId) -> impl Iterator<Item = &'a Entry> {
        let first = self.first.find(self.hasher.hash_one(id), |&at| self.files[at as usize].hash == *id);
        let indexes = std::iter::successors(first, |&&at| self.next.get(at as usize));
        indexes.map_while(|&at| self.files.get(at as usize).copied())
    }

    /// Cuts `ids` into runs that shrink towards the end, so that the threads finish together.
    fn batches<'i>(&self, mut ids: &'i [ObjectId], jobs: usize) -> Vec<&'i [ObjectId]> {
        let cost = |entry: &Entry| entry.size.min(*BATCH_COSTS.end()) + FILE_COST;
        let mut left: u64 = self.files.iter().map(|entry| cost(entry)).sum();
        let mut batches = Vec::new();
        while !ids.is_empty() {
            let share = (left / 2 / jobs.max(1) as u64).clamp(*BATCH_COSTS.start(), *BATCH_COSTS.end());
            let (mut taken, mut len) = (0, 0);
            while taken < share && len < ids.len() {
                taken += self.of(&ids[len]).map(cost).sum::<u64>();
                len += 1;
            }
            left = left.saturating_sub(taken);
            batches.extend(ids.split_off(..len));
        }
        batches
    }
}

fn total_size(files: &[&Entry]) -> u64 {
    files.iter().map(|file| file.size).fold(0, u64::saturating_add)
}

/// Creates `files` in `work`, whose directories exist. Those that the file system cannot hold go to `refused`.
pub(super) fn write(
    job: &Job<'_>,
    work: &Folder,
    abilities: Abilities,
    mut files: Vec<&Entry>,
    refused: &mut Vec<String>,
) -> Result<CheckoutReport> {
    job.progress.reset();
    job.progress.files_total.set(files.len() as u64);
    job.progress.bytes_total.set(total_size(&files));
    let mut report = share::link_or_clone(job, work, &mut files)?;
    report.written = files.len() as u64;
    if files.is_empty() {
        return Ok(report);
    }
    check_space(job, work, &files)?;
    let (holders, mut ids) = Holders::new(files);
    job.store.sort_for_reading(&mut ids)?;
    // The disk takes the large files while the processors make the small ones.
    ids.sort_by_cached_key(|id| holders.of(id).next().is_none_or(|entry| entry.size <= SMALL_BYTES));
    let refused = Mutex::new(refused);
    let batches = holders.batches(&ids, job.options.jobs);
    parallel::try_for_each(job.options.jobs, batches.into_iter(), |buffer: &mut Vec<u8>, batch| {
        let mut writer = Writer { job, work, abilities, cursor: work.cursor(), refused: &refused };
        job.store.read_objects(batch, &mut |id, len, body| {
            if len <= SMALL_BYTES {
                with_bytes(body, len, buffer, |bytes| holders.of(id).try_for_each(|e| writer.small(e, bytes)))
            } else {
                writer.large(holders.of(id), len, body)
            }
        })
    })?;
    // Not before: creating a file can need a read, which would wait behind all the writes.
    WriteBack::of(work).wrote(total_size(&holders.files));
    Ok(report)
}

fn check_space(job: &Job<'_>, work: &Folder, files: &[&Entry]) -> Result {
    if os::free_space(&work.path).is_none_or(|free| total_size(files) <= free) {
        return Ok(());
    }
    // Holes take no room, and the store's own file shows how much of an object is data.
    let stored = |file: &Entry| job.store.object_file(&file.hash)?.metadata().ok().map(|m| m.blocks() * 512);
    let room = |file: &&Entry| stored(file).unwrap_or(file.size).min(file.size);
    require_space(job, work, files.iter().map(room).fold(0, u64::saturating_add))
}

fn require_space(job: &Job<'_>, work: &Folder, needed: u64) -> Result {
    let Some(free) = os::free_space(&work.path).filter(|&free| free < needed) else { return Ok(()) };
    let (dir, needed, free) = (escape_path(job.dir), human_bytes(needed), human_bytes(free));
    Err(Failure::new(ErrorClass::Temporary, format!("{dir} needs {needed} more, and {free} is free there"))
        .with_hint("free some space and run the command again, or check out less with `checkout --include`")
        .into())
}

/// Calls `take` with all of `body`, which is then verified. It is copied only if it comes in pieces.
fn with_bytes(
    body: &mut dyn BufRead,
    len: u64,
    buffer: &mut Vec<u8>,
    take: impl FnOnce(&[u8]) -> Result,
) -> Result {
    let first = body.fill_buf().map_err(StoreError::io("read", "an object"))?;
    if first.len() as u64 == len {
        take(first)?;
        body.consume(len as usize);
        return Ok(());
    }
    buffer.clear();
    body.read_to_end(buffer).map_err(StoreError::io("read", "an object"))?;
    take(buffer)
}

/// Writes the files of one batch.
struct Writer<'a, 'r> {
    job: &'a Job<'a>,
    work: &'a Folder,
    abilities: Abilities,
    cursor: Cursor<'a>,
    refused: &'a Mutex<&'r mut Vec<String>>,
}

impl Writer<'_, '_> {
    /// Notes an entry that the file system cannot hold and goes on, so that one error can name them all.
    fn refuse(&self, entry: &Entry, error: io::Error) -> Result {
        let reason =
            build::refusal(entry, &error).ok_or_else(|| self.work.failed("create", &entry.path)(error))?;
        self.refused.lock().push(reason);
        Ok(())
    }

    fn create(&mut self, entry: &Entry) -> io::Result<File> {
        if entry.kind == Kind::Symlink {
            return Err(Errno::NAMETOOLONG.into());
        }
        self.cursor.create(&entry.path, entry.mode)
    }

    /// Comes last, since a write would clear a setuid bit.
    fn finish(&self, entry: &Entry, file: &File) -> Result {
        let bits = self.job.mode_of(entry);
        if self.abilities.needs_chmod(bits) {
            rustix::fs::fchmod(file, mode(bits)).map_err(self.work.failed("set the mode of", &entry.path))?;
        }
        self.job.progress.files.add(1);
        Ok(())
    }

    fn small(&mut self, entry: &Entry, mut bytes: &[u8]) -> Result {
        self.job.progress.check()?;
        if entry.kind == Kind::Symlink {
            self.job.progress.files.add(1);
            self.job.progress.bytes.add(bytes.len() as u64);
            let dir = self.cursor.parent(&entry.path);
            let made = dir.and_then(|dir| Ok(rustix::fs::symlinkat(bytes, dir, entry.path.name())?));
            return made.or_else(|error| self.refuse(entry, error));
        }
        let mut file = match self.create(entry) {
            Ok(file) => file,
            Err(error) => return self.refuse(entry, error),
        };
        if bytes.len() < HOLE_BYTES {
            file.write_all(bytes).map_err(self.work.failed("write", &entry.path))?;
            self.job.progress.bytes.add(bytes.len() as u64);
        } else {
            self.stream(entry, &file, &mut bytes)?;
        }
        self.finish(entry, &file)
    }

    /// The first file is written from `body`, and the others from the first.
    fn large<'e>(
        &mut self,
        entries: impl Iterator<Item = &'e Entry>,
        len: u64,
        body: &mut dyn BufRead,
    ) -> Result {
        let mut first: Option<File> = None;
        for entry in entries {
            if len > entry.size {
                require_space(self.job, self.work, len)?;
            }
            let file = match self.create(entry) {
                Ok(file) => file,
                Err(error) => {
                    self.refuse(entry, error)?;
                    continue;
                }
            };
            let written = match first.as_ref() {
                None => self.stream(entry, &file, body),
                Some(mut source) => {
                    io::Seek::rewind(&mut source).map_err(self.work.failed("write", &entry.path))?;
                    let source = BufReader::with_capacity(SMALL_BYTES as usize, source);
                    self.stream(entry, &file, &mut Verified::new(source, entry.hash, len))
                }
            };
            if let Err(error) = written {
                let _ = build::remove_entry(self.work, &mut self.cursor, &entry.path, false);
                return Err(error);
            }
            self.finish(entry, &file)?;
            first.get_or_insert(file);
        }
        for_each_piece(body, |_| self.job.progress.check())
    }

    fn stream(&self, entry: &Entry, file: &File, body: &mut dyn BufRead) -> Result {
        let (mut offset, mut flushed, mut ends_in_hole) = (0, 0, false);
        for_each_piece(body, |piece| {
            self.job.progress.check()?;
            ends_in_hole =
                write_sparse_at(file, piece, offset).map_err(self.work.failed("write", &entry.path))?;
            offset += piece.len() as u64;
            self.job.progress.bytes.add(piece.len() as u64);
            if offset - flushed >= WRITEBACK_BYTES {
                os::start_writeback(file, flushed..offset);
                flushed = offset;
            }
            Ok(())
        })?;
        os::start_writeback(file, flushed..offset);
        if ends_in_hole {
            file.set_len(offset).map_err(self.work.failed("write", &entry.path))?;
        }
        Ok(())
    }
}
