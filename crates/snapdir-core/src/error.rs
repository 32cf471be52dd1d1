//! Errors. Each says what failed and where, has a class that decides the exit code, and may suggest a next
//! step. Every message is safe to print on a terminal.

use std::io;
use std::path::{Path, PathBuf};

use snapdir_util::escape_path;

use crate::{ManifestError, ObjectId, SnapshotId, Tag};

/// What a caller can do about an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorClass {
    /// Trying again will not help.
    Failed,
    /// The request itself is wrong.
    Usage,
    /// A hash or checksum does not match, or data is damaged.
    Integrity,
    /// There is no such snapshot, path or URL.
    NotFound,
    /// The source changed while it was read.
    Changed,
    /// Trying again may help, and goes on from where this stopped.
    Temporary,
    /// The caller asked to stop.
    Interrupted,
}

/// An error that knows its class and the next step.
pub trait Diagnose: std::error::Error {
    /// What a caller can do about it.
    fn class(&self) -> ErrorClass;

    /// The next step, for a person.
    fn hint(&self) -> Option<String>;
}

/// An error that only a person needs to tell from others of its class.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    class: ErrorClass,
    message: String,
    hint: Option<String>,
}

impl Failure {
    /// `message` must be safe to print on a terminal.
    pub fn new(class: ErrorClass, message: impl Into<String>) -> Self {
        Self { class, message: message.into(), hint: None }
    }

    /// Any other error, as its class, message and hint.
    pub fn of(error: &(impl Diagnose + ?Sized)) -> Self {
        Self { class: error.class(), message: error.to_string(), hint: error.hint() }
    }

    /// Sets the next step.
    #[must_use]
    pub fn with_hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Adds a line to the next step.
    #[must_use]
    pub fn and_hint(self, hint: impl Into<String>) -> Self {
        let lines: Vec<_> = self.hint.into_iter().chain([hint.into()]).collect();
        Self { hint: Some(lines.join("\n")), ..self }
    }

    /// One error that lists `failures` below `head`. It has the class and the hint of the gravest, so it is
    /// temporary only if all of them are.
    pub fn of_all(head: impl Into<String>, failures: &[Self]) -> Self {
        use ErrorClass::{Changed, Failed, Integrity, NotFound, Usage};
        let of_class = |class| failures.iter().find(|failure| failure.class == class);
        let gravest = [Integrity, Changed, NotFound, Usage, Failed].into_iter().find_map(of_class);
        let (class, hint) =
            gravest.or(failures.first()).map_or((Failed, None), |f| (f.class, f.hint.clone()));
        let lines = failures.iter().flat_map(|failure| failure.message.lines());
        Self { class, message: lines.fold(head.into(), |text, line| text + "\n  " + line), hint }
    }

    /// Puts `context` in front of the message.
    #[must_use]
    pub fn context(self, context: impl std::fmt::Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }
}

impl Diagnose for Failure {
    fn class(&self) -> ErrorClass {
        self.class
    }

    fn hint(&self) -> Option<String> {
        self.hint.clone()
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::of(&error)
    }
}

impl From<TreeError> for Failure {
    fn from(error: TreeError) -> Self {
        Self::of(&error)
    }
}

/// Why a set of entries makes no tree.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant is documented by its message")]
pub enum TreeError {
    #[error("the path '{path}' is refused: {reason}")]
    BadPath { path: String, reason: &'static str },
    #[error(
        "the entry '{path}' is refused: it goes through the symlink '{link}', which could lead out of the tree"
    )]
    ThroughSymlink { path: String, link: String },
    #[error("'{path}' is both a file and a directory that holds something")]
    Conflict { path: String },
    #[error("the hard link '{path}' points to '{target}', which is not an earlier file")]
    DanglingHardLink { path: String, target: String },
    #[error("the tree has more entries or bytes than a manifest can hold")]
    TooLarge,
    #[error("the pattern '{pattern}' is not valid: {reason}")]
    BadPattern { pattern: String, reason: String },
    #[error("the pattern '{pattern}' matches nothing")]
    UnmatchedPattern { pattern: String },
}

impl Diagnose for TreeError {
    fn class(&self) -> ErrorClass {
        match self {
            Self::BadPattern { .. } => ErrorClass::Usage,
            Self::UnmatchedPattern { .. } => ErrorClass::NotFound,
            _ => ErrorClass::Failed,
        }
    }

