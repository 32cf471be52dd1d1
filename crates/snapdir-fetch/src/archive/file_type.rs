//! The type and mode of a zip or 7z member, which may or may not carry a Unix mode.

use super::{DIR_MODE, FILE_MODE, Kind, Member, SYMLINK_MODE};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FileType {
    File,
    Dir,
    /// The content is the target.
    Symlink,
}

impl FileType {
    /// `unix_mode` is 0 if there is none. Any other type is a file, because `zip -` records the
    /// pipe that it read.
    pub(super) fn with_mode(unix_mode: u32, is_dir: bool, size: u64) -> (Self, u32) {
        let mode = |default| if unix_mode == 0 { default } else { unix_mode & 0o7777 };
        match unix_mode & 0o170_000 {
            _ if is_dir => (Self::Dir, mode(DIR_MODE)),
            0o040_000 if size == 0 => (Self::Dir, mode(DIR_MODE)),
            0o120_000 if size > 0 => (Self::Symlink, SYMLINK_MODE),
            _ => (Self::File, mode(FILE_MODE)),
        }
    }

    pub(super) fn member(self, path: Vec<u8>, mode: u32, size: u64, target: Vec<u8>) -> Member {
        let (kind, size) = match self {
            Self::File => (Kind::File, Some(size)),
            Self::Dir => (Kind::Dir, None),
            Self::Symlink => (Kind::Symlink(target), None),
        };
        Member { path, kind, mode, size }
    }
}
