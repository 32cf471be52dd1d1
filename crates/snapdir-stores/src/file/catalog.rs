//! Finding objects. A [`View`] is what one listing of `.packs` showed.
//!
//! Indexes are hints: an entry counts only if its segment is there and long enough, a damaged index counts for
//! nothing, and a segment that no index covers can be scanned instead.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use snapdir_core::store::object_path;
use snapdir_core::{ObjectId, StoreError};
use snapdir_util::fs::optional;
use snapdir_util::lock::{self, Mode, Outcome};

use super::root::Root;
use crate::layout::index::{self, Index, Place};
use crate::layout::packer::Placed;
use crate::layout::{Name, PACKS, Result, merge, segment};

pub(super) enum Found {
    Packed(Place),
    Loose,
}

pub(super) struct IndexFile {
    pub name: Name,
    pub index: Index,
    damaged: AtomicBool,
}

#[derive(Default)]
struct Scanned {
    segments: HashSet<Name>,
    objects: Placed,
}

pub(super) struct View {
    root: Arc<Root>,
    /// Largest first, since that is where most objects are.
    pub indexes: Vec<Arc<IndexFile>>,
    /// Indexes that could not be believed.
    pub damaged: Vec<Name>,
    /// Each segment, and its length once that was needed.
    segments: HashMap<Name, OnceLock<u64>>,
    scanned: Option<Arc<Mutex<Scanned>>>,
}

impl View {
    /// Lists the folder. Indexes that `earlier` has open are not opened again.
    fn list(root: &Arc<Root>, earlier: Option<&Self>) -> Result<Self> {
        let names = root.list(PACKS)?;
        let segments = names
            .iter()
            .filter_map(|name| Name::parse(name, ".pack"))
            .map(|n| (n, OnceLock::new()))
            .collect();
        let mut view =
            Self { root: root.clone(), indexes: Vec::new(), damaged: Vec::new(), segments, scanned: None };
        for name in names.iter().filter_map(|name| Name::parse(name, ".idx")) {
            let known = earlier.and_then(|view| view.indexes.iter().find(|file| file.name == name));
            let path = root.join(name.index_path());
            match known {
                _ if earlier.is_some_and(|view| view.damaged.contains(&name)) => view.damaged.push(name),
                Some(file) if file.damaged.load(Relaxed) => view.damaged.push(name),
                Some(file) => view.indexes.push(file.clone()),
                None => match optional(File::open(&path))
                    .map_err(StoreError::io("read", &path))?
                    .map(Index::open_file)
                {
                    Some(Ok(index)) => {
                        view.indexes.push(Arc::new(IndexFile { name, index, damaged: false.into() }))
                    }
                    Some(Err(_)) => view.damaged.push(name),
                    None => {}
                },
            }
        }
        view.indexes.sort_by_key(|file| std::cmp::Reverse(file.index.entry_count()));
        Ok(view)
    }

    /// The segments that no sound index covers.
    pub(super) fn uncovered(&self) -> Vec<Name> {
        let covered: HashSet<_> = self.indexes.iter().flat_map(|file| file.index.segments()).collect();
        self.segments.keys().filter(|name| !covered.contains(name)).copied().collect()
    }

    pub(super) fn expect(&self, lookups: usize) {
        self.indexes.iter().for_each(|file| file.index.expect(lookups as u64));
    }

    /// The length of a segment; `None` if there is no such segment.
    pub(super) fn segment_len(&self, name: Name) -> Option<u64> {
        let stat = || self.root.join(name.segment_path()).metadata().map_or(0, |metadata| metadata.len());
        Some(*self.segments.get(&name)?.get_or_init(stat))
    }

    pub(super) fn find_packed(&self, id: &ObjectId) -> Option<Place> {
        let usable = |place: &Place| self.segment_len(place.segment).is_some_and(|len| place.end() <= len);
        for file in &self.indexes {
            match file.index.find(id, usable) {
                Ok(None) => {}
                Ok(place) => return place,
                Err(_) => file.damaged.store(true, Relaxed),
            }
        }
        self.scanned.as_ref()?.lock().objects.get(id).filter(usable)
    }

