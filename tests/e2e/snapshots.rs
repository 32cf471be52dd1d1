//! Making, naming and looking into snapshots: `init`, `id`, `manifest`, `stage`, `tag`, `list`, `ls`, `cat`, `diff`.

use serde_json::json;
use snapdir_testkit::noise;

use crate::support::{SAMPLE_ID, Sandbox};

fn staged() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    assert_eq!(sandbox.run(&["stage", "v", "--tag", "sample"]).id(), SAMPLE_ID);
    sandbox
}

#[test]
fn the_id_is_the_hash_of_the_manifest_and_needs_no_store() {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    assert_eq!(sandbox.run(&["id", "v/"]).id(), SAMPLE_ID);
    assert_eq!(sandbox.sh("snapdir manifest v | b3sum --no-names").id(), SAMPLE_ID);
    assert_eq!(sandbox.sh("(echo '# a note'; snapdir manifest v) | snapdir id -").id(), SAMPLE_ID);
    sandbox.sh("snapdir manifest v | tac | snapdir id -").exits(3);
    assert!(!sandbox.store().exists());
}

#[test]
fn flags_shape_the_tree_that_is_read() {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    sandbox.sh("chmod 700 v/a.b/run; mv v/foo.txt target; ln -s ../target v/foo.txt; : >v/x.tmp").ok();
    let flags = ["id", "v", "--exclude", "*.tmp", "--normalize-modes", "--follow-symlinks"];
    assert_eq!(sandbox.run(&flags).id(), SAMPLE_ID);
}

#[test]
fn the_default_store_is_in_the_data_directory() {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    sandbox
        .sh("SNAPDIR_STORE= snapdir stage v; snapdir list --store \"$XDG_DATA_HOME/snapdir\"")
        .ok()
        .prints("22 B");
}

#[test]
fn init_sets_the_pack_threshold() {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    sandbox.sh("snapdir init s --pack-threshold 0; snapdir stage v --store s").ok();
    assert_eq!(
        sandbox.read("s/.objects/49d/c87/0df/1de7fd60794cebce449f5ccdae575affaa67a24b62acb03e039db92"),
        b"foo\n"
    );
    sandbox.run(&["init", "--store", "s", "--pack-threshold", "1MiB"]).exits(1).says("exists");
    sandbox.run(&["init", "--pack-threshold", "lots"]).exits(2).says("1.5GiB");
    sandbox.run(&["init", "v"]).exits(1);
}

#[test]
fn a_tree_that_holds_the_store_is_staged_only_without_it() {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    sandbox.run(&["stage", "v", "--store", "v/a/s"]).exits(2).says("--exclude /a/s");
    assert_eq!(sandbox.run(&["stage", "v", "--store", "v/a/s", "--exclude", "/a/s"]).id(), SAMPLE_ID);
}

#[test]
fn tags_move_only_with_force() {
    let sandbox = staged();
    sandbox.run(&["stage", "v", "--tag", "sample"]).ok();
    let other = sandbox.run(&["id", "v/a"]).id();
    sandbox.run(&["stage", "v/a", "--tag", "sample"]).exits(1).says(&format!("tag --force sample {other}"));
    sandbox.run(&["tag", "sample", &other]).exits(1).says("--force");
    sandbox.run(&["tag", "old", "sample"]).ok();
    sandbox.run(&["tag", "--force", "sample", &other[..8]]).ok();
    assert_eq!(sandbox.run(&["tag"]).ok().stdout, format!("old     {SAMPLE_ID}\nsample  {other}\n"));
    assert_eq!(sandbox.run(&["tag", "old"]).id(), SAMPLE_ID);
    sandbox.run(&["tag", "--delete", "old"]).ok();
    assert_eq!(sandbox.run(&["tag", "--json"]).json(), json!({ "tags": [{ "tag": "sample", "id": other }] }));
    sandbox.run(&["tag", "--delete", "old"]).exits(4);
    sandbox.run(&["tag", "x", &"0".repeat(64)]).exits(4);
    sandbox.run(&["stage", "v", "--tag", "202401"]).exits(2).says("would read as an ID");
}

