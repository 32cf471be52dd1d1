//! One session of writing to a local store. Small objects go into a segment, large ones into files of their own,
//! and the manifest comes only after both are durable.

use std::fs::{self, File};
use std::io::{self, BufRead, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use hashbrown::HashSet;
use parking_lot::{Mutex, RwLock};
use snapdir_core::store::{Verified, for_each_piece, manifest_path, object_path};
use snapdir_core::{
    ErrorClass, Failure, Hashed, Manifest, ObjectId, Progress, Staging, StoreError, StoreWriter,
};
use snapdir_util::fs::unique_name;
use snapdir_util::lock::{self, Mode};
use snapdir_util::os;

use super::catalog::{Found, View};
use super::claims::Claims;
use super::filer::{self, Filer, Job};
use super::root::{HINTS, Root, STAGING, TEMP};
use super::staging::{Resumable, StagedFile};
use super::{FileStore, recover};
use crate::layout::index::{self, Place};
use crate::layout::marker::Marker;
use crate::layout::packer::{OpenSegment, Placed};
use crate::layout::{self, Name, PACKS, Result, info};

/// What this session has written.
#[derive(Default)]
struct Written {
    segment: Option<OpenSegment>,
    packed: Placed,
    loose: HashSet<ObjectId>,
    /// Loose objects since the last sync.
    unsynced: Vec<ObjectId>,
    resumable: Vec<Weak<Resumable>>,
    claims: Claims,
}

pub(super) struct Writer<'a> {
    store: &'a FileStore,
    root: &'a Root,
    pack_threshold: u64,
    progress: Arc<Progress>,
    /// The session's own folder.
    dir: PathBuf,
    view: RwLock<Arc<View>>,
    written: Mutex<Written>,
    filer: Filer,
    _locks: (File, Option<File>),
}

impl<'a> Writer<'a> {
    /// `hold` is the store's lock, which must be taken before anything is found present.
    pub(super) fn start(
        store: &'a FileStore,
        marker: Marker,
        hold: Option<File>,
        progress: &Arc<Progress>,
    ) -> Result<Self> {
        let root = &*store.root;
        let dir = root.folder(TEMP)?.join(unique_name());
        root.create_dir(&dir).map_err(StoreError::io("write to", root.path()))?;
        root.folder(HINTS)?;
        let writer = Self {
            store,
            root,
            pack_threshold: marker.pack_threshold,
            progress: progress.clone(),
            view: RwLock::new(store.catalog.refresh()?),
            written: Mutex::default(),
            filer: Filer::start(store.root.clone())?,
            _locks: (create_locked(root, &dir, &dir.join(recover::SESSION_LOCK))?, hold),
            dir,
        };
        writer.recover()?;
        Ok(writer)
    }

    fn recover(&self) -> Result<()> {
        let view = self.view.read().clone();
        if recover::segments(self.root, &view, self, &self.progress)? {
            *self.view.write() = self.store.catalog.refresh()?;
        }
        let adopt = |id, from: &Path| {
            self.add_loose(id, |to| fs::rename(from, to).map_err(StoreError::io("move", from)))
        };
        recover::sessions(self.root, &self.progress, |id, from| adopt(id, from).map(drop))
    }

    fn find(&self, id: &ObjectId) -> Result<Option<Found>> {
        let own = {
            let written = self.written.lock();
            written
                .packed
                .get(id)
                .map(Found::Packed)
                .or_else(|| written.loose.contains(id).then_some(Found::Loose))
        };
        if own.is_some() { Ok(own) } else { self.view.read().find(id) }
    }

    /// Appends to the open segment, whatever the store holds already.
    pub(super) fn pack(&self, object: &Hashed<'_>) -> Result<bool> {
        let written = &mut *self.written.lock();
        if written.packed.get(&object.id()).is_some() {
            return Ok(false);
        }
        if written.segment.is_none() {
            self.filer.check()?;
            let name = Name::unique();
            self.root.folder(PACKS)?;
            written.segment = Some(OpenSegment::new(
                name,
                create_locked(self.root, &self.dir, &self.root.join(name.segment_path()))?,
            ));
        }
        if let Some(place) = self.on_segment(written, |segment| segment.append(object))? {
            written.packed.insert(object.id(), place);
        }
        if written.segment.as_ref().is_some_and(OpenSegment::is_full) {
            self.seal(written)?;
        }
        Ok(true)
    }

