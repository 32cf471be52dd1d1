//! `snapdir fetch`

use std::sync::Arc;

use serde::Serialize;
use snapdir_core::{Diagnose, SnapshotId};
use snapdir_fetch::{Outcome, Preview};

use crate::context::Snapshot;
use crate::flags::{Force, OutputFlags, RunFlags, ShapeFlags, SourceFlags, TagFlags, show_checkout};
use crate::{Context, Result};

/// Download an archive or files straight into the store; run it again to resume
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir fetch https://example.org/data.tar.gz --tag data -o data
snapdir fetch https://example.org/data.zip --include 'train/**' -o train
snapdir fetch https://example.org/data.tar.zst --sha256 HEX --mirror https://example.net/data.tar.zst
snapdir fetch --checksums https://example.org/v1/SHA256SUMS --base-url https://example.org/v1/ -o v1
snapdir fetch --parts https://example.org/data.tar.gz.aa https://example.org/data.tar.gz.ab")]
pub(crate) struct Args {
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    tag: TagFlags,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    source: SourceFlags,
    /// Fail unless the snapshot has this ID. If the store has it, make no request
    #[arg(long, value_parser = snapshot_id, help_heading = "Checks")]
    id: Option<SnapshotId>,
    #[command(flatten)]
    shape: ShapeFlags,
    #[command(flatten)]
    run: RunFlags,
}

pub(super) fn snapshot_id(text: &str) -> std::result::Result<SnapshotId, &'static str> {
    text.trim().to_ascii_lowercase().parse().map_err(|_| {
        "expected all 64 hex digits of an ID that fetch printed; a publisher's checksum goes to --sha256 or --md5"
    })
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    snapshot: Snapshot,
    outcome: &'static str,
    downloaded: u64,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let shape = args.shape.shape()?;
    args.output.preflight(ctx)?;
    let (mut request, client) = args.source.request(ctx, &args.run)?;
    (request.shape, request.id) = (shape, args.id);
    let store = args.run.net.store(ctx)?;
    args.tag.check(&*store, args.id, args.force)?;

    let head_start = args.output.head_start(ctx, args.force)?;
    let preview = head_start
        .clone()
        .map(|tree| Preview(Arc::new(move |path, mode, file| tree.offer(path, mode, file))));
    let fetch = || -> Result<_> {
        let fetched = args.run.fetch(ctx, &request, &*store, &client, preview)?;
        args.tag.apply(&*store, &fetched.manifest.id(), args.force).map(|()| fetched)
    };
    let fetched = fetch()
        .inspect_err(|error| head_start.iter().for_each(|tree| tree.abandon(error.class(), &ctx.progress)))?;
    let (manifest, downloaded) = (&fetched.manifest, ctx.progress.transferred.get());
    let outcome = match fetched.outcome {
        Outcome::Resumed => "resumed",
        Outcome::Unchanged => "unchanged",
        Outcome::Present => "present",
        _ => "downloaded",
    };
    if fetched.outcome == Outcome::Unchanged {
        ctx.notice("unchanged since the last fetch; --refresh downloads it again");
    }
    match head_start.zip(args.output.output.as_ref()) {
        Some((tree, dir)) => _ = show_checkout(ctx, dir, || tree.finish(&*store, manifest, &ctx.progress))?,
        None => args.output.apply(ctx, &*store, manifest, args.force)?,
    }
    let report = Report { snapshot: Snapshot::of(manifest), outcome, downloaded };
    ctx.print(&report, |out| writeln!(out, "{}", manifest.id()))
}
