//! Which loose objects a bucket has. A request for each would be too many, and so would a listing of a large store:
//! each page that is asked for starts at the first object still in question, and settles all that it passes.

use hashbrown::HashMap;
use parking_lot::Mutex;
use snapdir_core::ObjectId;
use snapdir_core::store::object_path;
use snapdir_net::{Bucket, Page};

use crate::layout::{self, OBJECTS, Result};
use crate::remote::{CONNECTIONS, map_parallel};

/// Answers are remembered, so they hold only for as long as gc is kept out.
pub(super) struct Loose {
    bucket: Bucket,
    known: Mutex<Option<Known>>,
}

struct Known {
    present: HashMap<ObjectId, bool>,
    /// Whether one page showed all that there is.
    is_all: bool,
}

fn ids_on(page: &Page) -> impl Iterator<Item = ObjectId> {
    page.items.iter().filter_map(|item| layout::parse_sharded(item.path.split_once('/')?.1))
}

impl Loose {
    pub(super) fn new(bucket: Bucket) -> Self {
        Self { bucket, known: Mutex::default() }
    }

    pub(super) fn forget(&self) {
        *self.known.lock() = None;
    }

    /// Keeps those of `ids` that the bucket lacks.
    pub(super) fn retain_absent(&self, ids: &mut Vec<ObjectId>) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let mut open = Vec::new();
        {
            let known = &mut *self.known.lock();
            let known = match known {
                Some(known) => known,
                None => {
                    let page = self.bucket.page(&format!("{OBJECTS}/"), None)?;
                    let present = ids_on(&page).map(|id| (id, true)).collect();
                    known.insert(Known { present, is_all: !page.more })
                }
            };
            ids.retain(|id| known.present.get(id) != Some(&true));
            open.extend(ids.iter().filter(|id| !known.is_all && !known.present.contains_key(*id)));
        }
        if open.is_empty() {
            return Ok(());
        }
        open.sort_unstable();
        open.dedup();
        let runs: Vec<_> = open.chunks(open.len().div_ceil(CONNECTIONS)).collect();
        let found = map_parallel(&runs, |run| self.present_of(run))?.concat();
        let is_present = |id: &ObjectId| found.binary_search(id).is_ok();
        if let Some(known) = &mut *self.known.lock() {
            known.present.extend(open.iter().map(|id| (*id, is_present(id))));
        }
        ids.retain(|id| !is_present(id));
        Ok(())
    }

    /// `ids` are sorted, as their keys are.
    fn present_of(&self, mut ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        let mut present = Vec::new();
        while let Some(first) = ids.first() {
            let path = object_path(first);
            if ids.len() == 1 {
                present.extend(self.bucket.head(&path)?.map(|_| *first));
                break;
            }
            let page = self.bucket.page(&format!("{OBJECTS}/"), Some(&path[..path.len() - 1]))?;
            let passed = match page.items.last().filter(|_| page.more) {
                Some(last) => ids.partition_point(|id| object_path(id) <= last.path).max(1),
                None => ids.len(),
            };
            present.extend(ids_on(&page).filter(|id| ids[..passed].binary_search(id).is_ok()));
            ids = &ids[passed..];
        }
        Ok(present)
    }
}
