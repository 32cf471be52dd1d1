//! One file or range as a plain stream, which asks for the rest when its connection breaks.

use std::io::{self, BufRead, Read};
use std::ops::Range;

use bytes::{Buf, Bytes};

use super::{Answer, Ask, Client, Route};
use crate::{Backoff, ByteRange, ErrorClass, NetError, Result, Url, Watch};

impl Client {
    /// Starts to read a file, or a range of it. `None` means that the server has no such file.
    ///
    /// A range is cut to the end of the file. If the server ignores ranges, the bytes before it are
    /// skipped. Only the length and the validators guard against a change between two connections.
    pub fn get(&self, url: &Url, range: Option<Range<u64>>) -> Result<Option<Reader>> {
        let mut reader = Reader {
            client: self.clone(),
            route: Route::new(self, url),
            watch: self.watch(),
            backoff: self.options().retry.backoff(),
            rest: range.unwrap_or(0..u64::MAX),
            length: None,
            first: None,
            answer: None,
            piece: Bytes::new(),
        };
        match self.retrying(&self.watch(), || reader.connect()) {
            Ok(()) => {
                reader.length =
                    (reader.rest.end != u64::MAX).then(|| reader.rest.end.saturating_sub(reader.rest.start));
                Ok(Some(reader))
            }
            Err(error) if error.class() == ErrorClass::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// The bytes that [`Client::get`] asked for. [`NetError::inside`] recovers the cause of a failed read.
pub struct Reader {
    client: Client,
    route: Route,
    watch: Watch,
    backoff: Backoff,
    /// What has not arrived yet.
    rest: Range<u64>,
    length: Option<u64>,
    first: Option<Identity>,
    answer: Option<Answer>,
    piece: Bytes,
}

#[derive(PartialEq)]
struct Identity {
    total: Option<u64>,
    /// Last-Modified before the ETag, which often differs between the nodes of one site.
    validator: Option<String>,
}

impl Reader {
    /// How many bytes there are to read in all, if that is known.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// The length of the whole file, if the server gave it.
    #[doc(hidden)]
    pub fn file_length(&self) -> Option<u64> {
        self.first.as_ref()?.total
    }

    /// Whether the server answered with the whole file, as one that ignores ranges always does.
    #[doc(hidden)]
    pub fn is_whole(&self) -> bool {
        self.answer.as_ref().is_some_and(|answer| answer.status == 200)
    }

    /// The next piece, without a copy. It is empty at the end.
    #[doc(hidden)]
    pub fn next_piece(&mut self) -> Result<Bytes> {
        while self.piece.is_empty() && !self.rest.is_empty() {
            if let Err(error) = self.advance() {
                self.answer = None;
                self.client.pause(&mut self.backoff, error, &self.watch)?;
            }
        }
        Ok(std::mem::take(&mut self.piece))
    }

    /// Reads to the end, and fails if that is more than `limit` bytes.
    pub fn into_vec(mut self, limit: usize) -> Result<Vec<u8>> {
        let mut all = Vec::new();
        loop {
            let piece = self.next_piece()?;
            if piece.is_empty() {
                return Ok(all);
            }
            if piece.len() > limit - all.len() {
                let message = format!("{} is longer than the {limit} bytes expected at most", self.route.url);
                return Err(NetError::new(ErrorClass::Failed, message).with_hint("check the URL"));
            }
            all.extend_from_slice(&piece);
        }
    }

    fn advance(&mut self) -> Result<()> {
        let Some(answer) = &mut self.answer else { return self.connect() };
        match answer.next()? {
            Some((offset, piece)) => {
                let within = |at: u64| at.saturating_sub(offset).min(piece.len() as u64) as usize;
                self.piece = piece.slice(within(self.rest.start)..within(self.rest.end));
                self.rest.start += self.piece.len() as u64;
                if !self.piece.is_empty() {
                    self.backoff.progressed();
                }
            }
            None if answer.end.is_none() => self.rest.end = self.rest.start,
            None => self.answer = None,
        }
        Ok(())
    }

    fn connect(&mut self) -> Result<()> {
        let range = match (self.rest.start, self.rest.end) {
            (0, u64::MAX) => None,
            (start, u64::MAX) => Some(ByteRange::From(start)),
            (start, end) => Some(ByteRange::Span(start..end.max(start.saturating_add(1)))),
        };
        let answer = self.route.ask(&Ask { range, condition: None }, &self.watch)?;
        let validator = answer.headers.get("last-modified").or(answer.headers.get("etag")).map(str::to_owned);
        let now = Identity { total: answer.total, validator };
        if let Some(first) = &self.first {
            let resized = first.total.zip(now.total).is_some_and(|(a, b)| a != b);
            let refused = answer.status == 416 && first.total.is_some();
            if resized || refused || (answer.status != 416 && first.validator != now.validator) {
                return Err(NetError::changed(&self.route.url, "its length, date or ETag is another"));
            }
        }
        let end = if answer.status == 416 { Some(self.rest.start) } else { answer.total };
        self.rest.end = self.rest.end.min(end.unwrap_or(u64::MAX));
        if !self.rest.is_empty() {
            answer.must_cover(self.rest.start)?;
        }
        self.first.get_or_insert(now);
        self.answer = Some(answer);
        Ok(())
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for Reader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.piece = self.next_piece()?;
        Ok(&self.piece)
    }

    fn consume(&mut self, count: usize) {
        self.piece.advance(count.min(self.piece.len()));
    }
}
