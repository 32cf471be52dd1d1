//! What sessions that never committed have brought, so that gc can spare it for a while.
//!
//! A claim file is a run of raw 32-byte IDs. Losing one only lets gc free those objects sooner.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use snapdir_core::{ObjectId, StoreError};
use snapdir_util::fs::unique_name;

use super::root::{CLAIMS, Root};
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
