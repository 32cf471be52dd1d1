//! `snapdir manifest`

use std::path::PathBuf;

use crate::context::Listing;
use crate::flags::ScanFlags;
use crate::{Context, Result, json, snap};

/// Print the manifest of a directory or a snapshot
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir manifest data
snapdir manifest data | b3sum    # the ID
snapdir manifest --snapshot mnist")]
pub(crate) struct Args {
    /// The directory to hash
    #[arg(required_unless_present = "snapshot", value_hint = clap::ValueHint::DirPath)]
    dir: Option<PathBuf>,
    /// Print the manifest of this stored snapshot instead
    #[arg(long, alias = "id", value_name = "SNAP", conflicts_with_all = ["dir", "ScanFlags"])]
    snapshot: Option<String>,
    #[command(flatten)]
    scan: ScanFlags,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let manifest = match args.snapshot {
        Some(name) => snap::manifest(&*ctx.store()?, &name)?,
        None => {
            let (dir, hint) = (args.dir.unwrap_or_default(), |name: &str| format!("write --snapshot {name}"));
            args.scan.hash(ctx, &dir).map_err(|failure| snap::or_snapshot(ctx, failure, &dir, hint))?
        }
    };
    let entries = Listing(|| manifest.entries().iter().map(json::Line::of));
    ctx.print(&json::Entries { id: manifest.id().to_string(), entries }, |out| manifest.write_to(out))
}
