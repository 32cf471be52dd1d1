//! Reading a manifest from a source that is not trusted. Nothing but the canonical form is accepted.

use std::io::{BufRead, Read};

use super::directories::{self, Fault};
use super::{Entry, Manifest, line};
use crate::{ObjectId, SnapshotId, StoreError, TreePath};

/// The longest path, with every byte escaped, and the other fields.
const MAX_LINE_BYTES: u64 = 4 * TreePath::MAX_BYTES as u64 + 128;

/// Why a text is not a manifest.
#[derive(Debug, thiserror::Error)]
#[error("the manifest is refused at entry {entry}: {reason}")]
pub struct ManifestError {
    entry: usize,
    reason: &'static str,
}

impl From<Fault> for ManifestError {
    fn from(Fault(index, reason): Fault) -> Self {
        Self { entry: index + 1, reason }
    }
}

#[derive(Default)]
struct Parser {
    entries: Vec<Entry>,
}

impl Parser {
    fn push(&mut self, text: &[u8]) -> Result<(), Fault> {
        let fault = |reason| Fault(self.entries.len(), reason);
        let text = text.strip_suffix(b"\n").ok_or(fault("the line is too long or does not end with LF"))?;
        let entry = line::parse(text).map_err(fault)?;
        let path = entry.path.as_bytes();
        let is_file_too = || self.entries.binary_search_by(|other| other.order(path, false)).is_ok();
        match self.entries.last() {
            None if !entry.path.is_root() => return Err(fault("the first entry is not the root")),
            Some(last) if last.order(path, entry.is_dir()).is_ge() || entry.is_dir() && is_file_too() => {
                return Err(fault("the path is repeated or out of order"));
            }
            _ => self.entries.push(entry),
        }
        Ok(())
    }

    fn finish(mut self, hasher: &blake3::Hasher) -> Result<Manifest, Fault> {
        if self.entries.is_empty() {
            return Err(Fault(0, "there is no root entry"));
        }
        if let Some(index) = directories::fill(&mut self.entries)? {
            return Err(Fault(index, "the directory's hash or size does not follow from its children"));
        }
        self.entries.shrink_to_fit();
        Ok(Manifest { entries: self.entries, id: ObjectId::finalize(hasher), text_len: hasher.count() })
    }
}

impl Manifest {
    /// Reads a manifest that a person hands in. Lines that are blank or start with `#` are dropped first.
    pub fn parse(text: &[u8]) -> Result<Self, ManifestError> {
        let (mut parser, mut hasher) = (Parser::default(), blake3::Hasher::new());
        for line in text.split_inclusive(|&b| b == b'\n') {
            if !line.starts_with(b"#") && !line.trim_ascii().is_empty() {
                parser.push(line)?;
                hasher.update(line);
            }
        }
        Ok(parser.finish(&hasher)?)
    }

    /// Reads the manifest of the snapshot `id`, as a store or a stream has it, to the end of `input`.
    ///
    /// A wrong hash is reported ahead of any broken rule, since damage explains the latter.
    pub fn read(id: &SnapshotId, input: &mut dyn BufRead) -> Result<Self, StoreError> {
        let (mut parser, mut hasher) = (Ok(Parser::default()), blake3::Hasher::new());
        let mut text = Vec::new();
        loop {
            let start = text.len();
            let len = input.take(MAX_LINE_BYTES).read_until(b'\n', &mut text);
            let len = len.map_err(StoreError::io("read", "the manifest"))?;
            if len > 0 {
                parser = parser.and_then(|mut parser| parser.push(&text[start..]).map(|()| parser));
            }
            // BLAKE3 is several times as fast on large pieces as on single lines.
            if len == 0 || text.len() >= 64 << 10 {
                hasher.update(&text);
                text.clear();
            }
            if len == 0 {
                break;
            }
        }
        let found = ObjectId::finalize(&hasher);
        if found != *id {
            return Err(StoreError::Integrity { what: "a manifest".to_owned(), expected: *id, found });
        }
        Ok(parser.and_then(|parser| parser.finish(&hasher)).map_err(ManifestError::from)?)
    }
}
