//! Decodes a run of zip members on the caller's thread.
//!
//! Sizes and CRCs come from the central directory, so data descriptors are never needed. A member
//! yields no more than its stated size, unless that may have wrapped.

use std::ops::Range;
use std::sync::Arc;

use crc32fast::Hasher;
use snapdir_util::escape;
use snapdir_util::record::Fields;

use super::Shared;
use super::directory::{Entry, LOCAL_LEN, overlap};
use super::method::Method;
use super::names::fingerprint;
use super::wrap::{WRAP, may_be_longer};
use crate::archive::{ArchiveError, Chunk, FileType, Member, Members, Position, Result, damaged};
use crate::codec::{Decoder, Inline, Place, Stream};
use crate::input::Cursor;

/// The member whose data is being read.
struct Open {
    data_end: u64,
    crc: Hasher,
}

pub(super) struct ZipMembers {
    shared: Arc<Shared>,
    /// The entries that are not finished. The first may be open.
    left: Range<usize>,
    open: Option<Open>,
    stream: Stream<Inline>,
    /// The decoder last used, so that its memory serves the next member.
    spare: Option<(Method, Box<dyn Decoder>)>,
}

impl ZipMembers {
    pub(super) fn new(shared: Arc<Shared>, left: Range<usize>, from: Option<&Position>) -> Result<Self> {
        let cancelled = &shared.options.cancelled;
        let source = Cursor::new(shared.input.clone(), cancelled.clone(), 0);
        let inline = Inline::new(source, shared.pool.clone(), shared.options.restart_interval);
        let stream = Stream::new(Box::new(inline), Place::default(), cancelled.clone());
        let mut members = Self { shared: shared.clone(), left, open: None, stream, spare: None };
        let Some(from) = from else { return Ok(members) };

        let mut fields = Fields(&from.state);
        let first = fields.u64().and_then(|first| usize::try_from(first).ok());
        let first = first.filter(|first| (members.left.start..=members.left.end).contains(first));
        members.left.start = first.ok_or(ArchiveError::BadPosition)?;
        if let Some((data_end, crc)) = fields.size().zip(fields.u32()) {
            let entry = shared.entries.list[members.left.clone()].first();
            let fits = |entry: &&Entry| {
                data_end <= entry.end && (entry.offset..=data_end).contains(&from.needs_from())
            };
            let entry = entry.filter(fits).ok_or(ArchiveError::BadPosition)?;
            members.open = Some(members.begin(entry, from.place.clone(), data_end, crc)?);
        }
        Ok(members)
    }

    /// Checks the local header, and returns where the data starts.
    fn read_local_header(&mut self, entry: &Entry) -> Result<u64> {
        let source = &mut self.stream.reset(Place::default()).source;
        source.select(entry.offset..entry.end);
        let fixed = source.array::<{ LOCAL_LEN as usize }>()?;
        let [name_len, extra_len] = [26, 28].map(|at| u16::from_le_bytes([fixed[at], fixed[at + 1]]));
        if !fixed.starts_with(b"PK\x03\x04") {
            return Err(damaged!("no local header at byte {}", entry.offset));
        }
        let start = source.offset() + u64::from(name_len) + u64::from(extra_len);
        if start + entry.stored > entry.end {
            return Err(overlap());
        }
        // No checksum covers a name, but it is written twice.
        let name = source.exact(name_len.into())?;
        if fingerprint(&name) != entry.name_fingerprint {
            return Err(damaged!("the local header has another name, {}", escape(&name)));
        }
        Ok(start)
    }

