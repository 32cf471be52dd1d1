//! Reading goes on from any position, without the bytes before it and with every check in force.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::samples::{self, Sample};
use super::support::{Memory, Shop, append, read_as, read_content};
use crate::archive::{self, Archive, ArchiveError, Members, Options, Position, Result};
use crate::format::Layout;

/// Each with the length of the log at that point.
type Positions = Vec<(Position, usize)>;

fn options(jobs: usize) -> Options {
    Options { jobs, restart_interval: 2000, ..Options::default() }
}

fn open(sample: &Sample, input: Memory, jobs: usize) -> (Arc<Memory>, Box<dyn Archive>) {
    let input = Arc::new(input);
    let archive = archive::open(sample.layout, input.clone(), &options(jobs)).unwrap();
    input.reads.lock().clear();
    (input, archive)
}

/// Appends all that is left to `log`, and notes each position.
fn play(members: &mut dyn Members, log: &mut Vec<u8>, positions: &mut Positions) -> Result<()> {
    loop {
        positions.push((members.position(), log.len()));
        if let Some(chunk) = members.next_chunk()? {
            append(log, &chunk);
            continue;
        }
        positions.push((members.position(), log.len()));
        match members.next_member()? {
            Some(member) => log.extend(format!("{member:?}").bytes()),
            None => break,
        }
    }
    positions.push((members.position(), log.len()));
    Ok(())
}

fn played(archive: &dyn Archive, unit: usize, from: Option<&Position>) -> Result<(Vec<u8>, Positions)> {
    let (mut log, mut positions) = (Vec::new(), Vec::new());
    play(&mut *archive.open(unit, from)?, &mut log, &mut positions)?;
    Ok((log, positions))
}

#[test]
fn every_position_gives_the_same_rest_and_reads_nothing_before_it() {
    for sample in samples::all(&Shop::new(250_000)) {
        let what = sample.script;
        for jobs in [1, 3] {
            let tree = read_as(sample.layout, Arc::new(Memory::new(&sample.data)), &options(jobs));
            assert_eq!(tree.expect(what), sample.tree, "{what}");
            let (input, archive) = open(&sample, Memory { piece: 16_001, ..Memory::new(&sample.data) }, jobs);
            let mut restarts_inside = false;
            for unit in 0..archive.units() {
                let (log, mut positions) = played(&*archive, unit, None).expect(what);
                assert!(positions.is_sorted_by_key(|(position, _)| position.needs_from()), "{what}");
                positions.dedup();
                for (position, done) in positions {
                    let position = Position::from_bytes(&position.to_bytes()).unwrap();
                    input.reads.lock().clear();
                    assert!(played(&*archive, unit, Some(&position)).expect(what).0 == log[done..], "{what}");
                    let (needs_from, extent) = (position.needs_from(), archive.extent(unit));
                    let allowed = needs_from.max(extent.start)..=extent.end;
                    assert!(input.reads.lock().iter().all(|read| allowed.contains(&read.start)), "{what}");
                    restarts_inside |= position.place.marked_at > 0 && done + 30_000 < log.len();
                }
            }
            assert!(restarts_inside || !sample.restarts, "{what}");
        }
    }
}

#[test]
fn deflate_restarts_wherever_the_input_was_divided() {
    let shop = Shop::new(200_000);
    // Stored and compressed blocks by turns, so that the headers of both meet the ends of pieces.
    shop.run("for n in 1 2 3; do head -c 9000 noise | tail -c $((n * 3000)) | gzip -$n; head -c 9000 text; done >mixed");
    let wanted = shop.run("cat mixed");
    for method in ["deflate", "deflate64"] {
        let data = shop.make(&format!("7z a -mx9 -mm={method} out.zip mixed"));
        let options = Options { restart_interval: 0, ..Options::default() };
        let open = |piece| {
            archive::open(Layout::Zip, Arc::new(Memory { piece, ..Memory::new(&data) }), &options).unwrap()
        };
        let (mut members, whole) = (open(3).open(0, None).unwrap(), open(1 << 20));
        members.next_member().unwrap();
        let mut done = Vec::new();
        while let Some(chunk) = members.next_chunk().unwrap() {
            append(&mut done, &chunk);
            let mut rest = Vec::new();
            whole
                .open(0, Some(&members.position()))
                .unwrap()
                .next_chunk()
                .unwrap()
                .inspect(|chunk| append(&mut rest, chunk));
            assert!(
                wanted[done.len()..].starts_with(&rest) && rest.is_empty() == (done == wanted),
                "{method}"
            );
        }
    }
}

