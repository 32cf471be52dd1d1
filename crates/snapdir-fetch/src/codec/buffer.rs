//! Output buffers that are used again once the last slice of them is dropped.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Event, Piece};
use crate::archive::Result;

pub(super) const BUFFER_LEN: usize = 1 << 20;

/// Less output than this is copied out, so that a few bytes never hold a whole buffer.
const COPY_BELOW: usize = BUFFER_LEN / 8;

/// Grows to the most buffers that were ever in use at once.
#[derive(Clone, Default)]
pub(crate) struct Pool(Arc<Mutex<Vec<Vec<u8>>>>);

impl Pool {
    pub(crate) fn get(&self) -> Buffer {
        let spare = self.0.lock().pop();
        Buffer { bytes: spare.unwrap_or_else(|| vec![0; BUFFER_LEN]), len: 0, pool: self.clone() }
    }

    /// Calls `step` until a buffer is full or it has something to report. An error comes with the
    /// bytes decoded before it.
    pub(super) fn gather(
        &self,
        mut step: impl FnMut(&mut [u8]) -> Result<(usize, Event)>,
    ) -> (Piece, Result<()>) {
        let mut buffer = self.get();
        let (event, result) = loop {
            match step(buffer.room()) {
                Ok((written, event)) => {
                    buffer.advance(written);
                    if buffer.room().is_empty() || !matches!(event, Event::More) {
                        break (event, Ok(()));
                    }
                }
                Err(error) => break (Event::More, Err(error)),
            }
        };
        (Piece { data: buffer.freeze(), event }, result)
    }
}

pub(crate) struct Buffer {
    bytes: Vec<u8>,
    len: usize,
    pool: Pool,
}

impl Buffer {
    pub(crate) fn room(&mut self) -> &mut [u8] {
        &mut self.bytes[self.len..]
    }

    pub(crate) fn advance(&mut self, written: usize) {
        self.len += written;
    }

    pub(crate) fn freeze(self) -> Bytes {
        if self.len < COPY_BELOW { Bytes::copy_from_slice(self.as_ref()) } else { Bytes::from_owner(self) }
    }
}

/// The memory that frozen output of this length holds.
pub(super) fn footprint(len: usize) -> usize {
    if len < COPY_BELOW { len } else { BUFFER_LEN }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.0.lock().push(std::mem::take(&mut self.bytes));
    }
}
