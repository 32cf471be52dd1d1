//! Whole streams: the vectors of the specification, round trips, and damage of every kind.

#![allow(clippy::unwrap_used)]

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use snapdir_core::store::MemoryStore;
use snapdir_core::{
    Diagnose, ErrorClass, Hashed, Manifest, ObjectId, StoreError, StreamStore, TreeBuilder, TreePath,
};
use snapdir_pack::{PackFormat, PackReadReport, PackWriter, StreamSink, read_pack, write_pack};
use snapdir_testkit::{mutate, noise, seed};

const FORMATS: [PackFormat; 3] = [PackFormat::Plain, PackFormat::Zstd, PackFormat::Adaptive];

fn vectors(prefix: &str) -> Vec<(String, Vec<u8>)> {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../spec/vectors/snappack");
    let mut names = snapdir_util::fs::list(&dir).unwrap();
    names.retain(|name| name.starts_with(prefix));
    names.sort();
    assert!(!names.is_empty(), "no vector starts with {prefix}");
    names.into_iter().map(|name| (name.clone(), std::fs::read(dir.join(name)).unwrap())).collect()
}

fn snapshot(contents: &[impl AsRef<[u8]>]) -> (MemoryStore, Manifest) {
    let (store, mut tree) = (MemoryStore::default(), TreeBuilder::new());
    for (n, content) in contents.iter().enumerate() {
        let object = Hashed::new(content.as_ref());
        store.writer(&Default::default()).unwrap().put_hashed(&object).unwrap();
        let path = TreePath::new(format!("d/{n:04}").as_bytes()).unwrap();
        tree.add_file(path, 0o644, object.id(), object.bytes().len() as u64).unwrap();
    }
    (store, tree.finish().unwrap())
}

fn send(store: &MemoryStore, manifest: &Manifest, format: PackFormat) -> Vec<u8> {
    let mut stream = Vec::new();
    write_pack(store, &manifest.objects(), Some(manifest), format, &mut stream).unwrap();
    stream
}

fn receive(stream: &[u8]) -> (MemoryStore, Result<PackReadReport, StoreError>) {
    let store = MemoryStore::default();
    let result = read_pack(stream, &mut StreamSink::new(&store, &Default::default()).unwrap());
    (store, result)
}

fn content(store: &MemoryStore, id: ObjectId) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = store.read_objects(&[id], &mut |_, _, body| {
        body.read_to_end(&mut bytes).unwrap();
        Ok(())
    });
    read.ok().map(|()| bytes)
}

/// Whatever became of `stream`, the store holds only right objects, and the snapshot only if it is whole.
fn assert_no_harm(stream: &[u8], manifest: &Manifest) -> Result<PackReadReport, StoreError> {
    let (store, result) = receive(stream);
    let committed = result.as_ref().ok().and_then(|report| report.manifest);
    assert_eq!(store.snapshots().unwrap(), Vec::from_iter(committed));
    assert!(committed.is_none_or(|id| id == manifest.id()));
    for id in manifest.objects() {
        match content(&store, id) {
            Some(bytes) => assert_eq!(ObjectId::of(&bytes), id),
            None => assert_eq!(committed, None),
        }
    }
    result
}

#[test]
fn valid_vectors_are_read() {
    for (name, stream) in vectors("valid-") {
        let (store, result) = receive(&stream);
        let report = result.unwrap_or_else(|error| panic!("{name}: {error}"));
        let has_manifest = !["empty", "objects-only", "leading-zeros"].iter().any(|part| name.contains(part));
        assert_eq!(store.snapshots().unwrap().len(), usize::from(has_manifest), "{name}");
        assert_eq!(report.objects_skipped, u64::from(name.contains("repeated")), "{name}");
    }
}

#[test]
fn invalid_vectors_fail_in_their_class_and_commit_nothing() {
    for (prefix, class) in [("cut-", ErrorClass::Temporary), ("damaged-", ErrorClass::Integrity)] {
        for (name, stream) in vectors(prefix) {
            let (store, result) = receive(&stream);
            assert_eq!(result.map_err(|error| error.class()), Err(class), "{name}");
            assert_eq!(store.snapshots().unwrap(), [], "{name}");
        }
    }
}

#[test]
fn we_write_the_bytes_that_upstream_writes() {
    let id = "dc6023dc0329a212fc19420f44cfd61ce2eb2483108d7076c1d0f7c234c291ea".parse().unwrap();
    let (store, _) = receive(&vectors("valid-upstream-zstd")[0].1);
    let manifest = store.manifest(&id).unwrap().unwrap();
    assert_eq!(send(&store, &manifest, PackFormat::Plain), vectors("valid-upstream-v1")[0].1);
}

#[test]
fn a_stream_cut_at_any_byte_commits_no_manifest() {
    let (store, manifest) = snapshot(&[&b"end\n"[..], b"", &noise(1, 200)]);
    for format in FORMATS {
        let stream = send(&store, &manifest, format);
        for len in 0..stream.len() {
            let result = assert_no_harm(&stream[..len], &manifest);
            assert!(matches!(result, Err(StoreError::Truncated { .. })), "{format:?} at {len}: {result:?}");
        }
    }
}

