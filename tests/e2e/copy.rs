//! `push` and `pull` between local stores.

use std::time::{Duration, Instant};

use serde_json::json;
use snapdir_testkit::noise;

use crate::support::{SAMPLE_ID, Sandbox};

fn with_sample() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    sandbox.run(&["stage", "v", "--tag", "v1"]).ok();
    sandbox
}

#[test]
fn a_push_sends_only_what_is_missing() {
    let sandbox = with_sample();
    assert_eq!(sandbox.run(&["push", "v1", "there"]).says("sent 4 objects (18 B)").id(), SAMPLE_ID);
    assert_eq!(sandbox.run(&["push", "dc6023", "there/"]).says("nothing to send").id(), SAMPLE_ID);
    sandbox.write("v/foo.txt", "changed\n");
    let id = sandbox.run(&["stage", "v"]).id();
    let moved = sandbox.run(&["push", &id, "there", "--json"]).ok().json();
    assert_eq!(
        moved,
        json!({ "id": id, "size": 26, "files": 5, "dry_run": false, "objects": 1, "bytes": 8, "manifest": true })
    );
    sandbox.run(&["--store", "third", "pull", "there", &id, "-o", "out"]).ok();
    sandbox.assert_same_tree("v", "out");
}

#[test]
fn a_dry_run_counts_and_creates_nothing() {
    let sandbox = with_sample();
    let pushed = sandbox.run(&["push", "v1", "there", "--dry-run"]).ok();
    assert_eq!(pushed.stdout, "would send 4 objects (18 B) and the manifest\n");
    let pulled = sandbox.run(&["--store", "there", "pull", "../store", "v1", "--dry-run", "-o", "out"]).ok();
    assert_eq!(pulled.stdout, "would receive 4 objects (18 B) and the manifest\n");
    assert!(!sandbox.path("there").exists() && !sandbox.path("out").exists());
}

#[test]
fn a_tag_travels_and_moves_only_by_force() {
    let sandbox = with_sample();
    sandbox.run(&["push", "v1", "there"]).ok();
    sandbox.write("v/new", "new\n");
    let id = sandbox.run(&["stage", "v", "--tag", "v1", "--force"]).id();
    sandbox.run(&["push", "v1", "there"]).exits(1).says("--force");
    sandbox.run(&["--store", "there", "ls", &id]).exits(4);
    sandbox.run(&["pull", "there", "v1"]).exits(1).says("--force");
    sandbox.run(&["push", "v1", "there", "--force"]).ok();
    assert_eq!(sandbox.run(&["--store", "third", "pull", "there", "v1"]).id(), id);
    assert_eq!(sandbox.run(&["--store", "third", "cat", "v1", "new"]).ok().stdout, "new\n");
}

#[test]
fn a_pull_records_its_source_and_a_push_no_path_of_this_machine() {
    let sandbox = with_sample();
    sandbox.run(&["push", "v1", "there"]).ok();
    let here = sandbox.path("").canonicalize().unwrap();
    sandbox.sh(&format!("grep -r '{}' there", here.parent().unwrap().display())).exits(1);
    sandbox.run(&["--store", "third", "pull", "there", "v1"]).ok();
    sandbox.run(&["--store", "third", "list", "--json"]).ok().prints("/work/there");
}

#[test]
fn a_partial_pull_moves_just_those_objects_under_an_id_of_its_own() {
    let sandbox = with_sample();
    let args =
        ["--store", "part", "pull", "../store", "v1", "--include", "/a/", "--exclude", "zero", "-o", "out"];
    let id = sandbox.run(&args).says("received 2 objects (8 B)").id();
    sandbox.sh("rm -r v/a.b v/foo.txt v/a/zero").ok();
    assert_eq!(sandbox.run(&["id", "v"]).id(), id);
    sandbox.assert_same_tree("v", "out");
    sandbox.run(&["--store", "part", "ls", "v1"]).exits(4);
    sandbox.run(&["--store", "part", "pull", "../store", "v1", "--include", "nothing"]).exits(4);
}

#[test]
fn a_pull_trusts_neither_the_manifest_nor_the_objects() {
    let sandbox = with_sample();
    sandbox.sh("cp -r ../store bad; find bad/.manifests -type f | xargs sed -i s/foo.txt/foo.exe/").ok();
    sandbox.run(&["--store", "new", "pull", "bad", "v1"]).exits(3).says(SAMPLE_ID);
    sandbox.sh("cp -r ../store rotten; grep -rl '^bar$' rotten | xargs sed -i 's/^bar$/baz/'").ok();
    sandbox.run(&["--store", "new", "pull", "rotten", "v1"]).exits(3).says("damaged");
    sandbox.run(&["--store", "new", "ls", SAMPLE_ID]).exits(4);
}

#[test]
fn a_pull_replaces_a_damaged_manifest() {
    let sandbox = with_sample();
    sandbox
        .sh("cp -r ../store there; find ../store/.manifests -type f | xargs sed -i s/foo.txt/foo.exe/")
        .ok();
    sandbox.run(&["ls", "v1"]).exits(3);
    sandbox.run(&["pull", "there", "v1"]).ok();
    sandbox.run(&["ls", "v1"]).ok().prints("foo.txt");
}

#[test]
fn the_bandwidth_limit_holds() {
    let sandbox = Sandbox::new();
    sandbox.write("d/file", noise(1, 1 << 20));
    let (id, start) = (sandbox.run(&["stage", "d"]).id(), Instant::now());
    sandbox.run(&["push", &id, "there", "--max-bandwidth", "1MiB"]).ok();
    assert!(start.elapsed() > Duration::from_millis(900));
}

#[test]
fn wrong_guesses_say_what_to_type() {
    let sandbox = with_sample();
    sandbox.run(&["push", "v2", "there"]).exits(4).says("did you mean the tag 'v1'");
    sandbox.run(&["push", "lab:/srv", "v1"]).exits(4).says("put 'v1' before");
    sandbox.run(&["push", "v", "there"]).exits(4).says("snapdir stage v");
    sandbox.run(&["push", "--store", "file:///nowhere", "v"]).exits(2).says("snapdir stage DIR");
    sandbox.run(&["push", "v1", "ada@lab"]).exits(2).says("colon");
    sandbox.run(&["push", "v1", "v"]).exits(1).says("store");
    sandbox.run(&["pull", "v1", "lab:/srv"]).exits(2).says("the store comes first");
    sandbox
        .run(&["pull", "--store", "file:///nowhere", "--id", SAMPLE_ID, "out"])
        .exits(2)
        .says("snapdir pull ");
    sandbox.run(&["pull", "nowhere", "v1"]).exits(4).says("no store at nowhere");
    assert!(!sandbox.path("there").exists());
}
