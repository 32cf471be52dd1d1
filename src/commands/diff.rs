//! `snapdir diff`

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use snapdir_core::{Change, Entry, Manifest, StreamStore, diff};
use snapdir_util::escape;

use crate::context::Listing;
use crate::flags::ScanFlags;
use crate::{Context, Result, json, snap};

/// Show the paths that differ between two snapshots or directories
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir diff v1 v2
snapdir diff mnist ./data --exit-code")]
pub(crate) struct Args {
    /// The old side: a snapshot or a directory; a name with a slash is always a directory
    a: OsString,
    /// The new side
    b: OsString,
    /// Exit with 1 if they differ
    #[arg(long)]
    exit_code: bool,
    #[command(flatten)]
    scan: ScanFlags,
}

#[derive(Serialize)]
struct Report<T> {
    old: String,
    new: String,
    changes: T,
}

/// One change, as `--json` has it.
#[derive(Serialize)]
pub(crate) struct Row<'a> {
    change: &'static str,
    #[serde(flatten)]
    path: json::Path<'a>,
    old: Option<json::Content>,
    new: Option<json::Content>,
}

impl<'a> Row<'a> {
    pub(crate) fn of(change: Change<'a>) -> Self {
        let (name, old, new) = parts(change);
        let (old, new) = (old.map(json::Content::of), new.map(json::Content::of));
        Self { change: name, path: json::Path::of(change.path()), old, new }
    }
}

fn parts(change: Change<'_>) -> (&'static str, Option<&Entry>, Option<&Entry>) {
    match change {
        Change::Added(new) => ("added", None, Some(new)),
        Change::Removed(old) => ("removed", Some(old), None),
        Change::Mode(old, new) => ("mode", Some(old), Some(new)),
        Change::Changed(old, new) => ("changed", Some(old), Some(new)),
        _ => ("changed", None, None),
    }
}

/// One change, as a line of text.
pub(crate) fn write_line(out: &mut dyn Write, change: Change<'_>) -> io::Result<()> {
    let (name, old, new) = parts(change);
    let slash = if old.or(new).is_some_and(Entry::is_dir) { "/" } else { "" };
    write!(out, "{name:<8} {}{slash}", change.path())?;
    match change {
        Change::Mode(old, new) => writeln!(out, " ({:o} -> {:o})", old.mode, new.mode),
        _ => writeln!(out),
    }
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let mut store = None;
    let old = side(ctx, &mut store, &args.a, &args.scan)?;
    let new = side(ctx, &mut store, &args.b, &args.scan)?;
    if args.exit_code && old.id() != new.id() && diff(&old, &new).next().is_some() {
        ctx.set_exit_code(1);
    }
    let changes = Listing(|| diff(&old, &new).map(Row::of));
    let report = Report { old: old.id().to_string(), new: new.id().to_string(), changes };
    ctx.print(&report, |out| diff(&old, &new).try_for_each(|change| write_line(out, change)))
}

/// A tag or a whole ID goes before a directory of that name, and a directory before the start of an ID.
fn side(
    ctx: &Context,
    store: &mut Option<Box<dyn StreamStore>>,
    name: &OsStr,
    scan: &ScanFlags,
) -> Result<Manifest> {
    let path = Path::new(name);
    let Some(name) = name.to_str().filter(|name| !name.contains('/') && !name.starts_with('.')) else {
        let hint = |_: &str| "write it without a slash".to_owned();
        return scan.hash(ctx, path).map_err(|failure| snap::or_snapshot(ctx, failure, path, hint));
    };
    let store = match store {
        Some(store) => &**store,
        None => &**store.insert(ctx.store()?),
    };
    if path.is_dir() {
        let is_snapshot = match (name.parse(), name.parse()) {
            (Ok(id), _) => store.has_snapshot(&id)?,
            (_, Ok(tag)) => store.tag(&tag)?.is_some(),
            _ => false,
        };
        if !is_snapshot {
            return scan.hash(ctx, path);
        }
        let name = escape(name.as_bytes());
        ctx.warn(format_args!("'{name}' is taken as the snapshot; write ./{name} for the directory"));
    }
    scan.restrict(snap::manifest(store, name)?)
}
