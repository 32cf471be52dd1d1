//! Where a store is, as people type it, and opening the store that is there.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use snapdir_core::{ErrorClass, Failure, Progress, StoreError, StreamStore};
use snapdir_net::{Header, RateLimit, RetryPolicy, S3Options, Url};
use snapdir_util::{escape, escape_path};

use crate::FileStore;
use crate::s3::S3Store;
use crate::ssh::{SshAddress, SshStore};
use crate::web::WebStore;

const FORMS: &str = "a store is a path, file:///path, host:path, ssh://[user@]host[:port]/path, \
                     s3://bucket/prefix or http(s)://host/path";

/// Where a store is. It displays without secrets, and safe for a terminal.
///
/// ```
/// use snapdir_stores::Location;
///
/// assert!(matches!("ada@lab:data/store".parse()?, Location::Ssh(_)));
/// assert!(matches!("./with:colon".parse()?, Location::Path(_)));
/// # Ok::<(), snapdir_core::Failure>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Location {
    /// A path, or `file:///path`.
    Path(PathBuf),
    /// `ssh://[user@]host[:port]/path`, `host:path` or `host:`.
    Ssh(SshAddress),
    /// `s3://bucket/prefix`.
    S3(Url),
    /// `http://…` or `https://…`, which is read-only.
    Http(Url),
}

pub(crate) fn refused(text: &[u8], reason: &str, hint: impl Into<String>) -> Failure {
    // What stands before an '@' may be a password.
    let shown = match text.iter().rposition(|&b| b == b'@').filter(|&at| text[..at].contains(&b':')) {
        Some(at) => format!("…{}", escape(&text[at..])),
        None => escape(text.split(|&b| b == b'?').next().unwrap_or_default()),
    };
    Failure::new(ErrorClass::Usage, format!("'{shown}' names no store: {reason}")).with_hint(hint)
}

fn path_of(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

impl Location {
    /// Reads any of the forms. As with `scp`, a colon before the first slash means a host. The paths of `file://`
    /// and `ssh://` are taken as they stand, without percent-decoding.
    pub fn parse(text: impl AsRef<OsStr>) -> Result<Self, Failure> {
        let text = text.as_ref().as_bytes();
        let Some(colon) = text.iter().take_while(|&&b| b != b'/').position(|&b| b == b':') else {
            return Self::parse_path(text);
        };
        let scheme = String::from_utf8_lossy(&text[..colon]).to_ascii_lowercase();
        match (scheme.as_str(), text[colon..].strip_prefix(b"://")) {
            ("file", Some(rest)) => match rest.strip_prefix(b"localhost").unwrap_or(rest) {
                path @ [b'/', ..] => Ok(Self::Path(path_of(path))),
                _ => Err(refused(
                    text,
                    "file:// takes an absolute path",
                    "write file:///path, or just the path",
                )),
            },
            ("ssh", Some(rest)) => SshAddress::parse_url(text, rest).map(Self::Ssh),
            ("s3", Some(_)) => Self::parse_url(text).map(Self::S3),
            ("http" | "https", Some(_)) => Self::parse_url(text).map(Self::Http),
            ("scp" | "sftp" | "rsync", Some(_)) => {
                Err(refused(text, "remote hosts are reached by ssh", "write ssh://host/path or host:path"))
            }
            (_, Some(_)) => Err(refused(text, "the scheme is not known", FORMS)),
            ("file" | "ssh" | "s3" | "http" | "https", None) => {
                Err(refused(text, &format!("'{scheme}:' must be followed by two slashes"), FORMS))
            }
            (_, None) => SshAddress::parse_short(text).map(Self::Ssh),
        }
    }

    fn parse_path(text: &[u8]) -> Result<Self, Failure> {
        // No shell expands the tilde in `--store=~/x` or in a quoted variable.
        if let ([b'~'] | [b'~', b'/', ..], Some(home)) = (text, std::env::home_dir()) {
            return Ok(Self::Path(path_of(&[home.as_os_str().as_bytes(), &text[1..]].concat())));
        }
        let (path, shown) = (path_of(text), escape(text));
        let first = text.split(|&b| b == b'/').next().unwrap_or_default();
        let is_new = || !Path::new(OsStr::from_bytes(first)).exists();
        if text.is_empty() {
            Err(refused(text, "it is empty", FORMS))
        } else if first.contains(&b'@') && is_new() {
            let hint =
                format!("put a colon after a host, as in user@host:path; write ./{shown} for a folder");
            Err(refused(text, "it looks like a host without its colon", hint))
        } else if matches!(first, b"ssh" | b"s3" | b"http" | b"https" | b"file")
            && text[first.len()..].starts_with(b"//")
        {
            Err(refused(text, "the colon after the scheme is missing", FORMS))
        } else {
            Ok(Self::Path(path))
        }
    }

    fn parse_url(text: &[u8]) -> Result<Url, Failure> {
        let url = std::str::from_utf8(text).ok().and_then(|text| Url::parse(text).ok());
        url.filter(|url| !url.host().is_empty()).ok_or_else(|| refused(text, "it is not a valid URL", FORMS))
    }
}

impl FromStr for Location {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        Self::parse(text)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => f.write_str(&escape_path(path)),
            Self::Ssh(address) => address.fmt(f),
            Self::S3(url) | Self::Http(url) => url.fmt(f),
        }
    }
}

