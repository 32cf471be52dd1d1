//! The index format: which segment holds an object, and where.
//!
//! Entries are sorted by hash and grouped in buckets by its first bits, each bucket with its own checksum. A lookup
//! therefore reads about a kilobyte, whatever the index's size, and never believes damaged bytes: it fails with
//! `InvalidData`.

use std::fs::File;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashbrown::HashMap;
use snapdir_core::ObjectId;
use snapdir_util::record::Fields;

use super::Name;

const MAGIC: &[u8; 8] = b"SNAPIDX1";
const HEADER_BYTES: u64 = 32;
const SLOT_BYTES: u64 = 16;
const ENTRY_BYTES: usize = 48;
const NAME_BYTES: u64 = 16;
const ENTRIES_PER_BUCKET: u64 = 16;

/// Where an object's bytes lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub segment: Name,
    pub offset: u64,
    pub len: u32,
}

impl Place {
    pub(crate) fn end(&self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }
}

/// Puts `ids` in the order for reading them. Segments come in the order of their first use, which keeps a tree's
/// neighbours together, and loose objects last.
pub(crate) fn sort_by_place(ids: &mut [ObjectId], mut find: impl FnMut(&ObjectId) -> Option<Place>) {
    let mut ranks = HashMap::new();
    ids.sort_by_cached_key(|id| {
        let next = ranks.len() as u32;
        find(id)
            .map_or((u32::MAX, 0), |place| (*ranks.entry(place.segment).or_insert(next), place.offset as u32))
    });
}

/// Bytes that can be read at any offset.
pub(crate) trait ReadAt: Send + Sync {
    /// Fills `buffer`, or fails.
    fn fill_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
}

impl ReadAt for File {
    fn fill_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }
}

impl ReadAt for Vec<u8> {
    fn fill_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let bytes = self.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or_else(damaged)?);
        Ok(())
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the index is damaged")
}

fn bucket_of(id: &ObjectId, bits: u32) -> u64 {
    let [a, b, c, d, ..] = *id.as_bytes();
    u64::from(u32::from_be_bytes([a, b, c, d])) >> (32 - bits)
}

/// Covers the bucket's number too, so that neither zeros nor another bucket's slot pass for it.
fn bucket_checksum(bucket: u64, entries: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new_with_initial(bucket as u32 | 1 << 31);
    crc.update(entries);
    crc.finalize()
}

/// An open index.
pub(crate) struct Index {
    source: Box<dyn ReadAt>,
    bits: u32,
    entries: u64,
    segments: Vec<Name>,
    lookups: AtomicU64,
    /// Everything up to the segment table, once so many lookups came that reading it whole is cheaper.
    loaded: OnceLock<Option<Vec<u8>>>,
}

impl Index {
    /// `len` is the size of `source`.
    pub(crate) fn open(source: Box<dyn ReadAt>, len: u64) -> io::Result<Self> {
        let mut header = [0; HEADER_BYTES as usize];
        if len < HEADER_BYTES {
            return Err(damaged());
        }
        source.fill_at(&mut header, 0)?;
        let mut fields = Fields(&header);
        let mut parse = || {
            Some((fields.array()?, fields.u64()?, fields.u32()?, fields.u32()?, fields.u32()?, fields.u32()?))
        };
        let (magic, entries, bits, segments, table_crc, header_crc) = parse().ok_or_else(damaged)?;
        if magic != *MAGIC || header_crc != crc32fast::hash(&header[..28]) || bits > 31 || entries > len {
            return Err(damaged());
        }
        let (lookups, loaded) = Default::default();
        let mut index = Self { source, bits, entries, segments: Vec::new(), lookups, loaded };
        let table_len = u64::from(segments) * NAME_BYTES;
        if index.entry_offset(entries).checked_add(table_len) != Some(len) {
            return Err(damaged());
        }
        let mut table = vec![0; table_len as usize];
        index.source.fill_at(&mut table, len - table_len)?;
        if crc32fast::hash(&table) != table_crc {
            return Err(damaged());
        }
        index.segments = table.as_chunks().0.iter().map(|&name| Name(u128::from_be_bytes(name))).collect();
        Ok(index)
    }

    pub(crate) fn open_file(file: File) -> io::Result<Self> {
        let len = file.metadata()?.len();
        Self::open(Box::new(file), len)
    }

