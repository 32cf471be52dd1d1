//! A tar member's content as runs of data and holes. An ordinary file is a single run.
//!
//! A map is accepted only if its runs ascend, stay inside the file and add up to the stored data.

use bytes::{Buf, Bytes};
use snapdir_util::record::{Fields, MAX_SIZE};
use tar_core::{GnuHeader, GnuSparseHeader};

use super::header::{BLOCK, Block};
use super::pax::decimal;
use crate::archive::{ArchiveError, Chunk, Limits, Result, damaged};
use crate::codec::Stream;

/// Bytes in an encoded run: its start and its end.
const RUN: usize = 16;
/// Bytes in a run of the old GNU form, and of star's.
const TAR_RUN: usize = 24;

#[derive(Default)]
pub(super) struct Map {
    runs: Vec<u8>,
    end: u64,
    stored: u64,
    invalid: bool,
}

impl Map {
    pub(super) fn push(&mut self, offset: u64, len: u64) {
        if len == 0 {
            return;
        }
        if offset < self.end || offset.saturating_add(len) > MAX_SIZE {
            self.invalid = true;
            return;
        }
        self.end = offset + len;
        self.stored += len;
        self.runs.extend(offset.to_le_bytes());
        self.runs.extend(self.end.to_le_bytes());
    }

    /// The old GNU form: four runs in the header, and the rest in blocks chained after it.
    pub(super) fn read_gnu(header: &GnuHeader, stream: &mut Stream, limits: &Limits) -> Result<Self> {
        let mut map = Self::default();
        header.sparse.iter().for_each(|run| map.push_gnu(run));
        if header.isextended != [0] {
            map.read_chain(stream, limits)?;
        }
        Ok(map)
    }

    /// star's form, with the file's size. It is GNU's with the fields elsewhere, except that the header may hold no
    /// runs, and that `stored` may count the chained blocks, which are then taken off it.
    pub(super) fn read_star(
        header: &Block,
        stream: &mut Stream,
        stored: &mut u64,
        limits: &Limits,
    ) -> Result<(Self, Option<u64>)> {
        let (prefix, is_extended, runs) = (header[345], header[355], &header[356..452]);
        let (mut map, start) = (Self::default(), stream.offset());
        let has_runs = prefix == 0 && runs[10] != 0;
        if has_runs {
            map.push_all(runs);
        }
        if !has_runs || is_extended != 0 {
            map.read_chain(stream, limits)?;
        }
        if *stored == map.stored + (stream.offset() - start) {
            *stored = map.stored;
        }
        // The library parses a number only as a field of one of its own types.
        let size = Fields(&header[452..]).array().map(|offset| GnuSparseHeader { offset, numbytes: [0; 12] });
        Ok((map, size.and_then(|size| size.to_sparse_entry().ok()).map(|size| size.offset)))
    }

    /// Blocks of 21 runs, after which a byte says whether another follows.
    fn read_chain(&mut self, stream: &mut Stream, limits: &Limits) -> Result<()> {
        let start = stream.offset();
        loop {
            let block = stream.read_vec(BLOCK as u64)?;
            limits.check_metadata(stream.offset() - start)?;
            self.push_all(&block);
            if block[21 * TAR_RUN] == 0 {
                return Ok(());
            }
        }
    }

    fn push_all(&mut self, runs: &[u8]) {
        let mut fields = Fields(runs);
        while let Some((offset, numbytes)) = fields.array().zip(fields.array()) {
            self.push_gnu(&GnuSparseHeader { offset, numbytes });
        }
    }

    fn push_gnu(&mut self, run: &GnuSparseHeader) {
        match run.to_sparse_entry() {
            Ok(run) => self.push(run.offset, run.length),
            Err(_) => self.invalid = true,
        }
    }

    /// The pax 1.0 form: decimal lines in whole blocks at the start of the data, which are taken
    /// off `stored`.
    pub(super) fn read_from_data(stream: &mut Stream, stored: &mut u64, limits: &Limits) -> Result<Self> {
        let start = stream.offset();
        let malformed = || damaged!("the sparse map at byte {start} of the tar is malformed");
        let mut block = Vec::new().into_iter();
        let mut line = Vec::new();
        let mut number = || loop {
            match block.next() {
                Some(b'\n') => return decimal(line.drain(..).as_slice()).ok_or_else(malformed),
                Some(digit) if line.len() < 32 => line.push(digit),
                Some(_) => return Err(malformed()),
                None => {
                    *stored = stored.checked_sub(BLOCK as u64).ok_or_else(malformed)?;
                    block = stream.read_vec(BLOCK as u64)?.into_iter();
                    limits.check_metadata(stream.offset() - start)?;
                }
            }
        };
        let mut map = Self::default();
        let count = number()?;
        // The shortest run takes four bytes.
        limits.check_metadata(count.saturating_mul(4))?;
        for _ in 0..count {
            map.push(number()?, number()?);
        }
        Ok(map)
    }

    pub(super) fn into_content(self, size: u64, stored: u64) -> Option<Content> {
        let valid = !self.invalid && self.end <= size && size <= MAX_SIZE && self.stored == stored;
        valid.then(|| Content { done: 0, data_until: 0, size, runs: self.runs.into() })
    }
}

/// What is left to read of a member. Offsets count holes too.
#[derive(Default)]
pub(super) struct Content {
    done: u64,
    /// The end of the run that is being read.
    data_until: u64,
    size: u64,
    /// The runs after it.
    runs: Bytes,
}

impl Content {
    pub(super) fn dense(size: u64) -> Self {
        Self { done: 0, data_until: size, size, runs: Bytes::new() }
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn next_chunk(&mut self, stream: &mut Stream) -> Result<Option<Chunk>> {
        if self.done >= self.data_until {
            let mut run = Fields(&self.runs);
            let (start, end) = run.u64().zip(run.u64()).unwrap_or((self.size, self.size));
            if start < self.done || end < start || end > self.size {
                return Err(ArchiveError::BadPosition);
            }
            self.runs.advance(RUN.min(self.runs.len()));
            let hole = start - self.done;
            (self.done, self.data_until) = (start, end);
            if hole > 0 || start == end {
                return Ok((hole > 0).then_some(Chunk::Hole(hole)));
            }
        }
        let data = stream.take_some(self.data_until - self.done)?;
        self.done += data.len() as u64;
        Ok(Some(Chunk::Data(data)))
    }

    /// Appends the counters to `state`, and returns the runs.
    pub(super) fn save(&self, state: &mut Vec<u8>) -> Bytes {
        state.extend([self.done, self.data_until, self.size].iter().flat_map(|number| number.to_le_bytes()));
        self.runs.clone()
    }

    pub(super) fn restore(state: &mut Fields, runs: Bytes) -> Option<Self> {
        Some(Self { done: state.size()?, data_until: state.size()?, size: state.size()?, runs })
    }
}
