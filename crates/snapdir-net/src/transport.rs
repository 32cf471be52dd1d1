//! The seam below the client: one request, one response, no policy.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use crate::{Headers, Result, Url, Watch};

/// Carries requests for one URL scheme, in HTTP's terms.
///
/// It neither retries, follows redirects nor decompresses. Any status is a response; an error means
/// that there was none, and is retried if its class is `Temporary`.
pub trait Transport: Send + Sync {
    /// Sends a GET and waits for the head of the response, heeding `request.watch`.
    fn send(&self, request: &Request) -> Result<Response>;
}

/// The bytes of a response. Dropping it gives up the rest.
pub trait Body: Send {
    /// Waits for the next piece, heeding the request's watch. `None` is the end.
    fn next(&mut self) -> Result<Option<Bytes>>;
}

impl Body for Bytes {
    fn next(&mut self) -> Result<Option<Bytes>> {
        Ok(Some(std::mem::take(self)).filter(|bytes| !bytes.is_empty()))
    }
}

/// The part of a file to ask for. It displays as the value of a `Range` header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ByteRange {
    /// These bytes, at least one.
    Span(Range<u64>),
    /// From this offset to the end.
    From(u64),
    /// This many bytes at the end.
    Last(u64),
}

impl fmt::Display for ByteRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Span(range) => write!(f, "bytes={}-{}", range.start, range.end.saturating_sub(1)),
            Self::From(start) => write!(f, "bytes={start}-"),
            Self::Last(count) => write!(f, "bytes=-{count}"),
        }
    }
}

/// One GET.
#[non_exhaustive]
pub struct Request {
    /// What to get. Credentials in it are already among the headers.
    pub url: Url,
    /// The part to get, or all. A transport may ignore it and answer 200.
    pub range: Option<ByteRange>,
    /// Credentials, cookies, the user's headers, and the conditions `if-range`, `if-none-match` and
    /// `if-modified-since`. A transport may ignore the conditions.
    pub headers: Headers,
    /// When to stop waiting, for the head and for each piece of the body.
    pub watch: Watch,
    /// The URL to name in errors.
    pub shown: Url,
}

/// What a server answered.
#[non_exhaustive]
pub struct Response {
    /// The HTTP status.
    pub status: u16,
    /// The headers. 206 needs `content-range`; `content-length`, `etag` and `last-modified` help.
    pub headers: Headers,
    /// The bytes, as sent.
    pub body: Box<dyn Body>,
}

impl Response {
    /// A response from its parts.
    pub fn new(status: u16, headers: Headers, body: impl Body + 'static) -> Self {
        Self { status, headers, body: Box::new(body) }
    }
}
