//! `kill -9` and power cuts at random moments. The seed fixes the moments as shares of a clean run's time.

use std::process::Child;
use std::time::{Duration, Instant};

use snapdir_testkit::http::Server;

use crate::support::dataset::Dataset;
use crate::support::mounted::Mounted;
use crate::support::{Run, Sandbox};

const KILLS: usize = 100;
const RESUMES: usize = 10;
/// After this many kills in a row, a fetch may finish.
const IN_A_ROW: usize = 6;

/// Slow enough for the download to overlap with all that follows it.
fn slow_server(data: &Dataset) -> Server {
    data.serve(|content, request| content.reply(request).throttle(8_000_000))
}

fn timed(work: impl FnOnce() -> Run) -> Duration {
    let start = Instant::now();
    work().ok();
    start.elapsed()
}

fn kill(mut child: Child) -> Run {
    child.kill().unwrap();
    Run::wait(child)
}

fn survives_kills(name: &'static str) {
    let data = Dataset::new(name);
    let (server, sha256) = (slow_server(&data), data.sum("sha256sum"));
    let mut clean = timed(|| data.fetch(&server, &[]).prints(&data.id));
    let mut rng = fastrand::Rng::with_seed(snapdir_testkit::seed());
    let (mut kills, mut resumes) = (0, 0);
    // On a busy machine, more kills may be needed for enough of them to fall after a checkpoint.
    while kills < KILLS || resumes < RESUMES {
        assert!(kills < 10 * KILLS, "only {resumes} of {kills} kills fell after a checkpoint");
        data.remove_store();
        let all = ["--jobs", if rng.bool() { "2" } else { "8" }, "--sha256", &sha256];
        let flags = if rng.bool() { &all } else { &all[..2] };
        for turn in 0..IN_A_ROW {
            let child = data.command(&server, flags).spawn().unwrap();
            std::thread::sleep(clean.mul_f64(rng.f64() * 0.9));
            let run = kill(child);
            resumes += usize::from(run.stderr.contains("resuming"));
            assert!(!run.stderr.contains("changed while"), "{run:?}");
            if run.code.is_some() {
                run.ok().prints(&data.id);
                // The load of the machine changes, so the time follows what first runs show.
                clean = if turn == 0 { clean.mul_f64(0.8) } else { clean };
                break;
            }
            clean = if turn + 1 == IN_A_ROW { clean.mul_f64(1.1) } else { clean };
            kills += 1;
        }
        resumes += usize::from(data.expect(&server, flags).stderr.contains("resuming"));
    }
}

macro_rules! kill_tests {
    ($($test:ident: $name:literal,)*) => {
        $(#[test] fn $test() { survives_kills($name); })*
    };
}

kill_tests! {
    a_plain_file_survives_100_kills: "big",
    a_compressed_file_survives_100_kills: "big.gz",
    tar_survives_100_kills: "v.tar",
    gzip_survives_100_kills: "v.tar.gz",
    zstd_survives_100_kills: "v.tar.zst",
    zstd_in_frames_survives_100_kills: "frames.tar.zst",
    xz_survives_100_kills: "v.tar.xz",
    lz4_survives_100_kills: "v.tar.lz4",
    bzip2_survives_100_kills: "v.tar.bz2",
    zip_survives_100_kills: "v.zip",
    seven_z_survives_100_kills: "v.7z",
}

/// Replaces the file system at `mnt` with what had reached its device at this moment: a copy of the image lacks
/// whatever was only in the cache.
fn cut_power(disk: &Sandbox, fetch: Child) -> Run {
    let run = kill(fetch);
    disk.sh("cp --sparse=always image cut; umount mnt; mv cut image; mount -o loop image mnt").ok();
    run
}

#[test]
#[ignore = "needs root and a loop device"]
fn after_a_power_cut_a_visible_snapshot_is_whole_and_the_fetch_goes_on() {
    let Mounted(disk) = &Mounted::new("ext4", "128M");
    let (store, mut rng) = (disk.path("mnt/store"), fastrand::Rng::with_seed(snapdir_testkit::seed()));
    let (flags, mut resumes) = (["--store", store.to_str().unwrap()], 0);
    for name in ["v.tar.gz", "v.zip", "big"] {
        let data = Dataset::new(name);
        let (server, run) = (slow_server(&data), |args: &[&str]| data.sandbox.run(&[args, &flags].concat()));
        let clean = timed(|| data.fetch(&server, &flags));
        for round in 0..10 {
            disk.sh("rm -rf mnt/store; sync -f mnt").ok();
            let mut fetch = data.command(&server, &flags).spawn().unwrap();
            match round {
                0 => assert!(fetch.wait().unwrap().success()),
                _ => std::thread::sleep(clean.mul_f64(rng.f64() * 1.1)),
            }
            let succeeded = cut_power(disk, fetch).code == Some(0);
            let visible = run(&["list", "--json"]).stdout.contains(&data.id);
            assert!(visible || !succeeded, "{name}: a fetch that succeeded was lost");
            if visible {
                run(&["checkout", &data.id, "seen"]).ok();
                data.sandbox.assert_same_tree("v", "seen");
                data.sandbox.sh("rm -r seen").ok();
            }
            let again = data.fetch(&server, &flags).ok().prints(&data.id);
            resumes += usize::from(again.stderr.contains("resuming"));
            run(&["verify"]).ok();
        }
    }
    assert!(resumes > 0, "no cut fell after a checkpoint");
}
