//! Hashing and filing the small files of one unit. With cores to spare, they wait for the unit's next post and are
//! then done on several threads.

use bytes::Bytes;
use snapdir_core::{Hashed, ObjectId, StoreError, TreePath};
use snapdir_util::parallel;

use super::event::Event;
use super::unit::Shared;
use crate::Preview;

/// More than this only wait for each other in the store.
const MAX_THREADS: usize = 8;
/// Less than this is not worth a thread.
const THREAD_BYTES: usize = 256 << 10;

struct Waiting {
    path: TreePath,
    mode: u32,
    bytes: Bytes,
    id: ObjectId,
    /// Where its event ends.
    event_end: usize,
}

pub(super) struct SmallFiles<'a> {
    shared: &'a Shared<'a>,
    threads: usize,
    waiting: Vec<Waiting>,
}

impl<'a> SmallFiles<'a> {
    pub(super) fn new(shared: &'a Shared<'a>) -> Self {
        // The other half of the cores download and decode.
        let threads = (shared.jobs / 2 / shared.archive.units().max(1)).min(MAX_THREADS);
        Self { shared, threads, waiting: Vec::new() }
    }

    /// Whether files should go to [`defer`](Self::defer) rather than [`file`](Self::file).
    pub(super) fn defers(&self) -> bool {
        self.threads > 1
    }

    pub(super) fn file(&self, path: &TreePath, mode: u32, bytes: &[u8]) -> Result<ObjectId, StoreError> {
        let object = Hashed::new(bytes);
        if let Some(Preview(show)) = self.shared.preview
            && let Some((path, mode)) = self.shared.selection.in_tree(path, mode)
        {
            show(path, mode, &object);
        }
        self.shared.writer.put_hashed(&object).map(|_| object.id())
    }

    /// Keeps a file whose event, with any hash in it, ends at `event_end`.
    pub(super) fn defer(&mut self, path: TreePath, mode: u32, bytes: Bytes, event_end: usize) {
        self.waiting.push(Waiting { path, mode, bytes, id: ObjectId::from_bytes([0; 32]), event_end });
    }

    /// Files all that wait, and puts their hashes into their `events`.
    pub(super) fn settle(&mut self, events: &mut [u8]) -> Result<(), StoreError> {
        let mut waiting = std::mem::take(&mut self.waiting);
        let bytes: usize = waiting.iter().map(|file| file.bytes.len()).sum();
        let threads = (bytes / THREAD_BYTES).clamp(1, self.threads.max(1));
        // Runs of neighbours, so that they stay together in the store.
        let run = waiting.len().div_ceil(4 * threads).max(1);
        parallel::try_for_each(threads, waiting.chunks_mut(run), |(): &mut (), files| {
            files
                .iter_mut()
                .try_for_each(|file| self.file(&file.path, file.mode, &file.bytes).map(|id| file.id = id))
        })?;
        waiting.iter().for_each(|file| Event::set_hash(&mut events[..file.event_end], &file.id));
        Ok(())
    }
}
