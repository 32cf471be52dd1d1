//! bzip2. Each block is wrapped as a stream of its own, so that the library decodes it alone.
//!
//! Blocks have no length and start at any bit, so the next one is found by its 48-bit magic. In
//! terabytes that can occur by chance, so a match counts only if a valid block header follows it,
//! or the stream's right CRC. A wrong cut could not pass unnoticed: every block has a CRC.

use ::bzip2::{Decompress, Status};
use snapdir_util::record::Fields;

use super::framed::{Engine, Feed, Framing, Progress};
use super::{Codec, Mark, seek_frame};
use crate::archive::{ArchiveError, Result, damaged};
use crate::input::{Cursor, cut_short};

const BLOCK_MAGIC: u64 = 0x3141_5926_5359;
const END_MAGIC: u64 = 0x1772_4538_5090;
/// Above any block's length: 900,000 symbols of at most 20 bits, and its tables.
const MAX_BLOCK: usize = 3 << 20;
/// Above the length of what [`block_header_end`] reads.
const MAX_HEADER: usize = 32 << 10;

/// For the second and the third byte that a magic touches, and each value of that byte: a bit for
/// each magic and shift that fits. They rule out nearly every offset with two lookups.
const SIEVE: [[u16; 256]; 2] = {
    let mut sieve = [[0; 256]; 2];
    let mut case = 0;
    while case < 16 {
        let bytes = (([BLOCK_MAGIC, END_MAGIC][case / 8] << 16) >> (case % 8)).to_be_bytes();
        sieve[0][bytes[1] as usize] |= 1 << case;
        sieve[1][bytes[2] as usize] |= 1 << case;
        case += 1;
    }
    sieve
};

pub(super) fn begins_stream(head: &[u8]) -> bool {
    matches!(head, [b'B', b'Z', b'h', b'1'..=b'9', ..])
        && matches!(bits(head, 32, 48), Some(BLOCK_MAGIC | END_MAGIC))
}

/// `count` bits, at most 56, from bit `at` on.
fn bits(bytes: &[u8], at: usize, count: usize) -> Option<u64> {
    let touched = bytes.get(at / 8..(at + count).div_ceil(8))?;
    let word = touched.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
    Some(word >> (touched.len() * 8 - at % 8 - count) & ((1 << count) - 1))
}

/// Where the selectors end, if a valid block header begins at bit `at`.
fn block_header_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    let mut read = |count| {
        at += count;
        bits(bytes, at - count, count)
    };
    let (magic, _crc_and_flag, origin, ranges) = (read(48)?, read(33)?, read(24)?, read(16)?);
    for _ in 0..ranges.count_ones() {
        read(16)?;
    }
    let (tables, selectors) = (read(3)?, read(15)?);
    if magic != BLOCK_MAGIC || origin > 900_000 || ranges == 0 || !(2..=6).contains(&tables) || selectors == 0
    {
        return None;
    }
    for _ in 0..selectors {
        // A table's number, in unary.
        (0..tables).find(|_| read(1) == Some(0))?;
    }
    Some(at)
}

/// The first bit from `from` on, in a byte before `until`, where a block or the stream's end begins.
fn find_boundary(bytes: &[u8], from: usize, until: usize, stream_crc: u32) -> Option<usize> {
    for byte in from / 8..until.min(bytes.len().saturating_sub(2)) {
        if SIEVE[0][usize::from(bytes[byte + 1])] & SIEVE[1][usize::from(bytes[byte + 2])] == 0 {
            continue;
        }
        let found = (from.max(byte * 8)..byte * 8 + 8).find(|&at| match bits(bytes, at, 48) {
            Some(BLOCK_MAGIC) => block_header_end(bytes, at).is_some(),
            Some(END_MAGIC) => bits(bytes, at + 48, 32) == Some(stream_crc.into()),
            _ => false,
        });
        if found.is_some() {
            return found;
        }
    }
    None
}

/// A stream that holds only the block between these bits.
fn wrap(level: u8, bytes: &[u8], start: usize, end: usize, crc: u32) -> Vec<u8> {
    let (whole, spare) = ((end - start) / 8, (end - start) % 8);
    let mut out = Vec::with_capacity(whole + 16);
    out.extend([b'B', b'Z', b'h', level]);
    // A magic follows the block, so there is always a next byte.
    let shifted = bytes.windows(2).map(|pair| (u16::from_be_bytes([pair[0], pair[1]]) >> (8 - start)) as u8);
    out.extend(shifted.take(whole));
    let last = bits(bytes, end - spare, spare).unwrap_or_default();
    let tail = u128::from(last) << 80 | u128::from(END_MAGIC) << 32 | u128::from(crc);
    out.extend(&(tail << (48 - spare)).to_be_bytes()[..(80 + spare).div_ceil(8)]);
    out
}

