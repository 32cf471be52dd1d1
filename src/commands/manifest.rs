//! `snapdir manifest`

use std::path::PathBuf;

use crate::flags::ScanFlags;
use crate::{Context, Result};

/// Print the manifest of a directory
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir manifest data
snapdir manifest data | b3sum    # the ID")]
pub(crate) struct Args {
    /// The directory to hash
    dir: PathBuf,
    #[command(flatten)]
    scan: ScanFlags,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let manifest = args.scan.hash(ctx, &args.dir)?;
    ctx.print(&crate::context::Snapshot::of(&manifest), |out| manifest.write_to(out))
}
