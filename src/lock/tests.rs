use std::path::Path;

use snapdir_core::{Diagnose, ErrorClass};

use super::{Pins, read_pins, text};
use crate::Result;

/// The example in the specification.
fn example() -> &'static str {
    let spec = include_str!("../../spec/lockfile.md");
    spec.split_once("```json\n").unwrap().1.split_once("```").unwrap().0
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Pins> {
    read_pins(Path::new("snapdir.lock"), bytes.as_ref())
}

#[test]
fn the_example_prints_as_it_is_written_however_it_was_saved() {
    let windows = format!("\u{feff}{}", example().replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [example().as_bytes(), windows.as_bytes(), &utf16] {
        assert_eq!(String::from_utf8(text::print(&read(saved).unwrap())).unwrap(), example());
    }
}

#[test]
fn what_a_lock_file_must_not_hold_is_refused_by_name() {
    let path = r#""path": "data/corpus""#;
    let mut cases = Vec::new();
    for (to, reason) in [
        ("../x", "could lead out"),
        ("a/../../x", "could lead out"),
        ("a/.. /x", "could lead out"),
        ("/etc", "could lead out"),
        ("./", "own folder"),
        (".git/hooks", "version control"),
        ("sub/.GIT.", "version control"),
        (".g\u{200c}it", "version control"),
        ("GIT~1/hooks", "version control"),
        (r"a\\b", "backslash"),
        ("Digits", "overlaps"),
        ("./digits//train", "overlaps"),
        ("snapdir.lock", "overlaps the lock file"),
    ] {
        cases.push((path, format!(r#""path": "{to}""#), reason));
    }
    let url = "https://example.org/corpus.tar.gz";
    let others = [
        (url, "file:///etc/passwd", "no http, https or s3 URL"),
        (url, "../secret.tar", "could lead out"),
        (url, "Digits/corpus.tar", "lies in the path 'digits'"),
        (url, "https://me:hunter2@example.org/a", "password"),
        (url, "https://example.org/a?X-Amz-Signature=hunter2", "signature"),
        ("lab:/srv/store", "-oProxyCommand=x:y", "'-'"),
        ("lab:/srv/store", "https://me:hunter2@example.org/", "password"),
        ("strip_components", "header", "unknown field `header`"),
        ("\"remotes\"", "\"ssh_config\"", "unknown field `ssh_config`"),
        ("\"digits\": {", "\"corpus\": {", "a second pin is called 'corpus'"),
        ("\"digits\": {", "\"-rf\": {", "cannot be the name"),
        ("\"list\": true", "\"list\": false", "several sources"),
        ("\"version\": 1", "\"version\": 2, \"new\": 1", "it has version 2"),
        ("    \"digits\": {", "<<<<<<< HEAD\n\"digits\": {", "merge conflict at line"),
    ];
    cases.extend(others.map(|(from, to, reason)| (from, to.to_owned(), reason)));
    for (from, to, reason) in cases {
        let error = read(example().replacen(from, &to, 1)).err().unwrap_or_else(|| panic!("{to} passed"));
        let message = error.to_string();
        assert!(message.contains(reason) && !message.contains("hunter2"), "{to}: {message}");
        assert_eq!(error.class(), ErrorClass::Failed, "{to}");
    }
    assert_eq!(
        read(b"{\n\"caf\xe9\"").unwrap_err().to_string(),
        "snapdir.lock: the text is not UTF-8 at line 2"
    );
}

#[test]
fn mutation_of_a_lock_file_gives_a_safe_message_or_pins_that_round_trip() {
    snapdir_testkit::mutate(&[example()], |bytes| match read(bytes) {
        Ok(pins) => assert_eq!(read(text::print(&pins)).unwrap(), pins),
        Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
    });
}
