//! Runs a decoder on the caller's thread, and paces its restart points.

use super::{Decoder, Ending, Event, Piece, Pieces, Pool};
use crate::archive::{ArchiveError, Result};
use crate::input::Cursor;

/// Decoded bytes count this much less than source bytes towards the next restart point.
const DECODED_DISCOUNT: u64 = 32;

pub(crate) struct Inline {
    pub(crate) source: Cursor,
    /// Without one, the source's bytes pass through.
    decoder: Option<Box<dyn Decoder>>,
    pool: Pool,
    interval: u64,
    marked_source: u64,
    decoded_since_mark: u64,
    /// Held back while the bytes decoded before it are read.
    failure: Option<ArchiveError>,
}

impl Inline {
    pub(crate) fn new(source: Cursor, pool: Pool, interval: u64) -> Self {
        Self { source, decoder: None, pool, interval, marked_source: 0, decoded_since_mark: 0, failure: None }
    }

    /// Decodes from the source's offset, which is that of the mark with this `state`.
    pub(crate) fn decode_with(&mut self, mut decoder: Box<dyn Decoder>, state: &[u8]) -> Result<()> {
        decoder.start(state)?;
        self.decoder = Some(decoder);
        (self.marked_source, self.decoded_since_mark, self.failure) = (self.source.offset(), 0, None);
        Ok(())
    }

    /// Goes back to passing bytes through.
    pub(crate) fn take_decoder(&mut self) -> Option<Box<dyn Decoder>> {
        self.decoder.take()
    }
}

impl Pieces for Inline {
    fn next_piece(&mut self) -> Result<Piece> {
        let Some(decoder) = &mut self.decoder else {
            let data = self.source.take(u64::MAX)?;
            let event = if data.is_empty() { Event::End(Ending::Open) } else { Event::More };
            return Ok(Piece { data, event });
        };
        if let Some(error) = self.failure.take() {
            return Err(error);
        }
        let (piece, result) = self.pool.gather(|out| {
            let read = self.source.offset().saturating_sub(self.marked_source);
            let due = read.max(self.decoded_since_mark / DECODED_DISCOUNT) >= self.interval;
            let (written, event) = decoder.step(&mut self.source, out, due)?;
            self.decoded_since_mark += written as u64;
            if let Event::Mark(mark) = &event {
                (self.marked_source, self.decoded_since_mark) = (mark.source, 0);
            }
            Ok((written, event))
        });
        self.failure = result.err();
        Ok(piece)
    }

    fn is_plain(&self) -> bool {
        self.decoder.is_none()
    }
}
