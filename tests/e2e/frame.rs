//! What all commands share: help, usage errors, JSON, pipes and signals.

use std::io::{BufRead, BufReader};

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
