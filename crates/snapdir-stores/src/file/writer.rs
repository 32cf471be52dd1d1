//! One session of writing to a local store. Small objects go into a segment, large ones into files of their own,
//! and the manifest comes only after both are durable.

use std::fs::{self, File};
use std::io::{self, BufRead, Write};
use std::path::Path;
use std::sync::Arc;

use hashbrown::HashSet;
use parking_lot::{Mutex, RwLock};
use snapdir_core::store::{manifest_path, object_path};
use snapdir_core::{Hashed, Manifest, ObjectId, Progress, Staging, StoreError, StoreWriter};
use snapdir_util::os;

use super::catalog::{Found, View};
use super::claims::Claims;
use super::filer::{self, Filer, Job};
use super::intake::{Desk, Intake, create_locked};
use super::root::{HINTS, Root};
use super::{FileStore, recover};
use crate::layout::index::{self, Place};
use crate::layout::marker::Marker;
use crate::layout::packer::{OpenSegment, Packer};
use crate::layout::{self, Name, PACKS, Result, info};

/// What this session has written.
#[derive(Default)]
struct Written {
    packer: Packer,
    loose: HashSet<ObjectId>,
    /// Loose objects since the last sync.
    unsynced: Vec<ObjectId>,
    claims: Claims,
}

pub(super) struct Writer<'a> {
    store: &'a FileStore,
    root: &'a Root,
    view: RwLock<Arc<View>>,
    written: Mutex<Written>,
    filer: Filer,
    desk: Desk,
    _hold: Option<File>,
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
        let desk = Desk::open(store.root.clone(), marker.pack_threshold, progress.clone())?;
        root.folder(HINTS)?;
        let writer = Self {
            store,
            root,
            view: RwLock::new(store.catalog.refresh()?),
            written: Mutex::default(),
            filer: Filer::start(store.root.clone())?,
            desk,
            _hold: hold,
        };
        writer.recover()?;
        Ok(writer)
    }

    fn recover(&self) -> Result<()> {
        let view = self.view.read().clone();
        if recover::segments(self.root, &view, self, &self.desk.progress)? {
            *self.view.write() = self.store.catalog.refresh()?;
        }
        recover::dead_sessions(self.root, |from, name| {
            let progress = &self.desk.progress;
            if let Some(id) =
                ObjectId::from_hex(name.as_bytes()).filter(|id| recover::is_intact(id, from, progress))
            {
                self.add_large(id, |to| fs::rename(from, to).map_err(StoreError::io("move", from)))?;
            }
            progress.check()
        })
    }

    fn find(&self, id: &ObjectId) -> Result<Option<Found>> {
        let own = {
            let written = self.written.lock();
            written
                .packer
                .find(id)
                .map(Found::Packed)
                .or_else(|| written.loose.contains(id).then_some(Found::Loose))
        };
        if own.is_some() { Ok(own) } else { self.view.read().find(id) }
    }

    /// Appends to the open segment, whatever the store holds already.
    pub(super) fn pack(&self, object: &Hashed<'_>) -> Result<bool> {
        let create = |name: Name| {
            self.filer.check()?;
            self.root.folder(PACKS)?;
            let path = self.root.join(name.segment_path());
            Ok((create_locked(self.root, &self.desk.dir, &path)?, path))
        };
        let written = &mut *self.written.lock();
        let new = written.packer.add(object, create).map_err(|error| self.filer.fail(error))?;
        if written.packer.segment().is_some_and(OpenSegment::is_full) {
            self.seal(written)?;
        }
        Ok(new)
    }

    fn seal(&self, written: &mut Written) -> Result<()> {
        let sealed = written.packer.seal().map_err(|error| self.filer.fail(error))?;
        sealed.map_or(Ok(()), |segment| self.filer.send(Job::Sealed(Box::new(segment))))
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

impl Intake for Writer<'_> {
    fn desk(&self) -> &Desk {
        &self.desk
    }

    fn has_large(&self, id: &ObjectId) -> Result<bool> {
        Ok(self.find(id)?.is_some())
    }

    fn note(&self, id: &ObjectId, len: u64) -> Result<()> {
        self.written.lock().claims.add(self.root, id, len)
    }

    fn add_small(&self, object: &Hashed<'_>) -> Result<bool> {
        let present = self.view.read().find_packed(&object.id()).is_some();
        Ok(!present && self.pack(object)?)
    }

    fn add_large(&self, id: ObjectId, move_to: impl FnOnce(&Path) -> Result<()>) -> Result<bool> {
        let mut written = self.written.lock();
        if written.loose.contains(&id) {
            return Ok(false);
        }
        let path = self.desk.dir.join(id.to_string());
        move_to(&path)?;
        written.loose.insert(id);
        written.unsynced.push(id);
        drop(written);
        self.filer.send(Job::Loose(id, path)).map(|()| true)
    }
}

impl StoreWriter for Writer<'_> {
    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.view.read().expect(ids.len());
        ids.iter()
            .filter_map(|id| self.find(id).map(|found| found.is_none().then_some(*id)).transpose())
            .collect()
    }

    fn put_object(&self, id: &ObjectId, len: u64, body: &mut dyn BufRead) -> Result<bool> {
        self.take(id, len, body)
    }

    fn put_hashed(&self, object: &Hashed<'_>) -> Result<bool> {
        self.take_hashed(object)
    }

    fn stage(&self, key: Option<&str>) -> Result<Box<dyn Staging + '_>> {
        self.start_staging(key)
    }

    fn resume(&self, key: &str, mark: &(ObjectId, u64)) -> Result<Option<Box<dyn Staging + '_>>> {
        self.resume_staging(key, mark)
    }

    fn claim(&self, ids: &[ObjectId]) -> Result<()> {
        ids.iter().try_for_each(|id| self.note(id, 0))
    }

    fn discard_staged(&self, prefix: &str) -> Result<()> {
        self.desk.discard_staged(prefix)
    }

    fn flush(&self) -> Result<()> {
        let written = &mut *self.written.lock();
        written.packer.flush().map_err(|error| self.filer.fail(error))?;
        written.claims.flush(self.root).and_then(|()| self.filer.check())
    }

    fn sync(&self) -> Result<()> {
        self.flush()?;
        let (segment, loose) = {
            let mut written = self.written.lock();
            let segment = written.packer.segment().map(|segment| segment.file.clone());
            (segment, std::mem::take(&mut written.unsynced))
        };
        if let Some(file) = segment {
            let synced = os::sync_file(&file).and_then(|()| os::sync_dir(&self.root.join(PACKS)));
            synced.map_err(|error| self.filer.fail(StoreError::io("write to", self.root.path())(error)))?;
        }
        self.desk.sync_staged().map_err(|error| self.filer.fail(error))?;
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
            let _ = fs::remove_dir_all(&self.desk.dir);
        }
    }
}
