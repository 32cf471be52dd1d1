//! Decodes the frames of one stream on several threads, and hands the output over in order.
//!
//! One thread reads the source in order and cuts it into jobs, and workers take the jobs in order.
//! Both directions stream, so a frame of any size needs bounded memory. The oldest job can always
//! go on, whatever later jobs have used of the budget, so nothing deadlocks.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::ahead::{POLL, QUEUE_LEN, guarded, spawn};
use super::buffer::footprint;
use super::framed::{Engine, Feed, Framing, Pump};
use super::{Event, Piece, Pieces, Pool};
use crate::archive::{ArchiveError, Cancelled, Options, Result};
use crate::input::{Cursor, Input, at_most};

/// Compressed bytes that may wait, for each worker up to four.
const INPUT_BUDGET: usize = 4 << 20;
/// Decoded bytes that may wait for the reader, for each worker from the second to the fourth: one block of `xz -T`.
const OUTPUT_BUDGET: usize = 24 << 20;
/// What a feed costs besides its bytes, so that tiny ones are bounded too.
const FEED_OVERHEAD: usize = 256;
/// Frames are joined into one job until it has this many compressed bytes.
const MIN_JOB: usize = 64 << 10;
const MAX_WORKERS: usize = 16;

struct Job {
    /// Taken by the worker that runs the job.
    engine: Option<Box<dyn Engine>>,
    /// Data, and then one boundary, end or error.
    input: VecDeque<Result<Feed>>,
    output: VecDeque<Result<Piece>>,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    /// The number of the job at the front.
    first: u64,
    input_bytes: usize,
    output_bytes: usize,
    stopped: bool,
}

impl State {
    /// A job leaves the queue only after its last output, so a worker always finds its own.
    fn job(&mut self, number: u64) -> Option<&mut Job> {
        self.jobs.get_mut(usize::try_from(number.checked_sub(self.first)?).ok()?)
    }
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    pool: Pool,
    workers: usize,
}

impl Shared {
    /// Waits until `attempt` gives something, and tells the others of what it changed.
    fn when<T>(&self, mut attempt: impl FnMut(&mut State) -> Option<T>) -> Result<T> {
        let mut state = self.state.lock();
        while !state.stopped {
            if let Some(found) = attempt(&mut state) {
                self.announce(state);
                return Ok(found);
            }
            self.changed.wait(&mut state);
        }
        Err(ArchiveError::Cancelled)
    }

    fn announce(&self, state: MutexGuard<State>) {
        drop(state);
        self.changed.notify_all();
    }

    fn split(
        self: &Arc<Self>,
        mut framing: Box<dyn Framing>,
        mut source: Cursor,
        min_job: usize,
    ) -> Result<()> {
        for number in 0.. {
            let mut job = Some(Job { engine: Some(framing.engine()), input: [].into(), output: [].into() });
            self.when(|state| (state.jobs.len() <= 2 * self.workers).then(|| state.jobs.extend(job.take())))?;
            if (1..self.workers as u64).contains(&number) {
                // The workers so far can do all the jobs if the system refuses another.
                self.add_worker().ok();
            }
            let mut len = 0;
            loop {
                let feed = guarded(|| framing.next_feed(&mut source));
                let (ends_job, ends_stream) = match &feed {
                    Ok(Feed::Data(data)) => {
                        len += data.len();
                        (false, false)
                    }
                    Ok(Feed::Boundary(_)) if len < min_job => continue,
                    Ok(Feed::Boundary(_)) => (true, false),
                    Ok(Feed::End(_)) | Err(_) => (true, true),
                };
                let (cost, mut feed) = (feed_cost(&feed), Some(feed));
                self.when(|state| {
                    (state.input_bytes < INPUT_BUDGET * self.workers.min(4)).then_some(())?;
                    state.input_bytes += cost;
                    state.job(number).map(|job| job.input.extend(feed.take()))
                })?;
                if ends_stream {
                    return Ok(());
                } else if ends_job {
                    break;
                }
            }
        }
        Ok(())
    }

