//! `snapdir rm`

use serde_json::json;
use snapdir_core::{ErrorClass, Failure, SnapshotId, StoreError, Tag};
use snapdir_stores::Upkeep;

use crate::{Context, Result, snap};

/// Fewer hex digits are more likely a mistyped tag than the start of an ID.
const MIN_PREFIX: usize = 4;

/// Remove snapshots and their tags; gc then frees the space
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir rm run-41 dc6023 && snapdir gc
snapdir rm latest --force    # though other tags name it too")]
pub(crate) struct Args {
    /// The snapshots: IDs, the starts of IDs, or tags
    #[arg(required = true, value_name = "SNAP")]
    snaps: Vec<String>,
    /// Remove a snapshot by one tag though it has others
    #[arg(long, short)]
    force: bool,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let upkeep = ctx.upkeep()?;
    let chosen = choose(&upkeep, &args)?;
    let mut removed = Vec::new();
    for (id, tags) in &chosen {
        upkeep.remove(id, &ctx.progress)?;
        removed
            .push(json!({ "id": id.to_string(), "tags": tags.iter().map(Tag::as_str).collect::<Vec<_>>() }));
        ctx.notice(format_args!("removed {id}{}", snap::in_brackets(tags)));
    }
    ctx.notice("`snapdir gc` frees what no other snapshot needs");
    ctx.print(&json!({ "removed": removed }), |_| Ok(()))
}

/// The snapshots to remove, with their tags. Every argument is checked before any snapshot goes.
fn choose(upkeep: &Upkeep, args: &Args) -> Result<Vec<(SnapshotId, Vec<Tag>)>> {
    let store = upkeep.store();
    let named = args.snaps.iter().map(|name| snap::resolve(store, name)).collect::<Result<Vec<_>>>()?;
    let incomplete = upkeep.incomplete()?;
    let mut chosen: Vec<(SnapshotId, Vec<Tag>)> = Vec::new();
    for (name, (id, tag)) in args.snaps.iter().map(|name| name.trim()).zip(&named) {
        if tag.is_none() && name.len() < MIN_PREFIX {
            let message = format!("'{name}' is no tag, and too little of an ID to remove a snapshot by");
            return Err(Failure::new(ErrorClass::Usage, message).with_hint(format!("it starts {id}")));
        }
        let tags = upkeep.tags_of(id)?;
        if tags.is_empty() && !incomplete.contains(id) && !store.has_snapshot(id)? {
            return Err(StoreError::NoSnapshot { store: store.location(), name: id.to_string() }.into());
        }
        let is_given =
            |tag: Option<&Tag>| named.iter().any(|given| given.0 == *id && given.1.as_ref() == tag);
        let others: Vec<_> = tags.iter().filter(|tag| !is_given(Some(tag))).cloned().collect();
        if !args.force && !is_given(None) && !others.is_empty() {
            let message =
                format!("the snapshot that '{name}' names has other tags{}", snap::in_brackets(&others));
            return Err(Failure::new(ErrorClass::Failed, message).with_hint(format!(
                "--force removes the snapshot and all its tags; `snapdir tag --delete {name}` removes just this tag"
            )));
        }
        if chosen.iter().all(|(other, _)| other != id) {
            chosen.push((*id, tags));
        }
    }
    Ok(chosen)
}
