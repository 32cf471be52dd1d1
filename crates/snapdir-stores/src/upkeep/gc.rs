//! Freeing what no snapshot names. Nothing is removed unless every manifest could be read.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use snapdir_core::store::{manifest_path, object_path};
use snapdir_core::{Diagnose, ErrorClass, Failure, ObjectId, Progress, SnapshotId, StoreError};
use snapdir_pack::WIRE_MAGIC;

use super::locators::Locators;
use super::repack::{self, Entries, Packs};
use super::{Backend, Item};
use crate::layout::index::Place;
use crate::layout::segment::Ending;
use crate::layout::{self, Name, Result};

/// A segment is rewritten once more than one part in this many is garbage.
const SPARSE_ONE_IN: u64 = 10;
/// Segments below this size are joined, once there are more than `MANY_TINY` of them.
const TINY_BYTES: u64 = 1 << 20;
const MANY_TINY: usize = 16;

/// How to collect garbage.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GcOptions {
    /// Change nothing, and report what would be freed.
    pub dry_run: bool,
    /// How long to keep what an unfinished fetch or transfer has brought, from its last activity.
    pub older_than: Duration,
}

impl Default for GcOptions {
    fn default() -> Self {
        Self { dry_run: false, older_than: Duration::from_secs(7 * 24 * 3600) }
    }
}

/// What gc did, or would do.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GcReport {
    /// Objects that are no longer in the store.
    pub freed_objects: u64,
    /// Bytes given back, those of old partial downloads and of damage set aside included.
    pub freed_bytes: u64,
    /// Objects that only an unfinished fetch or transfer needs.
    pub spared_objects: u64,
    /// Segments whose live objects were moved to new ones.
    pub rewritten_segments: u64,
}

pub(super) fn run(store: &dyn Backend, options: &GcOptions, progress: &Progress) -> Result<GcReport> {
    let _exclusive = if options.dry_run { store.steady(progress)? } else { store.exclusive(progress)? };
    let snapshots = store.all_snapshots()?;
    let named = named_objects(store, &snapshots, progress)?;
    let cutoff = SystemTime::now().checked_sub(options.older_than).unwrap_or(UNIX_EPOCH);
    let mut unfinished = store.sweep(cutoff, !options.dry_run)?;
    unfinished.claimed.sort_unstable();
    let mut report = GcReport { freed_bytes: unfinished.expired_bytes, ..GcReport::default() };
    let ids: BTreeSet<_> = snapshots.iter().map(|(id, _)| id).collect();
    let stays = |id: &ObjectId| {
        ids.contains(id) || [&named, &unfinished.claimed].iter().any(|all| all.binary_search(id).is_ok())
    };
    report.freed_bytes += store.sweep_records(&stays, !options.dry_run)?;
    let mut keep = |id: &ObjectId| {
        if named.binary_search(id).is_ok() {
            return true;
        }
        let spared = unfinished.claimed.binary_search(id).is_ok();
        *(if spared { &mut report.spared_objects } else { &mut report.freed_objects }) += 1;
        spared
    };

    let mut loose = store.loose_objects()?;
    loose.retain(|(id, _)| !keep(id));
    let mut packs = Packs::read(store, progress)?;
    let unindexed = rescan(store, packs.uncovered(), &mut packs.entries, progress)?;
    let doubtful = rescan(store, doubtful(&packs), &mut packs.entries, progress)?;
    let rescanned = !unindexed.is_empty() || !doubtful.is_empty();
    let indexed = packs.entries.len();
    packs.entries.dedup_by_key(|(id, _)| *id);
    packs.entries.retain(|(id, _)| keep(id));
    let plan = Plan::new(&packs);
    report.freed_bytes += loose.iter().map(|(_, len)| len).sum::<u64>() + plan.freed_bytes;
    report.rewritten_segments = plan.sparse.len() as u64;

    if options.dry_run {
        return Ok(report);
    }

    // What needs no room goes first, so that gc helps on a full disk.
    progress.check()?;
    store.remove(&loose.iter().map(|(id, _)| object_path(id)).collect::<Vec<_>>())?;
    let unchanged = plan.sparse.is_empty() && indexed == packs.entries.len() && packs.indexes.len() <= 1;
    // A locator may name a second copy in a dead segment, so then these have to wait for the new locators.
    let dead: Vec<_> = plan.dead.iter().map(|name| name.segment_path()).collect();
    if !rescanned {
        store.remove(&dead)?;
    }
    for (name, ending) in unindexed.into_iter().filter(|(name, _)| plan.keeps(name)) {
        store.seal(name, ending)?;
    }
    repack::move_out(store, &plan.sparse, &mut packs.entries, progress)?;
    if !unchanged || rescanned || !plan.dead.is_empty() || !packs.damaged_indexes.is_empty() {
        repack::replace_indexes(store, &packs.indexes, &packs.entries)?;
    }
    let committed: Vec<_> =
        snapshots.iter().filter(|(id, path)| *path == manifest_path(id)).cloned().collect();
    Locators::list(store)?.refresh(&committed, &packs.entries, progress)?;
    store.remove(&plan.sparse.iter().map(|name| name.segment_path()).chain(dead).collect::<Vec<_>>())?;
    store.remove(&stray_records(store, &ids)?)?;
    Ok(report)
}

