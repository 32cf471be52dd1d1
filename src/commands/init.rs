//! `snapdir init`

use std::ffi::OsString;

use serde_json::json;
use snapdir_core::{ErrorClass, Failure, StreamStore};
use snapdir_stores::FileStore;

use crate::{Context, Result, location, units};

/// Create a local store now, instead of on first use
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir init /data/store
snapdir init --pack-threshold 0    # every object in a file of its own")]
pub(crate) struct Args {
    /// Where to create it [default: what --store names]
    #[arg(value_hint = clap::ValueHint::DirPath)]
    location: Option<OsString>,
    /// Pack objects below this size into segments; 0 packs none [default: 256KiB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pack_threshold: Option<u64>,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let location = args.location.map_or_else(|| location::of_store(&ctx.global), Ok)?;
    let path = location::local_path(&location)?.ok_or_else(|| {
        Failure::new(ErrorClass::Usage, "init creates only stores on this machine").with_hint(
            "the first push creates a remote store; on an ssh host you can also run `snapdir init`",
        )
    })?;
    let store = FileStore::init(path, args.pack_threshold)?.location();
    ctx.print(&json!({ "store": store }), |out| writeln!(out, "{store}"))
}
