//! `snapdir unpin`

use serde_json::json;
use snapdir_util::escape;

use crate::lock::LockFlags;
use crate::{Context, Result};

/// Take pins out of snapdir.lock
///
/// Their directories and their snapshots in the store stay.
#[derive(Debug, clap::Args)]
#[command(before_help = "snapdir unpin mnist")]
pub(crate) struct Args {
    /// The pins to take out, by name or directory
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
    #[command(flatten)]
    lock: LockFlags,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let lock = args.lock.open()?;
    let gone = lock.select(&args.names)?;
    lock.edit(&ctx.progress, |pins| {
        pins.retain(|name, _| !gone.contains_key(name.as_str()));
        Ok(())
    })?;
    for (name, pin) in &gone {
        let path = escape(pin.path.as_bytes());
        ctx.notice(format_args!(
            "unpinned {name}; the directory {path} and the snapshot {:.12} stay",
            pin.id()
        ));
    }
    let rows: Vec<_> = gone.iter().map(|(name, pin)| lock.row(name, pin)).collect();
    ctx.print(&json!({ "pins": rows }), |_| Ok(()))
}
