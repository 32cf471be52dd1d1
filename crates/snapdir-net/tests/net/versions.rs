//! A source that changes during a run, or between two finished ones.

use std::time::SystemTime;

use snapdir_net::{Download, ErrorClass, Opened, Plan};
use snapdir_testkit::http::{Content, Reply, Request, Server};

use crate::support::*;

#[test]
fn a_change_during_a_run_is_an_error_whatever_the_validators() {
    let manners: [fn(&Content, &Request) -> Reply; 4] = [
        |content, request| content.reply(request),
        |content, request| content.reply(&request.without("if-range")),
        |content, request| content.reply_tagged(request, "W/\"weak\""),
        |content, request| content.reply(request).without("ETag"),
    ];
    for manner in manners {
        for (length, from) in [(MIB, 1), (MIB, 7), (MIB + 1, 3)] {
            let (old, new) = (noise(1, MIB), noise(2, length));
            let server =
                Server::start(move |request| manner(if request.index < from { &old } else { &new }, request));
            assert_eq!(User::new().fetch(&plan(&server)).unwrap_err().class(), ErrorClass::Changed);
        }
    }
}

#[test]
fn if_range_carries_a_strong_etag_or_else_the_date() {
    const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    let content = noise(1, 200 * KIB);
    for (etag, expected) in [("\"strong\"", "\"strong\""), ("W/\"weak\"", DATE)] {
        let server = serve(&content, move |content, request| {
            content.reply_tagged(&request.without("if-range"), etag).header("Last-Modified", DATE)
        });
        User::new().expect(&plan(&server), &content);
        assert_eq!(server.requests()[1].header("if-range"), Some(expected));
    }
}

#[test]
fn a_write_after_the_start_is_a_change_even_if_the_samples_agree() {
    let server = serve(&noise(1, MIB), |content, request| {
        let (etag, day) = if request.index == 0 { ("\"a\"", "Sun, 06") } else { ("\"b\"", "Tue, 08") };
        let reply = content.reply_tagged(request, etag).header("Date", "Mon, 07 Nov 1994 08:00:00 GMT");
        reply.header("Last-Modified", format!("{day} Nov 1994 08:00:00 GMT"))
    });
    assert_eq!(User::new().fetch(&plan(&server)).unwrap_err().class(), ErrorClass::Changed);
}

#[test]
fn verify_tells_a_changed_source() {
    let content = noise(1, MIB);
    let server = Server::serving(&content);
    let download = User::new().open(&plan(&server));
    read(&download, 0..MIB).unwrap();
    download.verify().unwrap();
    content.swap(snapdir_testkit::noise(2, MIB));
    assert_eq!(download.verify().unwrap_err().class(), ErrorClass::Changed);
}

#[test]
fn an_unchanged_source_costs_one_request_a_part_and_no_body() {
    for parts in [1, 2] {
        let (first, last, user) = (noise(1, KIB), noise(2, KIB), User::new());
        let servers = [Server::serving(&first), Server::serving(&last)];
        let mut plan = Plan::new(servers[2 - parts..].iter().map(|server| url(server.url("/?token=SECRET"))));
        let json = serde_json::to_string(&user.open(&plan).version()).unwrap();
        assert!(!json.contains("SECRET"));
        plan.previous = Some(serde_json::from_str(&json).unwrap());
        let (requests, bytes) = (servers[1].requests().len(), servers[1].bytes_sent());
        assert!(matches!(Download::open(&user.client, plan.clone()), Ok(Opened::NotModified)));
        if parts == 1 {
            assert_eq!((servers[1].requests().len(), servers[1].bytes_sent()), (requests + 1, bytes));
        }
        last.swap("new");
        assert!(user.fetch(&plan).unwrap().ends_with(b"new"));
    }
}

#[test]
fn a_weak_etag_alone_never_says_unchanged() {
    let (content, user) = (noise(1, KIB), User::new());
    let server = serve(&content, |content, request| content.reply_tagged(request, "W/\"same\""));
    let mut plan = plan(&server);
    plan.previous = Some(user.open(&plan).version());
    content.swap(snapdir_testkit::noise(2, KIB));
    user.expect(&plan, &content);
}

#[test]
fn a_date_says_unchanged_only_if_it_was_older_than_the_download() {
    const MODIFIED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    for (date, condition) in [(MODIFIED, None), ("Sun, 06 Nov 1994 08:49:38 GMT", Some(MODIFIED))] {
        let server = serve(&noise(1, KIB), move |content, request| {
            content.reply(request).without("ETag").header("Last-Modified", MODIFIED).header("Date", date)
        });
        let (user, mut plan) = (User::new(), plan(&server));
        plan.previous = Some(user.open(&plan).version());
        user.open(&plan);
        assert_eq!(server.requests()[1].header("if-modified-since"), condition);
    }
}

#[test]
fn a_date_of_this_moment_is_a_change_if_it_stays_and_means_nothing_if_it_moves_on() {
    const BEGAN: &str = "Sun, 06 Nov 1994 08:00:00 GMT";
    let content = noise(1, MIB);
    for is_script in [false, true] {
        let written = std::sync::OnceLock::new();
        let server = serve(&content, move |content, request| {
            let now = httpdate::fmt_http_date(SystemTime::now());
            let (modified, date) = match request.index {
                0 => (BEGAN, BEGAN),
                _ if is_script => (&*now, &*now),
                _ => (&**written.get_or_init(|| now.clone()), &*now),
            };
            let reply = content.reply(&request.without("if-range")).without("ETag");
            reply.header("Last-Modified", modified).header("Date", date)
        });
        let result = User::new().fetch(&plan(&server)).map(|bytes| bytes == *content.bytes());
        assert_eq!(
            result.map_err(|error| error.class()),
            if is_script { Ok(true) } else { Err(ErrorClass::Changed) }
        );
    }
}

#[test]
fn an_older_file_is_not_taken_for_the_same_one() {
    let (newer, older) = (noise(1, KIB), noise(2, KIB));
    for (first, second, tells_date) in [("/file", "/file", true), ("/get?token=a", "/get?token=b", false)] {
        let files = [(newer.clone(), "Tue, 08"), (older.clone(), "Sun, 06")];
        let server = Server::start(move |request| {
            let (content, day) = &files[request.index.min(1)];
            let date = format!("{day} Nov 1994 08:00:00 GMT");
            match request.header("if-modified-since") {
                Some(_) if tells_date => Reply::new(304, "").header("Last-Modified", date),
                Some(_) => Reply::new(304, ""),
                None => content.reply(request).without("ETag").header("Last-Modified", date),
            }
        });
        let (user, mut plan) = (User::new(), Plan::new([url(server.url(second))]));
        plan.previous = Some(user.open(&Plan::new([url(server.url(first))])).version());
        user.expect(&plan, &older);
    }
}
