//! `rm`, `gc` and `info`, and the set-up that the other upkeep tests share.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};
use snapdir_testkit::http::{Content, Server};
use snapdir_testkit::noise;

use crate::support::{Run, SAMPLE_ID, Sandbox, wait_until};

pub(crate) const SMALL: usize = 2000;
/// Above the pack threshold.
pub(crate) const LARGE: usize = 300_000;

/// Writes `dir/small-N` for each N of `small`, and `dir/large-N` for each of `large`. Equal names get equal bytes.
pub(crate) fn tree(sandbox: &Sandbox, dir: &str, small: std::ops::Range<u64>, large: std::ops::Range<u64>) {
    small.for_each(|n| sandbox.write(&format!("{dir}/small-{n}"), noise(n, SMALL)));
    large.for_each(|n| sandbox.write(&format!("{dir}/large-{n}"), noise(!n, LARGE)));
    sandbox.sh(&format!("chmod -R u=rwX,go=rX {dir}")).ok();
}

/// A store with `a` and `b`, which share 10 of their 20 small files and 1 of their 2 large ones.
pub(crate) fn two_snapshots() -> (Sandbox, [String; 2]) {
    let sandbox = Sandbox::new();
    tree(&sandbox, "a", 0..20, 0..2);
    tree(&sandbox, "b", 10..30, 1..3);
    let ids = ["a", "b"].map(|name| sandbox.run(&["stage", name, "--tag", name]).id());
    (sandbox, ids)
}

/// The files in a folder of the store whose names end in `suffix`, largest first.
pub(crate) fn stored(sandbox: &Sandbox, folder: &str, suffix: &str) -> Vec<PathBuf> {
    let all = walkdir::WalkDir::new(sandbox.store().join(folder)).into_iter().flatten();
    let files = all.filter(|found| found.file_type().is_file()).map(walkdir::DirEntry::into_path);
    let mut files: Vec<_> = files.filter(|path| path.to_str().unwrap().ends_with(suffix)).collect();
    files.sort_by_cached_key(|path| std::cmp::Reverse(path.metadata().map_or(0, |metadata| metadata.len())));
    files
}

/// Asserts that the store verifies, and that the snapshot tagged `dir` checks out as `dir`.
#[track_caller]
pub(crate) fn assert_whole(sandbox: &Sandbox, dir: &str) {
    sandbox.run(&["verify"]).ok();
    sandbox.sh(&format!("rm -rf out; snapdir checkout {dir} out")).ok();
    sandbox.assert_same_tree(dir, "out");
}

pub(crate) fn gc(sandbox: &Sandbox, flags: &[&str]) -> Value {
    sandbox.run(&[&["gc", "--json"], flags].concat()).ok().json()
}

fn object_bytes(sandbox: &Sandbox) -> u64 {
    let files = [stored(sandbox, ".objects", ""), stored(sandbox, ".packs", ".pack")].concat();
    files.iter().map(|path| path.metadata().unwrap().len()).sum()
}

fn listing(sandbox: &Sandbox) -> String {
    sandbox.sh("find ../store -type f -printf '%p %s %T@\\n' | sort").ok().stdout
}

#[test]
fn gc_frees_what_a_removed_snapshot_alone_needed() {
    let (sandbox, [a, _]) = two_snapshots();
    assert_eq!(gc(&sandbox, &[])["freed_bytes"], 0);
    let removed = sandbox.run(&["rm", "a", "--json"]).ok().json();
    assert_eq!(removed, json!({ "removed": [{ "id": a, "tags": ["a"] }] }));
    sandbox.run(&["ls", &a]).exits(4);

    let (files, bytes) = (listing(&sandbox), object_bytes(&sandbox));
    let mut promised = gc(&sandbox, &["--dry-run"]);
    assert_eq!(listing(&sandbox), files);
    let report = gc(&sandbox, &[]);
    let freed = bytes - object_bytes(&sandbox);
    assert!(freed > (LARGE + 10 * SMALL) as u64);
    assert_eq!(
        report,
        json!({ "dry_run": false, "freed_objects": 11, "freed_bytes": freed, "spared_objects": 0, "rewritten_segments": 1 })
    );
    promised["dry_run"] = false.into();
    assert_eq!(promised, report);
    assert_eq!(stored(&sandbox, ".packs", ".idx").len(), 1);
    assert_whole(&sandbox, "b");

    let files = listing(&sandbox);
    assert_eq!(sandbox.run(&["gc"]).ok().stdout, "freed 0 B (0 objects)\n");
    assert_eq!(listing(&sandbox), files);
    sandbox.sh("snapdir rm b; snapdir gc").ok();
    let left = sandbox.sh("cd ../store; find . -mindepth 2; find . -type f | sort").ok();
    assert_eq!(left.stdout, "./.lock\n./.snapdir-store.json\n");
}

