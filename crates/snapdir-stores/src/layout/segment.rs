//! Reading a segment from its start, without an index. A segment is a plain SNAPPACK 1 stream of objects.

use std::io::{BufRead, BufReader, Read};

use snapdir_core::{Hashed, StoreError};
use snapdir_pack::WIRE_MAGIC;
use snapdir_pack::record::{Header, read_line};

use super::index::Place;
use super::marker::MAX_PACK_THRESHOLD;
use super::{Name, Result};

const WHAT: &str = "a segment";

/// How a segment ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// Every record is sound, and the stream is complete.
    Sealed,
    /// Sound records up to this offset, then none: what a killed writer or a power cut leaves.
    Torn(u64),
    /// Sound records follow damage, or the stream has its end line and damage before it.
    Damaged,
}

/// Calls `visit` for every record whose bytes match its hash. After damage, it looks for the next sound record.
pub(crate) fn scan(
    input: impl Read,
    segment: Name,
    mut visit: impl FnMut(&Hashed<'_>, Place) -> Result<()>,
) -> Result<Ending> {
    let mut window =
        Window { input: BufReader::with_capacity(1 << 20, input), bytes: Vec::new(), start: 0, at: 0 };
    let magic = read_line(&mut window.peek(WIRE_MAGIC.len())?, WHAT);
    let mut first_damage = None;
    match magic {
        Ok(line) if line == WIRE_MAGIC.as_bytes() => window.at += line.len(),
        _ => first_damage = Some(0),
    }
    let mut sound_after_damage = false;
    loop {
        let offset = window.offset();
        let head = window.peek(snapdir_pack::MAX_HEADER_BYTES)?;
        if head.is_empty() || head == b"end\n" {
            return Ok(match (first_damage, head.is_empty()) {
                (None, false) => Ending::Sealed,
                (damage, true) if !sound_after_damage => Ending::Torn(damage.unwrap_or(offset)),
                _ => Ending::Damaged,
            });
        }
        if head.starts_with(b"obj ")
            && let Ok((Header::Object(id, len @ ..=MAX_PACK_THRESHOLD), skip)) =
                Header::read(&mut &*head, WHAT)
            && let Some(object) =
                window.peek(skip + len as usize)?.get(skip..skip + len as usize).map(Hashed::new)
            && object.id() == id
        {
            visit(&object, Place { segment, offset: offset + skip as u64, len: len as u32 })?;
            window.at += skip + len as usize;
            sound_after_damage |= first_damage.is_some();
        } else {
            first_damage.get_or_insert(offset);
            let rest = window.peek(1)?;
            window.at += 1 + rest[1..].iter().take_while(|&&b| b != b'o' && b != b'e').count();
        }
    }
}

/// A reader that can look ahead by a whole record and then step by a single byte.
struct Window<R> {
    input: BufReader<R>,
    bytes: Vec<u8>,
    /// The offset of `bytes[0]` in the segment.
    start: u64,
    at: usize,
}

impl<R: Read> Window<R> {
    fn offset(&self) -> u64 {
        self.start + self.at as u64
    }

    /// The bytes from here on: at least `len` of them, unless the input ends first.
    fn peek(&mut self, len: usize) -> Result<&[u8]> {
        while self.bytes.len() - self.at < len {
            self.bytes.drain(..self.at);
            (self.start, self.at) = (self.offset(), 0);
            let more = self.input.fill_buf().map_err(StoreError::io("read", WHAT))?;
            let got = more.len();
            if got == 0 {
                break;
            }
            self.bytes.extend_from_slice(more);
            self.input.consume(got);
        }
        Ok(&self.bytes[self.at..])
    }
}

#[cfg(test)]
mod tests {
    use snapdir_core::ObjectId;

    use super::*;

    const PAYLOADS: [&[u8]; 4] = [b"one", b"", b"end\nobj ", b"four"];

    fn sample() -> Vec<u8> {
        let record = |bytes: &[u8]| {
            [format!("obj {} {}\n", ObjectId::of(bytes), bytes.len()).as_bytes(), bytes].concat()
        };
        [b"SNAPPACK 1\n".to_vec(), PAYLOADS.map(record).concat(), b"end\n".to_vec()].concat()
    }

    fn read(segment: &[u8]) -> (Vec<Vec<u8>>, Ending) {
        let mut found = Vec::new();
        let ending = scan(segment, Name(0), |object, place| {
            assert_eq!(&segment[place.offset as usize..place.end() as usize], object.bytes());
            found.push(object.bytes().to_vec());
            Ok(())
        });
        (found, ending.unwrap())
    }

    #[test]
    fn a_cut_segment_keeps_its_whole_records() {
        let whole = sample();
        assert_eq!(read(&whole), (PAYLOADS.map(<[u8]>::to_vec).to_vec(), Ending::Sealed));
        let (found, ending) = read(&whole[..whole.len() - 6]);
        assert_eq!((found.len(), ending), (3, Ending::Torn(whole.len() as u64 - 4 - 4 - 71)));
    }

    #[test]
    fn records_after_a_damaged_header_are_found() {
        let mut segment = sample();
        segment[12] = b'X';
        let (found, ending) = read(&segment);
        assert_eq!((found.len(), ending), (3, Ending::Damaged));
    }

    #[test]
    fn mutation_yields_only_objects_that_were_written() {
        snapdir_testkit::mutate(&[sample()], |damaged| {
            assert!(read(damaged).0.iter().all(|found| PAYLOADS.contains(&&found[..])));
        });
    }
}
