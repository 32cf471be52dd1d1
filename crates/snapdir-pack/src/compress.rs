//! Writing the one zstd frame of a compressed stream (RFC 8878).
//!
//! A frame may open with raw blocks, which cost nothing to make and leave the decoder in its initial state. A
//! fresh encoder can therefore take over at any block, once. That is how a stream stays uncompressed for as long
//! as the link keeps up.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use zstd::stream::raw::{CParameter, Encoder, InBuffer, Operation, OutBuffer};

const LEVEL: i32 = 1;
const WINDOW_LOG: u8 = 19;
/// The magic number; no content size, checksum or dictionary; the window.
const FRAME_HEADER: [u8; 6] = [0x28, 0xb5, 0x2f, 0xfd, 0, (WINDOW_LOG - 10) << 3];
const BLOCK_HEADER_BYTES: usize = 3;
const BLOCK_BYTES: usize = 128 << 10;
/// A stream that ends within this much is compressed outright: the buffers of a link would hide its speed.
const SHORT_STREAM_BYTES: usize = 2 << 20;
/// A block is compressed on trial this seldom, unless the link has just left so much time to spare.
const BLOCKS_PER_TRIAL: u64 = 64;
const LONG_WAIT: Duration = Duration::from_millis(10);

/// Weighs the time spent waiting for the link against the time that compressing would take.
#[derive(Debug, Default)]
struct Balance {
    /// What compressing a block takes, in seconds, and the share of it that this removes.
    cost: f64,
    saving: f64,
    /// The seconds that compressing would have gained of late.
    gain: f64,
}

impl Balance {
    /// A gain that one hiccup of the receiver does not reach, and the most that a fast start counts for.
    const MARGIN: f64 = 0.1;

    fn try_out(&mut self, block: &[u8]) -> io::Result<()> {
        let start = Instant::now();
        let compressed = zstd::bulk::compress(block, LEVEL)?;
        self.cost = start.elapsed().as_secs_f64();
        self.saving = 1.0 - compressed.len() as f64 / block.len() as f64;
        Ok(())
    }

    /// Whether to compress, now that a raw block took `waited` to write.
    fn tips(&mut self, waited: Duration) -> bool {
        let gained = (waited.as_secs_f64() * self.saving - self.cost).min(Self::MARGIN / 3.0);
        self.gain = (self.gain + gained).max(-Self::MARGIN);
        self.gain > Self::MARGIN
    }
}

enum Mode {
    /// Nothing is written yet, in case the stream is short.
    Holding(Vec<u8>),
    /// The block being filled, after room for its header.
    Raw(Vec<u8>),
    Compressing(Compressor),
}

/// Wraps what is written in a frame. The frame is whole only after [`finish`](Self::finish).
pub(crate) struct Frame<W> {
    out: W,
    mode: Mode,
    balance: Balance,
    raw_blocks: u64,
    last_wait: Duration,
}

impl<W: Write> Frame<W> {
    /// An `adaptive` frame compresses only if that is faster than `out` takes the bytes.
    pub(crate) fn new(mut out: W, adaptive: bool) -> io::Result<Self> {
        out.write_all(&FRAME_HEADER)?;
        let mode = if adaptive { Mode::Holding(Vec::new()) } else { Mode::Compressing(Compressor::new()?) };
        Ok(Self { out, mode, balance: Balance::default(), raw_blocks: 0, last_wait: Duration::ZERO })
    }

    pub(crate) fn get_mut(&mut self) -> &mut W {
        &mut self.out
    }

    /// Whether the link proved slower than the compressor.
    pub(crate) fn link_is_slow(&self) -> bool {
        self.raw_blocks > 0 && matches!(self.mode, Mode::Compressing(_))
    }

    pub(crate) fn finish(&mut self) -> io::Result<()> {
        self.drain(true)
    }

    /// Writes out all that was taken in.
    fn drain(&mut self, last: bool) -> io::Result<()> {
        if let Mode::Holding(_) = self.mode {
            self.release(Mode::Compressing(Compressor::new()?))?;
        }
        match &mut self.mode {
            Mode::Compressing(compressor) => compressor.drain(&mut self.out, last)?,
            Mode::Raw(block) => write_raw_block(&mut self.out, block, last)?,
            Mode::Holding(_) => {}
        }
        self.out.flush()
    }

    fn release(&mut self, next: Mode) -> io::Result<()> {
        match std::mem::replace(&mut self.mode, next) {
            Mode::Holding(held) => self.write_all(&held),
            _ => Ok(()),
        }
    }
}