    /// Works on the open segment, if there is one. After a failure it is left for the next writer to recover.
    fn on_segment<T>(
        &self,
        written: &mut Written,
        work: impl FnOnce(&mut OpenSegment) -> io::Result<T>,
    ) -> Result<Option<T>> {
        let Some(segment) = &mut written.segment else { return Ok(None) };
        let name = segment.name;
        work(segment).map(Some).map_err(|error| {
            written.segment = None;
            self.filer.fail(StoreError::io("write", &self.root.join(name.segment_path()))(error))
        })
    }

    fn seal(&self, written: &mut Written) -> Result<()> {
        self.on_segment(written, OpenSegment::seal)?;
        written.segment.take().map_or(Ok(()), |segment| self.filer.send(Job::Sealed(Box::new(segment))))
    }

    /// Has `move_to` put a verified object's file into the session's folder, and queues it for its real name.
    fn add_loose(&self, id: ObjectId, move_to: impl FnOnce(&Path) -> Result<()>) -> Result<bool> {
        let mut written = self.written.lock();
        if written.loose.contains(&id) {
            return Ok(false);
        }
        let path = self.dir.join(id.to_string());
        move_to(&path)?;
        written.loose.insert(id);
        written.unsynced.push(id);
        drop(written);
        self.filer.send(Job::Loose(id, path)).map(|()| true)
    }

    /// Files a complete staged object, unless it is present.
    fn file_staged(&self, mut staged: StagedFile) -> Result<bool> {
        let id = staged.id();
        let new = if staged.len() < self.pack_threshold {
            let bytes = staged.read_back()?;
            self.put_object(&id, staged.len(), &mut &bytes[..])?
        } else {
            self.note(&id, staged.len())?;
            self.find(&id)?.is_none() && self.add_loose(id, |to| staged.move_to(to))?
        };
        staged.forget_key();
        Ok(new)
    }

    fn stage_file(&self, key: Option<&str>) -> Result<StagedFile> {
        match key {
            Some(key) => StagedFile::create(self.root, self.key_path(key)?, true),
            None => StagedFile::create(self.root, self.dir.join(format!("staged-{}", unique_name())), false),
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

    fn note(&self, id: &ObjectId, len: u64) -> Result<()> {
        self.written.lock().claims.add(self.root, id, len)
    }

    /// Makes every object so far durable and indexed.
    pub(super) fn settle(&self) -> Result<()> {
        self.seal(&mut self.written.lock())?;
        self.filer.drain()
    }

    /// Checks that all objects of `manifest` are there, makes the names of the loose ones durable (another writer
    /// may have just made them), and records where the packed ones lie.
    pub(super) fn locate(&self, manifest: &Manifest) -> Result<()> {
        let mut ids: Vec<_> = manifest.files().map(|entry| &entry.hash).collect();
        ids.sort_unstable();
        ids.dedup();
        self.view.read().expect(ids.len());
        let mut loose = Vec::new();
        let mut place = |id: &ObjectId| -> Result<Option<(ObjectId, Place)>> {
            let mut found = self.find(id)?;
            if found.is_none() {
                // Another writer may have brought it since, or an index may have been damaged.
                *self.view.write() = self.store.catalog.refresh()?;
                self.recover().and_then(|()| self.settle())?;
                found = self.find(id)?;
            }
            match found.ok_or_else(|| self.store.lacks(id))? {
                Found::Packed(place) => return Ok(Some((*id, place))),
                Found::Loose => loose.push(*id),
            }
            Ok(None)
        };
        let entries = ids.iter().filter_map(|id| place(id).map_err(io::Error::from).transpose());
        self.root.publish(&layout::locator_path(&manifest.id()), |temp| {
            index::write(temp.file(), ids.len() as u64, entries)
        })?;
        filer::sync_names(self.root, &loose)
    }
}

/// Creates a file that is locked from the moment that it has its name.
fn create_locked(root: &Root, scratch: &Path, path: &Path) -> Result<File> {
    let temp = root.temp_file_in(scratch)?;
    lock::attempt(temp.file(), Mode::Exclusive);
    temp.into_file_at(path).map_err(StoreError::io("create", path))
}

impl StoreWriter for Writer<'_> {
    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.view.read().expect(ids.len());
        ids.iter()
            .filter_map(|id| self.find(id).map(|found| found.is_none().then_some(*id)).transpose())
            .collect()
    }

