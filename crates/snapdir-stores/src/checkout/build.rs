//! Making a work folder hold exactly some entries, going on from whatever an earlier run left there.
//!
//! Nothing in a work folder is believed before it is hashed, so a kill or a power cut at any moment is harmless.

use std::io;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{AtFlags, OFlags};
use rustix::io::Errno;
use snapdir_core::{Entry, Kind, Level, Progress, StoreError, TreePath};
use snapdir_util::fs::{TEMP_PREFIX, unique_name};
use snapdir_util::{count, escape_path, os};

use super::cursor::{self, Cursor, Folder, OWNER_ALL, mode};
use super::survey::{Delta, Mismatch, Scope, Survey};
use super::{CheckoutReport, Job, Result, content};

/// What the work folder's file system does with modes. It is probed once.
#[derive(Clone, Copy)]
pub(super) struct Abilities {
    /// The bits that a new file gets if it asks for them, under the umask or a default ACL.
    granted: u32,
    /// FAT, for one, has none.
    pub(super) has_modes: bool,
}

impl Abilities {
    pub(super) fn probe(work: &Folder) -> io::Result<Self> {
        work.open_up()?;
        let name = format!("{TEMP_PREFIX}{}", unique_name());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = std::fs::File::from(rustix::fs::openat(&work.file, &name, flags, mode(0o777))?);
        let bits = || file.metadata().map(|metadata| metadata.mode() & 0o7777);
        let granted = bits()?;
        let has_modes = rustix::fs::fchmod(&file, mode(0o641)).is_ok() && bits()? == 0o641;
        drop(file);
        rustix::fs::unlinkat(&work.file, &name, AtFlags::empty())?;
        Ok(Self { granted, has_modes })
    }

    /// Whether something created with `bits` still has to be given them.
    pub(super) fn needs_chmod(self, bits: u32) -> bool {
        self.has_modes && bits & !self.granted != 0
    }
}

/// Why a file system cannot hold `entry`, if that is what an error in creating it means.
pub(super) fn refusal(entry: &Entry, error: &io::Error) -> Option<String> {
    let reason = match Errno::from_io_error(error) {
        _ if error.kind() == io::ErrorKind::AlreadyExists => "it takes the name for that of another entry",
        Some(Errno::NAMETOOLONG) if entry.kind == Kind::Symlink => "the name or the target is too long",
        Some(Errno::NAMETOOLONG) => "the name is too long",
        Some(Errno::PERM | Errno::NOSYS | Errno::OPNOTSUPP) if entry.kind == Kind::Symlink => {
            "it has no symlinks"
        }
        Some(Errno::INVAL | Errno::NOENT) if entry.kind == Kind::Symlink => {
            "the name or the target is not allowed"
        }
        Some(Errno::INVAL | Errno::ILSEQ | Errno::NOENT) => "the name is not allowed",
        _ => return None,
    };
    Some(format!("{}: {reason}", entry.path))
}

/// Fills `work` with `entries`, which are in manifest order and have their parents among them. Directories are left
/// open to their owner, and nothing is synced.
pub(super) fn build(job: &Job<'_>, work: &Folder, entries: &[&Entry]) -> Result<(CheckoutReport, Abilities)> {
    let abilities = Abilities::probe(work).map_err(StoreError::io("write to", job.dir))?;
    if !abilities.has_modes {
        let shown = escape_path(job.dir);
        job.progress.say(Level::Warning, format_args!("the file system of {shown} keeps no permission bits"));
    }
    let (todo, ahead) = take_stock(job, work, entries, abilities)?;
    let (mut cursor, mut files, mut refused) = (work.cursor(), Vec::new(), Vec::new());
    let mut left_out: Option<&TreePath> = None;
    for entry in todo {
        if left_out.is_some_and(|dir| entry.path.starts_with(dir)) {
            continue;
        } else if !entry.is_dir() {
            files.push(entry);
        } else if let Err(error) = make_dir(&mut cursor, &entry.path, abilities) {
            refused.push(refusal(entry, &error).ok_or_else(|| work.failed("create", &entry.path)(error))?);
            left_out = Some(&entry.path);
        } else {
            job.progress.check()?;
        }
    }
    let mut report = content::write(job, work, abilities, files, &mut refused)?;
    report.written += ahead;
    if refused.is_empty() {
        refused = renamed_silently(work, entries)?;
    }
    if refused.is_empty() { Ok((report, abilities)) } else { Err(job.cannot_hold(refused)) }
}