#[test]
fn a_stream_with_any_byte_changed_does_no_harm() {
    let (store, manifest) = snapshot(&[&b"end\n"[..], b"", &noise(1, 50)]);
    for format in [PackFormat::Plain, PackFormat::Zstd] {
        let stream = send(&store, &manifest, format);
        for (at, flip) in (0..stream.len()).flat_map(|at| [0x01, 0x20, 0xff].map(|flip| (at, flip))) {
            let mut changed = stream.clone();
            changed[at] ^= flip;
            let result = assert_no_harm(&changed, &manifest);
            // A zstd frame has bits that do not bear on its content.
            assert!(result.is_err() || format == PackFormat::Zstd, "byte {at}");
        }
    }
}

#[test]
fn mutation_of_a_stream_does_no_harm() {
    let (store, manifest) = snapshot(&[&b"foo\n"[..], b"", &noise(1, 300), &[b'a'; 900]]);
    mutate(&FORMATS.map(|format| send(&store, &manifest, format)), |stream| {
        let _ = assert_no_harm(stream, &manifest);
    });
}

#[test]
fn a_sender_that_fails_leaves_the_earlier_objects_and_no_end() {
    let (store, manifest) = snapshot(&[b"first"]);
    let (first, absent) = (manifest.objects()[0], ObjectId::of(b"absent"));
    for format in FORMATS {
        let mut stream = Vec::new();
        let sent = write_pack(&store, &[first, absent], Some(&manifest), format, &mut stream);
        assert!(matches!(sent, Err(StoreError::MissingObject { .. })));
        let (there, result) = receive(&stream);
        assert!(matches!(result, Err(StoreError::Truncated { .. })));
        assert_eq!(content(&there, first).unwrap(), b"first");
    }
}

#[test]
fn a_writer_neither_sends_a_wrong_object_nor_ends_after_one() {
    let mut writer = PackWriter::new(Vec::new(), PackFormat::Plain).unwrap();
    let result = writer.object(&ObjectId::of(b"right"), 5, &mut &b"wrong"[..]);
    assert!(matches!(result, Err(StoreError::Integrity { .. })));
    assert!(writer.finish(None).is_err());
    writer.abandon();
    assert!(writer.get_mut().ends_with(b" 5\n"));
}

#[test]
fn another_manifest_than_the_required_one_is_not_committed() {
    let (store, manifest) = snapshot(&[b"foo"]);
    for stream in [send(&store, &manifest, PackFormat::Plain), b"SNAPPACK 1\nend\n".to_vec()] {
        let there = MemoryStore::default();
        let sink = StreamSink::new(&there, &Default::default()).unwrap();
        let result = read_pack(&stream[..], &mut sink.require_manifest(Some(ObjectId::of(b"other"))));
        assert_eq!(result.unwrap_err().class(), ErrorClass::Integrity);
        assert_eq!(there.snapshots().unwrap(), []);
    }
}

/// Takes 2 MB a second.
struct SlowLink(Vec<u8>);

impl Write for SlowLink {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        std::thread::sleep(Duration::from_micros(bytes.len() as u64 / 2));
        self.0.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_slow_link_gets_a_compressed_frame_that_the_zstd_program_reads() {
    let text: Vec<u8> = (0..1_200_000).flat_map(|n| format!("{:>9}\n", n / 50).into_bytes()).collect();
    let (store, manifest) = snapshot(&[&text]);
    let mut link = SlowLink(Vec::new());
    let report = write_pack(&store, &manifest.objects(), Some(&manifest), PackFormat::Adaptive, &mut link);
    assert!(report.unwrap().slow_link && link.0.len() < text.len() * 9 / 10);
    assert_eq!(receive(&link.0).1.unwrap().manifest, Some(manifest.id()));

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, link.0.strip_prefix(b"SNAPPACK 1Z\n").unwrap()).unwrap();
    let decoded = Command::new("zstd").arg("-dc").arg(file.path()).output().unwrap();
    assert!(decoded.stdout == send(&store, &manifest, PackFormat::Plain)[b"SNAPPACK 1\n".len()..]);
}

fn any_content() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        4 => vec(any::<u8>(), 0..40),
        1 => Just(b"end\n".to_vec()),
        1 => (any::<u64>(), 0..1_500_000usize).prop_map(|(seed, len)| noise(seed, len)),
        1 => (0..1_500_000usize).prop_map(|len| vec![b'\n'; len]),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(seed()),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_set_of_objects_round_trips(contents in vec(any_content(), 0..16), format in 0..FORMATS.len()) {
        let (store, manifest) = snapshot(&contents);
        let (there, result) = receive(&send(&store, &manifest, FORMATS[format]));
        prop_assert_eq!(result.unwrap().objects_written, manifest.objects().len() as u64);
        prop_assert_eq!(there.manifest(&manifest.id()).unwrap(), Some(manifest));
        for bytes in contents {
            prop_assert!(content(&there, ObjectId::of(&bytes)) == Some(bytes));
        }
    }
}
