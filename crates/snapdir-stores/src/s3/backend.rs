//! The store in a bucket as plain files, for upkeep.

use std::io::{self, BufRead};
use std::time::{Duration, SystemTime};

use snapdir_core::store::manifest_path;
use snapdir_core::{Diagnose, ErrorClass, Level, ObjectId, Progress, SnapshotId, StoreError, StreamStore};
use snapdir_net::Bucket;
use snapdir_util::fs::TempFile;

use super::lease::Lease;
use super::{S3Store, claims};
use crate::file::{self, TEMP};
use crate::layout::index::Index;
use crate::layout::{self, DAMAGED, Result};
use crate::remote::download;
use crate::upkeep::{Backend, Item, Unfinished};

/// While this lives, the store's changes stop as soon as the lease cannot be relied on.
struct Exclusive<'a> {
    store: &'a S3Store,
    _lease: Lease,
}

impl Drop for Exclusive<'_> {
    fn drop(&mut self) {
        *self.store.fenced.lock() = None;
    }
}

impl S3Store {
    /// Only the upload of a large object can be resumed. No other has an owner while gc runs.
    fn abort_uploads(&self, cutoff: SystemTime) -> Result<()> {
        let (bucket, any_time) = (self.bucket(), SystemTime::now() + Duration::from_secs(24 * 3600));
        bucket.abort_uploads(&format!("{}/", layout::OBJECTS), cutoff)?;
        for folder in [layout::PACKS, layout::LOCATORS, layout::MANIFESTS] {
            bucket.abort_uploads(&format!("{folder}/"), any_time)?;
        }
        Ok(())
    }
}

impl Backend for S3Store {
    fn exclusive(&self, progress: &Progress) -> Result<Box<dyn Send + Sync + '_>> {
        self.require()?;
        let lease = Lease::exclusive(self, progress)?;
        *self.fenced.lock() = Some(lease.bucket.clone());
        Ok(Box::new(Exclusive { store: self, _lease: lease }))
    }

    fn steady(&self, progress: &Progress) -> Result<Box<dyn Send + Sync + '_>> {
        if self.marker()?.is_none() || self.remote.files.client.options().s3.unsigned {
            return Ok(Box::new(()));
        }
        match Lease::shared(self, progress) {
            // Credentials that can only read are enough to verify.
            Err(error) if error.class() == ErrorClass::Failed => {
                progress.say(Level::Detail, format_args!("going on without a lease: {error}"));
                Ok(Box::new(()))
            }
            other => Ok(Box::new(other?)),
        }
    }

    fn list(&self, folder: &str) -> Result<Vec<Item>> {
        let items = self.bucket.list(&format!("{folder}/"))?.into_iter();
        Ok(items.map(|item| Item { path: item.path, len: item.len }).collect())
    }

    fn read(&self, path: &str) -> Result<Option<Box<dyn BufRead + '_>>> {
        Ok(self.remote.files.get(path, None)?.map(|body| Box::new(body) as _))
    }

    /// Never from the cache: it is the bucket's copy that is in question.
    fn open_index(&self, item: &Item) -> io::Result<Index> {
        let scratch = || tempfile::tempfile_in(self.cache()?.path());
        let copy = scratch().or_else(|_: io::Error| tempfile::tempfile());
        let copy = copy.map_err(StoreError::io("keep a copy of", &item.path))?;
        download(&self.remote.files, &item.path, u64::MAX, &copy)?;
        Index::open_file(copy)
    }

    fn scratch(&self) -> Result<TempFile> {
        self.cache()?.temp_file(TEMP)
    }

    fn publish(&self, path: &str, file: TempFile) -> Result<()> {
        Ok(self.bucket().upload(path, file.path(), None)?)
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let bucket = self.bucket();
        // Only a damaged object can be too large to copy, and it is not worth uploading again to keep it.
        let is_too_large = |len| to.starts_with(DAMAGED) && len > Bucket::MAX_COPY_BYTES;
        if !bucket.head(from)?.is_some_and(|item| is_too_large(item.len)) {
            bucket.copy(from, to)?;
        }
        Ok(bucket.delete(&[from.to_owned()])?)
    }

    fn remove(&self, paths: &[String]) -> Result<()> {
        Ok(self.bucket().delete(paths)?)
    }

    fn sweep_records(&self, stays: &dyn Fn(&ObjectId) -> bool, remove: bool) -> Result<u64> {
        Ok(file::sweep_records(&*self.cache()?, stays, remove))
    }

    fn sweep(&self, cutoff: SystemTime, remove: bool) -> Result<Unfinished> {
        let mut unfinished = self.cache().and_then(|cache| file::sweep(&cache, cutoff, remove))?;
        let mut expired = self.bucket.list(&format!("{DAMAGED}/"))?;
        expired.retain(|item| item.modified <= cutoff);
        for (part, active) in claims::list(&self.bucket)? {
            if active <= cutoff {
                expired.push(part);
            } else {
                unfinished.claimed.extend(claims::read(&self.remote.files, &part)?);
            }
        }
        unfinished.expired_bytes += expired.iter().map(|item| item.len).sum::<u64>();
        if remove {
            self.remove(&expired.into_iter().map(|item| item.path).collect::<Vec<_>>())?;
            match self.abort_uploads(cutoff) {
                Err(error) if error.class() == ErrorClass::Failed => {
                    let message = format_args!("abandoned uploads, if there are any, stay: {error}");
                    self.remote.files.progress.say(Level::Warning, message);
                }
                other => other?,
            }
        }
        Ok(unfinished)
    }

    fn release_claims(&self, id: &SnapshotId) -> Result<()> {
        // A listing has finer times than the answer to a HEAD.
        let Some(committed) = self.bucket.list(&manifest_path(id))?.pop() else { return Ok(()) };
        let mut earlier = claims::list(&self.bucket)?;
        earlier.retain(|(_, active)| *active <= committed.modified);
        if earlier.is_empty() {
            return Ok(());
        }
        let Ok(Some(manifest)) = self.manifest(id) else { return Ok(()) };
        let mut objects = manifest.objects();
        objects.sort_unstable();
        for (part, _) in earlier {
            let all = claims::read(&self.remote.files, &part)?;
            let kept = all.iter().filter(|id| objects.binary_search(id).is_err());
            let kept: Vec<u8> = kept.flat_map(|id| *id.as_bytes()).collect();
            if kept.is_empty() {
                self.remove(&[part.path])?;
            } else if kept.len() < all.len() * 32 {
                self.bucket.put(&part.path, kept)?;
            }
        }
        Ok(())
    }
}
