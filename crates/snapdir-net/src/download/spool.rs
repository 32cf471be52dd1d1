//! Downloaded bytes on disk. Nothing is read back without its checksum holding.
//!
//! Each *region* of the source has one append-only file of *extents*: a checksummed head (salt, offset,
//! length, CRC-32 of the bytes) and the bytes. So no file is sparse, space is freed by deleting a file,
//! and only the regions in use are ever indexed.

use std::collections::{BTreeSet, VecDeque};
use std::fs::{self, File};
use std::io::{self, IoSlice, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use snapdir_util::record::{self, Fields};

use super::buffer::span;
use super::ranges::RangeSet;
use crate::{NetError, Result};

pub(super) const SUFFIX: &str = ".spool";
const REGION: u64 = 32 << 20;
const MAX_EXTENT: u64 = 512 << 10;
const HEAD: usize = record::OVERHEAD + 24;
const OPEN_REGIONS: usize = 16;
/// Extents kept after reading, because the members of a zip are many to an extent.
const CACHED_EXTENTS: usize = 8;

/// Where some bytes of the source lie.
#[derive(Clone)]
pub(super) struct Extent {
    pub(super) range: Range<u64>,
    file: Arc<File>,
    position: u64,
    crc: u32,
}

impl Extent {
    /// Its bytes, if they are sound.
    pub(super) fn read(&self) -> Option<Bytes> {
        let mut bytes = vec![0; (self.range.end - self.range.start) as usize];
        self.file.read_exact_at(&mut bytes, self.position).ok()?;
        (crc32fast::hash(&bytes) == self.crc).then(|| bytes.into())
    }
}

struct Region {
    number: u64,
    file: Arc<File>,
    extents: Vec<Extent>,
    /// Where the last whole extent ends.
    end: u64,
}

pub(super) struct Spool {
    folder: PathBuf,
    salt: u64,
    /// The most recently used come last, in both.
    regions: VecDeque<Region>,
    cache: VecDeque<(u64, Bytes)>,
    unsynced: BTreeSet<PathBuf>,
    pub(super) unsynced_bytes: u64,
}

/// Opens a file for update, making it and its folder if need be.
pub(super) fn create(path: &Path) -> io::Result<File> {
    let open = || File::options().read(true).write(true).create(true).truncate(false).open(path);
    let anew = |_| fs::create_dir_all(snapdir_util::fs::parent(path)).and_then(|()| open());
    // Whoever is deleting the folder may take it again between the two steps.
    (0..8).fold(open(), |opened, _| opened.or_else(anew))
}

fn region_range(number: u64) -> Range<u64> {
    number * REGION..(number * REGION).saturating_add(REGION)
}

impl Spool {
    pub(super) fn new(folder: &Path, salt: u64) -> Self {
        let (regions, cache, unsynced) = Default::default();
        Self { folder: folder.to_owned(), salt, regions, cache, unsynced, unsynced_bytes: 0 }
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number}{SUFFIX}"))
    }

    fn region(&mut self, number: u64) -> io::Result<&mut Region> {
        let open = self.regions.iter().position(|region| region.number == number);
        let region = match open.and_then(|index| self.regions.remove(index)) {
            Some(region) => region,
            None => self.scan(number)?,
        };
        if self.regions.len() >= OPEN_REGIONS {
            self.regions.pop_front();
        }
        Ok(self.regions.push_back_mut(region))
    }

    /// Indexes a region's file, up to the first head that is not sound.
    fn scan(&self, number: u64) -> io::Result<Region> {
        let file = Arc::new(create(&self.path(number))?);
        let size = file.metadata()?.len();
        let mut region = Region { number, file, extents: Vec::new(), end: 0 };
        while let Some(extent) = self.extent_at(&region, size) {
            region.end = extent.position + (extent.range.end - extent.range.start);
            region.extents.push(extent);
        }
        if region.end < size {
            region.file.set_len(region.end)?;
        }
        Ok(region)
    }

    fn extent_at(&self, region: &Region, size: u64) -> Option<Extent> {
        let (mut head, mut payload) = ([0; HEAD], Vec::new());
        region.file.read_exact_at(&mut head, region.end).ok()?;
        record::read(&mut head.as_slice(), &mut payload).ok().filter(|&sound| sound)?;
        let mut fields = Fields(&payload);
        let (salt, start, length, crc) =
            (fields.u64()?, fields.u64()?, u64::from(fields.u32()?), fields.u32()?);
        let position = region.end + HEAD as u64;
        let range = start..start.checked_add(length)?;
        let sound = salt == self.salt && length <= MAX_EXTENT && position + length <= size;
        sound.then(|| Extent { range, file: region.file.clone(), position, crc })
    }

    /// Writes pieces that are in offset order, and adds to `written` what it got on disk.
    pub(super) fn write(&mut self, pieces: Vec<(u64, Bytes)>, written: &mut RangeSet) -> Result<()> {
        let (mut range, mut run) = (0..0, Vec::new());
        for (mut offset, mut bytes) in pieces {
            while !bytes.is_empty() {
                // Extents end at multiples of their largest size, and so never cross a region.
                if offset != range.end || offset % MAX_EXTENT == 0 {
                    self.append(std::mem::replace(&mut range, offset..offset), &mut run, written)?;
                }
                let slice = bytes.split_to(bytes.len().min((MAX_EXTENT - offset % MAX_EXTENT) as usize));
                offset += slice.len() as u64;
                range.end = offset;
                run.push(slice);
            }
        }
        self.append(range, &mut run, written)
    }

    fn append(&mut self, range: Range<u64>, run: &mut Vec<Bytes>, written: &mut RangeSet) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let mut crc = crc32fast::Hasher::new();
        run.iter().for_each(|bytes| crc.update(bytes));
        let (crc, length) = (crc.finalize(), range.end - range.start);
        let wide = [self.salt, range.start].map(u64::to_le_bytes);
        let narrow = [length as u32, crc].map(u32::to_le_bytes);
        let mut head = Vec::with_capacity(HEAD);
        record::append(&mut head, &[wide.as_flattened(), narrow.as_flattened()].concat());

        let path = self.path(range.start / REGION);
        let failed = |error| NetError::file("write", &path, &error);
        let region = self.region(range.start / REGION).map_err(failed)?;
        let slices = std::iter::once(head.as_slice()).chain(run.iter().map(|bytes| &bytes[..]));
        write_at(&region.file, region.end, &mut slices.map(IoSlice::new).collect::<Vec<_>>())
            .map_err(failed)?;
        let position = region.end + HEAD as u64;
        region.extents.push(Extent { range: range.clone(), file: region.file.clone(), position, crc });
        region.end = position + length;
        self.unsynced.insert(path);
        self.unsynced_bytes += length;
        written.insert(range);
        run.clear();
        Ok(())
    }

    pub(super) fn cached(&self, offset: u64) -> Option<Bytes> {
        let (start, bytes) =
            self.cache.iter().find(|(start, bytes)| span(*start, bytes).contains(&offset))?;
        Some(bytes.slice((offset - start) as usize..))
    }

    pub(super) fn remember(&mut self, start: u64, bytes: Bytes) {
        if self.cache.len() >= CACHED_EXTENTS {
            self.cache.pop_front();
        }
        self.cache.push_back((start, bytes));
    }

    /// The newest extent that holds `offset`, or else the range from there that none holds.
    pub(super) fn find(&mut self, offset: u64) -> Result<Extent, Range<u64>> {
        let end = region_range(offset / REGION).end;
        let extents = &self.region(offset / REGION).map_err(|_| offset..end)?.extents;
        extents.iter().rfind(|extent| extent.range.contains(&offset)).cloned().ok_or_else(|| {
            offset
                ..extents
                    .iter()
                    .map(|extent| extent.range.start)
                    .filter(|&at| at > offset)
                    .fold(end, u64::min)
        })
    }

    /// Deletes the files that held some of `gone`, and hold nothing of `kept`.
    pub(super) fn free(&mut self, gone: &RangeSet, kept: &RangeSet) {
        for number in gone.iter().flat_map(|range| range.start / REGION..=(range.end - 1) / REGION) {
            if !kept.overlaps(region_range(number)) {
                self.regions.retain(|region| region.number != number);
                self.unsynced.remove(&self.path(number));
                // What cannot be deleted now goes with the folder.
                let _ = fs::remove_file(self.path(number));
            }
        }
    }

    /// The files written since the last call.
    pub(super) fn take_unsynced(&mut self) -> BTreeSet<PathBuf> {
        self.unsynced_bytes = 0;
        std::mem::take(&mut self.unsynced)
    }
}

