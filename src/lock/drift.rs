//! Saying how a tree differs from the one that is pinned.

use snapdir_core::{Change, Entry, ErrorClass, Failure, Kind, Manifest, ObjectId, TreePath, diff};
use snapdir_util::{count, human_bytes, listing};

use super::Pin;
use crate::commands::diff::write_line;

/// The folder that holds everything else, if there is one.
fn top_folder(manifest: &Manifest) -> Option<&TreePath> {
    let top = manifest.entries().get(1).filter(|entry| entry.is_dir())?;
    (manifest.subtree(&top.path).len() + 1 == manifest.entries().len()).then_some(&top.path)
}

/// The entries inside the top folder or else the root, with their paths from there.
fn inside(manifest: &Manifest) -> impl Iterator<Item = (&[u8], &Entry)> {
    let prefix = top_folder(manifest).map_or(0, |top| top.as_bytes().len() + 1);
    let entries = manifest.entries().iter().skip(if prefix > 0 { 2 } else { 1 });
    entries.map(move |entry| (&entry.path.as_bytes()[prefix..], entry))
}

/// A hash of the tree that is blind to modes and to the top folder (`spec/lockfile.md`).
pub(super) fn contents(manifest: &Manifest) -> ObjectId {
    let mut hasher = blake3::Hasher::new();
    for (path, entry) in inside(manifest) {
        match entry.kind {
            Kind::Dir => hasher.update(b"D"),
            Kind::Symlink => hasher.update(b"L").update(&entry.hash.hex()),
            _ => hasher.update(b"F").update(&entry.hash.hex()),
        };
        hasher.update(path).update(b"\0");
    }
    ObjectId::from_bytes(hasher.finalize().into())
}

/// How `new` differs from the snapshot of `pin`, whose manifest is `old` if that is at hand.
pub(crate) fn describe(pin: &Pin, old: Option<&Manifest>, new: &Manifest) -> String {
    let same_files = old.map(contents).or(pin.contents.map(|hash| hash.0)) == Some(contents(new));
    let Some(old) = old else {
        let totals = |files, size| format!("{} ({})", count(files, "file"), human_bytes(size));
        let (was, is) = (totals(pin.files, pin.size), totals(new.file_count(), new.size()));
        return match same_files {
            true => "only modes or the top folder's name differ; the files are the same".to_owned(),
            false => format!(
                "it was {was} and is now {is}; without the pinned manifest, the paths that differ are not known"
            ),
        };
    };
    let tops =
        [old, new].map(|manifest| top_folder(manifest).map_or("none".to_owned(), |top| format!("'{top}'")));
    if same_files && tops[0] != tops[1] {
        let same_modes =
            inside(old).map(|(_, entry)| entry.mode).eq(inside(new).map(|(_, entry)| entry.mode));
        let what = if same_modes {
            "the top folder's name differs"
        } else {
            "modes and the top folder's name differ"
        };
        return format!("only {what}: it was {} and is now {}", tops[0], tops[1]);
    }
    let head = if same_files { "only modes differ:" } else { "these paths differ:" };
    listing(head.to_owned(), diff(old, new).count(), diff(old, new).map(line))
}

fn line(change: Change<'_>) -> String {
    let mut text = Vec::new();
    let _ = write_line(&mut text, change);
    String::from_utf8_lossy(text.trim_ascii_end()).into_owned()
}

/// The error for sources that give `found` in place of the pinned snapshot.
pub(crate) fn failure(name: &str, pin: &Pin, old: Option<&Manifest>, found: &Manifest) -> Failure {
    let (expected, how) = (pin.id(), describe(pin, old, found));
    let message = format!(
        "the source no longer gives the pinned snapshot: expected {expected}, found {}\n{how}",
        found.id()
    );
    Failure::new(ErrorClass::Integrity, message).with_hint(format!(
        "`snapdir restore {name} --from REMOTE` gets the pinned data from a store that has it\n\
         `snapdir pin --update {name}` pins what the source gives now"
    ))
}
