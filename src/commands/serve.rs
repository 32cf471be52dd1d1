//! `snapdir serve`

use std::io;

use crate::{Context, Result, stdout};

/// Answer the questions of a snapdir at the other end of ssh
#[derive(Debug, clap::Args)]
#[command(hide = true, before_help = r#"echo '{"op":"tags"}' | snapdir serve"#)]
pub(crate) struct Args {}

pub(crate) fn run(ctx: &Context, _: Args) -> Result {
    let mut input = io::BufReader::with_capacity(256 << 10, io::stdin().lock());
    Ok(snapdir_stores::serve(&*ctx.store()?, &mut input, &mut stdout::strict()?, &ctx.progress)?)
}
