//! `snapdir id`

use std::io::Read;
use std::path::PathBuf;

use snapdir_core::{Manifest, StoreError};

use crate::flags::ScanFlags;
use crate::{Context, Result};

/// Print the ID of a directory, and store nothing
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir id data
snapdir id . --exclude .git --normalize-modes
snapdir id - < data.manifest")]
pub(crate) struct Args {
    /// The directory to hash, or - for a manifest on standard input
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,
    #[command(flatten)]
    scan: ScanFlags,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    if args.dir.as_os_str() != "-" {
        return ctx.print_snapshot(&args.scan.hash(ctx, &args.dir)?);
    }
    let mut text = Vec::new();
    let mut input = std::io::stdin().take(snapdir_pack::MAX_MANIFEST_BYTES);
    input.read_to_end(&mut text).map_err(StoreError::io("read", "standard input"))?;
    ctx.print_snapshot(&Manifest::parse(&text).map_err(StoreError::from)?)
}
