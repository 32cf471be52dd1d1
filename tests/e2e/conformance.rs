//! What every kind of store must do. A case is written once, and `suite!` runs it on each kind.

use std::sync::Arc;

use snapdir_core::store::for_each_piece;
use snapdir_core::{
    Diagnose, ErrorClass, Hashed, Manifest, ObjectId, StoreError, StoreWriter, StreamStore, Tag, TreeBuilder,
    TreePath,
};
use snapdir_stores::{CopyOptions, FileStore, Location, OpenOptions, copy_snapshot, init, open};
use snapdir_testkit::nginx::Nginx;
use snapdir_testkit::{Sshd, noise};

use crate::support::{BIN, bucket};

const MIB: usize = 1 << 20;

/// A new store: where it is written, and where it is read, which differ only for a web server.
struct Subject {
    written_at: Location,
    read_at: Location,
    options: OpenOptions,
    _server: Box<dyn Sync>,
    dir: tempfile::TempDir,
}

impl Subject {
    fn local(pack_threshold: Option<u64>) -> Self {
        let (dir, mut options) = (tempfile::tempdir().unwrap(), OpenOptions::default());
        options.cache_dir = Some(dir.path().join("cache"));
        let at =
            Location::Path(FileStore::init(dir.path().join("store"), pack_threshold).unwrap().root().into());
        Self { written_at: at.clone(), read_at: at, options, _server: Box::new(()), dir }
    }

    fn ssh() -> Self {
        let (mut subject, sshd) = (Self::local(None), Sshd::start(BIN));
        let at: Location = format!("{}:{}", Sshd::HOST, subject.written_at).parse().unwrap();
        subject.options.ssh_config = Some(sshd.config());
        Self { written_at: at.clone(), read_at: at, _server: Box::new(sshd), ..subject }
    }

    fn s3(pack_threshold: Option<u64>) -> Self {
        let mut subject = Self::local(None);
        let keys = bucket::KEYS.map(|(name, value)| (name.to_owned(), value.to_owned()));
        let environment = keys.into_iter().chain([("AWS_ENDPOINT_URL".to_owned(), bucket::endpoint())]);
        subject.options.s3.environment = Some(environment.collect());
        let url = format!("s3://test/{}/a b+%C3%A9", snapdir_util::fs::unique_name());
        let at = Location::S3(snapdir_net::Url::parse(&url).unwrap());
        if pack_threshold.is_some() {
            init(&at, &subject.options, pack_threshold).unwrap();
        }
        Self { written_at: at.clone(), read_at: at, ..subject }
    }

    fn web(directives: &str) -> Self {
        let subject = Self::local(None);
        let nginx = Nginx::with(subject.dir.path(), directives);
        Self { read_at: nginx.url("/store").parse().unwrap(), _server: Box::new(nginx), ..subject }
    }

    fn reader(&self) -> Box<dyn StreamStore> {
        open(&self.read_at, &self.options).unwrap()
    }

    fn store(&self) -> Box<dyn StreamStore> {
        open(&self.written_at, &self.options).unwrap()
    }

    fn commit(&self, contents: &[Vec<u8>]) -> Manifest {
        let (store, manifest) = (self.store(), tree(contents));
        let writer = writer(&*store);
        writer.missing(&manifest.objects()).unwrap();
        put(&*writer, contents);
        writer.commit(&manifest, Some("https://example.org/data")).unwrap();
        manifest
    }
}

fn writer(store: &dyn StreamStore) -> Box<dyn StoreWriter + '_> {
    store.writer(&Arc::default()).unwrap()
}

fn put(writer: &dyn StoreWriter, contents: &[Vec<u8>]) {
    for bytes in contents {
        writer.put_hashed(&Hashed::new(bytes)).unwrap();
    }
}

fn tree(contents: &[Vec<u8>]) -> Manifest {
    let mut tree = TreeBuilder::new();
    for (n, bytes) in contents.iter().enumerate() {
        let path = TreePath::new(format!("{n:05}").as_bytes()).unwrap();
        tree.add_file(path, 0o644, ObjectId::of(bytes), bytes.len() as u64).unwrap();
    }
    tree.finish().unwrap()
}

fn ids(contents: &[Vec<u8>]) -> Vec<ObjectId> {
    contents.iter().map(|bytes| ObjectId::of(bytes)).collect()
}

