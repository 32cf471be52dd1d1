//! `snapdir verify`

use std::io::{self, Write};

use serde_json::json;
use snapdir_core::{Diagnose, ErrorClass, Failure, SnapshotId, StreamStore};
use snapdir_stores::{Fault, Location, Upkeep, VerifyReport, verify};
use snapdir_util::{count, human_bytes};

use crate::display::Activity;
use crate::{Context, Result, json, location, snap};

/// Rehash what the store holds, and name what is damaged or missing
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir verify               # the whole store
snapdir verify mnist dc6023
snapdir verify --repair      # then fetch or pull again what it names")]
pub(crate) struct Args {
    /// Check only these snapshots: IDs, the starts of IDs, or tags
    #[arg(value_name = "SNAP")]
    snaps: Vec<String>,
    /// Set damage aside and rebuild the indexes, always of the whole store
    #[arg(long)]
    repair: bool,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    if args.repair {
        return repair(ctx, &ctx.upkeep()?, &args.snaps);
    }
    let location = Location::parse(location::of_store(&ctx.global)?)?;
    let shown = ctx.show(Activity::Objects("verified"));
    let report = if args.snaps.is_empty() && !matches!(location, Location::Ssh(_) | Location::Http(_)) {
        ctx.upkeep()?.verify_all(ctx.jobs(), &ctx.progress)?
    } else {
        let store = ctx.store()?;
        let ids = if args.snaps.is_empty() { store.snapshots()? } else { resolve(&*store, &args.snaps)? };
        verify(&*store, &ids, ctx.jobs(), &ctx.progress)?
    };
    drop(shown);
    let printed = print(ctx, &report, false);
    if report.is_clean() {
        return printed;
    }
    let message = match report.broken_snapshots.len() as u64 {
        0 => format!("the store {location} is damaged, but no snapshot has lost anything"),
        broken => format!("{} in {location} cannot be checked out whole", count(broken, "snapshot")),
    };
    Err(Failure::new(ErrorClass::Integrity, message).with_hint(
        "`snapdir verify --repair` sets damage aside; the same fetch, pull or restore then brings back what is missing",
    ))
}

/// The distinct snapshots that `names` mean.
fn resolve(store: &dyn StreamStore, names: &[String]) -> Result<Vec<SnapshotId>> {
    let mut ids = Vec::new();
    for name in names {
        let (id, _) = snap::resolve(store, name)?;
        // A damaged manifest is a finding, which the verification makes itself.
        let is_there = store
            .has_snapshot(&id)
            .or_else(|e| (e.class() == ErrorClass::Integrity).then_some(true).ok_or(e));
        if !is_there? {
            snap::manifest(store, name)?;
        }
        ids.extend((!ids.contains(&id)).then_some(id));
    }
    Ok(ids)
}

fn repair(ctx: &Context, upkeep: &Upkeep, names: &[String]) -> Result {
    if !names.is_empty() {
        names.iter().try_for_each(|name| snap::resolve(upkeep.store(), name).map(drop))?;
        ctx.notice("a repair covers the whole store, since snapshots share objects");
    }
    let shown = ctx.show(Activity::Objects("verified"));
    let report = upkeep.repair(ctx.jobs(), &ctx.progress)?;
    drop(shown);
    let printed = print(ctx, &report, true);
    if !report.is_clean() && report.broken_snapshots.is_empty() {
        ctx.notice("repaired; no snapshot has lost anything");
    }
    let incomplete = upkeep.store().incomplete_snapshots()?;
    for id in &report.broken_snapshots {
        let source: String = incomplete
            .iter()
            .filter(|(other, _)| other == id)
            .map(|(_, info)| snap::came_from(info))
            .collect();
        ctx.warn(format_args!(
            "the snapshot {id}{} is incomplete until you fetch, pull, restore or stage it again{source}",
            snap::in_brackets(&upkeep.tags_of(id)?)
        ));
    }
    printed
}

/// A fault's name in JSON, and in text.
fn names(fault: Fault) -> (&'static str, &'static str) {
    match fault {
        Fault::Missing => ("missing", "missing object"),
        Fault::DamagedManifest => ("damaged-manifest", "damaged manifest"),
        Fault::MissingManifest => ("missing-manifest", "missing manifest"),
        _ => ("damaged", "damaged object"),
    }
}

fn print(ctx: &Context, report: &VerifyReport, repaired: bool) -> Result {
    let problems = report.problems.iter().map(|(hash, problem)| {
        let paths = problem.paths.iter().map(|(snapshot, path)| {
            let mut place = json!(json::Path::of(path));
            place["snapshot"] = snapshot.to_string().into();
            place
        });
        json!({ "hash": hash.to_string(), "fault": names(problem.fault).0, "paths": paths.collect::<Vec<_>>() })
    });
    let result = json!({
        "ok": report.is_clean(),
        "repaired": repaired,
        "snapshots": report.snapshots,
        "objects": report.objects,
        "bytes": report.bytes,
        "problems": problems.collect::<Vec<_>>(),
        "damaged_files": report.damaged_files,
        "broken_snapshots": report.broken_snapshots.iter().map(ToString::to_string).collect::<Vec<_>>(),
    });
    ctx.print(&result, |out| text(out, report))
}

fn text(out: &mut dyn Write, report: &VerifyReport) -> io::Result<()> {
    for (hash, problem) in &report.problems {
        writeln!(out, "{} {hash}", names(problem.fault).1)?;
        for (snapshot, path) in &problem.paths {
            writeln!(out, "  in {:.12}: {path}", snapshot.to_string())?;
        }
    }
    report.damaged_files.iter().try_for_each(|path| writeln!(out, "damaged file {path}"))?;
    writeln!(
        out,
        "checked {}: {} sound ({}), {}",
        count(report.snapshots, "snapshot"),
        count(report.objects, "object"),
        human_bytes(report.bytes),
        count((report.problems.len() + report.damaged_files.len()) as u64, "problem"),
    )
}
