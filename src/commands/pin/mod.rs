//! `snapdir pin`
//!
//! The snapshot is stored first, then the lock file is written, then the directory. So whatever a run that is cut
//! short leaves behind, `pin` again or `restore` completes it.

mod choose;

use std::ffi::OsString;
use std::path::PathBuf;

use serde::Serialize;
use snapdir_core::{ErrorClass, Failure, Manifest, SnapshotId, diff};
use snapdir_util::{count, escape, escape_path, human_bytes};

use self::choose::Choice;
use super::fetch::snapshot_id;
use crate::flags::{CheckoutFlags, Force, RunFlags, ShapeFlags, SourceFlags, TagFlags};
use crate::lock::{self, Lock, LockFlags, Pin, Recipe, Supplier, TrustFlags, drift};
use crate::{Context, Result};

/// Fetch a dataset, record its ID in snapdir.lock, and check it out
///
/// Commit the lock file. With it, `snapdir restore` gives anyone the same bytes.
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir pin corpus https://example.org/corpus.tar.gz --strip-components 1 -o data/corpus
snapdir pin mnist --list urls.txt
snapdir pin results --snapshot v3 --from lab:/srv/store
snapdir pin --update corpus")]
pub(crate) struct Args {
    /// What to call the pin
    #[arg(id = "pin", value_name = "NAME")]
    name: String,
    #[command(flatten)]
    source: SourceFlags,
    /// Move a pin that exists: to what its sources give now, or to new sources or another --snapshot
    #[arg(long, help_heading = "Pins")]
    update: bool,
    /// Pin a snapshot that has no URL: an ID, the start of one, or a tag in the store that --from names
    #[arg(long, value_name = "SNAP", conflicts_with = "id", help_heading = "Pins")]
    snapshot: Option<String>,
    /// Record a store that has the snapshot, for restore to try before the sources (repeatable)
    #[arg(long, value_name = "REMOTE", help_heading = "Pins")]
    from: Vec<OsString>,
    #[command(flatten)]
    lock: LockFlags,
    /// The pin's directory, below the lock file's folder [default: NAME in that folder]
    #[arg(long, short, value_name = "DIR", value_hint = clap::ValueHint::DirPath, help_heading = "Result")]
    output: Option<PathBuf>,
    /// Record the pin, and leave its directory to restore
    #[arg(long, conflicts_with_all = ["link", "keep_setuid"], help_heading = "Result")]
    no_checkout: bool,
    #[command(flatten)]
    how: CheckoutFlags,
    #[command(flatten)]
    tag: TagFlags,
    #[command(flatten)]
    force: Force,
    /// Fail unless the snapshot has this ID. If the store has it, make no request
    #[arg(long, value_parser = snapshot_id, help_heading = "Checks")]
    id: Option<SnapshotId>,
    #[command(flatten)]
    shape: ShapeFlags,
    #[command(flatten)]
    trust: TrustFlags,
    #[command(flatten)]
    run: RunFlags,
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    pin: lock::Row<'a>,
    previous: Option<String>,
    changes: Option<Vec<super::diff::Row<'a>>>,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let lock = if args.update { args.lock.open()? } else { args.lock.open_or_new()? };
    let name = args.name.trim_end_matches('/');
    let name = if args.update && !name.contains("://") { lock.get(name)?.0 } else { name };
    lock::check_name(name).map_err(lock::as_usage)?;
    let old = lock.pins.get(name);
    let draft = draft(&args, &lock, name, old)?;
    lock.check_room(name, &draft)?;
    if args.no_checkout {
        lock.folder.locate(&draft.path)?;
    } else {
        lock.preflight(ctx, &draft, args.how)?;
    }

    let store = args.run.net.store(ctx)?;
    let supplier = Supplier::new(ctx, &lock, &*store, &args.run, &args.from, &args.trust)?;
    let (manifest, recipe) =
        Choice { ctx, args: &args, lock: &lock, store: &*store, name, old }.make(&draft, supplier)?;
    let pin = Pin::draft(draft.path, draft.remotes, recipe).of(&manifest);
    args.tag.apply(&*store, &manifest.id(), args.force)?;
    lock.edit(&ctx.progress, |pins| match pins.insert(name.to_owned(), pin.clone()) {
        now if now.as_ref() == old || now.as_ref() == Some(&pin) => Ok(()),
        _ => Err(Failure::new(
            ErrorClass::Changed,
            format!("something else changed the pin '{name}' meanwhile"),
        )
        .with_hint("look at the lock file, and run the command again if you still want it")),
    })?;

    let before = match old {
        Some(old) if old.id() == pin.id() => Some(manifest.clone()),
        Some(old) => match (lock::stored_manifest(&*store, &old.id())?, lock.folder.locate(&old.path)) {
            (None, Ok(dir)) => lock::manifest_in(ctx, &dir, old)?,
            (stored, _) => stored,
        },
        None => None,
    };
    if old.is_some() && !args.update {
        ctx.notice(format_args!("{name} is pinned already; --update moves it to what its sources give now"));
    } else {
        announce(ctx, &lock, name, (old, before.as_ref()), (&pin, &manifest));
    }
    if !args.no_checkout {
        lock.check_out(ctx, &*store, (&pin, &manifest), args.how, args.force).map_err(|failure| {
            failure.and_hint(format!("the pin is recorded; `snapdir restore {name}` checks it out"))
        })?;
    }
    let changes = before.as_ref().filter(|_| ctx.global.json);
    let report = Report {
        pin: lock.row(name, &pin),
        previous: old.map(|old| old.id().to_string()),
        changes: changes.map(|before| diff(before, &manifest).map(super::diff::Row::of).collect()),
    };
    ctx.print(&report, |out| writeln!(out, "{}", manifest.id()))
}

/// The pin's directory and remotes. Those that are not given stay as they were.
fn draft(args: &Args, lock: &Lock, name: &str, old: Option<&Pin>) -> Result<Pin> {
    let path = match &args.output {
        Some(dir) => lock.folder.name_directory(dir)?,
        None => old.map_or(name, |old| &old.path).to_owned(),
    };
    if old.is_some_and(|old| !args.update && old.path != path) {
        return Err(choose::exists(name, "another directory"));
    }
    let remotes = match old {
        Some(old) if args.from.is_empty() => old.remotes.clone(),
        _ => args.from.iter().map(|remote| lock.folder.name_remote(remote)).collect::<Result<_>>()?,
    };
    Ok(Pin::draft(path, remotes, Recipe::default()))
}

fn announce(
    ctx: &Context,
    lock: &Lock,
    name: &str,
    (old, before): (Option<&Pin>, Option<&Manifest>),
    (pin, manifest): (&Pin, &Manifest),
) {
    let Some(old) = old else {
        let (files, size, lock) = (count(pin.files, "file"), human_bytes(pin.size), escape_path(&lock.path));
        return ctx.notice(format_args!("pinned {name} in {lock}: {files}, {size}"));
    };
    if old.id() == pin.id() {
        ctx.notice(format_args!("the snapshot of {name} is unchanged"));
    } else {
        let how = drift::describe(old, before, manifest);
        ctx.notice(format_args!("moved {name} from {:.12} to {:.12}; {how}", old.id(), pin.id()));
    }
    if old.path != pin.path {
        ctx.notice(format_args!("{} is no longer pinned, and stays as it is", escape(old.path.as_bytes())));
    }
}
