//! Reading by offset: plans, parts, memory and wrapped readers.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use snapdir_net::{Download, ErrorClass, Plan, RateLimit};
use snapdir_testkit::http::{Content, Reply, Server};

use crate::support::*;

#[test]
fn small_files_take_one_request_each_on_one_connection_and_no_disk() {
    let (content, folder, user) = (noise(1, 100 * KIB), tempfile::tempdir().unwrap(), User::new());
    let server = Server::serving(&content);
    for tail_first in [false, true, false, true] {
        let mut plan = in_folder(Plan::new([url(server.url("/"))]), &folder);
        plan.tail_first = tail_first;
        user.expect(&plan, &content);
    }
    assert_eq!((server.requests().len(), server.connections()), (4, 1));
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn four_workers_have_four_requests_open_at_once() {
    let (content, all_four) = (noise(1, MIB), Arc::new(Barrier::new(4)));
    let server = serve(&content, move |content, request| {
        if (1..=4).contains(&request.index) {
            all_four.wait();
        }
        content.reply(request)
    });
    User::new().expect(&plan(&server), &content);
    assert_eq!(server.requests().len(), 8);
}

#[test]
fn any_offset_can_be_read_from_any_thread_even_when_discarded() {
    let content = noise(1, 2 * MIB);
    for (ranges, scratch) in [(true, true), (true, false), (false, true), (false, false)] {
        let server = serve(&content, move |content, request| {
            content.reply(&request.without(if ranges { "" } else { "range" }))
        });
        let (folder, mut plan) = (tempfile::tempdir().unwrap(), plan(&server));
        plan.scratch = scratch.then(|| folder.path().to_owned());
        let (download, bytes) = (&User::new().open(&plan), &content.bytes());
        std::thread::scope(|scope| {
            for thread in 0..3 {
                let mut rng = fastrand::Rng::with_seed(snapdir_testkit::seed() + thread);
                scope.spawn(move || {
                    for _ in 0..25 {
                        let start = rng.usize(..2 * MIB);
                        let end = (start + rng.usize(..300 * KIB)).min(2 * MIB);
                        assert!(read(download, start..end).unwrap() == bytes[start..end]);
                        match rng.u8(..5) {
                            0 => download.release(start as u64 / 2..end as u64),
                            1 => download.discard(start as u64 / 2..end as u64),
                            2 => download.flush().unwrap(),
                            3 => download.want(vec![rng.u64(..3 << 20)..rng.u64(..3 << 20)]),
                            _ => {}
                        }
                    }
                });
            }
        });
        assert!(download.read_at(u64::MAX).unwrap().is_empty());
    }
}

#[test]
fn only_the_tail_and_the_wanted_ranges_are_downloaded() {
    let content = noise(1, 8 * MIB);
    let server = Server::serving(&content);
    let mut plan = plan(&server);
    plan.tail_first = true;
    let download = User::new().open(&plan);
    download.want(vec![1 << 20..2 << 20, 5 << 20..6 << 20]);
    for range in [8 * MIB - 22..8 * MIB, MIB..2 * MIB, 5 * MIB..6 * MIB, 3 * MIB..3 * MIB + 9] {
        assert!(read(&download, range.clone()).unwrap() == content.bytes()[range]);
    }
    assert_eq!(server.bytes_sent() as usize, 256 * KIB + 2 * MIB + 64 * KIB);
}

#[test]
fn a_server_that_cannot_count_from_the_end_still_gives_ranges() {
    let content = noise(1, MIB);
    for status in [200, 400, 416] {
        let server = serve(&content, move |content, request| match request.header("range") {
            Some(range) if !range.starts_with("bytes=-") => content.reply(request),
            _ if status == 200 => content.reply(&request.without("range")).header("Accept-Ranges", "bytes"),
            _ => Reply::new(status, ""),
        });
        let mut plan = plan(&server);
        plan.tail_first = true;
        assert!(User::new().open(&plan).info().ranges);
    }
}

#[test]
fn without_ranges_the_tail_is_reached_by_spooling_everything_once() {
    let (content, folder) = (noise(1, 40 * MIB), tempfile::tempdir().unwrap());
    let server = serve(&content, |content, request| content.reply(&request.without("range")));
    let mut plan = in_folder(plan(&server), &folder);
    plan.tail_first = true;
    let download = User::new().open(&plan);
    assert_eq!(read(&download, 40 * MIB - 9..usize::MAX).unwrap(), content.bytes()[40 * MIB - 9..]);
    assert!(spooled_bytes(&folder) >= 10 * MIB, "memory is bounded");
    assert!(read(&download, 0..usize::MAX).unwrap() == *content.bytes());
    assert_eq!(server.requests().len(), 1);

    download.flush().unwrap();
    download.discard(0..33 << 20);
    assert!(spooled_bytes(&folder) < 9 * MIB);
    download.discard(0..u64::MAX);
    assert_eq!(spooled_bytes(&folder), 0);
}

#[test]
fn downloading_waits_for_the_reader() {
    let (content, folder, user) = (noise(1, 24 * MIB), tempfile::tempdir().unwrap(), User::new());
    let server = Server::serving(&content);
    let mut plan = in_folder(plan(&server), &folder);
    plan.chunk_size = 2 << 20;
    let _download = user.open(&plan);
    eventually(|| user.downloaded() >= 4 * MIB && spooled_bytes(&folder) >= user.downloaded());
    assert!(user.downloaded() <= 16 * MIB);
}

#[test]
fn parts_are_joined_end_to_end() {
    let lengths = [300 * KIB, 0, 5, 400 * KIB];
    let parts: Vec<_> = lengths.iter().map(|&length| noise(length as u64, length)).collect();
    let whole = Content::new(parts.iter().flat_map(|part| part.bytes().to_vec()).collect::<Vec<_>>());
    for manner in ["ranges", "no ranges", "no length"] {
        let parts = parts.clone();
        let server = Server::start(move |request| {
            let part = &parts[request.path()[1..].parse::<usize>().unwrap()];
            match manner {
                "ranges" => part.reply(request),
                "no ranges" => part.reply(&request.without("range")),
                _ => part.reply(&request.without("range")).chunked(),
            }
        });
        let mut plan = plan(&server);
        plan.parts = (0..4).map(|part| url(server.url(&format!("/{part}")))).collect();
        let download = User::new().open(&plan);
        assert_eq!(download.info().part_lengths, lengths.map(|length| length as u64), "{manner}");
        assert_eq!(read(&download, 500 * KIB..501 * KIB).unwrap(), whole.bytes()[500 * KIB..501 * KIB]);
        assert!(read(&download, 0..usize::MAX).unwrap() == *whole.bytes(), "{manner}");
    }
}

#[test]
fn a_missing_part_is_named_before_anything_is_read() {
    let server = serve(&noise(1, 9), |content, request| match request.path() {
        "/a.ab" => Reply::new(404, ""),
        _ => content.reply(request),
    });
    let error =
        User::new().try_open(&Plan::new(["/a.aa", "/a.ab"].map(|path| url(server.url(path))))).unwrap_err();
    assert!(error.class() == ErrorClass::NotFound && error.to_string().contains("/a.ab"), "{error}");
}

#[test]
fn one_rate_limit_holds_over_all_connections() {
    let content = noise(1, MIB);
    let user =
        User::with(|options| options.rate_limit = Some(RateLimit::new((MIB as u64).try_into().unwrap())));
    let start = Instant::now();
    user.expect(&plan(&Server::serving(&content)), &content);
    assert!(start.elapsed() >= Duration::from_millis(950));
}

#[test]
fn cancelling_interrupts_a_stalled_read_and_what_came_is_kept() {
    let (content, folder) = (noise(1, MIB), tempfile::tempdir().unwrap());
    let server = serve(&content, |content, request| content.reply(request).stall_after(10 * KIB));
    let (user, plan) =
        (User::with(|options| options.stall_timeout = Duration::ZERO), in_folder(plan(&server), &folder));
    let download = user.open(&plan);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| read(&download, 0..MIB));
        eventually(|| user.downloaded() == 40 * KIB);
        user.log.cancel.store(true, SeqCst);
        assert_eq!(reader.join().unwrap().unwrap_err().class(), ErrorClass::Interrupted);
    });
    eventually(|| user.log.open.load(SeqCst) == 0);
    download.flush().unwrap();
    drop(download);
    assert_eq!(User::new().open(&plan).info().held as usize, 40 * KIB);
}

#[test]
fn a_wrapped_reader_is_spooled_only_when_it_must_be() {
    let (bytes, folder) = (snapdir_testkit::noise(1, 30 * MIB), tempfile::tempdir().unwrap());
    let wrap = || {
        Download::from_reader(
            &User::new().client,
            std::io::Cursor::new(bytes.clone()),
            Some(folder.path().into()),
        )
        .unwrap()
    };
    let download = wrap();
    for start in (0..30 * MIB).step_by(MIB) {
        assert!(read(&download, start..start + MIB).unwrap() == bytes[start..start + MIB]);
        download.release(0..(start + MIB) as u64);
    }
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
    assert!(download.read_at(5).unwrap_err().to_string().contains("cannot go back"));

    let download = wrap();
    assert_eq!(download.length().unwrap() as usize, bytes.len());
    assert!(spooled_bytes(&folder) > 0 && read(&download, 0..usize::MAX).unwrap() == bytes);
}
