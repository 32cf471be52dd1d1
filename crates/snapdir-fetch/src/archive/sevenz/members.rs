//! Reads the wanted files of one 7z folder.
//!
//! The library pushes files to a callback, so it runs on a thread of its own and sends their bytes as
//! one stream. A file's last byte is sent only after its CRC was checked.

use std::io::Read;
use std::sync::Arc;

use sevenz_rust2::{ArchiveEntry, BlockDecoder, Password};
use snapdir_util::record::Fields;

use super::bridge::Bridge;
use super::{Shared, Unit, file_type, kib, path};
use crate::archive::{ArchiveError, Cancelled, Chunk, FileType, Member, Members, Position, Result};
use crate::codec::{Ahead, Buffer, Ending, Event, Piece, Place, Stream, lzma_memory_limit};
use crate::input::{Cursor, at_most};

pub(super) struct FolderMembers {
    shared: Arc<Shared>,
    unit: usize,
    stream: Stream<Ahead>,
    /// How many of the unit's files were announced.
    announced: usize,
    /// The stream offset at which the last of them ends.
    member_end: u64,
}

impl FolderMembers {
    pub(super) fn new(shared: Arc<Shared>, unit: usize, from: Option<&Position>) -> Result<Self> {
        let Unit { extent, files, .. } = &shared.units[unit];
        let restore = |from: &Position| {
            let mut fields = Fields(&from.state);
            let announced = usize::try_from(fields.u64()?).ok().filter(|&count| count <= files.len())?;
            Some((announced, fields.size()?, from.place.offset))
        };
        let (announced, member_end, offset) =
            from.map_or(Some((0, 0, 0)), restore).ok_or(ArchiveError::BadPosition)?;

        let cancelled = shared.options.cancelled.clone();
        let mut ahead = Ahead::new(cancelled.clone());
        let (producer, stopped) = (shared.clone(), ahead.stopped());
        ahead.spawn(move |send| decode(&producer, &producer.units[unit], &stopped, send))?;
        let stream = Stream::new(Box::new(ahead), Place { offset, ..Place::start(extent.start) }, cancelled);
        Ok(Self { shared, unit, stream, announced, member_end })
    }
}

impl Members for FolderMembers {
    fn next_member(&mut self) -> Result<Option<Member>> {
        while self.next_chunk()?.is_some() {}
        let Some(&index) = self.shared.units[self.unit].files.get(self.announced) else {
            // This waits for the checks at the folder's end.
            return if self.stream.take(1)?.is_empty() { Ok(None) } else { Err(ArchiveError::BadPosition) };
        };
        let file = &self.shared.header.files[index];
        let (file_type, mode) = file_type(file);
        let mut target = Vec::new();
        if file_type == FileType::Symlink {
            self.shared.options.limits.check_path_length(file.size)?;
            target = self.stream.read_vec(file.size)?;
        }
        self.announced += 1;
        self.member_end = self.member_end.saturating_add(file.size);
        Ok(Some(file_type.member(path(file, &self.shared.options), mode, file.size, target)))
    }

    fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        match self.member_end.saturating_sub(self.stream.offset()) {
            0 => Ok(None),
            left => Ok(Some(Chunk::Data(self.stream.take_some(left)?))),
        }
    }

    fn position(&self) -> Position {
        // A failure inside a symlink leaves the stream past the last member that was announced.
        let place = Place { offset: self.stream.offset().min(self.member_end), ..self.stream.place() };
        Position::new(place, [(self.announced as u64).to_le_bytes(), self.member_end.to_le_bytes()].concat())
    }
}

fn decode(
    shared: &Shared,
    unit: &Unit,
    stopped: &Cancelled,
    send: &dyn Fn(Piece) -> Result<()>,
) -> Result<()> {
    let mut buffer = shared.pool.get();
    if let Some(folder) = unit.folder {
        let limits = &shared.options.limits;
        let mut bridge = Bridge::new(shared.span.clone(), |offset| {
            Cursor::new(shared.input.clone(), stopped.clone(), offset)
        });
        let (password, memory) = (Password::empty(), kib(lzma_memory_limit(limits)));
        let decoder =
            BlockDecoder::new_with_memory_limit(1, memory, folder, &shared.header, &password, &mut bridge);
        let mut wanted = unit.files.iter().map(|&index| &shared.header.files[index]).peekable();
        let last_in_folder = decoder.entries().iter().rfind(|file| file.has_stream).map(std::ptr::from_ref);
        let mut current = None;
        let result = decoder.for_each_entries(&mut |file, reader| {
            let is_wanted = wanted.next_if(|wanted| std::ptr::eq(*wanted, file)).is_some();
            current = Some(path(file, &shared.options));
            let mut flush = |buffer: &mut Buffer| {
                let full = std::mem::replace(buffer, shared.pool.get());
                send(Piece { data: full.freeze(), event: Event::More }).is_ok()
            };
            let go_on = copy(file, reader, is_wanted, &mut buffer, stopped, &mut flush)?;
            // Past the last wanted file only the folder's own checks are worth reaching.
            Ok(go_on && (wanted.peek().is_some() || last_in_folder == Some(file)))
        });
        let result =
            bridge.explain(result, |len| limits.window_exceeded(format!("a 7z dictionary of {len} bytes")));
        match current {
            _ if stopped() => return Err(ArchiveError::Cancelled),
            Some(path) => result.map_err(|error| error.in_member(&path))?,
            None => result?,
        };
    }
    send(Piece { data: buffer.freeze(), event: Event::End(Ending::Sealed) })
}

/// Decodes one file to its end, keeping the bytes if it is wanted. False if the reader is gone.
fn copy(
    file: &ArchiveEntry,
    reader: &mut dyn Read,
    is_wanted: bool,
    buffer: &mut Buffer,
    stopped: &Cancelled,
    flush: &mut dyn FnMut(&mut Buffer) -> bool,
) -> std::io::Result<bool> {
    let mut left = file.size;
    while left > 0 {
        if stopped() || (buffer.room().is_empty() && !flush(buffer)) {
            return Ok(false);
        }
        let len = at_most(left, buffer.room().len());
        reader.read_exact(&mut buffer.room()[..len])?;
        buffer.advance(if is_wanted { len } else { 0 });
        left -= len as u64;
    }
    // The library reports a wrong CRC, or surplus data, at the latest on the read after the last.
    match reader.read(&mut [0])? {
        0 => Ok(true),
        _ => Err(std::io::ErrorKind::InvalidData.into()),
    }
}
