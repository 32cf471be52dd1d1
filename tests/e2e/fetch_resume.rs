//! The same command again, after a failure or after success.

use std::fs;
use std::io::{BufRead, BufReader};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;
use snapdir_testkit::http::{Reply, Server};

use crate::support::dataset::{Dataset, KIB, MIB, sent_during};
use crate::support::mounted::Mounted;
use crate::support::{Run, Sandbox, signal, wait_until};

/// What a resume asks for again: its samples, and the end of a zip.
const OVERLAP: usize = 400 * KIB;
const CHECKPOINTS: &str = "$(find ../store -name 'checkpoint*')";

#[track_caller]
fn expect_only_the_rest(data: &Dataset, server: &Server, flags: &[&str]) {
    let sent = sent_during(server, || data.expect(server, flags).says("resuming"));
    assert!(sent < data.size() / 3 + OVERLAP, "{}: {sent} of {} again", data.name, data.size());
}

#[test]
fn every_form_goes_on_inside_a_large_file_without_downloading_it_again() {
    for name in [
        "big",
        "big.gz",
        "v.tar",
        "v.tar.gz",
        "v.tar.zst",
        "v.tar.xz",
        "v.tar.lz4",
        "v.tar.bz2",
        "v.zip",
        "v.7z",
    ] {
        let data = Dataset::new(name);
        expect_only_the_rest(&data, &data.cut_short(&[]), &[]);
    }
}

#[test]
fn a_hint_that_is_damaged_or_gone_is_dropped_with_a_notice() {
    let data = Dataset::new("v.tar.gz");
    let flip =
        |files: &str| format!("for f in {files}; do printf XXXX | dd of=$f bs=1 seek=30 conv=notrunc; done");
    for (damage, notice) in [
        (format!("truncate -s 40 {CHECKPOINTS}"), "dropped the saved progress"),
        (flip(CHECKPOINTS), "dropped the saved progress"),
        (format!("rm {CHECKPOINTS}"), "dropped the saved progress"),
        (flip("$(find ../store -name journal)"), "journal is damaged"),
        ("rm $(find ../store -name journal)".into(), "journal is damaged"),
        (flip("$(find ../store -name 'download.*')"), "is damaged"),
        ("rm $(find ../store -name 'download.*')".into(), "dropped the saved progress"),
        ("sed -i '1s/download 1/download 9/' $(find ../store -name 'download.*')".into(), "in a format"),
        ("rm -rf ../store/.packs".into(), "objects that it names are gone"),
        ("rm $(find ../store -path '*/.staging/*' -type f)".into(), "that file starts over"),
    ] {
        let server = data.cut_short(&[]);
        assert!(data.scratch().contains("/.staging/") && data.scratch().contains("/partial/"));
        data.sandbox.sh(&damage).ok();
        data.expect(&server, &[]).says(notice);
        data.remove_store();
    }
}

#[test]
fn a_checkpoint_of_a_newer_format_is_dropped() {
    let data = Dataset::new("v.tar");
    let server = data.cut_short(&[]);
    let mut newer = Vec::new();
    snapdir_util::record::append(&mut newer, b"snapdir checkpoint 2\n");
    for path in data.sandbox.sh(&format!("ls {CHECKPOINTS}")).ok().stdout.lines() {
        fs::write(data.sandbox.path(path), &newer).unwrap();
    }
    data.expect(&server, &[]).says("newer snapdir");
}

#[test]
fn damaged_bytes_of_an_earlier_run_are_fetched_again() {
    for (name, files) in [("big", "*/.staging/*"), ("v.tar.gz", "*/.staging/*"), ("v.tar.zst", "*.spool")] {
        let data = Dataset::new(name);
        let server = data.cut_short(&[]);
        let large = data.sandbox.sh(&format!("find ../store -path '{files}' -size +500k")).ok().stdout;
        let large = large.lines().next().expect("nothing was kept");
        data.sandbox.sh(&format!("printf XXXX | dd of={large} bs=1 seek=5000 conv=notrunc")).ok();
        data.expect(&server, &[]);
    }
}

