//! Checking a snapshot out, for `checkout` and for every command that has `-o DIR`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use snapdir_core::{Level, Manifest, StoreError, StreamStore};
use snapdir_stores::{CheckoutOptions, CheckoutReport, HeadStart};
use snapdir_util::{count, escape_path};

use super::Force;
use crate::display::Activity;
use crate::{Context, Result, location};

#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub(crate) struct CheckoutFlags {
    /// Hard-link large files to the store, read-only, instead of copying them
    #[arg(long, help_heading = "Result")]
    link: bool,
    /// Keep the setuid and setgid bits of files
    #[arg(long, help_heading = "Result")]
    keep_setuid: bool,
}

impl CheckoutFlags {
    pub(crate) fn options(self, ctx: &Context, force: Force) -> Result<CheckoutOptions> {
        let mut options = CheckoutOptions::default();
        (options.link, options.keep_setuid) = (self.link, self.keep_setuid);
        (options.force, options.jobs) = (force.force, ctx.jobs());
        options.stores.extend(location::local_path(&location::of_store(&ctx.global)?)?);
        Ok(options)
    }
}

/// `-o DIR`, and how to check out there.
#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct OutputFlags {
    /// Also check the snapshot out into this directory
    #[arg(long, short, value_name = "DIR", value_hint = clap::ValueHint::DirPath, help_heading = "Result")]
    pub(crate) output: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) checkout: CheckoutFlags,
}

impl OutputFlags {
    /// Refuses a directory that cannot be used. It goes before any request.
    pub(crate) fn preflight(&self, ctx: &Context) -> Result {
        let Some(dir) = &self.output else {
            if self.checkout.link || self.checkout.keep_setuid {
                ctx.warn("--link and --keep-setuid do nothing without -o DIR");
            }
            return Ok(());
        };
        Ok(snapdir_stores::preflight(dir, &self.checkout.options(ctx, Force::default())?)?)
    }

    /// Begins the checkout before its snapshot is known, where that can be done.
    pub(crate) fn head_start(&self, ctx: &Context, force: Force) -> Result<Option<Arc<HeadStart>>> {
        let Some(dir) = &self.output else { return Ok(None) };
        Ok(HeadStart::begin(dir, &self.checkout.options(ctx, force)?, &ctx.progress)?.map(Arc::new))
    }

    /// Checks out, if a directory was given.
    pub(crate) fn apply(
        &self,
        ctx: &Context,
        store: &dyn StreamStore,
        manifest: &Manifest,
        force: Force,
    ) -> Result {
        let Some(dir) = &self.output else { return Ok(()) };
        check_out(ctx, store, manifest, dir, &self.checkout.options(ctx, force)?).map(drop)
    }
}

/// Checks out with progress, and says what was done if that is not plain.
pub(crate) fn check_out(
    ctx: &Context,
    store: &dyn StreamStore,
    manifest: &Manifest,
    dir: &Path,
    options: &CheckoutOptions,
) -> Result<CheckoutReport> {
    show_checkout(ctx, dir, || snapdir_stores::checkout(store, manifest, dir, options, &ctx.progress))
}

pub(crate) fn show_checkout(
    ctx: &Context,
    dir: &Path,
    work: impl FnOnce() -> std::result::Result<CheckoutReport, StoreError>,
) -> Result<CheckoutReport> {
    let shown = ctx.show(Activity::Local("checked out"));
    let report = work()?;
    drop(shown);
    let CheckoutReport { written, cloned, linked, removed, .. } = report;
    let dir = escape_path(dir);
    if report.matched {
        ctx.notice(format_args!("{dir} already matches"));
    } else {
        let level = if removed > 0 { Level::Notice } else { Level::Detail };
        let others = [(cloned, "cloned"), (linked, "linked"), (removed, "removed")];
        let others: String =
            others.iter().filter(|(n, _)| *n > 0).map(|(n, how)| format!(", {n} {how}")).collect();
        ctx.progress.say(level, format_args!("{dir}: {} written{others}", count(written, "file")));
    }
    Ok(report)
}
