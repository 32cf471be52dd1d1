//! Servers as they really behave.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use snapdir_net::{ErrorClass, Plan};
use snapdir_testkit::http::{Content, Reply, Server};
use snapdir_testkit::nginx::Nginx;

use crate::support::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_server_without_ranges_is_read_as_one_stream() {
    let content = noise(1, 6 * MIB);
    let server = serve(&content, |content, request| content.reply(&request.without("range")));
    let download = User::new().open(&plan(&server));
    assert!(!download.info().ranges);
    assert!(read(&download, 0..usize::MAX).unwrap() == *content.bytes());
    assert_eq!(server.requests().len(), 1);
}

#[test]
fn a_range_answered_with_200_is_never_appended() {
    let content = noise(1, 2 * MIB);
    let ignores: [fn(usize) -> bool; 3] = [|index| index > 0, |index| index % 2 == 1, |index| index == 5];
    for ignores in ignores {
        let server = serve(&content, move |content, request| match ignores(request.index) {
            true => content.reply(&request.without("range")),
            false => content.reply(request),
        });
        User::new().expect(&plan(&server), &content);
        assert!(server.requests().len() < 60);
    }
}

#[test]
fn another_range_than_the_one_asked_for_is_placed_by_its_label() {
    let content = noise(1, MIB);
    let server = serve(&content, |content, request| {
        let asked = request.range(MIB).unwrap();
        content.partial(match request.index % 4 {
            0 => asked.start.saturating_sub(777)..asked.end,
            1 => asked.start..asked.end + 999,
            2 => asked.start..asked.start + asked.len().div_ceil(3),
            _ => (asked.start + 500).min(MIB - 1)..asked.end + 500,
        })
    });
    User::new().expect(&plan(&server), &content);
}

#[test]
fn a_server_that_only_sends_the_wrong_range_is_named() {
    let server = serve(&noise(1, MIB), |content, _| content.partial(0..1000));
    let error = User::new().fetch(&plan(&server)).unwrap_err();
    assert!(error.to_string().contains("asked for the range"), "{error}");
}

#[test]
fn status_416_at_the_end_means_complete() {
    let content = noise(1, 300 * KIB);
    let mut longer = content.bytes().to_vec();
    longer.push(0);
    let server = serve(&content, move |content, request| match request.index {
        0 => Reply::new(200, longer.clone()).chunked().cut_after(300 * KIB),
        _ => content.reply(request),
    });
    User::new().expect(&plan(&server), &content);
    assert_eq!(server.requests()[1].header("range"), Some("bytes=307200-"));

    let empty = Content::new([]);
    User::new().expect(&plan(&Server::serving(&empty)), &empty);
}

#[test]
fn status_416_before_the_end_means_changed() {
    let server = serve(&noise(1, MIB), |content, request| match request.index {
        0 => content.reply(request),
        _ => Reply::new(416, "").header("Content-Range", "bytes */5"),
    });
    assert_eq!(User::new().fetch(&plan(&server)).unwrap_err().class(), ErrorClass::Changed);
}

#[test]
fn etags_that_differ_by_node_cause_no_restart() {
    let content = noise(1, 3 * MIB);
    for nodes in [2, 3, usize::MAX] {
        let server = serve(&content, move |content, request| {
            content.reply_tagged(request, &format!("\"{}\"", request.index % nodes))
        });
        let user = User::new();
        user.expect(&plan(&server), &content);
        assert!(user.downloaded() < 4 * MIB, "{nodes} nodes");
    }
}

#[test]
fn an_expired_signed_url_is_renewed_at_the_first_url() {
    let content = noise(1, 2 * MIB);
    let storage = serve(&content, |content, request| {
        let issued: usize = request.target.rsplit('=').next().unwrap().parse().unwrap();
        if request.method != "GET" || request.index / 6 > issued {
            Reply::new(403, "expired")
        } else {
            content.reply(request)
        }
    });
    let (target, issued) = (storage.url("/blob?ticket="), AtomicUsize::new(0));
    let front = Server::start(move |_| Reply::redirect(&format!("{target}{}", issued.fetch_add(1, SeqCst))));
    let (user, mut plan) = (User::new(), plan(&front));
    plan.workers = 1;
    user.expect(&plan, &content);
    assert_eq!(front.requests().len(), 3, "one for each ticket");
    assert!(!user.log.details.lock().contains("ticket"));
}

