//! Damage of every kind: `verify` names it, nothing serves it, and after a repair only what was lost comes again.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use snapdir_core::ObjectId;
use snapdir_core::store::{manifest_path, object_path};
use snapdir_testkit::http::{Content, Server};

use crate::ssh::Lab;
use crate::support::Sandbox;
use crate::upkeep::{assert_whole, gc, stored, two_snapshots};

/// Replaces a file of the store, which is read-only, with what `change` makes of it.
fn alter(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::remove_file(path).unwrap();
    fs::write(path, bytes).unwrap();
}

fn flip(path: &Path) {
    alter(path, |bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
    });
}

fn loose(sandbox: &Sandbox, file: &str) -> PathBuf {
    sandbox.store().join(object_path(&ObjectId::of(&sandbox.read(file))))
}

/// Changes the segment that holds `file`. `change` is told where its content starts.
fn alter_packed(sandbox: &Sandbox, file: &str, change: impl FnOnce(&mut Vec<u8>, usize)) {
    let content = sandbox.read(file);
    let find =
        |path: &PathBuf| fs::read(path).unwrap().windows(content.len()).position(|bytes| bytes == content);
    let segments = stored(sandbox, ".packs", ".pack");
    let (path, at) = segments.iter().find_map(|path| Some((path, find(path)?))).unwrap();
    alter(path, |bytes| change(bytes, at));
}

pub(crate) fn rot_packed(sandbox: &Sandbox, file: &str) {
    alter_packed(sandbox, file, |bytes, at| bytes[at + 1] ^= 1);
}

fn with_backup() -> (Sandbox, [String; 2]) {
    let (sandbox, ids) = two_snapshots();
    sandbox.sh("snapdir push a backup; snapdir push b backup").ok();
    (sandbox, ids)
}

/// How many objects a pull has to bring.
fn pull(sandbox: &Sandbox, snap: &str) -> u64 {
    sandbox.run(&["pull", "backup", snap, "--json"]).ok().json()["objects"].as_u64().unwrap()
}

#[test]
fn a_lost_object_is_named_never_served_and_alone_comes_again() {
    type Harm = fn(&Sandbox, &str);
    let harms: [(&str, &str, Harm); 4] = [
        ("large-1", "damaged", |sandbox, file| flip(&loose(sandbox, file))),
        ("large-1", "damaged", |sandbox, file| alter(&loose(sandbox, file), |bytes| bytes.truncate(9))),
        ("large-1", "missing", |sandbox, file| fs::remove_file(loose(sandbox, file)).unwrap()),
        ("small-15", "damaged", rot_packed),
    ];
    for (name, fault, harm) in harms {
        let ((sandbox, [a, b]), file) = (with_backup(), format!("a/{name}"));
        harm(&sandbox, &file);
        let hash = ObjectId::of(&sandbox.read(&file)).to_string();
        let whole =
            sandbox.run(&["verify"]).exits(3).says("--repair").prints(&format!("{fault} object {hash}\n"));
        whole.prints(&format!("  in {}: {name}\n", &a[..12])).prints(&format!("  in {}: {name}\n", &b[..12]));
        let report = sandbox.run(&["verify", "b", "--json"]).exits(3).json();
        let problem = json!({ "hash": hash, "fault": fault, "paths": [{ "snapshot": b, "path": name }] });
        assert_eq!((&report["problems"], &report["objects"]), (&json!([problem]), &json!(21)));

        assert_eq!(sandbox.run(&["cat", "a", name]).exits(3).stdout, "");
        sandbox.run(&["checkout", "a", "out"]).exits(3);
        sandbox.run(&["checkout", "a", "out", "--link"]).exits(3);
        assert!(!sandbox.path("out").exists());
        sandbox.run(&["export", "a"]).exits(3);
        sandbox.run(&["push", "a", "other"]).exits(3);
        sandbox.sh("snapdir send-pack a >a.pack").exits(3);
        assert_ne!(sandbox.sh("snapdir --store other receive-pack <a.pack").code, Some(0));
        sandbox.run(&["--store", "other", "ls", &a]).exits(4);

        sandbox.run(&["verify", "--repair"]).ok().says(&format!("{a} (a) is incomplete")).says(&b);
        sandbox.run(&["cat", "a", "small-0"]).exits(3).says("incomplete");
        assert_eq!(gc(&sandbox, &["--older-than", "0"])["freed_objects"], 0);
        assert_eq!(pull(&sandbox, "a"), 1);
        assert_eq!(sandbox.run(&["list"]).ok().stdout.matches("(incomplete)").count(), 1);
        // What `b` lacked came with `a`.
        sandbox.run(&["verify", "--repair"]).ok();
        assert_whole(&sandbox, "a");
        assert_whole(&sandbox, "b");
    }
}

