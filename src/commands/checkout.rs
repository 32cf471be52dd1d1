//! `snapdir checkout`

use std::path::PathBuf;

use serde_json::json;

use crate::flags::{CheckoutFlags, Force, SubsetFlags, check_out};
use crate::{Context, Result, snap};

/// Write a snapshot into a directory, verifying every file
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir checkout mnist data
snapdir checkout dc6023 data --force          # make data match, whatever it holds
snapdir checkout imagenet val --include val/ --link")]
#[command(mut_arg("force", Force::of_directory))]
pub(crate) struct Args {
    /// The snapshot: an ID, the start of one, or a tag
    snap: String,
    /// The directory to create or complete
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    how: CheckoutFlags,
    #[command(flatten)]
    subset: SubsetFlags,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let (patterns, options) = (args.subset.patterns()?, args.how.options(ctx, args.force)?);
    let store = ctx.store()?;
    let manifest = snap::manifest_before(&*store, &args.snap, &args.dir)?.subset(&patterns)?;
    let report = check_out(ctx, &*store, &manifest, &args.dir, &options)?;
    let result = json!({
        "id": manifest.id().to_string(),
        "size": manifest.size(),
        "files": manifest.file_count(),
        "matched": report.matched,
        "written": report.written,
        "cloned": report.cloned,
        "linked": report.linked,
        "removed": report.removed,
    });
    ctx.print(&result, |out| writeln!(out, "{}", manifest.id()))
}
