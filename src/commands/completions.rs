//! `snapdir completions`

use std::io::Write;

use crate::stdout::{self, Stdout};
use crate::{Context, Result, cli};

/// Print a completion script for a shell
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir completions bash > ~/.local/share/bash-completion/completions/snapdir
snapdir completions zsh > ~/.zfunc/_snapdir
snapdir completions fish > ~/.config/fish/completions/snapdir.fish")]
pub(crate) struct Args {
    /// The shell
    shell: clap_complete::Shell,
}

pub(crate) fn run(_: &Context, args: Args) -> Result {
    // The generator panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut cli::definitions(), "snapdir", &mut script);
    let mut out = Stdout::open()?;
    Ok(out.write_all(&script).and_then(|()| out.flush()).map_err(stdout::failed)?)
}
