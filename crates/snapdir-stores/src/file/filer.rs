//! The thread that waits for the disk, so that writers need not.
//!
//! It keeps the write order: a loose object gets its name only after its bytes are durable, and a segment gets its
//! index only after it is durable. It syncs whatever has queued up as one batch.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use snapdir_core::store::object_path;
use snapdir_core::{Failure, ObjectId, StoreError};
use snapdir_util::fs::parent;
use snapdir_util::os;

use super::catalog;
use super::root::Root;
use crate::layout::packer::OpenSegment;
use crate::layout::{PACKS, Result};

/// From this many files on, one sync of the file system is cheaper than one of each.
const MANY_FILES: usize = 48;
const QUEUE: usize = 4096;

pub(super) enum Job {
    /// A verified object, complete in the session's folder.
    Loose(ObjectId, PathBuf),
    /// A segment that has its end line. It stays locked until it is indexed.
    Sealed(Box<OpenSegment>),
    /// Is dropped once all before it is done.
    Barrier(#[allow(dead_code, reason = "dropping it is the signal")] SyncSender<()>),
}

pub(super) struct Filer {
    queue: Option<SyncSender<Job>>,
    thread: Option<JoinHandle<()>>,
    /// After a failed sync nothing is known of what was written, so the first error is final.
    failure: Arc<Mutex<Option<Failure>>>,
}

impl Filer {
    pub(super) fn start(root: Arc<Root>) -> Result<Self> {
        let (queue, jobs) = sync_channel(QUEUE);
        let failure = Arc::<Mutex<_>>::default();
        let shared = failure.clone();
        let thread =
            std::thread::Builder::new().name("filer".into()).spawn(move || run(&root, &jobs, &shared));
        Ok(Self {
            queue: Some(queue),
            thread: Some(thread.map_err(StoreError::io("start", "a thread"))?),
            failure,
        })
    }

    pub(super) fn send(&self, job: Job) -> Result<()> {
        // The thread reads the queue until it is closed, even after a failure.
        let _ = self.queue.as_ref().map(|queue| queue.send(job));
        self.check()
    }

    /// Waits until every job so far is done.
    pub(super) fn drain(&self) -> Result<()> {
        let (signal, done) = sync_channel(0);
        self.send(Job::Barrier(signal))?;
        let _ = done.recv();
        self.check()
    }

    /// Records that what was written can no longer be relied on.
    pub(super) fn fail(&self, error: StoreError) -> StoreError {
        self.failure.lock().get_or_insert_with(|| Failure::of(&error));
        error
    }

    pub(super) fn check(&self) -> Result<()> {
        self.failure.lock().clone().map_or(Ok(()), |failure| Err(failure.into()))
    }

    /// Finishes the queued jobs and ends the thread.
    pub(super) fn stop(&mut self) {
        self.queue = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn run(root: &Arc<Root>, jobs: &Receiver<Job>, failure: &Mutex<Option<Failure>>) {
    while let Ok(first) = jobs.recv() {
        let (mut loose, mut segments, mut barriers) = (Vec::new(), Vec::new(), Vec::new());
        for job in std::iter::once(first).chain(jobs.try_iter().take(QUEUE)) {
            match job {
                Job::Loose(id, path) => loose.push((id, path)),
                Job::Sealed(segment) => segments.push(*segment),
                barrier => barriers.push(barrier),
            }
        }
        if let Err(error) = file_loose(root, &loose).and_then(|()| index_segments(root, segments)) {
            failure.lock().get_or_insert(error.into());
        }
    }
}

fn file_loose(root: &Root, batch: &[(ObjectId, PathBuf)]) -> Result<()> {
    let sync_one = |path: &Path| os::sync_file(&File::open(path)?);
    sync_all(root, batch.iter().map(|(_, path)| path.clone()), sync_one)?;
    batch.iter().try_for_each(|(id, from)| {
        let to = root.join(object_path(id));
        root.create_dir(parent(&to))
            .and_then(|()| fs::rename(from, &to))
            .map_err(StoreError::io("write", &to))
    })
}

fn index_segments(root: &Arc<Root>, mut segments: Vec<OpenSegment>) -> Result<()> {
    if segments.is_empty() {
        return Ok(());
    }
    let mut entries = Vec::new();
    for segment in &mut segments {
        os::sync_file(&segment.file)
            .map_err(StoreError::io("write", &root.join(segment.name.segment_path())))?;
        super::root::make_read_only(&segment.file);
        entries.append(&mut segment.entries);
    }
    let packs = root.join(PACKS);
    os::sync_dir(&packs).map_err(StoreError::io("write", &packs))?;
    catalog::add_index(root, entries)?;
    drop(segments);
    // Merging only speeds up lookups, so a failure must not fail a write that is complete.
    let _ = catalog::merge_indexes(root);
    Ok(())
}

/// Makes the names of loose objects durable.
pub(super) fn sync_names(root: &Root, ids: &[ObjectId]) -> Result<()> {
    let paths = ids.iter().map(|id| root.join(object_path(id)));
    let folders =
        paths.flat_map(|path| path.ancestors().skip(1).take(3).map(Path::to_owned).collect::<Vec<_>>());
    let top = [root.join(crate::layout::OBJECTS), root.path().to_owned()];
    sync_all(root, folders.chain(top.into_iter().filter(|_| !ids.is_empty())), os::sync_dir)
}

fn sync_all(
    root: &Root,
    paths: impl Iterator<Item = PathBuf> + Clone,
    sync_one: impl Fn(&Path) -> std::io::Result<()>,
) -> Result<()> {
    let whole = || os::sync_file_system(&File::open(root.path())?);
    if paths.clone().nth(MANY_FILES).is_some() && whole().map_err(StoreError::io("write to", root.path()))? {
        return Ok(());
    }
    paths.into_iter().try_for_each(|path| sync_one(&path).map_err(StoreError::io("write", &path)))
}