fn write_at(mut file: &File, position: u64, mut slices: &mut [IoSlice]) -> io::Result<()> {
    file.seek(SeekFrom::Start(position))?;
    while !slices.is_empty() {
        match file.write_vectored(slices) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => IoSlice::advance_slices(&mut slices, count),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutation_of_a_spool_file_never_yields_wrong_bytes() {
        let folder = tempfile::tempdir().unwrap();
        let source = Bytes::from(snapdir_testkit::noise(1, 400));
        let pieces = [0..50, 100..130, 300..400].map(|range| (range.start as u64, source.slice(range)));
        Spool::new(folder.path(), 9).write(pieces.into(), &mut RangeSet::default()).unwrap();
        let path = folder.path().join("0.spool");
        let read = |salt, offset| {
            let extent = Spool::new(folder.path(), salt).find(offset).ok()?;
            Some((extent.read()?, source.slice(extent.range.start as usize..extent.range.end as usize)))
        };
        assert_eq!(read(9, 310).unwrap().0, source[300..]);
        snapdir_testkit::mutate(&[fs::read(&path).unwrap()], |bytes| {
            create(&path)
                .and_then(|file| file.write_all_at(bytes, 0).and(file.set_len(bytes.len() as u64)))
                .unwrap();
            assert!([0, 110, 310].into_iter().filter_map(|at| read(9, at)).all(|(got, right)| got == right));
        });
        assert!(read(8, 0).is_none(), "bytes of another download");
    }
}
