//! The append-only log of what each unit has yielded so far. A checkpoint names a prefix of it by length and CRC.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use snapdir_core::StoreError;
use snapdir_util::record::{self, Fields};

use crate::error::Result;

pub(super) const FILE_NAME: &str = "journal";

/// A prefix of the journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Prefix {
    pub len: u64,
    pub crc: u32,
}

impl Prefix {
    fn extend(&mut self, payload: &[u8]) {
        let mut crc = crc32fast::Hasher::new_with_initial(self.crc);
        crc.update(payload);
        *self = Self { len: self.len + (record::OVERHEAD + payload.len()) as u64, crc: crc.finalize() };
    }
}

pub(super) struct Journal {
    path: PathBuf,
    /// Opened when there first is something to write, which for a small download is never.
    pub file: Option<Arc<File>>,
    buffer: Vec<u8>,
    /// All that was appended, the buffer included.
    pub end: Prefix,
}

impl Journal {
    /// Goes on after `end`, dropping whatever follows it.
    pub(super) fn new(dir: &Path, end: Prefix) -> Self {
        Self { path: dir.join(FILE_NAME), file: None, buffer: Vec::new(), end }
    }

    pub(super) fn append(&mut self, unit: usize, events: &[u8], complete: bool) {
        let payload = [&(unit as u64).to_le_bytes()[..], &[complete.into()], events].concat();
        record::append(&mut self.buffer, &payload);
        self.end.extend(&payload);
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        let written = self.end.len - self.buffer.len() as u64;
        let file = match &self.file {
            Some(file) => file,
            None => {
                let file = File::options().write(true).create(true).truncate(false).open(&self.path)?;
                file.set_len(written)?;
                self.file.insert(Arc::new(file))
            }
        };
        file.write_all_at(&self.buffer, written)?;
        self.buffer.clear();
        Ok(())
    }
}

/// Calls `visit` with the unit, events and completeness of each record up to `end`. Returns whether the journal has
/// that prefix; if not, what was visited is to be dropped.
pub(super) fn replay(
    dir: &Path,
    end: Prefix,
    mut visit: impl FnMut(usize, &[u8], bool) -> Result<()>,
) -> Result<bool> {
    let path = dir.join(FILE_NAME);
    let Ok(file) = File::open(&path) else { return Ok(end == Prefix::default()) };
    let (mut input, mut payload, mut seen) =
        (BufReader::new(file.take(end.len)), Vec::new(), Prefix::default());
    while record::read(&mut input, &mut payload).map_err(StoreError::io("read", &path))? {
        seen.extend(&payload);
        let mut fields = Fields(&payload);
        let Some((unit, complete)) = fields.u64().zip(fields.u8()) else { return Ok(false) };
        visit(unit as usize, fields.0, complete != 0)?;
    }
    Ok(seen == end)
}
