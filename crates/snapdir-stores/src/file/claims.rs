//! What sessions that never committed have brought, so that gc can spare it for a while.
//!
//! A claim file is a run of raw 32-byte IDs. Losing one only lets gc free those objects sooner.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use snapdir_core::{ObjectId, StoreError};
use snapdir_util::fs::{optional, unique_name};

use super::root::{CLAIMS, Root, TEMP};
use crate::layout::Result;

const BUFFER_BYTES: usize = 16 << 10;

/// The claims of one running session.
#[derive(Default)]
pub(super) struct Claims {
    file: Option<(PathBuf, File)>,
    buffer: Vec<u8>,
    /// The size of the objects whose IDs are in `buffer`.
    unrecorded_bytes: u64,
}

impl Claims {
    pub(super) fn add(&mut self, root: &Root, id: &ObjectId, len: u64) -> Result<()> {
        self.buffer.extend_from_slice(id.as_bytes());
        self.unrecorded_bytes += len;
        if self.buffer.len() >= BUFFER_BYTES || self.unrecorded_bytes >= 1 << 20 {
            self.flush(root)
        } else {
            Ok(())
        }
    }

    pub(super) fn flush(&mut self, root: &Root) -> Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let (path, file) = match &mut self.file {
            Some(open) => open,
            None => {
                let path = root.folder(CLAIMS)?.join(unique_name());
                let file = root.open_mutable(&path).map_err(StoreError::io("create", &path))?;
                self.file.insert((path, file))
            }
        };
        file.write_all(&self.buffer).map_err(StoreError::io("write", path))?;
        self.buffer.clear();
        self.unrecorded_bytes = 0;
        Ok(())
    }

    /// Drops the claims, once a manifest names what is still needed.
    pub(super) fn release(&mut self) {
        if let Some((path, _)) = std::mem::take(self).file {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// The objects in a claim file.
pub(super) fn read(path: &Path) -> Result<Vec<ObjectId>> {
    let bytes = optional(std::fs::read(path)).map_err(StoreError::io("read", path))?.unwrap_or_default();
    Ok(bytes.as_chunks().0.iter().map(|&id| ObjectId::from_bytes(id)).collect())
}

/// Cuts a claim file down to the objects that `keep` accepts, without making it any younger.
pub(super) fn retain(root: &Root, path: &Path, keep: impl Fn(&ObjectId) -> bool) -> Result<()> {
    let all = read(path)?;
    let kept: Vec<u8> = all.iter().filter(|id| keep(id)).flat_map(|id| *id.as_bytes()).collect();
    if kept.len() == all.len() * 32 {
        return Ok(());
    }
    let temp = root.temp_file(TEMP)?;
    let replace = || {
        temp.file().write_all(&kept)?;
        temp.file().set_modified(path.metadata()?.modified()?)?;
        if kept.is_empty() { std::fs::remove_file(path) } else { temp.rename(path) }
    };
    optional(replace()).map(drop).map_err(StoreError::io("write", path))
}