impl<W: Write> Write for Frame<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.mode {
            Mode::Holding(held) if held.len() + bytes.len() <= SHORT_STREAM_BYTES => held.write(bytes),
            Mode::Holding(_) => {
                self.release(Mode::Raw(vec![0; BLOCK_HEADER_BYTES]))?;
                self.write(bytes)
            }
            Mode::Raw(block) => {
                let room = BLOCK_HEADER_BYTES + BLOCK_BYTES - block.len();
                let taken = block.write(&bytes[..room.min(bytes.len())])?;
                if taken == room {
                    if self.raw_blocks.is_multiple_of(BLOCKS_PER_TRIAL) || self.last_wait > LONG_WAIT {
                        self.balance.try_out(block)?;
                    }
                    self.raw_blocks += 1;
                    let start = Instant::now();
                    write_raw_block(&mut self.out, block, false)?;
                    self.last_wait = start.elapsed();
                    if self.balance.tips(self.last_wait) {
                        self.mode = Mode::Compressing(Compressor::new()?);
                    }
                }
                Ok(taken)
            }
            Mode::Compressing(compressor) => compressor.write(&mut self.out, bytes).map(|()| bytes.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.drain(false)
    }
}

fn write_raw_block(out: &mut impl Write, block: &mut Vec<u8>, last: bool) -> io::Result<()> {
    let header = ((block.len() - BLOCK_HEADER_BYTES) as u32) << 3 | u32::from(last);
    block[..BLOCK_HEADER_BYTES].copy_from_slice(&header.to_le_bytes()[..BLOCK_HEADER_BYTES]);
    let result = out.write_all(block);
    block.truncate(BLOCK_HEADER_BYTES);
    result
}

/// An encoder whose blocks go into a frame that is already open.
struct Compressor {
    encoder: Encoder<'static>,
    output: Vec<u8>,
    header_dropped: bool,
}

impl Compressor {
    fn new() -> io::Result<Self> {
        let mut encoder = Encoder::new(LEVEL)?;
        encoder.set_parameter(CParameter::WindowLog(WINDOW_LOG.into()))?;
        // An encoder that meets the end at once would put the content's size in its header.
        let mut output = Vec::with_capacity(2 * BLOCK_BYTES);
        encoder.run(&mut InBuffer::around(&[]), &mut OutBuffer::around(&mut output))?;
        Ok(Self { encoder, output, header_dropped: false })
    }

    fn write(&mut self, out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
        let mut input = InBuffer::around(bytes);
        while input.pos() < bytes.len() {
            self.encoder.run(&mut input, &mut OutBuffer::around(&mut self.output))?;
            self.emit(out)?;
        }
        Ok(())
    }

    fn drain(&mut self, out: &mut impl Write, last: bool) -> io::Result<()> {
        loop {
            let output = &mut OutBuffer::around(&mut self.output);
            let left = if last { self.encoder.finish(output, true) } else { self.encoder.flush(output) }?;
            self.emit(out)?;
            if left == 0 {
                return Ok(());
            }
        }
    }

    fn emit(&mut self, out: &mut impl Write) -> io::Result<()> {
        let mut blocks = &self.output[..];
        if !self.header_dropped && !blocks.is_empty() {
            blocks = blocks
                .strip_prefix(&FRAME_HEADER)
                .ok_or_else(|| io::Error::other("the zstd library chose an unexpected frame header"))?;
            self.header_dropped = true;
        }
        let result = out.write_all(blocks);
        self.output.clear();
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn blocks_until_tipped(saving: f64, waits: impl IntoIterator<Item = u64>) -> Option<usize> {
        let mut balance = Balance { cost: 300e-6, saving, gain: 0.0 };
        waits.into_iter().position(|micros| balance.tips(Duration::from_micros(micros)))
    }

    #[test]
    fn compression_starts_only_where_it_gains_time() {
        let steady = |micros| std::iter::repeat_n(micros, 100_000);
        assert_eq!(blocks_until_tipped(0.8, steady(100)), None, "ten gigabits");
        assert!(blocks_until_tipped(0.8, steady(1_100)).unwrap() < 200, "one gigabit");
        assert!(blocks_until_tipped(0.8, steady(130_000)).unwrap() < 4, "one megabyte a second");
        assert_eq!(blocks_until_tipped(0.0, steady(130_000)), None, "data that does not compress");
        assert_eq!(blocks_until_tipped(0.8, steady(100).chain([5_000_000]).chain(steady(100))), None);
        assert!(blocks_until_tipped(0.8, steady(100).chain(steady(130_000))).unwrap() < 100_010);
    }

    #[test]
    fn a_frame_decodes_wherever_the_encoder_takes_over() {
        let text: Vec<u8> = (0..300_000).flat_map(|n| format!("{:>9}\n", n / 3).into_bytes()).collect();
        for raw_bytes in [17 * BLOCK_BYTES, 20 * BLOCK_BYTES] {
            for total in [raw_bytes, raw_bytes + 1, text.len()] {
                let mut frame = Frame::new(Vec::new(), true).unwrap();
                frame.write_all(&text[..raw_bytes]).unwrap();
                frame.mode = Mode::Compressing(Compressor::new().unwrap());
                frame.write_all(&text[raw_bytes..total]).unwrap();
                frame.finish().unwrap();
                assert!(frame.out.len() < raw_bytes + (total - raw_bytes) / 2 + 100);
                assert!(zstd::decode_all(&frame.out[..]).unwrap() == text[..total]);
            }
        }
    }
}