    pub(super) fn find(&self, id: &ObjectId) -> Result<Option<Found>> {
        match self.find_packed(id) {
            Some(place) => Ok(Some(Found::Packed(place))),
            None => Ok(self.root.has(&object_path(id))?.then_some(Found::Loose)),
        }
    }

    pub(super) fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.expect(ids.len());
        ids.iter()
            .filter_map(|id| self.find(id).map(|found| found.is_none().then_some(*id)).transpose())
            .collect()
    }
}

/// The latest [`View`] of a store, shared by its threads.
pub(super) struct Catalog {
    root: Arc<Root>,
    view: Mutex<Option<Arc<View>>>,
    scanned: Arc<Mutex<Scanned>>,
}

impl Catalog {
    pub(super) fn new(root: Arc<Root>) -> Self {
        Self { root, view: Mutex::default(), scanned: Arc::default() }
    }

    /// The last view, which may be stale.
    pub(super) fn current(&self) -> Result<Arc<View>> {
        let last = self.view.lock().clone();
        last.map_or_else(|| self.refresh(), Ok)
    }

    /// A new view, of indexed objects alone. Those are durable, so a writer may rely on them.
    pub(super) fn refresh(&self) -> Result<Arc<View>> {
        self.replace(|_| Ok(()))
    }

    /// A new view that also has what segments without an index hold, unless they are still being written.
    pub(super) fn refresh_and_scan(&self) -> Result<Arc<View>> {
        self.replace(|view| {
            let mut scanned = self.scanned.lock();
            for name in view.uncovered() {
                let path = self.root.join(name.segment_path());
                if !scanned.segments.contains(&name)
                    && let Some(file) = optional(File::open(&path)).map_err(StoreError::io("read", &path))?
                    && lock::attempt(&file, Mode::Shared) != Outcome::Busy
                {
                    segment::scan(&file, name, |object, place| {
                        scanned.objects.insert(object.id(), place);
                        Ok(())
                    })?;
                    scanned.segments.insert(name);
                }
            }
            view.scanned = Some(self.scanned.clone());
            Ok(())
        })
    }

    fn replace(&self, complete: impl FnOnce(&mut View) -> Result<()>) -> Result<Arc<View>> {
        let mut last = self.view.lock();
        let mut view = View::list(&self.root, last.as_deref())?;
        complete(&mut view)?;
        Ok(last.insert(Arc::new(view)).clone())
    }
}

/// Publishes the index of a segment that is durable.
pub(super) fn add_index(root: &Root, entries: Vec<(ObjectId, Place)>) -> Result<()> {
    root.publish(&Name::unique().index_path(), |temp| index::write_unsorted(temp.file(), entries))
}

/// Merges small indexes, if there are enough. The new one is durable before the old ones go.
pub(super) fn merge_indexes(root: &Arc<Root>) -> Result<()> {
    let view = View::list(root, None)?;
    let sizes: Vec<_> = view.indexes.iter().rev().map(|file| file.index.entry_count()).collect();
    let chosen = &view.indexes[sizes.len() - merge::how_many(&sizes)..];
    if chosen.is_empty() {
        return Ok(());
    }
    let inputs: Vec<_> = chosen.iter().map(|file| &file.index).collect();
    match root.publish(&Name::unique().index_path(), |temp| merge::write(temp.file(), &inputs)) {
        Ok(()) => chosen.iter().try_for_each(|file| root.remove(&file.name.index_path())),
        // Without the damaged one, the next writer indexes its segments afresh.
        Err(StoreError::Io { source, .. }) if source.kind() == io::ErrorKind::InvalidData => {
            let mut damaged = chosen.iter().filter(|file| file.index.iter().any(|entry| entry.is_err()));
            damaged.try_for_each(|file| root.remove(&file.name.index_path()))
        }
        Err(error) => Err(error),
    }
}
