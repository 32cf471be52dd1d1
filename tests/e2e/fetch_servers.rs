//! Servers as they really behave. Each ends in the right tree, or in a message that names the cause.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use snapdir_testkit::http::{Content, Reply, Request, Server};
use snapdir_testkit::nginx::Nginx;

use crate::support::Sandbox;
use crate::support::dataset::{Dataset, KIB, sent_during};

type Manner = fn(&Content, &Request) -> Reply;

/// A stream, and an archive that is read by ranges, from servers of these manners.
fn survives(flags: &[&str], manners: &[Manner]) {
    for data in ["v.tar.gz", "v.zip"].map(Dataset::new) {
        for &manner in manners {
            data.expect(&data.serve(manner), flags);
            data.remove_store();
        }
    }
}

fn whole(content: &Content, request: &Request) -> Reply {
    content.reply(&request.without("range"))
}

#[test]
fn ranges_answered_with_200_always_or_sometimes() {
    survives(
        &[],
        &[
            whole,
            |content, request| {
                if request.index > 2 { whole(content, request) } else { content.reply(request) }
            },
            |content, request| {
                if request.index % 3 == 1 { whole(content, request) } else { content.reply(request) }
            },
        ],
    );
}

#[test]
fn a_server_that_loses_its_ranges_between_runs() {
    for name in ["big", "v.tar.gz", "v.zip"] {
        let data = Dataset::new(name);
        let size = data.size();
        let server = data.serve(move |content, request| match request.range(size) {
            _ if request.header("x-run").is_some() => whole(content, request),
            Some(range) if range.contains(&(size / 2)) => Reply::new(500, ""),
            _ => content.reply(request),
        });
        data.fetch(&server, &["--retries", "0", "--workers", "1"]).exits(75);
        data.expect(&server, &["--header", "X-Run: 2"]);
    }
}

#[test]
fn another_range_than_the_one_asked_for() {
    survives(
        &[],
        &[|content, request| {
            let asked = request.range(content.bytes().len()).unwrap();
            content.partial(match request.index % 3 {
                0 => asked.start.saturating_sub(777)..asked.end,
                1 => asked.start..asked.start + asked.len().div_ceil(2),
                _ => asked.start..asked.end + 999,
            })
        }],
    );
}

#[test]
fn status_416_is_the_end_if_the_total_is_what_came_and_else_a_change() {
    let data = Dataset::new("big");
    let size = data.size();
    let complete = data.serve(move |content, request| match request.index {
        0 => Reply::new(200, [&content.bytes()[..], b"x"].concat()).chunked().cut_after(size),
        _ => content.reply(request),
    });
    data.expect(&complete, &[]);
    let shrinking = data.serve(move |content, request| match request.range(size) {
        Some(range) if range.start > 0 => Reply::new(416, "").header("Content-Range", "bytes */5"),
        _ => content.reply(request),
    });
    data.fetch(&shrinking, &[]).exits(5).says("416");
}

#[test]
fn a_different_etag_on_each_node() {
    let data = Dataset::new("v.tar.gz");
    for nodes in [2, usize::MAX] {
        let server = data.serve(move |content, request| {
            content.reply_tagged(request, &format!("\"{}\"", request.index % nodes))
        });
        assert!(!data.expect(&server, &[]).says("the sampled bytes agree").stderr.contains("new version"));
    }
}

#[test]
fn a_signed_url_that_expires_is_renewed_and_resume_is_keyed_on_the_first_url() {
    let data = Dataset::new("v.tar.gz");
    let (size, uses) = (data.size(), [const { AtomicUsize::new(0) }; 100]);
    let storage = data.serve(move |content, request| {
        let (run, ticket) = request.target.split_once("?ticket=SECRET").unwrap();
        match request.range(size) {
            _ if request.method != "GET" => Reply::new(405, ""),
            _ if uses[ticket.parse::<usize>().unwrap()].fetch_add(1, SeqCst) > 3 => {
                Reply::new(403, "expired")
            }
            Some(range) if run == "/1" && range.start > size / 2 => Reply::new(500, ""),
            _ => content.reply(request),
        }
    });
    let base = storage.url("/");
    let front = Server::start(move |request| {
        Reply::redirect(&format!("{base}{}?ticket=SECRET{}", request.header("x-run").unwrap(), request.index))
    });
    let first =
        data.fetch(&front, &["--header", "X-Run: 1", "--retries", "0", "--workers", "1", "-v"]).exits(75);
    assert!(!first.stderr.contains("SECRET"), "{first:?}");
    let sent = sent_during(&storage, || data.expect(&front, &["--header", "X-Run: 2"]).says("resuming"));
    assert!(sent < size * 2 / 3 && front.requests().len() > 2);
}

#[test]
fn content_encoding_changes_neither_the_tree_nor_the_digest() {
    let data = Dataset::new("v.tar.gz");
    let labelled = data.serve(|content, request| content.reply(request).header("Content-Encoding", "gzip"));
    data.expect(&labelled, &["--sha256", &data.sum("sha256sum")]);

    for name in ["big", "v.tar", "v.tar.gz", "v.zip"] {
        let data = Dataset::new(name);
        data.sandbox.sh(&format!("gzip -1 <{name} >sent")).ok();
        let sent = data.sandbox.read("sent");
        let server = Server::start(move |_| {
            Reply::new(200, sent.clone()).chunked().header("Content-Encoding", "gzip")
        });
        data.expect(&server, &["--sha256", &data.sum("sha256sum")]);
    }
}