    fn begin(&mut self, entry: &Entry, place: Place, data_end: u64, crc: u32) -> Result<Open> {
        let mark = place.mark.clone();
        let inline = self.stream.reset(place);
        inline.source.select(mark.source..data_end);
        if let Some(method) = entry.method {
            let spare = self.spare.take_if(|(spare, _)| *spare == method && method != Method::Lzma);
            let new = || method.decoder(&self.shared.options.limits, entry.size);
            if let Some(decoder) = spare.map(|(_, decoder)| decoder).or_else(new) {
                inline.decode_with(decoder, &mark.state)?;
            }
        }
        Ok(Open { data_end, crc: Hasher::new_with_initial(crc) })
    }

    /// The next bytes of a member, or `None` once it has been checked.
    fn read(&mut self, entry: &Entry, open: &mut Open) -> Result<Option<Chunk>> {
        let (offset, wraps) = (self.stream.offset(), may_be_longer(entry));
        let left = if wraps { u64::MAX } else { entry.size.saturating_sub(offset) };
        let data = self.stream.take(left.max(1))?;
        let is_whole = if wraps { offset % WRAP == entry.size } else { left == 0 };
        if (data.is_empty() && !is_whole) || (!data.is_empty() && left == 0) {
            return Err(damaged!("the data does not have the stated size of {} bytes", entry.size));
        }
        if !data.is_empty() {
            open.crc.update(&data);
            return Ok(Some(Chunk::Data(data)));
        }
        let (stated, found) = (entry.crc, open.crc.clone().finalize());
        if found != stated {
            return Err(damaged!("the CRC is {found:08x}, not the stated {stated:08x}"));
        }
        if let Some(spare) = entry.method.zip(self.stream.reset(Place::default()).take_decoder()) {
            self.spare = Some(spare);
        }
        Ok(None)
    }

    fn member(&mut self, entry: &Entry) -> Result<Member> {
        let start = if entry.is_wanted { self.read_local_header(entry)? } else { entry.offset };
        let mut target = Vec::new();
        if entry.file_type != FileType::Dir {
            let mut open = self.begin(entry, Place::start(start), start + entry.stored, 0)?;
            if entry.file_type == FileType::File {
                self.open = Some(open);
            } else {
                self.shared.options.limits.check_path_length(entry.size)?;
                while let Some(Chunk::Data(data)) = self.read(entry, &mut open)? {
                    target.extend_from_slice(&data);
                }
            }
        }
        self.left.start += usize::from(self.open.is_none());
        let path = self.shared.entries.name(entry).to_vec();
        let member = entry.file_type.member(path, entry.mode.into(), entry.size, target);
        Ok(Member { size: member.size.filter(|_| !may_be_longer(entry)), ..member })
    }

    /// Runs `work` on the first entry that is left, and names it in a report of damage.
    fn with_entry<T>(
        &mut self,
        work: impl FnOnce(&mut Self, &Entry) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let shared = self.shared.clone();
        let Some(entry) = shared.entries.list[self.left.clone()].first() else { return Ok(None) };
        work(self, entry).map_err(|error| error.in_member(shared.entries.name(entry)))
    }
}

impl Members for ZipMembers {
    fn next_member(&mut self) -> Result<Option<Member>> {
        while self.next_chunk()?.is_some() {}
        self.with_entry(|members, entry| members.member(entry).map(Some))
    }

    fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        let Some(mut open) = self.open.take() else { return Ok(None) };
        let chunk = self.with_entry(|members, entry| members.read(entry, &mut open));
        match chunk {
            Ok(None) => self.left.start += 1,
            _ => self.open = Some(open),
        }
        chunk
    }

    fn position(&self) -> Position {
        let mut state = (self.left.start as u64).to_le_bytes().to_vec();
        let list = &self.shared.entries.list;
        let place = match (&self.open, list[self.left.clone()].first()) {
            (Some(open), _) => {
                state.extend(open.data_end.to_le_bytes());
                state.extend(open.crc.clone().finalize().to_le_bytes());
                self.stream.place()
            }
            (None, Some(next)) => Place::start(next.offset),
            (None, None) => Place::start(list[self.left.end - 1].end),
        };
        Position::new(place, state)
    }
}
