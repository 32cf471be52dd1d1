//! Bringing an existing directory to a snapshot. The differences are built in a work folder inside it, and nothing
//! else changes until they are all verified and durable.
//!
//! The work folder goes last, so its presence says that an earlier run was cut short.

use std::ffi::OsStr;
use std::io;

use snapdir_core::{Entry, ErrorClass, Failure, Level, StoreError, TreePath};
use snapdir_util::{escape_path, os};

use super::build::{self, Abilities};
use super::cursor::{self, Folder, OWNER_ALL, mode};
use super::destination::{Destination, WORK};
use super::survey::{Delta, Mismatch, Scope, Survey};
use super::{CheckoutReport, Job, Result, listing};
use crate::layout::MANIFESTS;

/// What has to happen at an entry's path.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    Keep,
    Add,
    Replace,
    /// A directory that is there, and gets something new.
    Enter,
}

pub(super) fn update(
    job: &Job<'_>,
    destination: &Destination<'_>,
    entries: &[&Entry],
) -> Result<CheckoutReport> {
    let folder = Folder::open(&destination.path)?;
    folder.lock(job.progress)?;
    let mut name = WORK.to_owned();
    while entries.iter().any(|entry| entry.path.as_bytes() == name.as_bytes()) {
        name.push('-');
    }
    let resuming = folder.path.join(&name).symlink_metadata().is_ok_and(|metadata| metadata.is_dir());
    let scope = Scope { unlock: if job.options.force { 0o500 } else { 0 }, skip: Some(name.as_bytes()) };
    let mut survey = Survey::take(&folder, scope, job.progress)?;
    let keep_set_id = job.options.keep_setuid.then_some(true);
    let deltas = survey.against(entries, keep_set_id, job.options.jobs, job.progress)?;
    if deltas.is_empty() && !resuming {
        return Ok(CheckoutReport { matched: true, ..CheckoutReport::default() });
    }
    let steps = plan(entries, &deltas);
    let is_empty = survey.found.len() == 1;
    let lost: Vec<_> = deltas.iter().filter(|d| is_loss(d, entries, &steps, resuming || is_empty)).collect();
    if !lost.is_empty() && !job.options.force && !is_stored(job, &mut survey, entries, &lost, resuming)? {
        let head = format!("{} differs from the snapshot, and was left alone:", escape_path(job.dir));
        let missing = deltas.iter().filter(|delta| matches!(delta, Delta::Missing { .. }));
        let all: Vec<_> = lost.into_iter().chain(missing).collect();
        let lines = all.iter().filter_map(|delta| survey.describe(delta, entries)).map(|d| d.to_string());
        return Err(Failure::new(ErrorClass::Failed, listing(head, all.len(), lines))
            .with_hint("--force overwrites what differs and removes what is extra")
            .into());
    }
    refuse_to_remove_a_store(&survey, &deltas)?;
    destination.probe()?;

    let root_mode = survey.found[0].mode;
    // If that fails, so does creating the work folder, which says more.
    let _ = folder.open_up();
    let needed: Vec<_> =
        entries.iter().zip(&steps).filter(|(_, s)| **s != Step::Keep).map(|(e, _)| *e).collect();
    let work = folder.work_folder(OsStr::new(&name)).map_err(StoreError::io("create", &job.dir.join(&name)));
    let built = work.and_then(|(work, _)| match build::build(job, &work, &needed) {
        Ok(built) => Ok((work, built)),
        Err(error) => {
            job.abandon(&work, &error);
            Err(error)
        }
    });
    let (work, (mut report, abilities)) =
        built.inspect_err(|_| _ = rustix::fs::fchmod(&folder.file, mode(root_mode)))?;
    build::sync(&work, &needed)?;
    report.removed = remove_extras(&survey, &deltas)?;
    move_in(job, &work, &folder, entries, &steps)?;
    finish(job, &work, &folder, entries, abilities)?;
    Ok(report)
}

fn plan(entries: &[&Entry], deltas: &[Delta]) -> Vec<Step> {
    let mut steps = vec![Step::Keep; entries.len()];
    for delta in deltas {
        match *delta {
            Delta::Missing { entry } => steps[entry] = Step::Add,
            Delta::Differs { entry, .. } | Delta::SetId { entry } if !entries[entry].is_dir() => {
                steps[entry] = Step::Replace;
            }
            _ => {}
        }
    }
    // Backwards, a directory gets something new exactly if the last entry with a step lies below it.
    let mut last: Option<&TreePath> = None;
    for (entry, step) in entries.iter().zip(&mut steps).rev() {
        if *step == Step::Keep && (entry.path.is_root() || last.is_some_and(|p| p.starts_with(&entry.path))) {
            *step = Step::Enter;
        }
        if *step != Step::Keep {
            last = Some(&entry.path);
        }
    }
    steps
}

/// Whether evening out a difference would lose something. The mode of a directory that is still to be filled is not
/// yet a choice of anyone's, and neither is that of any directory if the whole is `unfinished`.
fn is_loss(delta: &Delta, entries: &[&Entry], steps: &[Step], unfinished: bool) -> bool {
    match *delta {
        Delta::Missing { .. } | Delta::SetId { .. } => false,
        Delta::Differs { entry, mismatch: Mismatch::Mode { .. } } if entries[entry].is_dir() => {
            let to_be_filled =
                if entry == 0 { steps.contains(&Step::Add) } else { steps[entry] == Step::Enter };
            !unfinished && !to_be_filled
        }
        _ => true,
    }
}