/// How to reach a store that is not on this machine.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Hears of retries and of what ssh prints, and can stop any wait.
    pub progress: Arc<Progress>,
    /// The file that ssh reads in place of `~/.ssh/config`.
    pub ssh_config: Option<PathBuf>,
    /// The program to run on an ssh host, in place of `snapdir` on its `PATH`.
    pub remote_snapdir: Option<PathBuf>,
    /// A limit on the bytes that cross the network.
    pub rate_limit: Option<RateLimit>,
    /// How to retry a request after a temporary failure.
    pub retry: RetryPolicy,
    /// How long a connection may be silent. Zero means for ever.
    pub stall_timeout: Duration,
    /// Headers for web servers, each with the origins that may see it.
    pub headers: Vec<Header>,
    /// A netrc file with credentials for a web server.
    pub netrc: Option<PathBuf>,
    /// PEM certificates to trust beside the system's.
    pub ca_cert: Option<PathBuf>,
    /// How to sign in to S3.
    pub s3: S3Options,
    /// Where a store in a bucket keeps copies of its indexes, and what waits to be uploaded. By default that is
    /// `snapdir` in the user's cache directory. Writing needs one.
    pub cache_dir: Option<PathBuf>,
}

impl Default for OpenOptions {
    fn default() -> Self {
        let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
        let mut caches = named.into_iter().chain(std::env::home_dir().map(|home| home.join(".cache")));
        Self {
            progress: Arc::default(),
            ssh_config: None,
            remote_snapdir: None,
            rate_limit: None,
            retry: RetryPolicy::default(),
            stall_timeout: Duration::from_secs(60),
            headers: Vec::new(),
            netrc: None,
            ca_cert: None,
            s3: S3Options::default(),
            cache_dir: caches.find(|dir| dir.is_absolute()).map(|dir| dir.join("snapdir")),
        }
    }
}

/// Opens the store at `location`. Nothing is created before the first write.
///
/// Calls on a store block, so none may be made from an async task.
pub fn open(location: &Location, options: &OpenOptions) -> Result<Box<dyn StreamStore>, StoreError> {
    match location {
        Location::Path(path) => Ok(Box::new(FileStore::open(path)?)),
        Location::Ssh(address) => Ok(Box::new(SshStore::connect(address, options)?)),
        Location::S3(url) => Ok(Box::new(S3Store::open(url, options)?)),
        Location::Http(url) => Ok(Box::new(WebStore::open(url, options)?)),
    }
}

