//! gzip (RFC 1952): any number of members, each with a CRC and a length that are checked.

use crc32fast::Hasher;
use snapdir_util::record::Fields;

use super::deflate::Deflate;
use super::{Codec, Decoder, Event, Mark, seek_frame};
use crate::archive::{ArchiveError, Result, damaged};
use crate::input::Cursor;

/// With the only compression method that there is.
pub(super) const MAGIC: &[u8] = b"\x1f\x8b\x08";

const HEADER_CRC: u8 = 2;
const EXTRA: u8 = 4;
const NAME: u8 = 8;
const COMMENT: u8 = 16;
const RESERVED: u8 = 0xe0;

#[derive(Default)]
enum Next {
    #[default]
    FirstMember,
    Member,
    Body,
    Trailer,
}

#[derive(Default)]
pub(super) struct Gzip {
    next: Next,
    deflate: Deflate,
    crc: Hasher,
    /// Modulo 2^32, as the trailer has it.
    len: u32,
}

impl Gzip {
    fn sums(&self) -> Vec<u8> {
        [self.crc.clone().finalize().to_le_bytes(), self.len.to_le_bytes()].concat()
    }
}

impl Decoder for Gzip {
    fn start(&mut self, state: &[u8]) -> Result<()> {
        self.next = match state {
            [] => Next::FirstMember,
            [_] => Next::Member,
            _ => {
                let mut fields = Fields(state);
                let (crc, len) = fields.u32().zip(fields.u32()).ok_or(ArchiveError::BadPosition)?;
                (self.crc, self.len) = (Hasher::new_with_initial(crc), len);
                self.deflate.start(fields.0)?;
                Next::Body
            }
        };
        Ok(())
    }

    fn step(&mut self, source: &mut Cursor, out: &mut [u8], mark_due: bool) -> Result<(usize, Event)> {
        match self.next {
            Next::FirstMember | Next::Member => {
                let first = matches!(self.next, Next::FirstMember);
                if let Some(ending) = seek_frame(source, Codec::Gzip, first, |head| head.starts_with(MAGIC))?
                {
                    return Ok((0, Event::End(ending)));
                }
                skip_header(source)?;
                self.deflate.start(&[])?;
                (self.crc, self.len, self.next) = (Hasher::new(), 0, Next::Body);
                Ok((0, Event::More))
            }
            Next::Body => {
                let (written, event) = self.deflate.step(source, out, mark_due)?;
                self.crc.update(&out[..written]);
                self.len = self.len.wrapping_add(written as u32);
                match event {
                    Event::Mark(Mark { state, .. }) => {
                        return Ok((written, Event::mark(source, [&self.sums()[..], &state].concat())));
                    }
                    Event::End(_) => self.next = Next::Trailer,
                    Event::More => {}
                }
                Ok((written, Event::More))
            }
            Next::Trailer => {
                if source.array::<8>()?[..] != self.sums() {
                    let end = source.offset();
                    return Err(damaged!("the gzip data that ends at byte {end} has a wrong CRC or length"));
                }
                self.next = Next::Member;
                Ok((0, if mark_due { Event::mark(source, vec![1]) } else { Event::More }))
            }
        }
    }
}

fn skip_header(source: &mut Cursor) -> Result<()> {
    let at = source.offset();
    let fixed = source.array::<10>()?;
    let flags = fixed[3];
    let mut crc = Hasher::new();
    crc.update(&fixed);
    if flags & EXTRA != 0 {
        let len = source.array()?;
        crc.update(&len);
        crc.update(&source.exact(u16::from_le_bytes(len).into())?);
    }
    for text in [NAME, COMMENT] {
        let mut open = flags & text != 0;
        while open {
            let nul = source.peek(1)?.iter().position(|&byte| byte == 0);
            crc.update(&source.take_some(nul.map_or(u64::MAX, |nul| nul as u64 + 1))?);
            open = nul.is_none();
        }
    }
    let crc_is_wrong = flags & HEADER_CRC != 0 && source.array()? != (crc.finalize() as u16).to_le_bytes();
    if crc_is_wrong || flags & RESERVED != 0 {
        return Err(damaged!("the gzip header at byte {at} is invalid"));
    }
    Ok(())
}
