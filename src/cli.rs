//! The command line as a whole: global flags and the layout of `--help`.
//!
//! A command gives its examples as `before_help`, one a line, and its flags a `next_help_heading`.

use std::ffi::OsString;
use std::fmt::Write as _;
use std::io::{self, Write as _};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches};

use crate::commands::{Command, GROUPS};
use crate::display::Display;
use crate::{exit, usage};

const MAX_WIDTH: usize = 110;

/// Fetch, verify, move and pin large datasets by hash
#[derive(Debug, clap::Parser)]
#[command(
    name = "snapdir",
    bin_name = "snapdir",
    version,
    max_term_width = MAX_WIDTH,
    before_help = "\
snapdir fetch https://example.org/data.tar.gz --tag data -o data
snapdir push data lab:/srv/store
snapdir pin data https://example.org/data.tar.gz"
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) global: Global,
}

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Global options", next_display_order = 900)]
pub(crate) struct Global {
    /// The store to use: a path, ssh://HOST/PATH, HOST:PATH, s3://BUCKET/PREFIX or a read-only http(s) URL
    /// [default: snapdir in your data directory]
    #[arg(long, global = true, value_name = "LOCATION", env = "SNAPDIR_STORE", hide_env_values = true)]
    pub(crate) store: Option<OsString>,
    /// Show no progress and no notices, only warnings and errors
    #[arg(long, short, global = true)]
    pub(crate) quiet: bool,
    /// Say more about what is going on
    #[arg(long, short, global = true)]
    pub(crate) verbose: bool,
    /// Print the result as JSON, and messages and errors as JSON lines on stderr
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// How many threads hash, read and write [default: the number of cores]
    #[arg(long, short, global = true, value_name = "N", value_parser = threads)]
    pub(crate) jobs: Option<NonZeroUsize>,
    /// The configuration file for ssh to read instead of ~/.ssh/config
    #[arg(long, global = true, value_name = "FILE", env = "SNAPDIR_SSH_CONFIG", hide_env_values = true)]
    pub(crate) ssh_config: Option<OsString>,
    /// The snapdir program on an ssh host [default: snapdir]
    #[arg(long, global = true, value_name = "PATH", env = "SNAPDIR_REMOTE_BIN", hide_env_values = true)]
    pub(crate) remote_snapdir: Option<OsString>,
    /// Send this HTTP header, to the origins of the URLs that you give and to no other (repeatable)
    #[arg(long, short = 'H', global = true, value_name = "NAME: VALUE")]
    pub(crate) header: Vec<String>,
    /// Trust the certificates in this PEM file, beside the system's
    #[arg(long, global = true, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    pub(crate) ca_cert: Option<PathBuf>,
    /// Use S3 without credentials, as a public bucket allows
    #[arg(long, global = true)]
    pub(crate) no_sign_request: bool,
    /// Without other credentials for S3, ask the cloud's metadata service for this machine's role
    #[arg(long, global = true, conflicts_with = "no_sign_request")]
    pub(crate) instance_metadata: bool,
}

fn threads(text: &str) -> Result<NonZeroUsize, &'static str> {
    text.trim().parse().map_err(|_| "expected a number from 1; without the flag, every core is used")
}

/// The definitions with no layout applied, from which the manual and the completions are made.
pub(crate) fn definitions() -> clap::Command {
    Cli::command()
}

/// A command's examples, one a line.
pub(crate) fn examples(command: &clap::Command) -> String {
    command.get_before_help().map(ToString::to_string).unwrap_or_default()
}

/// The visible commands under their headings.
pub(crate) fn grouped(top: &clap::Command) -> Vec<(&'static str, Vec<&clap::Command>)> {
    let members = |names: &[&str]| names.iter().filter_map(|name| top.find_subcommand(name)).collect();
    let mut groups: Vec<(_, Vec<_>)> = GROUPS.iter().map(|(title, names)| (*title, members(names))).collect();
    let listed = |name| name == "help" || GROUPS.iter().any(|(_, names)| names.contains(&name));
    groups.push((
        "Other",
        top.get_subcommands().filter(|c| !c.is_hide_set() && !listed(c.get_name())).collect(),
    ));
    groups.retain(|(_, commands)| !commands.is_empty());
    groups
}