#[test]
fn hints_can_be_deleted_under_a_running_fetch() {
    for name in ["big", "v.tar.gz", "v.tar.zst", "v.zip"] {
        let data = Dataset::new(name);
        let server = data.serve(|content, request| content.reply(request).throttle(2_000_000));
        let mut fetch = data.command(&server, &["-o", "out"]).spawn().unwrap();
        wait_until("it ends", || {
            data.sandbox.sh("rm -rf $(find ../store -name partial -prune); sleep 0.05");
            fetch.try_wait().unwrap().is_some()
        });
        Run::wait(fetch).ok().prints(&data.id);
        data.sandbox.assert_same_tree("v", "out");
    }
}

#[test]
fn restart_drops_the_hints() {
    let data = Dataset::new("v.tar.gz");
    let server = data.cut_short(&[]);
    let sent =
        sent_during(&server, || assert!(!data.expect(&server, &["--restart"]).stderr.contains("resuming")));
    assert_eq!(sent, data.size());
}

#[test]
fn workdir_holds_the_scratch_until_success() {
    let (data, flags) = (Dataset::new("v.tar.zst"), ["--workdir", "scratch"]);
    let server = data.cut_short(&flags);
    let spools = |dir| data.sandbox.sh(&format!("find {dir} -name '*.spool'")).ok().stdout;
    assert!(!spools("scratch").is_empty() && spools("../store").is_empty());
    expect_only_the_rest(&data, &server, &flags);
    assert_eq!(data.sandbox.sh("ls -A scratch").ok().stdout, "");
}

#[test]
fn two_runs_at_once_download_it_once() {
    let (data, held) = (Dataset::new("v.tar.gz"), Arc::new(AtomicBool::new(true)));
    let is_held = held.clone();
    let server = data.serve(move |content, request| {
        wait_until("both have started", || !is_held.load(SeqCst));
        content.reply(request)
    });
    let first = data.command(&server, &[]).spawn().unwrap();
    wait_until("the first asks", || !server.requests().is_empty());
    let mut second = data.command(&server, &[]).spawn().unwrap();
    let mut said = BufReader::new(second.stderr.take().unwrap()).lines();
    assert!(said.any(|line| line.unwrap().contains("waiting for it")));
    held.store(false, SeqCst);
    assert_eq!([Run::wait(first).id(), Run::wait(second).id()], [data.id.as_str(); 2]);
    assert_eq!((server.bytes_sent() as usize, data.scratch()), (data.size(), String::new()));
}

