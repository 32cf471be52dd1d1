//! Decompression that can be taken up again in another process.
//!
//! A decoder reports [`Mark`]s: source offsets, each with the state needed to start afresh there.
//! That state includes every running checksum, so a resumed stream is checked like an unbroken one.

mod ahead;
mod buffer;
mod bzip2;
mod deflate;
mod framed;
mod gzip;
mod inflate;
mod inline;
mod lz4;
mod lzma;
mod parallel;
mod stream;
mod xz;
mod zstd;

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) use self::ahead::Ahead;
pub(crate) use self::buffer::{Buffer, Pool};
pub(crate) use self::deflate::{Deflate, Deflate64};
use self::framed::{Framed, Framing};
pub(crate) use self::inline::Inline;
pub(crate) use self::lzma::{Lzma, memory_limit as lzma_memory_limit};
pub(crate) use self::stream::{Piece, Pieces, Place, Stream};
use crate::archive::{Limits, Options, Result, damaged};
use crate::input::{Cursor, Input};

/// A compression format that wraps a whole file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Codec {
    Gzip,
    Zstd,
    Xz,
    Lz4,
    Bzip2,
    Lzma,
}

impl Codec {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Xz => "xz",
            Self::Lz4 => "lz4",
            Self::Bzip2 => "bzip2",
            Self::Lzma => "lzma",
        }
    }

    /// The codec whose magic number `head` begins with. `.lzma` has none.
    pub(crate) fn by_magic(head: &[u8]) -> Option<Self> {
        [
            (Self::Gzip, head.starts_with(gzip::MAGIC)),
            (Self::Zstd, head.starts_with(zstd::MAGIC)),
            (Self::Xz, head.starts_with(xz::MAGIC)),
            (Self::Lz4, head.starts_with(lz4::MAGIC) || head.starts_with(lz4::LEGACY_MAGIC)),
            (Self::Bzip2, bzip2::begins_stream(head)),
        ]
        .into_iter()
        .find_map(|(codec, found)| found.then_some(codec))
    }

    pub(crate) fn decoder(self, limits: &Limits) -> Box<dyn Decoder> {
        match self {
            Self::Gzip => Box::new(gzip::Gzip::default()),
            Self::Zstd => Box::new(Framed::new(zstd::Frames::new(limits))),
            Self::Xz => Box::new(Framed::new(xz::Blocks::new(limits))),
            Self::Lz4 => Box::new(lz4::Lz4::default()),
            Self::Bzip2 => Box::new(Framed::new(bzip2::Blocks::default())),
            Self::Lzma => Box::new(lzma::Lzma::alone(limits)),
        }
    }

    /// For codecs whose frames can be found without decoding them.
    fn framing(self, limits: &Limits) -> Option<Box<dyn Framing>> {
        match self {
            Self::Zstd => Some(Box::new(zstd::Frames::new(limits))),
            Self::Xz => Some(Box::new(xz::Blocks::new(limits))),
            Self::Bzip2 => Some(Box::new(bzip2::Blocks::default())),
            Self::Gzip | Self::Lz4 | Self::Lzma => None,
        }
    }
}

/// A restart point. The default is the start of the input.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark {
    pub(crate) source: u64,
    /// In the decoder's own encoding. Empty at the start of its data.
    pub(crate) state: Bytes,
}

/// How a stream ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// With a trailer, so it was not cut.
    Sealed,
    /// The input ran out, in a format that has no trailer.
    Open,
    /// With a trailer, but from this source offset on something else follows.
    Junk(u64),
}

/// What holds just after the bytes that it comes with.
#[derive(Debug)]
pub(crate) enum Event {
    More,
    Mark(Mark),
    End(Ending),
}

impl Event {
    fn mark(source: &Cursor, state: Vec<u8>) -> Self {
        Self::Mark(Mark { source: source.offset(), state: state.into() })
    }
}

pub(crate) trait Decoder: Send {
    /// Prepares to decode from the [`Mark`] that has this state.
    fn start(&mut self, state: &[u8]) -> Result<()>;

    /// Does a bounded amount of work, and says how much of `out` (never empty) it filled. It
    /// reports a mark only while `mark_due`, and is not called again after the end.
    fn step(&mut self, source: &mut Cursor, out: &mut [u8], mark_due: bool) -> Result<(usize, Event)>;
}

/// The decoded bytes of `input` from `place` on. A codec runs ahead on threads of its own.
pub(crate) fn open(
    codec: Option<Codec>,
    input: Arc<dyn Input>,
    options: &Options,
    place: Place,
) -> Result<Stream> {
    let Mark { source, state } = place.mark.clone();
    let inline = |cancelled| {
        Inline::new(Cursor::new(input.clone(), cancelled, source), Pool::default(), options.restart_interval)
    };
    let pieces: Box<dyn Pieces> = match codec {
        None => Box::new(inline(options.cancelled.clone())),
        Some(codec) => match codec.framing(&options.limits).filter(|_| options.jobs > 1) {
            Some(mut framing) => {
                framing.start(&state)?;
                Box::new(parallel::Parallel::spawn(framing, input, source, options)?)
            }
            None => {
                let mut ahead = Ahead::new(options.cancelled.clone());
                let mut inline = inline(ahead.stopped());
                inline.decode_with(codec.decoder(&options.limits), &state)?;
                ahead.spawn(move |send| {
                    loop {
                        let piece = inline.next_piece()?;
                        let last = matches!(piece.event, Event::End(_));
                        send(piece)?;
                        if last {
                            return Ok(());
                        }
                    }
                })?;
                Box::new(ahead)
            }
        },
    };
    Ok(Stream::new(pieces, place, options.cancelled.clone()))
}

/// Passes over zeros before a frame, and says how the data ends if no frame follows. Tape blocking
/// pads with zeros, and `bsdtar` still does so when it writes to a pipe.
fn seek_frame(
    source: &mut Cursor,
    codec: Codec,
    first: bool,
    begins_frame: impl Fn(&[u8]) -> bool,
) -> Result<Option<Ending>> {
    while !first && source.peek(1)?.first() == Some(&0) {
        let zeros = source.peek(1)?.iter().take_while(|&&byte| byte == 0).count();
        source.consume(zeros);
    }
    let at = source.offset();
    match source.peek(10)? {
        ahead if begins_frame(ahead) => Ok(None),
        ahead if first && ahead.len() < 10 => Err(crate::input::cut_short(at + ahead.len() as u64)),
        _ if first => Err(damaged!("the data does not begin like {}", codec.name())),
        [] => Ok(Some(Ending::Sealed)),
        _ => Ok(Some(Ending::Junk(at))),
    }
}

/// Whether `head` begins a skippable frame, which zstd and lz4 define alike.
pub(crate) fn is_skippable(head: &[u8]) -> bool {
    matches!(head, [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..])
}

pub(crate) fn skip_skippable(source: &mut Cursor) -> Result<()> {
    let [_, _, _, _, len @ ..] = source.array::<8>()?;
    source.skip(u32::from_le_bytes(len).into())
}
