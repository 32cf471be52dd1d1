use std::io::Read;

use parking_lot::Mutex;
use snapdir_core::store::{MemoryStore, Verified, Visitor};
use snapdir_core::{Diagnose, ErrorClass, Hashed, SnapshotId, Tag, TreeBuilder, TreePath};
use snapdir_testkit::noise;

use super::*;

/// Gives so many objects in each call, and then half of one.
struct Flaky {
    inner: MemoryStore,
    objects_per_call: usize,
    asked: Mutex<Vec<usize>>,
}

impl StreamStore for Flaky {
    fn read_objects(&self, ids: &[ObjectId], visit: &mut Visitor<'_>) -> Result<()> {
        self.asked.lock().push(ids.len());
        let (whole, rest) = ids.split_at(self.objects_per_call.min(ids.len()));
        self.inner.read_objects(whole, visit)?;
        self.inner.read_objects(rest, &mut |id, len, body| {
            visit(id, len, &mut Verified::new(body.take(len / 2), *id, len))
        })
    }
    fn location(&self) -> String {
        self.inner.location()
    }
    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.inner.missing(ids)
    }
    fn manifest(&self, id: &SnapshotId) -> Result<Option<Manifest>> {
        self.inner.manifest(id)
    }
    fn snapshots(&self) -> Result<Vec<SnapshotId>> {
        self.inner.snapshots()
    }
    fn tag(&self, tag: &Tag) -> Result<Option<SnapshotId>> {
        self.inner.tag(tag)
    }
    fn tags(&self) -> Result<Vec<(Tag, SnapshotId)>> {
        self.inner.tags()
    }
    fn set_tag(&self, tag: &Tag, id: &SnapshotId, replace: bool) -> Result<()> {
        self.inner.set_tag(tag, id, replace)
    }
    fn remove_tag(&self, tag: &Tag) -> Result<bool> {
        self.inner.remove_tag(tag)
    }
    fn writer(&self, progress: &Arc<Progress>) -> Result<Box<dyn StoreWriter + '_>> {
        self.inner.writer(progress)
    }
}

/// Seven objects of 300,000 bytes, each at two paths.
fn source(objects_per_call: usize) -> (Flaky, Manifest) {
    let (inner, mut tree) = (MemoryStore::default(), TreeBuilder::new());
    for n in 0..14 {
        let bytes = noise(n / 2, 300_000);
        let object = Hashed::new(&bytes);
        inner.writer(&Arc::default()).unwrap().put_hashed(&object).unwrap();
        tree.add_file(TreePath::new(n.to_string().as_bytes()).unwrap(), 0o644, object.id(), 300_000).unwrap();
    }
    (Flaky { inner, objects_per_call, asked: Mutex::default() }, tree.finish().unwrap())
}

fn one_quick_retry() -> CopyOptions {
    let mut retry = RetryPolicy::new(1);
    retry.first_delay = Duration::ZERO;
    CopyOptions { retry, ..CopyOptions::default() }
}

#[test]
fn each_retry_asks_only_for_what_is_still_missing() {
    let ((from, manifest), to, progress) = (source(2), MemoryStore::default(), Arc::<Progress>::default());
    let report = copy_snapshot(&from, &to, &manifest, &one_quick_retry(), &progress).unwrap();
    assert_eq!(*from.asked.lock(), [7, 5, 3, 1]);
    assert_eq!(report, CopyReport { objects: 7, bytes: 2_100_000, manifest: true });
    assert_eq!((progress.transferred.get(), progress.files.get()), (2_100_000, 7));
    assert_eq!(to.snapshots().unwrap(), [manifest.id()]);
    assert_eq!(
        copy_snapshot(&from, &to, &manifest, &one_quick_retry(), &progress).unwrap(),
        CopyReport::default()
    );
}

#[test]
fn retries_without_progress_run_out_and_commit_nothing() {
    let ((from, manifest), to) = (source(0), MemoryStore::default());
    let error = copy_snapshot(&from, &to, &manifest, &one_quick_retry(), &Arc::default()).unwrap_err();
    assert_eq!((error.class(), from.asked.lock().len()), (ErrorClass::Temporary, 2));
    assert_eq!(to.snapshots().unwrap(), []);
}

#[test]
fn the_error_of_the_source_is_the_one_reported() {
    let (empty, to) = (MemoryStore::default(), MemoryStore::default());
    let result = copy_snapshot(&empty, &to, &source(0).1, &one_quick_retry(), &Arc::default());
    assert!(matches!(result, Err(StoreError::MissingObject { .. })), "{result:?}");
}

#[test]
fn a_cancelled_copy_stops_and_commits_nothing() {
    let ((from, manifest), to, progress) = (source(7), MemoryStore::default(), Arc::<Progress>::default());
    progress.cancel();
    let result = copy_snapshot(&from, &to, &manifest, &one_quick_retry(), &progress);
    assert!(matches!(result, Err(StoreError::Interrupted)), "{result:?}");
    assert_eq!(to.snapshots().unwrap(), []);
}
