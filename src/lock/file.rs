//! The lock file on disk. A reader sees all of one version, and of two writers neither undoes the other.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use snapdir_core::{Progress, StoreError};
use snapdir_util::fs::{TempFile, optional, parent};
use snapdir_util::lock::{self, Mode, Outcome};
use snapdir_util::{escape_path, human_bytes};

use super::invalid;
use crate::Result;

/// Room for about a million downloads.
const MAX_BYTES: u64 = 256 << 20;

/// Opens it if it exists. A repository can hold a symlink to any file of the user's, or to a device.
fn open(path: &Path, to_write: bool) -> Result<Option<File>> {
    let failed = || StoreError::io("read", path);
    let Some(metadata) = optional(path.symlink_metadata()).map_err(failed())? else { return Ok(None) };
    if !metadata.is_file() {
        let what = if metadata.is_symlink() { "is a symlink" } else { "is not a file" };
        return Err(invalid(format!("{} {what}", escape_path(path)))
            .with_hint("name the lock file itself with --lock FILE"));
    }
    // NFS locks only what is open for writing.
    let file = File::options().read(true).write(to_write).open(path).or_else(|_| File::open(path));
    Ok(optional(file).map_err(failed())?)
}

fn content(file: &File, path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(StoreError::io("read", path))?;
    check_length(&bytes, path).map(|()| bytes)
}

fn check_length(bytes: &[u8], path: &Path) -> Result {
    if bytes.len() as u64 <= MAX_BYTES {
        return Ok(());
    }
    Err(invalid(format!("{}: a lock file may have at most {}", escape_path(path), human_bytes(MAX_BYTES)))
        .with_hint("pin a dataset of that many downloads with --snapshot and --from"))
}

pub(super) fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    open(path, false)?.map(|file| content(&file, path)).transpose()
}

/// Fails if the file could not be replaced.
pub(super) fn probe(path: &Path) -> Result {
    Ok(TempFile::new(parent(path)).map(drop).map_err(StoreError::io("write", path))?)
}

/// Replaces the file with what `change` makes of it, or of `None` if there is no file yet.
pub(super) fn replace(
    path: &Path,
    progress: &Progress,
    change: impl Fn(Option<&[u8]>) -> Result<Vec<u8>>,
) -> Result {
    loop {
        progress.check()?;
        let held = open(path, true)?;
        if let Some(file) = &held {
            let outcome = lock::wait(file, Mode::Exclusive, || !progress.is_cancelled());
            // The last holder has put another file in its place, and a lock counts only on the one with the name.
            let is_named =
                path.metadata().is_ok_and(|named| file.metadata().is_ok_and(|m| m.ino() == named.ino()));
            if outcome == Outcome::Busy || !is_named {
                continue;
            }
        }
        let old = held.as_ref().map(|file| content(file, path)).transpose()?;
        let new = change(old.as_deref())?;
        check_length(&new, path)?;
        if old.as_ref() == Some(&new) {
            return Ok(());
        }
        match publish(path, &new, held.as_ref()) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists && held.is_none() => {}
            other => return Ok(other.map_err(StoreError::io("write", path))?),
        }
    }
}

fn publish(path: &Path, bytes: &[u8], old: Option<&File>) -> io::Result<()> {
    let temp = TempFile::new(parent(path))?;
    temp.file().write_all(bytes)?;
    let Some(old) = old else { return temp.publish_new(path) };
    // Some file systems have no modes.
    let _ = temp.file().set_permissions(old.metadata()?.permissions());
    temp.publish(path)
}