#[test]
fn content_encoding_never_changes_the_published_file() {
    let plain = snapdir_testkit::noise(1, 600 * KIB);
    let packed = gzip(&plain);
    for (name, published, sent, on_the_fly) in [
        ("/a.tar.gz", &packed, packed.clone(), false),
        ("/a.tar.gz", &packed, gzip(&packed), true),
        ("/a.tar.gz", &packed, gzip(&packed), false),
        ("/a.tar", &plain, packed.clone(), true),
        ("/a.tar", &plain, packed.clone(), false),
        ("/mislabelled.tar", &plain, plain.clone(), true),
    ] {
        let server = serve(&Content::new(sent), move |content, request| {
            let reply = if on_the_fly {
                content.reply(&request.without("range")).chunked()
            } else {
                content.reply(request)
            };
            let reply = reply.header("Content-Encoding", "gzip");
            if request.index == 1 { reply.cut_after(50 * KIB) } else { reply }
        });
        let mut plan = plan(&server);
        plan.parts = vec![url(server.url(name))];
        assert!(User::new().fetch(&plan).unwrap() == *published, "{name} {on_the_fly}");
        assert!(User::new().get(&server.url(name)).unwrap() == *published, "{name} {on_the_fly}");
        assert_eq!(server.requests()[0].header("accept-encoding"), Some("identity"));
    }
}

#[test]
fn a_body_without_a_length_works_even_when_cut() {
    let content = noise(1, MIB);
    let server = serve(&content, |content, request| {
        content.reply(&request.without("range")).chunked().cut_after((request.index + 1) * 400 * KIB)
    });
    let download = User::new().open(&plan(&server));
    assert_eq!(download.info().length, None);
    assert_eq!(download.length().unwrap(), MIB as u64);
    assert!(read(&download, 0..usize::MAX).unwrap() == *content.bytes());
    assert_eq!(download.length().unwrap(), MIB as u64);
}

#[test]
fn ranges_without_a_total_are_followed_to_the_end() {
    let content = noise(1, 500 * KIB);
    let server = serve(&content, |content, request| match request.range(500 * KIB) {
        Some(range) if !range.is_empty() => content
            .reply(request)
            .header("Content-Range", format!("bytes {}-{}/*", range.start, range.end - 1)),
        _ => content.reply(request),
    });
    User::new().expect(&plan(&server), &content);
}

#[test]
fn cuts_and_stalls_are_survived_while_there_is_progress() {
    let content = noise(1, MIB);
    let server = serve(&content, |content, request| match request.index % 10 {
        3 => content.reply(request).stall_after(30 * KIB),
        _ => content.reply(request).cut_after(30 * KIB),
    });
    let user =
        User::with(|options| (options.retry.retries, options.stall_timeout) = (3, Duration::from_secs(1)));
    user.expect(&plan(&server), &content);
    assert_eq!((user.downloaded(), user.log.open.load(SeqCst)), (MIB, 0));
}

#[test]
fn without_progress_the_retries_run_out() {
    let server =
        serve(&noise(1, MIB), |content, request| content.reply(&request.without("range")).cut_after(KIB));
    let error = User::with(|options| options.retry.retries = 2).fetch(&plan(&server)).unwrap_err();
    assert_eq!((error.class(), server.requests().len()), (ErrorClass::Temporary, 3));
}

#[test]
fn a_server_that_allows_one_connection_gets_one() {
    let content = noise(1, 3 * MIB);
    for status in [429, 503] {
        let server = serve(&content, move |content, request| match request.others {
            0 => content.reply(request).throttle(10_000_000),
            _ => Reply::new(status, "busy"),
        });
        User::new().expect(&plan(&server), &content);
        let refused = server.requests().iter().filter(|request| request.others > 0).count();
        assert!((1..12).contains(&refused), "{refused}");
    }
}

#[test]
fn status_202_is_waited_out_and_never_taken_for_the_file() {
    let content = noise(1, KIB);
    let server = serve(&content, |content, request| match request.index {
        0..3 => Reply::new(202, "<html><title>Preparing</title>"),
        _ => content
            .reply(request)
            .header("Content-Disposition", "attachment; filename*=UTF-8''..%2Fd%C3%A9j%C3%A0.zip"),
    });
    let error = User::with(|options| options.retry.retries = 0).get(&server.url("/file")).unwrap_err();
    assert!(
        error.class() == ErrorClass::Temporary && error.to_string().contains("page: Preparing"),
        "{error}"
    );
    let download = User::new().open(&plan(&server));
    assert_eq!(download.info().file_name.as_deref(), Some("déjà.zip"));
    assert_eq!(read(&download, 0..usize::MAX).unwrap(), *content.bytes());
}

#[test]
fn refusals_fail_at_once_and_other_statuses_are_retried() {
    use ErrorClass::{Failed, NotFound, Temporary};
    for (status, kind, requests) in [
        (401, Failed, 1),
        (403, Failed, 1),
        (404, NotFound, 1),
        (408, Temporary, 3),
        (429, Temporary, 3),
        (502, Temporary, 3),
    ] {
        let server = Server::start(move |_| Reply::new(status, "no"));
        let error = User::with(|options| options.retry.retries = 2).fetch(&plan(&server)).unwrap_err();
        assert_eq!((error.class(), server.requests().len()), (kind, requests));
        assert!(
            error.to_string().contains(&format!("answered {status}")) && error.hint().is_some(),
            "{error}"
        );
    }
}

