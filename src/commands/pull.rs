//! `snapdir pull`

use std::ffi::OsString;

use snapdir_core::{Diagnose, ErrorClass, Failure};
use snapdir_stores::{Location, open};
use snapdir_util::escape;

use crate::flags::{Force, OutputFlags, SubsetFlags, TagFlags, TransferFlags};
use crate::{Context, Result, location, snap};

/// Get what this store lacks of a snapshot from another
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir pull lab:/srv/store data -o data
snapdir pull https://example.org/store data --include 'train/**' --tag train
snapdir pull /mnt/backup/store 3fa9c1 --dry-run")]
pub(crate) struct Args {
    /// The store that has it: a path, HOST:PATH, HOST: for its default store, or an ssh, s3 or http(s) URL
    remote: OsString,
    /// The snapshot there: an ID, the start of one, or a tag, which comes with it
    snap: String,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    tag: TagFlags,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    subset: SubsetFlags,
    #[command(flatten)]
    transfer: TransferFlags,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let patterns = args.subset.patterns()?;
    args.output.preflight(ctx)?;
    let (here, there) = (Location::parse(location::of_store(&ctx.global)?)?, remote(&args)?);
    let mut options = args.transfer.open_options(ctx);
    options.headers = location::headers(ctx, [&there])?;
    let (to, from) = (open(&here, &options)?, open(&there, &options)?);
    let (id, named_by) = snap::resolve(&*from, &args.snap)?;
    from.expect_snapshot(&id);
    // The ID vouches for a manifest wherever it is read.
    let known = to.manifest(&id);
    let is_damaged = known.as_ref().is_err_and(|error| error.class() == ErrorClass::Integrity);
    let manifest = known.ok().flatten().map_or_else(|| snap::manifest(&*from, &id.to_string()), Ok)?;
    let manifest = manifest.subset(&patterns)?;
    // A part is a snapshot of its own, and must not pass for the whole.
    let tag = TagFlags { tag: args.tag.tag.or(named_by.filter(|_| manifest.id() == id)) };
    tag.check(&*to, Some(manifest.id()), args.force)?;

    let copy = args.transfer.copy_options([&here, &there], Some(from.location()));
    let report = TransferFlags::copy(ctx, [&*from, &*to], &manifest, &copy, ["receive", "received"])?;
    drop(from);
    if !args.transfer.dry_run {
        if is_damaged && !report.manifest {
            to.writer(&ctx.progress)?.commit(&manifest, copy.source.as_deref())?;
        }
        tag.apply(&*to, &manifest.id(), args.force)?;
        args.output.apply(ctx, &*to, &manifest, args.force)?;
    }
    args.transfer.print(ctx, &manifest, &report)
}

/// Where to pull from, unless the arguments show a slip.
fn remote(args: &Args) -> Result<Location> {
    let (remote, snap) = (Location::parse(&args.remote)?, escape(args.snap.as_bytes()));
    let order = "the store comes first: snapdir pull REMOTE SNAP [-o DIR]";
    match &remote {
        _ if snap.trim_end_matches('/').contains([':', '/']) => {
            Err(Failure::new(ErrorClass::Usage, format!("'{snap}' is no ID or tag")).with_hint(order))
        }
        Location::Path(path) if path.try_exists().is_ok_and(|exists| !exists) => {
            let hint = format!("{order}\na host needs a colon after its name");
            Err(Failure::new(ErrorClass::NotFound, format!("there is no store at {remote}")).with_hint(hint))
        }
        _ => Ok(remote),
    }
}
