//! Moving snapshots to and from a bucket: what it costs, and what a kill leaves.

use std::process::Child;

use snapdir_testkit::nginx::{Logged, Nginx};

use crate::support::bucket::{Cloud, write_noise};
use crate::support::{Run, SAMPLE_ID, Sandbox, wait_until};

const MIB: usize = 1 << 20;

fn count(requests: &[Logged], part: &str) -> usize {
    requests.iter().filter(|request| request.target.contains(part)).count()
}

pub(crate) fn kill(mut child: Child) {
    assert!(child.try_wait().unwrap().is_none(), "it ended too soon: {:?}", Run::wait(child));
    child.kill().and_then(|()| child.wait()).unwrap();
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn every_command_works_on_a_bucket() {
    let cloud = Cloud::new();
    cloud.here.sample("v");
    cloud.there(&["list"]).ok().says("no snapshots");
    cloud.there(&["gc"]).exits(4).says("there is no store");
    assert_eq!(cloud.list(""), [""; 0]);
    assert_eq!(cloud.there(&["stage", "v", "--tag", "v1"]).id(), SAMPLE_ID);
    cloud.there(&["tag", "also", &SAMPLE_ID[..8]]).ok();
    cloud.there(&["list"]).ok().prints(SAMPLE_ID).prints("also,v1");
    cloud.there(&["ls", "v1"]).ok().prints("foo.txt");
    assert_eq!(cloud.there(&["cat", "v1", "a/two words"]).ok().stdout, "bar\n");
    cloud.there(&["checkout", "v1", "direct"]).ok();
    cloud.there(&["diff", "v1", "direct"]).ok();
    cloud.there(&["verify"]).ok().prints("4 objects sound");
    cloud.there(&["verify", "v1"]).ok();
    assert_eq!(cloud.there(&["info", "--json"]).json()["objects"], 4);
    cloud.run(&["pull", "@", "v2"]).exits(4).says("did you mean the tag 'v1'");
    assert_eq!(cloud.run(&["pull", "@/", "v1", "-o", "pulled"]).id(), SAMPLE_ID);
    cloud.here.assert_same_tree("v", "direct");
    cloud.here.assert_same_tree("v", "pulled");
    cloud.there(&["rm", SAMPLE_ID, "--force"]).ok();
    cloud.there(&["gc"]).ok().prints("4 objects");
    assert_eq!(cloud.list(""), [".snapdir-store.json"]);
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn pins_are_restored_from_a_bucket() {
    let cloud = Cloud::new();
    cloud.here.sample("v");
    cloud.here.sh("tar -cf v.tar -C v .; snapdir pin data v.tar").ok();
    cloud.run(&["push", SAMPLE_ID, "@"]).ok();
    for (pin, restore) in [
        (&[][..], &["restore", "--from", "@"][..]),
        (&["pin", "own", "--snapshot", SAMPLE_ID, "--from", "@"], &["restore", "own"]),
        (&[], &["restore", "--store", "@"]),
    ] {
        if !pin.is_empty() {
            cloud.run(pin).ok();
        }
        let clone = Sandbox::new();
        clone.write("snapdir.lock", cloud.here.read("snapdir.lock"));
        cloud.run_on(&clone, restore).ok();
        let name = if pin.is_empty() { "data" } else { "own" };
        clone.assert_same_tree(name, cloud.here.path("v").to_str().unwrap());
    }
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn requests_follow_bytes_and_only_what_is_missing_moves() {
    let (cloud, other) = (Cloud::new(), Sandbox::new());
    write_noise(&cloud.here, "t", 0..20_000, 300);
    write_noise(&cloud.here, "t", 0..70, MIB);
    write_noise(&cloud.here, "t", 0..1, 17 * MIB);
    let id = cloud.run(&["stage", "t", "--tag", "a"]).id();
    let pushed = cloud.requests_of(|| _ = cloud.run(&["push", "a", "@"]).ok());
    assert!(pushed.len() < 60 && count(&pushed, "partNumber") >= 10, "{pushed:#?}");
    let pulled = cloud.requests_of(|| assert_eq!(cloud.run_on(&other, &["pull", "@", "a"]).id(), id));
    assert!(pulled.len() < 100, "{pulled:#?}");
    cloud.here.sh("test -z \"$(find ../home/cache -type f -size +2M)\"").ok();

    let again = cloud.requests_of(|| _ = cloud.run(&["push", "a", "@"]).ok().says("nothing to send"));
    assert!(again.len() < 10 && again.iter().all(|request| request.method == "GET"), "{again:#?}");

    cloud.here.write("t/300-00077", "changed");
    let id = cloud.run(&["stage", "t", "--tag", "b"]).id();
    cloud.run(&["push", "b", "@"]).ok().says("1 object");
    let pulled = cloud.requests_of(|| assert_eq!(cloud.run_on(&other, &["pull", "@", "b"]).id(), id));
    let manifest = cloud.run(&["manifest", "t"]).ok().stdout.len() as u64;
    assert!(pulled.iter().map(|request| request.bytes).sum::<u64>() < manifest + (64 << 10), "{pulled:#?}");
    other.run(&["verify"]).ok();
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn listings_go_on_past_a_thousand_keys() {
    let (cloud, other) = (Cloud::new(), Sandbox::new());
    cloud.run(&["init", "@", "--pack-threshold", "0"]).ok();
    cloud.run(&["init", "@", "--pack-threshold", "1M"]).exits(1).says("exists");
    write_noise(&cloud.here, "t", 0..1100, 10);
    cloud.run(&["stage", "t", "--tag", "a"]).ok();
    cloud.run(&["push", "a", "@"]).ok();
    write_noise(&cloud.here, "t", 1100..1150, 10);
    cloud.run(&["stage", "t", "--tag", "b"]).ok();
    let asked = cloud.requests_of(|| _ = cloud.run(&["push", "b", "@", "-n"]).ok().prints("send 50 objects"));
    assert!(asked.len() < 25, "{asked:#?}");
    cloud.run_on(&other, &["rm", "a", "--store", "@"]).ok();
    cloud.there(&["gc"]).ok().prints("1100 objects");
    assert_eq!(cloud.list(".objects"), [""; 0]);
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn four_writers_of_which_two_are_killed_all_finish() {
    let cloud = Cloud::new();
    let machines = [0, 1, 2, 3].map(|n| {
        let machine = Sandbox::new();
        write_noise(&machine, "t", n * 100..n * 100 + 300, 20_000);
        write_noise(&machine, "t", n..n + 2, 9 * MIB);
        machine.run(&["stage", "t", "--tag", &format!("t{n}")]).ok();
        machine
    });
    let push = |n: usize, rate| {
        let args = ["push", &format!("t{n}"), "@", "--max-bandwidth", rate];
        cloud.command_on(&machines[n], &args).spawn().unwrap()
    };
    let slow = [push(0, "200K"), push(2, "200K")];
    wait_until("both are uploading", || cloud.list(".claims").len() >= 2);
    let fast = [push(1, "1G"), push(3, "1G")];
    slow.into_iter().for_each(kill);
    fast.into_iter().for_each(|child| _ = Run::wait(child).ok());
    cloud.there(&["verify"]).ok().prints("checked 2 snapshots");

    // One of them has lost its disk as well.
    machines[2].sh("rm -rf ../home/cache").ok();
    [push(0, "1G"), push(2, "1G")].into_iter().for_each(|child| _ = Run::wait(child).ok());
    cloud.there(&["verify"]).ok().prints("checked 4 snapshots");
    for (n, machine) in machines.iter().enumerate() {
        cloud.run(&["pull", "@", &format!("t{n}"), "-o", &format!("out{n}")]).ok();
        cloud.here.assert_same_tree(&format!("out{n}"), machine.path("t").to_str().unwrap());
    }
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn a_killed_upload_shows_nothing_and_sends_no_part_twice() {
    let cloud = Cloud::new();
    write_noise(&cloud.here, "t", 0..1, 80 * MIB);
    cloud.run(&["stage", "t", "--tag", "a"]).ok();
    let child = cloud.command(&["push", "a", "@", "--max-bandwidth", "8M"]).spawn().unwrap();
    let parts =
        |log: &[Logged]| log.iter().filter(|r| r.status == 200 && r.target.contains("partNumber")).count();
    wait_until("parts have arrived", || parts(&cloud.proxy.log()) >= 6);
    kill(child);
    assert_eq!((cloud.list(".objects").len(), cloud.list(".manifests").len()), (0, 0));

    let rest = cloud.requests_of(|| _ = cloud.run(&["push", "a", "@"]).ok().says("going on with the upload"));
    assert!((1..10).contains(&parts(&rest)), "{rest:#?}");
    assert_eq!(cloud.open_uploads(), [""; 0]);
    cloud.there(&["verify"]).ok();
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn fetch_extracts_into_a_bucket_and_resumes() {
    let cloud = Cloud::new();
    write_noise(&cloud.here, "t", 0..120, 100_000);
    write_noise(&cloud.here, "t", 0..1, 9 * MIB);
    cloud.here.sh("chmod -R u=rwX,go=rX t; mkdir site; tar -cf site/t.tar --sort=name -C t .").ok();
    let (nginx, size) = (Nginx::start(&cloud.here.path("site")), cloud.here.read("site/t.tar").len() as u64);
    let fetch = ["fetch", &nginx.url("/t.tar"), "--store", "@"];
    let child = cloud.command(&fetch).args(["--max-bandwidth", "4M"]).spawn().unwrap();
    let has_spooled = || !cloud.here.sh("find ../home -name '*.pack' -size +9M").stdout.is_empty();
    wait_until("a third is extracted", has_spooled);
    kill(child);

    let before = nginx.bytes_sent();
    assert_eq!(cloud.run(&fetch).id(), cloud.run(&["id", "t"]).id());
    assert!(nginx.bytes_sent() - before < size * 3 / 4);
    cloud.there(&["verify"]).ok().prints("121 objects sound");
    assert!(!cloud.here.store().exists() && !has_spooled());
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn an_object_in_a_bucket_is_a_source_read_by_ranges() {
    let cloud = Cloud::new();
    write_noise(&cloud.here, "t", 0..3, 8 * MIB);
    cloud.here.sh("chmod -R u=rwX,go=rX t; tar -cf - -C t . | gzip -1 >t.tar.gz").ok();
    cloud.upload("t.tar.gz", "a%20b%2Bc.tar.gz");
    let id = cloud.run(&["id", "t"]).id();
    let requests = cloud.requests_of(|| assert_eq!(cloud.run(&["fetch", "@/a b+c.tar.gz"]).id(), id));
    assert!(requests.iter().any(|request| request.status == 206), "{requests:#?}");
    cloud.run(&["fetch", "@/absent.tar.gz"]).exits(4);
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn a_store_copied_file_by_file_opens_on_the_other_side() {
    let (up, down) = (Cloud::new(), Cloud::new());
    write_noise(&up.here, "t", 0..5, 100);
    write_noise(&up.here, "t", 0..1, 9 * MIB);
    let id = up.run(&["stage", "t", "--tag", "a"]).id();
    for path in up.here.sh("find ../store -type f -printf '%P\\n'").ok().stdout.lines() {
        up.upload(&format!("../store/{path}"), path);
    }
    up.there(&["verify"]).ok().prints("6 objects sound");

    down.run(&["pull", &up.url, "a", "--store", "@"]).ok();
    down.list("").iter().for_each(|path| down.download(path, &format!("../store/{path}")));
    down.here.run(&["verify"]).ok().prints("6 objects sound");
    assert_eq!(down.here.run(&["tag", "a"]).id(), id);
}

#[test]
#[ignore = "needs scripts/s3-server"]
fn many_pushes_leave_few_indexes_and_a_damaged_cache_costs_nothing() {
    let cloud = Cloud::new();
    for n in 0..12 {
        write_noise(&cloud.here, "t", n..n + 1, 100);
        cloud.there(&["stage", "t"]).ok();
    }
    assert!(cloud.list(".packs").iter().filter(|path| path.ends_with(".idx")).count() <= 5);
    let id = cloud.run(&["stage", "t"]).id();
    cloud
        .here
        .sh("for copy in ../home/cache/snapdir/s3/*/indexes/*.idx; do test -f $copy; echo junk >$copy; done")
        .ok();
    cloud.run(&["push", &id, "@"]).ok().says("nothing to send");
}
