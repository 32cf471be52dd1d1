//! The local store as plain files, for upkeep.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use snapdir_core::store::manifest_path;
use snapdir_core::{ErrorClass, Failure, ObjectId, Progress, SnapshotId, StoreError, StreamStore};
use snapdir_util::fs::{TEMP_PREFIX, TempFile, optional, parent};
use snapdir_util::lock::Mode;
use snapdir_util::{os, record};
use walkdir::WalkDir;

use super::root::{CLAIMS, HINTS, Root, STAGING, TEMP};
use super::{FileStore, READ_BYTES, claims, recover};
use crate::layout::index::Index;
use crate::layout::segment::Ending;
use crate::layout::{self, DAMAGED, Name, Result};
use crate::upkeep::{Backend, Item, Unfinished};

impl Backend for FileStore {
    fn exclusive(&self, progress: &Progress) -> Result<Box<dyn Send + Sync + '_>> {
        self.root.require()?;
        match self.root.lock(Mode::Exclusive, "other commands", progress)? {
            Some(lock) => Ok(Box::new(lock)),
            None => {
                let message = format!(
                    "the file system of {} has no locks, so writers cannot be kept out",
                    self.location()
                );
                let hint = "mount it with locks on, or push the snapshots that you keep to a new store";
                Err(Failure::new(ErrorClass::Failed, message).with_hint(hint).into())
            }
        }
    }

    fn list(&self, folder: &str) -> Result<Vec<Item>> {
        let (top, mut items) = (self.root.join(folder), Vec::new());
        for found in WalkDir::new(&top).min_depth(1) {
            let item = found.and_then(|found| {
                let path = found.path().strip_prefix(self.root()).ok().and_then(Path::to_str);
                let path = path.filter(|_| !found.file_type().is_dir());
                path.map(|path| Ok(Item { path: path.to_owned(), len: found.metadata()?.len() })).transpose()
            });
            items.extend(
                optional(item.map_err(io::Error::from)).map_err(StoreError::io("list", &top))?.flatten(),
            );
        }
        Ok(items)
    }

    fn read(&self, path: &str) -> Result<Option<Box<dyn BufRead + '_>>> {
        let path = self.root.join(path);
        let file = optional(File::open(&path)).map_err(StoreError::io("read", &path))?;
        Ok(file.map(|file| Box::new(BufReader::with_capacity(READ_BYTES as usize, file)) as _))
    }

    fn open_index(&self, item: &Item) -> io::Result<Index> {
        Index::open_file(File::open(self.root.join(&item.path))?)
    }

    fn scratch(&self) -> Result<TempFile> {
        self.temp_file()
    }

    fn publish(&self, path: &str, file: TempFile) -> Result<()> {
        self.root.publish_file(path, file)
    }

    fn seal(&self, name: Name, ending: Ending) -> Result<()> {
        let Some((file, can_write)) = recover::open_segment(&self.root, name)? else { return Ok(()) };
        recover::seal(&self.root, name, &file, can_write.then_some(ending))
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (self.root.join(from), self.root.join(to));
        let rename = || {
            self.root.create_dir(parent(&to))?;
            fs::rename(&from, &to)?;
            self.root.sync_folders_above(&to)?;
            os::sync_dir(parent(&from))
        };
        rename().map_err(StoreError::io("move", &from))
    }

    fn remove(&self, paths: &[String]) -> Result<()> {
        for inside in paths {
            self.root.remove(inside)?;
            let path = self.root.join(inside);
            if inside.starts_with(layout::MANIFESTS) {
                // Otherwise a power cut after the next gc could bring it back without its objects.
                optional(os::sync_dir(parent(&path))).map_err(StoreError::io("remove", &path))?;
            } else if inside.starts_with(layout::OBJECTS) {
                let _ = path.ancestors().skip(1).take(3).try_for_each(fs::remove_dir);
            }
        }
        Ok(())
    }

    fn sweep(&self, cutoff: SystemTime, remove: bool) -> Result<Unfinished> {
        let unfinished = sweep(&self.root, cutoff, remove)?;
        if remove {
            let all = WalkDir::new(self.root.join(layout::MANIFESTS)).min_depth(1).contents_first(true);
            for dir in all.into_iter().flatten().filter(|found| found.file_type().is_dir()) {
                let _ = fs::remove_dir(dir.path());
            }
        }
        Ok(unfinished)
    }

    fn sweep_records(&self, stays: &dyn Fn(&ObjectId) -> bool, remove: bool) -> Result<u64> {
        Ok(sweep_records(&self.root, stays, remove))
    }

    fn release_claims(&self, id: &SnapshotId) -> Result<()> {
        let (_, committed) = measure(&self.root.join(manifest_path(id)));
        let mut earlier = children(&self.root.join(CLAIMS));
        earlier.retain(|path| measure(path).1 <= committed);
        if earlier.is_empty() {
            return Ok(());
        }
        let Ok(Some(manifest)) = self.manifest(id) else { return Ok(()) };
        let mut objects = manifest.objects();
        objects.sort_unstable();
        earlier
            .iter()
            .try_for_each(|path| claims::retain(&self.root, path, |id| objects.binary_search(id).is_err()))
    }
}