/// Every object that a snapshot names, sorted.
fn named_objects(
    store: &dyn Backend,
    snapshots: &[(SnapshotId, String)],
    progress: &Progress,
) -> Result<Vec<ObjectId>> {
    let unknown = |id: &SnapshotId, cause: Failure| -> StoreError {
        cause
            .context(format_args!("gc cannot tell what the snapshot {id} needs"))
            .with_hint(format!("fetch or pull it again, or give it up with `snapdir rm {id}`"))
            .into()
    };
    if let Some(id) = store.lost_snapshots()?.first() {
        return Err(unknown(
            id,
            Failure::new(ErrorClass::Integrity, "it has a tag, but its manifest is gone"),
        ));
    }
    let (mut ids, mut distinct) = (Vec::new(), 0);
    let compact = |ids: &mut Vec<ObjectId>| {
        ids.sort_unstable();
        ids.dedup();
        ids.len()
    };
    for (id, path) in snapshots {
        progress.check()?;
        let manifest = store.read_manifest(id, path).map_err(|error| match error.class() {
            ErrorClass::Integrity => unknown(id, error.into()),
            _ => error,
        })?;
        ids.extend(manifest.iter().flat_map(|manifest| manifest.files().map(|entry| entry.hash)));
        if ids.len() > 2 * distinct {
            distinct = compact(&mut ids);
        }
    }
    compact(&mut ids);
    Ok(ids)
}

/// The segments that the indexes overrun, and those that share an object, of which a sound copy must be the one to
/// stay.
fn doubtful(packs: &Packs) -> BTreeSet<Name> {
    let is_cut = |place: &Place| packs.segments.get(&place.segment).is_none_or(|&len| place.end() > len);
    let mut names = BTreeSet::new();
    for copies in packs.entries.chunk_by(|a, b| a.0 == b.0) {
        let places = copies.iter().map(|(_, place)| place);
        names.extend(places.filter(|place| copies.len() > 1 || is_cut(place)).map(|place| place.segment));
    }
    names
}

/// Replaces what `entries` say of `segments` with what these really hold, and returns how each ends.
fn rescan(
    store: &dyn Backend,
    segments: BTreeSet<Name>,
    entries: &mut Entries,
    progress: &Progress,
) -> Result<Vec<(Name, Ending)>> {
    entries.retain(|(_, place)| !segments.contains(&place.segment));
    let mut endings = Vec::new();
    for name in segments {
        let (sound, ending) = repack::scan(store, name, progress)?;
        entries.extend(sound);
        endings.push((name, ending));
    }
    entries.sort_unstable();
    Ok(endings)
}

/// Locators and listing records whose snapshot is gone.
fn stray_records(store: &dyn Backend, ids: &BTreeSet<&SnapshotId>) -> Result<Vec<String>> {
    let is_stray = |item: &Item| item.file_name().parse().is_ok_and(|id: SnapshotId| !ids.contains(&id));
    let items = store.list(layout::LOCATORS)?.into_iter().chain(store.list(layout::INFO)?);
    Ok(items.filter(is_stray).map(|item| item.path).collect())
}

/// Which segments go, given the entries that stay. Both lists are sorted.
#[derive(Default)]
struct Plan {
    dead: Vec<Name>,
    sparse: Vec<Name>,
    freed_bytes: u64,
}

impl Plan {
    fn new(packs: &Packs) -> Self {
        let framing = (WIRE_MAGIC.len() + "end\n".len()) as u64;
        let mut live = BTreeMap::<Name, u64>::new();
        for (_, place) in &packs.entries {
            let header = "obj ".len() as u32 + 64 + 1 + place.len.checked_ilog10().unwrap_or(0) + 2;
            *live.entry(place.segment).or_insert(framing) += u64::from(header + place.len);
        }
        let join_tiny = live.values().filter(|&&bytes| bytes < TINY_BYTES).count() > MANY_TINY;
        let mut plan = Self::default();
        for (&name, &len) in &packs.segments {
            let garbage = len.saturating_sub(live.get(&name).copied().unwrap_or(0));
            if !live.contains_key(&name) {
                plan.dead.push(name);
            } else if garbage * SPARSE_ONE_IN > len || join_tiny && len < TINY_BYTES {
                plan.sparse.push(name);
            } else {
                continue;
            }
            plan.freed_bytes += garbage;
        }
        plan
    }

    fn keeps(&self, name: &Name) -> bool {
        self.dead.binary_search(name).is_err() && self.sparse.binary_search(name).is_err()
    }
}
