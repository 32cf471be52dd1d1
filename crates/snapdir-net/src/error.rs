//! The crate's one error type. Its text never holds a control code, and names URLs only redacted.

use std::io;
use std::path::Path;
use std::time::Duration;

use snapdir_core::{Diagnose, ErrorClass, Failure, StoreError};

use crate::Url;

/// The result of a call into this crate.
pub type Result<T, E = NetError> = std::result::Result<T, E>;

/// A failure, with its cause and the next step. It survives a trip through [`io::Error`].
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct NetError {
    class: ErrorClass,
    message: String,
    hint: Option<String>,
    status: Option<u16>,
    retry_after: Option<Duration>,
}

impl NetError {
    /// An error of the given class. Control codes in the message are escaped.
    pub fn new(class: ErrorClass, message: impl AsRef<str>) -> Self {
        Self { class, message: printable(message.as_ref()), hint: None, status: None, retry_after: None }
    }

    /// Adds the next step.
    #[must_use]
    pub fn with_hint(mut self, hint: impl AsRef<str>) -> Self {
        self.hint = Some(printable(hint.as_ref()));
        self
    }

    /// What to do about it.
    pub fn class(&self) -> ErrorClass {
        self.class
    }

    /// The next step for the user.
    pub fn hint(&self) -> Option<String> {
        let again = || "run the same command again to go on from here".to_owned();
        self.hint.clone().or_else(|| (self.class == ErrorClass::Temporary).then(again))
    }

    /// The HTTP status behind the error, if there was one.
    pub fn status(&self) -> Option<u16> {
        self.status
    }

    /// How long the server asked to be left alone.
    pub(crate) fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// The error inside an [`io::Error`] that one of this crate's readers returned.
    pub fn inside(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }

    /// Adds a reason, if there is one, which makes it an error of this class.
    pub(crate) fn because(self, class: ErrorClass, reason: &str) -> Self {
        let reason = if reason.is_empty() { String::new() } else { format!(" ({})", printable(reason)) };
        Self { class, message: self.message + &reason, ..self }
    }

    pub(crate) fn temporary(message: impl AsRef<str>) -> Self {
        Self::new(ErrorClass::Temporary, message)
    }

    pub(crate) fn interrupted() -> Self {
        Self::new(ErrorClass::Interrupted, "interrupted")
    }

    pub(crate) fn changed(url: &Url, how: impl std::fmt::Display) -> Self {
        Self::new(ErrorClass::Changed, format!("{url} changed while it was read: {how}"))
            .with_hint("try again once the file on the server has settled")
    }

    pub(crate) fn file(action: &str, path: &Path, error: &io::Error) -> Self {
        let message = format!("cannot {action} {}: {error}", path.display());
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::temporary(message)
                .with_hint("free some space or choose another --workdir, then run the same command again"),
            _ => Self::new(ErrorClass::Failed, message).with_hint("check the path and its permissions"),
        }
    }

    pub(crate) fn from_status(url: &Url, status: u16, retry_after: Option<Duration>) -> Self {
        let (class, hint) = match status {
            202 => (
                ErrorClass::Temporary,
                Some("it may be preparing the file, or want a browser; try again later"),
            ),
            404 | 410 => (ErrorClass::NotFound, Some("check the URL")),
            401 => (ErrorClass::Failed, Some("give valid credentials with --header, ~/.netrc or in the URL")),
            403 => (ErrorClass::Failed, Some("check your credentials; a signed URL may have expired")),
            407 => (ErrorClass::Failed, Some("put the proxy's credentials in http_proxy or https_proxy")),
            408 | 425 | 429 | 500..=599 => (ErrorClass::Temporary, None),
            _ => (ErrorClass::Failed, Some("check that the URL is a direct link to the file")),
        };
        let reason = reqwest::StatusCode::from_u16(status).ok().and_then(|code| code.canonical_reason());
        let mut message = format!("{url}: the server answered {status}");
        if let Some(reason) = reason {
            message += &format!(" {reason}");
        }
        if let Some(wait) = retry_after {
            message += &format!(" and asks to wait {} s", wait.as_secs());
        }
        Self { class, message, hint: hint.map(str::to_owned), status: Some(status), retry_after }
    }
}

impl Diagnose for NetError {
    fn class(&self) -> ErrorClass {
        self.class
    }

    fn hint(&self) -> Option<String> {
        Self::hint(self)
    }
}

impl From<NetError> for Failure {
    fn from(error: NetError) -> Self {
        Self::of(&error)
    }
}

impl From<NetError> for StoreError {
    fn from(error: NetError) -> Self {
        if error.class == ErrorClass::Interrupted { Self::Interrupted } else { Self::Other(error.into()) }
    }
}

impl From<NetError> for io::Error {
    /// Never of kind `Interrupted`, which `read_exact` and its kin would retry for ever.
    fn from(error: NetError) -> Self {
        Self::other(error)
    }
}

/// Escapes whatever could steer a terminal.
pub(crate) fn printable(text: &str) -> String {
    snapdir_util::escape(text.as_bytes())
}