    pub(crate) fn entry_count(&self) -> u64 {
        self.entries
    }

    /// The segments that its entries point into.
    pub(crate) fn segments(&self) -> &[Name] {
        &self.segments
    }

    /// Announces `lookups` more. The index is read into memory if it is at most about twice their number, which
    /// keeps memory in proportion to the work rather than to the store.
    pub(crate) fn expect(&self, lookups: u64) {
        if self.loaded.get().is_none() && (self.lookups.load(Relaxed) + lookups) * 2 + 1024 >= self.entries {
            self.load();
        }
    }

    /// Reads the index into memory. If that fails, lookups go on reading the source, and report the failure.
    pub(crate) fn load(&self) {
        self.loaded.get_or_init(|| {
            let mut bytes = vec![0; self.entry_offset(self.entries) as usize];
            self.source.fill_at(&mut bytes, 0).ok().map(|()| bytes)
        });
    }

    /// The first place of `id` that is `usable`.
    pub(crate) fn find(&self, id: &ObjectId, usable: impl Fn(&Place) -> bool) -> io::Result<Option<Place>> {
        if self.loaded.get().is_none() && self.lookups.fetch_add(1, Relaxed) % 256 == 255 {
            self.expect(0);
        }
        let mut buffer = Vec::new();
        for entry in self.bucket(bucket_of(id, self.bits), &mut buffer)?.as_chunks::<ENTRY_BYTES>().0 {
            if entry.starts_with(id.as_bytes()) {
                let (_, place) = self.decode(entry)?;
                if usable(&place) {
                    return Ok(Some(place));
                }
            }
        }
        Ok(None)
    }

    /// Every entry, by hash.
    pub(crate) fn iter(&self) -> impl Iterator<Item = io::Result<(ObjectId, Place)>> {
        let mut buffer = Vec::new();
        (0..1 << self.bits).flat_map(move |bucket| match self.bucket(bucket, &mut buffer) {
            Ok(bytes) => bytes.as_chunks::<ENTRY_BYTES>().0.iter().map(|entry| self.decode(entry)).collect(),
            Err(error) => vec![Err(error)],
        })
    }

    fn entry_offset(&self, entry: u64) -> u64 {
        (HEADER_BYTES + (SLOT_BYTES << self.bits)).saturating_add(entry.saturating_mul(ENTRY_BYTES as u64))
    }

    fn bucket<'a>(&'a self, bucket: u64, buffer: &'a mut Vec<u8>) -> io::Result<&'a [u8]> {
        let loaded = self.loaded.get().and_then(Option::as_ref);
        let mut slot = [0; SLOT_BYTES as usize];
        loaded.map_or(&*self.source, |bytes| bytes).fill_at(&mut slot, HEADER_BYTES + bucket * SLOT_BYTES)?;
        let mut fields = Fields(&slot);
        let mut parse = || Some((fields.u64()?, u64::from(fields.u32()?), fields.u32()?));
        let (first, count, crc) = parse().ok_or_else(damaged)?;
        if first.saturating_add(count) > self.entries {
            return Err(damaged());
        }
        let (start, len) = (self.entry_offset(first), count as usize * ENTRY_BYTES);
        let entries = match loaded {
            Some(bytes) => &bytes[start as usize..][..len],
            None => {
                buffer.resize(len, 0);
                self.source.fill_at(buffer, start)?;
                buffer
            }
        };
        if bucket_checksum(bucket, entries) == crc { Ok(entries) } else { Err(damaged()) }
    }

    fn decode(&self, entry: &[u8; ENTRY_BYTES]) -> io::Result<(ObjectId, Place)> {
        let mut fields = Fields(entry);
        let mut parse = || {
            let id = ObjectId::from_bytes(fields.array()?);
            let segment = *self.segments.get(fields.u32()? as usize)?;
            let place = Place { segment, len: fields.u32()?, offset: fields.u64()? };
            (u64::from(place.len) <= super::marker::MAX_PACK_THRESHOLD).then_some((id, place))
        };
        parse().ok_or_else(damaged)
    }
}

