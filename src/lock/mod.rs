//! `snapdir.lock` (`spec/lockfile.md`). It comes with a cloned repository, so nothing in it is trusted: all of it is
//! checked when it is read, and again before it is written.

mod directory;
pub(crate) mod drift;
mod file;
mod paths;
mod pin;
mod recipe;
mod supply;
#[cfg(test)]
mod tests;
mod text;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use snapdir_core::{ErrorClass, Failure, Progress, StoreError};
use snapdir_util::fs::resolve;
use snapdir_util::{escape, escape_path};

pub(crate) use self::directory::{Row, is_empty, manifest_in, stored_manifest};
pub(crate) use self::paths::Folder;
pub(crate) use self::pin::{Pin, check_name};
pub(crate) use self::recipe::Recipe;
pub(crate) use self::supply::{Supplier, Supply, TrustFlags};
use crate::Result;

const FILE_NAME: &str = "snapdir.lock";

pub(crate) type Pins = BTreeMap<String, Pin>;

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct LockFlags {
    /// The lock file [default: snapdir.lock in this folder or the nearest above]
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath, help_heading = "Pins")]
    lock: Option<PathBuf>,
}

impl LockFlags {
    /// Reads the lock file, which must exist.
    pub(crate) fn open(&self) -> Result<Lock> {
        let path = self.path()?;
        let bytes = file::read(&path)?.ok_or_else(|| {
            let message = match &self.lock {
                Some(path) => format!("there is no lock file {}", escape_path(path)),
                None => format!("there is no {FILE_NAME} in this folder or above it"),
            };
            Failure::new(ErrorClass::NotFound, message)
                .with_hint("`snapdir pin NAME URL` makes one, and --lock FILE names another")
        })?;
        Lock::parse(path, Some(&bytes))
    }

    /// Reads the lock file. If there is none, it has no pins and is created by the first [`Lock::edit`].
    pub(crate) fn open_or_new(&self) -> Result<Lock> {
        let path = self.path()?;
        let bytes = file::read(&path)?;
        Lock::parse(path, bytes.as_deref())
    }

    fn path(&self) -> Result<PathBuf> {
        if let Some(path) = &self.lock {
            return Ok(path.clone());
        }
        let here = std::env::current_dir().map_err(StoreError::io("read", "the current folder"))?;
        let levels = here.ancestors().position(|dir| dir.join(FILE_NAME).symlink_metadata().is_ok());
        Ok(std::iter::repeat_n("..", levels.unwrap_or(0)).chain([FILE_NAME]).collect())
    }
}

/// A lock file as it was read.
pub(crate) struct Lock {
    pub(crate) path: PathBuf,
    pub(crate) folder: Folder,
    pub(crate) pins: Pins,
}

impl Lock {
    fn parse(path: PathBuf, bytes: Option<&[u8]>) -> Result<Self> {
        let pins = bytes.map_or_else(|| Ok(Pins::new()), |bytes| read_pins(&path, bytes))?;
        Ok(Self { folder: Folder::of(&path)?, path, pins })
    }

    /// The pin of that name, or else the one whose directory that is.
    pub(crate) fn get(&self, name: &str) -> Result<(&str, &Pin)> {
        // A shell completes the name of a pin's directory with a slash.
        let found = self.pins.get_key_value(name.trim_end_matches('/')).or_else(|| {
            let dir = resolve(Path::new(name)).ok().filter(|_| !name.is_empty())?;
            self.pins.iter().find(|(_, pin)| self.folder.absolute(&pin.path) == dir)
        });
        found.map(|(name, pin)| (name.as_str(), pin)).ok_or_else(|| {
            let names: Vec<_> = self.pins.keys().take(20).map(String::as_str).collect();
            let message = format!("{} has no pin '{}'", escape_path(&self.path), escape(name.as_bytes()));
            Failure::new(ErrorClass::NotFound, message).with_hint(match names[..] {
                [] => "it has no pins at all; `snapdir pin NAME URL` adds one".to_owned(),
                _ => format!("it has {}", names.join(", ")),
            })
        })
    }

    /// The pins that `names` mean, or all of them if there are no names.
    pub(crate) fn select(&self, names: &[String]) -> Result<BTreeMap<&str, &Pin>> {
        if names.is_empty() {
            return Ok(self.pins.iter().map(|(name, pin)| (name.as_str(), pin)).collect());
        }
        names.iter().map(|name| self.get(name)).collect()
    }

    /// Fails if the file could not take `pin` as `name`. It goes before a download.
    pub(crate) fn check_room(&self, name: &str, pin: &Pin) -> Result {
        let mut pins = self.pins.clone();
        pins.insert(name.to_owned(), pin.clone());
        check(&self.path, &pins).map_err(as_usage)?;
        file::probe(&self.path)
    }

    /// Applies `change` to the file as it is now, while no other snapdir can.
    pub(crate) fn edit(&self, progress: &Progress, change: impl Fn(&mut Pins) -> Result) -> Result {
        file::replace(&self.path, progress, |bytes| {
            let mut pins = bytes.map_or_else(|| Ok(Pins::new()), |bytes| read_pins(&self.path, bytes))?;
            change(&mut pins)?;
            check(&self.path, &pins)?;
            Ok(text::print(&pins))
        })
    }
}

fn read_pins(path: &Path, bytes: &[u8]) -> Result<Pins> {
    let pins = text::parse(bytes).and_then(|pins| check(path, &pins).map(|()| pins));
    pins.map_err(|failure| failure.context(escape_path(path)))
}

fn check(path: &Path, pins: &Pins) -> Result {
    for (name, pin) in pins {
        check_name(name)?;
        pin.check().map_err(|failure| failure.context(format_args!("the pin '{name}'")))?;
    }
    paths::check_apart(pins, &path.file_name().unwrap_or_default().to_string_lossy())
}

/// An error in what a lock file says.
fn invalid(message: impl Into<String>) -> Failure {
    Failure::new(ErrorClass::Failed, message)
}

/// The same error, for something that came from the command line.
pub(crate) fn as_usage(failure: Failure) -> Failure {
    reclassed(ErrorClass::Usage, &failure)
}

fn reclassed(class: ErrorClass, failure: &Failure) -> Failure {
    let hint = snapdir_core::Diagnose::hint(failure);
    hint.into_iter().fold(Failure::new(class, failure.to_string()), Failure::with_hint)
}
