//! Why an archive could not be read, and what the user can do about it.

use std::io;

pub(crate) type Result<T> = std::result::Result<T, ArchiveError>;

/// Names in the messages are escaped already.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ArchiveError {
    /// Exactly what the [`Input`](crate::input::Input) returned.
    #[error(transparent)]
    Input(io::Error),
    /// The `cancelled` option said so.
    #[error("interrupted")]
    Cancelled,
    /// Damage or truncation: the only integrity failure here.
    #[error("damaged archive: {0}")]
    Damaged(String),
    #[error("{0} is not supported")]
    Unsupported(String),
    #[error("{what} is over the limit of {limit} ({flag})")]
    Limit { what: String, limit: u64, flag: &'static str },
    #[error("the name says {named}, but the first bytes say {found}")]
    Conflict { named: String, found: String },
    #[error("expected {named} data, but got {found}")]
    NotArchive { named: String, found: String },
    /// The archive is sound, but reading it takes an option.
    #[error("{problem}")]
    NeedsOption { problem: String, hint: &'static str },
    /// The position does not fit this archive. Reading from the start still works.
    #[error("the saved position does not fit this archive")]
    BadPosition,
    /// The machine refused memory or a thread.
    #[error("cannot decode: {0}")]
    Resources(String),
}

impl ArchiveError {
    pub(crate) fn hint(&self) -> Option<String> {
        let hint = match self {
            Self::Input(_) | Self::Cancelled => return None,
            Self::Limit { flag, .. } => return Some(format!("if you trust the source, raise {flag}")),
            Self::Conflict { named, found } => {
                return Some(format!(
                    "use --force-format-from-magic to read it as {found}, or --format NAME to choose \
                     (--format {named} goes by the name)"
                ));
            }
            Self::Damaged(_) => {
                "get a good copy from the publisher; if it is in another format use --format NAME, or \
                 --no-extract to keep it as it is"
            }
            Self::Unsupported(_) => "use --no-extract to keep the download as one file",
            Self::NotArchive { .. } => {
                "check the URL and whether it needs credentials; --no-extract keeps what came as it is"
            }
            Self::NeedsOption { hint, .. } => hint,
            Self::BadPosition => "run it again with --restart",
            Self::Resources(_) => "allow the process more memory, or lower --jobs",
        };
        Some(hint.to_owned())
    }

    /// Names the member in a report of damage.
    pub(super) fn in_member(self, path: &[u8]) -> Self {
        match self {
            Self::Damaged(what) => Self::Damaged(format!("{}: {what}", snapdir_util::escape(path))),
            other => other,
        }
    }

    pub(crate) fn out_of_memory(codec: &str) -> Self {
        Self::Resources(format!("not enough memory for the {codec} window (see --max-window)"))
    }
}

/// A `format!` that makes [`ArchiveError::Damaged`].
macro_rules! damaged {
    ($($text:tt)*) => { $crate::archive::ArchiveError::Damaged(format!($($text)*)) };
}
pub(crate) use damaged;
