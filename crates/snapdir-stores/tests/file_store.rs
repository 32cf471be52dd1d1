//! What is particular to the local store: its files on disk, and what it makes of damage and dead writers.
#![allow(clippy::unwrap_used)]

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use snapdir_core::store::{for_each_piece, object_path};
use snapdir_core::{
    Diagnose, ErrorClass, Hashed, Manifest, ObjectId, StoreError, StoreWriter, StreamStore, TreeBuilder,
    TreePath,
};
use snapdir_stores::FileStore;
use snapdir_testkit::noise;

const MIB: usize = 1 << 20;

fn writer(store: &FileStore) -> Box<dyn StoreWriter + '_> {
    store.writer(&Arc::default()).unwrap()
}

fn tree(contents: &[Vec<u8>]) -> Manifest {
    let mut tree = TreeBuilder::new();
    for (n, bytes) in contents.iter().enumerate() {
        let path = TreePath::new(n.to_string().as_bytes()).unwrap();
        tree.add_file(path, 0o644, ObjectId::of(bytes), bytes.len() as u64).unwrap();
    }
    tree.finish().unwrap()
}

fn put(store: &FileStore, contents: &[Vec<u8>]) -> Manifest {
    let (writer, manifest) = (writer(store), tree(contents));
    for bytes in contents.iter() {
        writer.put_hashed(&Hashed::new(bytes)).unwrap();
    }
    writer.commit(&manifest, None).unwrap();
    manifest
}

fn read(store: &FileStore, id: ObjectId) -> Result<Vec<u8>, StoreError> {
    let mut bytes = Vec::new();
    store.read_objects(&[id], &mut |_, _, body| {
        for_each_piece(body, |piece| {
            bytes.extend_from_slice(piece);
            Ok(())
        })
    })?;
    Ok(bytes)
}

fn packs(root: &Path, extension: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(root.join(".packs")).unwrap().map(|entry| entry.unwrap().path());
    all.filter(|path| path.extension().is_some_and(|e| e == extension)).collect()
}

fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

fn small(count: u64) -> Vec<Vec<u8>> {
    (0..count).map(|n| noise(n, 1000)).collect()
}

#[test]
fn the_threshold_decides_between_a_segment_and_a_file() {
    let dir = tempfile::tempdir().unwrap();
    let store = FileStore::init(dir.path(), Some(100)).unwrap();
    let contents = [noise(1, 99), noise(2, 100)];
    put(&store, &contents);
    assert_eq!(
        contents.each_ref().map(|c| dir.path().join(object_path(&ObjectId::of(c))).exists()),
        [false, true]
    );
    let header = format!("SNAPPACK 1\nobj {} 99\n", ObjectId::of(&contents[0]));
    assert_eq!(
        fs::read(&packs(dir.path(), "pack")[0]).unwrap(),
        [header.as_bytes(), &contents[0], b"end\n"].concat()
    );
    assert!(FileStore::init(dir.path(), Some(5)).is_err());
}

#[test]
fn a_store_without_a_marker_gets_only_loose_objects() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join(".objects")).unwrap();
    put(&FileStore::open(dir.path()).unwrap(), &[b"tiny".to_vec()]);
    assert_eq!(fs::read(dir.path().join(object_path(&ObjectId::of(b"tiny")))).unwrap(), b"tiny");
    assert!(!dir.path().join(".packs").exists() && !dir.path().join(".snapdir-store.json").exists());
}

