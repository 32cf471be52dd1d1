//! Turning a snapshot into a directory (`docs/checkout.md`).
//!
//! What is missing is first built, verified and made durable in a work folder. Only then is it renamed into place:
//! the whole folder if the directory is new, else entry by entry. No file at the destination is ever written or
//! `chmod`ed in place, and no symlink below it is followed.

mod build;
mod content;
mod cursor;
mod destination;
mod head_start;
mod merge;
mod share;
mod survey;
#[cfg(test)]
mod tests;
mod write_back;

use std::path::{Path, PathBuf};

use snapdir_core::{
    Diagnose, Entry, ErrorClass, Failure, Level, Manifest, Progress, StoreError, StreamStore,
};
use snapdir_util::{escape_path, fs, listing, os, parallel};

use self::cursor::Folder;
use self::destination::Destination;
pub use self::head_start::HeadStart;
use self::head_start::Written;
use self::survey::Survey;
pub use self::survey::{Difference, Mismatch};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// The setuid and setgid bits.
const SET_ID: u32 = 0o6000;

/// How to check out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CheckoutOptions {
    /// Overwrite what differs in an existing directory, and remove what the snapshot lacks.
    pub force: bool,
    /// Do that without `force` if the directory matches another snapshot in the store, so that nothing is lost.
    pub replace_stored: bool,
    /// Hard-link large objects, read-only, where the store allows it.
    pub link: bool,
    /// Keep the setuid and setgid bits of files.
    pub keep_setuid: bool,
    /// Folders of stores. A destination that holds one or lies in one is refused.
    pub stores: Vec<PathBuf>,
    /// How many threads to use.
    pub jobs: usize,
}

impl Default for CheckoutOptions {
    fn default() -> Self {
        Self {
            force: false,
            replace_stored: false,
            link: false,
            keep_setuid: false,
            stores: Vec::new(),
            jobs: parallel::cores(),
        }
    }
}

/// What a checkout did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CheckoutReport {
    /// Whether the directory matched already, and was left as it was.
    pub matched: bool,
    /// Files and symlinks that this run copied from the store.
    pub written: u64,
    /// Files that share their blocks with the store.
    pub cloned: u64,
    /// Files that are hard links into the store.
    pub linked: u64,
    /// Entries that were removed since the snapshot lacks them.
    pub removed: u64,
}

/// The paths at which `dir` differs from `manifest`, in manifest order. It *matches* if there are none.
///
/// This is the rule that [`checkout`] goes by. It overlooks only what a checkout drops on purpose: setuid and setgid
/// on files, and the write bits of hard-linked files. Files are hashed on `jobs` threads.
pub fn compare(dir: &Path, manifest: &Manifest, jobs: usize, progress: &Progress) -> Result<Vec<Difference>> {
    let folder = Folder::open(dir)?;
    let mut survey = Survey::take(&folder, survey::Scope::default(), progress)?;
    let entries: Vec<_> = manifest.entries().iter().collect();
    let deltas = survey.against(&entries, None, jobs, progress)?;
    Ok(deltas.iter().filter_map(|delta| survey.describe(delta, &entries)).collect())
}

/// Fails if no snapshot could be checked out at `dir`. It leaves nothing behind, and is meant to go before a download.
pub fn preflight(dir: &Path, options: &CheckoutOptions) -> Result {
    Destination::new(dir, &options.stores)?.probe()
}

/// Makes `dir` match `manifest`, whose objects `store` has. Every byte is verified, and the result is durable.
///
/// A new directory appears whole or not at all. An existing one is completed if it holds part of the snapshot and
/// nothing else; otherwise it is left alone, unless the options say so. A run that was cut short is taken up again.
pub fn checkout(
    store: &dyn StreamStore,
    manifest: &Manifest,
    dir: &Path,
    options: &CheckoutOptions,
    progress: &Progress,
) -> Result<CheckoutReport> {
    let destination = Destination::new(dir, &options.stores)?;
    let _hold = store.hold(progress)?;
    let job = Job { store, options, progress, dir, written: Written::default() };
    let entries: Vec<_> = manifest.entries().iter().collect();
    match destination.claim_sibling(progress)? {
        Some(sibling) => job.create(&sibling, &entries, &destination.path),
        None => {
            destination.remove_stale_sibling();
            merge::update(&job, &destination, &entries)
        }
    }
}

/// Whether the same command may succeed after an error of this class.
fn may_go_on(class: ErrorClass) -> bool {
    matches!(class, ErrorClass::Temporary | ErrorClass::Interrupted)
}

/// What every step of one checkout needs.
struct Job<'a> {
    store: &'a dyn StreamStore,
    options: &'a CheckoutOptions,
    progress: &'a Progress,
    /// The destination as the caller spelled it, for messages.
    dir: &'a Path,
    written: Written,
}

impl Job<'_> {
    fn create(&self, sibling: &Folder, entries: &[&Entry], path: &Path) -> Result<CheckoutReport> {
        let (report, abilities) = build::build(self, sibling, entries).inspect_err(|error| {
            self.abandon(sibling, error);
        })?;
        build::set_directory_modes(sibling, entries, abilities)?;
        build::sync(sibling, entries)?;
        os::rename_new(&sibling.path, path).map_err(StoreError::io("create", self.dir))?;
        os::sync_dir(fs::parent(path)).map_err(StoreError::io("sync", self.dir))?;
        Ok(report)
    }

    /// Keeps a work folder only if running again can use it.
    fn abandon(&self, work: &Folder, error: &StoreError) {
        if may_go_on(error.class()) {
            self.progress.say(Level::Detail, format_args!("kept {}", escape_path(&work.path)));
        } else {
            let _ = build::remove(work);
        }
    }

    /// The mode that a file gets.
    fn mode_of(&self, entry: &Entry) -> u32 {
        if self.options.keep_setuid { entry.mode } else { entry.mode & !SET_ID }
    }

    /// The error for entries that the file system cannot hold, each with its reason.
    fn cannot_hold(&self, mut refused: Vec<String>) -> StoreError {
        refused.sort_unstable();
        let head = format!("the file system of {} cannot hold these entries:", escape_path(self.dir));
        Failure::new(ErrorClass::Failed, listing(head, refused.len(), refused.into_iter()))
            .with_hint("check out onto another file system, or leave them out with `checkout --exclude`")
            .into()
    }
}
