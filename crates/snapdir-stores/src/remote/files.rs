//! A store's files, by their paths below its URL.

use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use snapdir_core::{ErrorClass, Failure, Progress, StoreError};
use snapdir_net::{Bytes, Client, ClientOptions, NetError, Observer, Reader, Url};

use crate::OpenOptions;
use crate::layout::marker::Marker;
use crate::layout::{MARKER, Result};

/// Markers, tags and the like are far smaller.
const MAX_SMALL_FILE_BYTES: u64 = 1 << 20;

const FORBIDDEN_HINT: &str = "check the credentials, and that the server allows names that start with a dot; some \
                              servers also give this answer for a snapshot or tag that is absent";

/// Passes on all but the count of bytes: whoever reads the objects counts those.
struct Uncounted(Arc<Progress>);

impl Observer for Uncounted {
    fn notice(&self, message: &str) {
        self.0.notice(message);
    }

    fn detail(&self, message: &str) {
        self.0.detail(message);
    }

    fn cancelled(&self) -> bool {
        self.0.cancelled()
    }
}

pub(crate) struct Files {
    pub client: Client,
    pub progress: Arc<Progress>,
    url: Url,
    ignores_ranges: AtomicBool,
}

impl Files {
    /// It makes no request.
    pub(crate) fn new(url: &Url, options: &OpenOptions) -> Result<Self> {
        let mut client = ClientOptions::default();
        client.headers = options.headers.clone();
        (client.netrc, client.ca_cert) = (options.netrc.clone(), options.ca_cert.clone());
        (client.retry, client.stall_timeout) = (options.retry, options.stall_timeout);
        (client.rate_limit, client.s3) = (options.rate_limit.clone(), options.s3.clone());
        client.observer = Arc::new(Uncounted(options.progress.clone()));
        let (client, progress) = (Client::new(client)?, options.progress.clone());
        Ok(Self { client, progress, url: url.clone(), ignores_ranges: false.into() })
    }

    pub(crate) fn location(&self) -> String {
        self.url.to_string()
    }

    /// Whether the server has answered a request for the middle of a file with all of it.
    pub(super) fn ignores_ranges(&self) -> bool {
        self.ignores_ranges.load(Relaxed)
    }

    /// Starts to read a file, or what it has of a range. `None` if there is no such file.
    pub(crate) fn get(&self, path: &str, range: Option<Range<u64>>) -> Result<Option<Body>> {
        self.request(path, range).map_err(|error| match error.status() {
            Some(403) if self.url.scheme() != "s3" => error.with_hint(FORBIDDEN_HINT).into(),
            _ => error.into(),
        })
    }

    /// Like [`get`](Self::get), for a file that may well be absent. A server that allows no listing may then
    /// answer 403, as S3 and the CDNs in front of it do.
    pub(super) fn probe(&self, path: &str, range: Range<u64>) -> Result<Option<Body>> {
        match self.request(path, Some(range)) {
            Err(error) if error.status() == Some(403) => Ok(None),
            other => Ok(other?),
        }
    }

    fn request(&self, path: &str, range: Option<Range<u64>>) -> std::result::Result<Option<Body>, NetError> {
        let is_part = range.is_some();
        let reader = self.client.get(&self.url.child(path), range)?;
        if reader.as_ref().is_some_and(|r| is_part && r.is_whole() && r.length() != r.file_length()) {
            self.ignores_ranges.store(true, Relaxed);
        }
        Ok(reader.map(Body))
    }

    pub(crate) fn has(&self, path: &str) -> Result<bool> {
        let Some(body) = self.get(path, Some(0..1))? else { return Ok(false) };
        body.into_vec(1).map(|_| true)
    }

    /// The content of a small file.
    pub(crate) fn small(&self, path: &str) -> Result<Option<Vec<u8>>> {
        self.get(path, None)?.map(|body| body.into_vec(MAX_SMALL_FILE_BYTES)).transpose()
    }

    pub(crate) fn marker(&self) -> Result<Option<Marker>> {
        let Some(text) = self.small(MARKER)? else { return Ok(None) };
        if text.trim_ascii_start().starts_with(b"<") {
            let message = format!("{} is not a snapdir store: it answers with a web page", self.url);
            return Err(Failure::new(ErrorClass::Failed, message)
                .with_hint("check the URL; if the page is a login, see --header and ~/.netrc")
                .into());
        }
        Marker::parse(&text, &self.location()).map(Some)
    }
}

/// The bytes of one answer. Its errors carry a [`StoreError`].
pub(crate) struct Body(Reader);

impl Body {
    /// The length of the whole file, if the server gave it.
    pub(super) fn file_length(&self) -> Option<u64> {
        self.0.file_length()
    }

    /// The next piece, without a copy. It is empty at the end.
    pub(super) fn next_piece(&mut self) -> Result<Bytes> {
        Ok(self.0.next_piece()?)
    }

    /// Reads to the end, or `limit` bytes.
    pub(crate) fn into_vec(self, limit: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.0.length().unwrap_or(0).min(limit) as usize);
        snapdir_core::store::for_each_piece(&mut self.take(limit), |piece| {
            bytes.extend_from_slice(piece);
            Ok(())
        })?;
        Ok(bytes)
    }
}

fn carry(error: io::Error) -> io::Error {
    error.downcast::<NetError>().map_or_else(|other| other, |cause| StoreError::from(cause).into())
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(carry)
    }
}

impl BufRead for Body {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.0.fill_buf().map_err(carry)
    }

    fn consume(&mut self, amount: usize) {
        self.0.consume(amount);
    }
}
