//! Raw deflate (RFC 1951), restartable between blocks, and Deflate64, restartable between symbols.

use deflate64::InflaterManaged;

use super::inflate::Inflate;
use super::{Decoder, Ending, Event, Mark};
use crate::archive::{ArchiveError, Result, damaged};
use crate::input::{Cursor, cut_short};

#[derive(Default)]
pub(crate) struct Deflate {
    inflate: Option<Inflate>,
    /// A block may begin inside it.
    last_byte: Option<u8>,
}

impl Deflate {
    fn inflate(&mut self) -> Result<&mut Inflate> {
        match &mut self.inflate {
            Some(inflate) => Ok(inflate),
            unmade => Ok(unmade.insert(Inflate::new()?)),
        }
    }
}

impl Decoder for Deflate {
    fn start(&mut self, state: &[u8]) -> Result<()> {
        self.last_byte = None;
        match state {
            [] => self.inflate()?.reset(0, 0, &[]),
            [bits, value, window @ ..] => self.inflate()?.reset(*bits, *value, window),
            _ => Err(ArchiveError::BadPosition),
        }
    }

    fn step(&mut self, source: &mut Cursor, out: &mut [u8], mark_due: bool) -> Result<(usize, Event)> {
        let input = source.peek(1)?;
        let progress = self.inflate()?.run(input, out, mark_due)?;
        self.last_byte = input[..progress.read].last().copied().or(self.last_byte);
        let starved = input.is_empty() && progress.written == 0;
        source.consume(progress.read);
        let event = match (self.inflate()?.bits_before_block(), self.last_byte) {
            _ if progress.ended => Event::End(Ending::Sealed),
            (Some(bits), Some(byte)) if mark_due && !starved => {
                let unused = (u16::from(byte) >> (8 - bits)) as u8;
                Event::mark(source, [&[bits, unused][..], &self.inflate()?.window()].concat())
            }
            // Stopping at a block is progress too: the last one may lie in bits already read.
            _ if starved && mark_due => return self.step(source, out, false),
            _ if starved => return Err(cut_short(source.offset())),
            _ => Event::More,
        };
        Ok((progress.written, event))
    }
}

pub(crate) struct Deflate64 {
    inflater: Box<InflaterManaged>,
    /// Bytes that the inflater has taken since the start of the data.
    consumed: u64,
}

impl Default for Deflate64 {
    fn default() -> Self {
        Self { inflater: Box::new(InflaterManaged::new()), consumed: 0 }
    }
}

impl Decoder for Deflate64 {
    fn start(&mut self, state: &[u8]) -> Result<()> {
        *self = Self::default();
        if !state.is_empty() {
            let restored = self.inflater.restore_from_checkpoint(state).ok_or(ArchiveError::BadPosition)?;
            self.consumed = restored.input_bytes_to_skip;
        }
        Ok(())
    }

    fn step(&mut self, source: &mut Cursor, out: &mut [u8], mark_due: bool) -> Result<(usize, Event)> {
        let result = self.inflater.inflate(source.peek(1)?, out);
        source.consume(result.bytes_consumed);
        self.consumed += result.bytes_consumed as u64;
        if result.data_error || self.inflater.errored() {
            return Err(damaged!("invalid Deflate64 data"));
        } else if self.inflater.finished() {
            return Ok((result.bytes_written, Event::End(Ending::Sealed)));
        } else if result.bytes_consumed == 0 && result.bytes_written == 0 {
            return Err(cut_short(source.offset()));
        }
        // The checkpoint is at the last whole symbol, which may be a few bytes back.
        let mark = mark_due.then(|| self.inflater.checkpoint()).flatten().and_then(|(state, at)| {
            let back = self.consumed.checked_sub(at.input_bytes_to_skip)?;
            Some(Mark { source: source.offset().checked_sub(back)?, state: state.into() })
        });
        Ok((result.bytes_written, mark.map_or(Event::More, Event::Mark)))
    }
}
