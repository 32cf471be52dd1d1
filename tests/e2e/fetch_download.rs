//! The flags that say where bytes come from, and with which credentials.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use snapdir_testkit::http::{Content, Reply, Server};
use snapdir_testkit::nginx::Nginx;

use crate::support::Sandbox;
use crate::support::dataset::{Dataset, KIB, MIB, sent_during};

#[test]
fn workers_and_chunk_size_shape_the_requests() {
    let data = Dataset::new("big");
    for workers in [1, 3] {
        let server = data.serve(|content, request| content.reply(request).throttle(4_000_000));
        data.expect(&server, &["--workers", &workers.to_string()]);
        assert!(server.requests().iter().all(|request| request.range(3 * MIB).unwrap().len() == 256 * KIB));
        assert_eq!(server.requests().iter().map(|request| request.others + 1).max(), Some(workers));
    }
    let small = Server::serving(&Content::new(snapdir_testkit::noise(1, MIB)));
    data.sandbox.run(&["fetch", &small.url("/small.bin")]).id();
    assert_eq!(small.requests().len(), 1);
}

#[test]
fn max_bandwidth_holds_over_mirrors() {
    let data = Dataset::new("big");
    let (primary, mirror) = (Server::serving(&data.content), Server::serving(&data.content));
    let start = Instant::now();
    data.expect(&primary, &["--mirror", &data.url(&mirror), "--max-bandwidth", "2MiB/s"]);
    assert!(start.elapsed() >= Duration::from_millis(1425) && mirror.bytes_sent() as usize >= 256 * KIB);
    data.fetch(&primary, &["--max-bandwidth", "fast"]).exits(2);
}

#[test]
fn a_dead_primary_and_a_mirror_with_another_file_are_left_out() {
    let data = Dataset::new("v.tar");
    let (dead, good) = (
        Server::start(|_| Reply::new(503, "")),
        data.serve(|content, request| content.reply(request).throttle(1_000_000)),
    );
    let other = Server::serving(&Dataset::within(Sandbox::new(), "v.tar", 2).content);
    let flags =
        ["--mirror", &data.url(&good), "--mirror", &data.url(&other), "--sha256", &data.sum("sha256sum")];
    data.expect(&dead, &flags).says("answered 503").says("warning: dropping the mirror");
}

#[test]
fn mirrors_with_other_etags_are_combined_only_under_a_hash() {
    let data = Dataset::new("v.tar.gz");
    let size = data.size();
    for flags in [&[][..], &["--id", &data.id], &["--md5", &data.sum("md5sum")]] {
        let dying = data.serve(move |content, request| match request.range(size) {
            Some(range) if range.start > size / 2 && range.len() > 4 * KIB => Reply::new(404, ""),
            _ => content.reply(request),
        });
        let mirror = data.serve(|content, request| content.reply_tagged(request, "\"another\""));
        let run = data.expect(&dying, &[flags, &["--mirror", &data.url(&mirror)]].concat());
        assert_eq!(
            mirror.bytes_sent() as usize >= size && run.stderr.contains("starting over"),
            flags.is_empty()
        );
        assert!(!run.stderr.contains("new version"), "{run:?}");
        data.remove_store();
    }
}

#[test]
fn one_mirror_after_another_may_fail() {
    let data = Dataset::new("v.tar");
    let failing = |etag: &'static str, from: usize| {
        data.serve(move |content, request| match request.range(usize::MAX) {
            Some(range) if range.start > from && range.len() > 4 * KIB => Reply::new(404, ""),
            _ => content.reply_tagged(request, etag).throttle(4_000_000),
        })
    };
    let servers = [failing("\"a\"", MIB), failing("\"b\"", MIB), failing("\"c\"", usize::MAX)];
    data.expect(&servers[0], &["--mirror", &data.url(&servers[1]), "--mirror", &data.url(&servers[2])]);
}

#[test]
fn progress_is_not_given_up_for_a_mirror_during_an_outage_or_after_one_refusal() {
    let data = Dataset::new("v.tar.gz");
    let (half, [down, refusals]) = (data.size() / 2, [0; 2].map(|n| Arc::new(AtomicUsize::new(n))));
    let (is_down, to_refuse) = (down.clone(), refusals.clone());
    let mirror = data.serve(move |content, request| match is_down.load(SeqCst) {
        1 => Reply::new(502, ""),
        _ => content.reply_tagged(request, "\"another\""),
    });
    let goes_down = down.clone();
    let primary = data.serve(move |content, request| {
        if request.range(usize::MAX).is_some_and(|range| range.start > half && range.len() > 4 * KIB) {
            goes_down.fetch_max(1, SeqCst);
        }
        let refuses = to_refuse.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok();
        if refuses || goes_down.load(SeqCst) == 1 {
            Reply::new(502, "")
        } else {
            content.reply(request).throttle(4_000_000)
        }
    });
    let flags = ["--mirror", &data.url(&mirror), "--retries", "1", "--workers", "1"];
    data.fetch(&primary, &flags).exits(75).says("answered 502");
    down.store(2, SeqCst);
    refusals.store(1, SeqCst);
    let sent = sent_during(&primary, || data.expect(&primary, &flags).says("resuming"));
    assert!(sent + (mirror.bytes_sent() as usize) < half + 200 * KIB, "{sent}");
}

