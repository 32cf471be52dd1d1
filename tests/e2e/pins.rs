//! `pin`, `restore`, `status` and `unpin`, as a researcher and a colleague use them.

use serde_json::json;
use snapdir_testkit::Sshd;

use crate::lists::Site;
use crate::support::{BIN, Run, SAMPLE_ID};

/// Starts a script in a folder that has only the lock file, with a store of its own.
pub(crate) const CLONE: &str = "rm -rf clone store2; mkdir clone; cp p/snapdir.lock clone
    export SNAPDIR_STORE=$PWD/store2; cd clone;";

/// Serves the sample as `s.tar.gz`, in the top folder `v1`. The project `p` pins it as `data`.
pub(crate) fn pinned() -> Site {
    let site = Site::of("echo a | gzip >a.gz; echo b | gzip >b.gz");
    site.here.sample("v1");
    site.sh("tar -czf www/s.tar.gz v1; mkdir p; cd p; snapdir pin data $U/s.tar.gz").ok();
    site
}

/// Runs `script`, which writes `www/s.tar.gz` anew. nginx's validators go by whole seconds.
fn republish(site: &Site, script: &str) {
    site.sh(&format!("was=$(stat -c %Y www/s.tar.gz); {script}; touch -d @$((was + 9)) www/s.tar.gz")).ok();
}

fn lock_of(site: &Site) -> serde_json::Value {
    serde_json::from_slice(&site.here.read("p/snapdir.lock")).unwrap()
}

#[test]
fn the_lock_file_alone_restores_identical_trees() {
    let site = pinned();
    site.here.assert_same_tree("v1", "p/data/v1");
    site.sh("mkdir p/sub; cd p/sub; snapdir pin pair $U/b.gz $U/a.gz?v=1 -o two; snapdir pin one $U/a.gz")
        .ok();
    let stripped = site.sh("cd p; snapdir pin flat $U/s.tar.gz --strip-components 1 --mirror $U/m").id();
    assert_eq!(stripped, SAMPLE_ID);

    let pins = lock_of(&site)["pins"].take();
    assert_eq!(pins["pair"]["path"], "sub/two");
    assert_eq!(
        pins["pair"]["sources"],
        json!([{"url": site.nginx.url("/a.gz?v=1")}, {"url": site.nginx.url("/b.gz")}])
    );
    assert_eq!(pins["one"]["options"], json!({"extract": true, "name": "a"}));
    assert_eq!((&pins["flat"]["files"], &pins["flat"]["size"]), (&json!(5), &json!(22)));
    let sorted = "import json; t = open('p/snapdir.lock').read()
assert t == json.dumps(json.loads(t), indent=2, sort_keys=True) + '\\n'";
    Run::of(site.here.program("python3").args(["-c", sorted])).ok();

    site.sh(&format!("{CLONE} snapdir status")).exits(3).prints("missing  pair (sub/two)");
    let restored = site.sh(&format!("{CLONE} snapdir restore --json")).ok().json();
    assert_eq!(
        (&restored["pins"][1]["id"], &restored["pins"][1]["from"]),
        (&json!(SAMPLE_ID), &json!("sources"))
    );
    site.here.assert_same_tree("p", "clone");
    site.sh("cd clone/sub; snapdir status").ok().prints("matches  data\nmatches  flat\n");
}

#[test]
fn restore_makes_no_request_if_the_store_or_the_directory_has_the_snapshot() {
    let site = pinned();
    let script = "cd p; rm -r data; snapdir restore --offline; rm data/v1/foo.txt; snapdir restore
                  snapdir --store ../empty restore; snapdir --store ../empty status";
    assert!(site.requests(|| site.sh(script).ok()).is_empty());
    site.here.assert_same_tree("v1", "p/data/v1");
    assert!(
        site.requests(|| site.sh(&format!("{CLONE} snapdir restore --offline")).exits(4).says("--offline"))
            .is_empty()
    );
}