#[test]
fn gc_leaves_a_nearly_full_segment_and_joins_many_tiny_ones() {
    let sandbox = Sandbox::new();
    tree(&sandbox, "v", 0..100, 0..0);
    let first = sandbox.run(&["stage", "v"]).id();
    sandbox.sh(&format!("rm v/small-7; snapdir stage v --tag v; snapdir rm {first}")).ok();
    let (segments, report) = (stored(&sandbox, ".packs", ".pack"), gc(&sandbox, &[]));
    assert_eq!((&report["freed_objects"], &report["rewritten_segments"]), (&json!(1), &json!(0)));
    assert_eq!(stored(&sandbox, ".packs", ".pack"), segments);

    sandbox.sh("for n in $(seq 20); do echo $n >v/n; snapdir stage v --tag v --force; done").ok();
    assert_eq!(gc(&sandbox, &[])["rewritten_segments"], 21);
    assert_eq!(stored(&sandbox, ".packs", "").len(), 2);
    assert_whole(&sandbox, "v");
}

/// Has the store receive `pack` without its last bytes.
fn receive_cut(sandbox: &Sandbox, pack: &str) -> Run {
    sandbox.sh(&format!("head -c -100 {pack} | snapdir receive-pack")).exits(75)
}

#[test]
fn gc_keeps_unfinished_work_until_it_is_old() {
    let sandbox = Sandbox::new();
    tree(&sandbox, "v", 0..20, 0..2);
    sandbox.sh("snapdir --store there stage v --tag v; snapdir --store there send-pack v >v.pack").ok();
    let lacking = || sandbox.run(&["pull", "there", "v", "-n", "--json"]).ok().json()["objects"].clone();
    receive_cut(&sandbox, "v.pack");
    sandbox.run(&["gc"]).ok().says("keeping 22 objects");
    sandbox.sh("touch -d '6 days ago' ../store/.claims/*").ok();
    assert_eq!(gc(&sandbox, &[])["spared_objects"], 22);
    sandbox.run(&["gc", "--older-than", "5"]).exits(2).says("expected a unit");
    assert_eq!(gc(&sandbox, &["--older-than", "5d", "--dry-run"])["freed_objects"], 22);
    assert_eq!(lacking(), 0);
    sandbox.sh("touch -d '8 days ago' ../store/.claims/*").ok();
    assert_eq!(gc(&sandbox, &[])["freed_objects"], 22);
    assert_eq!(lacking(), 22);

    // Work that a later run finished is no longer unfinished.
    receive_cut(&sandbox, "v.pack");
    sandbox.sh("snapdir pull there v; snapdir rm v").ok();
    assert_eq!(gc(&sandbox, &[])["freed_objects"], 22);
}

#[test]
fn a_killed_fetch_resumes_after_gc_unless_it_was_given_up() {
    for (flags, resumes) in [(&[][..], true), (&["--older-than", "0"], false)] {
        let sandbox = Sandbox::new();
        tree(&sandbox, "v", 0..20, 0..20);
        sandbox.sh("tar cf v.tar -C v .").ok();
        let content = Content::new(sandbox.read("v.tar"));
        let stall = sandbox.path("stall");
        sandbox.write("stall", "");
        let server = Server::start(move |request| {
            let (reply, end) = (content.reply(request), 5_000_000);
            let start = request.range(content.bytes().len()).map_or(0, |range| range.start);
            if stall.exists() { reply.stall_after(end - start.min(end)) } else { reply }
        });
        let fetch = ["fetch", &server.url("/v.tar"), "--tag", "v", "--checkpoint-min-bytes", "100K"];
        let mut first = sandbox.command(&fetch).spawn().unwrap();
        wait_until("most objects have come", || stored(&sandbox, ".objects", "").len() >= 14);
        first.kill().unwrap();
        first.wait().unwrap();

        let report = gc(&sandbox, flags);
        assert!(
            report[if resumes { "spared_objects" } else { "freed_objects" }].as_u64() >= Some(12),
            "{report}"
        );
        let info = sandbox.run(&["info", "--json"]).ok().json();
        assert!(resumes || info["stored_bytes"] == 0 && info["scratch_bytes"] == 0, "{info}");
        sandbox.sh("rm stall").ok();
        let second = sandbox.run(&[&fetch[..], &["--json"]].concat()).ok().json();
        assert_eq!(second["outcome"], if resumes { "resumed" } else { "downloaded" });
        assert_whole(&sandbox, "v");
    }
}

