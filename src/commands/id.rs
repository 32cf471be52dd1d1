//! `snapdir id`

use std::path::PathBuf;

use crate::flags::ScanFlags;
use crate::{Context, Result};

/// Print the ID of a directory, and store nothing
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir id data
snapdir id . --exclude .git --normalize-modes")]
pub(crate) struct Args {
    /// The directory to hash
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,
    #[command(flatten)]
    scan: ScanFlags,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    ctx.print_snapshot(&args.scan.hash(ctx, &args.dir)?)
}