#[test]
fn a_damaged_segment_loses_only_the_records_that_were_hit() {
    type Harm = fn(&mut Vec<u8>, usize);
    let harms: [(Harm, &str); 3] = [
        (|bytes, at| bytes[at - 20] ^= 0x40, "a header"),
        (|bytes, at| bytes[at..].iter_mut().take(4096).for_each(|byte| *byte = 0), "a sector"),
        (|bytes, at| bytes.truncate(at + 5), "the end"),
    ];
    for (harm, what) in harms {
        let (sandbox, _) = with_backup();
        alter_packed(&sandbox, "a/small-15", harm);
        let remains: Vec<u8> =
            stored(&sandbox, ".packs", ".pack").iter().flat_map(|p| fs::read(p).unwrap()).collect();
        let is_lost = |n: &u64| {
            let content = sandbox.read(&format!("a/small-{n}"));
            let record =
                [format!("obj {} {}\n", ObjectId::of(&content), content.len()).into_bytes(), content]
                    .concat();
            !remains.windows(record.len()).any(|bytes| bytes == record)
        };
        let lost = (0..20).filter(is_lost).count();
        sandbox.run(&["verify"]).exits(3).prints(": small-15\n").prints("damaged file .packs/");
        sandbox.run(&["verify", "--repair"]).ok();
        assert_eq!(pull(&sandbox, "a") + pull(&sandbox, "b"), lost as u64, "{what}");
        assert_whole(&sandbox, "b");

        // What was set aside stays for a while, however old the file is.
        sandbox.sh("touch -d '1 year ago' ../store/.damaged/*; snapdir gc").ok();
        assert_eq!(stored(&sandbox, ".damaged", ".pack").len(), 1);
        gc(&sandbox, &["--older-than", "0"]);
        assert_eq!(stored(&sandbox, ".damaged", "").len(), 0);
    }
}

#[test]
fn after_a_repair_the_same_fetch_writes_only_what_was_lost() {
    let (sandbox, [a, _]) = two_snapshots();
    sandbox.sh("tar czf a.tgz -C a .; rm -rf ../store").ok();
    let server = Server::serving(&Content::new(sandbox.read("a.tgz")));
    let url = server.url("/a.tgz");
    let files = || [stored(&sandbox, ".objects", ""), stored(&sandbox, ".packs", ".pack")].concat();
    for check in [&[][..], &["--id", &a]] {
        let fetch = || sandbox.run(&[&["fetch", &url, "--tag", "a"], check].concat()).id();
        assert_eq!(fetch(), a);
        rot_packed(&sandbox, "a/small-3");
        sandbox.run(&["verify", "--repair"]).ok().says(&format!("it came from {url}"));
        let before = files();
        assert_eq!(fetch(), a);
        let new: Vec<_> =
            files().iter().filter(|path| !before.contains(path)).flat_map(|p| fs::read(p).unwrap()).collect();
        let content = sandbox.read("a/small-3");
        let head = format!("SNAPPACK 1\nobj {} {}\n", ObjectId::of(&content), content.len());
        assert!(new == [head.as_bytes(), &content, b"end\n"].concat());
        assert_whole(&sandbox, "a");
    }
}

#[test]
fn a_lost_segment_is_named_by_its_paths() {
    let (sandbox, [_, b]) = with_backup();
    fs::remove_file(&stored(&sandbox, ".packs", ".pack")[1]).unwrap();
    let report = sandbox.run(&["verify", "--json"]).exits(3).json();
    assert_eq!(
        (report["problems"].as_array().unwrap().len(), &report["broken_snapshots"]),
        (10, &json!([b]))
    );
    sandbox.run(&["verify", "a"]).ok();
    sandbox.run(&["verify", "a", "--repair"]).ok().says("whole store").says(&b);
    assert_eq!(pull(&sandbox, "b"), 10);
    assert_whole(&sandbox, "b");
}

