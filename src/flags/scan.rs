//! How a directory is read.

use std::path::{Path, PathBuf};

use snapdir_core::{
    Diagnose, ErrorClass, Failure, Manifest, Patterns, ScanOptions, StoreError, TreeBuilder, hash_directory,
    normalized_mode,
};

use crate::display::Activity;
use crate::{Context, Result};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading a directory")]
pub(crate) struct ScanFlags {
    /// Leave out paths that match, as in .gitignore (repeatable)
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Record what symlinks point to, not the links
    #[arg(long)]
    follow_symlinks: bool,
    /// Make every mode 644 or 755, by the owner's execute bit
    #[arg(long)]
    normalize_modes: bool,
}

impl ScanFlags {
    pub(crate) fn options(&self, ctx: &Context) -> ScanOptions {
        let mut options = ScanOptions::default();
        options.exclude.clone_from(&self.exclude);
        options.follow_symlinks = self.follow_symlinks;
        options.normalize_modes = self.normalize_modes;
        options.jobs = ctx.jobs();
        options
    }

    /// What reading a checkout of `manifest` with these flags would leave of it, symlinks apart.
    pub(crate) fn restrict(&self, manifest: Manifest) -> Result<Manifest> {
        if self.exclude.is_empty() && !self.normalize_modes {
            return Ok(manifest);
        }
        let (patterns, mut tree) = (Patterns::new(&[], &self.exclude)?, TreeBuilder::new());
        for entry in manifest.entries().iter().filter(|entry| patterns.keeps(&entry.path, entry.is_dir())) {
            let mut entry = entry.clone();
            if self.normalize_modes {
                entry.mode = normalized_mode(entry.kind, entry.mode);
            }
            tree.add_entry(entry.path.clone(), &entry)?;
        }
        Ok(tree.finish()?)
    }

    /// The manifest of `dir`.
    pub(crate) fn hash(&self, ctx: &Context, dir: &Path) -> Result<Manifest> {
        locate(dir)?;
        let _shown = ctx.show(Activity::Local("hashed"));
        Ok(hash_directory(dir, &self.options(ctx), &ctx.progress)?)
    }
}

/// The real path of a DIR argument, or what to type if it is something else.
pub(crate) fn locate(dir: &Path) -> Result<PathBuf> {
    dir.canonicalize().map_err(|error| {
        if dir.to_string_lossy().contains("://") {
            return Failure::new(ErrorClass::Usage, "a directory is expected here, not a URL")
                .with_hint("`snapdir fetch URL` makes a snapshot of a download and prints its ID");
        }
        let failure = Failure::from(StoreError::io("read", dir)(error));
        if failure.class() != ErrorClass::NotFound {
            return failure;
        }
        failure.with_hint("check the path; `snapdir list` and `snapdir ls SNAP` show what is in the store")
    })
}
