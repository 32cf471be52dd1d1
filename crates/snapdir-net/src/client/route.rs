//! From the URL as typed to the server that has the bytes.
//!
//! Headers are chosen anew for every hop, so a credential reaches only the origin it was given for.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parking_lot::Mutex;
use snapdir_util::page;

use super::answer::discard;
use super::cookies::Jar;
use super::{Answer, Client, encoding};
use crate::{
    ByteRange, ErrorClass, Headers, NetError, Request, Response, Result, Url, Watch, parse_retry_after,
};

const MAX_REDIRECTS: usize = 20;
/// A range of anything longer is of a file, whatever its type.
const LONGEST_PAGE: u64 = 1 << 20;

/// What to ask a route for.
#[derive(Clone, Default)]
pub(crate) struct Ask {
    pub(crate) range: Option<ByteRange>,
    /// A conditional header's name and value.
    pub(crate) condition: Option<(&'static str, String)>,
}

impl Ask {
    pub(crate) fn span(range: Range<u64>) -> Self {
        Self { range: Some(ByteRange::Span(range)), condition: None }
    }
}

/// A URL, and what following it has taught.
pub(crate) struct Route {
    pub(crate) url: Url,
    client: Client,
    /// Where the redirects last ended. Later requests go straight there for as long as that works.
    shortcut: Mutex<Option<Url>>,
    jar: Mutex<Jar>,
    /// The server sends the file as published only to a client that accepts gzip.
    accepts_gzip: AtomicBool,
}

impl Route {
    pub(crate) fn new(client: &Client, url: &Url) -> Self {
        let (shortcut, jar, accepts_gzip) = Default::default();
        Self { url: url.clone(), client: client.clone(), shortcut, jar, accepts_gzip }
    }

    /// One attempt. Statuses other than 2xx, 304 and 416 are errors, and so is 202, which only promises the file.
    pub(crate) fn ask(&self, ask: &Ask, watch: &Watch) -> Result<Answer> {
        let shortcut = self.shortcut.lock().clone();
        if let Some(shortcut) = shortcut {
            let result = self.follow(shortcut, ask, watch);
            // An expired signature shows as a refusal, or as a page in place of the range.
            match &result {
                Ok(answer) if is_of_the_file(answer) => return result,
                Err(error) if error.class() == ErrorClass::Interrupted => return result,
                Err(error) if error.class() == ErrorClass::Temporary => {
                    *self.shortcut.lock() = None;
                    return result;
                }
                _ => *self.shortcut.lock() = None,
            }
        }
        self.follow(self.url.clone(), ask, watch)
    }

    fn follow(&self, mut url: Url, ask: &Ask, watch: &Watch) -> Result<Answer> {
        let mut ask = ask.clone();
        for _ in 0..=MAX_REDIRECTS {
            let shown = if url == self.url { url.clone() } else { url.without_query() };
            let accepted_gzip = self.accepts_gzip.load(Relaxed);
            let response = self.send(&url, &shown, &ask, watch)?;
            match (response.status, response.headers.get("location")) {
                (301 | 302 | 303 | 307 | 308, Some(location)) => {
                    url = self.redirect(&url, location)?;
                    discard(response);
                }
                (200 | 201 | 203..=299 | 304 | 416, _) => {
                    let answer = Answer::new(&self.client, &shown, response, watch)?;
                    if !accepted_gzip && answer.status == 200 && encoding::is_unpacked(&answer, &self.url) {
                        self.accepts_gzip.store(true, Relaxed);
                        continue;
                    }
                    let Some(answer) = encoding::undo(answer, &self.url)? else {
                        ask.range = None;
                        continue;
                    };
                    *self.shortcut.lock() = (url != self.url && is_of_the_file(&answer)).then_some(url);
                    return Ok(answer);
                }
                (status, _) => {
                    // The server's own clock makes a date independent of ours.
                    let now = response.headers.date("date").unwrap_or_else(SystemTime::now);
                    let wait = response.headers.get("retry-after").and_then(|v| parse_retry_after(v, now));
                    let error = NetError::from_status(&shown, status, wait);
                    match status {
                        202 => return Err(error.because(ErrorClass::Temporary, &stand_in(response))),
                        404 => discard(response),
                        // This closes the connection, which a crowded server may be counting.
                        _ => {}
                    }
                    return Err(error);
                }
            }
        }
        Err(NetError::new(ErrorClass::Failed, format!("{}: more than {MAX_REDIRECTS} redirects", self.url))
            .with_hint("the server may want a login: see --header and ~/.netrc"))
    }

