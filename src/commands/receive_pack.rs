//! `snapdir receive-pack`

use std::io::{self, IsTerminal};

use serde_json::json;
use snapdir_core::{ErrorClass, Failure, SnapshotId};
use snapdir_pack::{PackReadReport, StreamSink, read_pack};
use snapdir_stores::{FileSink, FileStore};
use snapdir_util::{count, human_bytes, os};

use crate::display::Activity;
use crate::{Context, Result, location};

/// File the pack stream on stdin, and print the ID of the snapshot that it commits
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir send-pack data | ssh lab snapdir receive-pack
snapdir receive-pack <data.pack")]
pub(crate) struct Args {
    /// Fail, and commit nothing, unless the stream carries this snapshot
    #[arg(long, value_name = "ID", help_heading = "Stream")]
    require_manifest: Option<SnapshotId>,
    /// Where `list` will say that the snapshot came from
    #[arg(long, value_name = "TEXT", help_heading = "Stream")]
    source: Option<String>,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    if io::stdin().is_terminal() {
        return Err(Failure::new(ErrorClass::Usage, "expected a pack stream on stdin, which is a terminal")
            .with_hint("pipe `snapdir send-pack` into it, or give it a file with <FILE"));
    }
    let report = receive(ctx, args)?;
    let PackReadReport { objects_written: new, objects_skipped: present, bytes, .. } = report;
    let id = report.manifest.map(|id| id.to_string());
    ctx.notice(format_args!(
        "received {} ({}, {new} new) and {} manifest",
        count(new + present, "object"),
        human_bytes(bytes),
        if id.is_some() { "the" } else { "no" }
    ));
    let json = json!({ "id": id, "objects": new + present, "new_objects": new, "bytes": bytes });
    ctx.print(&json, |out| id.iter().try_for_each(|id| writeln!(out, "{id}")))
}

fn receive(ctx: &Context, Args { require_manifest, source }: Args) -> Result<PackReadReport> {
    let input = io::stdin().lock();
    os::widen_pipe(&input);
    let _shown = ctx.show(Activity::Objects("received"));
    Ok(if let Some(folder) = location::local_path(&location::of_store(&ctx.global)?)? {
        let store = FileStore::open(folder)?;
        let sink = FileSink::new(&store, &ctx.progress)?;
        read_pack(input, &mut sink.require_manifest(require_manifest).source(source))?
    } else {
        let store = ctx.store()?;
        let sink = StreamSink::new(&*store, &ctx.progress)?;
        read_pack(input, &mut sink.require_manifest(require_manifest).source(source))?
    })
}