#[derive(Default)]
enum Next {
    #[default]
    FirstStream,
    Stream,
    BlockOrEnd,
    Boundary,
}

#[derive(Default)]
pub(super) struct Blocks {
    next: Next,
    level: u8,
    /// Bits of the cursor's byte that belong to the block before.
    bit: u8,
    stream_crc: u32,
}

impl Blocks {
    fn next_block(&mut self, source: &mut Cursor, crc: u32) -> Result<Vec<u8>> {
        let (at, start) = (source.offset(), usize::from(self.bit));
        let invalid = || damaged!("the bzip2 block at byte {at} is invalid or truncated");
        self.stream_crc = self.stream_crc.rotate_left(1) ^ crc;
        let mut from = block_header_end(source.peek(MAX_HEADER)?, start).ok_or_else(invalid)?;
        while from / 8 < MAX_BLOCK {
            let wanted = from / 8 + 4 * MAX_HEADER;
            let bytes = source.peek(wanted)?;
            let is_last = bytes.len() < wanted;
            let until = if is_last { bytes.len() } else { wanted - MAX_HEADER };
            if let Some(end) = find_boundary(bytes, from, until, self.stream_crc) {
                let stream = wrap(self.level, bytes, start, end, crc);
                source.consume(end / 8);
                self.bit = (end % 8) as u8;
                return Ok(stream);
            } else if is_last {
                break;
            }
            from = until * 8;
        }
        Err(invalid())
    }
}

impl Framing for Blocks {
    fn start(&mut self, state: &[u8]) -> Result<()> {
        *self = Self::default();
        if !state.is_empty() {
            let mut fields = Fields(state);
            let mut restore = || Some((fields.u8()?, fields.u8().filter(|&bit| bit < 8)?, fields.u32()?));
            (self.level, self.bit, self.stream_crc) = restore().ok_or(ArchiveError::BadPosition)?;
            self.next = Next::BlockOrEnd;
        }
        Ok(())
    }

    fn next_feed(&mut self, source: &mut Cursor) -> Result<Feed> {
        loop {
            match self.next {
                Next::FirstStream | Next::Stream => {
                    let first = matches!(self.next, Next::FirstStream);
                    if let Some(ending) = seek_frame(source, Codec::Bzip2, first, begins_stream)? {
                        return Ok(Feed::End(ending));
                    }
                    let [.., level] = source.array::<4>()?;
                    *self = Self { next: Next::BlockOrEnd, level, bit: 0, stream_crc: 0 };
                }
                Next::BlockOrEnd => {
                    let (at, start) = (source.offset(), usize::from(self.bit));
                    let head = source.peek(11)?;
                    let fields = bits(head, start, 48).zip(bits(head, start + 48, 32));
                    let (magic, crc) = fields.ok_or_else(|| cut_short(at + head.len() as u64))?;
                    if magic != END_MAGIC {
                        self.next = Next::Boundary;
                        return Ok(Feed::Data(self.next_block(source, crc as u32)?.into()));
                    }
                    if crc != u64::from(self.stream_crc) {
                        return Err(damaged!("the bzip2 stream that ends at byte {at} has a wrong CRC"));
                    }
                    source.consume((start + 80).div_ceil(8));
                    self.next = Next::Stream;
                }
                Next::Boundary => {
                    self.next = Next::BlockOrEnd;
                    let state = [&[self.level, self.bit][..], &self.stream_crc.to_le_bytes()].concat();
                    return Ok(Feed::Boundary(Mark { source: source.offset(), state: state.into() }));
                }
            }
        }
    }

    fn engine(&self) -> Box<dyn Engine> {
        Box::new(BlockEngine(None))
    }
}

struct BlockEngine(Option<Decompress>);

impl Engine for BlockEngine {
    fn run(&mut self, input: &[u8], out: &mut [u8]) -> Result<Progress> {
        let stream = self.0.get_or_insert_with(|| Decompress::new(false));
        let before = (stream.total_in(), stream.total_out());
        let ended = match stream.decompress(input, out) {
            Ok(Status::MemNeeded) => return Err(ArchiveError::out_of_memory("bzip2")),
            Ok(status) => status == Status::StreamEnd,
            Err(_) => return Err(damaged!("invalid bzip2 data, or a wrong CRC")),
        };
        let (read, written) = (stream.total_in() - before.0, stream.total_out() - before.1);
        if ended {
            self.0 = None;
        }
        Ok(Progress { read: read as usize, written: written as usize, ended })
    }
}
