//! Damage is reported as such, or changes nothing. It never gives other content, a panic or a hang.

use std::sync::Arc;

use super::samples::{self, Sample};
use super::support::{Memory, Shop, Tree, read_as, read_with};
use crate::archive::{ArchiveError, Kind, Limits, Options, Result};
use crate::format::Layout;

fn read(sample: &Sample, data: &[u8], jobs: usize) -> Result<Tree> {
    let limits = Limits { max_window: 64 << 20, ..Limits::default() };
    read_as(sample.layout, Arc::new(Memory::piped(data)), &Options { jobs, limits, ..Options::default() })
}

#[test]
fn every_truncation_is_damage_or_harmless() {
    for sample in samples::all(&Shop::new(300)) {
        let is_plain_tar = sample.layout == Layout::Tar(None);
        // The legacy lz4 magic alone is what the tool writes for an empty file.
        let is_whole_at =
            |len| sample.layout == Layout::Whole || (sample.script.starts_with("lz4 -l") && len == 4);
        for len in (0..sample.data.len())
            .step_by(if is_plain_tar { 128 } else { 1 })
            .filter(|&len| !is_whole_at(len))
        {
            match read(&sample, &sample.data[..len], 1 + len % 2) {
                Err(ArchiveError::Damaged(_)) => {}
                // Only the second block of the end marker is missing.
                Ok(tree) if is_plain_tar => assert_eq!(tree, sample.tree, "{} at {len}", sample.script),
                other => panic!("{} at {len}: {other:?}", sample.script),
            }
        }
    }
}

#[test]
fn a_bit_flip_in_any_byte_is_refused_or_harmless() {
    let content = |(kind, _, hash): &(Kind, u32, String)| match kind {
        Kind::Symlink(target) => blake3::hash(target).to_string(),
        _ => hash.clone(),
    };
    let contents =
        |tree: &Tree| tree.iter().map(|(path, node)| (path.clone(), content(node))).collect::<Vec<_>>();
    for sample in samples::checked(&Shop::new(300)) {
        for at in 0..sample.data.len() {
            let mut data = sample.data.clone();
            data[at] ^= 1 << ((at as u64 + snapdir_testkit::seed()) % 8);
            match read(&sample, &data, 1 + at % 2) {
                // No checksum covers the type and mode of a zip member.
                Ok(tree) if sample.layout == Layout::Zip => {
                    assert_eq!(contents(&tree), contents(&sample.tree), "{} at {at}", sample.script)
                }
                Ok(tree) => assert_eq!(tree, sample.tree, "{} at {at}", sample.script),
                Err(ArchiveError::Damaged(_)) => {}
                // Nor the fields that name a method, a window, a version or the number of parts.
                Err(
                    ArchiveError::Unsupported(_)
                    | ArchiveError::Limit { .. }
                    | ArchiveError::NeedsOption { .. },
                ) => {}
                Err(other) => panic!("{} at {at}: {other:?}", sample.script),
            }
        }
    }
}

fn survive_mutations(keep: impl Fn(Layout) -> bool, repair: impl Fn(&mut [u8])) {
    let samples = samples::all(&Shop::new(600));
    for sample in samples.iter().filter(|sample| keep(sample.layout)) {
        snapdir_testkit::mutate(&[&sample.data], |data| {
            let mut data = data.to_vec();
            repair(&mut data);
            let result = read(sample, &data, 1 + data.len() % 2);
            assert!(!result.is_err_and(|error| error.to_string().contains("crashed")), "{}", sample.script);
        });
    }
}

#[test]
fn codec_mutations_never_panic() {
    survive_mutations(|layout| matches!(layout, Layout::Compressed(_)), |_| {});
}

#[test]
fn zip_mutations_never_panic() {
    survive_mutations(|layout| layout == Layout::Zip, |_| {});
}

#[test]
fn sevenz_mutations_never_panic() {
    // With the header's CRC put right, the mutation reaches the code behind it.
    survive_mutations(
        |layout| layout == Layout::SevenZ,
        |data| {
            let offset = data.get(12..20).map(|bytes| u64::from_le_bytes(bytes.try_into().unwrap()));
            let Some(header) = offset.and_then(|offset| data.get(32..)?.get(offset as usize..)) else {
                return;
            };
            let crc = crc32fast::hash(header);
            data[28..32].copy_from_slice(&crc.to_le_bytes());
            let crc = crc32fast::hash(&data[12..32]);
            data[8..12].copy_from_slice(&crc.to_le_bytes());
        },
    );
}

#[test]
fn tar_mutations_never_panic() {
    // Likewise for the checksum of each header.
    let repair = |data: &mut [u8]| {
        data.chunks_exact_mut(512)
            .filter(|block| block[257..].starts_with(b"ustar"))
            .for_each(super::tar::seal);
    };
    survive_mutations(|layout| layout == Layout::Tar(None), repair);
}

#[test]
fn detection_mutations_never_panic() {
    let mut inputs: Vec<_> = samples::all(&Shop::new(600)).into_iter().map(|sample| sample.data).collect();
    inputs.push("<html><title>Sign in é</title>".into());
    inputs.push(b"\x1f\x9d\x90hello".to_vec());
    snapdir_testkit::mutate(&inputs, |data| {
        let name = ["x", "x.tar.gz", "x.lzma"][data.len() % 3];
        let result = read_with(name, Memory::piped(data), &Options::default());
        assert!(!result.is_err_and(|error| error.to_string().contains(|c: char| c.is_control())));
    });
}
