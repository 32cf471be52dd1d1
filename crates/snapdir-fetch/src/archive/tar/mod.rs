//! Reads a tar from a decoded stream, to the tree that GNU tar extracts.
//!
//! The stream is always read to its end, so that the codec's checksums are checked and nothing
//! after the end marker goes unnoticed.

mod header;
mod pax;
mod sparse;

use std::sync::Arc;

use snapdir_util::escape;
use snapdir_util::record::Fields;

pub(crate) use self::header::{BLOCK, looks_like_header};
use self::header::{Block, Entry, Headers};
use self::pax::Overrides;
use self::sparse::Content;
use super::{ArchiveError, Chunk, Member, Members, Options, Position, Result, damaged};
use crate::codec::{Ending, Place, Stream};
use crate::input::Input;

const END_MARKER: u64 = 2 * BLOCK as u64;
/// What tar writes at a time, unless it is told otherwise.
const RECORD: u64 = 20 * BLOCK as u64;

pub(super) struct TarMembers {
    stream: Stream,
    input: Arc<dyn Input>,
    options: Options,
    /// The decoded offset of the next member's first header.
    next_header: u64,
    /// So much data of the last member lies there first, if what lies there is no header.
    doubtful: u64,
    content: Content,
    globals: Arc<Overrides>,
    /// Where the headers that are being read began. It stays set if they cannot be read, and at
    /// the archive's end, since the state above does not describe any point within them.
    before_headers: Option<Place>,
    finished: bool,
    /// Those that were warned of.
    unknown_types: Vec<u8>,
}

impl TarMembers {
    pub(super) fn new(
        stream: Stream,
        input: Arc<dyn Input>,
        options: Options,
        from: Option<&Position>,
    ) -> Result<Self> {
        let restore = |from: &Position| {
            let mut fields = Fields(&from.state);
            let next_header = fields.size().filter(|&next| next >= from.place.offset)?;
            let doubtful = fields.size()?;
            let content = Content::restore(&mut fields, from.sparse.clone())?;
            Some((next_header, doubtful, content, Arc::new(Overrides::restore(&mut fields)?)))
        };
        let (next_header, doubtful, content, globals) = match from {
            Some(from) => restore(from).ok_or(ArchiveError::BadPosition)?,
            None => Default::default(),
        };
        Ok(Self {
            stream,
            input,
            options,
            next_header,
            doubtful,
            content,
            globals,
            before_headers: None,
            finished: false,
            unknown_types: Vec::new(),
        })
    }

    /// The next block that is not all zeros, and how many zeros came before it. The last block of
    /// the stream may be short.
    fn next_block(&mut self, block: &mut Block) -> Result<(usize, u64)> {
        let mut zeros = 0;
        loop {
            let len = self.stream.read(block)?;
            if block[..len] != [0; BLOCK][..len] {
                return Ok((len, zeros));
            }
            zeros += len as u64;
            if len < BLOCK {
                return Ok((0, zeros));
            }
        }
    }

    fn next_entry(&mut self) -> Result<Option<Entry>> {
        let mut headers = Headers::new(self.globals.clone());
        let mut block = [0; BLOCK];
        loop {
            let (len, zeros) = self.next_block(&mut block)?;
            let at = self.stream.offset() - len as u64;
            if (len == 0 || zeros > 0) && headers.await_member() {
                return Err(damaged!("the tar is truncated: no member follows its last extended header"));
            }
            if len == 0 {
                return self.check_ending(zeros >= BLOCK as u64).map(|()| None);
            }
            if zeros > 0 && !self.options.ignore_zeros {
                return self.check_rest(block, len, zeros).map(|()| None);
            }
            if len < BLOCK {
                return Err(damaged!("the tar is truncated: it ends inside the header at byte {at}"));
            }
            if at == self.next_header && self.doubtful > 0 && !header::checksum_matches(&block) {
                self.stream.skip(self.doubtful.next_multiple_of(BLOCK as u64) - BLOCK as u64)?;
            } else if let Some(entry) = headers.add(&block, &mut self.stream, &self.options)? {
                self.globals = headers.into_globals();
                return Ok(Some(entry));
            }
        }
    }

