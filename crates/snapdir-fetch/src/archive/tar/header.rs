//! Turns the run of headers before a tar member's data into one entry.
//!
//! Only fields that shape the tree are parsed, so an odd owner or time never refuses an archive.

use std::sync::Arc;

use snapdir_util::escape;
use snapdir_util::record::MAX_SIZE;
use tar_core::Header;

use super::pax::{Extended, Overrides, until_nul};
use super::sparse::{Content, Map};
use crate::archive::{ArchiveError, Kind, Member, Options, Result, SYMLINK_MODE, damaged};
use crate::codec::Stream;

pub(crate) const BLOCK: usize = tar_core::HEADER_SIZE;
pub(super) type Block = [u8; BLOCK];
const MODE_AT: usize = 100;
const SIZE_AT: usize = 124;

pub(super) struct Entry {
    pub(super) member: Member,
    pub(super) content: Content,
    /// Bytes of data that follow in the archive, without padding.
    pub(super) stored: u64,
    /// Bytes of data that some writers put after such a member, and others only state.
    pub(super) doubtful: u64,
    /// The type of a member that is a file only because that type is unknown.
    pub(super) unknown_type: Option<u8>,
}

/// Whether `bytes` begin with a tar header, even one with a little damage.
pub(crate) fn looks_like_header(bytes: &[u8]) -> bool {
    let Some(block) = bytes.first_chunk() else { return false };
    let header = Header::from_bytes(block);
    let has_magic = header.is_gnu() || header.is_ustar();
    let has_numbers = header.entry_size().is_ok() && header.mode().is_ok();
    if checksum_matches(block) {
        has_magic || (has_numbers && block[0] != 0)
    } else {
        has_magic && has_numbers && stated_checksum(block).is_some()
    }
}

fn stated_checksum(block: &Block) -> Option<i32> {
    let digits = until_nul(&Header::from_bytes(block).as_old().cksum).trim_ascii();
    i32::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()
}

pub(super) fn checksum_matches(block: &Block) -> bool {
    // The checksum's own field counts as spaces.
    fn sum(block: &Block, value: impl Fn(u8) -> i32) -> i32 {
        let total = |bytes: &[u8]| bytes.iter().map(|&byte| value(byte)).sum::<i32>();
        total(block) - total(&block[148..156]) + 8 * i32::from(b' ')
    }
    // Old Sun and HP tars added the bytes as signed.
    stated_checksum(block).is_some_and(|stated| {
        stated == sum(block, i32::from) || stated == sum(block, |byte| byte.cast_signed().into())
    })
}

/// The extension headers seen since the last member. Of each kind, the last one counts.
pub(super) struct Headers {
    globals: Arc<Overrides>,
    extended: Option<Extended>,
    long_name: Option<Vec<u8>>,
    long_link: Option<Vec<u8>>,
}

impl Headers {
    pub(super) fn new(globals: Arc<Overrides>) -> Self {
        Self { globals, extended: None, long_name: None, long_link: None }
    }

    pub(super) fn await_member(&self) -> bool {
        self.extended.is_some() || self.long_name.is_some() || self.long_link.is_some()
    }

    pub(super) fn into_globals(self) -> Arc<Overrides> {
        self.globals
    }

    /// Takes the header just read from `stream`, and any metadata that belongs to it.
    pub(super) fn add(
        &mut self,
        block: &Block,
        stream: &mut Stream,
        options: &Options,
    ) -> Result<Option<Entry>> {
        let at = stream.offset() - BLOCK as u64;
        if !checksum_matches(block) {
            return Err(match at {
                0 => damaged!("the data does not begin with a valid tar header"),
                _ => damaged!("the tar header at byte {at} has a wrong checksum"),
            });
        }
        let mut block = *block;
        // Some old tars end the field before a number inside it. GNU tar reads on, and the library would see zero.
        for field in [MODE_AT, SIZE_AT] {
            if block[field] == 0 {
                block[field] = b' ';
            }
        }
        let header = Header::from_bytes(&block);
        let size = header.entry_size().ok().filter(|&size| size <= MAX_SIZE);
        let size = size.ok_or_else(|| damaged!("the tar header at byte {at} has an invalid size"))?;
        let limits = &options.limits;
        match header.as_old().linkflag[0] {
            flag @ (b'L' | b'K') => {
                limits.check_path_length(size.saturating_sub(1))?;
                let name = Some(until_nul(&read_padded(stream, size)?).to_vec());
                *(if flag == b'L' { &mut self.long_name } else { &mut self.long_link }) = name;
            }
            flag @ (b'x' | b'X' | b'g') => {
                limits.check_metadata(size)?;
                let extended = Extended::parse(&read_padded(stream, size)?)
                    .ok_or_else(|| damaged!("the pax header at byte {at} is malformed"))?;
                match flag {
                    _ if extended.continues_file => return Err(later_volume()),
                    b'g' => self.globals = Arc::new(extended.overrides),
                    _ => self.extended = Some(extended),
                }
            }
            // A volume label names no file.
            b'V' => {
                stream.skip(size.next_multiple_of(BLOCK as u64))?;
                *self = Self::new(self.globals.clone());
            }
            b'M' => return Err(later_volume()),
            _ => return self.entry(header, size, stream, options).map(Some),
        }
        Ok(None)
    }