#[test]
fn a_remote_serves_when_the_sources_are_gone() {
    let (site, sshd) = (pinned(), Sshd::start(BIN));
    let ssh = format!("export SNAPDIR_SSH_CONFIG={};", sshd.config().display());
    let id = lock_of(&site)["pins"]["data"]["id"].as_str().unwrap().to_owned();
    site.sh(&format!("{ssh} snapdir stage v1 --tag mine; snapdir push {id} lab:store")).ok();
    let pin = format!("{ssh} cd p; snapdir pin own --snapshot mine --from lab:store");
    site.sh(&pin).exits(4).says("snapdir push mine");
    assert_eq!(site.sh(&format!("{ssh} snapdir push mine lab:store >id; {pin}")).id(), SAMPLE_ID);
    site.sh(&format!("{ssh} {CLONE} snapdir restore --from ../nowhere")).ok().says("no store at ../nowhere");

    let Site { here, nginx } = site;
    drop(nginx);
    let before = sshd.connections();
    here.sh(&format!("{ssh} {CLONE} snapdir restore --from lab:store")).ok();
    here.assert_same_tree("p", "clone");
    assert_eq!(sshd.connections(), before + 1);
}

#[test]
fn a_relative_remote_is_kept_from_the_lock_files_folder() {
    let site = pinned();
    site.sh("snapdir stage v1 --tag mine; snapdir push mine shared; mkdir p/sub; cd p/sub
             snapdir pin own --snapshot mine --from ../../shared --no-checkout; test ! -e ../own")
        .ok();
    assert_eq!(lock_of(&site)["pins"]["own"]["remotes"], json!(["../shared"]));
    site.sh(&format!("{CLONE} snapdir restore own --offline")).ok();
    site.here.assert_same_tree("v1", "clone/own");
}

#[test]
fn one_changed_byte_exits_3_with_nothing_written() {
    let site = pinned();
    site.sh("cd p; snapdir pin pair $U/a.gz $U/b.gz; printf X | dd of=../www/b.gz bs=1 seek=12 conv=notrunc")
        .ok();
    site.sh(&format!("{CLONE} snapdir restore"))
        .exits(3)
        .says("pair: the source no longer")
        .says("not known");
    assert_eq!(site.sh("ls -A clone").stdout, "snapdir.lock\n");
    site.sh("cd p; snapdir restore --refresh").exits(3).says("changed  b.gz");
}

#[test]
fn a_repacked_archive_still_matches() {
    let site = pinned();
    let sum = "--sha256 $(sha256sum <../www/s.tar.gz | cut -c-64)";
    site.sh(&format!("cd p; snapdir pin forced $U/s.tar.gz --format tar.gz {sum}")).ok();
    assert_eq!(lock_of(&site)["pins"]["forced"]["options"]["format"], "tar.*");
    site.sh("cd p; snapdir unpin data; cp snapdir.lock ../forced.lock; snapdir pin data $U/s.tar.gz; snapdir unpin forced").ok();
    for repack in ["tar -c --mtime=@1 v1 | zstd", "tar -c v1", "zip -qr - v1"] {
        republish(&site, &format!("{repack} >www/s.tar.gz"));
        site.sh(&format!("{CLONE} snapdir restore; cp ../forced.lock .; snapdir --store ../store3 restore --lock forced.lock; rm -rf ../store3")).ok();
        site.here.assert_same_tree("v1", "clone/data/v1");
        site.here.assert_same_tree("v1", "clone/forced/v1");
    }
}

#[test]
fn the_id_alone_judges_a_source_in_which_a_pattern_no_longer_matches() {
    let site = pinned();
    site.sh("cd p; snapdir pin --update data --include /v1/a --exclude zero").ok();
    republish(&site, "rm v1/a/zero; tar -czf www/s.tar.gz v1");
    site.sh(&format!("{CLONE} snapdir restore; snapdir status")).ok();
    republish(&site, "mv v1 v2; tar -czf www/s.tar.gz v2");
    site.sh("cd p; snapdir restore --refresh").exits(3).says("removed  v1/a/copy");
}

#[test]
fn drift_in_modes_or_the_top_folder_is_named_as_such() {
    let site = pinned();
    let refresh = || site.sh("cd p; snapdir restore --refresh").exits(3);
    let cold = || site.sh(&format!("{CLONE} snapdir restore")).exits(3);
    republish(&site, "cp -a v1 v2; tar -czf www/s.tar.gz v2");
    refresh().says("only the top folder's name differs: it was 'v1' and is now 'v2'");
    cold().says("only modes or the top folder's name differ");
    republish(&site, "chmod 600 v1/foo.txt; tar -czf www/s.tar.gz v1");
    refresh().says("only modes differ").says("v1/foo.txt (644 -> 600)");
    cold().says("only modes or the top folder's name differ");
    republish(&site, "mv v1/foo.txt v1/bar.txt; tar -czf www/s.tar.gz v1");
    refresh().says("added    v1/bar.txt").says("removed  v1/foo.txt");
    cold().says("it was 5 files");
}

#[test]
fn local_edits_are_shown_and_kept_unless_forced() {
    let site = pinned();
    site.sh("cd p; snapdir pin other $U/a.gz; rm -r other; cd data/v1; echo mine >foo.txt; touch notes; rm a/zero").ok();
    site.sh("cd p; snapdir status")
        .exits(3)
        .prints("differs  data\n  missing  v1/a/zero\n  changed  v1/foo.txt\n");
    let status = site.sh("cd p; snapdir status data --json").exits(3).json();
    assert_eq!(status["pins"][0]["differences"][2], json!({"change": "extra", "path": "v1/notes"}));
    let unknown = site.sh("cd p; snapdir --store ../empty status data --json").exits(3).json();
    assert_eq!(
        (&unknown["pins"][0]["state"], &unknown["pins"][0]["differences"]),
        (&json!("differs"), &json!(null))
    );

    site.sh("cd p; snapdir restore").exits(1).says("--force");
    assert_eq!(site.here.read("p/data/v1/foo.txt"), b"mine\n");
    site.sh("cd p; snapdir status other/; snapdir restore --force; snapdir status").ok();
    site.here.assert_same_tree("v1", "p/data/v1");
}

#[test]
fn status_understands_links() {
    let site = Site::of("head -c 400000 /dev/urandom >big.bin");
    site.sh("snapdir pin big $U/big.bin --link; snapdir status; stat -c %h:%a big/big.bin")
        .ok()
        .prints("2:444");
}

#[test]
fn update_moves_a_pin_and_restore_follows_it_either_way() {
    let site = pinned();
    site.sh("cp p/snapdir.lock old.lock; cd p; snapdir pin --update data; cmp snapdir.lock ../old.lock")
        .says("unchanged")
        .ok();
    republish(&site, "echo new >v1/foo.txt; tar -czf www/s.tar.gz v1");
    site.sh("cd p; snapdir pin data $U/s.tar.gz; cmp snapdir.lock ../old.lock").ok();
    site.sh("cd p; snapdir pin data $U/a.gz").exits(1).says("--update");
    site.sh("cd p; snapdir pin --update data").ok().says("changed  v1/foo.txt");
    site.here.assert_same_tree("v1", "p/data/v1");

    site.sh("cp old.lock p/snapdir.lock; cd p; snapdir restore").ok();
    assert_eq!(site.here.read("p/data/v1/foo.txt"), b"foo\n");
    let moved = site.sh("cd p; snapdir pin --update data --strip-components 1 --json").ok().json();
    assert_eq!(moved["id"], site.sh("snapdir id v1").id());
    assert!(moved["previous"].is_string() && moved["changes"][0]["change"] == "added", "{moved}");
    site.sh("cd p; snapdir pin --update data $U/a.gz; cat data/a")
        .ok()
        .says("had --strip-components")
        .prints("a\n");
}

#[test]
fn update_takes_an_option_a_mirror_or_a_hash_for_the_pins_own_sources() {
    let site = pinned();
    let update = |args: &str| site.sh(&format!("cd p; snapdir pin --update {args}"));
    let whole = update("data").id();
    assert_eq!(update("data --strip-components 1").id(), SAMPLE_ID);
    assert_eq!(update("data --strip-components 0").id(), whole);
    for mirror in ["/old", "/new"] {
        update(&format!("data --mirror $U{mirror}")).ok();
        assert_eq!(lock_of(&site)["pins"]["data"]["sources"][0]["mirrors"], json!([site.nginx.url(mirror)]));
    }
    update("data --md5 $(md5sum <../www/a.gz | cut -c-32)").exits(3).says("MD5 does not match");
    update("data --md5 $(md5sum <../www/s.tar.gz | cut -c-32)").ok();

    site.sh("cd p; snapdir pin pair $U/a.gz $U/b.gz; cd ../www; sha256sum a.gz b.gz >SUMS; echo >>b.gz").ok();
    update("pair --checksums $U/SUMS").exits(3).says("b.gz: the SHA-256");
    update("pair --force-format-from-magic").exits(2).says("add --extract");
}

#[test]
fn restore_mends_a_repaired_store_from_a_directory_that_matches() {
    let site = Site::of("head -c 400000 /dev/urandom >big.bin");
    site.sh("snapdir pin big $U/big.bin").ok();
    site.here.damage_loose_objects();
    site.sh("snapdir verify --repair").ok().says("incomplete until you fetch, pull, restore");
    assert!(site.requests(|| site.sh("snapdir restore; snapdir verify").ok()).is_empty());
    site.sh("rm -r big; snapdir restore --offline; cmp big/big.bin www/big.bin; snapdir list")
        .ok()
        .prints(&site.nginx.url("/big.bin"));
}

#[test]
fn wrong_guesses_work_or_say_what_to_type() {
    let site = pinned();
    let id = site.sh("cd p; snapdir pin one $U/a.gz -o in/first").id();
    site.sh("cd p; rm -r in; snapdir restore in/first/; cd in/first; snapdir status .")
        .ok()
        .prints("matches  one");
    assert_eq!(site.sh("cd p; snapdir pin --update in/first/").id(), id);
    site.sh("cd p; snapdir pin one $U/a.gz").ok().says("one is pinned already");
    site.sh("cd p; snapdir status in").exits(4).says("it has data, one");
    site.sh("cd p; snapdir ls one").exits(4).says(&format!("is a pin, not a tag; its snapshot is {id:.12}"));
    site.sh("cd p; snapdir pin x ${U#http://}/a.gz").exits(4).says("has no scheme");
    site.sh("cd p; snapdir pin x ../v1").exits(2).says("`snapdir stage` it");
    site.sh("cd p; mkdir raw; cp ../www/a.gz raw; snapdir pin raw raw/a.gz --force")
        .exits(2)
        .says("the source 'raw/a.gz' lies in the path 'raw'");
    site.sh("cmp p/raw/a.gz www/a.gz").ok();
}

#[test]
fn unpin_leaves_the_directory() {
    let site = pinned();
    site.sh("cd p; snapdir unpin data typo").exits(4).says("it has data");
    site.sh("cd p; snapdir unpin data; snapdir status; test -f data/v1/foo.txt").ok();
    assert_eq!(lock_of(&site), json!({"pins": {}, "version": 1}));
    site.sh("snapdir restore --lock none.lock").exits(4).says("no lock file");
}

#[test]
fn pins_made_at_once_all_reach_the_lock_file() {
    let site = Site::of("echo a >a.txt");
    site.sh(
        "mkdir p; cd p; for n in $(seq 12); do snapdir pin n$n $U/a.txt & done; wait; ls -A | grep -v '^n'",
    )
    .ok()
    .prints("snapdir.lock\n");
    assert_eq!(lock_of(&site)["pins"].as_object().unwrap().len(), 12);
    assert_eq!(site.sh("ls -A p | wc -l").stdout.trim(), "13");
}

#[test]
fn the_guides_python_and_ci_steps_run() {
    let guide = include_str!("../../docs/pinning.md");
    let block = |language: &str| {
        guide.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0
    };
    let site = pinned();
    let id = site.sh("cd p; snapdir pin corpus $U/s.tar.gz -o in/corpus").id();
    site.here.write(
        "use.py",
        format!("{}print(corpus_id, (corpus / 'v1/foo.txt').read_text())\ndataset('x')", block("python")),
    );
    site.sh(&format!("{CLONE} python3 ../use.py"))
        .prints(&format!("{id} foo\n"))
        .says("RuntimeError: snapdir.lock has no pin");

    let steps: Vec<_> = block("yaml").lines().filter_map(|line| line.strip_prefix("  - run: ")).collect();
    let job = |tests: &str| site.sh(&format!("{CLONE} {}", steps.join("\n").replace("make test", tests)));
    job("cat data/v1/foo.txt").ok().prints("foo\n");
    job("rm data/v1/foo.txt").exits(3);
}