fn with_examples_first(command: clap::Command, rest: &str) -> clap::Command {
    let header = *command.get_styles().get_header();
    let mut text = format!("{header}Examples:{header:#}\n");
    text.extend(examples(&command).lines().map(|line| format!("  {line}\n")));
    // With a long description, clap would give every flag three lines.
    let about = command.get_long_about().or(command.get_about()).cloned().unwrap_or_default();
    let command = command.about(about).long_about(None);
    // As part of the template the examples are never wrapped, so they can be pasted.
    command.help_template(format!("{{about-with-newline}}\n{text}\n{{usage-heading}} {{usage}}\n\n{rest}"))
}

fn with_layout(top: clap::Command) -> clap::Command {
    let header = *top.get_styles().get_header();
    let mut commands = String::new();
    for (title, members) in grouped(&top) {
        // As a command of its own, a group is wrapped to the terminal like the rest of the help.
        let group = clap::Command::new(title).max_term_width(MAX_WIDTH).disable_help_subcommand(true);
        let members = members.into_iter().zip(0..).map(|(command, at)| command.clone().display_order(at));
        let text = group.subcommands(members).help_template("{subcommands}").render_help();
        let _ = writeln!(commands, "{header}{title}:{header:#}\n{}", text.ansi());
    }
    let rest = format!("{commands}{header}Global options:{header:#}\n{{options}}{{after-help}}");
    with_examples_first(top, &rest)
        .after_help("`snapdir COMMAND --help` shows a command's examples and options.")
        .mut_subcommands(|command| with_examples_first(command, "{all-args}{after-help}"))
}

/// Reads the arguments. If that settles the run (help, the version, a usage error), gives the exit code instead.
pub(crate) fn parse(args: Vec<OsString>) -> Result<Cli, u8> {
    // Laying the help out renders it, which a run that shows none need not wait for.
    let matches = definitions()
        .try_get_matches_from(&args)
        .or_else(|_| with_layout(definitions()).try_get_matches_from(&args));
    let parsed = matches.and_then(|matches| {
        let mut cli = Cli::from_arg_matches(&matches)?;
        let Global { store, ssh_config, remote_snapdir, .. } = &mut cli.global;
        for (id, value) in [("store", store), ("ssh_config", ssh_config), ("remote_snapdir", remote_snapdir)]
        {
            // An empty variable is as good as none. An empty argument is more likely a script's mistake.
            if value.take_if(|value| value.is_empty()).is_some()
                && matches.value_source(id) == Some(ValueSource::CommandLine)
            {
                let message = format!("the value of '--{}' is empty", id.replace('_', "-"));
                return Err(clap::Error::raw(ErrorKind::InvalidValue, message));
            }
        }
        Ok(cli)
    });
    parsed.map_err(|error| {
        // clap would take a variable in the environment for an argument, and withhold the help.
        if args.len() <= 1 {
            let _ = write!(io::stderr(), "{}", with_layout(definitions()).render_help());
            return error.exit_code() as u8;
        }
        if !error.use_stderr() {
            let _ = error.print();
            return error.exit_code() as u8;
        }
        let json = args.iter().take_while(|arg| *arg != "--").any(|arg| arg == "--json");
        exit::report(&Display::new(&Global { json, ..Global::default() }), &usage::failure(&error, &args))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_definitions_are_consistent() {
        with_layout(definitions()).debug_assert();
    }

    #[test]
    fn every_command_has_examples_of_itself() {
        for command in definitions().get_subcommands().filter(|command| !command.is_hide_set()) {
            let name = command.get_name();
            assert!(examples(command).contains(&format!(" {name}")), "{name} has no example");
        }
    }
}
