//! Decides how a source is read, from its name and its first bytes.
//!
//! These rules shape snapshot IDs. `spec/archives.md` states them, and they do not change.

mod magic;
mod name;

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::magic::{Found, Probe, is_pytorch};
pub use self::name::Format;
use self::name::{Named, Shape};
pub(crate) use self::name::{
    has_known_suffix, reads_tail_first, without_archive_suffix, without_codec_suffix,
};
use crate::archive::{ArchiveError, Options, Result, ends_like_zip};
use crate::codec::Codec;
use crate::input::Input;

/// How a source is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Layout {
    /// One file, as it is.
    Whole,
    /// One file, decompressed.
    Compressed(Codec),
    Tar(Option<Codec>),
    Zip,
    SevenZ,
}

impl Layout {
    fn codec(self) -> Option<Codec> {
        match self {
            Self::Compressed(codec) | Self::Tar(Some(codec)) => Some(codec),
            _ => None,
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Compressed(codec) => Format(Shape::Codec(codec)).fmt(f),
            layout => Format(Shape::Exactly(layout)).fmt(f),
        }
    }
}

/// `name` is the source's file name, without a query string.
pub(crate) fn detect(name: Option<&str>, input: &Arc<dyn Input>, options: &Options) -> Result<Layout> {
    let probe = Probe { input, options };
    if let Some(format @ Format(shape)) = options.format {
        if !matches!(shape, Shape::Exactly(Layout::Whole | Layout::Zip)) {
            refuse_page(&probe.head()?, &format)?;
        }
        return probe.resolve(shape);
    }
    let shape = match name.map_or(Named::Nothing, Named::of) {
        Named::Format(Format(shape)) => shape,
        Named::KeptWhole => return keep_whole(&probe),
        Named::Refused(format) => {
            refuse_page(&probe.head()?, &format)?;
            return by_bytes(&probe, probe.identify(false)?);
        }
        Named::Nothing if is_pytorch(&probe.head()?) => return Ok(Layout::Whole),
        Named::Nothing => {
            return by_bytes(&probe, probe.identify(name.is_none_or(|name| !name.contains('.')))?);
        }
    };
    let named = Format(shape);
    let expects_tar = matches!(shape, Shape::Exactly(Layout::Tar(_)));
    let found = match probe.identify(expects_tar)? {
        Found::Layout(found) => found,
        refused @ Found::Refused(_) => return by_bytes(&probe, refused),
        Found::Nothing => {
            // A zip may follow other data, even text, and `.lzma` has no magic. For the rest, the reader
            // says what is wrong.
            let expects_zip = shape == Shape::Exactly(Layout::Zip);
            if let Err(page) = refuse_page(&probe.head()?, &named)
                && !(expects_zip && ends_like_zip(input, options)?)
            {
                return Err(page);
            }
            let may_be_right = expects_zip || shape.codec() == Some(Codec::Lzma);
            return if options.format_from_magic && !may_be_right {
                keep_whole(&probe)
            } else {
                probe.resolve(shape)
            };
        }
    };
    match (shape, found) {
        (Shape::Exactly(layout), _) if layout == found => return Ok(found),
        (Shape::Codec(codec), _) if found.codec() == Some(codec) => return Ok(found),
        (Shape::Exactly(Layout::Tar(None)), Layout::Tar(_))
        | (Shape::Exactly(Layout::Tar(_)) | Shape::Codec(_), Layout::Tar(None)) => {}
        (Shape::Exactly(layout @ Layout::Tar(Some(codec))), Layout::Compressed(inner))
            if codec == inner && !options.format_from_magic =>
        {
            refuse_page(&probe.decoded_head(codec)?.0, &named)?;
            return Ok(layout);
        }
        _ if options.format_from_magic || options.hash_given => {}
        _ => return Err(ArchiveError::Conflict { named: named.to_string(), found: found.to_string() }),
    }
    options.notice(format!("the name says {named}, but the data is {found}; reading it as {found}"));
    Ok(found)
}

fn by_bytes(probe: &Probe, found: Found) -> Result<Layout> {
    match found {
        Found::Layout(layout) => Ok(layout),
        Found::Refused(format) => Err(ArchiveError::Unsupported(format!("the {format} format"))),
        Found::Nothing => keep_whole(probe),
    }
}

fn keep_whole(probe: &Probe) -> Result<Layout> {
    if snapdir_util::page::is_lfs_pointer(&probe.head()?) {
        probe.options.warn("this is a Git LFS pointer, not the file that it stands for");
    }
    Ok(Layout::Whole)
}

fn refuse_page(head: &[u8], named: &dyn fmt::Display) -> Result<()> {
    match snapdir_util::page::describe(head) {
        Some(found) => Err(ArchiveError::NotArchive { named: named.to_string(), found }),
        None => Ok(()),
    }
}
