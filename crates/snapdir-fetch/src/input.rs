//! The bytes of a source, read by offset, and a cursor over them.
//!
//! An error from an [`Input`] always travels as [`ArchiveError::Input`]: a failed download is never
//! reported as a damaged archive.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use crate::archive::{ArchiveError, Cancelled, Result};

/// A download, a file or standard input.
pub(crate) trait Input: Send + Sync {
    /// The total length. It is known at the latest once a read has reached the end.
    fn len(&self) -> Option<u64>;

    /// Whether the length was stated beforehand (a file's size, `Content-Length`), so that reaching
    /// the end proves that nothing was cut off.
    fn len_is_declared(&self) -> bool;

    /// Waits for the next piece, of any size, at `offset`. Empty at the end and past it.
    fn read_at(&self, offset: u64) -> io::Result<Bytes>;

    /// Announces the ranges that will be read next, in order.
    fn want(&self, ranges: &[Range<u64>]);

    /// The lengths of the parts, if the source is several files joined.
    fn part_lens(&self) -> Vec<u64>;
}

/// Reads an [`Input`] forward, up to a limit that can be moved.
pub(crate) struct Cursor {
    input: Arc<dyn Input>,
    cancelled: Cancelled,
    offset: u64,
    limit: u64,
    /// Bytes at `offset` that were read already. They may reach past the limit.
    held: Bytes,
}

impl Cursor {
    pub(crate) fn new(input: Arc<dyn Input>, cancelled: Cancelled, offset: u64) -> Self {
        Self { input, cancelled, offset, limit: u64::MAX, held: Bytes::new() }
    }

    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    /// Moves to the start of `range`, and treats its end as the end of the input.
    pub(crate) fn select(&mut self, range: Range<u64>) {
        match range.start.checked_sub(self.offset) {
            Some(ahead) if ahead < self.held.len() as u64 => self.held.advance(ahead as usize),
            _ => self.held = Bytes::new(),
        }
        (self.offset, self.limit) = (range.start, range.end);
    }

    /// The input's length, reading to its end if nothing else tells.
    pub(crate) fn total_len(&self) -> Result<u64> {
        let mut end = self.offset;
        loop {
            if let Some(len) = self.input.len() {
                return Ok(len);
            }
            match self.read_at(end)?.len() {
                0 => return Ok(end),
                len => end += len as u64,
            }
        }
    }

    /// The bytes ahead: at least `min` of them, unless the end comes first.
    pub(crate) fn peek(&mut self, min: usize) -> Result<&[u8]> {
        let room = at_most(self.limit.saturating_sub(self.offset), usize::MAX);
        let min = min.min(room);
        if self.held.is_empty() && min > 0 {
            self.held = self.read_at(self.offset)?;
        }
        if !self.held.is_empty() && self.held.len() < min {
            let mut joined = self.held.to_vec();
            while joined.len() < min {
                let piece = self.read_at(self.offset + joined.len() as u64)?;
                if piece.is_empty() {
                    break;
                }
                joined.extend_from_slice(&piece);
            }
            self.held = joined.into();
        }
        Ok(&self.held[..self.held.len().min(room)])
    }

    /// The next `N` bytes, left in place.
    pub(crate) fn peek_array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let ahead = self.peek(N)?;
        let (found, len) = (ahead.first_chunk().copied(), ahead.len());
        found.ok_or_else(|| cut_short(self.offset + len as u64))
    }

    /// Passes over bytes that [`Self::peek`] has shown.
    pub(crate) fn consume(&mut self, len: usize) {
        self.held.advance(len);
        self.offset += len as u64;
    }

    /// Up to `max` bytes, without copying. Empty only at the end.
    pub(crate) fn take(&mut self, max: u64) -> Result<Bytes> {
        let len = at_most(max, self.peek(1)?.len());
        self.offset += len as u64;
        Ok(self.held.split_to(len))
    }

    /// Like [`Self::take`], where the end must not come yet.
    pub(crate) fn take_some(&mut self, max: u64) -> Result<Bytes> {
        self.peek_array::<1>()?;
        self.take(max)
    }

    /// Exactly `len` bytes, copied only if they span pieces.
    pub(crate) fn exact(&mut self, len: usize) -> Result<Bytes> {
        if len == 0 {
            return Ok(Bytes::new());
        }
        let first = self.take_some(len as u64)?;
        if first.len() == len {
            return Ok(first);
        }
        let mut joined = Vec::with_capacity(len);
        joined.extend_from_slice(&first);
        while joined.len() < len {
            joined.extend_from_slice(&self.take_some((len - joined.len()) as u64)?);
        }
        Ok(joined.into())
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let array = self.peek_array()?;
        self.consume(N);
        Ok(array)
    }

    /// Reads and drops exactly `len` bytes.
    pub(crate) fn skip(&mut self, mut len: u64) -> Result<()> {
        while len > 0 {
            len -= self.take_some(len)?.len() as u64;
        }
        Ok(())
    }

    fn read_at(&self, offset: u64) -> Result<Bytes> {
        if (self.cancelled)() {
            return Err(ArchiveError::Cancelled);
        }
        self.input.read_at(offset).map_err(ArchiveError::Input)
    }
}

/// The smaller of a count from the input and a length in memory.
pub(crate) fn at_most(count: u64, len: usize) -> usize {
    count.min(len as u64) as usize
}

/// The error for input that ends at `offset` where more must follow.
pub(crate) fn cut_short(offset: u64) -> ArchiveError {
    ArchiveError::Damaged(format!("the data is truncated: it ends early, at byte {offset}"))
}
