//! lz4's frame format and its legacy form, over the library's block decoder. Any block is a restart point.

use std::hash::Hasher as _;
use std::ops::Range;

use lz4_flex::block::{decompress_into, decompress_into_with_dict};
use snapdir_util::record::{Fields, put_sized};
use twox_hash::XxHash32;

use super::{Codec, Decoder, Ending, Event, is_skippable, seek_frame, skip_skippable};
use crate::archive::{ArchiveError, Result, damaged};
use crate::input::Cursor;

pub(super) const MAGIC: &[u8] = b"\x04\x22\x4d\x18";
pub(super) const LEGACY_MAGIC: &[u8] = b"\x02\x21\x4c\x18";

const VERSION_1: u8 = 0x40;
const INDEPENDENT: u8 = 0x20;
const BLOCK_CHECKSUM: u8 = 0x10;
const CONTENT_SIZE: u8 = 0x08;
const CONTENT_CHECKSUM: u8 = 0x04;
const DICTIONARY: u8 = 0x01;
/// The flags that stand for a legacy frame: no version, and independent blocks.
const LEGACY: u8 = INDEPENDENT;

const LEGACY_BLOCK: u32 = 8 << 20;
/// The most that a legacy block takes when it does not compress. A larger number is a magic.
const LEGACY_STORED: u32 = LEGACY_BLOCK + LEGACY_BLOCK / 255 + 16;
const WINDOW: usize = 64 << 10;

struct Frame {
    flags: u8,
    max_block: u32,
    /// The declared content size less what was decoded, wrapping.
    missing: u64,
    checksum: XxHash32,
    /// The last output, for linked blocks.
    window: Vec<u8>,
}

impl Frame {
    fn new(flags: u8, max_block: u32, missing: u64) -> Self {
        Self { flags, max_block, missing, checksum: XxHash32::with_seed(0), window: Vec::new() }
    }

    fn read_header(source: &mut Cursor) -> Result<Self> {
        let at = source.offset();
        if source.array::<4>()? == LEGACY_MAGIC {
            return Ok(Self::new(LEGACY, LEGACY_BLOCK, 0));
        }
        let [flags, sizes] = source.peek_array()?;
        let len = |flag: u8, len: usize| if flags & flag != 0 { len } else { 0 };
        let header = source.exact(2 + len(CONTENT_SIZE, 8) + len(DICTIONARY, 4))?;
        let checksum_matches = source.array()? == [(XxHash32::oneshot(0, &header) >> 8) as u8];
        if !checksum_matches || flags & 0xc2 != VERSION_1 || sizes & 0xcf != 0x40 {
            return Err(damaged!("the lz4 frame header at byte {at} is invalid"));
        }
        if flags & DICTIONARY != 0 {
            return Err(ArchiveError::Unsupported("lz4 with a separate dictionary".into()));
        }
        Ok(Self::new(flags, 1 << (8 + 2 * (sizes >> 4)), Fields(&header[2..]).u64().unwrap_or(0)))
    }

    /// Decodes a block into `out`, which has room for the largest. `None` at the frame's end.
    fn read_block(&mut self, source: &mut Cursor, out: &mut [u8]) -> Result<Option<usize>> {
        let at = source.offset();
        let invalid = || damaged!("the lz4 block at byte {at} is invalid, or has a wrong checksum");
        let legacy = self.flags == LEGACY;
        if legacy && source.peek(1)?.is_empty() {
            return Ok(None);
        }
        let header = u32::from_le_bytes(source.peek_array()?);
        if legacy && !(1..=LEGACY_STORED).contains(&header) {
            return Ok(None);
        }
        source.consume(4);
        if header == 0 {
            return self.check_end(source).map(|()| None);
        }
        let (is_stored, len) = (header >> 31 == 1, header & !(1 << 31));
        if !legacy && len > self.max_block {
            return Err(invalid());
        }
        let block = source.exact(len as usize)?;
        if self.flags & BLOCK_CHECKSUM != 0 && source.array()? != XxHash32::oneshot(0, &block).to_le_bytes() {
            return Err(invalid());
        }
        let len = if is_stored {
            out[..block.len()].copy_from_slice(&block);
            block.len()
        } else if self.window.is_empty() {
            decompress_into(&block, out).map_err(|_| invalid())?
        } else {
            decompress_into_with_dict(&block, out, &self.window).map_err(|_| invalid())?
        };
        self.missing = self.missing.wrapping_sub(len as u64);
        if self.flags & CONTENT_CHECKSUM != 0 {
            self.checksum.write(&out[..len]);
        }
        if self.flags & INDEPENDENT == 0 {
            let fresh = &out[len.saturating_sub(WINDOW)..len];
            self.window.drain(..(self.window.len() + fresh.len()).saturating_sub(WINDOW));
            self.window.extend_from_slice(fresh);
        }
        Ok(Some(len))
    }

