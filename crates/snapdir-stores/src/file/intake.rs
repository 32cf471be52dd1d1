//! An object's way into a store: checked against its hash in memory or in a local file, and only then handed on.
//!
//! It is the same for a local store and for a bucket, whose [`Desk`] stands in the cache.

use std::fs::File;
use std::io::{self, BufRead, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use snapdir_core::store::{Verified, for_each_piece, object_path};
use snapdir_core::{ErrorClass, Failure, Hashed, ObjectId, Progress, Staging, StoreError};
use snapdir_util::fs::unique_name;
use snapdir_util::lock::{self, Mode};
use snapdir_util::os;

use super::recover::SESSION_LOCK;
use super::root::{Root, STAGING, TEMP};
use super::staging::{Resumable, StagedFile};
use crate::layout::Result;

/// The local files of one session of writing. Its folder is locked for as long as this lives.
pub(crate) struct Desk {
    pub root: Arc<Root>,
    /// The session's own folder.
    pub dir: PathBuf,
    pub pack_threshold: u64,
    pub progress: Arc<Progress>,
    resumable: Mutex<Vec<Weak<Resumable>>>,
    _lock: File,
}

impl Desk {
    pub(crate) fn open(root: Arc<Root>, pack_threshold: u64, progress: Arc<Progress>) -> Result<Self> {
        let dir = root.folder(TEMP)?.join(unique_name());
        root.create_dir(&dir).map_err(StoreError::io("write to", root.path()))?;
        let _lock = create_locked(&root, &dir, &dir.join(SESSION_LOCK))?;
        Ok(Self { root, dir, pack_threshold, progress, resumable: Mutex::default(), _lock })
    }

    pub(crate) fn discard_staged(&self, prefix: &str) -> Result<()> {
        let names = self.root.list(STAGING)?;
        names
            .iter()
            .filter(|name| name.starts_with(prefix))
            .try_for_each(|name| self.root.remove(&format!("{STAGING}/{name}")))
    }

    /// Makes every mark so far durable.
    pub(crate) fn sync_staged(&self) -> Result<()> {
        let resumable: Vec<_> = self.resumable.lock().iter().filter_map(Weak::upgrade).collect();
        if resumable.is_empty() {
            return Ok(());
        }
        resumable.iter().try_for_each(|files| files.sync())?;
        os::sync_dir(&self.root.join(STAGING)).map_err(StoreError::io("write to", self.root.path()))
    }

    fn stage_file(&self, key: Option<&str>) -> Result<StagedFile> {
        match key {
            Some(key) => StagedFile::create(&self.root, self.key_path(key)?, true),
            None => StagedFile::create(&self.root, self.dir.join(format!("staged-{}", unique_name())), false),
        }
    }

    fn key_path(&self, key: &str) -> Result<PathBuf> {
        if key.is_empty() || !key.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-') {
            return Err(
                Failure::new(ErrorClass::Usage, "a staging key must be letters, digits and '-'").into()
            );
        }
        Ok(self.root.folder(STAGING)?.join(key))
    }
}

/// Creates a file that is locked from the moment that it has its name.
pub(super) fn create_locked(root: &Root, scratch: &Path, path: &Path) -> Result<File> {
    let temp = root.temp_file_in(scratch)?;
    lock::attempt(temp.file(), Mode::Exclusive);
    temp.into_file_at(path).map_err(StoreError::io("create", path))
}

/// A writer that is handed verified objects. In return it gets those methods of
/// [`StoreWriter`](snapdir_core::StoreWriter) that take objects in.
pub(crate) trait Intake: Sync + Sized {
    fn desk(&self) -> &Desk;

    /// Whether the store or this session has an object that is too large to be packed.
    fn has_large(&self, id: &ObjectId) -> Result<bool>;

    /// Counts an object as part of this session's work.
    fn note(&self, id: &ObjectId, len: u64) -> Result<()>;

