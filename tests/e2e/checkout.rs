//! `checkout` into new and existing directories.

use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;
use snapdir_testkit::noise;

use crate::support::{Run, SAMPLE_ID, Sandbox, signal, wait_until};

fn with_sample(sandbox: Sandbox) -> Sandbox {
    sandbox.sample("v");
    assert_eq!(sandbox.run(&["stage", "v", "--tag", "v1"]).id(), SAMPLE_ID);
    sandbox
}

fn inode(sandbox: &Sandbox, path: &str) -> u64 {
    sandbox.path(path).symlink_metadata().unwrap().ino()
}

fn names(sandbox: &Sandbox) -> String {
    sandbox.sh("ls -A | xargs").ok().stdout.trim_end().to_owned()
}

#[test]
fn every_kind_of_entry_comes_back_exactly_under_any_umask() {
    let sandbox = Sandbox::unprivileged();
    sandbox.sample("v");
    sandbox
        .sh(r#"cd v; ln -s foo.txt link; ln -s /nowhere//x/ dangling; printf foo.txt >same-as-link
               printf x >"$(printf 'Icon\r')"; printf y >"$(printf 'caf\351\nx')"; seq 200000 >big; cp big a/big
               chmod 666 foo.txt; chmod 400 a/big; chmod 1777 a/empty; chmod 2750 a.b; chmod 555 a; chmod 500 ."#)
        .ok();
    let id = sandbox.run(&["stage", "v"]).id();
    for umask in ["000", "077", "777"] {
        assert_eq!(sandbox.sh(&format!("umask {umask}; snapdir checkout {id} out{umask}/")).id(), id);
        sandbox.assert_same_tree("v", &format!("out{umask}"));
    }
    assert_eq!(names(&sandbox), "out000 out077 out777 v");
}

#[test]
fn setuid_is_dropped_unless_asked_for_and_an_inherited_setgid_is_cleared() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p v/d shared; echo x >v/d/x; chmod 6755 v/d/x; chmod 2775 shared; snapdir stage v --tag v1").ok();
    let modes = || sandbox.sh("cd shared/out; stat -c %a . d d/x | xargs").ok().stdout;
    sandbox.run(&["checkout", "v1", "shared/out"]).ok();
    assert_eq!(modes(), "755 755 755\n");
    sandbox.run(&["checkout", "v1", "shared/out"]).ok().says("already matches");
    sandbox.run(&["checkout", "v1", "shared/out", "--keep-setuid"]).ok();
    assert_eq!(modes(), "755 755 6755\n");
}

#[test]
fn holes_stay_holes() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("mkdir v; truncate -s 20M v/f; echo x >>v/f; truncate -s 40M v/f; snapdir stage v --tag v1")
        .ok();
    sandbox.run(&["checkout", "v1", "out"]).ok();
    sandbox.assert_same_tree("v", "out");
    assert!(sandbox.path("out/f").metadata().unwrap().blocks() * 512 < 1 << 20);
}

#[test]
fn an_empty_or_partial_directory_is_completed() {
    let sandbox = with_sample(Sandbox::new());
    sandbox.sh("mkdir -m 700 out; cd out; snapdir checkout v1 .").ok();
    sandbox.assert_same_tree("v", "out");
    sandbox.sh("rm -r out/a.b out/a/copy").ok();
    let kept = inode(&sandbox, "out/foo.txt");
    assert_eq!(sandbox.run(&["checkout", "v1", "out", "--json"]).ok().json()["written"], 2);
    sandbox.assert_same_tree("v", "out");
    assert_eq!(inode(&sandbox, "out/foo.txt"), kept);
    assert_eq!(sandbox.run(&["checkout", "v1", "out", "--json"]).ok().json()["matched"], true);
}

