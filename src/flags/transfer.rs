//! How a snapshot moves between two stores, and what is said about it.

use serde::Serialize;
use snapdir_core::{Manifest, StreamStore};
use snapdir_stores::{CopyOptions, CopyReport, Location, OpenOptions, copy_snapshot};
use snapdir_util::{count, human_bytes};

use super::NetFlags;
use crate::context::Snapshot;
use crate::display::Activity;
use crate::{Context, Result};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Transfer")]
pub(crate) struct TransferFlags {
    /// Say how many objects and bytes would move, and change nothing
    #[arg(long, short = 'n')]
    pub(crate) dry_run: bool,
    #[command(flatten)]
    pub(crate) net: NetFlags,
}

#[derive(Serialize)]
struct Moved {
    #[serde(flatten)]
    snapshot: Snapshot,
    dry_run: bool,
    objects: u64,
    bytes: u64,
    manifest: bool,
}

impl TransferFlags {
    pub(crate) fn open_options(&self, ctx: &Context) -> OpenOptions {
        self.net.open_options(ctx)
    }

    /// For a copy between the stores at `ends`, which were opened with [`open_options`](Self::open_options).
    pub(crate) fn copy_options(&self, ends: [&Location; 2], source: Option<String>) -> CopyOptions {
        let mut options = CopyOptions::default();
        (options.dry_run, options.source, options.retry) = (self.dry_run, source, self.net.retry());
        // A remote store limits what crosses the network, which after compression is less than the objects.
        if ends.iter().all(|end| matches!(end, Location::Path(_))) {
            options.rate_limit = self.net.rate_limit();
        }
        // The other stores have retried each request by the time that they fail.
        if !ends.iter().any(|end| matches!(end, Location::Ssh(_))) {
            options.retry.retries = options.retry.retries.min(1);
        }
        options
    }

    /// Copies with progress, and says what moved. `verbs` are such as `["send", "sent"]`.
    pub(crate) fn copy(
        ctx: &Context,
        [from, to]: [&dyn StreamStore; 2],
        manifest: &Manifest,
        options: &CopyOptions,
        [verb, past]: [&'static str; 2],
    ) -> Result<CopyReport> {
        let shown = ctx.show(Activity::Transfer(past));
        let report = copy_snapshot(from, to, manifest, options, &ctx.progress)?;
        drop(shown);
        let what =
            format!("{} ({}) and the manifest", count(report.objects, "object"), human_bytes(report.bytes));
        let line = match (report.manifest, options.dry_run) {
            (false, _) => format!("nothing to {verb}: {} has the snapshot", to.location()),
            (true, true) => format!("would {verb} {what}"),
            (true, false) => format!("{past} {what}"),
        };
        // In a dry run this is the result.
        if options.dry_run && !ctx.global.json {
            ctx.print(&(), |out| writeln!(out, "{line}"))?;
        } else {
            ctx.notice(line);
        }
        Ok(report)
    }

    /// Prints the result: the ID, unless nothing was done.
    pub(crate) fn print(&self, ctx: &Context, manifest: &Manifest, report: &CopyReport) -> Result {
        let (snapshot, dry_run) = (Snapshot::of(manifest), self.dry_run);
        let moved = Moved {
            snapshot,
            dry_run,
            objects: report.objects,
            bytes: report.bytes,
            manifest: report.manifest,
        };
        ctx.print(&moved, |out| if dry_run { Ok(()) } else { writeln!(out, "{}", manifest.id()) })
    }
}