#[test]
fn list_shows_id_tags_size_files_source_and_date() {
    assert_eq!(Sandbox::new().run(&["list", "--json"]).ok().json(), json!({ "snapshots": [] }));
    let sandbox = staged();
    let mut row = sandbox.run(&["list", "--json"]).ok().json()["snapshots"][0].take();
    let created = row["created"].take();
    let source = sandbox.path("v").canonicalize().unwrap();
    let expected = json!({ "id": SAMPLE_ID, "tags": ["sample"], "size": 22, "files": 5, "source": source, "created": null, "incomplete": false });
    assert_eq!(row, expected);
    let date = created.as_str().unwrap();
    sandbox.sh(&format!("test $(($(date +%s) - $(date -d {date} +%s))) -lt 3600")).ok();
    sandbox.run(&["list"]).ok().prints(&format!("{SAMPLE_ID}  sample")).prints(date);
}

#[test]
fn ls_lists_paths_or_objects() {
    let sandbox = staged();
    let ls = |args: &[&str]| sandbox.run(&[&["ls", "sample"], args].concat()).ok().stdout;
    assert_eq!(ls(&["--depth", "1"]), "a.b/\na/\nfoo.txt\n");
    assert_eq!(ls(&["./a/"]), "a/copy\na/empty/\na/two words\na/zero\n");
    assert_eq!(ls(&["a.b/run", "-0"]), "a.b/run\0");
    assert!(ls(&["a.b", "-l"]).starts_with("F  755           10 bc1f407a"));
    let hashes = sandbox.sh("find v -type f -exec b3sum --no-names {} + | sort -u").ok().stdout;
    assert_eq!(sandbox.sh("snapdir ls --objects sample | sort").ok().stdout, hashes);
    sandbox.run(&["ls", "sample", "copy"]).exits(4).says("did you mean 'a/copy'");
    assert_eq!(sandbox.sh("snapdir manifest --snapshot sample | b3sum --no-names").id(), SAMPLE_ID);
}

