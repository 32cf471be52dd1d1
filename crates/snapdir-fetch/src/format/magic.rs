//! What the first bytes say. A short magic counts only together with what must follow it, so that
//! an ordinary file is not taken for an archive by chance.

use std::sync::Arc;

use super::Layout;
use super::name::{Inside, Shape};
use crate::archive::{ArchiveError, Options, Result, SEVENZ_MAGIC, TAR_BLOCK, looks_like_tar};
use crate::codec::{Codec, Event, is_skippable, skip_skippable};
use crate::input::{Cursor, Input};

/// The length of the empty archive that tar writes: one record of zeros.
const EMPTY_TAR: usize = 20 * TAR_BLOCK;
/// How much is looked at: enough to tell the empty tar from a longer run of zeros.
const HEAD: usize = EMPTY_TAR + 1;

const REFUSED: &[(&[u8], &str)] = &[
    (b"Rar!\x1a\x07\0", "RAR"),
    (b"Rar!\x1a\x07\x01\0", "RAR"),
    (b"LZIP\x01", "lzip"),
    (b"\x89LZO\0\r\n\x1a\n", "lzop"),
];

/// A member, the end record of an empty zip, and the two markers that begin a split one.
const ZIP: &[&[u8]] =
    &[b"PK\x03\x04", b"PK\x05\x06\0\0\0\0\0\0\0\0", b"PK\x07\x08PK\x03\x04", b"PK00PK\x03\x04"];

pub(super) enum Found {
    Layout(Layout),
    Refused(&'static str),
    Nothing,
}

pub(super) struct Probe<'a> {
    pub(super) input: &'a Arc<dyn Input>,
    pub(super) options: &'a Options,
}

impl Probe<'_> {
    fn cursor(&self) -> Cursor {
        Cursor::new(self.input.clone(), self.options.cancelled.clone(), 0)
    }

    pub(super) fn head(&self) -> Result<Vec<u8>> {
        let mut source = self.cursor();
        let head = source.peek(HEAD)?;
        Ok(head[..head.len().min(HEAD)].to_vec())
    }

    /// The first decoded bytes, and whether they came without a fault in the data. The reader
    /// will meet such a fault again, and report it.
    pub(super) fn decoded_head(&self, codec: Codec) -> Result<(Vec<u8>, bool)> {
        let (mut source, mut decoder) = (self.cursor(), codec.decoder(&self.options.limits));
        decoder.start(&[])?;
        let (mut head, mut len) = (vec![0; HEAD], 0);
        let sound = loop {
            // The first block alone, so that a fault just after it cannot hide it.
            let until = if len < TAR_BLOCK { TAR_BLOCK } else { HEAD };
            match decoder.step(&mut source, &mut head[len..until], false) {
                Ok((written, event)) => {
                    len += written;
                    if len == HEAD || matches!(event, Event::End(_)) {
                        break true;
                    }
                }
                Err(ArchiveError::Damaged(_)) => break false,
                // Any bytes can be read as a `.lzma` header that asks for too much.
                Err(ArchiveError::Limit { .. } | ArchiveError::Resources(_)) if codec == Codec::Lzma => {
                    break false;
                }
                Err(error) => return Err(error),
            }
        };
        head.truncate(len);
        Ok((head, sound))
    }

    /// The layout of data that is taken to have this shape.
    pub(super) fn resolve(&self, shape: Shape) -> Result<Layout> {
        match shape {
            Shape::Exactly(layout) => Ok(layout),
            Shape::Codec(codec) => Ok(layout_inside(codec, &self.decoded_head(codec)?.0, false)),
            Shape::AnyCodec(inside) => Ok(match (inside, self.identify(inside == Inside::Archive)?) {
                (Inside::File, Found::Layout(found)) => {
                    found.codec().map_or(Layout::Whole, Layout::Compressed)
                }
                (Inside::Archive, Found::Layout(Layout::Compressed(codec))) => Layout::Tar(Some(codec)),
                (_, Found::Layout(found)) => found,
                (Inside::Archive, _) => Layout::Tar(self.codec(&self.head()?)?),
                _ => self.codec(&self.head()?)?.map_or(Layout::Whole, Layout::Compressed),
            }),
        }
    }

    /// Zeros alone could be any file, so they count as the empty tar only if `may_be_empty_tar`.
    pub(super) fn identify(&self, may_be_empty_tar: bool) -> Result<Found> {
        let head = self.head()?;
        // A tar begins with a name, which can look like any magic.
        if is_tar(&head, may_be_empty_tar) {
            return Ok(Found::Layout(Layout::Tar(None)));
        }
        if ZIP.iter().any(|magic| head.starts_with(magic)) {
            return Ok(Found::Layout(Layout::Zip));
        }
        if head.starts_with(SEVENZ_MAGIC) {
            return Ok(Found::Layout(Layout::SevenZ));
        }
        if let Some((_, format)) = REFUSED.iter().find(|(magic, _)| head.starts_with(magic)) {
            return Ok(Found::Refused(format));
        }
        if is_compress(&head) {
            return Ok(Found::Refused(".Z (compress)"));
        }
        let Some(codec) = self.codec(&head)? else { return Ok(Found::Nothing) };
        let (decoded, sound) = self.decoded_head(codec)?;
        let layout = layout_inside(codec, &decoded, may_be_empty_tar);
        let certain = match codec {
            _ if matches!(layout, Layout::Tar(_)) => true,
            Codec::Gzip => sound || has_usual_gzip_header(&head),
            Codec::Lzma => false,
            _ => true,
        };
        Ok(if certain { Found::Layout(layout) } else { Found::Nothing })
    }

    fn codec(&self, head: &[u8]) -> Result<Option<Codec>> {
        if !is_skippable(head) {
            // Nearly every `.lzma` file has these properties, and a dictionary of whole 64 KiB.
            return Ok(Codec::by_magic(head).or(head.starts_with(b"\x5d\0\0").then_some(Codec::Lzma)));
        }
        let mut source = self.cursor();
        while is_skippable(source.peek(4)?) {
            match skip_skippable(&mut source) {
                Err(ArchiveError::Damaged(_)) => return Ok(None),
                skipped => skipped?,
            }
        }
        Ok(Codec::by_magic(source.peek(4)?).filter(|codec| matches!(codec, Codec::Zstd | Codec::Lz4)))
    }
}

