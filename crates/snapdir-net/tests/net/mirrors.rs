//! Several URLs for one file.

use std::time::Duration;

use snapdir_net::{ErrorClass, Plan};
use snapdir_testkit::http::{Content, Reply, Server};

use crate::support::*;

fn mirrored(primary: &Server, mirror: &Server) -> Plan {
    let mut plan = plan(primary);
    plan.mirrors = vec![url(mirror.url("/copy"))];
    plan
}

/// Serves the first request and the small samples, and fails the rest.
fn dying(content: &Content) -> Server {
    serve(content, |content, request| match request.range(usize::MAX) {
        Some(range) if range.start > 0 && range.len() > 4 * KIB => Reply::new(500, ""),
        _ => content.reply(request),
    })
}

fn retagged(content: &Content) -> Server {
    serve(content, |content, request| content.reply_tagged(request, "\"another\""))
}

#[test]
fn a_dead_primary_is_no_failure() {
    let content = noise(1, MIB);
    for status in [404, 500] {
        let (primary, user) = (Server::start(move |_| Reply::new(status, "")), User::new());
        user.expect(&mirrored(&primary, &retagged(&content)), &content);
        user.noticed(&format!("answered {status}"));
    }
}

#[test]
fn a_mirror_with_another_file_is_dropped() {
    let content = noise(1, MIB);
    let mut other_end = content.bytes().to_vec();
    other_end[MIB - 1] ^= 1;
    for (other, why) in [(noise(1, MIB + 1), "1048577 bytes"), (Content::new(other_end), "differ")] {
        let (primary, mirror, user) = (Server::serving(&content), Server::serving(&other), User::new());
        let mut plan = mirrored(&primary, &mirror);
        (plan.hashed, plan.tail_first) = (true, why == "1048577 bytes");
        let download = user.open(&plan);
        download.want(Vec::new());
        eventually(|| user.log.notices.lock().contains("dropping the mirror"));
        user.noticed(why);
        assert!(read(&download, 0..usize::MAX).unwrap() == *content.bytes());
    }
}

#[test]
fn a_mirror_goes_on_where_another_stopped_if_etags_agree_or_a_hash_will_check() {
    let content = noise(1, MIB);
    for (mirror, hashed) in [(Server::serving(&content), false), (retagged(&content), true)] {
        let primary = dying(&content);
        let mut plan = mirrored(&primary, &mirror);
        plan.hashed = hashed;
        User::new().expect(&plan, &content);
        assert!(mirror.bytes_sent() < MIB as u64);
    }
}

#[test]
fn otherwise_one_mirror_serves_the_whole_file() {
    let (content, user) = (noise(1, MIB), User::new());
    let (primary, mirror) = (dying(&content), retagged(&content));
    let plan = mirrored(&primary, &mirror);
    let download = user.open(&plan);
    assert_eq!(read(&download, 0..usize::MAX).unwrap_err().class(), ErrorClass::Temporary);
    assert!(download.has_reserve());
    assert!(mirror.bytes_sent() < 32 * KIB as u64);
    user.expect(&plan, &content);
    assert!(mirror.bytes_sent() > MIB as u64);
}

#[test]
fn saved_bytes_are_not_continued_by_a_mirror_that_nothing_vouches_for() {
    let content = noise(1, 2 * MIB);
    for hashed in [false, true] {
        let (primary, mirror) = (Server::serving(&content), retagged(&content));
        let (_folder, mut plan) = crate::resume::half_done(&primary);
        let gone = Server::start(|_| Reply::new(404, ""));
        (plan.parts, plan.mirrors, plan.hashed) =
            (vec![url(gone.url("/"))], vec![url(mirror.url("/"))], hashed);
        let download = User::new().open(&plan);
        assert_eq!(download.info().resumed, hashed);
        assert!(read(&download, 0..usize::MAX).unwrap() == *content.bytes());
    }
}

#[test]
fn a_faster_mirror_gets_more_and_takes_over_from_a_stalled_one() {
    let content = noise(1, 4 * MIB);
    let slow = serve(&content, |content, request| content.reply(request).stall_after(8 * KIB));
    let fast = Server::serving(&content);
    User::with(|options| options.stall_timeout = Duration::ZERO).expect(&mirrored(&fast, &slow), &content);
    User::with(|options| options.stall_timeout = Duration::ZERO).expect(&mirrored(&slow, &fast), &content);
    assert!(slow.bytes_sent() < MIB as u64);
}

#[test]
fn a_failing_mirror_rests_and_is_tried_again() {
    let content = noise(1, MIB);
    let mirror = serve(&content, |content, request| match request.index {
        0..3 | 9 => Reply::new(502, ""),
        _ => content.reply(request),
    });
    User::new().expect(&mirrored(&dying(&content), &mirror), &content);
}

#[test]
fn a_mirror_with_another_file_never_takes_over() {
    let content = noise(1, MIB);
    for (other, same_run) in [(noise(1, MIB + 1), true), (noise(2, MIB), true), (noise(2, MIB), false)] {
        let (mut user, folder) = (User::new(), tempfile::tempdir().unwrap());
        let (primary, wrong, right) = (dying(&content), Server::serving(&other), retagged(&content));
        let mut plan = in_folder(mirrored(&primary, &wrong), &folder);
        plan.mirrors.push(url(right.url("/copy")));
        let download = user.open(&plan);
        read(&download, 0..usize::MAX).unwrap_err();
        download.flush().unwrap();
        drop(download);
        let gone = Server::start(|_| Reply::new(404, ""));
        if !same_run {
            (user, plan.parts) = (User::new(), vec![url(gone.url("/"))]);
        }
        user.expect(&plan, &content);
        user.noticed("dropping the mirror");
    }
}

#[test]
fn a_primary_that_answers_with_a_page_does_not_lead() {
    let (content, user) = (noise(1, MIB), User::new());
    let parked = Server::start(|_| {
        Reply::new(200, "<html><title>Domain for sale</title></html>").header("Content-Type", "text/html")
    });
    let mislabelled =
        serve(&content, |content, request| content.reply(request).header("Content-Type", "text/html"));
    user.expect(&mirrored(&parked, &mislabelled), &content);
    user.noticed("Domain for sale");
}
