//! One session of writing to a bucket. Objects are checked and gathered in the cache, go up as segments or on their
//! own, and the manifest comes only after all of them.
//!
//! A file leaves the session's folder only once the bucket has it, so the next session can finish a killed one's work.

use std::fs::{self, File};
use std::io::{self, BufRead};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashSet;
use parking_lot::Mutex;
use snapdir_core::store::{manifest_path, object_path};
use snapdir_core::{Hashed, Level, Manifest, ObjectId, Progress, Staging, StoreError, StoreWriter};
use snapdir_util::fs::optional;
use snapdir_util::os;
use snapdir_util::parallel::Budget;

use super::S3Store;
use super::claims::Claims;
use super::lease::Lease;
use super::loose::Loose;
use super::packs::Packs;
use super::uploads::Uploads;
use crate::file::{Desk, Intake, STAGING, dead_sessions, is_intact};
use crate::layout::index::{self, Place};
use crate::layout::packer::{OpenSegment, Packer};
use crate::layout::{self, Name, Result, info, segment};

/// A long session merges indexes after this many segments, and every session at its commit.
const SEGMENTS_PER_MERGE: u64 = 64;
/// Large objects of known size that threads may be copying to the cache at once.
const ARRIVING_BYTES: u64 = 128 << 20;

/// What this session has written.
#[derive(Default)]
struct Written {
    packer: Packer,
    segments: u64,
    loose: HashSet<ObjectId>,
    /// Large objects of dead sessions, not yet checked. They are uploaded only if this session needs them.
    inherited: HashSet<ObjectId>,
    claims: Claims,
}

pub(super) struct Writer<'a> {
    store: &'a S3Store,
    written: Mutex<Written>,
    uploads: Uploads,
    packs: Arc<Packs>,
    loose: Loose,
    arriving: Budget,
    desk: Desk,
    _lease: Lease,
}

impl<'a> Writer<'a> {
    pub(super) fn start(store: &'a S3Store, pack_threshold: u64, progress: &Arc<Progress>) -> Result<Self> {
        // The lease comes first: only what is found present after it is safe from gc.
        let lease = Lease::shared(store, progress)?;
        store.indexes.refresh()?;
        let desk = Desk::open(store.cache()?, pack_threshold, progress.clone())?;
        let (bucket, catalog) = (lease.bucket.clone(), store.indexes.clone());
        let writer = Self {
            store,
            written: Mutex::default(),
            uploads: Uploads::start()?,
            loose: Loose::new(bucket.clone()),
            packs: Arc::new(Packs { bucket, catalog, dir: desk.dir.clone() }),
            arriving: Budget::new(ARRIVING_BYTES),
            desk,
            _lease: lease,
        };
        dead_sessions(&writer.desk.root, |path, name| writer.take_over(path, name))?;
        Ok(writer)
    }

    fn take_over(&self, path: &Path, name: &str) -> Result<()> {
        if let Some(segment) = Name::parse(name, ".pack") {
            let file = File::open(path).map_err(StoreError::io("read", path))?;
            segment::scan(file, segment, |object, _| {
                self.desk.progress.check()?;
                self.take_hashed(object).map(drop)
            })?;
            self.flush()?;
        } else if let Some(id) = ObjectId::from_hex(name.as_bytes()) {
            fs::rename(path, self.spooled(&id)).map_err(StoreError::io("move", path))?;
            self.written.lock().inherited.insert(id);
        }
        Ok(())
    }

    fn spooled(&self, id: &ObjectId) -> PathBuf {
        self.desk.dir.join(id.to_string())
    }

    fn spooled_segment(&self, name: Name) -> PathBuf {
        self.desk.dir.join(format!("{name}.pack"))
    }

    fn find_packed(&self, id: &ObjectId) -> Result<Option<Place>> {
        let own = self.written.lock().packer.find(id);
        if own.is_some() { Ok(own) } else { self.store.indexes.find(id) }
    }