/// Removes what is wrong in `work`, and gives the entries that are still to be made, and how many files had a head
/// start.
fn take_stock<'e>(
    job: &Job<'_>,
    work: &Folder,
    entries: &[&'e Entry],
    abilities: Abilities,
) -> Result<(Vec<&'e Entry>, u64)> {
    let mut survey = Survey::take(work, Scope { unlock: OWNER_ALL, skip: None }, job.progress)?;
    let ahead = survey.vouch(entries, |entry| job.written.has(entry));
    let deltas = survey.against(entries, Some(job.options.keep_setuid), job.options.jobs, job.progress)?;
    let (mut cursor, mut todo) = (work.cursor(), Vec::new());
    for delta in deltas.into_iter().rev() {
        match delta {
            Delta::Missing { entry } => todo.push(entries[entry]),
            Delta::Extra { found } => {
                let found = &survey.found[found];
                remove_entry(work, &mut cursor, &found.path, found.is_dir())?;
            }
            Delta::Differs { entry, .. } if entries[entry].is_dir() => {}
            Delta::Differs { mismatch: Mismatch::Mode { .. }, .. } | Delta::SetId { .. }
                if !abilities.has_modes => {}
            Delta::Differs { entry, .. } | Delta::SetId { entry } => {
                remove_entry(work, &mut cursor, &entries[entry].path, false)?;
                todo.push(entries[entry]);
            }
        }
    }
    todo.reverse();
    let files = |entries: &[&Entry]| entries.iter().filter(|entry| !entry.is_dir()).count() as u64;
    let kept = (files(entries) - files(&todo)).saturating_sub(ahead);
    if kept > 0 {
        job.progress
            .say(Level::Notice, format_args!("going on from {} written earlier", count(kept, "file")));
    }
    Ok((todo, ahead))
}

pub(super) fn make_dir(cursor: &mut Cursor<'_>, path: &TreePath, abilities: Abilities) -> io::Result<()> {
    let parent = cursor.parent(path)?;
    rustix::fs::mkdirat(parent, path.name(), mode(OWNER_ALL))?;
    if abilities.needs_chmod(OWNER_ALL) { cursor::unlock(parent, path.name(), 0) } else { Ok(()) }
}

/// The entries that are not listed under the name they were given. FAT drops a final dot, and HFS+ normalizes.
fn renamed_silently(work: &Folder, entries: &[&Entry]) -> Result<Vec<String>> {
    let (mut cursor, mut refused) = (work.cursor(), Vec::new());
    let mut listings: Vec<(&[u8], Vec<Vec<u8>>)> = Vec::new();
    for entry in entries {
        while listings.pop_if(|(dir, _)| *dir != cursor::parent_of(&entry.path)).is_some() {}
        let name = entry.path.name();
        if listings.last().is_some_and(|(_, names)| names.binary_search_by(|n| n[..].cmp(name)).is_err()) {
            refused.push(format!("{}: it changes the name", entry.path));
        }
        if entry.is_dir() {
            let names = cursor.enter(entry.path.as_bytes()).and_then(cursor::names);
            let mut names = names.map_err(work.failed("read", &entry.path))?;
            names.sort_unstable();
            listings.push((entry.path.as_bytes(), names));
        }
    }
    Ok(refused)
}

/// Gives directories their modes, the deepest first since a mode may shut its owner out. That also clears a setgid
/// bit that one has only inherited.
pub(super) fn set_directory_modes(folder: &Folder, entries: &[&Entry], abilities: Abilities) -> Result {
    let mut cursor = folder.cursor();
    for entry in entries.iter().rev().filter(|entry| entry.is_dir() && abilities.has_modes) {
        let set = cursor.enter(entry.path.as_bytes()).and_then(|dir| {
            let wanted = mode(entry.mode);
            if rustix::fs::Mode::from_raw_mode(rustix::fs::fstat(dir)?.st_mode) != wanted {
                rustix::fs::fchmod(dir, wanted)?;
            }
            Ok(())
        });
        set.map_err(folder.failed("set the mode of", &entry.path))?;
    }
    Ok(())
}

/// Makes `entries` durable, with one call where the system has it.
pub(super) fn sync(folder: &Folder, entries: &[&Entry]) -> Result {
    if os::sync_file_system(&folder.file).map_err(StoreError::io("sync", &folder.path))? {
        return Ok(());
    }
    let mut cursor = folder.cursor();
    for entry in entries.iter().filter(|entry| entry.kind != Kind::Symlink) {
        let name = if entry.path.is_root() { b"." } else { entry.path.name() };
        match cursor.parent(&entry.path).and_then(|dir| cursor::open_file(dir, name)?.sync_all()) {
            Err(e) if e.kind() == io::ErrorKind::PermissionDenied => {}
            other => other.map_err(folder.failed("sync", &entry.path))?,
        }
    }
    Ok(())
}

/// Removes a file, a symlink or an empty directory.
pub(super) fn remove_entry(
    folder: &Folder,
    cursor: &mut Cursor<'_>,
    path: &TreePath,
    is_dir: bool,
) -> Result {
    let flags = if is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() };
    let removed = cursor.parent(path).and_then(|dir| Ok(rustix::fs::unlinkat(dir, path.name(), flags)?));
    removed.map_err(folder.failed("remove", path))
}

/// Removes a work folder with all that it holds.
pub(super) fn remove(work: &Folder) -> Result {
    let survey = Survey::take(work, Scope { unlock: OWNER_ALL, skip: None }, &Progress::default())?;
    let mut cursor = work.cursor();
    for found in survey.found.iter().skip(1).rev() {
        remove_entry(work, &mut cursor, &found.path, found.is_dir())?;
    }
    std::fs::remove_dir(&work.path).map_err(StoreError::io("remove", &work.path))
}
