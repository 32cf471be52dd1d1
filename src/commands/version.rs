//! `snapdir version`

use serde_json::json;
use snapdir_pack::{WIRE_CAPS, WIRE_VERSION};
use snapdir_stores::SERVE_CAPS;

use crate::{Context, Result};

/// Print the version, or what this program can do for a peer
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir version
ssh lab snapdir version --capabilities")]
pub(crate) struct Args {
    /// Add the wire version and the capabilities
    #[arg(long)]
    capabilities: bool,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let (version, caps) = (env!("CARGO_PKG_VERSION"), [WIRE_CAPS, SERVE_CAPS].concat());
    let more = if args.capabilities {
        format!(" wire={WIRE_VERSION} caps={}", caps.join(","))
    } else {
        String::new()
    };
    let json = json!({ "version": version, "wire": WIRE_VERSION, "capabilities": caps });
    ctx.print(&json, |out| writeln!(out, "snapdir {version}{more}"))
}
