//! `snapdir man`, which is hidden: it serves packaging.

use std::io;
use std::path::{Path, PathBuf};

use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};
use snapdir_core::StoreError;

use crate::{Context, Result, cli};

/// Write the man pages into a folder
#[derive(Debug, clap::Args)]
#[command(hide = true, before_help = "snapdir man target/man")]
pub(crate) struct Args {
    /// The folder, which is created if need be
    dir: PathBuf,
}

pub(crate) fn run(_: &Context, args: Args) -> Result {
    let mut top = cli::definitions().disable_help_subcommand(true);
    top.build();
    let mut commands = top.get_subcommands().filter(|command| !command.is_hide_set()).chain([&top]);
    std::fs::create_dir_all(&args.dir)
        .and_then(|()| commands.try_for_each(|command| write_page(command, &args.dir)))
        .map_err(|error| StoreError::io("write to", &args.dir)(error).into())
}

fn write_page(command: &clap::Command, dir: &Path) -> io::Result<()> {
    let man = Man::new(command.clone()).source(concat!("snapdir ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render(&mut page)?;
    let mut examples = Roff::new();
    examples.control("SH", ["EXAMPLES"]).control("nf", []);
    for line in cli::examples(command).lines() {
        examples.text([roman(line)]);
    }
    examples.control("fi", []).to_writer(&mut page)?;
    std::fs::write(dir.join(man.get_filename()), page)
}
