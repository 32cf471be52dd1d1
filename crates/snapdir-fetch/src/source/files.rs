//! Local files, joined end to end, as a source.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use parking_lot::Mutex;
use snapdir_core::{ErrorClass, Failure, StoreError};
use snapdir_util::{escape_path, shell_word};

use crate::error::usage;

/// Fits a core's cache.
const PIECE_BYTES: u64 = 256 << 10;

struct Part {
    path: PathBuf,
    file: File,
    len: u64,
    stamp: String,
}

pub(super) struct Files {
    parts: Vec<Part>,
    /// A bit for each `PIECE_BYTES` that progress has counted.
    counted: Mutex<Vec<u8>>,
}

/// What any write to a file changes, and what tells it from another under its name.
fn stamp(metadata: &Metadata) -> String {
    let times = [metadata.mtime(), metadata.mtime_nsec(), metadata.ctime(), metadata.ctime_nsec()];
    format!("{} {} {times:?}", metadata.ino(), metadata.len())
}

/// Opens a path that a person gave as a source.
pub(super) fn open(path: &Path) -> Result<(File, Metadata), Failure> {
    let shown = escape_path(path);
    let opened = File::open(path).and_then(|file| Ok((file.metadata()?, file)));
    match opened {
        Ok((metadata, _)) if metadata.is_dir() => Err(usage(format!("{shown} is a directory")).with_hint(
            format!("`snapdir stage {}` stores a directory", shell_word(path.as_os_str().as_encoded_bytes())),
        )),
        Ok((metadata, file)) => Ok((file, metadata)),
        Err(error) => Err(meant_as_url(&shown).unwrap_or_else(|| StoreError::io("read", path)(error).into())),
    }
}

/// The error for a missing path that starts like a URL. It may hold a password or a token, so it is not shown as given.
fn meant_as_url(path: &str) -> Option<Failure> {
    let (first, rest) = path.split_once('/').filter(|(first, _)| !Path::new(first).exists())?;
    let url =
        |text: String| snapdir_net::Url::parse(&text).ok().map(|url| format!("for a download, write {url}"));
    let (what, hint) = match first.trim_end_matches(':') {
        scheme @ ("http" | "https" | "s3") => {
            ("no URL", url(format!("{scheme}://{}", rest.trim_start_matches('/')))?)
        }
        _ if first.ends_with(':') => (
            "no URL",
            "`snapdir pull HOST:PATH SNAP` reads a store over ssh; pipe a file to `snapdir fetch -`".into(),
        ),
        host if host.contains(['.', ':']) && !host.starts_with('.') => {
            ("has no scheme", url(format!("https://{path}"))?)
        }
        _ => return None,
    };
    Some(Failure::new(ErrorClass::NotFound, format!("the source is no file, and {what}")).with_hint(hint))
}

impl Files {
    pub(super) fn new(opened: impl IntoIterator<Item = (PathBuf, File, Metadata)>) -> Self {
        let part = |(path, file, metadata): (_, _, Metadata)| Part {
            path,
            file,
            len: metadata.len(),
            stamp: stamp(&metadata),
        };
        Self { parts: opened.into_iter().map(part).collect(), counted: Mutex::default() }
    }

    pub(super) fn lens(&self) -> Vec<u64> {
        self.parts.iter().map(|part| part.len).collect()
    }

    /// Differs for other files, and for these once they are written to.
    pub(super) fn identity(&self) -> String {
        self.parts.iter().map(|part| part.stamp.as_str()).collect::<Vec<_>>().join(";")
    }

    pub(super) fn read_at(&self, mut offset: u64) -> io::Result<Bytes> {
        for part in &self.parts {
            if offset < part.len {
                let mut piece = vec![0; (part.len - offset).min(PIECE_BYTES) as usize];
                return match part.file.read_exact_at(&mut piece, offset) {
                    Ok(()) => Ok(piece.into()),
                    Err(e) if e.kind() == io::ErrorKind::UnexpectedEof => {
                        Err(io::Error::other(changed(&part.path)))
                    }
                    Err(e) => Err(StoreError::io("read", &part.path)(e).into()),
                };
            }
            offset -= part.len;
        }
        Ok(Bytes::new())
    }

    /// How far a read advances the progress. Detection and the members of a zip or 7z read some bytes again, so each
    /// stretch of `PIECE_BYTES` counts once, when its first byte is read.
    pub(super) fn count(&self, offset: u64, len: usize) -> u64 {
        let stretch = offset.div_ceil(PIECE_BYTES);
        if stretch * PIECE_BYTES >= offset + len as u64 {
            return 0;
        }
        let (mut counted, byte, bit) = (self.counted.lock(), (stretch / 8) as usize, 1 << (stretch % 8));
        let bytes = counted.len().max(byte + 1);
        counted.resize(bytes, 0);
        let is_new = counted[byte] & bit == 0;
        counted[byte] |= bit;
        let total: u64 = self.parts.iter().map(|part| part.len).sum();
        if is_new { PIECE_BYTES.min(total - stretch * PIECE_BYTES) } else { 0 }
    }

    pub(super) fn check_unchanged(&self) -> Result<(), Failure> {
        let moved = |part: &&Part| part.file.metadata().is_ok_and(|now| stamp(&now) != part.stamp);
        self.parts.iter().find(moved).map_or(Ok(()), |part| Err(changed(&part.path)))
    }
}

fn changed(path: &Path) -> Failure {
    Failure::new(ErrorClass::Changed, format!("{} changed while it was read", escape_path(path)))
        .with_hint("wait until nothing writes to it")
}