#[test]
fn gc_forgets_the_downloads_of_a_removed_snapshot_and_no_others() {
    let site = crate::lists::Site::of("for name in a b c d e; do echo $name >$name; done");
    let records = || site.sh("ls ../store/.hints/urls | wc -l").ok().stdout;
    site.sh("snapdir fetch $U/a $U/b; snapdir fetch $U/c").ok();
    let before = records();
    site.sh("snapdir rm $(snapdir fetch $U/a $U/d) $(snapdir fetch $U/e); snapdir gc --dry-run").ok();
    assert_ne!(records(), before);
    site.sh("snapdir gc").ok();
    assert_eq!(records(), before);
    for sources in ["$U/a $U/b", "$U/c"] {
        assert_eq!(site.sh(&format!("snapdir fetch {sources} --json")).ok().json()["outcome"], "unchanged");
    }
}

#[test]
fn gc_seals_a_killed_writers_segment() {
    let (sandbox, _) = two_snapshots();
    let segment = &stored(&sandbox, ".packs", ".pack")[0];
    let whole = fs::read(segment).unwrap();
    sandbox.sh(&format!("rm -f ../store/.packs/*.idx '{}'", segment.display())).ok();
    fs::write(segment, [&whole[..whole.len() - 4], b"obj 12"].concat()).unwrap();
    assert_eq!(gc(&sandbox, &[])["freed_objects"], 0);
    assert!(fs::read(segment).unwrap() == whole);
    assert_whole(&sandbox, "a");
}

#[test]
fn rm_checks_every_argument_before_it_removes_anything() {
    let (sandbox, [a, b]) = two_snapshots();
    let count = || sandbox.run(&["list", "--json"]).ok().json()["snapshots"].as_array().unwrap().len();
    sandbox.sh("snapdir tag latest b").ok();
    sandbox.run(&["rm", "a", "latest"]).exits(1).says("other tags (b)").says("tag --delete latest");
    sandbox.run(&["rm", "a", "lates"]).exits(4).says("'latest'");
    sandbox.run(&["rm", "a", SAMPLE_ID]).exits(4);
    sandbox.run(&["rm", &a[..3]]).exits(2).says(&a);
    assert_eq!(count(), 2);
    for names in [&["latest", "--force"][..], &["latest", "b"], &[&b[..8]], &[&b, &b]] {
        sandbox.run(&[&["rm"], names].concat()).ok().says(&format!("removed {b} (b, latest)"));
        assert_eq!((count(), sandbox.run(&["tag"]).ok().stdout), (1, format!("a  {a}\n")));
        sandbox.sh("snapdir stage b --tag b; snapdir tag latest b").ok();
    }
}

#[test]
fn info_shows_what_sharing_saves() {
    let (sandbox, _) = two_snapshots();
    let size =
        sandbox.sh("cd ../store; find .objects .packs .manifests .locators -type f -exec cat {} + | wc -c");
    assert_eq!(
        sandbox.run(&["info", "--json"]).ok().json(),
        json!({
            "store": sandbox.store(), "snapshots": 2, "incomplete": 0, "objects": 33,
            "content_bytes": 40 * SMALL + 4 * LARGE, "distinct_bytes": 30 * SMALL + 3 * LARGE,
            "saved_bytes": 10 * SMALL + LARGE,
            "stored_bytes": size.ok().stdout.trim().parse::<u64>().unwrap(), "scratch_bytes": 0,
        })
    );
    sandbox.run(&["info"]).ok().prints("sharing saves  312.5 KiB (25%)");
}

#[test]
fn a_store_without_a_marker_stays_loose() {
    let sandbox = Sandbox::new();
    tree(&sandbox, "a", 0..3, 0..0);
    tree(&sandbox, "b", 2..4, 0..0);
    sandbox
        .sh("mkdir -p ../store/.objects; snapdir stage a --tag a; snapdir stage b --tag b; snapdir rm a")
        .ok();
    assert_eq!(gc(&sandbox, &[])["freed_bytes"], 2 * SMALL);
    sandbox.run(&["verify", "--repair"]).ok();
    assert!(
        !sandbox.store().join(".packs").exists() && !sandbox.store().join(".snapdir-store.json").exists()
    );
    assert_whole(&sandbox, "b");
}

#[test]
fn upkeep_refuses_what_is_not_its_store() {
    let (sandbox, _) = two_snapshots();
    sandbox.sh(r#"snapdir rm b; echo '{"format":7,"shape":"new"}' >../store/.snapdir-store.json"#).ok();
    let before = listing(&sandbox);
    for command in [&["gc"][..], &["info"], &["rm", "a"], &["verify", "--repair"], &["verify"]] {
        sandbox.run(command).exits(1).says("format 7").says("newer snapdir");
        sandbox.run(&[command, &["--store", "typo"]].concat()).exits(4).says("there is no store at");
        sandbox.run(&[command, &["--store", "a"]].concat()).exits(1).says("not a snapdir store");
    }
    for command in [&["list"][..], &["stage", "b"], &["checkout", "a", "out"]] {
        sandbox.run(command).exits(1).says("format 7");
    }
    assert!(listing(&sandbox) == before && !sandbox.path("typo").exists());
}
