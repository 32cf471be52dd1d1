//! gc and repair in a bucket, beside writers.

use std::process::Child;

use rustix::process::Signal;

use crate::s3::kill;
use crate::support::bucket::{Cloud, write_noise};
use crate::support::{Run, Sandbox, signal, wait_until};

/// Starts to push a new snapshot `tag` whose upload will take minutes, and waits until it has begun.
fn slow_push(cloud: &Cloud, tag: &str) -> Child {
    write_noise(&cloud.here, tag, 0..1, 17 << 20);
    cloud.run(&["stage", tag, "--tag", tag]).ok();
    let child = cloud.command(&["push", tag, "@", "--max-bandwidth", "100K"]).spawn().unwrap();
    wait_until("the upload has begun", || !cloud.open_uploads().is_empty());
    child
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn gc_refuses_while_a_writer_relies_on_garbage() {
    let (cloud, other) = (Cloud::new(), Sandbox::new());
    write_noise(&cloud.here, "t", 0..5, 100);
    cloud.there(&["stage", "t", "--tag", "old"]).ok();
    cloud.there(&["rm", "old"]).ok();
    let (writer, packs) = (slow_push(&cloud, "t"), cloud.list(".packs"));
    for machine in [&cloud.here, &other] {
        cloud.run_on(machine, &["gc", "--older-than", "0", "--store", "@"]).exits(75).says("in use");
    }
    cloud.there(&["verify", "--repair"]).exits(75).says("in use");
    cloud.there(&["gc", "--dry-run"]).ok().prints("5 objects");
    assert_eq!(cloud.list(".packs"), packs);

    signal(&writer, Signal::INT);
    Run::wait(writer).exits(130);
    cloud.run(&["push", "t", "@"]).ok();
    cloud.there(&["gc", "--older-than", "0"]).ok().prints("0 objects");
    cloud.there(&["verify"]).ok().prints("6 objects sound");
    assert_eq!(cloud.list(".leases"), [""; 0]);
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn a_writer_waits_for_gc_before_it_asks_what_is_present() {
    let cloud = Cloud::new();
    cloud.here.sample("v");
    cloud.there(&["stage", "v", "--tag", "old"]).ok();
    cloud.there(&["rm", "old"]).ok();
    cloud.run(&["stage", "v", "--tag", "v"]).ok();

    // What a gc on another machine does.
    cloud.put(".leases/gc-elsewhere", "");
    let before = cloud.proxy.log().len();
    let writer = cloud.command(&["push", "v", "@"]).spawn().unwrap();
    let is_poll = |target: &str| target.contains("list-type") && target.contains(".leases");
    wait_until("it waits", || cloud.proxy.log()[before..].iter().filter(|r| is_poll(&r.target)).count() >= 2);
    cloud.list(".packs").iter().for_each(|path| cloud.delete(path));
    cloud.delete(".leases/gc-elsewhere");

    Run::wait(writer).ok().says("waiting for a gc").says("sent 4 objects");
    cloud.there(&["verify"]).ok();
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn a_lease_is_given_back_to_a_server_that_says_slow_down() {
    // A deletion gets through only as the first request of its connection.
    let cloud = Cloud::with(
        "test",
        "set $nth $request_method$connection_requests;
         if ($nth ~ ^POST(?!1$)) { add_header Connection close always; return 503; }",
    );
    cloud.run(&["init", "@"]).ok();
    let requests = cloud.requests_of(|| _ = cloud.there(&["gc"]).ok());
    assert!(requests.iter().any(|request| request.status == 503), "{requests:#?}");
    assert_eq!(cloud.list(".leases"), [""; 0]);
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn gc_spares_a_killed_push_for_a_while_and_then_aborts_its_upload() {
    let (cloud, other) = (Cloud::new(), Sandbox::new());
    write_noise(&cloud.here, "t", 0..5, 100);
    let stream = "snapdir ls --objects $(snapdir stage t) | snapdir send-pack --ids - >objects.pack";
    cloud.here.sh(stream).ok();
    let pack = std::fs::File::open(cloud.here.path("objects.pack")).unwrap();
    Run::of(cloud.command(&["receive-pack", "--store", "@"]).stdin(pack)).ok();
    kill(slow_push(&cloud, "t"));

    // Only the machine that it ran on can know that the writer is dead.
    cloud.run_on(&other, &["gc", "--store", "@"]).exits(75).says("expires in 15 min");
    cloud.there(&["gc"]).ok().says("keeping 5 objects");
    assert_eq!(cloud.open_uploads().len(), 1);
    cloud.there(&["gc", "--older-than", "0"]).ok().prints("5 objects");
    assert_eq!((cloud.open_uploads().len(), cloud.list("")), (0, vec![".snapdir-store.json".to_owned()]));
    cloud.here.sh("test -z \"$(find ../home/cache -type f -size +1M)\"").ok();
    cloud.run(&["push", "t", "@"]).ok().says("sent 6 objects");
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn gc_and_writers_that_race_lose_nothing() {
    let (cloud, collector) = (Cloud::new(), Sandbox::new());
    cloud.run(&["init", "@"]).ok();
    std::thread::scope(|scope| {
        let rounds = scope.spawn(|| {
            for round in 0..8 {
                // Each snapshot shares half of its objects with the last, which is garbage by then.
                write_noise(&cloud.here, &format!("t{round}"), round * 5..round * 5 + 10, 3000);
                let id = cloud.there(&["stage", &format!("t{round}")]).id();
                cloud.there(&["checkout", &id, &format!("out{round}")]).ok();
                cloud.there(&["rm", &id]).ok();
            }
        });
        while !rounds.is_finished() {
            let run = cloud.run_on(&collector, &["gc", "--older-than", "0", "--store", "@"]);
            assert!(matches!(run.code, Some(0 | 75)), "{run:?}");
        }
    });
    cloud.there(&["gc", "--older-than", "0"]).ok();
    assert_eq!(cloud.list(""), [".snapdir-store.json"]);
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn repair_sets_damage_aside_and_a_push_heals_it() {
    let cloud = Cloud::new();
    write_noise(&cloud.here, "t", 0..5, 1000);
    write_noise(&cloud.here, "t", 0..1, 8 << 20);
    cloud.run(&["stage", "t", "--tag", "a"]).ok();
    cloud.run(&["push", "a", "@"]).ok();
    for path in cloud.list("").iter().filter(|path| path.starts_with(".objects") || path.ends_with(".pack")) {
        cloud.download(path, "file");
        let mut bytes = cloud.here.read("file");
        bytes[500] ^= 1;
        cloud.put(path, bytes);
    }
    cloud.run_on(&Sandbox::new(), &["pull", "@", "a"]).exits(3);
    cloud.there(&["verify"]).exits(3).prints("damaged object");
    cloud.there(&["verify", "--repair"]).says("incomplete");
    assert_eq!((cloud.list(".damaged").len(), cloud.list(".manifests").len()), (2, 0));
    cloud.run(&["push", "a", "@"]).ok().says("sent 2 objects");
    cloud.there(&["verify"]).ok();
    assert_eq!(cloud.list(".incomplete"), [""; 0]);
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn neither_a_lost_index_nor_a_lost_locator_loses_an_object() {
    for lost in [".idx", ".locators"] {
        let cloud = Cloud::new();
        cloud.here.sample("v");
        cloud.there(&["stage", "v", "--tag", "v"]).ok();
        let files = || cloud.list("").into_iter().filter(|path| path.contains(lost));
        files().for_each(|path| cloud.delete(&path));
        cloud.run(&["pull", "@", "v"]).ok();
        cloud.there(&["gc"]).ok().prints("0 objects");
        assert_eq!(files().count(), 1);
    }
}
