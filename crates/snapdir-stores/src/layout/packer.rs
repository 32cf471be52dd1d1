//! Appending small objects to a segment's file, and remembering where they went.

use std::fs::File;
use std::hash::BuildHasher;
use std::io::{self, IoSlice, Write};
use std::path::PathBuf;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashTable};
use snapdir_core::{Hashed, ObjectId, StoreError};
use snapdir_pack::WIRE_MAGIC;
use snapdir_pack::record::Header;
use snapdir_util::os;

use super::index::Place;
use super::{Name, Result};

/// Large enough that requests and syncs follow bytes, small enough to rescan or rewrite in a moment.
const SEGMENT_BYTES: u64 = 64 << 20;
/// What a kill can lose.
const BUFFER_BYTES: usize = 256 << 10;
/// A payload of this size is worth a system call of its own, which spares copying it.
const DIRECT_BYTES: usize = 64 << 10;
const WRITEBACK_BYTES: u64 = 4 << 20;

/// The small objects of one session of writing: the segment that takes them, and where each one went.
///
/// After an error the open segment is left for the next writer to recover, and the session must not commit.
#[derive(Default)]
pub(crate) struct Packer {
    open: Option<(OpenSegment, PathBuf)>,
    placed: Placed,
}

impl Packer {
    pub(crate) fn find(&self, id: &ObjectId) -> Option<Place> {
        self.placed.get(id)
    }

    /// Appends an object that it does not have yet, and returns whether it did. `create` makes a new segment's file.
    pub(crate) fn add(
        &mut self,
        object: &Hashed<'_>,
        create: impl FnOnce(Name) -> Result<(File, PathBuf)>,
    ) -> Result<bool> {
        if self.find(&object.id()).is_some() {
            return Ok(false);
        }
        if self.open.is_none() {
            let name = Name::unique();
            self.open = Some(create(name).map(|(file, path)| (OpenSegment::new(name, file), path))?);
        }
        if let Some(place) = self.on_segment(|segment| segment.append(object))? {
            self.placed.insert(object.id(), place);
        }
        Ok(true)
    }

    pub(crate) fn segment(&self) -> Option<&OpenSegment> {
        self.open.as_ref().map(|(segment, _)| segment)
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        self.on_segment(OpenSegment::flush).map(drop)
    }

    /// Ends the open segment, if there is one, and hands it over.
    pub(crate) fn seal(&mut self) -> Result<Option<OpenSegment>> {
        self.on_segment(OpenSegment::seal)?;
        Ok(self.open.take().map(|(segment, _)| segment))
    }

    fn on_segment<T>(&mut self, work: impl FnOnce(&mut OpenSegment) -> io::Result<T>) -> Result<Option<T>> {
        let Some((segment, path)) = &mut self.open else { return Ok(None) };
        let done = work(segment).map(Some).map_err(StoreError::io("write", &*path));
        done.inspect_err(|_| self.open = None)
    }
}

/// A segment that is being written. After an error it must be dropped, since its tail is not known.
pub(crate) struct OpenSegment {
    pub name: Name,
    pub file: Arc<File>,
    pub entries: Vec<(ObjectId, Place)>,
    buffer: Vec<u8>,
    written: u64,
    handed_to_disk: u64,
}

impl OpenSegment {
    /// `file` is empty.
    pub(crate) fn new(name: Name, file: File) -> Self {
        let buffer = WIRE_MAGIC.into();
        Self { name, file: Arc::new(file), entries: Vec::new(), buffer, written: 0, handed_to_disk: 0 }
    }

    pub(crate) fn append(&mut self, object: &Hashed<'_>) -> io::Result<Place> {
        let bytes = object.bytes();
        Header::Object(object.id(), bytes.len() as u64).write_to(&mut self.buffer)?;
        let offset = self.written + self.buffer.len() as u64;
        let place = Place { segment: self.name, offset, len: bytes.len() as u32 };
        if bytes.len() >= DIRECT_BYTES || self.buffer.len() + bytes.len() >= BUFFER_BYTES {
            self.write_out(bytes)?;
        } else {
            self.buffer.extend_from_slice(bytes);
        }
        self.entries.push((object.id(), place));
        Ok(place)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.written >= SEGMENT_BYTES
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.write_out(&[])
    }

    /// Ends the stream. Making it durable is the caller's step.
    pub(crate) fn seal(&mut self) -> io::Result<()> {
        Header::End.write_to(&mut self.buffer)?;
        self.flush()
    }

    /// Writes the buffer and then `tail`.
    fn write_out(&mut self, tail: &[u8]) -> io::Result<()> {
        let total = (self.buffer.len() + tail.len()) as u64;
        if !tail.is_empty() {
            os::ensure_room(&self.file, total)?;
        }
        let mut slices = &mut [IoSlice::new(&self.buffer), IoSlice::new(tail)][..];
        IoSlice::advance_slices(&mut slices, 0);
        while !slices.is_empty() {
            match (&*self.file).write_vectored(slices) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(len) => IoSlice::advance_slices(&mut slices, len),
                Err(e) if e.kind() == io::ErrorKind::Interrupted => {}
                Err(e) => return Err(e),
            }
        }
        self.buffer.clear();
        self.written += total;
        // Only whole steps: a page that is written back and then filled further is written twice.
        let boundary = self.written - self.written % WRITEBACK_BYTES;
        if boundary > self.handed_to_disk {
            os::start_writeback(&self.file, self.handed_to_disk..boundary);
            self.handed_to_disk = boundary;
        }
        Ok(())
    }
}

/// Objects and their places, in about 56 bytes each. A hash map of the same would take twice that.
#[derive(Default)]
pub(crate) struct Placed {
    /// The ID, the segment's position in `segments`, the length and the offset.
    rows: Vec<(ObjectId, u32, u32, u64)>,
    segments: Vec<Name>,
    by_id: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Placed {
    pub(crate) fn get(&self, id: &ObjectId) -> Option<Place> {
        let row = self.by_id.find(self.hasher.hash_one(id), |&row| self.rows[row as usize].0 == *id)?;
        let (_, segment, len, offset) = self.rows[*row as usize];
        Some(Place { segment: self.segments[segment as usize], offset, len })
    }

    pub(crate) fn insert(&mut self, id: ObjectId, place: Place) {
        if self.segments.last() != Some(&place.segment) {
            self.segments.push(place.segment);
        }
        let row = self.rows.len() as u32;
        self.rows.push((id, self.segments.len() as u32 - 1, place.len, place.offset));
        let hash = |&row: &u32| self.hasher.hash_one(self.rows[row as usize].0);
        self.by_id.insert_unique(hash(&row), row, hash);
    }
}
