//! A pin's directory: how it stands, and making it match.

use std::path::{Path, PathBuf};

use serde::Serialize;
use snapdir_core::{Diagnose, ErrorClass, Manifest, SnapshotId, StreamStore};
use snapdir_stores::CheckoutReport;
use snapdir_util::escape_path;

use super::paths::is_control_folder;
use super::{Lock, Pin};
use crate::context::Snapshot;
use crate::flags::{CheckoutFlags, Force, ScanFlags, check_out};
use crate::{Context, Result};

/// The JSON fields of a pin, in every command that has one.
#[derive(Serialize)]
pub(crate) struct Row<'a> {
    name: &'a str,
    #[serde(flatten)]
    snapshot: Snapshot,
    path: &'a str,
    directory: String,
}

/// The store's manifest of a snapshot. A damaged one counts as absent, since bringing it again mends it.
pub(crate) fn stored_manifest(store: &dyn StreamStore, id: &SnapshotId) -> Result<Option<Manifest>> {
    match store.manifest(id) {
        Err(error) if error.class() == ErrorClass::Integrity => Ok(None),
        other => Ok(other?),
    }
}

pub(crate) fn is_empty(dir: &Path) -> bool {
    dir.read_dir().is_ok_and(|mut entries| entries.next().is_none())
}

/// The pinned manifest, if `dir` is exactly that tree. This needs no store.
pub(crate) fn manifest_in(ctx: &Context, dir: &Path, pin: &Pin) -> Result<Option<Manifest>> {
    if !dir.is_dir() {
        return Ok(None);
    }
    match ScanFlags::default().hash(ctx, dir) {
        Ok(manifest) => Ok((manifest.id() == pin.id()).then_some(manifest)),
        Err(failure) if failure.class() == ErrorClass::Interrupted => Err(failure),
        // What cannot be read is not known to match.
        Err(_) => Ok(None),
    }
}

impl Lock {
    pub(crate) fn row<'a>(&self, name: &'a str, pin: &'a Pin) -> Row<'a> {
        let snapshot = Snapshot { id: pin.id().to_string(), size: pin.size, files: pin.files };
        let directory = self.folder.absolute(&pin.path).to_string_lossy().into_owned();
        Row { name, snapshot, path: &pin.path, directory }
    }

    /// The directory of `pin`, if a checkout there could work. It goes before any request.
    pub(crate) fn preflight(&self, ctx: &Context, pin: &Pin, how: CheckoutFlags) -> Result<PathBuf> {
        let dir = self.folder.locate(&pin.path)?;
        snapdir_stores::preflight(&dir, &how.options(ctx, Force::default())?)?;
        Ok(dir)
    }

    /// Makes the directory of `pin` match. One that holds another snapshot of the store is moved on.
    pub(crate) fn check_out(
        &self,
        ctx: &Context,
        store: &dyn StreamStore,
        (pin, manifest): (&Pin, &Manifest),
        how: CheckoutFlags,
        force: Force,
    ) -> Result<CheckoutReport> {
        // Located afresh: the checkout of another pin may have made a symlink on the way.
        let (dir, mut options) = (self.folder.locate(&pin.path)?, how.options(ctx, force)?);
        options.replace_stored = true;
        let report = check_out(ctx, store, manifest, &dir, &options)?;
        let mut paths = manifest.entries().iter().map(|entry| &entry.path);
        if !report.matched
            && let Some(path) = paths.find(|path| is_control_folder(&String::from_utf8_lossy(path.name())))
        {
            let dir = escape_path(&dir);
            ctx.warn(format_args!(
                "{dir} holds '{path}', whose settings can run programs if you use it as a repository"
            ));
        }
        Ok(report)
    }
}
