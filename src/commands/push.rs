//! `snapdir push`

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use snapdir_core::{ErrorClass, Failure, Manifest, SnapshotId, StoreError, StreamStore};
use snapdir_stores::{Location, OpenOptions, SshAddress, SshStore, open};
use snapdir_util::{escape, parallel};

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
#[command(mut_arg("force", Force::of_tag))]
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
    let mut options = args.transfer.open_options(ctx);
    options.headers = location::headers(ctx, [&here])?;
    let from = open(&here, &options)?;
    let (id, named_by) = match snap::resolve(&*from, &args.snap) {
        Ok((id, tag)) if from.has_snapshot(&id)? => (id, tag),
        // This says best what was meant.
        _ => (snap::manifest_before(&*from, &args.snap, Path::new(remote))?.id(), None),
    };
    // A URL says the same anywhere. A path of this machine means nothing there, and is not theirs to know.
    let source = from.snapshot_info(&id)?.and_then(|info| info.source);
    let source = source.filter(|text| matches!(text.parse(), Ok(Location::Http(_) | Location::S3(_))));
    let mut tag = TagFlags { tag: args.tag.tag.or(named_by) };
    let (manifest, to): (_, Box<dyn StreamStore>) = if let Location::Ssh(address) = &there {
        let (manifest, peer) = read_and_connect(&*from, &id, address, &options)?;
        if let Some(tag) = tag.tag.take_if(|_| !peer.keeps_tags()) {
            ctx.warn(format_args!("the snapdir at {there} keeps no tags, so '{tag}' stays here"));
        }
        (manifest, Box::new(peer.expecting_source(source.clone())))
    } else {
        (from.require_manifest(&id)?, open(&there, &options)?)
    };
    if is_new_bare_name(remote, &there) {
        let name = escape(remote.as_bytes());
        ctx.warn(format_args!(
            "'{name}' is taken as a new folder here; a host needs a colon, as in '{name}:'"
        ));
    }
    // A web server is refused by the copy, which says so better than a tag that is not found.
    if !matches!(there, Location::Http(_)) {
        tag.check(&*to, Some(id), args.force)?;
    }

    let copy = args.transfer.copy_options([&here, &there], source);
    let report = TransferFlags::copy(ctx, [&*from, &*to], &manifest, &copy, ["send", "sent"])?;
    if !args.transfer.dry_run {
        tag.apply(&*to, &id, args.force)?;
    }
    args.transfer.print(ctx, &manifest, &report)
}

/// Whoever writes `push data lab` may go away believing that the data has left this machine.
fn is_new_bare_name(given: &OsStr, location: &Location) -> bool {
    matches!(location, Location::Path(path) if !given.as_bytes().contains(&b'/') && !path.exists())
}

/// Reads the manifest while ssh logs in, and refuses it before anything is sent if the peer would.
fn read_and_connect(
    from: &dyn StreamStore,
    id: &SnapshotId,
    address: &SshAddress,
    options: &OpenOptions,
) -> Result<(Manifest, SshStore)> {
    let both = parallel::join(|| from.require_manifest(id), || SshStore::connect(address, options));
    let (manifest, peer) = both.map_err(StoreError::io("start", "a thread"))?;
    let (manifest, peer) = (manifest?, peer?);
    peer.check_accepts(&manifest)?;
    Ok((manifest, peer))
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
