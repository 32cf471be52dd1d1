//! Pieces of `--json` results that several commands have (`docs/scripting.md`).

use std::borrow::Cow;

use serde::Serialize;
use snapdir_core::{Entry, Kind, TreePath};

/// A path in a tree. JSON cannot hold one that is not UTF-8, so that also comes in hex.
#[derive(Serialize)]
pub(crate) struct Path<'a> {
    path: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_hex: Option<String>,
}

impl<'a> Path<'a> {
    pub(crate) fn of(path: &'a TreePath) -> Self {
        let text = String::from_utf8_lossy(if path.is_root() { b"." } else { path.as_bytes() });
        Self { path_hex: matches!(text, Cow::Owned(_)).then(|| hex(path.as_bytes())), path: text }
    }
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|d| char::from_digit(d.into(), 16))
        .collect()
}

/// What is at a path.
#[derive(Serialize)]
pub(crate) struct Content {
    r#type: &'static str,
    mode: String,
    size: u64,
    hash: String,
}

impl Content {
    pub(crate) fn of(entry: &Entry) -> Self {
        let r#type = match entry.kind {
            Kind::Dir => "directory",
            Kind::Symlink => "symlink",
            _ => "file",
        };
        Self { r#type, mode: format!("{:o}", entry.mode), size: entry.size, hash: entry.hash.to_string() }
    }
}

/// A whole line of a manifest.
#[derive(Serialize)]
pub(crate) struct Line<'a> {
    #[serde(flatten)]
    path: Path<'a>,
    #[serde(flatten)]
    content: Content,
}

impl<'a> Line<'a> {
    pub(crate) fn of(entry: &'a Entry) -> Self {
        Self { path: Path::of(&entry.path), content: Content::of(entry) }
    }
}

/// A snapshot's ID, and a listing of its entries.
#[derive(Serialize)]
pub(crate) struct Entries<T> {
    pub(crate) id: String,
    pub(crate) entries: T,
}
