//! What all commands share: help, usage errors, JSON, pipes and signals.

use std::io::{BufRead, BufReader};
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Run, SAMPLE_ID, Sandbox, signal};

#[test]
fn global_flags_work_before_and_after_the_command() {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    let before = sandbox.run(&["--json", "--jobs", "1", "id", "v"]).ok().json();
    assert_eq!(before, serde_json::json!({ "id": SAMPLE_ID, "size": 22, "files": 5 }));
    assert_eq!(sandbox.run(&["id", "v", "--json", "--quiet"]).ok().json(), before);
}

#[test]
fn help_shows_examples_before_the_usage() {
    let sandbox = Sandbox::new();
    for args in [&["--help"][..], &["id", "--help"], &["help", "id"]] {
        let help = sandbox.run(args).ok().prints("Global options:").stdout;
        assert!(help.find("Examples:\n  snapdir ").unwrap() < help.find("Usage:").unwrap(), "{help}");
    }
    sandbox.run(&[]).exits(2).says("Make and use snapshots:");
}

#[test]
fn a_usage_error_says_what_to_type() {
    let sandbox = Sandbox::new();
    sandbox.run(&["id"]).exits(2).says("<DIR>").says("hint: for example: snapdir id data");
    sandbox.run(&["manifets"]).exits(2).says("'manifest'");
    sandbox.run(&["prune"]).exits(2).says("did you mean 'gc'?");
    sandbox.run(&["fetch", "a", "--resume"]).exits(2).says("the same command resumes");
    sandbox.run(&["pin", "--update"]).exits(2).says("for example: snapdir pin --update corpus");
    sandbox.run(&["ls"]).exits(2).says("`snapdir list`");
    sandbox.run(&["https://example.org/a.tar"]).exits(2).says("snapdir fetch URL");
    sandbox.run(&["id", ".", "--store", ""]).exits(2).says("'--store' is empty");
    assert!(!sandbox.run(&["\x1b[2J\x07"]).exits(2).stderr.contains(['\x1b', '\x07']));
}

#[test]
fn errors_are_json_when_asked() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.run(&["id", "--json"]).exits(2).json_error()["class"], "usage");
    let error = sandbox.run(&["--json", "id", "absent"]).exits(4).json_error();
    assert_eq!((&error["class"], &error["code"]), (&"not-found".into(), &4.into()));
    assert!(error["message"].as_str().unwrap().contains("absent"));
}

#[test]
fn a_reader_that_left_is_no_error_but_a_full_disk_is() {
    let sandbox = Sandbox::new();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(Run::of(sandbox.command(&["manifest", ".", "-q"]).stdout(writer)).ok().stderr, "");
    sandbox.sh("snapdir manifest . >/dev/full").exits(75).says("standard output");
}

#[test]
fn progress_is_a_plain_line_off_a_terminal_and_a_signal_exits_130() {
    let sandbox = Sandbox::new();
    sandbox.sh("truncate -s 1T huge").ok();
    let mut child = sandbox.command(&["id", "."]).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    signal(&child, Signal::TERM);
    Run::wait(child).exits(130).says("progress is kept");
    assert!(line.contains("hashed ") && !line.contains(['\r', '\x1b']), "{line}");
}

/// A script on a terminal that is 30 columns wide. Its stdout is what the terminal is sent.
fn terminal(sandbox: &Sandbox, script: &str) -> Command {
    let mut command = sandbox.program("script");
    command.env("TERM", "xterm").args(["-qc", &format!("stty cols 30 rows 20; {script}"), "/dev/null"]);
    command
}

#[test]
fn errors_are_coloured_on_a_terminal_unless_no_color_is_set() {
    let sandbox = Sandbox::new();
    let shown = |script| Run::of(&mut terminal(&sandbox, script)).stdout;
    assert!(shown("snapdir id absent").starts_with("\x1b["));
    let plain = shown("NO_COLOR=1 snapdir id absent");
    assert!(plain.starts_with("error: ") && !plain.contains('\x1b'), "{plain}");
    assert!(shown("snapdir export any").contains("not for a terminal"));
}

#[test]
fn help_fits_a_narrow_terminal_but_for_the_lines_to_paste() {
    let sandbox = Sandbox::new();
    let script = "stty cols 50; export NO_COLOR=1; snapdir --help; snapdir restore --help";
    let shown = Run::of(&mut terminal(&sandbox, script)).prints("objects-needed").prints("--from").stdout;
    for line in shown.lines().filter(|line| !line.starts_with("  snapdir ")) {
        assert!(line.chars().count() <= 50, "{line}");
    }
}

#[test]
fn progress_fits_a_narrow_terminal_and_is_erased_before_an_error() {
    let sandbox = Sandbox::new();
    let script = "mkdir v; truncate -s 1T v/huge; NO_COLOR=1 snapdir id v & echo $! >pid; wait";
    let mut child = terminal(&sandbox, script).spawn().unwrap();
    let mut first = Vec::new();
    let mut terminal = BufReader::new(child.stdout.take().unwrap());
    terminal.read_until(b'\r', &mut first).unwrap();
    sandbox.sh("kill $(cat pid)").ok();
    let rest = std::io::read_to_string(terminal).unwrap();
    child.wait().unwrap();
    assert!(first.starts_with(b"hashed ") && first.len() <= 30, "{}", first.escape_ascii());
    assert!(rest.contains("\x1b[Jerror: interrupted"), "{rest:?}");
}
