//! Hashing a directory in parallel, and filing its content. A file that changes meanwhile is an error.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, BufReader, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use snapdir_util::escape_path;
use snapdir_util::hash::hash_file;
use snapdir_util::parallel::{self, Budget};

use super::{normalized_mode, walk};
use crate::path::parent_of;
use crate::{
    Entry, ErrorClass, Failure, Hashed, Kind, Manifest, ObjectId, Progress, StoreError, StoreWriter, TreePath,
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

/// What a thread keeps from one file to the next.
#[derive(Default)]
struct Reader {
    buffer: Vec<u8>,
    /// The last file's directory, which spares the next one a lookup of every component.
    dir: Option<(Vec<u8>, File)>,
}

impl Reader {
    fn open(&mut self, root: &Path, path: &TreePath, flags: OFlags) -> io::Result<File> {
        let parent = parent_of(path.as_bytes());
        let dir = match self.dir.take().filter(|(last, _)| last == parent) {
            Some(same) => same,
            None => {
                let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
                let dir = rustix::fs::open(root.join(OsStr::from_bytes(parent)), flags, Mode::empty())?;
                (parent.to_vec(), dir.into())
            }
        };
        Ok(rustix::fs::openat(&self.dir.insert(dir).1, path.name(), flags, Mode::empty())?.into())
    }
}

struct Scan<'a> {
    root: &'a Path,
    options: &'a ScanOptions,
    progress: &'a Progress,
    writer: Option<&'a dyn StoreWriter>,
    threads: Budget,
    /// The walk has failed, so the files that it listed need no hashing.
    is_moot: AtomicBool,
}

impl<'a> Scan<'a> {
    fn new(
        root: &'a Path,
        options: &'a ScanOptions,
        progress: &'a Progress,
        writer: Option<&'a dyn StoreWriter>,
    ) -> Self {
        Self {
            root,
            options,
            progress,
            writer,
            threads: Budget::new(options.jobs.max(1) as u64),
            is_moot: false.into(),
        }
    }

    /// Files are hashed while the walk goes on.
    fn run(&self) -> Result<Manifest, StoreError> {
        let (sender, batches) = mpsc::channel();
        let entries = Mutex::new(Vec::new());
        let list = move || self.list(&sender).inspect_err(|_| self.is_moot.store(true, Relaxed));
        let fill = || {
            parallel::try_for_each(self.options.jobs, batches.into_iter(), |reader, mut batch| {
                batch.iter_mut().try_for_each(|entry| self.fill(entry, reader))?;
                entries.lock().append(&mut batch);
                Ok(())
            })
        };
        let (listed, filled) = parallel::join(list, fill).map_err(StoreError::io("start", "a thread"))?;
        listed.and(filled)?;
        Ok(Manifest::from_tree(entries.into_inner())?)
    }

    /// Batches grow with the tree, so that a few large files still go to different threads.
    fn list(&self, batches: &mpsc::Sender<Vec<Entry>>) -> Result<(), StoreError> {
        let (mut batch, mut listed) = (Vec::new(), 0);
        walk::list(self.root, self.options, self.progress, |entry| {
            self.progress.files_total.add((!entry.is_dir()).into());
            batch.push(entry);
            listed += 1;
            let full = (listed / (self.options.jobs.max(1) * 64)).clamp(1, 64);
            batch.len() < full || batches.send(std::mem::take(&mut batch)).is_ok()
        })?;
        // If nobody listens, it is for an error of their own.
        let _ = batches.send(batch);
        Ok(())
    }

    fn fill(&self, entry: &mut Entry, reader: &mut Reader) -> Result<(), StoreError> {
        let read = match entry.kind {
            Kind::Dir => Ok(true),
            Kind::File => self.read_file(entry, reader),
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
    fn read_file(&self, entry: &mut Entry, reader: &mut Reader) -> io::Result<bool> {
        // Not blocking, in case a FIFO has taken the file's place since it was listed.
        let mut flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        flags.set(OFlags::NOFOLLOW, !self.options.follow_symlinks);
        let mut file = reader.open(self.root, &entry.path, flags)?;
        let buffer = &mut reader.buffer;
        buffer.resize(BUFFER_BYTES, 0);
        let before = file.metadata()?;
        if !before.is_file() {
            return Ok(false);
        }
        (entry.mode, entry.size) = (before.mode() & 0o7777, before.len());
        let counted = |len| {
            self.progress.bytes.add(len);
            if self.is_moot.load(Relaxed) {
                Err(StoreError::Interrupted.into())
            } else {
                Ok(self.progress.check()?)
            }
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