#[test]
fn names_never_steer_the_terminal_and_survive_json() {
    let sandbox = Sandbox::new();
    sandbox.sh(r#"mkdir v; : >"v/$(printf '\033[2J\351')"; snapdir stage v --tag v1"#).ok();
    assert_eq!(sandbox.run(&["ls", "v1"]).ok().stdout, "\\x1b[2J\\xe9\n");
    assert_eq!(sandbox.run(&["ls", "v1", "--json"]).json()["entries"][0]["path_hex"], "1b5b324ae9");
}

#[test]
fn cat_follows_symlinks_only_inside_the_snapshot() {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    sandbox.sh("cd v; ln -s a d; ln -s ../foo.txt a/up; ln -s loop loop; ln -s ../v/foo.txt out; snapdir stage . --tag v1").ok();
    assert_eq!(sandbox.run(&["cat", "v1", "./d/two words"]).ok().stdout, "bar\n");
    assert_eq!(sandbox.run(&["cat", "v1", "d/up"]).ok().stdout, "foo\n");
    sandbox.run(&["cat", "v1", "loop"]).exits(4).says("loop of symlinks");
    sandbox.run(&["cat", "v1", "out"]).exits(4).says("out of the snapshot");
    sandbox.run(&["cat", "v1", "a"]).exits(2).says("snapdir ls v1 a`");
}

#[test]
fn cat_prints_not_one_byte_of_a_damaged_file() {
    let sandbox = Sandbox::new();
    sandbox.write("v/medium", noise(1, 1 << 20));
    sandbox.sh("cp v/medium v/large; truncate -s 40M v/large; snapdir stage v --tag v1").ok();
    sandbox.sh("snapdir cat v1 large | cmp - v/large; snapdir cat v1 medium | cmp - v/medium").ok();
    assert_eq!(sandbox.sh("(snapdir cat v1 large -q; echo $? >&2) | head -c 1 >/dev/null").stderr, "0\n");
    sandbox.damage_loose_objects();
    for name in ["medium", "large"] {
        assert_eq!(sandbox.run(&["cat", "v1", name]).exits(3).says(name).stdout, "");
    }
}

#[test]
fn diff_compares_snapshots_and_directories() {
    let sandbox = staged();
    assert_eq!(sandbox.run(&["diff", "sample", "v", "--exit-code"]).ok().stdout, "");
    sandbox.sh("cd v; echo x >foo.txt; chmod 600 a/copy; rmdir a/empty; mv a/zero a/null").ok();
    let expected = "mode     a/copy (644 -> 600)\nremoved  a/empty/\nadded    a/null\nremoved  a/zero\nchanged  foo.txt\n";
    assert_eq!(sandbox.run(&["diff", "sample", "v"]).ok().stdout, expected);
    let new = sandbox.run(&["stage", "v"]).id();
    assert_eq!(sandbox.run(&["diff", "dc6023", &new, "--exit-code"]).exits(1).stdout, expected);
    let change = &sandbox.run(&["diff", "sample", "./v", "--exclude", "a/", "--json"]).json()["changes"][0];
    assert_eq!((&change["change"], &change["path"]), (&json!("changed"), &json!("foo.txt")));
    sandbox.sh("mv v sample; snapdir diff sample sample").ok().says("write ./sample for the directory");
    sandbox.run(&["diff", "sample", "./sample", "--exit-code"]).exits(1);
}

#[test]
fn wrong_guesses_work_or_say_what_to_type() {
    let sandbox = staged();
    for name in [SAMPLE_ID.to_uppercase(), format!("{SAMPLE_ID} "), "DC6023".to_owned(), " sample".to_owned()]
    {
        sandbox.run(&["ls", &name]).ok().prints("foo.txt");
    }
    for name in ["sampel", "Sample", "sample/", "sam"] {
        sandbox.run(&["checkout", name, "out"]).exits(4).says("did you mean the tag 'sample'?");
    }
    sandbox.run(&["checkout", "out", "sample"]).exits(4).says("put 'sample' before 'out'");
    sandbox.run(&["cat", "foo.txt", "sample"]).exits(4).says("put 'sample' before 'foo.txt'");
    sandbox.run(&["tag", "sample", "fresh"]).exits(4).says("put 'fresh' before 'sample'");
    assert_eq!(sandbox.run(&["tag", SAMPLE_ID, "fresh"]).id(), SAMPLE_ID);
    sandbox.run(&["ls", "v"]).exits(4).says("snapdir stage v");
    sandbox.sh("mkdir 'my $data'; snapdir ls 'my $data'").exits(4).says("`snapdir stage 'my $data'`");
    sandbox.run(&["fetch", "my $data"]).exits(2).says("`snapdir stage 'my $data'`");
    sandbox.run(&["ls", "https://example.org/a.tar"]).exits(4).says("snapdir fetch");
    sandbox.run(&["ls", "sample", "--store", "other"]).exits(4).says("store is empty");
    sandbox.run(&["stage", "https://example.org/a.tar"]).exits(2).says("snapdir fetch");
    sandbox.run(&["ls", "sample:a"]).exits(4).says("`snapdir ls sample a`");
    sandbox.run(&["ls", "../store"]).exits(4).says("`snapdir list --store ../store`");
    sandbox.run(&["manifest", "sample"]).exits(4).says("--snapshot sample");
    sandbox.run(&["diff", "sample/", "v"]).exits(4).says("without a slash");
    sandbox.run(&["push", "sample", "lab"]).ok().says("a host needs a colon");
    sandbox.run(&["tag", "rm", "sample"]).ok().says("tag --delete");
    sandbox.run(&["fetch", "http:/127.0.0.1/a.tar"]).exits(4).says("write http://127.0.0.1/a.tar");
    sandbox.run(&["fetch", "lab:/a.tar"]).exits(4).says("snapdir pull");
    sandbox.run(&["id", "sample"]).exits(4).says("snapdir list");
    sandbox.run(&["stage", "v/foo.txt"]).exits(2).says("snapdir fetch");
    sandbox.run(&["checkout", "--id", SAMPLE_ID, "out"]).exits(2).says("for example: snapdir checkout");
    sandbox.run(&["checkout", "sample", "-o", "out"]).exits(2).says("for example: snapdir checkout");
    assert!(!sandbox.path("out").exists() && !sandbox.path("other").exists());
}