/// Objects on both sides of every kind's threshold, and the empty one.
fn mixed() -> Vec<Vec<u8>> {
    [0, 1, 5000, (256 << 10) - 1, 256 << 10, 4 * MIB, 8 * MIB + 1].map(|len| noise(len as u64, len)).into()
}

fn small(seeds: std::ops::Range<u64>) -> Vec<Vec<u8>> {
    seeds.map(|seed| noise(seed, 700)).collect()
}

fn read(store: &dyn StreamStore, ids: &[ObjectId]) -> (Vec<Vec<u8>>, Result<(), StoreError>) {
    let mut all = Vec::new();
    let result = store.read_objects(ids, &mut |id, len, body| {
        let mut bytes = Vec::new();
        for_each_piece(body, |piece| {
            bytes.extend_from_slice(piece);
            Ok(())
        })?;
        assert_eq!((*id, len), (ids[all.len()], bytes.len() as u64));
        all.push(bytes);
        Ok(())
    });
    (all, result)
}

#[track_caller]
fn assert_holds(store: &dyn StreamStore, contents: &[Vec<u8>]) {
    let (found, result) = read(store, &ids(contents));
    result.unwrap();
    assert!(found == contents);
}

fn tag(name: &str) -> Tag {
    name.parse().unwrap()
}

fn objects_come_back_in_the_order_asked_for(subject: &Subject) {
    let mut contents = [mixed(), small(0..30)].concat();
    let (manifest, store) = (subject.commit(&contents), subject.reader());
    assert_eq!(store.manifest(&manifest.id()).unwrap().unwrap().to_bytes(), manifest.to_bytes());
    fastrand::Rng::with_seed(snapdir_testkit::seed()).shuffle(&mut contents);
    contents.push(contents[0].clone());
    assert_holds(&*store, &contents);
    assert_holds(&*store, &[]);

    let (mut sorted, mut all) = (manifest.objects(), manifest.objects());
    store.sort_for_reading(&mut sorted).unwrap();
    sorted.sort_unstable();
    all.sort_unstable();
    assert_eq!(sorted, all);
}

fn absence_is_an_answer_and_reading_it_an_error(subject: &Subject) {
    let (manifest, store) = (subject.commit(&small(0..2)), subject.reader());
    store.expect_snapshot(&manifest.id());
    let (present, absent) = (manifest.objects(), ids(&small(2..5)));
    assert_eq!(
        store.missing(&[absent[2], present[0], absent[0], present[1]]).unwrap(),
        [absent[2], absent[0]]
    );
    assert!(store.manifest(&absent[0]).unwrap().is_none() && !store.has_snapshot(&absent[0]).unwrap());
    assert!(store.snapshot_info(&absent[0]).unwrap().is_none() && store.tag(&tag("none")).unwrap().is_none());
    let error = read(&*store, &[present[0], absent[1], present[1]]).1.unwrap_err();
    assert!(matches!(error, StoreError::MissingObject { id, .. } if id == absent[1]), "{error}");
}

fn a_snapshot_has_its_tag_and_its_record(subject: &Subject) {
    let (id, store) = (subject.commit(&small(0..3)).id(), subject.reader());
    subject.store().set_tag(&tag("v1.0_a-b"), &id, false).unwrap();
    assert_eq!(snapdir_core::store::resolve(&*store, "v1.0_a-b").unwrap().0, id);
    let info = store.snapshot_info(&id).unwrap().unwrap();
    assert_eq!((info.files, info.size, info.source.as_deref()), (3, 2100, Some("https://example.org/data")));
    assert!(info.created.is_some() && store.has_snapshot(&id).unwrap());
}

fn a_visitors_error_ends_the_read_and_not_the_store(subject: &Subject) {
    let contents = mixed();
    let (manifest, store) = (subject.commit(&contents), subject.reader());
    store.expect_snapshot(&manifest.id());
    let result = store.read_objects(&ids(&contents), &mut |_, _, _| Err(StoreError::Interrupted));
    assert!(matches!(result, Err(StoreError::Interrupted)));
    let mut visits = 0;
    let skip = &mut |_: &_, _, _: &mut dyn std::io::BufRead| {
        visits += 1;
        Ok(())
    };
    store.read_objects(&ids(&contents), skip).unwrap();
    assert_eq!(visits, contents.len());
}