    /// Looks through what follows the end marker, from its first `block` that is not zeros.
    fn check_rest(&mut self, mut block: Block, mut len: usize, zeros: u64) -> Result<()> {
        let start = self.stream.offset() - len as u64;
        let record_end = start.next_multiple_of(RECORD);
        let (mut header_at, mut last_zeros) = (None, 0);
        while len > 0 && (header_at.is_none() || self.stream.offset() <= record_end) {
            if len == BLOCK && header::checksum_matches(&block) {
                header_at.get_or_insert(self.stream.offset() - BLOCK as u64);
            }
            (len, last_zeros) = self.next_block(&mut block)?;
        }
        // Old tars fill their last record with what the one before it held, headers too. Members that are real
        // have an end marker after them.
        let is_filler =
            zeros >= END_MARKER && len == 0 && self.stream.offset() == record_end && last_zeros < END_MARKER;
        let header_at = header_at.filter(|_| !is_filler);
        if header_at == Some(start) {
            return Err(ArchiveError::NeedsOption {
                problem: format!("more members follow the tar's end marker, at byte {start}"),
                hint: "use --ignore-zeros to read tars that were joined",
            });
        }
        if header_at.is_some() || zeros < END_MARKER {
            return Err(damaged!("the tar has zeros in place of a header, before byte {start}"));
        }
        self.options.warn(format!("ignored data after the tar's end marker, from byte {start}"));
        self.check_ending(true)
    }

    fn check_ending(&self, has_end_marker: bool) -> Result<()> {
        match (self.stream.ending(), has_end_marker) {
            (Some(Ending::Junk(at)), true) => {
                self.options.warn(format!("ignored data after the compressed tar, from byte {at}"));
            }
            (_, true) => {}
            (Some(Ending::Junk(at)), false) => {
                return Err(damaged!("the compressed data breaks off at byte {at}, before the tar's end"));
            }
            (ending, false) => {
                let declared = self.input.len_is_declared() && self.stream.offset() > 0;
                if ending != Some(Ending::Sealed) && !declared {
                    return Err(damaged!("the tar has no end marker, so it may be truncated"));
                }
                self.options.warn("the tar has no end marker, but its last member is whole");
            }
        }
        Ok(())
    }
}

impl Members for TarMembers {
    fn next_member(&mut self) -> Result<Option<Member>> {
        if self.finished {
            return Ok(None);
        }
        self.content = Content::default();
        self.stream
            .skip(self.next_header.checked_sub(self.stream.offset()).ok_or(ArchiveError::BadPosition)?)?;
        self.before_headers = Some(self.stream.place());
        let Some(Entry { member, content, stored, doubtful, unknown_type }) = self.next_entry()? else {
            self.finished = true;
            return Ok(None);
        };
        if let Some(flag) = unknown_type.filter(|flag| !self.unknown_types.contains(flag)) {
            self.unknown_types.push(flag);
            let (path, flag) = (escape(&member.path), flag.escape_ascii());
            self.options.warn(format!(
                "{path} has the unknown tar type '{flag}'; it and any like it are taken as files"
            ));
        }
        self.next_header = self.stream.offset() + stored.next_multiple_of(BLOCK as u64);
        (self.content, self.doubtful) = (content, doubtful);
        self.before_headers = None;
        Ok(Some(member))
    }

    fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        self.content.next_chunk(&mut self.stream)
    }

    fn position(&self) -> Position {
        let mut state = [self.next_header.to_le_bytes(), self.doubtful.to_le_bytes()].concat();
        let sparse = self.content.save(&mut state);
        self.globals.save(&mut state);
        Position { place: self.before_headers.clone().unwrap_or_else(|| self.stream.place()), state, sparse }
    }
}
