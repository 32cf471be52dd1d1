//! `fetch -o` into a new directory, whose small files are written while the archive streams.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use snapdir_testkit::http::{Content, Server};
use snapdir_testkit::noise;

use crate::support::mounted::Mounted;
use crate::support::{SAMPLE_ID, Sandbox, wait_until};

#[test]
fn members_that_later_ones_replace_do_not_reach_the_directory() {
    let sandbox = Sandbox::unprivileged();
    sandbox
        .sh("umask 022; mkdir -p old/t/d new/t/gone want
             cd old/t; for name in again link gone mode; do printf old >$name; done; echo hidden >d/x; chmod 0400 d/x
             cd ../../new/t; printf new >again; ln -s old link; echo in >gone/x; printf old >mode; chmod 755 mode
             cd ../..; tar -cf a.tar -C old t -C ../new t; tar -xpf a.tar -C want")
        .ok();
    for umask in ["022", "077"] {
        sandbox.sh(&format!("umask {umask}; snapdir fetch a.tar --refresh -o out{umask}")).ok();
        sandbox.assert_same_tree("want", &format!("out{umask}"));
    }
    let id =
        sandbox.sh("snapdir fetch a.tar -o part --strip-components 1 --exclude again --normalize-modes").id();
    assert_eq!(sandbox.run(&["id", "part"]).id(), id);
}

#[test]
fn a_fetch_that_fails_its_check_leaves_nothing() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir t here; seq 500 | split -l 1 - t/; tar -cf a.tar t").ok();
    for dir in ["here/out", "here/deep/out"] {
        sandbox.run(&["fetch", "a.tar", "-o", dir, "--id", SAMPLE_ID]).exits(3);
    }
    assert_eq!(sandbox.sh("ls -A here").ok().stdout, "");
}

#[test]
fn files_written_before_a_kill_are_checked_again() {
    let sandbox = Sandbox::new();
    (0..100).for_each(|n| sandbox.write(&format!("t/{n:03}"), noise(n, 100_000)));
    sandbox.sh("tar --sort=name -cf a.tar -C t .").ok();
    let (content, stalls) = (Content::new(sandbox.read("a.tar")), AtomicBool::new(true));
    let server = Server::start(move |request| {
        let is_late = request.range(10_000_000).is_some_and(|range| range.start > 5_000_000);
        let reply = content.reply_tagged(request, "\"1\"");
        if is_late && stalls.swap(false, Relaxed) { reply.stall_after(0) } else { reply }
    });
    let url = server.url("/a.tar");
    let args = ["fetch", &url, "-o", "out", "--workers=1", "--chunk-size=1M", "--no-adaptive-chunk-size"];
    let mut child = sandbox.command(&args).spawn().unwrap();
    wait_until("files are written", || sandbox.path(".out.snapdir-partial/001").exists());
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(!sandbox.path("out").exists());
    sandbox.write(".out.snapdir-partial/000", noise(999, 100_000));
    sandbox.run(&[&args[..], &["--timeout=1"]].concat()).ok();
    sandbox.assert_same_tree("t", "out");
    assert!(!sandbox.path(".out.snapdir-partial").exists());
}

#[test]
fn a_work_folder_does_not_outlive_its_use() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir t out .out.snapdir-partial; echo x | tee t/x >.out.snapdir-partial/x; tar -cf a.tar -C t .").ok();
    sandbox.run(&["fetch", "a.tar", "-o", "out"]).ok();
    assert_eq!(sandbox.sh("ls -A | xargs").ok().stdout, "a.tar out t\n");
}

#[test]
#[ignore = "needs root and a loop device"]
fn on_a_full_disk_the_work_folder_gives_its_room_to_the_store() {
    let Mounted(disk) = &Mounted::new("ext4", "64M");
    (0..150).for_each(|n| disk.write(&format!("t/{n}"), noise(n, 100_000)));
    disk.write("mnt/.out.snapdir-partial/earlier", noise(999, 45_000_000));
    disk.sh("tar -cf a.tar -C t .").ok();
    let args = ["fetch", "a.tar", "--store", "mnt/store", "-o", "mnt/out"];
    disk.run(&args).exits(75).says("full");
    disk.run(&args).ok();
    disk.assert_same_tree("t", "mnt/out");
}
