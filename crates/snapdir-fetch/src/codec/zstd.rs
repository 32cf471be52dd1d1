//! zstd (RFC 8878). Block headers give a frame's end; inside a frame there is no restart point.

use ::zstd::zstd_safe::{self, DCtx, DParameter, InBuffer, OutBuffer};
use bytes::Bytes;
use snapdir_util::record::Fields;

use super::framed::{Engine, Feed, Framing, Passage, Progress};
use super::{Codec, Mark, is_skippable, seek_frame, skip_skippable};
use crate::archive::{ArchiveError, Limits, Result, damaged};
use crate::input::{Cursor, cut_short};

pub(super) const MAGIC: &[u8] = b"\x28\xb5\x2f\xfd";
const MAX_HEADER: usize = 18;
/// The most that the library decodes.
const MAX_WINDOW_LOG: u32 = if usize::BITS == 64 { 31 } else { 30 };

enum Next {
    Frame { first: bool },
    Block { checksum_len: u64 },
    Boundary,
}

pub(super) struct Frames {
    limits: Limits,
    next: Next,
    passage: Passage,
}

impl Frames {
    pub(super) fn new(limits: &Limits) -> Self {
        Self { limits: limits.clone(), next: Next::Frame { first: true }, passage: Passage(0) }
    }

    fn begin_frame(&mut self, source: &mut Cursor) -> Result<()> {
        let at = source.offset();
        let ahead = source.peek(MAX_HEADER)?;
        let header = FrameHeader::parse(ahead).ok_or_else(|| cut_short(at + ahead.len() as u64))?;
        if header.dictionary != 0 {
            return Err(ArchiveError::Unsupported("zstd with a separate dictionary".into()));
        }
        self.limits.check_window(header.window.min(header.content_size.unwrap_or(u64::MAX)))?;
        if header.window > 1 << MAX_WINDOW_LOG {
            return Err(ArchiveError::Unsupported(format!("a zstd window of {} bytes", header.window)));
        }
        self.passage = Passage(header.len as u64);
        self.next = Next::Block { checksum_len: if header.has_checksum { 4 } else { 0 } };
        Ok(())
    }
}

struct FrameHeader {
    len: usize,
    window: u64,
    dictionary: u64,
    content_size: Option<u64>,
    has_checksum: bool,
}

impl FrameHeader {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let [.., flags] = fields.array::<5>()?;
        let mut number = |len: usize| Some(fields.bytes(len)?.iter().rfold(0, |n, &b| n << 8 | u64::from(b)));
        let single_segment = flags & 0x20 != 0;
        let window = number(usize::from(!single_segment))?;
        let dictionary = number([0, 1, 2, 4][usize::from(flags & 3)])?;
        let content_size = match flags >> 6 {
            0 if !single_segment => None,
            1 => Some(number(2)? + 256),
            code => Some(number(1 << code)?),
        };
        let window = if single_segment { content_size? } else { (8 + (window & 7)) << (7 + (window >> 3)) };
        let len = bytes.len() - fields.0.len();
        Some(Self { len, window, dictionary, content_size, has_checksum: flags & 4 != 0 })
    }
}

impl Framing for Frames {
    fn start(&mut self, state: &[u8]) -> Result<()> {
        (self.next, self.passage) = (Next::Frame { first: state.is_empty() }, Passage(0));
        Ok(())
    }

    fn next_feed(&mut self, source: &mut Cursor) -> Result<Feed> {
        loop {
            if let Some(feed) = self.passage.next_feed(source)? {
                return Ok(feed);
            }
            match self.next {
                Next::Frame { first } => {
                    let begins = |head: &[u8]| head.starts_with(MAGIC) || is_skippable(head);
                    if let Some(ending) = seek_frame(source, Codec::Zstd, first, begins)? {
                        return Ok(Feed::End(ending));
                    }
                    if is_skippable(source.peek(4)?) {
                        // It does not count as a first frame: with these alone, the data is lost.
                        skip_skippable(source)?;
                    } else {
                        self.begin_frame(source)?;
                    }
                }
                Next::Block { checksum_len } => {
                    let [low, middle, high] = source.peek_array()?;
                    let header = u64::from(u32::from_le_bytes([low, middle, high, 0]));
                    let is_run_of_one_byte = header >> 1 & 3 == 1;
                    self.passage = Passage(3 + if is_run_of_one_byte { 1 } else { header >> 3 });
                    if header & 1 == 1 {
                        self.passage.0 += checksum_len;
                        self.next = Next::Boundary;
                    }
                }
                Next::Boundary => {
                    self.next = Next::Frame { first: false };
                    return Ok(Feed::Boundary(Mark {
                        source: source.offset(),
                        state: Bytes::from_static(&[1]),
                    }));
                }
            }
        }
    }

    fn engine(&self) -> Box<dyn Engine> {
        Box::new(Context(None))
    }
}

/// Made on first use.
struct Context(Option<DCtx<'static>>);

impl Engine for Context {
    fn run(&mut self, input: &[u8], out: &mut [u8]) -> Result<Progress> {
        let context = match &mut self.0 {
            Some(context) => context,
            unmade => {
                let context =
                    unmade.insert(DCtx::try_create().ok_or_else(|| ArchiveError::out_of_memory("zstd"))?);
                context.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG)).map_err(error)?;
                context
            }
        };
        let (mut input, mut out) = (InBuffer::around(input), OutBuffer::around(out));
        let expected = context.decompress_stream(&mut out, &mut input).map_err(error)?;
        Ok(Progress { read: input.pos(), written: out.pos(), ended: expected == 0 })
    }
}

fn error(code: usize) -> ArchiveError {
    use zstd_safe::zstd_sys::ZSTD_ErrorCode::ZSTD_error_memory_allocation;
    // The library returns its error codes negated.
    if code.wrapping_neg() == ZSTD_error_memory_allocation as usize {
        return ArchiveError::out_of_memory("zstd");
    }
    damaged!("invalid zstd data: {}", zstd_safe::get_error_name(code))
}