#[test]
fn retry_after_is_waited_out_in_both_forms() {
    let content = noise(1, 200 * KIB);
    let server = serve(&content, |content, request| match request.index {
        0 => Reply::new(429, "").header("Retry-After", 1),
        2 => Reply::new(503, "")
            .header("Date", "Sun, 06 Nov 1994 08:49:37 GMT")
            .header("Retry-After", "Sun, 06 Nov 1994 08:49:38 GMT"),
        _ => content.reply(request),
    });
    let start = Instant::now();
    User::new().expect(&plan(&server), &content);
    assert!(start.elapsed() >= Duration::from_secs(2));
}

#[test]
fn nginx_sends_every_byte_once_and_then_none() {
    let (root, bytes) = (tempfile::tempdir().unwrap(), snapdir_testkit::noise(1, 20 * MIB));
    std::fs::write(root.path().join("file"), &bytes).unwrap();
    let (nginx, user) = (Nginx::start(root.path()), User::new());
    let mut plan = Plan::new([url(nginx.url("/file"))]);
    let download = user.open(&plan);
    assert!(read(&download, 0..usize::MAX).unwrap() == bytes);
    plan.previous = Some(download.version());
    assert!(matches!(snapdir_net::Download::open(&user.client, plan), Ok(snapdir_net::Opened::NotModified)));
    assert_eq!(nginx.bytes_sent(), bytes.len() as u64);
    let connections: std::collections::HashSet<_> =
        nginx.log().iter().map(|logged| logged.connection).collect();
    assert!(connections.len() <= 4, "{:?}", nginx.log());
}

#[test]
fn a_server_that_fails_every_if_range_is_still_read_by_ranges() {
    let (content, user, all_ask) = (noise(1, 2 * MIB), User::new(), AtomicUsize::new(0));
    let server = serve(&content, move |content, request| match request.header("if-range") {
        Some(_) => {
            all_ask.fetch_add(1, SeqCst);
            eventually(|| all_ask.load(SeqCst) >= 3);
            content.reply(&request.without("range"))
        }
        None => content.reply(request),
    });
    user.expect(&plan(&server), &content);
    assert_eq!(*user.log.notices.lock(), "");
}

#[test]
fn far_into_a_file_a_few_refused_ranges_do_not_bring_its_start_again() {
    const AT: usize = 30 * MIB;
    let content = noise(1, 31 * MIB);
    for as_stream in [false, true] {
        let (user, refusals) = (User::new(), AtomicUsize::new(0));
        let server = serve(&content, move |content, request| match request.range(usize::MAX) {
            _ if as_stream && request.index == 0 => content.reply(&request.without("range")).cut_after(AT),
            Some(range) if range.start >= AT && refusals.fetch_add(1, SeqCst) < 5 => {
                content.reply(&request.without("range"))
            }
            _ => content.reply(request),
        });
        let mut plan = plan(&server);
        (plan.workers, plan.chunk_size) = (1, MIB as u64);
        let (download, mut offset) = (user.open(&plan), 0);
        while offset < 31 * MIB {
            assert!(read(&download, offset..offset + MIB).unwrap() == content.bytes()[offset..offset + MIB]);
            offset += MIB;
            download.release(0..offset as u64);
        }
        assert!(user.downloaded() < 32 * MIB, "{as_stream}: {}", user.downloaded());
    }
}

#[test]
fn content_encoding_is_a_list_in_any_case() {
    let plain = snapdir_testkit::noise(1, KIB);
    for coding in ["GZip", "gzip,aws-chunked", "identity, gzip"] {
        let reply = Reply::new(200, gzip(&plain)).header("Content-Encoding", coding);
        assert_eq!(User::new().fetch(&plan(&Server::start(move |_| reply.clone()))).unwrap(), plain);
    }
}

#[test]
fn a_gz_file_that_the_server_would_decompress_is_read_as_published_and_by_ranges() {
    let plain = snapdir_testkit::noise(1, 600 * KIB);
    let (packed, unpacked) = (Content::new(gzip(&plain)), Reply::new(200, plain.clone()).chunked());
    let server = serve(&packed, move |content, request| {
        let reply = match request.header("accept-encoding") {
            Some("gzip") => content.reply(request).header("Content-Encoding", "gzip").cut_after(50 * KIB),
            _ => unpacked.clone(),
        };
        reply.header("X-Goog-Stored-Content-Encoding", "gzip")
    });
    let mut plan = plan(&server);
    assert!(User::new().fetch(&plan).unwrap() == plain);
    plan.parts = vec![url(server.url("/a.tar.gz"))];
    User::new().expect(&plan, &packed);
}
