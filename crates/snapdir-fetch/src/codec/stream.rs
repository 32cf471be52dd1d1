//! Decoded bytes in order, together with the restart point from which they can be had again.

use bytes::{Buf, Bytes};

use super::{Ending, Event, Mark};
use crate::archive::{ArchiveError, Cancelled, Result, damaged};
use crate::input::at_most;

pub(crate) struct Piece {
    pub(crate) data: Bytes,
    pub(crate) event: Event,
}

/// Where a [`Stream`] gets its bytes. It is not asked again after the end or an error.
pub(crate) trait Pieces: Send {
    fn next_piece(&mut self) -> Result<Piece>;

    /// Whether the bytes are the source's own, so that every offset is a restart point.
    fn is_plain(&self) -> bool {
        false
    }
}

/// A decoded offset, and how to get back to it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) mark: Mark,
    /// The decoded offset of `mark`.
    pub(crate) marked_at: u64,
    pub(crate) offset: u64,
}

impl Place {
    /// The start of data that lies at `source`.
    pub(crate) fn start(source: u64) -> Self {
        Self { mark: Mark { source, state: Bytes::new() }, marked_at: 0, offset: 0 }
    }
}

pub(crate) struct Stream<P: ?Sized = dyn Pieces> {
    pieces: Box<P>,
    cancelled: Cancelled,
    place: Place,
    /// The decoded offset of `piece`. After a resume it lags behind the place for a while.
    decoded: u64,
    piece: Piece,
}

impl<P: Pieces + ?Sized> Stream<P> {
    /// `pieces` must begin at the mark of `place`.
    pub(crate) fn new(pieces: Box<P>, place: Place, cancelled: Cancelled) -> Self {
        let piece = Piece { data: Bytes::new(), event: Event::More };
        Self { pieces, cancelled, decoded: place.marked_at, place, piece }
    }

    /// Forgets the bytes so far. The caller moves the returned source to the mark of `place`.
    pub(crate) fn reset(&mut self, place: Place) -> &mut P {
        self.piece = Piece { data: Bytes::new(), event: Event::More };
        self.decoded = place.marked_at;
        self.place = place;
        &mut self.pieces
    }

    pub(crate) fn offset(&self) -> u64 {
        self.place.offset
    }

    pub(crate) fn place(&self) -> Place {
        let mut place = self.place.clone();
        if self.pieces.is_plain() {
            place.mark.source += self.decoded - place.marked_at;
            place.marked_at = self.decoded;
        }
        place
    }

    /// Known once a read has come back empty.
    pub(crate) fn ending(&self) -> Option<Ending> {
        match self.piece.event {
            Event::End(ending) if self.piece.data.is_empty() => Some(ending),
            _ => None,
        }
    }

    /// Up to `max` bytes, without copying. Empty only at the end.
    pub(crate) fn take(&mut self, max: u64) -> Result<Bytes> {
        self.fill()?;
        let data = self.piece.data.split_to(at_most(max, self.piece.data.len()));
        self.passed(data.len());
        Ok(data)
    }

    /// Like [`Self::take`], where the end must not come yet.
    pub(crate) fn take_some(&mut self, max: u64) -> Result<Bytes> {
        let data = self.take(max)?;
        if data.is_empty() {
            return Err(damaged!(
                "the archive is truncated: it ends inside a member, at byte {}",
                self.offset()
            ));
        }
        Ok(data)
    }

    /// Fills `out`, or as much of it as there is before the end.
    pub(crate) fn read(&mut self, out: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < out.len() {
            self.fill()?;
            let len = self.piece.data.len().min(out.len() - filled);
            if len == 0 {
                break;
            }
            self.piece.data.copy_to_slice(&mut out[filled..filled + len]);
            self.passed(len);
            filled += len;
        }
        Ok(filled)
    }

    /// Exactly `len` bytes. Memory is taken only as they arrive.
    pub(crate) fn read_vec(&mut self, len: u64) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        while (out.len() as u64) < len {
            out.extend_from_slice(&self.take_some(len - out.len() as u64)?);
        }
        Ok(out)
    }

    /// Drops exactly `len` bytes.
    pub(crate) fn skip(&mut self, mut len: u64) -> Result<()> {
        while len > 0 {
            len -= self.take_some(len)?.len() as u64;
        }
        Ok(())
    }

    /// Makes the piece begin at the place. It is empty afterwards only at the end.
    fn fill(&mut self) -> Result<()> {
        loop {
            if self.decoded < self.place.offset {
                let again = at_most(self.place.offset - self.decoded, self.piece.data.len());
                self.piece.data.advance(again);
                self.decoded += again as u64;
            }
            if !self.piece.data.is_empty() {
                return Ok(());
            }
            self.adopt_mark();
            match self.piece.event {
                Event::End(_) if self.decoded < self.place.offset => return Err(ArchiveError::BadPosition),
                Event::End(_) => return Ok(()),
                _ if (self.cancelled)() => return Err(ArchiveError::Cancelled),
                _ => self.piece = self.pieces.next_piece()?,
            }
        }
    }

    fn passed(&mut self, len: usize) {
        self.decoded += len as u64;
        self.place.offset = self.decoded;
        if self.piece.data.is_empty() {
            self.adopt_mark();
        }
    }

    fn adopt_mark(&mut self) {
        if let Event::Mark(mark) = &mut self.piece.event {
            self.place.mark = std::mem::take(mark);
            self.place.marked_at = self.decoded;
            self.piece.event = Event::More;
        }
    }
}