    /// Keeps those of `ids` that neither the bucket nor this session has as a loose object.
    fn retain_not_loose(&self, ids: &mut Vec<ObjectId>) -> Result<()> {
        let inherited: Vec<_> = {
            let mut written = self.written.lock();
            ids.retain(|id| !written.loose.contains(id));
            ids.iter().filter(|id| written.inherited.remove(*id)).copied().collect()
        };
        self.loose.retain_absent(ids)?;
        for id in inherited {
            let path = self.spooled(&id);
            if ids.contains(&id) && is_intact(&id, &path, &self.desk.progress) {
                self.desk
                    .progress
                    .say(Level::Notice, format_args!("going on with the upload of the object {id}"));
                self.note(&id, 0).and_then(|()| self.add_large(id, |_| Ok(())))?;
                ids.retain(|other| *other != id);
            } else {
                self.desk.progress.check()?;
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }

    /// Queues the open segment for its upload.
    fn seal(&self, written: &mut Written) -> Result<()> {
        let sealed = written.packer.seal().map_err(|error| self.uploads.fail(error))?;
        let Some(OpenSegment { name, entries, .. }) = sealed else { return Ok(()) };
        written.segments += 1;
        let merges = written.segments.is_multiple_of(SEGMENTS_PER_MERGE);
        let (packs, claims, path) = (self.packs.clone(), written.claims.take(), self.spooled_segment(name));
        self.uploads.send(entries.last().map_or(0, |(_, place)| place.end()), move || {
            claims.send(&packs.bucket)?;
            packs.add(name, &path, entries)?;
            let _ = fs::remove_file(path);
            // Merging only speeds up lookups, so a failure must not fail a write that is complete.
            let _ = merges.then(|| packs.merge());
            Ok(())
        });
        self.uploads.keep_up()
    }

    /// Has the bucket hold every object so far.
    fn settle(&self) -> Result<()> {
        self.seal(&mut self.written.lock())?;
        self.uploads.drain()
    }

    /// Checks that the bucket holds all of `ids`.
    fn require(&self, ids: &[ObjectId]) -> Result<()> {
        let mut missing = self.missing(ids)?;
        if !missing.is_empty() {
            // Another writer may have brought them since.
            self.store.indexes.refresh()?;
            self.loose.forget();
            missing = self.missing(&missing)?;
        }
        missing.first().map_or_else(|| self.settle(), |id| Err(self.store.remote.lacks(id)))
    }

    /// Records where the packed ones of `ids`, which are sorted, lie.
    fn write_locator(&self, manifest: &Manifest, ids: &[ObjectId]) -> Result<()> {
        let mut loose = Vec::new();
        let entries = ids.iter().filter_map(|id| {
            let place = self.find_packed(id).map_err(io::Error::from).transpose();
            loose.extend(place.is_none().then_some(*id));
            Some(place?.map(|place| (*id, place)))
        });
        let temp = self.packs.scratch(|temp| index::write(temp.file(), ids.len() as u64, entries))?;
        // An index may have turned out damaged since `require`.
        self.retain_not_loose(&mut loose)?;
        if let Some(id) = loose.first() {
            return Err(self.store.remote.lacks(id));
        }
        Ok(self.packs.bucket.upload(&layout::locator_path(&manifest.id()), temp.path(), None)?)
    }
}

impl Intake for Writer<'_> {
    fn desk(&self) -> &Desk {
        &self.desk
    }

    fn has_large(&self, id: &ObjectId) -> Result<bool> {
        let mut ids = vec![*id];
        self.retain_not_loose(&mut ids).map(|()| ids.is_empty())
    }

    fn note(&self, id: &ObjectId, _: u64) -> Result<()> {
        let claims = &mut self.written.lock().claims;
        claims.add(id);
        if claims.is_full() { claims.take().send(&self.packs.bucket) } else { Ok(()) }
    }

    fn add_small(&self, object: &Hashed<'_>) -> Result<bool> {
        if self.find_packed(&object.id())?.is_some() {
            return Ok(false);
        }
        let create = |name| {
            self.uploads.check()?;
            let path = self.spooled_segment(name);
            Ok((File::create_new(&path).map_err(StoreError::io("create", &path))?, path))
        };
        let written = &mut *self.written.lock();
        let new = written.packer.add(object, create).map_err(|error| self.uploads.fail(error))?;
        if written.packer.segment().is_some_and(OpenSegment::is_full) {
            self.seal(written)?;
        }
        Ok(new)
    }

    fn add_large(&self, id: ObjectId, move_to: impl FnOnce(&Path) -> Result<()>) -> Result<bool> {
        let (path, bucket) = (self.spooled(&id), self.packs.bucket.clone());
        // It outlives the session, so that parts that have arrived are not sent again.
        let journal = self.desk.root.folder(STAGING)?.join(format!("{id}.upload"));
        let mut written = self.written.lock();
        if written.loose.contains(&id) {
            return Ok(false);
        }
        move_to(&path)?;
        let len = path.metadata().map_err(StoreError::io("read", &path))?.len();
        written.loose.insert(id);
        let claims = written.claims.take_if_due();
        self.uploads.send(len, move || {
            claims.send(&bucket)?;
            bucket.upload(&object_path(&id), &path, Some(&journal))?;
            let _ = fs::remove_file(path);
            Ok(())
        });
        drop(written);
        self.uploads.keep_up().map(|()| true)
    }
}

impl StoreWriter for Writer<'_> {
    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.store.indexes.expect(ids.len())?;
        let mut missing = Vec::new();
        for id in ids {
            missing.extend(self.find_packed(id)?.is_none().then_some(*id));
        }
        self.retain_not_loose(&mut missing).map(|()| missing)
    }

    fn put_object(&self, id: &ObjectId, len: u64, body: &mut dyn BufRead) -> Result<bool> {
        let _room = (len >= self.desk.pack_threshold).then(|| self.arriving.take(len));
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
        self.written.lock().packer.flush().map_err(|error| self.uploads.fail(error))?;
        self.uploads.check()
    }

    /// What has not gone up yet is made durable where it waits, which costs no request.
    fn sync(&self) -> Result<()> {
        self.flush()?;
        let dir = &self.desk.dir;
        let sync = || {
            for name in snapdir_util::fs::list(dir)? {
                optional(File::open(dir.join(name)))?.iter().try_for_each(os::sync_file)?;
            }
            dir.ancestors().take(2).try_for_each(os::sync_dir)
        };
        let synced = sync().map_err(StoreError::io("write to", dir)).and_then(|()| self.desk.sync_staged());
        synced.map_err(|error| self.uploads.fail(error))
    }

    fn commit(&self, manifest: &Manifest, source: Option<&str>) -> Result<()> {
        let (id, bucket, mut ids) = (manifest.id(), &self.packs.bucket, manifest.objects());
        self.store.remote.check_manifest_len(&id, manifest.text_len())?;
        ids.sort_unstable();
        self.require(&ids)?;
        self.write_locator(manifest, &ids)?;
        if bucket.head(&manifest_path(&id))?.is_none() || bucket.head(&layout::info_path(&id))?.is_none() {
            bucket.put(&layout::info_path(&id), info::print(manifest, source))?;
        }
        // Written even if it is there, which heals a damaged one.
        let text = self.packs.scratch(|temp| temp.fill(|out| manifest.write_to(out)))?;
        bucket.upload(&manifest_path(&id), text.path(), None)?;

        // The snapshot is whole. The rest is tidying up, which credentials that may not delete cannot do.
        let mut spent = self.written.lock().claims.release();
        spent.push(layout::incomplete_path(&id));
        let tidied = bucket.delete(&spent).map_err(StoreError::from).and_then(|()| self.packs.merge());
        tidied.unwrap_or_else(|error| self.desk.progress.say(Level::Detail, error));
        Ok(())
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        let settled = self.flush().and_then(|()| self.desk.progress.check()).and_then(|()| self.settle());
        self.uploads.stop();
        let written = self.written.get_mut();
        if settled.is_ok()
            && written.claims.take().send(&self.packs.bucket).is_ok()
            && written.inherited.is_empty()
        {
            let _ = fs::remove_dir_all(&self.desk.dir);
        }
    }
}
