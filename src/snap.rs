//! Resolving a SNAP argument, and saying what was probably meant when it names nothing.

use std::path::Path;

use snapdir_core::{
    Diagnose, ErrorClass, Failure, Manifest, SnapshotId, StoreError, StreamStore, Tag, store,
};
use snapdir_util::{escape, shell_word};

use crate::lock::LockFlags;
use crate::{Context, Result, location};

/// The ID that `name` means, and the tag if it is one. A whole ID is taken without asking the store.
pub(crate) fn resolve(store: &dyn StreamStore, name: &str) -> Result<(SnapshotId, Option<Tag>)> {
    store::resolve(store, name).map_err(|error| explain(store, name, error))
}

/// The manifest of the snapshot that `name` means.
pub(crate) fn manifest(store: &dyn StreamStore, name: &str) -> Result<Manifest> {
    let (id, _) = resolve(store, name)?;
    store.require_manifest(&id).map_err(|error| explain(store, name, error))
}

/// Like [`manifest`], for `snapdir COMMAND SNAP OTHER`, where the two may have been swapped.
pub(crate) fn manifest_before(store: &dyn StreamStore, name: &str, other: &Path) -> Result<Manifest> {
    let other = other.to_str().unwrap_or_default();
    manifest(store, name).map_err(|failure| suggest_swap(store, failure, other, [other, name]))
}

/// Like [`resolve`], for `snapdir COMMAND OTHER SNAP`, where the two may have been swapped.
pub(crate) fn resolve_after(store: &dyn StreamStore, other: &str, name: &str) -> Result<SnapshotId> {
    let resolved = resolve(store, name).map_err(|failure| suggest_swap(store, failure, other, [name, other]));
    Ok(resolved?.0)
}

fn suggest_swap(store: &dyn StreamStore, failure: Failure, other: &str, order: [&str; 2]) -> Failure {
    if failure.class() != ErrorClass::NotFound || store::resolve(store, other).is_err() {
        return failure;
    }
    let [first, second] = order.map(|name| escape(name.as_bytes()));
    let swap = format!("if the arguments are swapped, put '{first}' before '{second}'");
    let hint = failure.hint().map_or(swap.clone(), |hint| format!("{swap}\n{hint}"));
    failure.with_hint(hint)
}

fn explain(store: &dyn StreamStore, name: &str, error: StoreError) -> Failure {
    let StoreError::NoSnapshot { name: absent, .. } = &error else { return error.into() };
    let incomplete = store.incomplete_snapshots().unwrap_or_default();
    if let Some((id, info)) = incomplete.iter().find(|(id, _)| id.to_string() == *absent) {
        let message =
            format!("the snapshot {id} in {} is incomplete: it lost data to damage", store.location());
        let hint = format!("fetch, pull, restore or stage it again{}", came_from(info));
        return Failure::new(ErrorClass::Integrity, message).with_hint(hint);
    }
    guess(store, name.trim()).into_iter().fold(error.into(), Failure::with_hint)
}

/// Adds to the failure to find a path that `name` is a snapshot, if it is one in a local store.
pub(crate) fn or_snapshot(
    ctx: &Context,
    failure: Failure,
    name: &Path,
    hint: impl Fn(&str) -> String,
) -> Failure {
    let name = name.to_str().unwrap_or_default().trim().trim_end_matches('/');
    let find = || {
        location::local_path(&location::of_store(&ctx.global).ok()?).ok()??;
        let store = ctx.store().ok()?;
        store.has_snapshot(&store::resolve(&*store, name).ok()?.0).ok()
    };
    if failure.class() != ErrorClass::NotFound || find() != Some(true) {
        return failure;
    }
    failure.with_hint(format!("'{name}' is a snapshot; {}", hint(name)))
}

/// Where a snapshot came from, as the end of a sentence. Empty if that is not known.
pub(crate) fn came_from(info: &store::SnapshotInfo) -> String {
    info.source.iter().map(|source| format!("; it came from {}", escape(source.as_bytes()))).collect()
}

fn guess(store: &dyn StreamStore, name: &str) -> Option<String> {
    let (shown, word, path) = (escape(name.as_bytes()), shell_word(name.as_bytes()), Path::new(name));
    if let Some((tag, inside)) = name.split_once(['/', ':'])
        && !inside.is_empty()
        && !path.exists()
        && tag.parse().is_ok_and(|tag| store.tag(&tag).is_ok_and(|id| id.is_some()))
    {
        let inside = shell_word(inside.as_bytes());
        return Some(format!(
            "a path is given apart, as in `snapdir ls {tag} {inside}` or --include {inside}"
        ));
    }
    let mut hints =
        Vec::from_iter(nearest_tag(store, name).map(|tag| format!("did you mean the tag '{tag}'?")));
    let lock = LockFlags::default().open().ok();
    if let Some((name, pin)) = lock.as_ref().and_then(|lock| lock.pins.get_key_value(name)) {
        hints.push(format!("'{name}' is a pin, not a tag; its snapshot is {:.12}", pin.id()));
    } else if path.join(".manifests").is_dir() {
        hints.push(format!("'{shown}' is a store; `snapdir list --store {word}` shows its snapshots"));
    } else if path.is_dir() {
        hints.push(format!("'{shown}' is a directory; `snapdir stage {word}` stores it and prints its ID"));
    } else if path.is_file() {
        hints.push(format!("'{shown}' is a file; `snapdir fetch {word}` stores it and prints its ID"));
    } else if name.contains("://") {
        hints.push(
            "a snapshot is named by its ID or a tag; `snapdir fetch URL` makes one of a download".into(),
        );
    } else if hints.is_empty() && store.snapshots().is_ok_and(|ids| ids.is_empty()) {
        hints.push("that store is empty; check its location (REMOTE, --store or SNAPDIR_STORE)".into());
    }
    (!hints.is_empty()).then(|| hints.join("\n"))
}

/// The tag that `name` is most likely a slip for.
pub(crate) fn nearest_tag(store: &dyn StreamStore, name: &str) -> Option<Tag> {
    let name = name.trim_end_matches('/').to_lowercase();
    let tags = store.tags().ok()?.into_iter().map(|(tag, _)| tag);
    tags.filter_map(|tag| Some((slip(&name, &tag.as_str().to_lowercase())?, tag))).min().map(|(_, tag)| tag)
}

/// How many edits `typed` is from `meant`, if it could be a slip for that or its start.
pub(crate) fn slip(typed: &str, meant: &str) -> Option<usize> {
    let distance = strsim::osa_distance(typed, meant);
    let is_close = distance <= (typed.len() / 3).max((typed.len() > 1).into());
    (is_close || typed.len() >= 3 && meant.starts_with(typed)).then_some(distance)
}

/// Tags as they follow an ID in a message: ` (a, b)`, or nothing.
pub(crate) fn in_brackets(tags: &[Tag]) -> String {
    let names: Vec<_> = tags.iter().map(Tag::as_str).collect();
    if names.is_empty() { String::new() } else { format!(" ({})", names.join(", ")) }
}
