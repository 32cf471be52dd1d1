//! `snapdir gc`

use std::time::Duration;

use serde_json::json;
use snapdir_stores::GcOptions;
use snapdir_util::{count, human_bytes};

use crate::display::Activity;
use crate::{Context, Result, units};

/// Free the space of what no snapshot needs
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir gc --dry-run
snapdir gc
snapdir gc --older-than 0    # give up unfinished downloads and transfers too")]
pub(crate) struct Args {
    /// Change nothing, and say what would be freed
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Keep what an unfinished fetch or transfer has brought until it is this old
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = age)]
    older_than: Duration,
}

/// Whoever writes `7` here hardly means seconds, and would lose a week's unfinished work.
fn age(text: &str) -> std::result::Result<Duration, &'static str> {
    let age = units::duration(text)?;
    if age.is_zero() || text.trim().ends_with(char::is_alphabetic) {
        return Ok(age);
    }
    Err("expected a unit, as in 7d, 12h or 90s")
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let mut options = GcOptions::default();
    (options.dry_run, options.older_than) = (args.dry_run, args.older_than);
    let upkeep = ctx.upkeep()?;
    let shown = ctx.show(Activity::Objects("repacked"));
    let report = upkeep.gc(&options, &ctx.progress)?;
    drop(shown);
    if report.spared_objects > 0 {
        ctx.notice(format_args!(
            "keeping {} of unfinished work; --older-than 0 gives that up",
            count(report.spared_objects, "object")
        ));
    }
    let result = json!({
        "dry_run": args.dry_run,
        "freed_objects": report.freed_objects,
        "freed_bytes": report.freed_bytes,
        "spared_objects": report.spared_objects,
        "rewritten_segments": report.rewritten_segments,
    });
    let (free, rewrite) = if args.dry_run { ("would free", "rewrite") } else { ("freed", "rewrote") };
    ctx.print(&result, |out| {
        write!(
            out,
            "{free} {} ({})",
            human_bytes(report.freed_bytes),
            count(report.freed_objects, "object")
        )?;
        if report.rewritten_segments > 0 {
            write!(out, " and {rewrite} {}", count(report.rewritten_segments, "segment"))?;
        }
        writeln!(out)
    })
}