/// Whether the options allow replacing a stored snapshot, and the directory is one. After a run that was cut short
/// it is enough that one snapshot has all that would be `lost`.
fn is_stored(
    job: &Job<'_>,
    survey: &mut Survey<'_>,
    entries: &[&Entry],
    lost: &[&Delta],
    resuming: bool,
) -> Result<bool> {
    if !job.options.replace_stored {
        return Ok(false);
    }
    let lost: hashbrown::HashSet<_> =
        lost.iter().filter_map(|d| Some(survey.describe(d, entries)?.path)).collect();
    let files = survey.found.iter().filter(|found| !found.is_dir());
    let totals = files.fold((0, 0u64), |(files, size), found| (files + 1, size.saturating_add(found.size)));
    // A store that cannot be listed, or a snapshot that cannot be read, vouches for nothing.
    for id in job.store.snapshots().unwrap_or_default() {
        job.progress.check()?;
        let info = || job.store.snapshot_info(&id).ok().flatten();
        if !resuming && info().is_none_or(|info| (info.files, info.size) != totals) {
            continue;
        }
        let Ok(Some(manifest)) = job.store.manifest(&id) else { continue };
        let other: Vec<_> = manifest.entries().iter().collect();
        let deltas = survey.against(&other, None, job.options.jobs, job.progress)?;
        let harmless = |delta: &Delta| {
            resuming
                && survey.describe(delta, &other).is_none_or(|difference| !lost.contains(&difference.path))
        };
        if deltas.iter().all(harmless) {
            job.progress.say(Level::Detail, format_args!("{} holds the snapshot {id}", escape_path(job.dir)));
            return Ok(true);
        }
    }
    Ok(false)
}

/// Guards the stores that the caller did not name, such as the other end of a pull.
fn refuse_to_remove_a_store(survey: &Survey<'_>, deltas: &[Delta]) -> Result {
    for delta in deltas {
        if let Delta::Extra { found } = *delta
            && let found = &survey.found[found]
            && found.is_dir()
            && found.path.name() == MANIFESTS.as_bytes()
        {
            let store = survey.folder.path.join(found.path.as_path());
            let store = escape_path(snapdir_util::fs::parent(&store));
            return Err(Failure::new(
                ErrorClass::Failed,
                format!("the checkout would remove the store {store}"),
            )
            .with_hint("move that store away, or check out into another directory")
            .into());
        }
    }
    Ok(())
}

/// Opens up read-only directories, and removes what the snapshot lacks.
fn remove_extras(survey: &Survey<'_>, deltas: &[Delta]) -> Result<u64> {
    let (mut cursor, mut removed) = (survey.folder.cursor(), 0);
    for dir in survey.found.iter().skip(1).filter(|f| f.is_dir() && f.mode & OWNER_ALL != OWNER_ALL) {
        // One of another owner may need no change. If it does, that change will report the error.
        let _ = cursor.parent(&dir.path).and_then(|parent| cursor::unlock(parent, dir.path.name(), dir.mode));
    }
    for delta in deltas.iter().rev() {
        if let Delta::Extra { found } = *delta {
            let found = &survey.found[found];
            build::remove_entry(survey.folder, &mut cursor, &found.path, found.is_dir())?;
            removed += 1;
        }
    }
    Ok(removed)
}

/// Renames what was built into place. A new directory moves as a whole.
fn move_in(job: &Job<'_>, work: &Folder, folder: &Folder, entries: &[&Entry], steps: &[Step]) -> Result {
    let (mut from, mut to, mut refused) = (work.cursor(), folder.cursor(), Vec::new());
    let mut moved: Option<&TreePath> = None;
    for (entry, step) in entries.iter().zip(steps) {
        if matches!(step, Step::Keep | Step::Enter) || moved.is_some_and(|dir| entry.path.starts_with(dir)) {
            continue;
        }
        moved = Some(&entry.path);
        let name = entry.path.name();
        let mut rename = || -> io::Result<()> {
            let (from, to) = (from.parent(&entry.path)?, to.parent(&entry.path)?);
            match step {
                Step::Replace => Ok(rustix::fs::renameat(from, name, to, name)?),
                _ => os::rename_new_at(from, name, to, name),
            }
        };
        if let Err(error) = rename() {
            refused.push(
                build::refusal(entry, &error).ok_or_else(|| folder.failed("replace", &entry.path)(error))?,
            );
        }
    }
    if refused.is_empty() { Ok(()) } else { Err(job.cannot_hold(refused)) }
}

fn finish(job: &Job<'_>, work: &Folder, folder: &Folder, entries: &[&Entry], abilities: Abilities) -> Result {
    build::set_directory_modes(folder, &entries[1..], abilities)?;
    build::remove(work)?;
    // A mount point or a shared folder often has another owner, and is still a good place for the files.
    if let Err(error) = build::set_directory_modes(folder, &entries[..1], abilities) {
        job.progress.say(Level::Warning, error);
    }
    build::sync(folder, entries)
}
