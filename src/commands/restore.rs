//! `snapdir restore`

use std::ffi::OsString;

use serde::Serialize;
use serde_json::json;
use snapdir_core::{Failure, Manifest};
use snapdir_util::{count, escape, escape_path, human_bytes};

use crate::flags::{CheckoutFlags, Force, RunFlags};
use crate::lock::{self, Lock, LockFlags, Pin, Supplier, Supply, TrustFlags};
use crate::{Context, Result};

/// Make every pinned directory match snapdir.lock
///
/// The data comes from the store, else from a remote, else from the pin's sources, and is always checked against
/// the pinned ID. No directory changes unless all of the snapshots can be had.
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir restore
snapdir restore mnist --from lab:/srv/store
snapdir restore --trust https://example.org --header \"Authorization: Bearer $TOKEN\"")]
#[command(mut_arg("force", Force::of_directory))]
pub(crate) struct Args {
    /// The pins to restore, by name or directory [default: all]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// A store to try before the lock file's remotes and sources (repeatable)
    #[arg(long, value_name = "REMOTE", help_heading = "Pins")]
    from: Vec<OsString>,
    #[command(flatten)]
    lock: LockFlags,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    how: CheckoutFlags,
    #[command(flatten)]
    trust: TrustFlags,
    #[command(flatten)]
    run: RunFlags,
}

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    pin: lock::Row<'a>,
    from: Supply,
    matched: bool,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let lock = args.lock.open()?;
    let (pins, store) = (lock.select(&args.names)?, args.run.net.store(ctx)?);
    let mut supplier = Supplier::new(ctx, &lock, &*store, &args.run, &args.from, &args.trust)?;
    supplier.check_headers()?;
    if pins.is_empty() {
        ctx.notice(format_args!("{} has no pins", escape_path(&lock.path)));
    }
    let all = || pins.iter().map(|(name, pin)| (*name, *pin));
    each(ctx, all(), |_, pin| lock.folder.locate(&pin.path))?;
    let brought = each(ctx, all(), |name, pin| bring(ctx, &args, &lock, &mut supplier, name, pin));
    let brought = brought.map_err(|failure| match pins.len() {
        1 => failure,
        _ => failure.and_hint("no directory was changed; `snapdir restore NAME` restores one pin"),
    })?;
    drop(supplier);

    let work = all().zip(brought).map(|((name, pin), brought)| (name, (pin, brought)));
    let rows = each(ctx, work, |name, (pin, (manifest, from))| {
        let matched = if from == Supply::Directory {
            ctx.notice(format_args!("{} already matches", escape_path(&lock.folder.locate(&pin.path)?)));
            true
        } else {
            lock.check_out(ctx, &*store, (pin, &manifest), args.how, args.force)?.matched
        };
        if !matched {
            let (files, size) = (count(manifest.file_count(), "file"), human_bytes(manifest.size()));
            ctx.notice(format_args!("restored {}: {files}, {size}", escape(pin.path.as_bytes())));
        }
        Ok(Row { pin: lock.row(name, pin), from, matched })
    })?;
    ctx.print(&json!({ "pins": rows }), |_| Ok(()))
}

/// A directory that is the snapshot already needs no download, even if the store lacks it.
fn bring(
    ctx: &Context,
    args: &Args,
    lock: &Lock,
    supplier: &mut Supplier<'_>,
    name: &str,
    pin: &Pin,
) -> Result<(Manifest, Supply)> {
    let mut known = supplier.manifest(&pin.id())?;
    if known.is_none() {
        let dir = lock.folder.locate(&pin.path)?;
        known = lock::manifest_in(ctx, &dir, pin)?;
        if let Some(manifest) = known.take_if(|_| !args.run.refresh || pin.recipe().is_empty()) {
            // The directory is right whether or not the store can be written.
            if let Err(failure) = supplier.mend_from(&dir, &pin.id()) {
                ctx.progress.check()?;
                ctx.warn(format_args!("{name}: the store could not be mended from the directory: {failure}"));
            }
            return Ok((manifest, Supply::Directory));
        } else if known.is_none() {
            lock.preflight(ctx, pin, args.how)?;
        }
    }
    supplier.bring(name, pin, known)
}

/// Does `work` for every pin, even after one has failed, and then reports all failures as one.
fn each<'a, In, Out>(
    ctx: &Context,
    pins: impl Iterator<Item = (&'a str, In)>,
    mut work: impl FnMut(&'a str, In) -> Result<Out>,
) -> Result<Vec<Out>> {
    let (mut done, mut failures) = (Vec::new(), Vec::new());
    for (name, pin) in pins {
        ctx.progress.check()?;
        match work(name, pin) {
            Ok(out) => done.push(out),
            Err(failure) => failures.push(failure.context(name)),
        }
    }
    let head = format!("{} were not restored:", count(failures.len() as u64, "pin"));
    match &failures[..] {
        [] => Ok(done),
        [only] => Err(only.clone()),
        several => Err(Failure::of_all(head, several)),
    }
}
