//! `docs/commands.md` is made from the flag definitions, and this test keeps it so.

use std::fmt::Write;

use clap::{Arg, Command};

use crate::cli;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");

fn row(arg: &Arg) -> String {
    let mut help = arg.get_long_help().or(arg.get_help()).map(ToString::to_string).unwrap_or_default();
    if arg.get_action().takes_values() {
        let values = arg.get_possible_values();
        let values = values.iter().filter(|value| !value.is_hide_set()).map(|value| value.get_name());
        let defaults = arg.get_default_values().iter().filter_map(|value| value.to_str());
        for (label, list) in [("one of", values.collect::<Vec<_>>()), ("default", defaults.collect())] {
            if !list.is_empty() {
                write!(help, " [{label}: {}]", list.join(", ")).unwrap();
            }
        }
    }
    help.extend(arg.get_env().map(|name| format!(" [env: {}]", name.display())));
    let help = help.split_whitespace().collect::<Vec<_>>().join(" ").replace('*', "\\*").replace('<', "&lt;");
    let short = arg.get_short().map(|short| format!("-{short}, ")).unwrap_or_default();
    format!("| `{}` | {} |\n", format!("{short}{arg}").replace('|', "\\|"), help.replace('|', "\\|"))
}

fn table(command: &Command, global: bool) -> String {
    let wanted = |arg: &&Arg| {
        !arg.is_hide_set()
            && arg.is_global_set() == global
            && !["help", "version"].contains(&arg.get_id().as_str())
    };
    let mut args: Vec<_> = command.get_arguments().filter(wanted).collect();
    args.sort_by_key(|arg| !arg.is_positional());
    let rows: String = args.into_iter().map(row).collect();
    if rows.is_empty() { rows } else { format!("\n| Argument | Meaning |\n|---|---|\n{rows}") }
}

fn page() -> String {
    let mut top = cli::definitions();
    top.build();
    let mut text = "# Commands\n\n\
        This page is generated from the flag definitions, like `--help` and the man pages. Exit codes and JSON \
        fields are in\n[scripting.md](scripting.md).\n\n"
        .to_owned();
    for (title, commands) in cli::grouped(&top) {
        let links: Vec<_> =
            commands.iter().map(|command| format!("[{0}](#{0})", command.get_name())).collect();
        writeln!(text, "- {title}: {}", links.join(", ")).unwrap();
    }
    write!(text, "\n## Global options\n\nThey work before or after the command.\n{}", table(&top, true))
        .unwrap();
    for command in cli::grouped(&top).into_iter().flat_map(|(_, commands)| commands) {
        let about = command.get_long_about().or(command.get_about()).unwrap().to_string();
        let usage = command.clone().render_usage().to_string();
        let (name, examples) = (command.get_name(), cli::examples(command));
        writeln!(text, "\n## {name}\n\n{}.\n\n```text\n{usage}\n```\n", about.trim_end_matches('.')).unwrap();
        write!(text, "```sh\n{}\n```\n{}", examples.trim_end(), table(command, false)).unwrap();
    }
    text
}

#[test]
fn the_command_reference_is_current() {
    if std::env::var_os("SNAPDIR_UPDATE_DOCS").is_some() {
        std::fs::write(PAGE, page()).unwrap();
    }
    assert!(
        std::fs::read_to_string(PAGE).unwrap() == page(),
        "docs/commands.md is stale; run `SNAPDIR_UPDATE_DOCS=1 cargo test --bin snapdir reference`"
    );
}