#[test]
fn a_failed_read_comes_out_unchanged_and_leaves_a_usable_position() {
    for sample in samples::all(&Shop::new(150_000)) {
        let what = sample.script;
        for jobs in [1, 2] {
            let (input, archive) = open(&sample, Memory::new(&sample.data), jobs);
            let unit = archive.units() - 1;
            let (whole, _) = played(&*archive, unit, None).unwrap();
            let extent = archive.extent(unit);
            for tenth in 0..10 {
                input
                    .fails_at
                    .store(extent.start + (extent.end - extent.start) * tenth / 10, Ordering::Relaxed);
                let (mut members, mut log) = (archive.open(unit, None).unwrap(), Vec::new());
                match play(&mut *members, &mut log, &mut Vec::new()) {
                    Err(ArchiveError::Input(error)) => assert_eq!(error.to_string(), "the link is down"),
                    other => panic!("{what}: {other:?}"),
                }
                input.fails_at.store(u64::MAX, Ordering::Relaxed);
                log.extend(played(&*archive, unit, Some(&members.position())).expect(what).0);
                assert!(log == whole, "{what}");
            }
        }
    }
}

#[test]
fn checksums_cover_the_bytes_before_a_restart_point() {
    let shop = Shop::new(400_000);
    shop.run("{ echo other; tail -c +7 noise; } >changed");
    // Both files are stored as they are, so they differ only at the start and in the final checksum.
    for (codec, script) in [
        ("gz", "pigz -0 -n -b 32 <FILE"),
        ("lz4", "lz4 -B4 <FILE"),
        ("zip", "cp FILE f; zip -qX0 a f; cat a.zip"),
    ] {
        let layout = |data: &[u8]| {
            crate::format::detect(Some(codec), &(Arc::new(Memory::new(data)) as _), &options(1))
        };
        let [first, second] = ["noise", "changed"].map(|file| {
            let data = shop.run(&script.replace("FILE", file));
            archive::open(layout(&data).unwrap(), Arc::new(Memory::new(&data)), &options(1)).unwrap()
        });
        let (_, positions) = played(&*first, 0, None).unwrap();
        let (middle, _) = positions.iter().find(|(position, _)| position.needs_from() > 1000).unwrap();
        assert!(played(&*first, 0, Some(middle)).is_ok());
        assert!(matches!(played(&*second, 0, Some(middle)), Err(ArchiveError::Damaged(_))), "{codec}");
    }
}

#[test]
fn a_block_that_is_skipped_at_a_restart_point_is_noticed() {
    let shop = Shop::new(350_000);
    for (codec, script) in [
        (crate::codec::Codec::Xz, "xz -0 --block-size=90000 <text"),
        (crate::codec::Codec::Bzip2, "bzip2 -1 <text"),
    ] {
        let input = Arc::new(Memory::new(&shop.run(script)));
        let archive = archive::open(Layout::Compressed(codec), input, &options(1)).unwrap();
        let mut marks: Vec<_> =
            played(&*archive, 0, None).unwrap().1.into_iter().map(|(position, _)| position).collect();
        marks.dedup_by_key(|position| position.needs_from());
        // The running sum of the first block alone, at the start of the third.
        let (mut state, earlier) = (marks[2].place.mark.state.to_vec(), &marks[1].place.mark.state);
        let sum = state.len() - 4;
        state[sum..].copy_from_slice(&earlier[sum..]);
        marks[2].place.mark.state = state.into();
        assert!(matches!(played(&*archive, 0, Some(&marks[2])), Err(ArchiveError::Damaged(_))), "{script}");
    }
}

#[test]
fn position_mutations_never_panic() {
    let samples = samples::all(&Shop::new(70_000));
    let mut archives = Vec::new();
    let mut encoded = Vec::new();
    for sample in &samples {
        let (_, archive) = open(sample, Memory::new(&sample.data), 1);
        let (_, positions) = played(&*archive, archive.units() - 1, None).unwrap();
        for (position, _) in [&positions[positions.len() / 2], &positions[positions.len() * 3 / 4]] {
            let bytes = position.to_bytes();
            assert_eq!(Position::from_bytes(&bytes[1..]), None);
            // In place of the CRC, which would stop every mutation at the door: the archive's number.
            encoded.push([&bytes[..bytes.len() - 4], &[archives.len() as u8]].concat());
        }
        archives.push(archive);
    }
    let mut opened = 0;
    snapdir_testkit::mutate(&encoded, |bytes| {
        let Some((number, body)) = bytes.split_last() else { return };
        let Some(position) = Position::from_bytes(&[body, &crc32fast::hash(body).to_le_bytes()].concat())
        else {
            return;
        };
        let archive = &archives[usize::from(*number) % archives.len()];
        if let Ok(mut members) = archive.open(archive.units() - 1, Some(&position)) {
            opened += 1;
            while read_content(&mut *members).is_ok()
                && members.next_member().is_ok_and(|next| next.is_some())
            {}
            members.position();
        }
    });
    assert!(opened > 0);
}
