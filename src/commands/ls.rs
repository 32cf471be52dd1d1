//! `snapdir ls`

use std::collections::HashSet;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use snapdir_core::{Entry, Kind};

use crate::context::Listing;
use crate::{Context, Result, json, lookup, snap};

/// List the paths in a snapshot
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir ls mnist
snapdir ls linux drivers/net --long --depth 1
snapdir ls --objects mnist | ssh lab snapdir objects-needed")]
pub(crate) struct Args {
    /// The snapshot: an ID, the start of one, or a tag
    snap: String,
    /// List only this file, or what this directory holds
    path: Option<OsString>,
    /// Show type, mode, size and hash too
    #[arg(long, short)]
    long: bool,
    /// Go only this many levels down
    #[arg(long, short, value_name = "N")]
    depth: Option<usize>,
    /// End each path with NUL, and escape nothing in it
    #[arg(long, short = '0')]
    null: bool,
    /// Print the hashes of the objects instead, once each
    #[arg(long, conflicts_with_all = ["long", "null"])]
    objects: bool,
}

#[derive(Serialize)]
struct Objects<T> {
    id: String,
    objects: T,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let path = args.path.clone().unwrap_or_default();
    let manifest = snap::manifest_before(&*ctx.store()?, &args.snap, Path::new(&path))?;
    let subtree = lookup::subtree(&manifest, &path)?;
    let level = |entry: &Entry| entry.path.as_path().components().count();
    let deepest = args.depth.map(|depth| depth.saturating_add(level(&subtree[0])));
    let entries = || {
        let below = subtree.iter().skip(subtree[0].is_dir().into());
        below.filter(|entry| deepest.is_none_or(|deepest| level(entry) <= deepest))
    };
    let id = manifest.id().to_string();
    if args.objects {
        let objects = || {
            let mut seen = HashSet::new();
            entries()
                .filter(move |entry| !entry.is_dir() && seen.insert(&entry.hash))
                .map(|e| e.hash.to_string())
        };
        let result = Objects { id, objects: Listing(objects) };
        return ctx.print(&result, |out| objects().try_for_each(|hash| writeln!(out, "{hash}")));
    }
    let result = json::Entries { id, entries: Listing(|| entries().map(json::Line::of)) };
    ctx.print(&result, |out| entries().try_for_each(|entry| line(out, entry, &args)))
}

fn line(out: &mut dyn Write, entry: &Entry, args: &Args) -> io::Result<()> {
    let (letter, slash) = match entry.kind {
        Kind::Dir => ('D', "/"),
        Kind::Symlink => ('L', ""),
        _ => ('F', ""),
    };
    if args.long {
        write!(out, "{letter} {:>4o} {:>12} {} ", entry.mode, entry.size, entry.hash)?;
    }
    if args.null {
        out.write_all(entry.path.as_bytes())?;
        write!(out, "{slash}\0")
    } else {
        writeln!(out, "{}{slash}", entry.path)
    }
}
