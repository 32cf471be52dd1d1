//! `snapdir tag`

use serde_json::json;
use snapdir_core::{ErrorClass, Failure, SnapshotId, StreamStore, Tag};

use crate::{Context, Result, snap};

/// Name a snapshot, or list or delete tags
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir tag mnist dc6023           # name that snapshot
snapdir tag latest run-42 --force  # move a tag
snapdir tag                        # list all tags
snapdir tag --delete mnist")]
pub(crate) struct Args {
    /// The tag: letters, digits and ._-; given alone, its ID is printed
    name: Option<String>,
    /// The snapshot to name: an ID, the start of one, or another tag
    snap: Option<String>,
    /// Move the tag if it exists
    #[arg(long, short, requires = "snap")]
    force: bool,
    /// Delete the tag; its snapshot stays
    #[arg(long, short, requires = "name", conflicts_with = "snap")]
    delete: bool,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let store = &*ctx.store()?;
    let (tag, id) = match (args.name, args.snap) {
        (None, _) => return list(ctx, store),
        (Some(name), Some(snap)) => {
            let (tag, id) = set(store, &name, &snap, args.force)?;
            if matches!(tag.as_str(), "rm" | "remove" | "delete") {
                ctx.warn(format_args!("there is now a tag '{tag}'; `snapdir tag --delete NAME` deletes one"));
            }
            (tag, id)
        }
        (Some(name), None) if args.delete => return delete(ctx, store, &name.trim().parse()?),
        (Some(name), None) => {
            let tag = name.trim().parse()?;
            let id = store.tag(&tag)?.ok_or_else(|| absent(store, &tag))?;
            (tag, id)
        }
    };
    ctx.print(&describe(&tag, &id), |out| writeln!(out, "{id}"))
}

fn describe(tag: &Tag, id: &SnapshotId) -> serde_json::Value {
    json!({ "tag": tag.as_str(), "id": id.to_string() })
}

fn list(ctx: &Context, store: &dyn StreamStore) -> Result {
    let tags = store.tags()?;
    let width = tags.iter().map(|(tag, _)| tag.as_str().len()).max().unwrap_or(0);
    let result = json!({ "tags": tags.iter().map(|(tag, id)| describe(tag, id)).collect::<Vec<_>>() });
    ctx.print(&result, |out| tags.iter().try_for_each(|(tag, id)| writeln!(out, "{tag:width$}  {id}")))
}

fn set(store: &dyn StreamStore, name: &str, snap: &str, force: bool) -> Result<(Tag, SnapshotId)> {
    let (tag, id) = match (name.trim().parse::<Tag>(), snap.trim().parse::<Tag>()) {
        (Ok(tag), _) => (tag, snap::resolve_after(store, name, snap)?),
        // An ID cannot be a tag, so the other order is not ambiguous.
        (Err(_), Ok(tag)) if name.trim().bytes().all(|b| b.is_ascii_hexdigit()) && !name.is_empty() => {
            (tag, snap::resolve(store, name)?.0)
        }
        (Err(failure), _) => return Err(failure),
    };
    store.set_tag(&tag, &id, force)?;
    Ok((tag, id))
}

fn delete(ctx: &Context, store: &dyn StreamStore, tag: &Tag) -> Result {
    // A damaged tag can be deleted too.
    let id = store.tag(tag).ok().flatten().map(|id| id.to_string());
    if !store.remove_tag(tag)? {
        return Err(absent(store, tag));
    }
    ctx.notice(format_args!("deleted the tag '{tag}', which named {}", id.as_deref().unwrap_or("nothing")));
    ctx.print(&json!({ "tag": tag.as_str(), "id": id }), |_| Ok(()))
}

fn absent(store: &dyn StreamStore, tag: &Tag) -> Failure {
    let failure =
        Failure::new(ErrorClass::NotFound, format!("the store {} has no tag '{tag}'", store.location()));
    failure.with_hint(match snap::nearest_tag(store, tag.as_str()) {
        Some(near) => format!("did you mean the tag '{near}'?"),
        None => format!("`snapdir tag` lists the tags, and `snapdir tag {tag} SNAP` sets this one"),
    })
}
