//! `snapdir info`

use serde_json::json;
use snapdir_util::human_bytes;

use crate::{Context, Result};

/// Show the store's size, and what sharing saves
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir info
snapdir info --store /srv/store --json")]
pub(crate) struct Args {}

pub(crate) fn run(ctx: &Context, Args {}: Args) -> Result {
    let upkeep = ctx.upkeep()?;
    let (store, usage) = (upkeep.store().location(), upkeep.usage(&ctx.progress)?);
    let saved = usage.content_bytes.saturating_sub(usage.distinct_bytes);
    let result = json!({
        "store": store,
        "snapshots": usage.snapshots,
        "incomplete": usage.incomplete,
        "objects": usage.objects,
        "content_bytes": usage.content_bytes,
        "distinct_bytes": usage.distinct_bytes,
        "saved_bytes": saved,
        "stored_bytes": usage.stored_bytes,
        "scratch_bytes": usage.scratch_bytes,
    });
    let incomplete = match usage.incomplete {
        0 => String::new(),
        some => format!(", and {some} incomplete"),
    };
    let percent = u128::from(saved) * 100 / u128::from(usage.content_bytes.max(1));
    let rows = [
        ("store", store),
        ("snapshots", format!("{}{incomplete}", usage.snapshots)),
        ("content", human_bytes(usage.content_bytes)),
        ("objects", format!("{} ({})", usage.objects, human_bytes(usage.distinct_bytes))),
        ("sharing saves", format!("{} ({percent}%)", human_bytes(saved))),
        ("stored", human_bytes(usage.stored_bytes)),
        ("scratch", human_bytes(usage.scratch_bytes)),
    ];
    ctx.print(&result, |out| rows.iter().try_for_each(|(name, value)| writeln!(out, "{name:13}  {value}")))
}
