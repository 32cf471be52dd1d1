//! Checking a whole store from its segments and loose files, without trusting an index, and setting damage aside.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use snapdir_core::store::{Verified, for_each_piece, manifest_path, object_path};
use snapdir_core::{ObjectId, Progress, SnapshotId, StoreError, Tag};
use snapdir_util::parallel;

use super::locators::Locators;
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
    damaged_tags: Vec<Tag>,
    /// Segments without an index, and how they end.
    unindexed: Vec<(Name, Ending)>,
}

pub(super) fn survey(store: &dyn Backend, jobs: usize, progress: &Progress) -> Result<Survey> {
    // Listed first: the objects of a snapshot that is committed later might not be in the listings below.
    let snapshots = store.all_snapshots()?;
    let (packs, mut loose) = (Packs::read(store, progress)?, store.loose_objects()?);
    progress.files_total.add((packs.entries.len() + loose.len()) as u64);
    let uncovered = packs.uncovered();
    let mut report = VerifyReport { damaged_files: packs.damaged_indexes, ..VerifyReport::default() };

    let found = Mutex::new((Vec::with_capacity(packs.entries.len()), BTreeSet::new(), Vec::new()));
    parallel::try_for_each(jobs, packs.segments.keys(), |(): &mut (), &name| {
        let (records, ending) = repack::scan(store, name, progress)?;
        let (sound, damaged, unindexed) = &mut *found.lock();
        if ending == Ending::Damaged {
            damaged.insert(name);
        } else if uncovered.contains(&name) && !records.is_empty() {
            unindexed.push((name, ending));
        }
        sound.extend(records);
        Ok::<_, StoreError>(())
    })?;
    let (mut sound, mut damaged_segments, unindexed) = found.into_inner();
    sound.sort_unstable();
    for (id, place) in packs.entries.into_iter().filter(|entry| sound.binary_search(entry).is_err()) {
        report.add(id, Fault::Damaged);
        damaged_segments.insert(place.segment);
    }
    report.damaged_files.extend(damaged_segments.iter().map(|name| name.segment_path()));

    let damaged_loose = damaged_loose(store, &loose, jobs, progress)?;
    for &id in &damaged_loose {
        report.add(id, Fault::Damaged);
    }
    loose.retain(|(id, _)| damaged_loose.binary_search(id).is_err());
    loose.sort_unstable();

    let is_sound = |id: &ObjectId| {
        repack::position(&sound, id).is_some() || loose.binary_search_by(|(other, _)| other.cmp(id)).is_ok()
    };
    let locators = Locators::list(store)?;
    for (id, path) in &snapshots {
        progress.check()?;
        let Some(manifest) = report.readable(*id, store.read_manifest(id, path))? else { continue };
        let is_whole = report.attribute(&manifest, is_sound);
        if is_whole && *path == manifest_path(id) && !locators.is_right(&manifest, &sound)? {
            report.damaged_files.push(layout::locator_path(id));
        }
    }
    for id in store.lost_snapshots()? {
        report.lose_manifest(id, Fault::MissingManifest);
    }
    let damaged_tags: Vec<_> =
        store.all_tags()?.into_iter().filter(|(_, id)| id.is_none()).map(|(tag, _)| tag).collect();
    report.damaged_files.extend(damaged_tags.iter().map(layout::tag_path));

    sound.dedup_by_key(|(id, _)| *id);
    report.objects = (sound.len() + loose.len()) as u64;
    report.bytes =
        sound.iter().map(|(_, place)| place.len.into()).chain(loose.iter().map(|&(_, len)| len)).sum();
    Ok(Survey {
        report,
        snapshots,
        indexes: packs.indexes,
        sound,
        damaged_segments,
        damaged_loose,
        damaged_tags,
        unindexed,
    })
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
    let (broken, whole): (Vec<_>, Vec<_>) =
        survey.snapshots.into_iter().partition(|(id, _)| survey.report.broken_snapshots.contains(id));
    // Demoted first, so that no snapshot is ever visible without one of its objects.
    for (id, path) in broken.iter().filter(|(id, path)| *path == manifest_path(id)) {
        store.rename(path, &layout::incomplete_path(id))?;
    }
    for tag in &survey.damaged_tags {
        store.rename(&layout::tag_path(tag), &format!("{DAMAGED}/{tag}.tag"))?;
    }
    survey.unindexed.into_iter().try_for_each(|(name, ending)| store.seal(name, ending))?;
    for id in &survey.damaged_loose {
        store.rename(&object_path(id), &format!("{DAMAGED}/{id}"))?;
    }
    let damaged: Vec<_> = survey.damaged_segments.iter().copied().collect();
    repack::move_out(store, &damaged, &mut survey.sound, progress)?;
    repack::replace_indexes(store, &survey.indexes, &survey.sound)?;
    let locators = Locators::list(store)?;
    locators.refresh(&whole, &survey.sound, progress)?;
    for (id, path) in &whole {
        // Other snapshots may have brought back what an incomplete one lacked.
        let is_regained = *path != manifest_path(id);
        if is_regained || survey.report.damaged_files.contains(&layout::locator_path(id)) {
            locators.rewrite(id, path, &survey.sound)?;
        }
        if is_regained {
            store.rename(path, &manifest_path(id))?;
        }
    }
    for name in damaged {
        store.rename(&name.segment_path(), &format!("{DAMAGED}/{name}.pack"))?;
    }
    Ok(survey.report)
}
