//! Where a checkout goes: refusing places that cannot work, and claiming the sibling in which a new one is built.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD};
use snapdir_core::{ErrorClass, Failure, Progress, StoreError};
use snapdir_util::fs::{TEMP_PREFIX, optional, parent, resolve, unique_name};
use snapdir_util::{escape_path, lock};

use super::Result;
use super::cursor::Folder;

/// The name of the work folder inside an existing directory, and the end of the name of a new one's sibling.
pub(super) const WORK: &str = ".snapdir-partial";

pub(super) struct Destination<'a> {
    given: &'a Path,
    /// Absolute, and through no symlink.
    pub(super) path: PathBuf,
}

fn refusal(message: String, hint: &str) -> StoreError {
    Failure::new(ErrorClass::Failed, message).with_hint(hint).into()
}

fn is_ours(metadata: &fs::Metadata) -> bool {
    metadata.uid() == rustix::process::geteuid().as_raw()
}

impl<'a> Destination<'a> {
    pub(super) fn new(given: &'a Path, stores: &[PathBuf]) -> Result<Self> {
        let shown = escape_path(given);
        let path = resolve(given).map_err(StoreError::io("create", given))?;
        // Without its trailing slash, which would follow a link.
        match given.components().as_path().symlink_metadata() {
            Ok(metadata) if metadata.is_symlink() => {
                let target = given.components().as_path().read_link().unwrap_or_default();
                let hint = format!("name its target, {}, instead", escape_path(&parent(given).join(target)));
                return Err(refusal(format!("{shown} is a symlink, which a checkout never follows"), &hint));
            }
            Ok(metadata) if !metadata.is_dir() => {
                let hint =
                    "a snapshot is checked out as a directory; choose another name, or remove the file";
                return Err(refusal(format!("{shown} exists and is not a directory"), hint));
            }
            _ => {}
        }
        for store in stores.iter().filter_map(|store| resolve(store).ok()) {
            if store.starts_with(&path) || path.starts_with(&store) {
                let how = if store.starts_with(&path) { "holds" } else { "lies in" };
                let message = format!("{shown} {how} the store {}", escape_path(&store));
                return Err(refusal(message, "check out into a directory apart from the store"));
            }
        }
        Ok(Self { given, path })
    }

    fn sibling_name(&self) -> OsString {
        [".".as_ref(), self.path.file_name().unwrap_or_default(), WORK.as_ref()].into_iter().collect()
    }

    /// Finds out whether this user can write there.
    pub(super) fn probe(&self) -> Result {
        if let Ok(metadata) = self.path.metadata() {
            let access = Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK;
            return match rustix::fs::accessat(CWD, &self.path, access, AtFlags::EACCESS) {
                // An earlier checkout may have made it read-only, and the next can undo that.
                Err(rustix::io::Errno::ACCESS)
                    if is_ours(&metadata)
                        && self.path.read_dir().is_ok_and(|mut all| all.next().is_some()) =>
                {
                    Ok(())
                }
                other => other.map_err(|e| StoreError::io("write to", self.given)(e.into())),
            };
        }
        let nearest = self.path.ancestors().find(|dir| dir.exists()).unwrap_or(Path::new("/"));
        let trial = nearest.join(format!("{TEMP_PREFIX}{}", unique_name()));
        fs::create_dir(&trial).map_err(StoreError::io("create", self.given))?;
        let missing = parent(&self.path).strip_prefix(nearest).unwrap_or(Path::new(""));
        // The longest name that will be needed, tried where it disturbs no other run.
        let tried = fs::create_dir_all(trial.join(missing).join(self.sibling_name()));
        let _ = fs::remove_dir_all(&trial);
        tried.map_err(|error| self.cannot_create(error))
    }

    fn cannot_create(&self, error: io::Error) -> StoreError {
        if error.kind() != io::ErrorKind::InvalidFilename {
            return StoreError::io("create", self.given)(error);
        }
        let message = format!("cannot create {}: the name is too long", escape_path(self.given));
        refusal(message, &format!("choose a shorter one; it is built as .NAME{WORK} and then renamed"))
    }

    pub(super) fn exists(&self) -> Result<bool> {
        Ok(optional(self.path.symlink_metadata()).map_err(StoreError::io("read", self.given))?.is_some())
    }

    /// Removes the sibling that a run left before the directory came to exist in another way. Only an attempt.
    pub(super) fn remove_stale_sibling(&self) {
        let path = parent(&self.path).join(self.sibling_name());
        if path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir() && is_ours(&metadata))
            && let Ok(sibling) = Folder::open(&path)
            && lock::attempt(&sibling.file, lock::Mode::Exclusive) == lock::Outcome::Held
            && sibling.is_in_place()
        {
            let _ = super::build::remove(&sibling);
        }
    }

    /// Opens and locks the sibling in which a new directory is built. `None` if the directory exists.
    pub(super) fn claim_sibling(&self, progress: &Progress) -> Result<Option<Folder>> {
        while !self.exists()? {
            progress.check()?;
            fs::create_dir_all(parent(&self.path)).map_err(|e| self.cannot_create(e))?;
            let above = Folder::open(parent(&self.path))?;
            let path = above.path.join(self.sibling_name());
            let in_the_way = || {
                let message = format!("{} is in the way, and is no work folder of yours", escape_path(&path));
                refusal(message, "remove it, or choose another directory")
            };
            let (sibling, new) = match above.work_folder(&self.sibling_name()) {
                Ok(found) => found,
                Err(_) if self.exists()? => break,
                Err(_) if path.symlink_metadata().is_ok() => return Err(in_the_way()),
                Err(e) => return Err(self.cannot_create(e)),
            };
            // In a shared folder another user could have put it there. Some mounts show one owner for everything.
            let owner = |folder: &Folder| folder.file.metadata().map(|metadata| metadata.uid()).ok();
            if !new && !sibling.file.metadata().is_ok_and(|m| is_ours(&m)) && owner(&sibling) != owner(&above)
            {
                return Err(in_the_way());
            }
            sibling.lock(progress)?;
            // Whoever held the lock has renamed or removed the folder, or had just finished before we made it.
            if sibling.is_in_place() {
                if !self.exists()? {
                    return Ok(Some(sibling));
                }
                let _ = fs::remove_dir(&sibling.path);
            }
        }
        Ok(None)
    }
}
