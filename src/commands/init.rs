//! `snapdir init`

use std::ffi::OsString;

use serde_json::json;
use snapdir_stores::Location;

use crate::{Context, Result, location, units};

/// Create a store in a folder or a bucket now, instead of on first use
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir init /data/store
snapdir init --pack-threshold 0    # every object in a file of its own")]
pub(crate) struct Args {
    /// Where to create it [default: what --store names]
    #[arg(value_hint = clap::ValueHint::DirPath)]
    location: Option<OsString>,
    /// Pack objects below this size into segments; 0 packs none [default: 256KiB, and 8MiB in a bucket]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pack_threshold: Option<u64>,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let location = args.location.map_or_else(|| location::of_store(&ctx.global), Ok)?;
    let (location, options) = (Location::parse(location)?, location::open_options(ctx));
    let store = snapdir_stores::init(&location, &options, args.pack_threshold)?.location();
    ctx.print(&json!({ "store": store }), |out| writeln!(out, "{store}"))
}