/// Whether this is a zip from `torch.save`, which is often published as `.bin`: it begins with `NAME/data.pkl`.
pub(super) fn is_pytorch(head: &[u8]) -> bool {
    let first_name = || {
        let len = u16::from_le_bytes(*head.get(26..)?.first_chunk()?);
        head.get(30..30 + usize::from(len)).filter(|_| head.starts_with(ZIP[0]))
    };
    first_name().and_then(|name| name.strip_suffix(b"/data.pkl")).is_some_and(|dir| !dir.contains(&b'/'))
}

fn is_tar(head: &[u8], may_be_empty: bool) -> bool {
    looks_like_tar(head) || (may_be_empty && head == [0; EMPTY_TAR])
}

fn layout_inside(codec: Codec, decoded: &[u8], may_be_empty_tar: bool) -> Layout {
    if is_tar(decoded, may_be_empty_tar) { Layout::Tar(Some(codec)) } else { Layout::Compressed(codec) }
}

/// Whether the flags, the level and the operating system have values that RFC 1952 defines.
fn has_usual_gzip_header(head: &[u8]) -> bool {
    matches!(head, [_, _, _, 0..0x20, _, _, _, _, 0 | 2 | 4, 0..=13 | 255, ..])
}

/// Whether this is the output of `compress`: its magic, and then 9-bit codes that each name a byte
/// or a table entry made so far.
fn is_compress(head: &[u8]) -> bool {
    let [0x1f, 0x9d, 0x89..=0x90, codes @ ..] = head else { return false };
    (0..(codes.len() * 8 / 9).min(64)).all(|index| {
        let (byte, shift) = (index * 9 / 8, index * 9 % 8);
        usize::from(u16::from_le_bytes([codes[byte], codes[byte + 1]]) >> shift & 0x1ff) <= 256 + index
    })
}
