//! Codecs in two halves: one finds the frames in the source, the other decodes a frame on its own.
//!
//! The halves run together here, or on separate threads in [`super::parallel`].

use bytes::{Buf, Bytes};

use super::{Decoder, Ending, Event, Mark};
use crate::archive::{Result, damaged};
use crate::input::Cursor;

pub(super) enum Feed {
    /// The next bytes of a frame. Never empty.
    Data(Bytes),
    /// The frame is complete, and what follows does not depend on it.
    Boundary(Mark),
    End(Ending),
}

/// Cuts the source into self-contained frames, and checks whatever spans them.
pub(super) trait Framing: Send {
    /// See [`Decoder::start`].
    fn start(&mut self, state: &[u8]) -> Result<()>;

    fn next_feed(&mut self, source: &mut Cursor) -> Result<Feed>;

    fn engine(&self) -> Box<dyn Engine>;
}

pub(super) struct Progress {
    pub(super) read: usize,
    pub(super) written: usize,
    /// The frame was decoded, checked and written out in full.
    pub(super) ended: bool,
}

/// A library's decoder. After the end of one frame it takes the next.
pub(super) trait Engine: Send {
    fn run(&mut self, input: &[u8], out: &mut [u8]) -> Result<Progress>;
}

/// Drives an engine from a series of feeds.
pub(super) struct Pump {
    engine: Box<dyn Engine>,
    input: Bytes,
    in_frame: bool,
    /// The engine ran out of room, so it may hold more output.
    backed_up: bool,
}

impl Pump {
    pub(super) fn new(engine: Box<dyn Engine>) -> Self {
        Self { engine, input: Bytes::new(), in_frame: false, backed_up: false }
    }

    pub(super) fn step(
        &mut self,
        feed: impl FnOnce() -> Result<Feed>,
        out: &mut [u8],
    ) -> Result<(usize, Event)> {
        if self.input.is_empty() && !self.backed_up {
            match feed()? {
                Feed::Data(data) => self.input = data,
                _ if self.in_frame => return Err(damaged!("a compressed block is incomplete")),
                Feed::Boundary(mark) => return Ok((0, Event::Mark(mark))),
                Feed::End(ending) => return Ok((0, Event::End(ending))),
            }
        }
        let Progress { read, written, ended } = self.engine.run(&self.input, out)?;
        if read == 0 && written == 0 && !ended && !self.input.is_empty() {
            return Err(damaged!("a compressed block cannot be decoded"));
        }
        self.input.advance(read);
        self.in_frame = !ended;
        self.backed_up = !ended && written == out.len();
        Ok((written, Event::More))
    }
}

pub(super) struct Framed<F> {
    framing: F,
    pump: Pump,
}

impl<F: Framing> Framed<F> {
    pub(super) fn new(framing: F) -> Self {
        Self { pump: Pump::new(framing.engine()), framing }
    }
}

impl<F: Framing> Decoder for Framed<F> {
    fn start(&mut self, state: &[u8]) -> Result<()> {
        if self.pump.in_frame || !self.pump.input.is_empty() {
            self.pump = Pump::new(self.framing.engine());
        }
        self.framing.start(state)
    }

    fn step(&mut self, source: &mut Cursor, out: &mut [u8], mark_due: bool) -> Result<(usize, Event)> {
        match self.pump.step(|| self.framing.next_feed(source), out)? {
            (written, Event::Mark(_)) if !mark_due => Ok((written, Event::More)),
            step => Ok(step),
        }
    }
}

/// Source bytes that go to the engine as they are.
#[derive(Default)]
pub(super) struct Passage(pub(super) u64);

impl Passage {
    pub(super) fn next_feed(&mut self, source: &mut Cursor) -> Result<Option<Feed>> {
        if self.0 == 0 {
            return Ok(None);
        }
        let data = source.take_some(self.0)?;
        self.0 -= data.len() as u64;
        Ok(Some(Feed::Data(data)))
    }
}
