//! `Content-Encoding`, which we ask servers not to use. The result is always the file as published.
//!
//! Servers mean two things by `gzip`: "this .gz file is one", which must be left alone, and "I have
//! compressed it", which must be undone. The name and the first bytes tell them apart.

use std::io::{self, BufRead, Read};

use bytes::{Buf, Bytes};
use flate2::bufread::MultiGzDecoder;

use super::Answer;
use crate::{Body, ErrorClass, NetError, Result, Url};

const GZIP_MAGIC: [u8; 3] = [0x1f, 0x8b, 8];
const GZIP_SUFFIXES: &[&str] = &[".gz", ".tgz", ".bgz", ".svgz"];
/// Enough of a gzip stream for its header and its first bytes of content.
const PEEK: usize = 2048;

fn is_named(answer: &Answer, typed: &Url, suffixes: &[&str]) -> bool {
    let names = [typed.path(), answer.url.path(), &answer.headers.file_name().unwrap_or_default()];
    names.iter().any(|name| suffixes.iter().any(|suffix| name.to_ascii_lowercase().ends_with(suffix)))
}

/// Whether this is a .gz file that the server has decompressed, as Google Cloud Storage does for a client that does
/// not accept gzip. It then has other bytes than were published, and no ranges.
pub(super) fn is_unpacked(answer: &Answer, typed: &Url) -> bool {
    answer.headers.get("x-goog-stored-content-encoding") == Some("gzip")
        && answer.headers.get("content-encoding").is_none()
        && is_named(answer, typed, GZIP_SUFFIXES)
}

/// The answer with the server's compression undone, or `None` if that needs the whole file and this
/// is only a range.
pub(super) fn undo(mut answer: Answer, typed: &Url) -> Result<Option<Answer>> {
    let codings = answer.headers.get("content-encoding").unwrap_or_default().to_ascii_lowercase();
    // The last was applied last. S3 keeps `aws-chunked` from an upload, though it sends no such thing.
    let coding =
        codings.rsplit(',').map(str::trim).find(|name| !matches!(*name, "" | "identity" | "aws-chunked"));
    let coding = coding.unwrap_or_default();
    let named = |suffixes| is_named(&answer, typed, suffixes);
    let is_gz_file = match coding {
        _ if answer.end == Some(0) => return Ok(Some(answer)),
        "gzip" | "x-gzip" => {
            named(GZIP_SUFFIXES)
                || answer.headers.get("content-type").is_some_and(|kind| kind.contains("gzip"))
        }
        "br" | "zstd" | "deflate" | "compress" if !named(&[".br", ".zst", ".tzst", ".zz", ".z"]) => {
            let message = format!("{}: the server compresses with {coding} though asked not to", answer.url);
            return Err(NetError::new(ErrorClass::Failed, message)
                .with_hint("download it with `curl --compressed`, and fetch that file"));
        }
        _ => return Ok(Some(answer)),
    };
    if answer.position > 0 {
        return Ok(is_gz_file.then_some(answer));
    }
    let head = answer.peek()?;
    let mut inner = [0; 3];
    let twice = MultiGzDecoder::new(&head[..]).read_exact(&mut inner).is_ok() && inner == GZIP_MAGIC;
    let compressed = if is_gz_file { twice } else { GZIP_MAGIC.iter().zip(&head).all(|(a, b)| a == b) };
    if !compressed {
        return Ok(Some(answer));
    }
    if answer.end != answer.total {
        return Ok(None);
    }
    let packed = Peeked { head: Bytes::new(), rest: answer.body };
    let body = Box::new(Gunzip { decoder: MultiGzDecoder::new(packed), url: answer.url.clone() });
    Ok(Some(Answer { status: 200, end: None, total: None, decoded: true, body, ..answer }))
}

impl Answer {
    /// The next few bytes, which stay in the body.
    pub(crate) fn peek(&mut self) -> Result<Bytes> {
        let mut head = Vec::new();
        while head.len() < PEEK
            && let Some(piece) = self.body.next()?
        {
            head.extend_from_slice(&piece);
        }
        let (head, rest) = (Bytes::from(head), std::mem::replace(&mut self.body, Box::new(Bytes::new())));
        self.body = Box::new(Peeked { head: head.clone(), rest });
        Ok(head)
    }
}

/// A body with its first bytes put back.
struct Peeked {
    head: Bytes,
    rest: Box<dyn Body>,
}

impl Body for Peeked {
    fn next(&mut self) -> Result<Option<Bytes>> {
        if self.head.is_empty() { self.rest.next() } else { self.head.next() }
    }
}

impl Read for Peeked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for Peeked {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.head = self.next()?.unwrap_or_default();
        Ok(&self.head)
    }

    fn consume(&mut self, count: usize) {
        self.head.advance(count);
    }
}

struct Gunzip {
    decoder: MultiGzDecoder<Peeked>,
    url: Url,
}

impl Body for Gunzip {
    fn next(&mut self) -> Result<Option<Bytes>> {
        let mut piece = vec![0; 128 << 10];
        let count = self.decoder.read(&mut piece).map_err(|error| {
            let cut = error.kind() == io::ErrorKind::UnexpectedEof;
            let class = if cut { ErrorClass::Temporary } else { ErrorClass::Integrity };
            let damaged =
                || NetError::new(class, format!("{}: the server's gzip is damaged: {error}", self.url));
            NetError::inside(&error).cloned().unwrap_or_else(damaged)
        })?;
        piece.truncate(count);
        piece.shrink_to_fit();
        Bytes::from(piece).next()
    }
}
