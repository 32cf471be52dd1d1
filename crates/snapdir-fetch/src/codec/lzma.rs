//! Bare LZMA, as in a `.lzma` file or a zip member, and what xz shares with it. No restart points.

use liblzma::stream::{Action, Error, Status, Stream};

use super::framed::Progress;
use super::{Codec, Decoder, Event, seek_frame};
use crate::archive::{ArchiveError, Limits, Result, damaged};
use crate::input::{Cursor, cut_short};

pub(crate) struct Lzma {
    limits: Limits,
    /// For a zip member: its size, which a `.lzma` file has in its header.
    zip_size: Option<u64>,
    stream: Option<Stream>,
}

impl Lzma {
    pub(super) fn alone(limits: &Limits) -> Self {
        Self { limits: limits.clone(), zip_size: None, stream: None }
    }

    pub(crate) fn in_zip(limits: &Limits, size: u64) -> Self {
        Self { zip_size: Some(size), ..Self::alone(limits) }
    }

    fn begin(&self, source: &mut Cursor, out: &mut [u8]) -> Result<Stream> {
        let header = match self.zip_size {
            None => source.array::<13>()?.to_vec(),
            // Two bytes of version, and the length of the properties.
            Some(size) => match source.array::<9>()? {
                // 7-Zip allows more context bits than the four that liblzma does.
                [_, _, 5, 0, bits @ ..225, ..] if bits % 9 + bits / 9 % 5 > 4 => {
                    return Err(ArchiveError::Unsupported("LZMA in a zip with lc + lp above 4".into()));
                }
                [_, _, 5, 0, properties @ ..] => [&properties[..], &size.to_le_bytes()].concat(),
                _ => return Err(damaged!("invalid lzma properties")),
            },
        };
        let error = |cause| error(cause, Codec::Lzma, &self.limits);
        let mut stream = Stream::new_lzma_decoder(memory_limit(&self.limits)).map_err(error)?;
        run(&mut stream, &header, out).map_err(error)?;
        Ok(stream)
    }
}

impl Decoder for Lzma {
    fn start(&mut self, state: &[u8]) -> Result<()> {
        self.stream = None;
        if state.is_empty() { Ok(()) } else { Err(ArchiveError::BadPosition) }
    }

    fn step(&mut self, source: &mut Cursor, out: &mut [u8], _mark_due: bool) -> Result<(usize, Event)> {
        let Some(stream) = &mut self.stream else {
            self.stream = Some(self.begin(source, out)?);
            return Ok((0, Event::More));
        };
        let Progress { read, written, ended } =
            run(stream, source.peek(1)?, out).map_err(|cause| error(cause, Codec::Lzma, &self.limits))?;
        source.consume(read);
        if ended && let Some(ending) = seek_frame(source, Codec::Lzma, false, |_| false)? {
            return Ok((written, Event::End(ending)));
        }
        if read == 0 && written == 0 {
            return Err(cut_short(source.offset()));
        }
        Ok((written, Event::More))
    }
}

/// The window's limit, and room for the decoder's tables.
pub(crate) fn memory_limit(limits: &Limits) -> u64 {
    limits.max_window.saturating_add(256 << 10)
}

pub(super) fn run(stream: &mut Stream, input: &[u8], out: &mut [u8]) -> std::result::Result<Progress, Error> {
    let before = (stream.total_in(), stream.total_out());
    let status = stream.process(input, out, Action::Run)?;
    Ok(Progress {
        read: (stream.total_in() - before.0) as usize,
        written: (stream.total_out() - before.1) as usize,
        ended: status == Status::StreamEnd,
    })
}

pub(super) fn error(error: Error, codec: Codec, limits: &Limits) -> ArchiveError {
    let name = codec.name();
    match error {
        Error::MemLimit => limits.window_exceeded(format!("the {name} dictionary")),
        Error::Mem => ArchiveError::out_of_memory(name),
        // A block's header has a checksum, so this is no accident.
        Error::Options if codec == Codec::Xz => ArchiveError::Unsupported("this xz filter".into()),
        _ => damaged!("invalid {name} data, or a wrong checksum"),
    }
}