/// Creates the store in a folder or a bucket unless it exists, and opens it.
///
/// Objects below `pack_threshold` bytes go into segments, and 0 packs none. The default is 256 KiB in a folder and
/// 8 MiB in a bucket. An existing store must have the threshold that is given.
pub fn init(
    location: &Location,
    options: &OpenOptions,
    pack_threshold: Option<u64>,
) -> Result<Box<dyn StreamStore>, StoreError> {
    let hint = match location {
        Location::Path(path) => return Ok(Box::new(FileStore::init(path, pack_threshold)?)),
        Location::S3(url) => return Ok(Box::new(S3Store::init(url, options, pack_threshold)?)),
        Location::Ssh(_) => {
            "the first push creates a store on an ssh host; you can also run `snapdir init` there"
        }
        Location::Http(_) => "name the folder or bucket that the web server serves instead",
    };
    let message = "init creates only stores on this machine or in a bucket";
    Err(Failure::new(ErrorClass::Usage, message).with_hint(hint).into())
}

#[cfg(test)]
mod tests {
    use snapdir_core::Diagnose;

    use super::*;

    #[test]
    fn every_form_is_read_and_shown() {
        for (text, kind, shown) in [
            ("store", "Path", "store"),
            ("./a:b", "Path", "./a:b"),
            ("/mnt/me@lab/12:30", "Path", "/mnt/me@lab/12:30"),
            ("file:///a b%20c", "Path", "/a b%20c"),
            ("FILE://localhost/a", "Path", "/a"),
            ("lab:", "Ssh", "lab:"),
            ("lab:~", "Ssh", "lab:."),
            ("ssh://lab", "Ssh", "lab:"),
            ("me@lab:~/a:b@c", "Ssh", "me@lab:a:b@c"),
            ("me@corp@lab:/a", "Ssh", "me@corp@lab:/a"),
            ("ssh://me@lab/a", "Ssh", "me@lab:/a"),
            ("ssh://lab:/a", "Ssh", "lab:/a"),
            ("ssh://lab:2222/~/a", "Ssh", "ssh://lab:2222/~/a"),
            ("ssh://[::1]:22/a", "Ssh", "ssh://[::1]:22/a"),
            ("me@[::1]:a", "Ssh", "me@[::1]:a"),
            ("s3://bucket/prefix", "S3", "s3://bucket/prefix"),
            ("https://example.org/store", "Http", "https://example.org/store"),
        ] {
            let location = Location::parse(text).unwrap();
            assert!(format!("{location:?}").starts_with(kind), "{text}: {location:?}");
            assert_eq!(location.to_string(), shown);
            assert_eq!(Location::parse(shown).unwrap().to_string(), shown);
        }
    }

    #[test]
    fn near_misses_are_refused_with_their_reason() {
        for (text, reason) in [
            ("", "empty"),
            ("file://relative/path", "absolute"),
            ("s3:bucket", "two slashes"),
            ("https:/example.org", "two slashes"),
            ("https//example.org", "colon"),
            ("s3://", "valid URL"),
            ("sftp://lab/a", "ssh"),
            ("ftp://me:secret@lab/a", "not known"),
            ("me@lab", "colon"),
            ("me@lab/store", "colon"),
            (":a", "host"),
            ("lab::module", "rsync"),
            ("lab:~ada/a", "~user"),
            ("ssh://lab:data/a", "port"),
            ("ssh://me:secret@lab/a", "password"),
            ("-v:a", "'-'"),
            ("ssh://-v/a", "'-'"),
            ("me@-v:a", "'-'"),
            ("-me@lab:a", "'-'"),
            ("a$(b):c", "character"),
            ("a b@lab:c", "character"),
        ] {
            let error = Location::parse(text).unwrap_err();
            let message = error.to_string();
            assert!(message.contains(reason) && !message.contains("secret"), "{text}: {message}");
            assert!(error.class() == ErrorClass::Usage && error.hint().is_some());
        }
    }

    #[test]
    fn mutation_of_a_location_shows_nothing_raw() {
        snapdir_testkit::mutate(
            &["ssh://me@[::1]:22/~/a", "me@lab:a", "file:///a", "s3://b/p", "~/a"],
            |text| {
                let shown = Location::parse(OsStr::from_bytes(text))
                    .map_or_else(|e| e.to_string(), |l| l.to_string());
                assert!(!shown.contains(char::is_control), "{shown:?}");
            },
        );
    }
}