#[test]
fn parts_are_one_archive_and_resume_as_one() {
    let data = Dataset::new("v.tar.gz");
    let sandbox = &data.sandbox;
    sandbox.sh("mkdir www; split -n 3 v.tar.gz www/v.tar.gz.; touch cut").ok();
    let last_is_cut = format!(
        "location ~ ac$ {{ if (-f {:?}) {{ set $cut x; }} if ($http_range !~ =0-4095) {{ set $cut \"${{cut}}x\"; }} if ($cut = xx) {{ return 503; }} }}",
        sandbox.path("cut")
    );
    let nginx = Nginx::with(&sandbox.path("www"), &last_is_cut);
    let urls = ["aa", "ab", "ac"].map(|suffix| nginx.url(&format!("/v.tar.gz.{suffix}")));
    let sha256 = data.sum("sha256sum");
    let flags = ["--sha256", &sha256, "--workers", "1", "--retries", "0"];
    sandbox.run(&[&["fetch", "--parts", &urls[0], &urls[1], &urls[2]], &flags[..]].concat()).exits(75);

    sandbox.sh("rm cut").ok();
    sandbox.write("list", urls.join("\n"));
    assert_eq!(sandbox.run(&[&["fetch", "--parts", "@list"], &flags[..]].concat()).id(), data.id);
    assert!((nginx.bytes_sent() as usize) < data.size() + 200 * KIB);
    sandbox.run(&["fetch", "--parts", &urls[0], &urls[1]]).exits(3);
    sandbox.run(&["fetch", "--parts", &urls[0], &nginx.url("/v.tar.gz.zz")]).exits(4).says("v.tar.gz.zz");
}

#[test]
fn credentials_reach_their_origin_and_nothing_else() {
    let data = Dataset::new("v.tar.gz");
    let (sandbox, storage) = (&data.sandbox, data.broken(Reply::cut_after));
    let target = storage.server.url("/blob?ticket=SECRET");
    let front =
        Server::start(move |request| match (request.header("authorization"), request.header("cookie")) {
            (None, _) => Reply::new(401, ""),
            (_, None) => Reply::redirect("/again").header("Set-Cookie", "session=1; Path=/"),
            _ => Reply::redirect(&target),
        });
    let fetch = |token: &str| {
        let url =
            front.url(&format!("/v.tar.gz?X-Amz-Signature={token}")).replace("//", &format!("//me:{token}@"));
        let run = sandbox.run(&[
            "fetch",
            &url,
            "--header",
            "X-Key: SECRET",
            "--verbose",
            "--retries",
            "0",
            "--workers",
            "1",
        ]);
        assert!(!run.stderr.contains("SECRET"), "{run:?}");
        sandbox.sh("grep -r SECRET ../store || find ../store | grep SECRET").exits(1);
        run
    };
    fetch("SECRET-1").exits(75);
    let storage = storage.mend();
    assert_eq!(fetch("SECRET-2").says("resuming").id(), data.id);
    assert!(front.requests().iter().all(|request| request.header("x-key") == Some("SECRET")));
    let leaked = |name| storage.requests().iter().any(|request| request.header(name).is_some());
    assert!(!["authorization", "x-key", "referer"].into_iter().any(leaked));

    data.fetch(&front, &["--refresh"]).exits(1).says("401");
    std::fs::write(sandbox.home().join(".netrc"), "machine 127.0.0.1 login me password SECRET").unwrap();
    data.expect(&front, &["--refresh"]);
    assert!(!leaked("authorization"));
}

#[test]
fn a_private_certificate_needs_ca_cert() {
    let data = Dataset::new("v.tar");
    let nginx = Nginx::tls(&data.sandbox.path(""));
    let (url, certificate) = (nginx.url("/v.tar"), nginx.certificate());
    data.sandbox.run(&["fetch", &url]).exits(1).says("--ca-cert");
    assert_eq!(data.sandbox.run(&["fetch", &url, "--ca-cert", certificate.to_str().unwrap()]).id(), data.id);
}

#[test]
fn a_wrong_digest_with_mirrors_says_that_one_may_be_damaged() {
    let data = Dataset::new("big");
    let (primary, mirror) = (Server::serving(&data.content), Server::serving(&data.content));
    data.fetch(&primary, &["--mirror", &data.url(&mirror), "--md5", &"0".repeat(32)])
        .exits(3)
        .says("each URL alone");
}
