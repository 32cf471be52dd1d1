//! `snapdir stage`

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use snapdir_core::{ErrorClass, Failure, Patterns, ScanOptions, StoreError, TreePath, stage_directory};
use snapdir_util::{escape_path, shell_word};

use crate::display::Activity;
use crate::flags::{Force, ScanFlags, TagFlags, locate};
use crate::{Context, Result, location};

/// Store a directory, and print its ID
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir stage data
snapdir stage results --tag run-42 --exclude '*.tmp'")]
#[command(mut_arg("force", Force::of_tag))]
pub(crate) struct Args {
    /// The directory to store
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,
    #[command(flatten)]
    tag: TagFlags,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    scan: ScanFlags,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let options = args.scan.options(ctx);
    let dir = locate(&args.dir)?;
    if let Some(store) = location::local_path(&location::of_store(&ctx.global)?)? {
        refuse_to_stage_the_store(&dir, &store, &options)?;
    }
    let store = ctx.store()?;
    let writer = store.writer(&ctx.progress)?;
    let shown = ctx.show(Activity::Local("stored"));
    let manifest = stage_directory(&args.dir, &options, &*writer, &ctx.progress)?;
    writer.commit(&manifest, Some(&escape_path(&dir)))?;
    drop(shown);
    args.tag.apply(&*store, &manifest.id(), args.force)?;
    ctx.print_snapshot(&manifest)
}

/// The store changes while it is written to, so a tree that holds it has no ID.
fn refuse_to_stage_the_store(dir: &Path, store: &Path, options: &ScanOptions) -> Result {
    let store = snapdir_util::fs::resolve(store).map_err(StoreError::io("read", store))?;
    let Ok(inside) = store.strip_prefix(dir) else { return Ok(()) };
    let inside = TreePath::new(inside.as_os_str().as_bytes())?;
    if !Patterns::new(&[], &options.exclude)?.keeps(&inside, true) {
        return Ok(());
    }
    let message = format!("{} holds the store {} itself", escape_path(dir), escape_path(&store));
    let pattern = shell_word(&[b"/", inside.as_bytes()].concat());
    let exclude = if inside.is_root() { String::new() } else { format!("pass --exclude {pattern}, or ") };
    Err(Failure::new(ErrorClass::Usage, message).with_hint(format!("{exclude}use a --store outside it")))
}
