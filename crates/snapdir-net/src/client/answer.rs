//! A response, placed in its file. Its body is counted, rate-limited and held to its stated length.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Client;
use crate::{Body, Headers, NetError, Response, Result, Url, Watch};

/// The longest unwanted body that is read in order to keep its connection.
const WORTH_DRAINING: u64 = 16 << 10;

pub(crate) struct Answer {
    /// Who answered, as errors name it.
    pub(crate) url: Url,
    pub(crate) status: u16,
    pub(crate) headers: Headers,
    /// The offset in the file of the next byte of the body.
    pub(crate) position: u64,
    /// The offset where the body ends.
    pub(crate) end: Option<u64>,
    /// The length of the file.
    pub(crate) total: Option<u64>,
    /// Whether the server's compression is being undone, so that its offsets are not the file's.
    pub(crate) decoded: bool,
    pub(super) body: Box<dyn Body>,
}

impl Answer {
    pub(super) fn new(client: &Client, url: &Url, response: Response, watch: &Watch) -> Result<Self> {
        let (status, headers) = (response.status, response.headers.clone());
        let (position, end, total) = match (status, headers.content_range()) {
            (206, (Some(range), total)) => (range.start, Some(range.end), total),
            (206, _) => return Err(NetError::temporary(format!("{url}: 206 without a valid Content-Range"))),
            (304 | 416, (_, total)) => (0, Some(0), total),
            // Some servers send a range under the wrong status.
            (200, (Some(range), total)) if length(&headers) == Some(range.end - range.start) => {
                (range.start, Some(range.end), total)
            }
            _ => (0, length(&headers), length(&headers)),
        };
        let body: Box<dyn Body> = if end == Some(0) {
            discard(response);
            Box::new(Bytes::new())
        } else {
            client.options().observer.connection_opened();
            Box::new(Metered {
                body: response.body,
                left: end.map(|end| end - position),
                pending: Bytes::new(),
                client: client.clone(),
                url: url.clone(),
                watch: watch.clone(),
            })
        };
        Ok(Self { url: url.clone(), status, headers, position, end, total, decoded: false, body })
    }

    /// The next piece, never empty, and its offset.
    pub(crate) fn next(&mut self) -> Result<Option<(u64, Bytes)>> {
        let Some(piece) = self.body.next()? else { return Ok(None) };
        let offset = self.position;
        self.position += piece.len() as u64;
        Ok(Some((offset, piece)))
    }

    /// Fails unless the body reaches the byte at `offset`.
    pub(crate) fn must_cover(&self, offset: u64) -> Result<()> {
        if self.position <= offset && self.end.is_none_or(|end| offset < end) {
            return Ok(());
        }
        let (url, start) = (&self.url, self.position);
        Err(NetError::temporary(format!("{url}: asked for the range at byte {offset}, got one at {start}")))
    }

    /// Whether the server honoured a range, and said enough for others to be planned.
    pub(crate) fn is_range(&self) -> bool {
        let labelled = self.status == 206 || (self.status == 200 && self.headers.content_range().0.is_some());
        labelled && self.total.is_some()
    }

    /// The kind of page that its `Content-Type` says it is.
    pub(crate) fn page(&self) -> Option<Page> {
        let kind = self.headers.get("content-type")?.split(';').next()?.trim().to_ascii_lowercase();
        match kind.rsplit(['/', '+']).next()? {
            "html" => Some(Page::Html),
            "json" => Some(Page::Json),
            "xml" => Some(Page::Xml),
            _ => None,
        }
    }
}

/// The forms in which servers ask for a login or explain a refusal. A file may have them too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Page {
    Html,
    Json,
    Xml,
}

impl fmt::Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Html => "a web page",
            Self::Json => "a JSON document",
            Self::Xml => "an XML document",
        })
    }
}

fn length(headers: &Headers) -> Option<u64> {
    let length = headers.get("content-length").filter(|_| headers.get("transfer-encoding").is_none())?;
    u64::try_from(length.parse::<i64>().ok()?).ok()
}

/// Gives up a response, keeping its connection if that is cheap.
pub(super) fn discard(mut response: Response) {
    if response.status == 304 || length(&response.headers).is_some_and(|length| length <= WORTH_DRAINING) {
        while let Ok(Some(_)) = response.body.next() {}
    }
}

struct Metered {
    body: Box<dyn Body>,
    /// Bytes that the server still owes.
    left: Option<u64>,
    pending: Bytes,
    client: Client,
    url: Url,
    watch: Watch,
}

impl Body for Metered {
    fn next(&mut self) -> Result<Option<Bytes>> {
        self.watch.proceed()?;
        while self.pending.is_empty() {
            if self.left == Some(0) {
                return Ok(None);
            }
            let broken = |how| NetError::temporary(format!("{}: the response {how}", self.url));
            let piece = match (self.body.next()?, self.left) {
                (Some(piece), _) => piece,
                (None, None) => return Ok(None),
                (None, Some(_)) => return Err(broken("ended early")),
            };
            if let Some(left) = &mut self.left {
                *left =
                    left.checked_sub(piece.len() as u64).ok_or_else(|| broken("is longer than it says"))?;
                // Seeing the end is what frees the connection for the next request.
                if *left == 0 && matches!(self.body.next(), Ok(Some(more)) if !more.is_empty()) {
                    return Err(broken("is longer than it says"));
                }
            }
            self.pending = piece;
        }
        let options = self.client.options();
        let piece = match &options.rate_limit {
            Some(limit) => {
                let step = limit.step().min(self.pending.len());
                limit.acquire(step as u64, || self.watch.stopped())?;
                self.pending.split_to(step)
            }
            None => std::mem::take(&mut self.pending),
        };
        options.observer.downloaded(piece.len() as u64);
        Ok(Some(piece))
    }
}

impl Drop for Metered {
    fn drop(&mut self) {
        self.client.options().observer.connection_closed();
    }
}
