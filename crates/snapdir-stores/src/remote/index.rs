//! An index on a server. It is read by ranges while that is cheaper than downloading it, and from a local copy after.
//!
//! `NotFound` and `InvalidData` mean that the index is gone, was replaced or is damaged. Any other error carries a
//! [`StoreError`].

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::Mutex;
use snapdir_core::StoreError;
use snapdir_core::store::for_each_piece;
use snapdir_util::fs::{TempFile, parent};

use super::Files;
use crate::layout::index::{Index, ReadAt};

/// The first request covers the header, and all of a small index.
const HEAD_BYTES: u64 = 32 << 10;
/// A request takes about as long as this many more bytes would.
const REQUEST_BYTES: u64 = 256 << 10;
const REQUESTS_PER_LOOKUP: u64 = 2;
/// That of over a billion objects. A server's word for more is not taken.
const MAX_BYTES: u64 = 64 << 30;

pub(crate) struct RemoteIndex {
    pub path: String,
    pub index: Index,
    source: Arc<Source>,
}

struct Source {
    files: Arc<Files>,
    path: String,
    len: u64,
    /// Where a copy is kept for later runs.
    cached: Option<PathBuf>,
    head: Vec<u8>,
    ranges: Mutex<HashMap<Range<u64>, Vec<u8>>>,
    copy: OnceLock<File>,
}

impl RemoteIndex {
    /// Only an index whose content never changes under its name may be `cached`.
    pub(super) fn open(files: &Arc<Files>, path: &str, cached: Option<PathBuf>) -> io::Result<Self> {
        let (head, len, copy) = match cached.as_ref().and_then(|cached| File::open(cached).ok()) {
            Some(copy) => (Vec::new(), copy.metadata()?.len(), copy.into()),
            None => {
                let body = files.probe(path, 0..HEAD_BYTES)?.ok_or(io::ErrorKind::NotFound)?;
                let (len, head) = (body.file_length(), body.into_vec(HEAD_BYTES)?);
                let len = len.unwrap_or(head.len() as u64);
                (head, len, OnceLock::new())
            }
        };
        if len > MAX_BYTES {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let (files, path) = (files.clone(), path.to_owned());
        let source = Source { files, path: path.clone(), len, cached, head, ranges: Mutex::default(), copy };
        if let Some(cached) = source.cached.as_ref().filter(|_| source.head.len() as u64 == len) {
            let _ = snapdir_util::fs::write_atomic(cached, &source.head);
        }
        let source = Arc::new(source);
        Ok(Self { path, index: Index::open(Box::new(source.clone()), len)?, source })
    }

    /// Announces `lookups` more.
    pub(super) fn expect(&self, lookups: u64) -> io::Result<()> {
        if lookups.saturating_mul(REQUESTS_PER_LOOKUP * REQUEST_BYTES) >= self.source.len {
            self.make_local()?;
            self.index.expect(lookups);
        }
        Ok(())
    }

    /// Downloads it, unless that is done.
    pub(crate) fn make_local(&self) -> io::Result<()> {
        if self.source.head.len() as u64 == self.source.len {
            return Ok(());
        }
        let _alone = self.source.ranges.lock();
        self.source.local().map(drop)
    }
}

/// Copies at most `limit` bytes of the file `path` of a store to `file`.
pub(crate) fn download(files: &Files, path: &str, limit: u64, mut file: &File) -> io::Result<()> {
    let body = files.get(path, None)?.ok_or(io::ErrorKind::NotFound)?;
    let mut write = |piece: &[u8]| file.write_all(piece).map_err(StoreError::io("keep a copy of", path));
    Ok(for_each_piece(&mut io::Read::take(body, limit), &mut write)?)
}

impl Source {
    /// The caller holds the lock of `ranges`.
    fn local(&self) -> io::Result<&File> {
        if let Some(copy) = self.copy.get() {
            return Ok(copy);
        }
        let fill = |file: &File| -> io::Result<()> {
            download(&self.files, &self.path, self.len + 1, file)?;
            if file.metadata()?.len() == self.len { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
        };
        let kept =
            self.cached.as_ref().and_then(|cached| Some((TempFile::new(parent(cached)).ok()?, cached)));
        let copy = match kept {
            Some((temp, cached)) => {
                let copy = temp.file().try_clone()?;
                fill(&copy).map(|()| drop(temp.rename(cached)))?;
                copy
            }
            None => {
                let dir = std::env::temp_dir();
                let copy = tempfile::tempfile_in(&dir).map_err(StoreError::io("write to", &dir))?;
                fill(&copy).map(|()| copy)?
            }
        };
        Ok(self.copy.get_or_init(|| copy))
    }
}

impl ReadAt for Arc<Source> {
    fn fill_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let (range, len) = (offset..offset.saturating_add(buffer.len() as u64), buffer.len() as u64);
        if let Some(copy) = self.copy.get() {
            return copy.fill_at(buffer, offset);
        } else if len == 0 {
            return Ok(());
        } else if range.end <= self.head.len() as u64 {
            return self.head.fill_at(buffer, offset);
        }
        let mut ranges = self.ranges.lock();
        if let Some(bytes) = ranges.get(&range) {
            return bytes.fill_at(buffer, 0);
        }
        let spent = (ranges.len() as u64 + 1) * REQUEST_BYTES + len;
        if spent >= self.len || self.files.ignores_ranges() || self.copy.get().is_some() {
            return self.local()?.fill_at(buffer, offset);
        }
        let body = self.files.get(&self.path, Some(range.clone()))?.ok_or(io::ErrorKind::NotFound)?;
        let bytes = body.into_vec(len)?;
        ranges.entry(range).or_insert(bytes).fill_at(buffer, 0)
    }
}
