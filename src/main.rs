//! The `snapdir` program: arguments, progress, messages and exit codes. The work is done by the libraries.
//!
//! Results go to stdout and everything else to stderr.

mod cli;
mod commands;
mod context;
mod display;
mod exit;
mod flags;
mod hashes;
mod json;
mod location;
mod lock;
mod lookup;
#[cfg(test)]
mod reference;
mod snap;
mod stdout;
mod units;
mod usage;

use std::process::ExitCode;

use context::Context;

/// What commands and their helpers return.
type Result<T = ()> = std::result::Result<T, snapdir_core::Failure>;

fn main() -> ExitCode {
    let cli = match cli::parse(std::env::args_os().collect()) {
        Ok(cli) => cli,
        Err(code) => return code.into(),
    };
    snapdir_util::os::raise_open_file_limit();
    snapdir_util::os::limit_allocator_arenas();
    let ctx = Context::new(cli.global);
    exit::stop_on_signals(&ctx);
    let outcome = cli.command.run(&ctx);
    exit::conclude(&ctx, outcome).into()
}
