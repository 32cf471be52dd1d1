//! Rehashing snapshots, on any kind of store, and saying which paths the damage touches.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use snapdir_core::store::for_each_piece;
use snapdir_core::{
    Diagnose, ErrorClass, Manifest, ObjectId, Progress, SnapshotId, StoreError, StreamStore, TreePath,
};
use snapdir_util::parallel;

use crate::layout::Result;

/// What is wrong with an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// Its bytes do not match its hash.
    Damaged,
    /// A snapshot names it, but the store lacks it.
    Missing,
    /// It is the manifest of a snapshot, and cannot be read.
    DamagedManifest,
    /// It is the manifest of a snapshot that a tag names, and the store lacks it.
    MissingManifest,
}

/// One object that is not right.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Problem {
    /// What is wrong.
    pub fault: Fault,
    /// Where it belongs.
    pub paths: Vec<(SnapshotId, TreePath)>,
}

/// What a verification found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct VerifyReport {
    /// Snapshots checked.
    pub snapshots: u64,
    /// Objects that matched their hashes.
    pub objects: u64,
    /// Their size.
    pub bytes: u64,
    /// Objects and manifests that are damaged or missing.
    pub problems: BTreeMap<ObjectId, Problem>,
    /// Segments, indexes, locators and tags that are damaged, by their paths in the store.
    pub damaged_files: Vec<String>,
    /// Snapshots that cannot be checked out.
    pub broken_snapshots: Vec<SnapshotId>,
}

impl VerifyReport {
    /// Whether nothing is wrong.
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty() && self.damaged_files.is_empty()
    }

    pub(super) fn add(&mut self, id: ObjectId, fault: Fault) -> &mut Problem {
        self.problems.entry(id).or_insert(Problem { fault, paths: Vec::new() })
    }

    pub(super) fn lose_manifest(&mut self, id: SnapshotId, fault: Fault) {
        self.add(id, fault);
        self.broken_snapshots.push(id);
    }

    /// Takes the result of reading a manifest. A damaged one is recorded, and gives `None`.
    pub(super) fn readable(
        &mut self,
        id: SnapshotId,
        read: Result<Option<Manifest>>,
    ) -> Result<Option<Manifest>> {
        self.snapshots += 1;
        match read {
            Err(error) if error.class() == ErrorClass::Integrity => {
                self.lose_manifest(id, Fault::DamagedManifest);
                Ok(None)
            }
            other => other,
        }
    }

    /// Notes the paths of `manifest` that have a problem, or whose object is not `sound`. Returns whether all are.
    pub(super) fn attribute(&mut self, manifest: &Manifest, sound: impl Fn(&ObjectId) -> bool) -> bool {
        let mut broken = false;
        for entry in manifest.files() {
            let lost = !sound(&entry.hash);
            if lost || self.problems.contains_key(&entry.hash) {
                self.add(entry.hash, Fault::Missing).paths.push((manifest.id(), entry.path.clone()));
            }
            broken |= lost;
        }
        self.broken_snapshots.extend(broken.then(|| manifest.id()));
        !broken
    }
}

/// Rehashes the objects of `snapshots` on `jobs` threads.
pub fn verify(
    store: &dyn StreamStore,
    snapshots: &[SnapshotId],
    jobs: usize,
    progress: &Progress,
) -> Result<VerifyReport> {
    let _hold = store.hold(progress)?;
    let mut report = VerifyReport::default();
    let mut sound = hashbrown::HashSet::new();
    for &id in snapshots {
        let Some(manifest) = report.readable(id, store.require_manifest(&id).map(Some))? else { continue };
        let mut ids = manifest.objects();
        ids.retain(|id| !sound.contains(id) && !report.problems.contains_key(id));
        for id in store.missing(&ids)? {
            report.add(id, Fault::Missing);
        }
        ids.retain(|id| !report.problems.contains_key(id));
        store.sort_for_reading(&mut ids)?;
        rehash(store, &ids, jobs, &mut report, progress)?;
        if snapshots.len() > 1 {
            sound.extend(ids.into_iter().filter(|id| !report.problems.contains_key(id)));
        }
        let lost: hashbrown::HashSet<_> = report.problems.keys().copied().collect();
        report.attribute(&manifest, |id| !lost.contains(id));
    }
    Ok(report)
}

/// Reads `ids`, and records each as sound or damaged.
fn rehash(
    store: &dyn StreamStore,
    ids: &[ObjectId],
    jobs: usize,
    report: &mut VerifyReport,
    progress: &Progress,
) -> Result<()> {
    progress.files_total.add(ids.len() as u64);
    let report = Mutex::new(report);
    let batch = ids.len().div_ceil(jobs.max(1) * 8).max(1);
    parallel::try_for_each(jobs, ids.chunks(batch), |(): &mut (), mut rest| {
        while !rest.is_empty() {
            let (mut done, mut bytes) = (0, 0);
            let read = store.read_objects(rest, &mut |_, len, body| {
                for_each_piece(body, |piece| {
                    progress.bytes.add(piece.len() as u64);
                    progress.check()
                })?;
                progress.files.add(1);
                (done, bytes) = (done + 1, bytes + len);
                Ok(())
            });
            let mut report = report.lock();
            report.objects += done as u64;
            report.bytes += bytes;
            match (read, rest.get(done)) {
                (Err(StoreError::MissingObject { .. }), Some(&id)) => _ = report.add(id, Fault::Missing),
                (Err(error), Some(&id)) if error.class() == ErrorClass::Integrity => {
                    _ = report.add(id, Fault::Damaged)
                }
                (read, _) => return read,
            }
            rest = &rest[done + 1..];
        }
        Ok(())
    })
}
