//! Finding packed objects through a set of indexes on a server, which may be merged away or replaced at any moment.

use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use snapdir_core::{Level, ObjectId, StoreError};
use snapdir_util::fs::TempFile;

use super::index::RemoteIndex;
use super::{Files, map_parallel};
use crate::layout::index::Place;
use crate::layout::{Name, Result};

/// An index that fails once is fetched afresh, since the fault may lie in its copy. After that it counts for nothing.
const STRIKES: u8 = 2;

/// Where to look.
#[derive(Clone)]
pub(crate) struct Listing {
    /// The paths of the indexes.
    pub indexes: Vec<String>,
    /// Each segment's length, if that is known. An entry then counts only if its segment is long enough.
    pub segments: Option<HashMap<Name, u64>>,
}

struct View {
    indexes: Vec<Arc<RemoteIndex>>,
    segments: Option<HashMap<Name, u64>>,
}

#[derive(Default)]
struct State {
    view: Option<Arc<View>>,
    strikes: HashMap<String, u8>,
}

pub(crate) struct Catalog {
    files: Arc<Files>,
    /// The folder that keeps copies between runs.
    cache: Option<PathBuf>,
    list: Box<dyn Fn() -> Result<Listing> + Send + Sync>,
    state: Mutex<State>,
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or_default()
}

impl Catalog {
    /// `list` is called on first use and on every refresh.
    pub(crate) fn new(
        files: Arc<Files>,
        cache: Option<PathBuf>,
        list: impl Fn() -> Result<Listing> + Send + Sync + 'static,
    ) -> Self {
        Self { files, cache, list: Box::new(list), state: Mutex::default() }
    }

    /// Makes `copy` that of the index `path`, which spares downloading it.
    pub(crate) fn keep(&self, path: &str, copy: TempFile) {
        self.cache.iter().for_each(|cache| create_private(cache));
        let _ = self.cached(path).map(|cached| copy.rename(&cached));
    }

    fn cached(&self, path: &str) -> Option<PathBuf> {
        self.cache.as_ref().map(|cache| cache.join(file_name(path)))
    }

    pub(crate) fn refresh(&self) -> Result<()> {
        self.renew(&mut self.state.lock()).map(drop)
    }

    pub(super) fn is_empty(&self) -> Result<bool> {
        Ok(self.view()?.indexes.is_empty())
    }

    /// The indexes of the last listing, the largest first.
    pub(crate) fn indexes(&self) -> Result<Vec<Arc<RemoteIndex>>> {
        Ok(self.view()?.indexes.clone())
    }

    /// Announces `lookups` more, so that each index is read in the way that suits them.
    pub(crate) fn expect(&self, lookups: usize) -> Result<()> {
        self.first(|_, index| index.expect(lookups as u64).map(|()| None::<()>)).map(drop)
    }

    pub(crate) fn find(&self, id: &ObjectId) -> Result<Option<Place>> {
        self.first(|view, index| {
            index.index.find(id, |place| {
                let fits =
                    |lens: &HashMap<_, u64>| lens.get(&place.segment).is_some_and(|&n| place.end() <= n);
                view.segments.as_ref().is_none_or(fits)
            })
        })
    }

    /// The first answer that an index gives. If one has become unusable, it starts over with a new listing.
    fn first<T>(&self, ask: impl Fn(&View, &RemoteIndex) -> io::Result<Option<T>>) -> Result<Option<T>> {
        loop {
            let view = self.view()?;
            let answer = |index: &Arc<RemoteIndex>| Some((ask(&view, index).transpose()?, index.clone()));
            let (error, index) = match view.indexes.iter().find_map(answer) {
                None => return Ok(None),
                Some((Ok(found), _)) => return Ok(Some(found)),
                Some((Err(error), index)) => (error, index),
            };
            let state = &mut *self.state.lock();
            // Another thread may have met the same fault.
            if state.view.as_ref().is_some_and(|current| Arc::ptr_eq(current, &view)) {
                self.strike(state, &index.path, error)?;
                let indexes = view.indexes.iter().filter(|other| other.path != index.path).cloned().collect();
                state.view = Some(Arc::new(View { indexes, segments: None }));
                self.renew(state)?;
            }
        }
    }

    fn view(&self) -> Result<Arc<View>> {
        let state = &mut *self.state.lock();
        state.view.clone().map_or_else(|| self.renew(state), Ok)
    }

    /// Notes that an index could not be used, or fails if the cause is not the index's.
    fn strike(&self, state: &mut State, path: &str, error: io::Error) -> Result<()> {
        use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
        if !matches!(error.kind(), InvalidData | NotFound | UnexpectedEof) {
            return Err(StoreError::io("read", path)(error));
        }
        let _ = self.cached(path).map(std::fs::remove_file);
        let strikes = state.strikes.entry_ref(path).or_default();
        *strikes += if error.kind() == NotFound { STRIKES } else { 1 };
        if *strikes == STRIKES && error.kind() != NotFound {
            let store = self.files.location();
            let message =
                format_args!("{path} in {store} is damaged; `snapdir verify --repair` there rebuilds it");
            self.files.progress.say(Level::Warning, message);
        }
        Ok(())
    }

    /// Lists again. Indexes that are open stay so. After a failure there is no view.
    fn renew(&self, state: &mut State) -> Result<Arc<View>> {
        let mut open = state.view.take().map(|view| view.indexes.clone()).unwrap_or_default();
        loop {
            let mut listing = (self.list)()?;
            listing.indexes.retain(|path| state.strikes.get(path).is_none_or(|&strikes| strikes < STRIKES));
            let listed: HashSet<_> = listing.indexes.iter().map(|path| file_name(path)).collect();
            open.retain(|index| listed.contains(file_name(&index.path)));
            self.cache.iter().for_each(|cache| prepare(cache, &listed));
            let known: HashSet<_> = open.iter().map(|index| index.path.clone()).collect();
            let new: Vec<_> = listing.indexes.iter().filter(|path| !known.contains(*path)).collect();
            let opened =
                map_parallel(&new, |path| Ok(RemoteIndex::open(&self.files, path, self.cached(path))))?;
            for (path, result) in new.into_iter().zip(opened) {
                match result {
                    Ok(index) => open.push(Arc::new(index)),
                    Err(error) => self.strike(state, path, error)?,
                }
            }
            if open.len() >= listed.len() {
                open.sort_by_key(|index| std::cmp::Reverse(index.index.entry_count()));
                let view = View { indexes: open, segments: listing.segments };
                return Ok(state.view.insert(Arc::new(view)).clone());
            }
        }
    }
}

fn create_private(dir: &Path) {
    let _ = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(dir);
}

/// Makes the cache ready to keep the indexes `listed`, and no others. Reading works without it.
fn prepare(cache: &Path, listed: &HashSet<&str>) {
    if !listed.is_empty() {
        create_private(cache);
    }
    let names = snapdir_util::fs::list(cache).unwrap_or_default();
    for name in names.iter().filter(|name| name.ends_with(".idx") && !listed.contains(name.as_str())) {
        let _ = std::fs::remove_file(cache.join(name));
    }
}