    fn entry(&mut self, header: &Header, size: u64, stream: &mut Stream, options: &Options) -> Result<Entry> {
        let is_pax = self.extended.is_some();
        let Extended { overrides, sparse, .. } = self.extended.take().unwrap_or_default();
        let path = (sparse.name.or(overrides.path))
            .or_else(|| self.globals.path.clone())
            .or(self.long_name.take())
            .unwrap_or_else(|| short_path(header));
        options.limits.check_path(&path)?;
        let link = || {
            let target = (overrides.link.or_else(|| self.globals.link.clone()))
                .or(self.long_link.take())
                .unwrap_or_else(|| header.link_name_bytes().to_vec());
            options.limits.check_path_length(target.len() as u64).map(|()| target)
        };
        let invalid = |what: &str| damaged!("the tar member {} has an invalid {what}", escape(&path));
        let mode = header.mode().map_err(|_| invalid("mode"))? & 0o7777;
        let mut stored = overrides.size.or(self.globals.size).unwrap_or(size);

        let flag = header.as_old().linkflag[0];
        let mut unknown_type = None;
        let kind = match flag {
            b'1' => Kind::HardLink(link()?),
            b'2' => Kind::Symlink(link()?),
            b'3' => Kind::Special("character device"),
            b'4' => Kind::Special("block device"),
            b'6' => Kind::Special("FIFO"),
            b'5' | b'D' => Kind::Dir,
            0 | b'0' | b'7' if path.ends_with(b"/") => Kind::Dir,
            0 | b'0' | b'7' | b'S' => Kind::File,
            _ => {
                unknown_type = Some(flag);
                Kind::File
            }
        };
        if kind != Kind::File {
            let (stored, doubtful) = match flag {
                // The listing of an incremental dump.
                b'D' => (stored, 0),
                0 | b'0' | b'7' => (0, stored),
                b'1' if is_pax => (0, stored),
                _ => (0, 0),
            };
            let mode = if matches!(kind, Kind::Symlink(_)) { SYMLINK_MODE } else { mode };
            let member = Member { path, kind, mode, size: None };
            return Ok(Entry { member, content: Content::default(), stored, doubtful, unknown_type });
        }

        let (map, real_size) = match (flag, sparse.major) {
            (b'S', _) if let Some(gnu) = header.try_as_gnu() => {
                (Some(Map::read_gnu(gnu, stream, &options.limits)?), gnu.real_size().ok())
            }
            (b'S', _) if is_star(header.as_bytes()) => {
                let (map, size) = Map::read_star(header.as_bytes(), stream, &mut stored, &options.limits)?;
                (Some(map), size)
            }
            (b'S', _) => return Err(ArchiveError::Unsupported("this dialect of sparse tar member".into())),
            (_, 0) => (sparse.map, sparse.size),
            (_, 1) => (Some(Map::read_from_data(stream, &mut stored, &options.limits)?), sparse.size),
            (_, major) => return Err(ArchiveError::Unsupported(format!("GNU sparse format {major}"))),
        };
        let content = match (map, real_size) {
            (None, None) => Content::dense(stored),
            (map, size) => (size.and_then(|size| map.unwrap_or_default().into_content(size, stored)))
                .ok_or_else(|| invalid("sparse map"))?,
        };
        let member = Member { path, kind, mode, size: Some(content.size()) };
        Ok(Entry { member, content, stored, doubtful: 0, unknown_type })
    }
}

fn later_volume() -> ArchiveError {
    ArchiveError::Unsupported("a later volume of a multi-volume tar".into())
}

/// Like GNU tar, this goes by the two times that star keeps at the end of ustar's prefix.
fn is_star(block: &Block) -> bool {
    let is_time = |field: &[u8]| matches!(field, [b'0'..=b'7', .., b' ']);
    block[257..].starts_with(tar_core::USTAR_MAGIC)
        && block[475] == 0
        && block[476..500].chunks(12).all(is_time)
}

fn short_path(header: &Header) -> Vec<u8> {
    // Like GNU tar, and unlike `Header::prefix`, this ignores the version after the magic.
    let ustar = header.as_ustar();
    match until_nul(&ustar.prefix) {
        prefix @ [_, ..] if ustar.magic == *tar_core::USTAR_MAGIC => {
            [prefix, header.path_bytes()].join(&b'/')
        }
        _ => header.path_bytes().to_vec(),
    }
}

fn read_padded(stream: &mut Stream, size: u64) -> Result<Vec<u8>> {
    let data = stream.read_vec(size)?;
    stream.skip(size.next_multiple_of(BLOCK as u64) - size)?;
    Ok(data)
}
