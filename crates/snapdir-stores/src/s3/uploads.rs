//! The threads that wait for the network, so that a writer need not. What waits for them on disk is bounded.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex};
use snapdir_core::{Diagnose, ErrorClass, Failure, StoreError};

use crate::layout::Result;
use crate::remote::CONNECTIONS;

/// A writer goes on while less than this is on its way. An object that is larger is thus the only one on disk.
const PENDING_BYTES: u64 = 150 << 20;
const PENDING_JOBS: usize = 256;

type Job = Box<dyn FnOnce() -> Result<()> + Send>;

#[derive(Default)]
struct State {
    queue: VecDeque<(u64, Job)>,
    /// The jobs that are queued or running, and their bytes.
    pending: (usize, u64),
    /// The first error is final: its objects were reported as filed.
    failure: Option<Failure>,
    closed: bool,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

pub(super) struct Uploads {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Uploads {
    pub(super) fn start() -> Result<Self> {
        let mut uploads = Self { shared: Arc::default(), threads: Vec::new() };
        for _ in 0..CONNECTIONS {
            let shared = uploads.shared.clone();
            let thread = std::thread::Builder::new().name("upload".into()).spawn(move || shared.work());
            uploads.threads.push(thread.map_err(StoreError::io("start", "a thread"))?);
        }
        Ok(uploads)
    }

    /// Queues a job that sends about `bytes`. It does not wait: [`keep_up`](Self::keep_up) does.
    pub(super) fn send(&self, bytes: u64, job: impl FnOnce() -> Result<()> + Send + 'static) {
        let mut state = self.shared.state.lock();
        state.queue.push_back((bytes, Box::new(job)));
        state.pending = (state.pending.0 + 1, state.pending.1 + bytes);
        self.shared.changed.notify_all();
    }

    /// Waits until there is room for more.
    pub(super) fn keep_up(&self) -> Result<()> {
        self.wait(|(jobs, bytes)| jobs > PENDING_JOBS || bytes > PENDING_BYTES)
    }

    /// Waits until every job so far is done.
    pub(super) fn drain(&self) -> Result<()> {
        self.wait(|(jobs, _)| jobs > 0)
    }

    pub(super) fn check(&self) -> Result<()> {
        self.wait(|_| false)
    }

    /// Records that what was written can no longer be relied on.
    pub(super) fn fail(&self, error: StoreError) -> StoreError {
        self.shared.state.lock().failure.get_or_insert_with(|| Failure::of(&error));
        self.shared.changed.notify_all();
        error
    }

    /// Ends the threads, once the jobs that they are running are done.
    pub(super) fn stop(&mut self) {
        self.shared.state.lock().closed = true;
        self.shared.changed.notify_all();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }

    fn wait(&self, is_busy: impl Fn((usize, u64)) -> bool) -> Result<()> {
        let mut state = self.shared.state.lock();
        self.shared.changed.wait_while(&mut state, |state| state.failure.is_none() && is_busy(state.pending));
        match state.failure.clone() {
            None => Ok(()),
            Some(failure) if failure.class() == ErrorClass::Interrupted => Err(StoreError::Interrupted),
            Some(failure) => Err(failure.into()),
        }
    }
}

impl Drop for Uploads {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn work(&self) {
        let mut state = self.state.lock();
        while !state.closed && state.failure.is_none() {
            let Some((bytes, job)) = state.queue.pop_front() else {
                self.changed.wait(&mut state);
                continue;
            };
            if let Err(error) = parking_lot::MutexGuard::unlocked(&mut state, job) {
                state.failure.get_or_insert(error.into());
            }
            state.pending = (state.pending.0 - 1, state.pending.1 - bytes);
            self.changed.notify_all();
        }
    }
}
