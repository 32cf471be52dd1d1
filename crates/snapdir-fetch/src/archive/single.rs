//! Layouts that are one stream, and so one unit: a tar, a bare compressed file, a whole file.

use std::ops::Range;
use std::sync::Arc;

use super::tar::TarMembers;
use super::{
    Archive, ArchiveError, Chunk, FILE_MODE, Kind, Member, Members, Options, Position, Result, damaged,
};
use crate::codec::{self, Codec, Ending, Stream};
use crate::input::Input;

pub(super) struct Single {
    pub(super) input: Arc<dyn Input>,
    pub(super) options: Options,
    pub(super) codec: Option<Codec>,
    pub(super) is_tar: bool,
}

impl Archive for Single {
    fn units(&self) -> usize {
        1
    }

    fn extent(&self, _unit: usize) -> Range<u64> {
        0..self.input.len().unwrap_or(u64::MAX)
    }

    fn open(&self, _unit: usize, from: Option<&Position>) -> Result<Box<dyn Members>> {
        let place = from.map(|from| from.place.clone()).unwrap_or_default();
        let stream = codec::open(self.codec, self.input.clone(), &self.options, place)?;
        if self.is_tar {
            return Ok(Box::new(TarMembers::new(stream, self.input.clone(), self.options.clone(), from)?));
        }
        let begun = match from.map(|from| &from.state[..]) {
            None | Some([0]) => false,
            Some([1]) => true,
            Some(_) => return Err(ArchiveError::BadPosition),
        };
        let size = self.input.len().filter(|_| self.codec.is_none());
        Ok(Box::new(OneFile { stream, size, begun }))
    }
}

struct OneFile {
    stream: Stream,
    size: Option<u64>,
    begun: bool,
}

impl Members for OneFile {
    fn next_member(&mut self) -> Result<Option<Member>> {
        if !self.begun {
            self.begun = true;
            return Ok(Some(Member { path: Vec::new(), kind: Kind::File, mode: FILE_MODE, size: self.size }));
        }
        while self.next_chunk()?.is_some() {}
        Ok(None)
    }

    fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        if !self.begun {
            return Ok(None);
        }
        let data = self.stream.take(u64::MAX)?;
        if !data.is_empty() {
            return Ok(Some(Chunk::Data(data)));
        }
        match self.stream.ending() {
            // It may be a further stream whose first bytes are damaged.
            Some(Ending::Junk(at)) => Err(damaged!("unknown data follows the compressed data, at byte {at}")),
            _ => Ok(None),
        }
    }

    fn position(&self) -> Position {
        Position::new(self.stream.place(), vec![u8::from(self.begun)])
    }
}
