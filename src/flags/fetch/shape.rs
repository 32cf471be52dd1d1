//! What tree is made of a download. All of this can change the ID.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use snapdir_core::{ErrorClass, Failure, TreePath};
use snapdir_fetch::{Format, Request, Shape, ZipEncoding};
use snapdir_util::escape;

use crate::Result;
use crate::flags::SubsetFlags;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Shaping the tree")]
pub(crate) struct ShapeFlags {
    /// Keep the download as one file, whatever it is
    #[arg(long, conflicts_with_all = ["extract", "format", "force_format_from_magic"])]
    no_extract: bool,
    /// Unpack each archive of several URLs or of a list, which are otherwise kept as published
    #[arg(long)]
    extract: bool,
    /// Read it as this, whatever its name says: tar, tar.gz, zip, 7z, gzip, zstd, raw and so on
    #[arg(long, value_name = "NAME", conflicts_with = "force_format_from_magic")]
    format: Option<Format>,
    /// Go by the first bytes where the name says another format
    #[arg(long)]
    force_format_from_magic: bool,
    /// What to call a single file [default: from the URL, or the server]
    #[arg(long)]
    name: Option<OsString>,
    /// Drop this many leading components from each path of an archive
    #[arg(long, value_name = "N")]
    strip_components: Option<usize>,
    /// Make every mode 644 or 755, by the owner's execute bit
    #[arg(long)]
    normalize_modes: bool,
    /// Read on after a tar's end marker, for tars that were joined with cat
    #[arg(long)]
    ignore_zeros: bool,
    /// The encoding of zip names that state none, such as shift-jis or gbk [default: UTF-8 if valid, else cp437]
    #[arg(long, value_name = "NAME")]
    zip_encoding: Option<ZipEncoding>,
    #[command(flatten)]
    subset: SubsetFlags,
}

impl ShapeFlags {
    pub(crate) fn shape(&self) -> Result<Shape> {
        let mut shape = Shape::default();
        shape.extract = (self.extract || self.no_extract).then_some(self.extract);
        (shape.format, shape.format_from_magic) = (self.format, self.force_format_from_magic);
        shape.name = self.name.as_ref().map(|name| file_name(name.as_bytes())).transpose()?;
        shape.strip_components = self.strip_components.unwrap_or(0);
        (shape.include, shape.exclude) = (self.subset.include.clone(), self.subset.exclude.clone());
        (shape.normalize_modes, shape.ignore_zeros) = (self.normalize_modes, self.ignore_zeros);
        shape.zip_encoding = self.zip_encoding;
        Ok(shape)
    }

    /// The options of `request`, with those that are given in their place.
    pub(crate) fn over(&self, request: &Request) -> Result<Shape> {
        let (mut shape, given) = (request.shape.clone(), self.shape()?);
        if given.extract.is_some() || given.format.is_some() || given.format_from_magic {
            // Of one source, these two say how it was read then, and not what was asked for.
            shape.extract = given.extract.or(shape.extract.filter(|_| request.is_list));
            shape.name = None;
            (shape.format, shape.format_from_magic) = (given.format, given.format_from_magic);
        }
        shape.name = given.name.or(shape.name);
        shape.strip_components = self.strip_components.unwrap_or(shape.strip_components);
        shape.zip_encoding = given.zip_encoding.or(shape.zip_encoding);
        shape.normalize_modes |= given.normalize_modes;
        shape.ignore_zeros |= given.ignore_zeros;
        for (kept, given) in [(&mut shape.include, given.include), (&mut shape.exclude, given.exclude)] {
            if !given.is_empty() {
                *kept = given;
            }
        }
        Ok(shape)
    }
}

fn file_name(name: &[u8]) -> Result<TreePath> {
    let path = TreePath::new(name).ok().filter(|path| !path.is_root());
    path.filter(|_| !name.starts_with(b"/") && !name.ends_with(b"/")).ok_or_else(|| {
        Failure::new(
            ErrorClass::Usage,
            format!("--name '{}' is no file's name inside the snapshot", escape(name)),
        )
        .with_hint("give a name such as data.csv; -o DIR says where to put the snapshot")
    })
}
