//! Usage errors, in the style of every other error, with what was probably meant.

use std::ffi::OsString;

use clap::error::{ContextKind, ErrorKind};
use snapdir_core::{ErrorClass, Failure};
use snapdir_util::escape;

use crate::cli::{definitions, examples};

/// A command, and what other programs call it.
const SYNONYMS: &[(&str, &str)] = &[
    ("fetch", "download get extract unpack import"),
    ("stage", "add commit snapshot"),
    ("push", "upload sync"),
    ("pull", "clone"),
    ("pin", "lock update"),
    ("restore", "install"),
    ("list", "log snapshots revisions"),
    ("ls", "show tree"),
    ("info", "du size stats"),
    ("rm", "remove delete forget"),
    ("verify", "check fsck repair verify-cache"),
    ("gc", "prune clean flush-cache"),
];

/// Commands, flags that other programs have in their place, and what to do here.
const HABITS: &[(&str, &str, &str)] = &[
    ("fetch pin restore pull push", "--resume --continue -c", "the same command resumes, with no flag"),
    ("fetch pin pull", "-O -C -P --directory --dest", "-o DIR checks the snapshot out"),
    ("fetch pin", "-i --input-file", "--list FILE reads URLs from a file"),
    ("push pull checkout verify", "--id", "give the ID as an argument, without --id"),
    ("checkout", "-o --output", "give the directory as the second argument"),
    ("verify", "--purge --fix", "--repair sets damage aside"),
    ("tag", "-l --list", "`snapdir tag` alone lists the tags"),
];

fn has_word(words: &str, word: &str) -> bool {
    words.split(' ').any(|other| other == word)
}

/// What to report for `error`, which clap made of `args`.
pub(crate) fn failure(error: &clap::Error, args: &[OsString]) -> Failure {
    let text = error.render().to_string();
    let lines = text.lines().take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let (tips, said): (Vec<_>, Vec<_>) =
        lines.map(str::trim).filter(|line| !line.is_empty()).partition(|line| line.starts_with("tip: "));
    let words: Vec<_> = args.iter().skip(1).filter_map(|arg| arg.to_str()).collect();
    let (top, mut hints) = (definitions(), Vec::new());
    let command = match error.get(ContextKind::InvalidSubcommand).map(ToString::to_string) {
        Some(word) if error.kind() == ErrorKind::InvalidSubcommand => meant(&top, &word)
            .inspect(|command| hints.push(format!("did you mean '{}'?", command.get_name()))),
        _ => words.iter().find_map(|word| top.find_subcommand(word)).inspect(|command| {
            // That an unknown flag could be passed as a value is hardly ever what was meant.
            let tips = tips.iter().filter(|tip| !tip.contains("as a value, use"));
            match habit(command.get_name(), error) {
                Some(hint) => hints.push(hint.to_owned()),
                None => hints.extend(tips.map(|tip| escape(tip.trim_start_matches("tip: ").as_bytes()))),
            }
        }),
    };
    if let Some(command) = command {
        hints.extend(nearest_example(command, &words).map(|line| format!("for example: {line}")));
        hints.push(format!("`snapdir {} --help` shows more", command.get_name()));
    } else if words.iter().any(|word| word.contains("://")) {
        hints.push("`snapdir fetch URL` downloads; `snapdir --help` lists the commands".to_owned());
    } else {
        hints.push("`snapdir --help` lists the commands".to_owned());
    }
    let message = match error.kind() {
        ErrorKind::MissingSubcommand => "no command was given".to_owned(),
        _ => escape(said.join(" ").trim_start_matches("error: ").as_bytes()),
    };
    Failure::new(ErrorClass::Usage, message).with_hint(hints.join("\n"))
}

/// The command that `word` is another name for, the start of, or a slip for.
fn meant<'a>(top: &'a clap::Command, word: &str) -> Option<&'a clap::Command> {
    let word = word.to_lowercase();
    if let Some((name, _)) = SYNONYMS.iter().find(|(_, others)| has_word(others, &word)) {
        return top.find_subcommand(name);
    }
    let visible = top.get_subcommands().filter(|command| !command.is_hide_set());
    let by_name =
        visible.filter_map(|command| Some((crate::snap::slip(&word, command.get_name())?, command)));
    by_name.min_by_key(|(distance, _)| *distance).map(|(_, command)| command)
}

fn habit(command: &str, error: &clap::Error) -> Option<&'static str> {
    let argument = error.get(ContextKind::InvalidArg)?.to_string();
    match (command, error.kind()) {
        ("ls", ErrorKind::MissingRequiredArgument) => Some("`snapdir list` shows the snapshots"),
        ("list" | "info", ErrorKind::UnknownArgument) if !argument.starts_with('-') => {
            Some("`snapdir ls SNAP` shows one snapshot, and --store LOCATION chooses another store")
        }
        (_, ErrorKind::UnknownArgument) => HABITS
            .iter()
            .find(|(commands, flags, _)| has_word(commands, command) && has_word(flags, &argument))
            .map(|(_, _, hint)| *hint),
        _ => None,
    }
}

/// The first of the examples that have most of the flags among `words`, without its comment.
fn nearest_example(command: &clap::Command, words: &[&str]) -> Option<String> {
    let shared =
        |line: &&str| words.iter().filter(|word| word.starts_with('-') && has_word(line, word)).count();
    let all = examples(command);
    Some(all.lines().rev().max_by_key(shared)?.split("  #").next()?.trim_end().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_guess_is_a_real_command_or_flag() {
        let top = definitions();
        for (name, others) in SYNONYMS {
            assert!(top.find_subcommand(name).is_some(), "{name}");
            others.split(' ').for_each(|other| assert!(top.find_subcommand(other).is_none(), "{other}"));
        }
        for (commands, flags, hint) in HABITS {
            for (name, flag) in commands.split(' ').flat_map(|c| flags.split(' ').map(move |f| (c, f))) {
                let error = definitions().try_get_matches_from(["snapdir", name, flag]).unwrap_err();
                assert_eq!(habit(name, &error), Some(*hint), "{name} {flag}");
            }
        }
    }
}
