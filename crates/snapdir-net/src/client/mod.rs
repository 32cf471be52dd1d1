//! The client: options, and the policy that sits on every transport.

mod answer;
mod cookies;
mod encoding;
mod netrc;
mod reader;
mod route;

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::header::{HeaderName, HeaderValue};

pub(crate) use self::answer::{Answer, Page};
use self::netrc::Netrc;
pub use self::reader::Reader;
pub(crate) use self::route::{Ask, Route};
use crate::error::printable;
use crate::http::Http;
use crate::observer::sleep;
use crate::s3::{S3, S3Options};
use crate::{
    Backoff, ErrorClass, NetError, Observer, RateLimit, Result, RetryPolicy, Silent, Transport, Url, Watch,
};

/// A header of the user's, with the origins that may see it. `Debug` shows no value.
#[derive(Clone)]
pub struct Header {
    name: String,
    value: String,
    origins: Vec<Url>,
}

impl Header {
    /// Reads `Name: value`, to be sent only to the origins of these URLs.
    pub fn parse<'a>(line: &str, origins: impl IntoIterator<Item = &'a Url>) -> Result<Self> {
        let usage = |message: &str| NetError::new(ErrorClass::Usage, message);
        let valid = |(name, value): &(&str, &str)| {
            HeaderName::try_from(*name).is_ok() && HeaderValue::from_bytes(value.as_bytes()).is_ok()
        };
        let Some((name, value)) = line.split_once(':').map(|(n, v)| (n.trim(), v.trim())).filter(valid)
        else {
            return Err(usage("a header is malformed").with_hint("write it on one line, as 'Name: value'"));
        };
        let name = name.to_ascii_lowercase();
        if matches!(name.as_str(), "range" | "if-range" | "content-length" | "transfer-encoding") {
            return Err(usage(&format!("the header {name} cannot be set")).with_hint("leave it out"));
        }
        let mut distinct: Vec<Url> = Vec::new();
        for url in origins {
            if !distinct.iter().any(|known| known.same_origin(url)) {
                distinct.push(url.clone());
            }
        }
        Ok(Self { name, value: value.to_owned(), origins: distinct })
    }
}

impl fmt::Debug for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ***", self.name)
    }
}

/// What a [`Client`] is built from. Start from the default and set fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClientOptions {
    /// Extra headers.
    pub headers: Vec<Header>,
    /// A netrc file to take credentials from, such as [`user_netrc`](Self::user_netrc). None by default.
    pub netrc: Option<PathBuf>,
    /// Set it if the URLs come from someone else, to the origins that the user did choose. Any other then gets only
    /// a netrc entry that names its host, and only over https or on this machine.
    #[doc(hidden)]
    pub chosen_origins: Option<Vec<Url>>,
    /// PEM certificates to trust beside the system's.
    pub ca_cert: Option<PathBuf>,
    /// How temporary failures are retried.
    pub retry: RetryPolicy,
    /// How long a server may stay silent: 30 s by default, and zero for no limit.
    pub stall_timeout: Duration,
    /// A limit on all that the client and its clones download.
    pub rate_limit: Option<RateLimit>,
    /// Who hears of progress, and can cancel.
    pub observer: Arc<dyn Observer>,
    /// Transports by URL scheme. They add to, or replace, the built-in `http`, `https` and `s3`.
    pub transports: HashMap<String, Arc<dyn Transport>>,
    /// How to sign in for `s3://` URLs.
    pub s3: S3Options,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self {
            headers: Vec::new(),
            netrc: None,
            chosen_origins: None,
            ca_cert: None,
            retry: RetryPolicy::default(),
            stall_timeout: Duration::from_secs(30),
            rate_limit: None,
            observer: Arc::new(Silent),
            transports: HashMap::new(),
            s3: S3Options::default(),
        }
    }
}

impl ClientOptions {
    /// The file that `NETRC` names, else `~/.netrc`, if it exists.
    pub fn user_netrc() -> Option<PathBuf> {
        let named = std::env::var_os("NETRC").map(PathBuf::from);
        named.or_else(|| Some(std::env::home_dir()?.join(".netrc"))).filter(|path| path.is_file())
    }
}

