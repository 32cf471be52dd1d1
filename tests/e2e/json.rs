//! The `--json` fields are a promise, so `docs/scripting.md` must list exactly those that each command prints.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::Sandbox;

/// Commands whose stdout is data.
const DATA: [&str; 4] = ["cat", "export", "send-pack", "completions"];

/// In order: a row of the table, and a script whose result has every field of that row.
const RUNS: [(&str, &str); 26] = [
    ("init", "snapdir --json init"),
    ("id", "snapdir --json id v"),
    ("stage", "snapdir --json stage v --tag v"),
    ("fetch", "tar -cf v.tar -C v a; snapdir --json fetch v.tar --tag a"),
    ("checkout", "snapdir --json checkout v out"),
    ("manifest", "snapdir --json manifest v"),
    ("ls", "snapdir --json ls v"),
    ("ls --objects", "snapdir --json ls --objects v"),
    ("list", "snapdir --json list"),
    ("diff", "snapdir --json diff v a"),
    ("tag", "snapdir --json tag"),
    ("tag NAME …", "snapdir --json tag b a"),
    ("tag NAME …", "snapdir --json tag --delete b"),
    ("pin", "snapdir pin p v.tar >&2; tar -cf v.tar v; snapdir --json pin --update p"),
    ("restore", "snapdir --json restore"),
    ("status", "touch p/extra; ! snapdir --json status"),
    ("unpin", "snapdir --json unpin p"),
    ("info", "snapdir --json info"),
    ("push", "snapdir --json push v ./other"),
    ("pull", "snapdir --json pull ./other v"),
    ("receive-pack", "snapdir send-pack v | snapdir --json receive-pack"),
    ("objects-needed", "snapdir --json objects-needed"),
    ("version", "snapdir --json version"),
    ("verify", "rm -f other/.packs/*.pack; ! snapdir --json --store other verify"),
    ("rm", "snapdir --json rm a"),
    ("gc", "snapdir --json gc"),
];

/// The words in backticks, outside brackets. Those inside are values and explanations.
fn named(text: &str) -> BTreeSet<String> {
    let outside: String = text.split(['(', ')']).step_by(2).collect();
    outside.split('`').skip(1).step_by(2).map(str::to_owned).collect()
}

fn keys(value: &Value) -> BTreeSet<String> {
    match value {
        Value::Object(map) => map.keys().cloned().chain(map.values().flat_map(keys)).collect(),
        Value::Array(items) => items.iter().flat_map(keys).collect(),
        _ => BTreeSet::new(),
    }
}

fn documented(command: &str) -> BTreeSet<String> {
    let page = include_str!("../../docs/scripting.md").split_once("## JSON results").unwrap().1;
    let mut rows = page.lines().filter_map(|line| line.strip_prefix("| ")?.split_once(" | "));
    let (_, text) = rows.find(|(head, _)| named(head).contains(command)).expect(command);
    let mut fields = named(text);
    if text.contains("a pin") {
        fields.extend(named(page.lines().find(|line| line.starts_with("- A pin has")).unwrap()));
    }
    fields
}

#[test]
fn the_manual_lists_the_fields_of_every_command() {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    for (command, script) in RUNS {
        assert_eq!(keys(&sandbox.sh(script).ok().json()), documented(command), "{command}");
    }
    let reference = include_str!("../../docs/commands.md");
    let commands: Vec<_> = reference.lines().filter_map(|line| line.strip_prefix("## ")).skip(1).collect();
    assert!(commands.len() > DATA.len());
    for command in commands {
        assert!(DATA.contains(&command) || RUNS.iter().any(|(run, _)| *run == command), "{command}");
    }
}