    fn hint(&self) -> Option<String> {
        matches!(self, Self::BadPattern { .. } | Self::UnmatchedPattern { .. }).then(|| {
            "patterns are those of .gitignore: one with a slash inside starts at the top of the tree, \
             and '**/' in front matches at any depth"
                .to_owned()
        })
    }
}

/// Why a store or a stream of objects failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant is documented by its message")]
pub enum StoreError {
    #[error("cannot {action} {}: {source}", escape_path(path))]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error("{what} is damaged: expected the hash {expected}, found {found}")]
    Integrity { what: String, expected: ObjectId, found: ObjectId },
    #[error("{what} is damaged: {reason}")]
    Malformed { what: String, reason: String },
    #[error("{what} was cut short")]
    Truncated { what: String },
    #[error("the store {store} lacks the object {id}")]
    MissingObject { store: String, id: ObjectId },
    #[error("the store {store} has no snapshot '{name}'")]
    NoSnapshot { store: String, name: String },
    #[error("the tag '{tag}' already names the snapshot {current}")]
    TagExists { tag: Tag, current: SnapshotId },
    #[error(transparent)]
    Manifest(#[from] ManifestError),
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error("interrupted")]
    Interrupted,
    #[error(transparent)]
    Other(#[from] Failure),
}

impl StoreError {
    /// For `map_err`: an I/O error while doing `action` ("read", "create") to `path`, or to a stream that `path`
    /// describes. A `StoreError` or [`Failure`] that travelled inside the I/O error comes out as it went in.
    pub fn io<P: AsRef<Path> + ?Sized>(action: &'static str, path: &P) -> impl FnOnce(io::Error) -> Self {
        move |error| match error.downcast::<Self>().or_else(|e| e.downcast::<Failure>().map(Self::Other)) {
            Ok(inner) => inner,
            Err(source) => Self::Io { action, path: path.as_ref().to_owned(), source },
        }
    }
}

/// Lets a `StoreError` pass through `Read` and `Write`. [`StoreError::io`] takes it out again.
impl From<StoreError> for io::Error {
    fn from(error: StoreError) -> Self {
        Self::other(error)
    }
}

impl Diagnose for StoreError {
    fn class(&self) -> ErrorClass {
        use io::ErrorKind::*;
        match self {
            Self::Io { source, .. } => match source.kind() {
                NotFound => ErrorClass::NotFound,
                StorageFull
                | QuotaExceeded
                | BrokenPipe
                | ConnectionReset
                | ConnectionAborted
                | TimedOut
                | StaleNetworkFileHandle => ErrorClass::Temporary,
                _ => ErrorClass::Failed,
            },
            Self::Integrity { .. }
            | Self::Malformed { .. }
            | Self::MissingObject { .. }
            | Self::Manifest(_) => ErrorClass::Integrity,
            Self::Truncated { .. } => ErrorClass::Temporary,
            Self::NoSnapshot { .. } => ErrorClass::NotFound,
            Self::TagExists { .. } => ErrorClass::Failed,
            Self::Interrupted => ErrorClass::Interrupted,
            Self::Tree(error) => error.class(),
            Self::Other(error) => error.class(),
        }
    }

    fn hint(&self) -> Option<String> {
        use io::ErrorKind::*;
        let text = match self {
            Self::Io { source, .. } => match source.kind() {
                StorageFull | QuotaExceeded => "free some space and run the command again; progress is kept",
                PermissionDenied | ReadOnlyFilesystem => "check the permissions, or choose another place",
                NotFound | NotADirectory => "check the path",
                _ => return None,
            },
            Self::Integrity { .. } | Self::Malformed { .. } | Self::MissingObject { .. } => {
                "run `snapdir verify --repair` on the store that the data came from, then fetch or copy it again"
            }
            Self::Truncated { .. } => "run the command again; what arrived is kept",
            Self::NoSnapshot { .. } => "`snapdir list` shows the snapshots of a store",
            Self::TagExists { .. } => "pass --force to move the tag, or choose another name",
            Self::Manifest(_) | Self::Interrupted => return None,
            Self::Tree(error) => return error.hint(),
            Self::Other(error) => return error.hint(),
        };
        Some(text.to_owned())
    }
}