/// Writes an index of `entries`, which are sorted by hash and number about `estimate`, to an empty file.
pub(crate) fn write(
    file: &File,
    estimate: u64,
    entries: impl Iterator<Item = io::Result<(ObjectId, Place)>>,
) -> io::Result<()> {
    let bits = (estimate / ENTRIES_PER_BUCKET).next_power_of_two().ilog2().min(31);
    let mut out = BufWriter::with_capacity(256 << 10, file);
    out.seek(SeekFrom::Start(HEADER_BYTES + (SLOT_BYTES << bits)))?;
    let (mut slots, mut table, mut bucket_bytes) = (Vec::new(), Vec::new(), Vec::new());
    let mut numbers = HashMap::<Name, u32>::new();
    let mut entries = entries.peekable();
    let mut total = 0u64;
    for bucket in 0..1 << bits {
        bucket_bytes.clear();
        while let Some(entry) =
            entries.next_if(|e| e.as_ref().map_or(true, |(id, _)| bucket_of(id, bits) == bucket))
        {
            let (id, place) = entry?;
            let number = *numbers.entry(place.segment).or_insert_with(|| {
                table.extend(place.segment.0.to_be_bytes());
                (table.len() as u64 / NAME_BYTES - 1) as u32
            });
            bucket_bytes.extend_from_slice(id.as_bytes());
            bucket_bytes.extend(number.to_le_bytes());
            bucket_bytes.extend(place.len.to_le_bytes());
            bucket_bytes.extend(place.offset.to_le_bytes());
        }
        let count = (bucket_bytes.len() / ENTRY_BYTES) as u32;
        slots.extend(total.to_le_bytes());
        slots.extend(count.to_le_bytes());
        slots.extend(bucket_checksum(bucket, &bucket_bytes).to_le_bytes());
        total += u64::from(count);
        out.write_all(&bucket_bytes)?;
    }
    if entries.next().is_some() {
        return Err(damaged());
    }
    out.write_all(&table)?;
    out.flush()?;
    let mut head = MAGIC.to_vec();
    head.extend(total.to_le_bytes());
    for field in [bits, numbers.len() as u32, crc32fast::hash(&table)] {
        head.extend(field.to_le_bytes());
    }
    head.extend(crc32fast::hash(&head).to_le_bytes());
    head.extend(slots);
    file.write_all_at(&head, 0)
}

/// [`write`] for entries that are in memory, in any order.
pub(crate) fn write_unsorted(file: &File, mut entries: Vec<(ObjectId, Place)>) -> io::Result<()> {
    entries.sort_unstable();
    write(file, entries.len() as u64, entries.into_iter().map(Ok))
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    fn sample(count: u32) -> (Vec<(ObjectId, Place)>, Vec<u8>) {
        let place = |n: u32| Place { segment: Name((n % 3).into()), offset: u64::from(n) << 20, len: n };
        let entries: Vec<_> = (0..count).map(|n| (ObjectId::of(&n.to_le_bytes()), place(n))).collect();
        let (mut file, mut bytes) = (tempfile::tempfile().unwrap(), Vec::new());
        write_unsorted(&file, entries.clone()).unwrap();
        file.rewind().unwrap();
        file.read_to_end(&mut bytes).unwrap();
        (entries, bytes)
    }

    fn open(bytes: &[u8]) -> io::Result<Index> {
        Index::open(Box::new(bytes.to_vec()), bytes.len() as u64)
    }

    #[test]
    fn finds_what_was_written_and_nothing_else() {
        for count in [0, 1, 17, 5000] {
            let (mut entries, bytes) = sample(count);
            let index = open(&bytes).unwrap();
            for (id, place) in &entries {
                assert_eq!(index.find(id, |_| true).unwrap(), Some(*place));
            }
            assert_eq!(index.find(&ObjectId::of(b"absent"), |_| true).unwrap(), None);
            entries.sort_unstable();
            assert_eq!(index.iter().collect::<io::Result<Vec<_>>>().unwrap(), entries);
        }
    }

    #[test]
    fn mutation_gives_the_right_answer_or_an_error() {
        let (entries, bytes) = sample(70);
        snapdir_testkit::mutate(&[bytes], |damaged| {
            let Ok(index) = open(damaged) else { return };
            for (id, place) in &entries {
                assert!(index.find(id, |_| true).map_or(true, |found| found == Some(*place)));
            }
        });
    }
}
