//! How a directory is read.

use std::path::Path;

use snapdir_core::{Manifest, Patterns, ScanOptions, TreeBuilder, hash_directory, normalized_mode};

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
        let _shown = ctx.show(Activity::Local("hashed"));
        Ok(hash_directory(dir, &self.options(ctx), &ctx.progress)?)
    }
}