/// Looks at the remains of sessions in the scratch folders of `root`, and if `remove`, deletes the old ones.
pub(crate) fn sweep(root: &Root, cutoff: SystemTime, remove: bool) -> Result<Unfinished> {
    let mut unfinished = Unfinished::default();
    let partials = hint_folders(root, "partial");
    let folders = [CLAIMS, TEMP, STAGING, DAMAGED].map(|folder| root.join(folder));
    for path in folders.into_iter().chain(partials).flat_map(|dir| children(&dir)) {
        let (bytes, mut active) = measure(&path);
        if parent(&path).ends_with(DAMAGED) {
            // Moving a file aside changes only this time.
            let moved = path.metadata().map_or(0, |metadata| metadata.ctime().unsigned_abs());
            active = UNIX_EPOCH + Duration::from_secs(moved);
        }
        let is_scratch =
            path.file_name().is_some_and(|name| name.as_bytes().starts_with(TEMP_PREFIX.as_bytes()));
        if active <= cutoff || is_scratch && parent(&path).ends_with(TEMP) {
            let removed = || fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).is_ok();
            unfinished.expired_bytes += if !remove || removed() { bytes } else { 0 };
        } else if parent(&path).ends_with(CLAIMS) {
            unfinished.claimed.extend(claims::read(&path)?);
        }
    }
    Ok(unfinished)
}

/// What [`Backend::sweep_records`] does, in the hints of `root`.
pub(crate) fn sweep_records(root: &Root, stays: &dyn Fn(&ObjectId) -> bool, remove: bool) -> u64 {
    let (mut bytes, mut needs) = (0, Vec::new());
    for path in hint_folders(root, "urls").flat_map(|dir| children(&dir)).filter(|path| path.is_file()) {
        let Ok(is_whole) = File::open(&path).and_then(|mut file| record::read(&mut file, &mut needs)) else {
            continue;
        };
        if !is_whole || !needs.as_chunks().0.iter().all(|hash| stays(&ObjectId::from_bytes(*hash))) {
            let size = measure(&path).0;
            bytes += if !remove || fs::remove_file(&path).is_ok() { size } else { 0 };
        }
    }
    bytes
}

/// The folder `name` in the store's hints, and in those of each user who shares the store.
fn hint_folders(root: &Root, name: &str) -> impl Iterator<Item = PathBuf> {
    let hints = root.join(HINTS);
    children(&hints).into_iter().chain([hints]).map(move |dir| dir.join(name))
}

/// What a folder holds, as far as this user may see it.
fn children(dir: &Path) -> Vec<PathBuf> {
    snapdir_util::fs::list(dir).unwrap_or_default().iter().map(|name| dir.join(name)).collect()
}

/// The disk space that a file or folder takes, and when anything in it was last written.
fn measure(path: &Path) -> (u64, SystemTime) {
    let all =
        WalkDir::new(path).into_iter().filter_map(|found| found.and_then(|found| found.metadata()).ok());
    all.fold((0, UNIX_EPOCH), |(bytes, latest), metadata| {
        let size = if metadata.is_dir() { 0 } else { metadata.len().min(metadata.blocks() * 512) };
        (bytes + size, latest.max(metadata.modified().unwrap_or(UNIX_EPOCH)))
    })
}