    /// Files a small object unless it is present, and returns whether it was new.
    fn add_small(&self, object: &Hashed<'_>) -> Result<bool>;

    /// Has `move_to` put an object's file into the session's folder, and files it. Returns whether it was new.
    fn add_large(&self, id: ObjectId, move_to: impl FnOnce(&Path) -> Result<()>) -> Result<bool>;

    fn take(&self, id: &ObjectId, len: u64, body: &mut dyn BufRead) -> Result<bool> {
        let desk = self.desk();
        let check = |found| {
            if found == *id {
                Ok(())
            } else {
                Err(StoreError::Integrity { what: "an object".to_owned(), expected: *id, found })
            }
        };
        let cut = || StoreError::Truncated { what: format!("the object {id}") };
        if len < desk.pack_threshold {
            let put = |bytes: &[u8]| {
                let object = Hashed::new(bytes);
                check(object.id()).and_then(|()| self.take_hashed(&object))
            };
            // An empty payload must not wait for bytes that may never come.
            let ready =
                if len == 0 { &[] } else { body.fill_buf().map_err(StoreError::io("read", "an object"))? };
            if let Some(bytes) = ready.get(..len as usize) {
                return put(bytes).inspect(|_| body.consume(len as usize));
            }
            let mut bytes = Vec::with_capacity(len as usize);
            for_each_piece(&mut io::Read::take(body, len), |piece| {
                bytes.write_all(piece).map_err(|_| cut())
            })?;
            return if bytes.len() as u64 == len { put(&bytes) } else { Err(cut()) };
        }
        if self.has_large(id)? {
            for_each_piece(&mut Verified::new(body, *id, len), |_| desk.progress.check())?;
            return self.note(id, 0).map(|()| false);
        }
        let mut staged = desk.stage_file(None)?;
        for_each_piece(&mut io::Read::take(body, len), |piece| {
            desk.progress.check().and_then(|()| staged.write(piece))
        })?;
        if staged.len() < len {
            return Err(cut());
        }
        check(staged.id()).and_then(|()| file_staged(self, staged))
    }

    fn take_hashed(&self, object: &Hashed<'_>) -> Result<bool> {
        let (desk, id, len) = (self.desk(), object.id(), object.bytes().len() as u64);
        self.note(&id, len)?;
        if len < desk.pack_threshold {
            // The threshold never changes, so an object this small cannot be loose.
            return self.add_small(object);
        }
        if self.has_large(&id)? {
            return Ok(false);
        }
        let temp = desk.root.temp_file_in(&desk.dir)?;
        let write = || {
            os::ensure_room(temp.file(), len)?;
            if snapdir_util::fs::write_sparse_at(temp.file(), object.bytes(), 0)? {
                temp.file().set_len(len)?;
            }
            Ok(())
        };
        let path = desk.root.join(object_path(&id));
        write().map_err(StoreError::io("write", &path))?;
        super::root::make_read_only(temp.file());
        self.add_large(id, |to| temp.rename(to).map_err(StoreError::io("write", &path)))
    }

    fn start_staging(&self, key: Option<&str>) -> Result<Box<dyn Staging + '_>> {
        Ok(Box::new(Staged { writer: self, file: self.desk().stage_file(key)? }))
    }

    fn resume_staging(&self, key: &str, mark: &(ObjectId, u64)) -> Result<Option<Box<dyn Staging + '_>>> {
        let Ok(Some(file)) = StagedFile::resume(self.desk().key_path(key)?, mark) else { return Ok(None) };
        let mut staged = Staged { writer: self, file };
        staged.mark()?;
        Ok(Some(Box::new(staged)))
    }
}

/// Files a complete staged object, unless it is present.
fn file_staged(writer: &impl Intake, mut staged: StagedFile) -> Result<bool> {
    let id = staged.id();
    let new = if staged.len() < writer.desk().pack_threshold {
        let bytes = staged.read_back()?;
        writer.take(&id, staged.len(), &mut &bytes[..])?
    } else {
        writer.note(&id, staged.len())?;
        !writer.has_large(&id)? && writer.add_large(id, |to| staged.move_to(to))?
    };
    staged.forget_key();
    Ok(new)
}

struct Staged<'a, W> {
    writer: &'a W,
    file: StagedFile,
}

impl<W: Intake> Staging for Staged<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write(bytes)?;
        if self.file.needs_mark() { self.mark().map(drop) } else { Ok(()) }
    }

    fn mark(&mut self) -> Result<Option<(ObjectId, u64)>> {
        let desk = self.writer.desk();
        let Some(files) = self.file.mark(&desk.root)? else { return Ok(None) };
        let mut list = desk.resumable.lock();
        list.retain(|other| other.strong_count() > 0 && other.as_ptr() != Arc::as_ptr(&files));
        list.push(Arc::downgrade(&files));
        Ok(Some((self.file.id(), self.file.len())))
    }

    fn mend(&mut self, refetch: &mut dyn FnMut(u64, &mut [u8]) -> Result<()>) -> Result<()> {
        self.file.mend(&self.writer.desk().progress, refetch)
    }

    fn finish(mut self: Box<Self>) -> Result<(ObjectId, u64)> {
        self.mend(&mut |_, _| Ok(()))?;
        let filed = (self.file.id(), self.file.len());
        file_staged(self.writer, self.file).map(|_| filed)
    }
}
