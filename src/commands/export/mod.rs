//! `snapdir export`

mod sums;
mod tar;

use std::io::{IsTerminal, Write};

use snapdir_core::{ErrorClass, Failure};

use crate::display::Activity;
use crate::flags::SubsetFlags;
use crate::stdout::{self, Stdout};
use crate::{Context, Result, snap};

/// Write a snapshot to stdout as a reproducible tar, or as a list of checksums
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir export mnist > mnist.tar
snapdir export mnist | zstd > mnist.tar.zst
snapdir export mnist --format sha256sum > SHA256SUMS")]
pub(crate) struct Args {
    /// The snapshot: an ID, the start of one, or a tag
    snap: String,
    /// What to write; a list is for that tool's -c, run in a checkout
    #[arg(long, value_enum, default_value_t = Format::Tar, ignore_case = true)]
    format: Format,
    #[command(flatten)]
    subset: SubsetFlags,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Format {
    Tar,
    #[value(alias = "sha256")]
    Sha256sum,
    #[value(alias = "md5")]
    Md5sum,
    #[value(alias = "blake3")]
    B3sum,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    if args.format == Format::Tar && std::io::stdout().is_terminal() {
        return Err(Failure::new(ErrorClass::Usage, "a tar archive is not for a terminal")
            .with_hint("redirect it: `snapdir export SNAP > FILE.tar`"));
    }
    let (patterns, store) = (args.subset.patterns()?, ctx.store()?);
    let _hold = store.hold(&ctx.progress)?;
    let manifest = snap::manifest(&*store, &args.snap)?.subset(&patterns)?;
    let mut out = Stdout::open()?;
    match args.format {
        Format::Tar => {
            let _shown = ctx.show(Activity::Local("exported"));
            tar::write(&*store, &manifest, &mut out, &ctx.progress)?;
        }
        Format::Sha256sum => sums::write::<sha2::Sha256>(ctx, &*store, &manifest, &mut out)?,
        Format::Md5sum => sums::write::<md5::Md5>(ctx, &*store, &manifest, &mut out)?,
        Format::B3sum => sums::write_blake3(ctx, &manifest, &mut out)?,
    }
    Ok(out.flush().map_err(stdout::failed)?)
}
