//! Where hints live, and the lock that lets one run at a time work on a fetch.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use snapdir_core::{Level, ObjectId, Progress, StoreError, StreamStore};
use snapdir_util::fs::{list, optional};
use snapdir_util::lock::{self, Mode, Outcome};

use crate::Options;

const LOCK: &str = "lock";

/// The folders for one store's hints.
pub(crate) struct Hints {
    pub dir: PathBuf,
    /// The folder for scratch files if it is another, and what tells this store's from others' there.
    workdir: Option<(PathBuf, String)>,
    /// Holds `dir` for a store that has no place for hints.
    _temporary: Option<tempfile::TempDir>,
}

fn short_hash(text: &[u8]) -> String {
    format!("{:.16}", ObjectId::of(text))
}

impl Hints {
    pub(crate) fn of(store: &dyn StreamStore, options: &Options) -> Result<Self, StoreError> {
        let workdir = options.workdir.clone().map(|dir| (dir, short_hash(store.location().as_bytes())));
        Ok(match (store.hint_dir(), &workdir) {
            (Some(dir), _) => Self { dir, workdir, _temporary: None },
            (None, Some((dir, store))) => {
                Self { dir: dir.join(format!("snapdir-{store}")), workdir: None, _temporary: None }
            }
            (None, None) => {
                let temporary =
                    tempfile::tempdir().map_err(StoreError::io("write to", &std::env::temp_dir()))?;
                Self { dir: temporary.path().to_owned(), workdir, _temporary: Some(temporary) }
            }
        })
    }
}

/// The scratch folder of one fetch, locked. If it is empty when this is dropped, it is removed.
pub(crate) struct Workspace {
    pub scratch: PathBuf,
    /// Starts the keys of this fetch's staged objects.
    pub staging_prefix: String,
    /// Whether another run had the lock first.
    pub waited: bool,
    /// Whether the scratch folder was made for this run, and so holds nothing of an earlier one.
    pub is_new: bool,
    /// Holds the lock file. It is the scratch folder too, unless that was moved.
    home: PathBuf,
    _lock: File,
}

impl Workspace {
    pub(crate) fn acquire(hints: &Hints, key: &str, progress: &Progress) -> Result<Self, StoreError> {
        let home = hints.dir.join("partial").join(key);
        let (path, mut waited) = (home.join(LOCK), false);
        let mut keep_waiting = || {
            if !std::mem::replace(&mut waited, true) {
                progress.say(Level::Notice, "another snapdir is fetching the same; waiting for it");
            }
            !progress.is_cancelled()
        };
        let (file, made_home) = loop {
            // The last holder removes the file and its folder, so a lock counts only on the file that has the name.
            fs::create_dir_all(hints.dir.join("partial")).map_err(StoreError::io("create", &hints.dir))?;
            let made = fs::create_dir(&home)
                .map(|()| true)
                .or_else(|e| if e.kind() == io::ErrorKind::AlreadyExists { Ok(false) } else { Err(e) });
            let opened = optional(made.and_then(|made| Ok((lock::open(&path)?, made))))
                .map_err(StoreError::io("create", &path))?;
            let Some((file, made)) = opened else {
                // Something else than a folder may have the name.
                let _ = fs::remove_file(&home);
                progress.check()?;
                continue;
            };
            if lock::wait(&file, Mode::Exclusive, &mut keep_waiting) == Outcome::Busy {
                return Err(StoreError::Interrupted);
            }
            if path.metadata().is_ok_and(|named| file.metadata().is_ok_and(|held| held.ino() == named.ino()))
            {
                break (file, made);
            }
        };
        let scratch = hints
            .workdir
            .as_ref()
            .map_or(home.clone(), |(dir, store)| dir.join(format!("snapdir-{store}-{key}")));
        // Users who share a store have hint folders, and so locks, of their own.
        let owner = short_hash(hints.dir.file_name().unwrap_or_default().as_encoded_bytes());
        let is_new = made_home && !waited && (scratch == home || !scratch.exists());
        let workspace =
            Self { scratch, staging_prefix: format!("{key}-{owner}-"), waited, is_new, home, _lock: file };
        if workspace.scratch != workspace.home {
            fs::create_dir_all(&workspace.scratch).map_err(StoreError::io("create", &workspace.scratch))?;
        }
        Ok(workspace)
    }

    /// A unit stages one member at a time.
    pub(crate) fn staging_key(&self, unit: usize) -> String {
        format!("{}{unit}", self.staging_prefix)
    }

    /// Whether an earlier run left anything.
    pub(crate) fn is_used(&self) -> bool {
        list(&self.scratch).is_ok_and(|names| names.iter().any(|name| name != LOCK))
    }

    /// Unlocks it, and says whether anything may be left to remove. This lists no folder.
    pub(crate) fn leave(self) -> bool {
        let (scratch, was_new) = (self.scratch.clone(), self.is_new);
        drop(self);
        !was_new || scratch.exists()
    }

    /// Removes all scratch files.
    pub(crate) fn clear(&self) -> Result<(), StoreError> {
        empty(&self.scratch).map_err(StoreError::io("empty", &self.scratch))
    }
}

fn empty(dir: &Path) -> io::Result<()> {
    let remove = |path: PathBuf| fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
    list(dir)?
        .iter()
        .filter(|name| *name != LOCK)
        .try_for_each(|name| optional(remove(dir.join(name))).map(drop))
}

impl Drop for Workspace {
    fn drop(&mut self) {
        if self.scratch != self.home {
            let _ = fs::remove_dir(&self.scratch);
        }
        let _ = fs::remove_file(self.home.join(LOCK));
        let _ = fs::remove_dir(&self.home);
    }
}
