//! One module for each command. Each has `Args`, whose doc comment is its help, and `run`.

mod cat;
mod checkout;
mod completions;
pub(crate) mod diff;
mod export;
mod fetch;
mod gc;
mod id;
mod info;
mod init;
mod list;
mod ls;
mod man;
mod manifest;
mod objects_needed;
mod pin;
mod pull;
mod push;
mod receive_pack;
mod restore;
mod rm;
mod send_pack;
mod serve;
mod stage;
mod status;
mod tag;
mod unpin;
mod verify;
mod version;

use crate::{Context, Result};

/// The headings of the top help and the manual, and the commands under each.
pub(crate) const GROUPS: &[(&str, &[&str])] = &[
    ("Make and use snapshots", &["fetch", "stage", "checkout", "id", "manifest"]),
    ("Move them between stores", &["push", "pull"]),
    ("Pin datasets", &["pin", "restore", "status", "unpin"]),
    ("Look without checking out", &["list", "ls", "cat", "diff", "export"]),
    ("Keep a store", &["init", "info", "tag", "rm", "verify", "gc"]),
    ("Plumbing", &["send-pack", "receive-pack", "objects-needed", "version", "completions"]),
];

#[derive(Debug, clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one value in a run")]
pub(crate) enum Command {
    Cat(cat::Args),
    Checkout(checkout::Args),
    Completions(completions::Args),
    Diff(diff::Args),
    Export(export::Args),
    Fetch(fetch::Args),
    Gc(gc::Args),
    Id(id::Args),
    Info(info::Args),
    Init(init::Args),
    List(list::Args),
    Ls(ls::Args),
    Man(man::Args),
    Manifest(manifest::Args),
    Stage(stage::Args),
    ObjectsNeeded(objects_needed::Args),
    Pin(pin::Args),
    Pull(pull::Args),
    Push(push::Args),
    ReceivePack(receive_pack::Args),
    Restore(restore::Args),
    Rm(rm::Args),
    SendPack(send_pack::Args),
    Serve(serve::Args),
    Version(version::Args),
    Status(status::Args),
    Tag(tag::Args),
    Unpin(unpin::Args),
    Verify(verify::Args),
}

impl Command {
    pub(crate) fn run(self, ctx: &Context) -> Result {
        match self {
            Self::Cat(args) => cat::run(ctx, args),
            Self::Checkout(args) => checkout::run(ctx, args),
            Self::Completions(args) => completions::run(ctx, args),
            Self::Diff(args) => diff::run(ctx, args),
            Self::Export(args) => export::run(ctx, args),
            Self::Fetch(args) => fetch::run(ctx, args),
            Self::Gc(args) => gc::run(ctx, args),
            Self::Id(args) => id::run(ctx, args),
            Self::Info(args) => info::run(ctx, args),
            Self::Init(args) => init::run(ctx, args),
            Self::List(args) => list::run(ctx, args),
            Self::Ls(args) => ls::run(ctx, args),
            Self::Man(args) => man::run(ctx, args),
            Self::Manifest(args) => manifest::run(ctx, args),
            Self::Stage(args) => stage::run(ctx, args),
            Self::ObjectsNeeded(args) => objects_needed::run(ctx, args),
            Self::Pin(args) => pin::run(ctx, args),
            Self::Pull(args) => pull::run(ctx, args),
            Self::Push(args) => push::run(ctx, args),
            Self::ReceivePack(args) => receive_pack::run(ctx, args),
            Self::Restore(args) => restore::run(ctx, args),
            Self::Rm(args) => rm::run(ctx, args),
            Self::SendPack(args) => send_pack::run(ctx, args),
            Self::Serve(args) => serve::run(ctx, args),
            Self::Version(args) => version::run(ctx, args),
            Self::Status(args) => status::run(ctx, args),
            Self::Tag(args) => tag::run(ctx, args),
            Self::Unpin(args) => unpin::run(ctx, args),
            Self::Verify(args) => verify::run(ctx, args),
        }
    }
}
