//! Checking a whole store from its segments and loose files, without trusting an index, and setting damage aside.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use snapdir_core::store::{Verified, for_each_piece, manifest_path, object_path};
use snapdir_core::{ObjectId, Progress, SnapshotId, StoreError};
use snapdir_util::parallel;

use super::repack::{self, Entries, Packs};
use super::verify::{Fault, VerifyReport};
use super::{Backend, Item};
use crate::layout::segment::Ending;
use crate::layout::{self, DAMAGED, Name, Result};

pub(super) struct Survey {
    pub report: VerifyReport,
    snapshots: Vec<(SnapshotId, String)>,
    indexes: Vec<Item>,
    sound: Entries,
    damaged_segments: BTreeSet<Name>,
    damaged_loose: Vec<ObjectId>,
}

pub(super) fn survey(store: &dyn Backend, jobs: usize, progress: &Progress) -> Result<Survey> {
    // Listed first: the objects of a snapshot that is committed later might not be in the listings below.
    let snapshots = store.all_snapshots()?;
    let (packs, mut loose) = (Packs::read(store, progress)?, store.loose_objects()?);
    progress.files_total.add((packs.entries.len() + loose.len()) as u64);
    let mut report = VerifyReport { damaged_files: packs.damaged_indexes, ..VerifyReport::default() };

    let found = Mutex::new((Vec::with_capacity(packs.entries.len()), BTreeSet::new()));
    parallel::try_for_each(jobs, packs.segments.keys(), |(): &mut (), &name| {
        let (records, ending) = repack::scan(store, name, progress)?;
        let (sound, damaged) = &mut *found.lock();
        sound.extend(records);
        damaged.extend((ending == Ending::Damaged).then_some(name));
        Ok::<_, StoreError>(())
    })?;
    let (mut sound, mut damaged_segments) = found.into_inner();
    sound.sort_unstable();
    for (id, place) in packs.entries.into_iter().filter(|entry| sound.binary_search(entry).is_err()) {
        report.add(id, Fault::Damaged);
        damaged_segments.insert(place.segment);
    }
    report.damaged_files.extend(damaged_segments.iter().map(|name| name.segment_path()));
    sound.dedup_by_key(|(id, _)| *id);

    let damaged_loose = damaged_loose(store, &loose, jobs, progress)?;
    for &id in &damaged_loose {
        report.add(id, Fault::Damaged);
    }
    loose.retain(|(id, _)| damaged_loose.binary_search(id).is_err());
    loose.sort_unstable();
    report.objects = (sound.len() + loose.len()) as u64;
    report.bytes =
        sound.iter().map(|(_, place)| place.len.into()).chain(loose.iter().map(|&(_, len)| len)).sum();

    let is_sound = |id: &ObjectId| {
        repack::position(&sound, id).is_some() || loose.binary_search_by(|(other, _)| other.cmp(id)).is_ok()
    };
    for (id, path) in &snapshots {
        progress.check()?;
        if let Some(manifest) = report.readable(*id, store.read_manifest(id, path))? {
            report.attribute(&manifest, is_sound);
        }
    }
    Ok(Survey { report, snapshots, indexes: packs.indexes, sound, damaged_segments, damaged_loose })
}

/// Those of `loose` that do not match their hashes, sorted.
fn damaged_loose(
    store: &dyn Backend,
    loose: &[(ObjectId, u64)],
    jobs: usize,
    progress: &Progress,
) -> Result<Vec<ObjectId>> {
    let damaged = Mutex::new(Vec::new());
    parallel::try_for_each(jobs, loose.iter(), |(): &mut (), &(id, len)| {
        let Some(body) = store.read(&object_path(&id))? else { return Ok(()) };
        progress.files.add(1);
        let read = for_each_piece(&mut Verified::new(body, id, len), |piece| {
            progress.bytes.add(piece.len() as u64);
            progress.check()
        });
        match read {
            Err(StoreError::Integrity { .. }) => damaged.lock().push(id),
            other => other?,
        }
        Ok::<_, StoreError>(())
    })?;
    let mut damaged = damaged.into_inner();
    damaged.sort_unstable();
    Ok(damaged)
}

pub(super) fn mend(store: &dyn Backend, mut survey: Survey, progress: &Progress) -> Result<VerifyReport> {
    // Demoted first, so that no snapshot is ever visible without one of its objects.
    for (id, path) in &survey.snapshots {
        let broken = survey.report.broken_snapshots.contains(id);
        if broken && *path == manifest_path(id) {
            store.rename(path, &layout::incomplete_path(id))?;
        }
    }
    for id in &survey.damaged_loose {
        store.rename(&object_path(id), &format!("{DAMAGED}/{id}"))?;
    }
    let damaged: Vec<_> = survey.damaged_segments.iter().copied().collect();
    repack::move_out(store, &damaged, &mut survey.sound, progress)?;
    repack::replace_indexes(store, &survey.indexes, &survey.sound)?;
    // Another snapshot may have brought back what an incomplete one lacked.
    for (id, path) in &survey.snapshots {
        if !survey.report.broken_snapshots.contains(id) && *path != manifest_path(id) {
            store.rename(path, &manifest_path(id))?;
        }
    }
    let in_use: BTreeSet<_> = survey.sound.iter().map(|(_, place)| place.segment).collect();
    repack::refresh_locators(store, &survey.sound, |name| !in_use.contains(name), progress)?;
    for name in damaged {
        store.rename(&name.segment_path(), &format!("{DAMAGED}/{name}.pack"))?;
    }
    Ok(survey.report)
}