#[test]
fn a_directory_that_differs_is_left_alone_until_forced_and_then_only_differences_are_written() {
    let sandbox = with_sample(Sandbox::new());
    sandbox
        .sh("snapdir checkout v1 out; cd out; echo FOO >foo.txt; chmod 600 a/copy; ln a/copy ../other-name
             rm a/zero; mkdir -p a/zero/deep; rmdir a/empty; echo x >a/empty; mkfifo pipe; chmod 700 a.b")
        .ok();
    let state = || sandbox.sh("find out -printf '%p %i %m %T@\\n' | sort").ok().stdout;
    let (before, kept) = (state(), inode(&sandbox, "out/a.b/run"));
    let refusal = sandbox.run(&["checkout", "v1", "out"]).exits(1).says("--force");
    refusal.says("changed  foo.txt").says("extra    pipe").says("mode     a/copy (is 600, should be 644)");
    assert_eq!(state(), before);

    assert_eq!(sandbox.run(&["checkout", "v1", "out", "--force", "--json"]).ok().json()["written"], 3);
    sandbox.assert_same_tree("v", "out");
    assert_eq!(inode(&sandbox, "out/a.b/run"), kept);
    sandbox.sh("stat -c %a other-name").prints("600");
}

#[test]
fn a_changed_directory_mode_alone_needs_force() {
    let sandbox = with_sample(Sandbox::new());
    sandbox.sh("snapdir checkout v1 out; chmod 700 out").ok();
    sandbox.run(&["checkout", "v1", "out"]).exits(1).says("mode     . (is 700");
}

#[test]
fn read_only_and_closed_directories_are_updated_without_privileges() {
    let sandbox = with_sample(Sandbox::unprivileged());
    sandbox.sh("cp -a v w; echo new >w/a/copy; mkdir w/a/more; : >w/a/more/x; chmod -R a-w w").ok();
    sandbox.sh("snapdir stage w --tag v2; snapdir checkout v1 out; snapdir checkout v2 out --force").ok();
    sandbox.assert_same_tree("w", "out");
    sandbox.sh("chmod 0 out/a/more out/a.b out/foo.txt").ok();
    sandbox.run(&["checkout", "v2", "out"]).exits(1).says("unreadable foo.txt");
    sandbox.run(&["checkout", "v1", "out", "--force"]).ok();
    sandbox.assert_same_tree("v", "out");
}

#[test]
fn nothing_is_written_or_deleted_through_a_symlink() {
    let sandbox = with_sample(Sandbox::new());
    sandbox
        .sh("mkdir -m 700 beside out; echo mine >beside/copy; cp -a beside before; ln -s beside link
             ln -s ../beside out/a; ln -s ../beside/copy out/foo.txt; ln -s ../beside out/extra
             ln -s beside .new.snapdir-partial; mkdir .again.snapdir-partial; ln -s ../beside .again.snapdir-partial/a")
        .ok();
    sandbox.run(&["checkout", "v1", "out"]).exits(1);
    for dir in ["out", "again"] {
        sandbox.run(&["checkout", "v1", dir, "--force"]).ok();
        sandbox.assert_same_tree("v", dir);
    }
    sandbox.run(&["checkout", "v1", "link/", "--force"]).exits(1).says("is a symlink");
    sandbox.run(&["checkout", "v1", "new"]).exits(1).says("in the way");
    sandbox.assert_same_tree("before", "beside");
}

#[test]
fn no_store_is_ever_deleted() {
    let sandbox = with_sample(Sandbox::new());
    sandbox.run(&["--store", "out/store", "stage", "v"]).ok();
    sandbox
        .run(&["--store", "out/store", "checkout", SAMPLE_ID, "out", "-f"])
        .exits(1)
        .says("holds the store");
    sandbox
        .run(&["--store", "out/store", "checkout", SAMPLE_ID, "out/store/x"])
        .exits(1)
        .says("lies in the store");
    sandbox.run(&["checkout", "v1", "out", "--force"]).exits(1).says("would remove the store");
    sandbox.run(&["--store", "out/store", "cat", SAMPLE_ID, "foo.txt"]).ok().prints("foo");
}

#[test]
fn unusable_destinations_are_named() {
    let sandbox = with_sample(Sandbox::unprivileged());
    sandbox.sh("mkdir -m 555 closed; : >file").ok();
    sandbox.run(&["checkout", "v1", "closed/out"]).exits(1).says("closed/out").says("Permission denied");
    sandbox.run(&["checkout", "v1", "closed"]).exits(1).says("Permission denied");
    sandbox.run(&["checkout", "v1", "file", "--force"]).exits(1).says("not a directory");
    sandbox.run(&["checkout", "v1", "file/out"]).exits(1).says("file/out");
    sandbox.run(&["checkout", "v1", &"n".repeat(250)]).exits(1).says("too long");
    assert_eq!(names(&sandbox), "closed file v");
    sandbox.run(&["checkout", "v1", "some/new/parents"]).ok();
}

#[test]
fn damage_in_the_store_changes_nothing_at_the_destination() {
    let sandbox = with_sample(Sandbox::new());
    sandbox.write("w/big", noise(1, 1 << 20));
    sandbox.sh("echo new >w/foo.txt; snapdir stage w --tag v2; snapdir checkout v1 out").ok();
    sandbox.damage_loose_objects();
    sandbox.run(&["checkout", "v2", "new"]).exits(3).says("damaged");
    sandbox.run(&["checkout", "v2", "new", "--link"]).exits(3);
    sandbox.run(&["checkout", "v2", "out", "--force"]).exits(3);
    sandbox.assert_same_tree("v", "out");
    assert_eq!(names(&sandbox), "out v w");
}

#[test]
fn an_interrupted_checkout_goes_on_and_trusts_nothing_it_finds() {
    let sandbox = Sandbox::new();
    // Hashing the hole keeps the checkout busy after the other files, and takes no room.
    sandbox.sh("mkdir v; for n in 1 2 3 4; do yes $n | head -c 300K >v/$n; done; truncate -s 600M v/z; snapdir stage v --tag v1").ok();
    for (how, work) in [(Signal::KILL, ".out.snapdir-partial"), (Signal::INT, "out/.snapdir-partial")] {
        let child = sandbox.command(&["checkout", "v1", "out", "--jobs", "1"]).spawn().unwrap();
        wait_until("the last file is begun", || sandbox.path(work).join("z").exists());
        signal(&child, how);
        assert_eq!(Run::wait(child).code, (how == Signal::INT).then_some(130));
        assert!(!sandbox.path("out/1").exists());

        let kept = inode(&sandbox, &format!("{work}/1"));
        sandbox.sh(&format!("cd {work}; echo 9 >2; chmod 600 3; mkdir stray")).ok();
        sandbox.run(&["checkout", "v1", "out"]).ok().says("going on from 2 files");
        sandbox.assert_same_tree("v", "out");
        assert_eq!((inode(&sandbox, "out/1"), names(&sandbox).as_str()), (kept, "out v"));
        sandbox.sh("rm out/*").ok();
    }
}

#[test]
fn checkouts_to_one_directory_at_once_all_succeed() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir v; cd v; seq 500 | split -l 1; snapdir stage . --tag v1").ok();
    let children: Vec<_> =
        (0..4).map(|_| sandbox.command(&["checkout", "v1", "out"]).spawn().unwrap()).collect();
    children.into_iter().for_each(|child| drop(Run::wait(child).ok()));
    sandbox.assert_same_tree("v", "out");
    assert_eq!(names(&sandbox), "out v");
}

#[test]
fn a_subset_has_its_own_id() {
    let sandbox = with_sample(Sandbox::new());
    let id = sandbox.run(&["checkout", "v1", "out", "--include", "a/", "--exclude", "two*"]).id();
    sandbox.sh("rm -r v/a.b v/foo.txt v/a/two*").ok();
    sandbox.assert_same_tree("v", "out");
    assert_eq!(sandbox.run(&["id", "v"]).id(), id);
    sandbox.run(&["checkout", "v1", "none", "--include", "*.csv"]).exits(4).says("matches nothing");
}

#[test]
fn links_are_read_only_still_match_and_never_change_the_store() {
    let sandbox = Sandbox::new();
    sandbox.write("v/big", noise(1, 1 << 20));
    sandbox
        .sh("chmod 644 v/big; cp v/big v/run; chmod 755 v/run; echo x >v/small; snapdir stage v --tag v1")
        .ok();
    sandbox.run(&["checkout", "v1", "out", "--link"]).ok().says("copying 1 large file");
    let stat = || sandbox.sh("cd out; stat -c '%n %h %a' * | xargs").ok().stdout;
    assert_eq!(stat(), "big 2 444 run 1 755 small 1 644\n");
    sandbox.run(&["checkout", "v1", "out"]).ok().says("already matches");

    sandbox.sh("chmod 700 v/big; snapdir stage v --tag v2; snapdir checkout v2 out --force").ok();
    assert_eq!(stat(), "big 1 700 run 1 755 small 1 644\n");
    sandbox.sh("find ../store/.objects -type f -printf '%m'").prints("444");
    sandbox.sh("chmod 500 out/big; snapdir checkout v2 out").exits(1).says("mode     big");
}
