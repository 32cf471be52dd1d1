//! Hashing a directory in parallel, and filing its content. A file that changes meanwhile is an error.

use std::fs::{File, Metadata};
use std::io::{self, BufReader, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use snapdir_util::escape_path;
use snapdir_util::hash::hash_file;
use snapdir_util::parallel::{self, Budget};

use super::{normalized_mode, walk};
use crate::{
    Entry, ErrorClass, Failure, Hashed, Kind, Manifest, ObjectId, Progress, StoreError, StoreWriter,
};

/// Files below this size are read in one piece. It is small enough to stay in a core's cache.
const BUFFER_BYTES: usize = 512 << 10;

/// How to read a directory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ScanOptions {
    /// Record what symlinks point to, not the links.
    pub follow_symlinks: bool,
    /// Make every mode 644 or 755.
    pub normalize_modes: bool,
    /// Paths to leave out, as gitignore patterns.
    pub exclude: Vec<String>,
    /// How many threads read and hash.
    pub jobs: usize,
}

impl Default for ScanOptions {
    fn default() -> Self {
        Self { follow_symlinks: false, normalize_modes: false, exclude: Vec::new(), jobs: parallel::cores() }
    }
}

/// The manifest of the directory `root`.
pub fn hash_directory(
    root: &Path,
    options: &ScanOptions,
    progress: &Progress,
) -> Result<Manifest, StoreError> {
    Scan::new(root, options, progress, None).run()
}

/// Like [`hash_directory`], and files every object with `writer`. Committing the manifest is the caller's step.
pub fn stage_directory(
    root: &Path,
    options: &ScanOptions,
    writer: &dyn StoreWriter,
    progress: &Progress,
) -> Result<Manifest, StoreError> {
    Scan::new(root, options, progress, Some(writer)).run()
}

pub(super) fn changed(path: &Path) -> StoreError {
    Failure::new(ErrorClass::Changed, format!("{} changed while it was read", escape_path(path)))
        .with_hint("wait until nothing writes to the directory, or --exclude the file")
        .into()
}

/// What a write to a file changes, whatever the writer does to its modification time.
fn stamp(metadata: &Metadata) -> impl PartialEq + use<> {
    (metadata.len(), metadata.mtime(), metadata.mtime_nsec(), metadata.ctime(), metadata.ctime_nsec())
}

struct Scan<'a> {
    root: &'a Path,
    options: &'a ScanOptions,
    progress: &'a Progress,
    writer: Option<&'a dyn StoreWriter>,
    threads: Budget,
}

impl<'a> Scan<'a> {
    fn new(
        root: &'a Path,
        options: &'a ScanOptions,
        progress: &'a Progress,
        writer: Option<&'a dyn StoreWriter>,
    ) -> Self {
        Self { root, options, progress, writer, threads: Budget::new(options.jobs.max(1) as u64) }
    }

    fn run(&self) -> Result<Manifest, StoreError> {
        let mut entries = walk::list(self.root, self.options, self.progress)?;
        let dir = File::open(self.root).map_err(StoreError::io("read", self.root))?;
        self.progress.files_total.add(entries.iter().filter(|entry| !entry.is_dir()).count() as u64);
        let batch = (entries.len() / (self.options.jobs.max(1) * 64)).clamp(1, 64);
        parallel::try_for_each(
            self.options.jobs,
            entries.chunks_mut(batch),
            |buffer: &mut Vec<u8>, batch| {
                buffer.resize(BUFFER_BYTES, 0);
                batch.iter_mut().try_for_each(|entry| self.fill(&dir, entry, buffer))
            },
        )?;
        Ok(Manifest::from_tree(entries)?)
    }

    fn fill(&self, dir: &File, entry: &mut Entry, buffer: &mut Vec<u8>) -> Result<(), StoreError> {
        let read = match entry.kind {
            Kind::Dir => Ok(true),
            Kind::File => self.read_file(dir, entry, buffer),
            Kind::Symlink => self.read_link(entry),
        };
        let path = || self.root.join(entry.path.as_path());
        match read {
            Ok(true) => self.progress.files.add((!entry.is_dir()).into()),
            Ok(false) => return Err(changed(&path())),
            Err(e)
                if e.kind() == io::ErrorKind::UnexpectedEof
                    || matches!(Errno::from_io_error(&e), Some(Errno::NOENT | Errno::LOOP)) =>
            {
                return Err(changed(&path()));
            }
            Err(e) => {
                return Err(match StoreError::io("read", &path())(e) {
                    StoreError::Integrity { .. } | StoreError::Truncated { .. } => changed(&path()),
                    other => other,
                });
            }
        }
        if self.options.normalize_modes && entry.kind != Kind::Symlink {
            entry.mode = normalized_mode(entry.kind, entry.mode);
        }
        Ok(())
    }

    fn read_link(&self, entry: &mut Entry) -> io::Result<bool> {
        let target = self.root.join(entry.path.as_path()).read_link()?;
        let object = Hashed::new(target.as_os_str().as_bytes());
        (entry.hash, entry.size) = (object.id(), object.bytes().len() as u64);
        self.writer.map(|writer| writer.put_hashed(&object)).transpose()?;
        Ok(true)
    }

    /// Returns whether the file held still.
    fn read_file(&self, dir: &File, entry: &mut Entry, buffer: &mut Vec<u8>) -> io::Result<bool> {
        // Not blocking, in case a FIFO has taken the file's place since it was listed.
        let mut flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        flags.set(OFlags::NOFOLLOW, !self.options.follow_symlinks);
        let mut file = File::from(rustix::fs::openat(dir, entry.path.as_path(), flags, Mode::empty())?);
        let before = file.metadata()?;
        if !before.is_file() {
            return Ok(false);
        }
        (entry.mode, entry.size) = (before.mode() & 0o7777, before.len());
        let counted = |len| {
            self.progress.bytes.add(len);
            Ok(self.progress.check()?)
        };
        if let Some(bytes) = buffer.get_mut(..entry.size.try_into().unwrap_or(usize::MAX)) {
            file.read_exact(bytes).and_then(|()| counted(entry.size))?;
            if stamp(&file.metadata()?) != stamp(&before) {
                return Ok(false);
            }
            let object = Hashed::new(bytes);
            entry.hash = object.id();
            self.writer.map(|writer| writer.put_hashed(&object)).transpose()?;
            return Ok(true);
        }
        // Hashing first spares writing a large file that the store has. The store hashes what it is given.
        entry.hash = ObjectId::from_bytes(hash_file(&file, entry.size, &self.threads, buffer, counted)?);
        if stamp(&file.metadata()?) != stamp(&before) {
            return Ok(false);
        }
        if let Some(writer) = self.writer
            && !writer.missing(&[entry.hash])?.is_empty()
        {
            writer.put_object(&entry.hash, entry.size, &mut BufReader::with_capacity(BUFFER_BYTES, file))?;
        }
        Ok(true)
    }
}