#[test]
fn indexes_locators_and_tags_are_repaired_without_loss() {
    type Harm = fn(&Path);
    let harms: [(&str, &str, Harm); 6] = [
        (".packs", ".idx", flip),
        (".packs", ".idx", |path| alter(path, Vec::clear)),
        (".locators", "", flip),
        (".locators", "", |path| alter(path, |bytes| bytes.truncate(40))),
        (".locators", "", |path| fs::remove_file(path).unwrap()),
        (".tags", "b", |path| alter(path, |bytes| bytes[3] = 0)),
    ];
    for (folder, suffix, harm) in harms {
        let (sandbox, _) = two_snapshots();
        let path = &stored(&sandbox, folder, suffix)[0];
        let before = fs::read(path).unwrap();
        harm(path);
        let report = sandbox.run(&["verify", "--json"]).exits(3).says("no snapshot has lost").json();
        assert_eq!(report["damaged_files"], json!([path.strip_prefix(sandbox.store()).unwrap()]));
        sandbox.run(&["checkout", "a", "out"]).ok();
        sandbox.run(&["verify", "--repair"]).ok().says("no snapshot has lost");
        assert!(folder != ".locators" || fs::read(path).unwrap() == before);
        sandbox.run(&["list"]).ok();
        assert_whole(&sandbox, "a");
    }
}

#[test]
fn gc_frees_nothing_while_a_manifest_is_lost() {
    for fault in ["damaged", "missing"] {
        let (sandbox, [a, _]) = with_backup();
        let path = sandbox.store().join(manifest_path(&a.parse().unwrap()));
        if fault == "damaged" {
            flip(&path)
        } else {
            fs::remove_file(path).unwrap()
        }
        sandbox.run(&["verify"]).exits(3).prints(&format!("{fault} manifest {a}"));
        sandbox.run(&["verify", "a"]).exits(if fault == "damaged" { 3 } else { 4 });
        sandbox.run(&["gc"]).exits(3).says(&format!("snapdir rm {a}"));
        sandbox.run(&["verify", "--repair"]).ok().says(&a);
        sandbox.run(&["gc"]).exits(3);
        sandbox
            .sh("cp -a ../store spare; snapdir --store spare rm a; snapdir --store spare gc")
            .ok()
            .prints("11 objects");
        assert_eq!(pull(&sandbox, "a"), 0);
        assert_whole(&sandbox, "a");
    }
}

#[test]
fn an_incomplete_snapshot_is_listed_and_can_be_given_up() {
    let (sandbox, [a, _]) = two_snapshots();
    rot_packed(&sandbox, "a/small-0");
    sandbox.sh("snapdir verify --repair; snapdir tag --delete a").ok();
    let list = sandbox.run(&["list", "--json"]).ok().json();
    let row = list["snapshots"].as_array().unwrap().iter().find(|row| row["incomplete"] == true).unwrap();
    assert_eq!((&row["id"], &row["files"]), (&json!(a), &json!(22)));
    sandbox.run(&["info"]).ok().prints("1, and 1 incomplete");
    sandbox.run(&["verify"]).exits(3).prints(": small-0\n");
    sandbox.run(&["verify", &a[..8]]).exits(3).says("incomplete");
    sandbox.run(&["rm", &a[..8]]).ok();
    assert_eq!(gc(&sandbox, &[])["freed_objects"], 10);
    assert_whole(&sandbox, "b");
}

#[test]
fn gc_never_copies_damage_and_keeps_the_sound_one_of_two_copies() {
    let (sandbox, _) = two_snapshots();
    let sound = fs::read(&stored(&sandbox, ".packs", ".pack")[0]).unwrap();
    rot_packed(&sandbox, "a/small-15");
    sandbox.run(&["rm", "a"]).ok();
    sandbox.run(&["gc"]).exits(3).says("verify --repair");
    fs::write(sandbox.store().join(format!(".packs/{:032x}.pack", u128::MAX)), sound).unwrap();
    sandbox.run(&["gc"]).ok();
    assert_whole(&sandbox, "b");
}

#[test]
fn over_ssh_verify_reads_and_the_rest_says_where_to_run() {
    let lab = Lab::new();
    let remote = format!("lab:{}", lab.here.store().display());
    lab.run(&["--store", &remote, "verify"]).ok().prints("4 objects sound");
    rot_packed(&lab.here, "v/a.b/run");
    lab.run(&["--store", &remote, "verify", "v1"]).exits(3).prints(": a.b/run\n");
    for command in [&["gc"][..], &["info"], &["rm", "v1"], &["verify", "--repair"]] {
        lab.run(&[command, &["--store", &remote]].concat()).exits(2).says("run it on that host");
    }
}