    fn put_object(&self, id: &ObjectId, len: u64, body: &mut dyn BufRead) -> Result<bool> {
        let check = |found| {
            if found == *id {
                Ok(())
            } else {
                Err(StoreError::Integrity { what: "an object".to_owned(), expected: *id, found })
            }
        };
        let cut = || StoreError::Truncated { what: format!("the object {id}") };
        if len < self.pack_threshold {
            let put = |bytes: &[u8]| {
                let object = Hashed::new(bytes);
                check(object.id()).and_then(|()| self.put_hashed(&object))
            };
            // An empty payload must not wait for bytes that may never come.
            let ready =
                if len == 0 { &[] } else { body.fill_buf().map_err(StoreError::io("read", "an object"))? };
            if let Some(bytes) = ready.get(..len as usize) {
                return put(bytes).inspect(|_| body.consume(len as usize));
            }
            let mut bytes = Vec::new();
            for_each_piece(&mut io::Read::take(body, len), |piece| {
                bytes.write_all(piece).map_err(|_| cut())
            })?;
            return if bytes.len() as u64 == len { put(&bytes) } else { Err(cut()) };
        }
        if self.find(id)?.is_some() {
            for_each_piece(&mut Verified::new(body, *id, len), |_| self.progress.check())?;
            return self.note(id, 0).map(|()| false);
        }
        let mut staged = self.stage_file(None)?;
        for_each_piece(&mut io::Read::take(body, len), |piece| {
            self.progress.check().and_then(|()| staged.write(piece))
        })?;
        if staged.len() < len {
            return Err(cut());
        }
        check(staged.id()).and_then(|()| self.file_staged(staged))
    }

    fn put_hashed(&self, object: &Hashed<'_>) -> Result<bool> {
        let (id, len) = (object.id(), object.bytes().len() as u64);
        if len < self.pack_threshold {
            // The threshold never changes, so an object this small cannot be loose.
            self.note(&id, len)?;
            let present = self.view.read().find_packed(&id).is_some();
            return Ok(!present && self.pack(object)?);
        }
        self.note(&id, len)?;
        if self.find(&id)?.is_some() {
            return Ok(false);
        }
        let temp = self.root.temp_file_in(&self.dir)?;
        let write = || {
            os::ensure_room(temp.file(), len)?;
            if snapdir_util::fs::write_sparse_at(temp.file(), object.bytes(), 0)? {
                temp.file().set_len(len)?;
            }
            Ok(())
        };
        let path = self.root.join(object_path(&id));
        write().map_err(StoreError::io("write", &path))?;
        super::root::make_read_only(temp.file());
        self.add_loose(id, |to| temp.rename(to).map_err(StoreError::io("write", &path)))
    }