#[test]
fn other_folders_and_newer_formats_are_refused() {
    let dir = tempfile::tempdir().unwrap();
    let refusal = || FileStore::open(dir.path()).err().unwrap().to_string();
    fs::write(dir.path().join("thesis.tex"), "").unwrap();
    assert!(refusal().contains("thesis.tex"));
    fs::write(dir.path().join(".snapdir-store.json"), r#"{"format":2}"#).unwrap();
    assert!(refusal().contains("format 2"));
}

#[test]
fn lost_or_damaged_indexes_lose_no_object() {
    let harms: [fn(&Path); 3] = [
        |index| fs::remove_file(index).unwrap(),
        |index| overwrite(index, 0, b"garbage"),
        |index| overwrite(index, 200, &[0; 3000]),
    ];
    for harm in harms {
        let (dir, contents) = (tempfile::tempdir().unwrap(), small(100));
        let manifest = put(&FileStore::open(dir.path()).unwrap(), &contents);
        harm(&packs(dir.path(), "idx")[0]);
        let store = FileStore::open(dir.path()).unwrap();
        contents.iter().for_each(|bytes| assert!(read(&store, ObjectId::of(bytes)).unwrap() == *bytes));
        writer(&FileStore::open(dir.path()).unwrap()).commit(&manifest, None).unwrap();
        assert_eq!((packs(dir.path(), "pack").len(), packs(dir.path(), "idx").len()), (1, 1));
    }
}

#[test]
fn an_index_is_not_believed_without_its_segment() {
    let (dir, contents) = (tempfile::tempdir().unwrap(), small(3));
    let manifest = put(&FileStore::open(dir.path()).unwrap(), &contents);
    fs::remove_file(&packs(dir.path(), "pack")[0]).unwrap();
    let store = FileStore::open(dir.path()).unwrap();
    assert_eq!(writer(&store).missing(&manifest.objects()).unwrap().len(), 3);
    assert!(matches!(writer(&store).commit(&manifest, None), Err(StoreError::MissingObject { .. })));
}

#[test]
fn a_dead_writers_whole_records_count_and_a_live_ones_segment_is_left_alone() {
    let (dir, contents) = (tempfile::tempdir().unwrap(), small(3));
    let (store, ids) = (FileStore::open(dir.path()).unwrap(), tree(&contents).objects());
    let live = writer(&store);
    for bytes in contents.iter() {
        live.put_hashed(&Hashed::new(bytes)).unwrap();
    }
    live.flush().unwrap();
    let segment = packs(dir.path(), "pack").remove(0);
    let bytes = fs::read(&segment).unwrap();
    assert_eq!(writer(&store).missing(&ids).unwrap(), ids);
    assert_eq!(fs::read(&segment).unwrap(), bytes);

    let orphan = segment.with_file_name(format!("{:032x}.pack", 7));
    fs::write(&orphan, &bytes[..bytes.len() - 10]).unwrap();
    assert_eq!(writer(&store).missing(&ids).unwrap(), ids[2..]);
    assert!(fs::read(&orphan).unwrap().ends_with(&[&contents[1][..], b"end\n"].concat()));
}

#[test]
fn a_dead_sessions_objects_are_verified_before_they_are_filed() {
    let dir = tempfile::tempdir().unwrap();
    let store = FileStore::init(dir.path(), Some(0)).unwrap();
    let (session, ids) =
        (dir.path().join(format!(".tmp/{:032x}", 7)), [ObjectId::of(b"good"), ObjectId::of(b"torn")]);
    fs::create_dir_all(&session).unwrap();
    for (name, bytes) in
        [("lock".to_owned(), ""), (ids[0].to_string(), "good"), (ids[1].to_string(), "\0\0\0\0")]
    {
        fs::write(session.join(name), bytes).unwrap();
    }
    assert_eq!(writer(&store).missing(&ids).unwrap(), ids[1..]);
    assert_eq!(read(&store, ids[0]).unwrap(), b"good");
    assert!(!session.exists());
}

#[test]
fn many_runs_leave_few_indexes() {
    let dir = tempfile::tempdir().unwrap();
    let store = FileStore::open(dir.path()).unwrap();
    let ids: Vec<_> = small(40).into_iter().map(|bytes| put(&store, &[bytes]).objects()[0]).collect();
    assert!(packs(dir.path(), "idx").len() <= 6);
    assert_eq!(FileStore::open(dir.path()).unwrap().missing(&ids).unwrap(), []);
}

#[test]
fn damage_is_an_error_for_packed_and_loose_objects() {
    let (dir, contents) = (tempfile::tempdir().unwrap(), [noise(1, 1000), noise(2, MIB)]);
    let store = FileStore::open(dir.path()).unwrap();
    let ids = put(&store, &contents).objects();
    overwrite(&packs(dir.path(), "pack")[0], 500, b"rot");
    overwrite(&dir.path().join(object_path(&ids[1])), 500, b"rot");
    ids.into_iter().for_each(|id| assert_eq!(read(&store, id).unwrap_err().class(), ErrorClass::Integrity));
}

/// Stages the first `len` bytes under the key `k`, and some more after the mark.
fn stage_part(store: &FileStore, bytes: &[u8], len: usize) -> (ObjectId, u64) {
    let writer = writer(store);
    let mut staging = writer.stage(Some("k")).unwrap();
    staging.write(&bytes[..len]).unwrap();
    let mark = staging.mark().unwrap().unwrap();
    writer.sync().unwrap();
    staging.write(b"not part of the mark").unwrap();
    mark
}

#[test]
fn staging_resumes_at_any_length_to_the_plain_hash() {
    let (dir, bytes) = (tempfile::tempdir().unwrap(), noise(1, 3 * MIB + 5));
    let store = FileStore::open(dir.path()).unwrap();
    for len in [0, 1, MIB, 2 * MIB + 1, bytes.len()] {
        let (mark, writer) = (stage_part(&store, &bytes, len), writer(&store));
        assert!(writer.resume("k", &(ObjectId::of(b"other"), mark.1)).unwrap().is_none());
        let mut staging = writer.resume("k", &mark).unwrap().unwrap();
        staging.write(&bytes[len..]).unwrap();
        assert_eq!(staging.finish().unwrap(), (ObjectId::of(&bytes), bytes.len() as u64));
        assert_eq!(fs::read_dir(dir.path().join(".staging")).unwrap().count(), 0);
    }
    assert!(read(&store, ObjectId::of(&bytes)).unwrap() == bytes);
}

#[test]
fn a_rotten_staged_block_is_fetched_again_or_refused() {
    let (dir, bytes) = (tempfile::tempdir().unwrap(), noise(1, 4 * MIB));
    let store = FileStore::open(dir.path()).unwrap();
    let (mark, writer) = (stage_part(&store, &bytes, bytes.len()), writer(&store));
    overwrite(&dir.path().join(".staging/k"), MIB as u64 + 9, b"rot");
    assert!(matches!(
        writer.resume("k", &mark).unwrap().unwrap().finish(),
        Err(StoreError::Integrity { .. })
    ));

    let (mut staging, mut asked) = (writer.resume("k", &mark).unwrap().unwrap(), Vec::new());
    let mut refetch = |offset: u64, block: &mut [u8]| {
        asked.push(offset);
        block.copy_from_slice(&bytes[offset as usize..][..block.len()]);
        Ok(())
    };
    staging.mend(&mut refetch).unwrap();
    let (id, _) = staging.finish().unwrap();
    writer.sync().unwrap();
    assert!(asked == [MIB as u64] && read(&store, id).unwrap() == bytes);
}