#[test]
fn no_length_gives_progress_without_a_percentage() {
    survives(&[], &[|content, request| whole(content, request).chunked()]);
    let data = Dataset::new("big");
    let run = data
        .expect(&data.serve(|content, request| whole(content, request).chunked().throttle(1_000_000)), &[]);
    assert!(!run.says("iB/s").stderr.contains('%'));
}

#[test]
fn cuts_and_stalls_are_survived_as_long_as_bytes_arrive() {
    survives(
        &["--retries", "2", "--timeout", "1"],
        &[|content, request| match request.index % 30 {
            5 => content.reply(request).stall_after(100 * KIB),
            _ => content.reply(request).cut_after(100 * KIB),
        }],
    );
    let data = Dataset::new("big");
    let silent = data.serve(|content, request| content.reply(request).stall_after(0));
    data.fetch(&silent, &["--retries", "0", "--timeout", "1"]).exits(75).says("timed out");
}

#[test]
fn nginx_that_allows_one_connection() {
    let data = Dataset::new("v.tar");
    for status in [429, 503] {
        // nginx sends a second's worth at once, so only a chunk larger than that keeps its connection busy.
        let directives = format!("limit_conn all 1; limit_conn_status {status}; limit_rate 1m;");
        let nginx = Nginx::with(&data.sandbox.path(""), &directives);
        assert_eq!(data.sandbox.run(&["fetch", &nginx.url("/v.tar")]).id(), data.id);
        let refusals = nginx.log().iter().filter(|logged| logged.status == status).count();
        assert!((1..10).contains(&refusals), "{refusals}");
    }
}

#[test]
fn a_page_or_a_pointer_in_place_of_an_archive_is_described() {
    let sandbox = Sandbox::new();
    let lfs = format!("version https://git-lfs.github.com/spec/v1\noid sha256:{}\nsize 9\n", "0".repeat(64));
    for (status, kind, body, words) in [
        (200, "text/html", "<!DOCTYPE html><title>Sign in</title>", "Sign in"),
        (202, "text/html", "<html><h1>Preparing your download</h1></html>", "Preparing your download"),
        (202, "application/json", "", "202"),
        (200, "text/plain", lfs.as_str(), "Git LFS pointer"),
    ] {
        let reply = Reply::new(status, body).header("Content-Type", kind);
        let server = Server::start(move |_| reply.clone());
        for name in ["/data.tar", "/data.tar.gz", "/data.zip"] {
            let run = sandbox.run(&["fetch", &server.url(name), "--retries", "0"]).says(words);
            assert!(run.code != Some(0) && run.stdout.is_empty(), "{run:?}");
        }
    }
    let server = Server::start(|_| Reply::new(202, "come back later"));
    sandbox.run(&["fetch", &server.url("/data.csv"), "--retries", "0"]).exits(75).says("202");
    assert_eq!(sandbox.run(&["list", "--json"]).json()["snapshots"], serde_json::json!([]));
}

#[test]
fn refusals_fail_at_once_and_temporary_statuses_are_retried() {
    let sandbox = Sandbox::new();
    for (status, code, requests) in
        [(401, 1, 1), (403, 1, 1), (404, 4, 1), (408, 75, 2), (429, 75, 2), (503, 75, 2)]
    {
        let server = Server::start(move |_| Reply::new(status, ""));
        sandbox
            .run(&["fetch", &server.url("/a.tar"), "--retries", "1"])
            .exits(code)
            .says(&format!("answered {status}"));
        assert_eq!(server.requests().len(), requests);
    }
}

#[test]
fn a_source_that_changes_once_is_read_anew_and_twice_exits_5() {
    let manners: [Manner; 3] = [
        |content, request| content.reply(request),
        |content, request| content.reply_tagged(request, "W/\"weak\""),
        |content, request| content.reply(request).without("ETag"),
    ];
    for name in ["big", "v.tar"] {
        let (old, new) = (Dataset::new(name), Dataset::within(Sandbox::new(), name, 2));
        for manner in manners {
            let versions = [old.content.clone(), new.content.clone()];
            let (both, changes) = (versions.clone(), AtomicUsize::new(0));
            let restless = Server::start(move |request| {
                let midway = request.range(usize::MAX) == Some(1024 * KIB..1280 * KIB);
                changes.fetch_add(midway.into(), SeqCst);
                manner(&both[changes.load(SeqCst) % 2], request)
            });
            new.fetch(&restless, &["--workers", "1"]).exits(5).says("changed");
            new.assert_no_snapshot();
            let once =
                Server::start(move |request| manner(&versions[usize::from(request.index > 4)], request));
            new.expect(&once, &[]).says("starting on the new version");
            new.remove_store();
        }
    }
}

#[test]
fn a_page_in_place_of_a_plain_file_is_kept_with_a_warning() {
    let sandbox = Sandbox::new();
    let server = Server::start(|_| Reply::new(200, "<!DOCTYPE html><title>Sign in</title>"));
    sandbox.run(&["fetch", &server.url("/data.csv")]).ok().says("warning: ").says("an HTML page: Sign in");
    assert!(!sandbox.run(&["fetch", &server.url("/index.html")]).ok().stderr.contains("warning"));
}
