//! Raw deflate (RFC 1951), restartable between blocks, and Deflate64, which is not.

use deflate64::InflaterManaged;

use super::inflate::Inflate;
use super::{Decoder, Ending, Event};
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

#[derive(Default)]
pub(crate) struct Deflate64(Option<Box<InflaterManaged>>);

impl Decoder for Deflate64 {
    fn start(&mut self, state: &[u8]) -> Result<()> {
        self.0 = None;
        if state.is_empty() { Ok(()) } else { Err(ArchiveError::BadPosition) }
    }

    fn step(&mut self, source: &mut Cursor, out: &mut [u8], _mark_due: bool) -> Result<(usize, Event)> {
        let inflater = self.0.get_or_insert_with(|| Box::new(InflaterManaged::new()));
        let result = inflater.inflate(source.peek(1)?, out);
        source.consume(result.bytes_consumed);
        if result.data_error || inflater.errored() {
            Err(damaged!("invalid Deflate64 data"))
        } else if inflater.finished() {
            Ok((result.bytes_written, Event::End(Ending::Sealed)))
        } else if result.bytes_consumed == 0 && result.bytes_written == 0 {
            Err(cut_short(source.offset()))
        } else {
            Ok((result.bytes_written, Event::More))
        }
    }
}
