//! Reading the one zstd frame of a compressed stream. Its end is reported only if the frame is whole and nothing
//! follows it.

use std::io::{self, BufRead, Read};

use zstd::stream::raw::{DParameter, Decoder, InBuffer, Operation, OutBuffer};

use crate::{BUFFER_BYTES, malformed, truncated};

/// 128 MiB, the window of zstd's highest level. It bounds the memory that a sender can make us use.
const MAX_WINDOW_LOG: u32 = 27;

pub(crate) struct Unframed<R> {
    input: R,
    decoder: Decoder<'static>,
    output: Vec<u8>,
    consumed: usize,
    ended: bool,
}

impl<R: BufRead> Unframed<R> {
    pub(crate) fn new(input: R) -> io::Result<Self> {
        let mut decoder = Decoder::new()?;
        decoder.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG))?;
        Ok(Self { input, decoder, output: Vec::with_capacity(BUFFER_BYTES), consumed: 0, ended: false })
    }
}

impl<R: BufRead> BufRead for Unframed<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.output.len() {
            // After a full buffer the decoder may hold more, which must not wait for further input.
            let holds_more = !self.ended && self.output.len() == self.output.capacity();
            let available = if holds_more { &[] } else { self.input.fill_buf()? };
            match (self.ended, available.is_empty()) {
                (true, true) => break,
                (true, false) => return Err(malformed("bytes follow its zstd frame").into()),
                (false, true) if !holds_more => return Err(truncated().into()),
                (false, _) => {}
            }
            self.output.clear();
            self.consumed = 0;
            let mut input = InBuffer::around(available);
            let wanted = self.decoder.run(&mut input, &mut OutBuffer::around(&mut self.output));
            self.ended = wanted.map_err(|error| malformed(format!("zstd: {error}")))? == 0;
            let used = input.pos();
            self.input.consume(used);
        }
        Ok(&self.output[self.consumed..])
    }

    fn consume(&mut self, amount: usize) {
        self.consumed = self.output.len().min(self.consumed + amount);
    }
}

impl<R: BufRead> Read for Unframed<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(out)?;
        self.consume(len);
        Ok(len)
    }
}
