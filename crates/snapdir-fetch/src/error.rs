//! Why a fetch failed, and what that means for its saved progress.

use std::io;

use snapdir_core::{Diagnose, ErrorClass, Failure, Manifest, SnapshotId, StoreError, TreeError};
use snapdir_net::NetError;

use crate::archive::ArchiveError;

/// Why a fetch committed nothing.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FetchError {
    /// The tree is not the one that was asked for.
    #[error("the snapshot is not the one asked for: expected {expected}, found {}", found.id())]
    #[non_exhaustive]
    WrongId {
        /// The ID that was asked for.
        expected: SnapshotId,
        /// The tree that the source gives.
        found: Box<Manifest>,
        /// The hash function under which `expected` is the hash of the download itself, if there is one.
        is_hash_of_download: Option<&'static str>,
    },
    /// Anything else.
    #[error(transparent)]
    Other(#[from] Failure),
}

impl Diagnose for FetchError {
    fn class(&self) -> ErrorClass {
        match self {
            Self::WrongId { .. } => ErrorClass::Integrity,
            Self::Other(failure) => failure.class(),
        }
    }

    fn hint(&self) -> Option<String> {
        Some(match self {
            Self::WrongId { is_hash_of_download: Some("SHA-256"), .. } => {
                "that value is the SHA-256 of the download itself, not a snapshot ID; pass it as --sha256"
                    .to_owned()
            }
            Self::WrongId { is_hash_of_download: Some(function), .. } => {
                format!(
                    "that value is the {function} of the download itself; --id takes the ID that fetch prints"
                )
            }
            Self::WrongId { .. } => "the source has changed, or options that shape the tree differ; \
                                     a publisher's checksum of the download goes to --sha256, not --id"
                .to_owned(),
            Self::Other(failure) => return failure.hint(),
        })
    }
}

impl From<FetchError> for Failure {
    fn from(error: FetchError) -> Self {
        Self::of(&error)
    }
}

impl From<StoreError> for FetchError {
    fn from(error: StoreError) -> Self {
        Self::Other(error.into())
    }
}

impl From<TreeError> for FetchError {
    fn from(error: TreeError) -> Self {
        Self::Other(error.into())
    }
}

pub(crate) fn usage(message: impl Into<String>) -> Failure {
    Failure::new(ErrorClass::Usage, message)
}

/// What the cause of a [`Stop`] says about the progress that is saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The network, the disk, a limit or the user. The next run goes on from here.
    Circumstances,
    /// One mirror. Another is left to try, and only if that one answers may the progress have to go.
    Mirror,
    /// The content. Going on from here would fail the same way, even if the source were mended.
    Content,
    /// The saved progress itself. Starting afresh will work.
    Hints,
}

/// Why the work on one source ended early.
#[derive(Debug)]
pub(crate) struct Stop {
    pub failure: Failure,
    pub cause: Cause,
}

pub(crate) type Result<T> = std::result::Result<T, Stop>;

impl Stop {
    pub(crate) fn content(failure: Failure) -> Self {
        Self { failure, cause: Cause::Content }
    }

    pub(crate) fn keeps_progress(&self) -> bool {
        matches!(self.cause, Cause::Circumstances | Cause::Mirror)
            && self.failure.class() != ErrorClass::Changed
    }

    pub(crate) fn hints(why: impl ToString) -> Self {
        Self { failure: Failure::new(ErrorClass::Failed, why.to_string()), cause: Cause::Hints }
    }
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self { failure, cause: Cause::Circumstances }
    }
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Failure::from(error).into()
    }
}

impl From<NetError> for Stop {
    fn from(error: NetError) -> Self {
        Failure::from(error).into()
    }
}

impl From<TreeError> for Stop {
    fn from(error: TreeError) -> Self {
        let hint = "--no-extract keeps the download as one file";
        Self::content(Failure::from(error).with_hint(hint))
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        match NetError::inside(&error) {
            Some(inner) => Failure::of(inner).into(),
            None => StoreError::io("read", "the source")(error).into(),
        }
    }
}

impl From<ArchiveError> for Stop {
    fn from(error: ArchiveError) -> Self {
        let (class, cause) = match error {
            ArchiveError::Input(inner) => return inner.into(),
            ArchiveError::Cancelled => return StoreError::Interrupted.into(),
            ArchiveError::BadPosition => return Self::hints(error),
            ArchiveError::Damaged(_) => (ErrorClass::Integrity, Cause::Content),
            ArchiveError::Limit { .. } | ArchiveError::Resources(_) => {
                (ErrorClass::Failed, Cause::Circumstances)
            }
            _ => (ErrorClass::Failed, Cause::Content),
        };
        let failure =
            error.hint().into_iter().fold(Failure::new(class, error.to_string()), Failure::with_hint);
        Self { failure, cause }
    }
}
