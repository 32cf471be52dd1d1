//! The lines of a SNAPPACK 1 stream. Transfers and a store's segments both read and write them through here.

use std::io::{self, BufRead, Read, Write};

use snapdir_core::{ObjectId, StoreError};

/// The line that opens a plain stream.
pub const WIRE_MAGIC: &str = "SNAPPACK 1\n";

/// The most bytes that a header line may have, its LF included.
pub const MAX_HEADER_BYTES: usize = 128;

/// The line before a payload, or the one that ends the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    /// An object's hash and length.
    Object(ObjectId, u64),
    /// The manifest's hash and length.
    Manifest(ObjectId, u64),
    /// `end`.
    End,
}

impl Header {
    /// Writes the line.
    pub fn write_to(&self, out: &mut (impl Write + ?Sized)) -> io::Result<()> {
        let (word, id, len) = match self {
            Self::Object(id, len) => ("obj ", id, len),
            Self::Manifest(id, len) => ("manifest ", id, len),
            Self::End => return out.write_all(b"end\n"),
        };
        out.write_all(word.as_bytes())?;
        out.write_all(&id.hex())?;
        writeln!(out, " {len}")
    }

    /// Reads one line, and returns it with its length. `what` names the stream in errors.
    pub fn read(input: &mut (impl BufRead + ?Sized), what: &str) -> Result<(Self, usize), StoreError> {
        let line = read_line(input, what)?;
        let header = Self::parse(&line).ok_or_else(|| StoreError::Malformed {
            what: what.to_owned(),
            reason: format!("expected a record header, found '{}'", snapdir_util::escape(&line)),
        })?;
        Ok((header, line.len()))
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let mut words = line.strip_suffix(b"\n")?.split(|&b| b == b' ');
        let make = match words.next()? {
            b"obj" => Self::Object,
            b"manifest" => Self::Manifest,
            _ => return (line == b"end\n").then_some(Self::End),
        };
        let id = ObjectId::from_hex(words.next()?)?;
        let digits = words.next().filter(|digits| digits.iter().all(u8::is_ascii_digit))?;
        let len = std::str::from_utf8(digits).ok()?.parse().ok()?;
        words.next().is_none().then(|| make(id, len))
    }
}

/// Reads up to an LF, but no further than [`MAX_HEADER_BYTES`]; a line that reaches the cap has no LF. The end of
/// the input before either is [`StoreError::Truncated`].
pub fn read_line(input: &mut (impl BufRead + ?Sized), what: &str) -> Result<Vec<u8>, StoreError> {
    let mut line = Vec::with_capacity(MAX_HEADER_BYTES);
    input.take(MAX_HEADER_BYTES as u64).read_until(b'\n', &mut line).map_err(StoreError::io("read", what))?;
    if line.len() < MAX_HEADER_BYTES && !line.ends_with(b"\n") {
        return Err(StoreError::Truncated { what: what.to_owned() });
    }
    Ok(line)
}
