//! xz. Each block is wrapped as a stream of its own, so that liblzma decodes and checks it alone.
//!
//! LZMA2 chunk headers give a block's two sizes without decoding it. The real index is checked here,
//! against a running summary of those sizes that restart points carry.

use bytes::Bytes;
use liblzma::stream::Stream;
use snapdir_util::record::Fields;

use super::framed::{Engine, Feed, Framing, Passage, Progress};
use super::{Codec, Mark, lzma, seek_frame};
use crate::archive::{ArchiveError, Limits, Result, damaged};
use crate::input::Cursor;

pub(super) const MAGIC: &[u8] = b"\xfd7zXZ\0";

/// A summary of index records.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Tally {
    blocks: u64,
    crc: u32,
}

impl Tally {
    fn add(&mut self, sizes: Sizes) {
        let mut crc = crc32fast::Hasher::new_with_initial(self.crc);
        crc.update(&sizes.unpadded.to_le_bytes());
        crc.update(&sizes.decoded.to_le_bytes());
        *self = Self { blocks: self.blocks + 1, crc: crc.finalize() };
    }
}

/// A block's record in the index.
#[derive(Clone, Copy)]
struct Sizes {
    unpadded: u64,
    decoded: u64,
}

enum Next {
    Stream { first: bool },
    BlockOrIndex,
    Chunk(Sizes),
    Wrapping(Sizes),
    Boundary,
}

pub(super) struct Blocks {
    limits: Limits,
    next: Next,
    passage: Passage,
    /// The stream's kind of check.
    check: u8,
    tally: Tally,
}

impl Blocks {
    pub(super) fn new(limits: &Limits) -> Self {
        let next = Next::Stream { first: true };
        Self { limits: limits.clone(), next, passage: Passage(0), check: 0, tally: Tally::default() }
    }

    fn begin_stream(&mut self, source: &mut Cursor) -> Result<()> {
        let at = source.offset();
        let header = source.array::<12>()?;
        (self.check, self.tally, self.next) = (header[7], Tally::default(), Next::BlockOrIndex);
        if header[..] != stream_header(self.check) {
            return Err(damaged!("the xz stream header at byte {at} is invalid"));
        }
        check_len(self.check).map(drop)
    }

    fn pass_chunk(&mut self, source: &mut Cursor, mut sizes: Sizes) -> Result<()> {
        let length = |high: u8, low: u8| u64::from(u16::from_be_bytes([high, low])) + 1;
        // An index and a footer follow even the last chunk, so five bytes are always there.
        let (stored, decoded) = match source.peek_array::<5>()? {
            [0, ..] => {
                let check = check_len(self.check)?;
                let end = sizes.unpadded + 1;
                self.passage = Passage(end.next_multiple_of(4) - sizes.unpadded + check);
                self.next = Next::Wrapping(Sizes { unpadded: end + check, ..sizes });
                return Ok(());
            }
            [1 | 2, high, low, ..] => (3 + length(high, low), length(high, low)),
            [control @ 0x80..=0xff, high, low, stored_high, stored_low] => (
                5 + u64::from(control >= 0xc0) + length(stored_high, stored_low),
                (u64::from(control & 0x1f) << 16) + length(high, low),
            ),
            _ => return Err(damaged!("invalid xz data at byte {}", source.offset())),
        };
        sizes.unpadded += stored;
        sizes.decoded += decoded;
        (self.passage, self.next) = (Passage(stored), Next::Chunk(sizes));
        Ok(())
    }

    fn check_index_and_footer(&self, source: &mut Cursor) -> Result<()> {
        let start = source.offset();
        let mismatch = || damaged!("the xz index at byte {start} does not match the data");
        let mut crc = crc32fast::Hasher::new();
        let mut number = |source: &mut Cursor| {
            let mut number = 0;
            for shift in (0..63).step_by(7) {
                let [byte] = source.array()?;
                crc.update(&[byte]);
                number |= u64::from(byte & 0x7f) << shift;
                if byte < 0x80 {
                    return Ok(number);
                }
            }
            Err(mismatch())
        };
        let (_indicator, blocks) = (number(source)?, number(source)?);
        let mut listed = Tally::default();
        for _ in 0..blocks.min(self.tally.blocks + 1) {
            listed.add(Sizes { unpadded: number(source)?, decoded: number(source)? });
        }
        while !(source.offset() - start).is_multiple_of(4) {
            if number(source)? != 0 {
                return Err(mismatch());
            }
        }
        if listed != self.tally || source.array()? != crc.finalize().to_le_bytes() {
            return Err(mismatch());
        }
        let footer = stream_footer(self.check, source.offset() - start);
        if source.array::<12>()?[..] != footer {
            return Err(damaged!("the xz stream footer before byte {} is invalid", source.offset()));
        }
        Ok(())
    }
}