#[test]
fn ctrl_c_during_a_stall_saves_and_exits_130() {
    for name in ["big", "v.tar.gz", "v.tar.bz2", "v.zip"] {
        let data = Dataset::new(name);
        let broken = data.broken(Reply::stall_after);
        let fetch = data.command(&broken.server, &["--workers", "1", "--timeout", "1000"]).spawn().unwrap();
        wait_until("it stalls", || broken.server.bytes_sent() as usize >= data.size() * 2 / 3);
        signal(&fetch, Signal::INT);
        Run::wait(fetch).exits(130).says("progress is kept");
        data.assert_no_snapshot();
        let server = broken.mend();
        let sent = sent_during(&server, || data.expect(&server, &[]));
        assert!(sent < data.size() / 3 + 2 * OVERLAP, "{name}: {sent}");
    }
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_full_disk_exits_75_with_the_path_and_the_fetch_goes_on_once_there_is_room() {
    let Mounted(disk) = &Mounted::new("ext4", "24M");
    let place = disk.path("mnt/place").display().to_string();
    for (name, flag) in
        [("big", "--store"), ("v.tar.gz", "--store"), ("v.zip", "--store"), ("v.tar.zst", "--workdir")]
    {
        let data = Dataset::new(name);
        let server = data.serve(|content, request| content.reply(request).throttle(1_000_000));
        disk.sh("rm -rf mnt/place; fallocate -l 1500K mnt/room; cat /dev/zero >mnt/filler || :; sync -f mnt; rm mnt/room; sync -f mnt").ok();
        data.fetch(&server, &[flag, &place]).exits(75).says(&place).says("free some space");
        disk.sh("rm mnt/filler; sync -f mnt").ok();
        let sent = sent_during(&server, || assert_eq!(data.fetch(&server, &[flag, &place]).id(), data.id));
        assert!(sent < data.size(), "{name}: {sent}");
    }
}

#[test]
fn digests_hold_across_a_resume() {
    for name in ["big", "v.tar.gz", "v.zip"] {
        let data = Dataset::new(name);
        let flags = ["--sha256", &data.sum("sha256sum"), "--md5", &data.sum("md5sum")];
        expect_only_the_rest(&data, &data.cut_short(&flags), &flags);
    }
}

#[test]
fn a_digest_that_is_first_given_on_resume_is_still_of_all_bytes() {
    let data = Dataset::new("v.tar.gz");
    data.expect(&data.cut_short(&[]), &["--md5", &data.sum("md5sum")]);
}

#[test]
fn a_wrong_digest_shows_both_and_does_not_poison_the_next_try() {
    let data = Dataset::new("v.tar.gz");
    for (flag, program) in [("--sha256", "sha256sum"), ("--md5", "md5sum")] {
        let (right, wrong) = (data.sum(program), "0".repeat(data.sum(program).len()));
        let server = data.cut_short(&[flag, &wrong]);
        data.fetch(&server, &[flag, &wrong]).exits(3).says(&right).says(&wrong);
        data.assert_no_snapshot();
        data.expect(&server, &[flag, &right]);
        data.fetch(&server, &[flag, &wrong]).exits(3);
        data.remove_store();
    }
}

#[test]
fn an_id_and_a_digest_that_were_mixed_up_are_named() {
    let data = Dataset::new("v.tar.gz");
    let flags = ["--id", &data.sum("sha256sum")];
    let server = data.cut_short(&flags);
    data.fetch(&server, &flags).exits(3).says("pass it as --sha256");
    data.fetch(&server, &["--sha256", &data.id]).exits(3).says("pass it as --id");
    data.assert_no_snapshot();
}

#[test]
fn a_source_that_changed_between_runs_is_started_anew() {
    for name in ["big", "v.tar", "v.tar.gz", "v.zip"] {
        let (old, new) = (Dataset::new(name), Dataset::within(Sandbox::new(), name, 2));
        let server = old.cut_short(&[]);
        old.content.swap(new.content.bytes().to_vec());
        assert_eq!(old.fetch(&server, &[]).says("starting on the new version").id(), new.id);
        assert_eq!(old.scratch(), "");
    }
}

#[test]
fn a_finished_url_costs_one_conditional_request_and_offline_none() {
    let data = Dataset::new("v.tar.gz");
    let server = Server::serving(&data.content);
    data.fetch(&server, &["--offline"]).exits(4).says("without --offline");
    assert_eq!(server.requests().len(), 0);
    data.expect(&server, &[]);
    let asked = server.requests().len();
    assert_eq!(sent_during(&server, || data.expect(&server, &[]).says("unchanged")), 0);
    data.expect(&server, &["--offline"]);
    assert_eq!(server.requests().len(), asked + 1);
    assert!(server.requests()[asked].header("if-none-match").is_some());
    assert_eq!(sent_during(&server, || data.expect(&server, &["--refresh"])), data.size());

    let new = Dataset::within(Sandbox::new(), "v.tar.gz", 2);
    data.content.swap(new.content.bytes().to_vec());
    assert_eq!(data.fetch(&server, &[]).id(), new.id);
}

#[test]
fn an_id_from_the_store_says_when_the_url_was_not_contacted() {
    let data = Dataset::new("big");
    let (known, other) = (Server::serving(&data.content), Server::serving(&data.content));
    data.expect(&known, &[]);
    assert!(!data.expect(&known, &["--id", &data.id]).stderr.contains("not contacted"));
    data.expect(&other, &["--id", &data.id]).says("not contacted");
    assert_eq!(other.requests().len(), 0);
}

#[test]
fn a_zip_is_read_from_its_end_and_only_where_it_is_wanted() {
    let data = Dataset::new("v.zip");
    let server = Server::serving(&data.content);
    data.fetch(&server, &["--include", "z/**", "-o", "part"]).ok();
    data.sandbox.assert_same_tree("v/z", "part/z");
    assert!(server.requests()[0].header("range").unwrap().starts_with("bytes=-"));
    assert!((server.bytes_sent() as usize) < MIB);
}
