//! Compressed files in the forms that tools write, and how decoding threads behave.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::support::{Memory, Shop, assert_fails, one_file, read, read_content, read_with};
use crate::archive::{self, ArchiveError, Limits, Options};
use crate::codec::Codec;
use crate::format::Layout;

const SKIPPABLE: &str = r"printf '\x5a\x2a\x4d\x18\x03\0\0\0abc'";

#[test]
fn joined_and_padded_streams_give_all_their_data() {
    let shop = Shop::new(1_300_000);
    let wanted = one_file(&shop.run("cat text noise"));
    for script in [
        "gzip -1c text; gzip </dev/null; gzip -c noise; head -c 999 /dev/zero",
        "cat text noise | bgzip",
        "xz -0c text; head -c 8 /dev/zero; xz </dev/null; xz -C none -c noise; head -c 4 /dev/zero",
        "cat text noise | xz -C crc32 --x86 --delta=dist=3 --lzma2=preset=0",
        "cat text noise | pbzip2 -b2; bzip2 </dev/null",
        "cat text noise | bzip2",
        "cat text noise | pzstd -1 -p2",
        "cat text noise | zstd --long=31",
        &format!("{SKIPPABLE}; zstd -c text; {SKIPPABLE}; zstd --no-check -c noise; {SKIPPABLE}"),
        &format!("{SKIPPABLE}; lz4 -BD -B5 -c text; {SKIPPABLE}; lz4 --no-frame-crc -c noise"),
        "lz4 -l -c text; lz4 -l </dev/null; lz4 -c noise",
    ] {
        let data = shop.run(script);
        for jobs in [1, 4] {
            let tree = read_with("x", Memory::piped(&data), &Options { jobs, ..Options::default() });
            assert_eq!(tree.expect(script), wanted, "{script}");
        }
    }
}

#[test]
fn input_in_single_bytes_gives_the_same() {
    for sample in super::samples::all(&Shop::new(2000)) {
        let input = Arc::new(Memory { piece: 1, ..Memory::new(&sample.data) });
        let options = Options { restart_interval: 0, ..Options::default() };
        assert_eq!(
            super::support::read_as(sample.layout, input, &options).expect(sample.script),
            sample.tree
        );
    }
}

#[test]
fn other_data_after_a_compressed_file_is_damage() {
    let shop = Shop::new(100);
    for tool in ["gzip", "zstd", "xz", "lz4", "bzip2", "lzma"] {
        assert_fails(
            read(&format!("x.{tool}"), &shop.run(&format!("{tool} <text; echo more"))),
            "unknown data follows",
        );
    }
}

#[test]
fn a_window_over_the_limit_is_refused_by_name() {
    let shop = Shop::new(100);
    let options =
        Options { limits: Limits { max_window: 1 << 20, ..Limits::default() }, ..Options::default() };
    for (name, script) in
        [("x.zst", "cat text | zstd --long=24"), ("x.xz", "xz <text"), ("x.lzma", "lzma <text")]
    {
        assert_fails(read_with(name, Memory::new(&shop.run(script)), &options), "--max-window");
    }
}

#[test]
fn decoding_stays_a_bounded_distance_ahead_and_stops_when_dropped() {
    let shop = Shop::new(0);
    shop.write("noise", &snapdir_testkit::noise(1, 1 << 20));
    for (codec, script, jobs) in [(Codec::Gzip, "gzip -1 <noise", 1), (Codec::Zstd, "zstd <noise", 4)] {
        let input = Arc::new(Memory { piece: 1 << 18, ..Memory::new(&shop.run(script).repeat(64)) });
        let options = Options { jobs, ..Options::default() };
        let mut members =
            archive::open(Layout::Compressed(codec), input.clone(), &options).unwrap().open(0, None).unwrap();
        members.next_member().unwrap();
        members.next_chunk().unwrap();
        std::thread::sleep(Duration::from_millis(300));
        drop(members);
        let deadline = Instant::now() + Duration::from_secs(60);
        while Arc::strong_count(&input) > 1 {
            assert!(Instant::now() < deadline, "{script}: a thread still holds the input");
            std::thread::sleep(Duration::from_millis(5));
        }
        assert!(input.reads.lock().iter().all(|read| read.end < 20 << 20), "{script}");
    }
}

#[test]
fn a_bomb_can_be_cancelled() {
    let bomb = Shop::new(0).run("head -c 64M /dev/zero | zstd");
    for jobs in [1, 2] {
        let cancel = Arc::new(AtomicBool::new(false));
        let asked = cancel.clone();
        let options = Options {
            jobs,
            cancelled: Arc::new(move || asked.load(Ordering::Relaxed)),
            ..Options::default()
        };
        let archive =
            archive::open(Layout::Compressed(Codec::Zstd), Arc::new(Memory::new(&bomb)), &options).unwrap();
        let mut members = archive.open(0, None).unwrap();
        members.next_member().unwrap();
        members.next_chunk().unwrap();
        cancel.store(true, Ordering::Relaxed);
        assert!(matches!(read_content(&mut *members), Err(ArchiveError::Cancelled)));
    }
}
