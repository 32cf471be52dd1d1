//! Archives as ordered lists of units that can be read independently, and resumed at any point.
//!
//! Nothing here touches a store or judges a path: members come out as the archive states them.

mod error;
mod file_type;
mod limits;
mod position;
mod sevenz;
mod single;
mod tar;
#[cfg(test)]
mod tests;
mod zip;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

pub(crate) use self::error::{ArchiveError, Result, damaged};
use self::file_type::FileType;
pub use self::limits::Limits;
pub(crate) use self::limits::check_memory;
pub(crate) use self::position::Position;
pub(crate) use self::sevenz::MAGIC as SEVENZ_MAGIC;
pub(crate) use self::tar::{BLOCK as TAR_BLOCK, looks_like_header as looks_like_tar};
pub use self::zip::ZipEncoding;
pub(crate) use self::zip::ends_like_zip;
use crate::format::{Format, Layout};
use crate::input::Input;

const FILE_MODE: u32 = 0o644;
const DIR_MODE: u32 = 0o755;
const SYMLINK_MODE: u32 = 0o777;

/// Asked often, from any thread.
pub(crate) type Cancelled = Arc<dyn Fn() -> bool + Send + Sync>;

/// Given a member's raw path and whether it is a directory.
pub(crate) type Wanted = Arc<dyn Fn(&[u8], bool) -> bool + Send + Sync>;

/// Something to tell the user. Names in it are escaped already.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Note {
    Notice(String),
    Warning(String),
}

/// Options for detecting a format and for reading it.
#[derive(Clone)]
pub(crate) struct Options {
    /// `--format`.
    pub(crate) format: Option<Format>,
    /// `--force-format-from-magic`.
    pub(crate) format_from_magic: bool,
    /// An ID or digest will check the result, so the bytes may overrule the name.
    pub(crate) hash_given: bool,
    /// `--ignore-zeros`.
    pub(crate) ignore_zeros: bool,
    /// `--zip-encoding`.
    pub(crate) zip_encoding: Option<ZipEncoding>,
    /// The path of a 7z member that has none.
    pub(crate) default_name: Vec<u8>,
    pub(crate) limits: Limits,
    /// Members of a zip or 7z that this refuses are not read. Files are left out of the units; directories come
    /// from the index alone, since they may hold something that is wanted.
    pub(crate) wanted: Option<Wanted>,
    /// Threads that may decode one stream.
    pub(crate) jobs: usize,
    /// Source bytes between restart points, where the codec leaves a choice.
    pub(crate) restart_interval: u64,
    pub(crate) cancelled: Cancelled,
    pub(crate) notify: Arc<dyn Fn(Note) + Send + Sync>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            format: None,
            format_from_magic: false,
            hash_given: false,
            ignore_zeros: false,
            zip_encoding: None,
            default_name: Vec::new(),
            limits: Limits::default(),
            wanted: None,
            jobs: 1,
            restart_interval: 1 << 20,
            cancelled: Arc::new(|| false),
            notify: Arc::new(drop),
        }
    }
}

impl Options {
    fn wants(&self, path: &[u8], is_dir: bool) -> bool {
        self.wanted.as_ref().is_none_or(|wanted| wanted(path, is_dir))
    }

    pub(crate) fn notice(&self, text: impl Into<String>) {
        (self.notify)(Note::Notice(text.into()));
    }

    pub(crate) fn warn(&self, text: impl Into<String>) {
        (self.notify)(Note::Warning(text.into()));
    }
}

/// The division into units depends only on the input and the options.
pub(crate) trait Archive: Send + Sync {
    fn units(&self) -> usize;

    /// The source bytes that a unit needs, ascending by unit. The end is `u64::MAX` while the
    /// input's length is unknown.
    fn extent(&self, unit: usize) -> Range<u64>;

    /// Starts reading a unit. From a position inside a member, the first call to make is
    /// [`Members::next_chunk`].
    fn open(&self, unit: usize, from: Option<&Position>) -> Result<Box<dyn Members>>;
}

/// The members of one unit, in order. After an error only `position` may be called.
pub(crate) trait Members: Send {
    /// Skips what is unread of the last member. `None` comes only after every trailer and checksum
    /// was checked.
    fn next_member(&mut self) -> Result<Option<Member>>;

    /// `None` at the member's end, after its checksum was checked, and outside a file.
    fn next_chunk(&mut self) -> Result<Option<Chunk>>;

    /// The point just after what the last successful call returned.
    fn position(&self) -> Position;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Member {
    /// As the archive has it, with `/` as the separator; a directory's may end in one. Empty for
    /// the only member of a whole or bare compressed file.
    pub(crate) path: Vec<u8>,
    pub(crate) kind: Kind,
    /// Permission bits, with defaults applied. A hard link has those of its target instead.
    pub(crate) mode: u32,
    /// A file's length, holes included, if it is known beforehand.
    pub(crate) size: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    File,
    Dir,
    Symlink(Vec<u8>),
    /// The path of an earlier member.
    HardLink(Vec<u8>),
    /// What it is, such as "FIFO".
    Special(&'static str),
}

/// A part of a file's content. Never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Chunk {
    Data(Bytes),
    /// So many zeros.
    Hole(u64),
}

/// Reads the index of an archive that has one.
pub(crate) fn open(layout: Layout, input: Arc<dyn Input>, options: &Options) -> Result<Box<dyn Archive>> {
    let options = options.clone();
    Ok(match layout {
        Layout::Whole => Box::new(single::Single { input, options, codec: None, is_tar: false }),
        Layout::Compressed(codec) => {
            Box::new(single::Single { input, options, codec: Some(codec), is_tar: false })
        }
        Layout::Tar(codec) => Box::new(single::Single { input, options, codec, is_tar: true }),
        Layout::Zip => Box::new(zip::Zip::open(input, options)?),
        Layout::SevenZ => Box::new(sevenz::SevenZ::open(input, options)?),
    })
}