    fn stage(&self, key: Option<&str>) -> Result<Box<dyn Staging + '_>> {
        Ok(Box::new(Staged { writer: self, file: self.stage_file(key)? }))
    }

    fn resume(&self, key: &str, mark: &(ObjectId, u64)) -> Result<Option<Box<dyn Staging + '_>>> {
        let Ok(Some(file)) = StagedFile::resume(self.key_path(key)?, mark) else { return Ok(None) };
        let mut staged = Staged { writer: self, file };
        staged.mark()?;
        Ok(Some(Box::new(staged)))
    }

    fn claim(&self, ids: &[ObjectId]) -> Result<()> {
        ids.iter().try_for_each(|id| self.note(id, 0))
    }

    fn discard_staged(&self, prefix: &str) -> Result<()> {
        let names = self.root.list(STAGING)?;
        names
            .iter()
            .filter(|name| name.starts_with(prefix))
            .try_for_each(|name| self.root.remove(&format!("{STAGING}/{name}")))
    }

    fn flush(&self) -> Result<()> {
        let written = &mut *self.written.lock();
        self.on_segment(written, OpenSegment::flush)?;
        written.claims.flush(self.root).and_then(|()| self.filer.check())
    }

    fn sync(&self) -> Result<()> {
        self.flush()?;
        let (segment, loose, resumable) = {
            let mut written = self.written.lock();
            let resumable: Vec<_> = written.resumable.iter().filter_map(Weak::upgrade).collect();
            (
                written.segment.as_ref().map(|segment| segment.file.clone()),
                std::mem::take(&mut written.unsynced),
                resumable,
            )
        };
        let sync_dir = |folder| os::sync_dir(&self.root.join(folder));
        if let Some(file) = segment {
            let synced = os::sync_file(&file).and_then(|()| sync_dir(PACKS));
            synced.map_err(|error| self.filer.fail(StoreError::io("write to", self.root.path())(error)))?;
        }
        if !resumable.is_empty() {
            resumable.iter().try_for_each(|files| files.sync().map_err(|error| self.filer.fail(error)))?;
            sync_dir(STAGING).map_err(StoreError::io("write to", self.root.path()))?;
        }
        self.filer.drain()?;
        // Another thread may have queued one of these only after the barrier. The commit syncs that one.
        let named: Vec<_> =
            loose.into_iter().filter(|id| self.root.has(&object_path(id)).unwrap_or(false)).collect();
        filer::sync_names(self.root, &named)
    }

    fn commit(&self, manifest: &Manifest, source: Option<&str>) -> Result<()> {
        let id = manifest.id();
        self.settle()?;
        self.locate(manifest)?;
        if !self.root.has(&manifest_path(&id))? || !self.root.has(&layout::info_path(&id))? {
            let (temp, path) = (self.root.temp_file(layout::INFO)?, self.root.join(layout::info_path(&id)));
            let written = temp.file().write_all(info::print(manifest, source).as_bytes());
            written.and_then(|()| temp.rename(&path)).map_err(StoreError::io("write", &path))?;
        }
        // Written even if it is there, which heals a damaged one.
        self.root.publish(&manifest_path(&id), |temp| temp.fill(|out| manifest.write_to(out)))?;
        self.written.lock().claims.release();
        self.root.remove(&layout::incomplete_path(&id))
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        let _ = self.flush();
        let _ = self.seal(&mut self.written.lock());
        self.filer.stop();
        // After a failure the folder may still hold objects, which the next writer takes over.
        if self.filer.check().is_ok() {
            let _ = fs::remove_dir_all(&self.dir);
        }
    }
}

struct Staged<'a> {
    writer: &'a Writer<'a>,
    file: StagedFile,
}

impl Staging for Staged<'_> {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write(bytes)?;
        if self.file.needs_mark() { self.mark().map(drop) } else { Ok(()) }
    }

    fn mark(&mut self) -> Result<Option<(ObjectId, u64)>> {
        let Some(files) = self.file.mark(self.writer.root)? else { return Ok(None) };
        let list = &mut self.writer.written.lock().resumable;
        list.retain(|other| other.strong_count() > 0 && other.as_ptr() != Arc::as_ptr(&files));
        list.push(Arc::downgrade(&files));
        Ok(Some((self.file.id(), self.file.len())))
    }

    fn mend(&mut self, refetch: &mut dyn FnMut(u64, &mut [u8]) -> Result<()>) -> Result<()> {
        self.file.mend(&self.writer.progress, refetch)
    }

    fn finish(mut self: Box<Self>) -> Result<(ObjectId, u64)> {
        self.mend(&mut |_, _| Ok(()))?;
        let filed = (self.file.id(), self.file.len());
        self.writer.file_staged(self.file).map(|_| filed)
    }
}