    fn check_end(&self, source: &mut Cursor) -> Result<()> {
        let wrong_sum =
            self.flags & CONTENT_CHECKSUM != 0 && source.array()? != self.checksum.finish_32().to_le_bytes();
        if wrong_sum || (self.flags & CONTENT_SIZE != 0 && self.missing != 0) {
            return Err(damaged!(
                "the lz4 frame that ends at byte {} has a wrong checksum or size",
                source.offset()
            ));
        }
        Ok(())
    }

    fn save(&self) -> Option<Vec<u8>> {
        let mut state =
            [&[self.flags][..], &self.max_block.to_le_bytes(), &self.missing.to_le_bytes()].concat();
        put_sized(&mut state, &self.window);
        // The library shows a running checksum only through serde.
        serde_json::to_writer(&mut state, &self.checksum).ok()?;
        Some(state)
    }

    fn restore(state: &[u8]) -> Option<Self> {
        let mut fields = Fields(state);
        let (flags, max_block, missing, window) =
            (fields.u8()?, fields.u32()?, fields.u64()?, fields.sized()?);
        let checksum: serde_json::Value = serde_json::from_slice(fields.0).ok()?;
        // The library believes these two without a check.
        let sound = checksum["buffer_usage"].as_u64()? < 16 && checksum["total_len"].as_i64().is_some();
        let checksum = serde_json::from_value(checksum).ok()?;
        (sound && max_block <= LEGACY_BLOCK && window.len() <= WINDOW).then(|| Self {
            flags,
            max_block,
            missing,
            checksum,
            window: window.to_vec(),
        })
    }
}

#[derive(Default)]
pub(super) struct Lz4 {
    frame: Option<Frame>,
    begun: bool,
    /// Holds a block that may not fit the caller's buffer.
    spill: Vec<u8>,
    unread: Range<usize>,
}

impl Decoder for Lz4 {
    fn start(&mut self, state: &[u8]) -> Result<()> {
        *self = Self { begun: !state.is_empty(), ..Self::default() };
        if self.begun {
            self.frame = Some(Frame::restore(state).ok_or(ArchiveError::BadPosition)?);
        }
        Ok(())
    }

    fn step(&mut self, source: &mut Cursor, out: &mut [u8], mark_due: bool) -> Result<(usize, Event)> {
        let Some(frame) = &mut self.frame else {
            let begins = |head: &[u8]| Codec::by_magic(head) == Some(Codec::Lz4) || is_skippable(head);
            if let Some(ending) = seek_frame(source, Codec::Lz4, !self.begun, begins)? {
                return Ok((0, Event::End(ending)));
            }
            if is_skippable(source.peek(4)?) {
                skip_skippable(source)?;
            } else {
                (self.frame, self.begun) = (Some(Frame::read_header(source)?), true);
            }
            return Ok((0, Event::More));
        };
        let mut written = 0;
        if self.unread.is_empty() {
            let max_block = frame.max_block as usize;
            let fits = max_block <= out.len();
            if !fits && self.spill.len() < max_block {
                self.spill = vec![0; max_block];
            }
            let target = if fits { &mut *out } else { &mut self.spill };
            match frame.read_block(source, &mut target[..max_block])? {
                Some(len) if fits => written = len,
                Some(len) => self.unread = 0..len,
                None if frame.flags == LEGACY && source.peek(1)?.is_empty() => {
                    return Ok((0, Event::End(Ending::Open)));
                }
                None => {
                    self.frame = None;
                    return Ok((0, Event::More));
                }
            }
        }
        if !self.unread.is_empty() {
            written = self.unread.len().min(out.len());
            out[..written].copy_from_slice(&self.spill[self.unread.start..][..written]);
            self.unread.start += written;
        }
        let state = (mark_due && self.unread.is_empty()).then(|| frame.save()).flatten();
        Ok((written, state.map_or(Event::More, |state| Event::mark(source, state))))
    }
}