fn a_reader_sees_snapshots_that_came_after_it(subject: &Subject) {
    let (first, store) = (subject.commit(&small(0..9)), subject.reader());
    store.expect_snapshot(&first.id());
    assert_holds(&*store, &small(0..9));
    let second = subject.commit(&small(5..14));
    store.require_manifest(&second.id()).unwrap();
    assert_holds(&*store, &small(0..14));
}

fn a_copy_takes_only_what_is_missing(subject: &Subject) {
    let (first, second) = (subject.commit(&small(0..20)), subject.commit(&small(15..23)));
    let (from, to) = (subject.reader(), FileStore::open(subject.dir.path().join("copy")).unwrap());
    let copy =
        |manifest| copy_snapshot(&*from, &to, manifest, &CopyOptions::default(), &Arc::default()).unwrap();
    assert_eq!([&first, &second, &first].map(|manifest| copy(manifest).objects), [20, 3, 0]);
    assert_holds(&to, &small(0..23));
}

fn bytes_are_never_filed_under_a_wrong_hash(subject: &Subject) {
    let store = subject.store();
    for len in [100, 8 * MIB] {
        let (writer, id) = (writer(&*store), ObjectId::of(&noise(1, len)));
        let wrong = writer.put_object(&id, len as u64, &mut &noise(2, len)[..]).unwrap_err();
        assert!(matches!(wrong, StoreError::Integrity { expected, .. } if expected == id), "{wrong}");
        let cut = writer.put_object(&id, len as u64, &mut &noise(1, len)[1..]).unwrap_err();
        assert!(matches!(cut, StoreError::Truncated { .. }), "{cut}");
        drop(writer);
        assert_eq!(store.missing(&[id]).unwrap(), [id]);
    }
}

fn a_present_object_is_checked_but_not_new(subject: &Subject) {
    let store = subject.store();
    for bytes in [noise(1, 100), noise(1, 8 * MIB)] {
        let (id, len) = (ObjectId::of(&bytes), bytes.len() as u64);
        for session in 0..2 {
            let writer = writer(&*store);
            let followed = [&bytes[..], b"next"].concat();
            let mut body = &followed[..];
            assert_eq!(writer.put_object(&id, len, &mut body).unwrap(), session == 0);
            assert_eq!((body, writer.missing(&[id]).unwrap()), (&b"next"[..], vec![]));
            assert!(!writer.put_hashed(&Hashed::new(&bytes)).unwrap());
            let wrong = writer.put_object(&id, len, &mut &noise(2, bytes.len())[..]);
            assert_eq!(wrong.unwrap_err().class(), ErrorClass::Integrity);
        }
    }
}

fn the_manifest_commits_last(subject: &Subject) {
    let (store, contents) = (subject.store(), small(0..4));
    let manifest = tree(&contents);
    let first = writer(&*store);
    put(&*first, &contents[..3]);
    let error = first.commit(&manifest, None).unwrap_err();
    assert!(matches!(error, StoreError::MissingObject { id, .. } if id == ids(&contents)[3]), "{error}");
    drop(first);
    assert_eq!(store.snapshots().unwrap(), []);

    let second = writer(&*store);
    assert_eq!(second.missing(&ids(&contents)).unwrap(), ids(&contents[3..]));
    put(&*second, &contents[3..]);
    second.commit(&manifest, None).unwrap();
    assert_eq!(subject.store().snapshots().unwrap(), [manifest.id()]);
    assert_holds(&*subject.store(), &contents);
}

fn a_staged_object_gets_its_hash_at_the_end(subject: &Subject) {
    let (store, contents) = (subject.store(), [vec![], noise(1, 999), noise(2, 17 * MIB)]);
    let writer = writer(&*store);
    for bytes in &contents {
        let mut staging = writer.stage(None).unwrap();
        bytes.chunks(700_001).for_each(|piece| staging.write(piece).unwrap());
        assert_eq!(staging.finish().unwrap(), (ObjectId::of(bytes), bytes.len() as u64));
    }
    writer.stage(None).unwrap().write(b"given up").unwrap();
    writer.commit(&tree(&contents), None).unwrap();
    assert_holds(&*subject.store(), &contents);
    assert_eq!(store.missing(&[ObjectId::of(b"given up")]).unwrap().len(), 1);
}

