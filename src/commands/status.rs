//! `snapdir status`

use std::io::{self, Write};

use serde::Serialize;
use snapdir_core::{ErrorClass, StreamStore};
use snapdir_stores::{Difference, compare};
use snapdir_util::{escape, escape_path, listing};

use crate::display::Activity;
use crate::lock::{self, Lock, LockFlags, Pin};
use crate::{Context, Result, exit, json};

/// Say whether each pinned directory matches snapdir.lock
///
/// It hashes every file and makes no request. The exit code is 0 if all match, and else 3.
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir status
snapdir status mnist --json")]
pub(crate) struct Args {
    /// The pins to look at, by name or directory [default: all]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    lock: LockFlags,
}

enum State {
    Matches,
    Missing,
    /// With the paths, if the pinned manifest is at hand.
    Differs(Option<Vec<Difference>>),
}

#[derive(Serialize)]
struct Report<'a> {
    matches: bool,
    pins: Vec<Row<'a>>,
}

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    pin: lock::Row<'a>,
    state: &'static str,
    differences: Option<Vec<Change<'a>>>,
}

#[derive(Serialize)]
struct Change<'a> {
    change: &'static str,
    #[serde(flatten)]
    path: json::Path<'a>,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let (lock, store, mut states) = (args.lock.open()?, ctx.store()?, Vec::new());
    for (name, pin) in lock.select(&args.names)? {
        states.push((name, pin, state(ctx, &lock, &*store, pin).map_err(|failure| failure.context(name))?));
    }
    if states.is_empty() {
        ctx.notice(format_args!("{} has no pins", escape_path(&lock.path)));
    }
    let matches = states.iter().all(|(_, _, state)| matches!(state, State::Matches));
    if !matches {
        ctx.set_exit_code(exit::classify(ErrorClass::Integrity).0);
    }
    let rows = states.iter().map(|(name, pin, state)| Row {
        pin: lock.row(name, pin),
        state: state.name(),
        differences: state.differences().map(|all| {
            all.iter()
                .map(|one| Change { change: one.mismatch.name(), path: json::Path::of(&one.path) })
                .collect()
        }),
    });
    let report = Report { matches, pins: rows.collect() };
    ctx.print(&report, |out| states.iter().try_for_each(|(name, pin, state)| state.write(out, name, pin)))
}

fn state(ctx: &Context, lock: &Lock, store: &dyn StreamStore, pin: &Pin) -> Result<State> {
    let dir = lock.folder.locate(&pin.path)?;
    let differences = match lock::stored_manifest(store, &pin.id())? {
        Some(manifest) if dir.is_dir() => {
            let _shown = ctx.show(Activity::Local("hashed"));
            Some(compare(&dir, &manifest, ctx.jobs(), &ctx.progress)?)
        }
        _ => lock::manifest_in(ctx, &dir, pin)?.map(|_| Vec::new()),
    };
    Ok(match differences {
        Some(none) if none.is_empty() => State::Matches,
        _ if !dir.is_dir() || lock::is_empty(&dir) => State::Missing,
        differences => State::Differs(differences),
    })
}

impl State {
    fn name(&self) -> &'static str {
        match self {
            Self::Matches => "matches",
            Self::Missing => "missing",
            Self::Differs(_) => "differs",
        }
    }

    fn differences(&self) -> Option<&[Difference]> {
        if let Self::Differs(differences) = self { differences.as_deref() } else { Some(&[]) }
    }

    fn write(&self, out: &mut dyn Write, name: &str, pin: &Pin) -> io::Result<()> {
        let path =
            if pin.path == name { String::new() } else { format!(" ({})", escape(pin.path.as_bytes())) };
        let head = format!("{}  {name}{path}", self.name());
        match self.differences() {
            Some(all) => writeln!(out, "{}", listing(head, all.len(), all.iter().map(ToString::to_string))),
            None => writeln!(
                out,
                "{head}\n  the paths are not known until `snapdir restore` has brought the snapshot"
            ),
        }
    }
}
