//! `snapdir push`

use std::ffi::OsString;
use std::path::Path;

use snapdir_core::{ErrorClass, Failure, Manifest, SnapshotId, StreamStore, Tag};
use snapdir_stores::{Location, OpenOptions, SshStore, open};

use crate::flags::{Force, TagFlags, TransferFlags};
use crate::{Context, Result, location, snap};

/// Send another store what it lacks of a snapshot
#[derive(Debug, clap::Args)]
#[command(
    override_usage = "snapdir push [OPTIONS] <SNAP> <REMOTE>",
    before_help = "\
snapdir push data lab:/srv/store
snapdir push data ssh://ada@lab:2222/~/store --max-bandwidth 10M
snapdir push 3fa9c1 /mnt/backup/store --dry-run"
)]
pub(crate) struct Args {
    /// The snapshot: an ID, the start of one, or a tag, which goes with it
    snap: String,
    /// The store to send it to: a path, HOST:PATH, HOST: for its default store, ssh://HOST/PATH or s3://BUCKET/PREFIX
    remote: Option<OsString>,
    #[command(flatten)]
    tag: TagFlags,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    transfer: TransferFlags,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let remote = args.remote.as_deref().ok_or_else(|| no_remote(&args.snap))?;
    let (here, there) = (Location::parse(location::of_store(&ctx.global)?)?, Location::parse(remote)?);
    let options = args.transfer.open_options(ctx);
    let from = open(&here, &options)?;
    let (id, named_by) = match snap::resolve(&*from, &args.snap) {
        Ok((id, tag)) if from.has_snapshot(&id)? => (id, tag),
        // This says best what was meant.
        _ => (snap::manifest_before(&*from, &args.snap, Path::new(remote))?.id(), None),
    };
    let mut tag = TagFlags { tag: args.tag.tag.or(named_by) };
    let (manifest, to) = read_and_open(ctx, &*from, &id, &there, &options, &mut tag.tag)?;
    tag.check(&*to, Some(id), args.force)?;

    // A URL says the same anywhere. A path of this machine means nothing there, and is not theirs to know.
    let source = from.snapshot_info(&id)?.and_then(|info| info.source);
    let source = source.filter(|text| matches!(text.parse(), Ok(Location::Http(_) | Location::S3(_))));
    let copy = args.transfer.copy_options([&here, &there], source);
    let report = TransferFlags::copy(ctx, [&*from, &*to], &manifest, &copy, ["send", "sent"])?;
    if !args.transfer.dry_run {
        tag.apply(&*to, &id, args.force)?;
    }
    args.transfer.print(ctx, &manifest, &report)
}

/// Reads the manifest while ssh logs in, and learns before anything is sent what the peer cannot take.
fn read_and_open(
    ctx: &Context,
    from: &dyn StreamStore,
    id: &SnapshotId,
    there: &Location,
    options: &OpenOptions,
    tag: &mut Option<Tag>,
) -> Result<(Manifest, Box<dyn StreamStore>)> {
    let Location::Ssh(address) = there else {
        return Ok((from.require_manifest(id)?, open(there, options)?));
    };
    let (manifest, to) = std::thread::scope(|scope| {
        let reading = scope.spawn(|| from.require_manifest(id));
        let to = SshStore::connect(address, options);
        (reading.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), to)
    });
    let (manifest, to) = (manifest?, to?);
    to.check_accepts(&manifest)?;
    if let Some(tag) = tag.take_if(|_| !to.keeps_tags()) {
        ctx.warn(format_args!(
            "the snapdir at {there} keeps no tags, so '{tag}' does not go with the snapshot"
        ));
    }
    Ok((manifest, Box::new(to)))
}

/// Upstream snapdir has `push --store URL DIR`.
fn no_remote(snap: &str) -> Failure {
    let hint = if Path::new(snap).is_dir() {
        "to store a directory and send it: snapdir push $(snapdir stage DIR) REMOTE"
    } else {
        "for example: snapdir push data lab:/srv/store"
    };
    Failure::new(ErrorClass::Usage, "push needs a REMOTE to send to; --store names the store to send from")
        .with_hint(hint)
}