fn a_mark_can_be_resumed_from_until_it_is_discarded(subject: &Subject) {
    let (store, bytes) = (subject.store(), noise(1, 3 * MIB));
    let mark = |key| {
        let writer = writer(&*store);
        let mut staging = writer.stage(Some(key)).unwrap();
        staging.write(&bytes[..2 * MIB + 1]).unwrap();
        let mark = staging.mark().unwrap();
        writer.sync().map(|()| mark).unwrap()
    };
    let (kept, dropped, writer) = (mark("kept-1"), mark("dropped-1"), writer(&*store));
    // A stream to an ssh host has no place to keep part of an object.
    assert_eq!(kept.is_none(), matches!(subject.written_at, Location::Ssh(_)));
    let (Some(kept), Some(dropped)) = (kept, dropped) else { return };
    writer.discard_staged("dropped").unwrap();
    assert!(writer.resume("dropped-1", &dropped).unwrap().is_none());
    let mut staging = writer.resume("kept-1", &kept).unwrap().unwrap();
    staging.write(&bytes[2 * MIB + 1..]).unwrap();
    assert_eq!(staging.finish().unwrap().0, ObjectId::of(&bytes));
}

fn tags_move_only_by_force(subject: &Subject) {
    let [one, two] = [0..1, 1..2].map(|seeds| subject.commit(&small(seeds)).id());
    let (store, a, b) = (subject.store(), tag("a"), tag("b"));
    assert!(matches!(store.set_tag(&a, &ObjectId::of(b""), false), Err(StoreError::NoSnapshot { .. })));
    [&b, &a, &a].into_iter().for_each(|tag| store.set_tag(tag, &one, false).unwrap());
    assert!(
        matches!(store.set_tag(&a, &two, false), Err(StoreError::TagExists { current, .. }) if current == one)
    );
    store.set_tag(&a, &two, true).unwrap();
    assert_eq!(store.tags().unwrap(), [(a, two), (b.clone(), one)]);
    assert_eq!([&b, &b].map(|tag| store.remove_tag(tag).unwrap()), [true, false]);
    assert_eq!(store.snapshots().unwrap(), [one.min(two), one.max(two)]);
}

fn writers_need_no_turns(subject: &Subject) {
    let start = std::sync::Barrier::new(4);
    std::thread::scope(|scope| {
        for n in 0..4 {
            let start = &start;
            scope.spawn(move || {
                start.wait();
                subject.commit(&small(n * 5..n * 5 + 15))
            });
        }
    });
    assert_eq!(subject.store().snapshots().unwrap().len(), 4);
    assert_holds(&*subject.store(), &small(0..30));
}

macro_rules! cases {
    (@one [$($attribute:meta)?] $subject:expr, $case:ident) => {
        #[test]
        $(#[$attribute])?
        fn $case() {
            super::$case(&$subject);
        }
    };
    ($attributes:tt $subject:expr => $($case:ident)*) => { $(cases!(@one $attributes $subject, $case);)* };
}

macro_rules! suite {
    ($kind:ident reads $attributes:tt $subject:expr $(=> $($more:ident)*)?) => {
        mod $kind {
            use super::Subject;

            cases!($attributes $subject =>
                objects_come_back_in_the_order_asked_for
                absence_is_an_answer_and_reading_it_an_error
                a_snapshot_has_its_tag_and_its_record
                a_visitors_error_ends_the_read_and_not_the_store
                a_reader_sees_snapshots_that_came_after_it
                a_copy_takes_only_what_is_missing
                $($($more)*)?
            );
        }
    };
    ($kind:ident writes $attributes:tt $subject:expr) => {
        suite!($kind reads $attributes $subject =>
            bytes_are_never_filed_under_a_wrong_hash
            a_present_object_is_checked_but_not_new
            the_manifest_commits_last
            a_staged_object_gets_its_hash_at_the_end
            a_mark_can_be_resumed_from_until_it_is_discarded
            tags_move_only_by_force
            writers_need_no_turns
        );
    };
}

suite!(packed writes [] Subject::local(None));
suite!(loose writes [] Subject::local(Some(0)));
suite!(ssh writes [] Subject::ssh());
suite!(s3 writes [ignore = "needs scripts/s3-server"] Subject::s3(None));
suite!(s3_loose writes [ignore = "needs scripts/s3-server"] Subject::s3(Some(0)));
suite!(web reads [] Subject::web(""));
suite!(web_without_ranges reads [] Subject::web("max_ranges 0;"));