    fn redirect(&self, from: &Url, location: &str) -> Result<Url> {
        // Another scheme's transport would act with the user's credentials at a server's bidding.
        from.join(location).ok().filter(|to| matches!(to.scheme(), "http" | "https")).ok_or_else(|| {
            NetError::new(ErrorClass::Failed, format!("{} redirects to what is no http(s) URL", self.url))
                .with_hint("check that the URL is a direct link to the file")
        })
    }

    fn send(&self, url: &Url, shown: &Url, ask: &Ask, watch: &Watch) -> Result<Response> {
        let transport = self.client.options().transports.get(url.scheme()).ok_or_else(|| {
            NetError::new(ErrorClass::Usage, format!("{shown}: {}:// is not supported", url.scheme()))
                .with_hint("use an http://, https:// or s3:// URL")
        })?;
        let mut headers = self.headers(url);
        if let Some((name, value)) = &ask.condition {
            headers.push(name, value);
        }
        watch.proceed()?;
        let (range, watch) = (ask.range.clone(), watch.clone());
        let response =
            transport.send(&Request { url: url.clone(), range, headers, watch, shown: shown.clone() })?;
        let range = ask.range.as_ref().map(|range| format!(" {range}")).unwrap_or_default();
        self.client.detail(format!("GET {shown}{range}: {}", response.status));
        self.jar.lock().store(url, &response.headers);
        Ok(response)
    }

    fn headers(&self, url: &Url) -> Headers {
        let mut headers = Headers::default();
        let mut cookies = self.jar.lock().pairs(url);
        let given = self.client.options().headers.iter();
        for header in given.filter(|header| header.origins.iter().any(|origin| origin.same_origin(url))) {
            match header.name.as_str() {
                "cookie" => cookies.push(header.value.clone()),
                name => headers.push(name, &header.value),
            }
        }
        if !cookies.is_empty() {
            headers.push("cookie", cookies.join("; "));
        }
        if headers.get("accept-encoding").is_none() {
            headers
                .push("accept-encoding", if self.accepts_gzip.load(Relaxed) { "gzip" } else { "identity" });
        }
        if let Some(credentials) = self.credentials(url).filter(|_| headers.get("authorization").is_none()) {
            headers.push("authorization", format!("Basic {}", STANDARD.encode(credentials)));
        }
        headers
    }

    fn credentials(&self, url: &Url) -> Option<Vec<u8>> {
        let home = url.same_origin(&self.url);
        // A netrc entry names only a host. A redirect must not carry it to another port or out of TLS.
        let secure = url.scheme() == "https";
        let netrc_applies = home
            || if url.host() == self.url.host() {
                secure && url.has_default_port()
            } else {
                secure || self.url.scheme() != "https"
            };
        let chosen = self.client.options().chosen_origins.as_ref();
        let is_chosen = chosen.is_none_or(|origins| origins.iter().any(|origin| origin.same_origin(url)));
        let netrc_applies = netrc_applies && (is_chosen || secure || url.is_loopback());
        url.credentials().or_else(|| self.url.credentials().filter(|_| home)).or_else(|| {
            self.client.0.netrc.credentials(url.host(), home && is_chosen).filter(|_| netrc_applies)
        })
    }
}

/// Whether an answer is surely not from a login page, which may honour ranges like any static file.
fn is_of_the_file(answer: &Answer) -> bool {
    answer.status != 416
        && (answer.page().is_none() || answer.is_range() && answer.total > Some(LONGEST_PAGE))
}

/// Says what a response holds that is not the file.
fn stand_in(mut response: Response) -> String {
    let mut head = Vec::new();
    while head.len() < page::HEAD_BYTES
        && let Ok(Some(piece)) = response.body.next()
    {
        head.extend_from_slice(&piece);
    }
    let what = page::describe(&head).map(|what| format!("instead of the file it sent {what}"));
    what.unwrap_or_default()
}