impl Framing for Blocks {
    fn start(&mut self, state: &[u8]) -> Result<()> {
        *self = Self::new(&self.limits);
        if !state.is_empty() {
            let mut fields = Fields(state);
            let mut restore = || Some((fields.u8()?, Tally { blocks: fields.size()?, crc: fields.u32()? }));
            (self.check, self.tally) = restore().ok_or(ArchiveError::BadPosition)?;
            self.next = Next::BlockOrIndex;
        }
        Ok(())
    }

    fn next_feed(&mut self, source: &mut Cursor) -> Result<Feed> {
        loop {
            if let Some(feed) = self.passage.next_feed(source)? {
                return Ok(feed);
            }
            match self.next {
                Next::Stream { first } => {
                    match seek_frame(source, Codec::Xz, first, |head| head.starts_with(MAGIC))? {
                        Some(ending) => return Ok(Feed::End(ending)),
                        None => self.begin_stream(source)?,
                    }
                }
                Next::BlockOrIndex => match source.peek_array()? {
                    [0] => {
                        self.check_index_and_footer(source)?;
                        self.next = Next::Stream { first: false };
                    }
                    [words] => {
                        let unpadded = (u64::from(words) + 1) * 4;
                        (self.passage, self.next) =
                            (Passage(unpadded), Next::Chunk(Sizes { unpadded, decoded: 0 }));
                        return Ok(Feed::Data(stream_header(self.check).into()));
                    }
                },
                Next::Chunk(sizes) => self.pass_chunk(source, sizes)?,
                Next::Wrapping(sizes) => {
                    self.tally.add(sizes);
                    self.next = Next::Boundary;
                    return Ok(Feed::Data(index_and_footer(self.check, sizes)));
                }
                Next::Boundary => {
                    self.next = Next::BlockOrIndex;
                    let Tally { blocks, crc } = self.tally;
                    let state = [&[self.check][..], &blocks.to_le_bytes(), &crc.to_le_bytes()].concat();
                    return Ok(Feed::Boundary(Mark { source: source.offset(), state: state.into() }));
                }
            }
        }
    }

    fn engine(&self) -> Box<dyn Engine> {
        Box::new(BlockEngine { limits: self.limits.clone(), stream: None })
    }
}

fn check_len(check: u8) -> Result<u64> {
    match check {
        0 => Ok(0),
        1 => Ok(4),
        4 => Ok(8),
        10 => Ok(32),
        _ => Err(ArchiveError::Unsupported(format!("xz check type {check}"))),
    }
}

fn stream_header(check: u8) -> Vec<u8> {
    [MAGIC, &[0, check], &crc32fast::hash(&[0, check]).to_le_bytes()].concat()
}

fn stream_footer(check: u8, index_len: u64) -> Vec<u8> {
    let fields = [&((index_len / 4 - 1) as u32).to_le_bytes()[..], &[0, check]].concat();
    [&crc32fast::hash(&fields).to_le_bytes()[..], &fields, b"YZ"].concat()
}

/// The end of a stream that holds just one block.
fn index_and_footer(check: u8, sizes: Sizes) -> Bytes {
    let mut out = vec![0, 1];
    for mut number in [sizes.unpadded, sizes.decoded] {
        while number >= 0x80 {
            out.push(number as u8 | 0x80);
            number >>= 7;
        }
        out.push(number as u8);
    }
    out.resize(out.len().next_multiple_of(4), 0);
    out.extend(crc32fast::hash(&out).to_le_bytes());
    out.extend(stream_footer(check, out.len() as u64));
    out.into()
}

struct BlockEngine {
    limits: Limits,
    stream: Option<Stream>,
}

impl Engine for BlockEngine {
    fn run(&mut self, input: &[u8], out: &mut [u8]) -> Result<Progress> {
        let error = |error| lzma::error(error, Codec::Xz, &self.limits);
        let stream = match &mut self.stream {
            Some(stream) => stream,
            unmade => {
                unmade.insert(Stream::new_stream_decoder(lzma::memory_limit(&self.limits), 0).map_err(error)?)
            }
        };
        let progress = lzma::run(stream, input, out).map_err(error)?;
        if progress.ended {
            self.stream = None;
        }
        Ok(progress)
    }
}