    fn add_worker(self: &Arc<Self>) -> Result<()> {
        let shared = self.clone();
        spawn(move || while shared.run_next_job().is_ok() {})
    }

    fn run_next_job(&self) -> Result<()> {
        let (number, engine) = self.when(|state| {
            (state.first..).zip(&mut state.jobs).find_map(|(number, job)| Some((number, job.engine.take()?)))
        })?;
        let mut pump = Pump::new(engine);
        let next_feed = || {
            self.when(|state| {
                let feed = state.job(number)?.input.pop_front()?;
                state.input_bytes -= feed_cost(&feed);
                Some(feed)
            })?
        };
        loop {
            self.when(|state| self.has_room(state, number).then_some(()))?;
            let (piece, result) = self.pool.gather(|out| guarded(|| pump.step(next_feed, out)));
            let last = result.is_err() || !matches!(piece.event, Event::More);
            let mut state = self.state.lock();
            state.output_bytes += footprint(piece.data.len());
            if let Some(job) = state.job(number) {
                job.output.push_back(Ok(piece));
                job.output.extend(result.err().map(Err));
            }
            self.announce(state);
            if last {
                return Ok(());
            }
        }
    }

    fn has_room(&self, state: &State, number: u64) -> bool {
        let oldest_runs_low = state.jobs.front().is_some_and(|job| job.output.len() < QUEUE_LEN);
        // A stream that is one frame gains nothing from running far ahead.
        let in_budget =
            state.jobs.len() > 1 && state.output_bytes < OUTPUT_BUDGET * (self.workers.min(4) - 1);
        in_budget || (number == state.first && oldest_runs_low)
    }
}

fn feed_cost(feed: &Result<Feed>) -> usize {
    FEED_OVERHEAD + if let Ok(Feed::Data(data)) = feed { data.len() } else { 0 }
}

pub(super) struct Parallel {
    shared: Arc<Shared>,
    cancelled: Cancelled,
}

impl Parallel {
    pub(super) fn spawn(
        framing: Box<dyn Framing>,
        input: Arc<dyn Input>,
        offset: u64,
        options: &Options,
    ) -> Result<Self> {
        let workers = options.jobs.clamp(1, MAX_WORKERS);
        let shared = Arc::new(Shared {
            state: Mutex::default(),
            changed: Condvar::new(),
            pool: Pool::default(),
            workers,
        });
        let parallel = Self { shared: shared.clone(), cancelled: options.cancelled.clone() };
        let (watched, cancelled) = (shared.clone(), options.cancelled.clone());
        let source =
            Cursor::new(input, Arc::new(move || cancelled() || watched.state.lock().stopped), offset);
        let min_job = at_most(options.restart_interval, MIN_JOB);
        shared.add_worker()?;
        // It fails only when the reader is gone.
        spawn(move || drop(shared.split(framing, source, min_job)))?;
        Ok(parallel)
    }
}

impl Pieces for Parallel {
    fn next_piece(&mut self) -> Result<Piece> {
        let mut state = self.shared.state.lock();
        loop {
            if let Some(output) = state.jobs.front_mut().and_then(|job| job.output.pop_front()) {
                let piece = output?;
                state.output_bytes -= footprint(piece.data.len());
                if !matches!(piece.event, Event::More) {
                    state.jobs.pop_front();
                    state.first += 1;
                }
                self.shared.announce(state);
                return Ok(piece);
            }
            self.shared.changed.wait_for(&mut state, POLL);
            if MutexGuard::unlocked(&mut state, || (self.cancelled)()) {
                return Err(ArchiveError::Cancelled);
            }
        }
    }
}

impl Drop for Parallel {
    fn drop(&mut self) {
        let mut state = self.shared.state.lock();
        state.stopped = true;
        state.jobs.clear();
        self.shared.announce(state);
    }
}
