//! The start header of a 7z, which says where in its file the archive lies.

use snapdir_util::record::Fields;

use crate::archive::{Options, Result, damaged};
use crate::input::Cursor;

pub(crate) const MAGIC: &[u8] = b"7z\xbc\xaf\x27\x1c";
const LEN: usize = 32;
/// What a self-extracting archive begins with.
const PROGRAMS: [&[u8]; 2] = [b"MZ", b"\x7fELF"];
const MAX_PROGRAM: u64 = 16 << 20;

pub(super) struct Start {
    /// Offsets in the archive count from here.
    pub(super) at: u64,
    /// The archive has no header, which the library does not expect.
    pub(super) is_empty: bool,
    /// Of the archive, if the field is sound.
    len: Option<u64>,
}

impl Start {
    pub(super) fn find(source: &mut Cursor) -> Result<Self> {
        let head = source.peek(4)?;
        if PROGRAMS.iter().any(|magic| head.starts_with(magic)) {
            // The program holds the magic too, but with no right CRC after it.
            while source.offset() < MAX_PROGRAM && source.peek(LEN)?.len() >= LEN {
                let ahead = source.peek(LEN)?;
                let found = ahead.windows(LEN).position(|bytes| bytes.starts_with(MAGIC) && is_sound(bytes));
                let passed = found.unwrap_or(ahead.len() - LEN + 1);
                source.consume(passed);
                if found.is_some() {
                    break;
                }
            }
        }
        if source.peek(MAGIC.len())?.iter().zip(MAGIC).any(|(found, wanted)| found != wanted) {
            return Err(damaged!("the data does not begin like 7z"));
        }
        let (at, bytes) = (source.offset(), source.array::<LEN>()?);
        let is_empty = bytes[12..] == [0; 20];
        if is_empty && !is_sound(&bytes) {
            // The library would guess at a header here, and check no CRC of it.
            return Err(damaged!("the 7z was never finished: it has no header"));
        }
        let mut fields = Fields(&bytes[12..]);
        let len = fields.size().zip(fields.size()).map(|(offset, len)| LEN as u64 + offset + len);
        Ok(Self { at, is_empty, len })
    }

    /// Sees to it that nothing after the archive goes unnoticed.
    pub(super) fn check_rest(&self, source: &mut Cursor, options: &Options) -> Result<()> {
        let Some(end) = self.len.map(|len| self.at + len) else { return Ok(()) };
        source.select(end..source.total_len()?);
        let rest = source.peek(MAGIC.len())?;
        if rest.starts_with(MAGIC) {
            return Err(damaged!("this is several 7z archives joined: a second one begins at byte {end}"));
        } else if rest.iter().take(MAGIC.len()).any(|&byte| byte != 0) {
            options.warn(format!("ignored data after the 7z, from byte {end}"));
        }
        Ok(())
    }
}

fn is_sound(header: &[u8]) -> bool {
    header[8..12] == crc32fast::hash(&header[12..]).to_le_bytes()
}