/// Gets bytes from URLs. Clones are cheap, and share connections and the rate limit.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    options: ClientOptions,
    netrc: Netrc,
    /// Mirrors that failed in the middle of a download, which the next one tries last.
    shunned: Mutex<HashSet<Url>>,
    s3: Arc<S3>,
}

impl Client {
    /// Builds a client. It starts no thread and makes no request.
    pub fn new(mut options: ClientOptions) -> Result<Self> {
        let http: Arc<dyn Transport> = Arc::new(Http::new(options.ca_cert.as_deref())?);
        for scheme in ["http", "https"] {
            options.transports.entry(scheme.to_owned()).or_insert_with(|| http.clone());
        }
        let s3 = Arc::new(S3::new(options.s3.clone(), options.ca_cert.clone()));
        options.transports.entry("s3".to_owned()).or_insert_with(|| s3.clone());
        let netrc = options.netrc.as_deref().map(Netrc::read).transpose().unwrap_or_else(|error| {
            options.observer.notice(&format!("{error}; going on without it"));
            None
        });
        Ok(Self(Arc::new(Inner { options, netrc: netrc.unwrap_or_default(), shunned: Mutex::default(), s3 })))
    }

    /// A client that retries otherwise, and shares this one's connections and rate limit.
    #[must_use]
    #[doc(hidden)]
    pub fn with_retry(&self, retry: RetryPolicy) -> Self {
        let options = ClientOptions { retry, ..self.0.options.clone() };
        let (netrc, s3) = (self.0.netrc.clone(), self.0.s3.clone());
        Self(Arc::new(Inner { options, netrc, shunned: Mutex::default(), s3 }))
    }

    /// The options in force.
    #[doc(hidden)]
    pub fn options(&self) -> &ClientOptions {
        &self.0.options
    }

    pub(crate) fn s3(&self) -> &S3 {
        &self.0.s3
    }

    pub(crate) fn watch(&self) -> Watch {
        Watch::new(self.options().observer.clone(), self.options().stall_timeout)
    }

    pub(crate) fn shun(&self, url: &Url) {
        self.0.shunned.lock().insert(url.clone());
    }

    pub(crate) fn shuns(&self, url: &Url) -> bool {
        self.0.shunned.lock().contains(url)
    }

    pub(crate) fn notice(&self, message: impl AsRef<str>) {
        self.options().observer.notice(&printable(message.as_ref()));
    }

    pub(crate) fn warning(&self, message: impl AsRef<str>) {
        self.options().observer.warning(&printable(message.as_ref()));
    }

    pub(crate) fn detail(&self, message: impl AsRef<str>) {
        self.options().observer.detail(&printable(message.as_ref()));
    }

    /// Says that a retry is coming: aloud only if the wait is long enough to be noticed.
    pub(crate) fn announce_retry(&self, error: &NetError, delay: Duration) {
        let message = format!("{error}; trying again in {:.1} s", delay.as_secs_f64());
        if delay >= Duration::from_secs(1) { self.notice(message) } else { self.detail(message) }
    }

    /// Waits out a temporary failure, or returns it if it is another or the retries are used up.
    pub(crate) fn pause(&self, backoff: &mut Backoff, error: NetError, watch: &Watch) -> Result<()> {
        let temporary = error.class() == ErrorClass::Temporary;
        let Some(delay) = backoff.failed(error.retry_after()).filter(|_| temporary) else {
            return Err(error);
        };
        self.announce_retry(&error, delay);
        sleep(delay, || watch.stopped())
    }

    /// Repeats `attempt` while it fails for now.
    pub(crate) fn retrying<T>(&self, watch: &Watch, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let mut backoff = self.options().retry.backoff();
        loop {
            match attempt() {
                Ok(done) => return Ok(done),
                Err(error) => self.pause(&mut backoff, error, watch)?,
            }
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
