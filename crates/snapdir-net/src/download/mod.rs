//! One resumable source, read by offset.
//!
//! The first requests (`contact`) start it afresh (`open`) or from an earlier run (`reopen`).
//! Workers lease ranges (`state`, `pace`, `source`), fetch them (`worker`) and make sure that they are
//! of one version (`identity`, `verify`). Pieces wait for the reader in memory (`buffer`), and go to
//! disk only if they linger (`keeper`, `spool`, `record`).

mod buffer;
mod contact;
mod identity;
mod keeper;
mod open;
mod pace;
mod pipe;
mod plan;
mod ranges;
mod record;
mod reopen;
mod source;
mod spool;
mod state;
mod verify;
mod worker;

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Once};
use std::thread::JoinHandle;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use self::buffer::span;
pub use self::plan::{Info, Opened, Plan, Version};
use self::source::Standing;
use self::state::{Lease, Shared, State};
use self::verify::Depth;
use crate::client::Answer;
use crate::{Client, ErrorClass, NetError, Result, Watch};

/// A source that is downloaded in the background and read by offset, from any number of threads.
///
/// A byte stays, in memory or in the spool, until it is [released](Self::release). A reader that
/// releases what it has read at least every 8 MiB and every 100 ms keeps all bytes off the disk.
/// Dropping a download stops it and saves nothing: call [`flush`](Self::flush) first for that.
///
/// ```no_run
/// use snapdir_net::{Client, ClientOptions, Download, Opened, Plan};
///
/// let client = Client::new(ClientOptions::default())?;
/// let plan = Plan::new(["https://example.org/data.tar".parse()?]);
/// if let Opened::Ready(download) = Download::open(&client, plan)? {
///     let mut offset = 0;
///     while let piece = download.read_at(offset)?
///         && !piece.is_empty()
///     {
///         offset += piece.len() as u64;
///         download.release(0..offset);
///     }
/// }
/// # Ok::<(), snapdir_net::NetError>(())
/// ```
pub struct Download {
    shared: Arc<Shared>,
    info: Info,
    /// `None` for as long as no thread has been needed.
    threads: Mutex<Option<Vec<JoinHandle<()>>>>,
}

fn spawn(shared: &Arc<Shared>, work: impl FnOnce(&Shared) + Send + 'static) -> Result<JoinHandle<()>> {
    let shared = shared.clone();
    let thread = std::thread::Builder::new().name("download".into()).spawn(move || work(&shared));
    thread.map_err(|error| NetError::temporary(format!("cannot start a thread: {error}")))
}

impl Download {
    /// Makes the first request, checks any saved state against the source, and starts reading ahead.
    pub fn open(client: &Client, plan: Plan) -> Result<Opened> {
        open::open(client, plan)
    }

    fn launch(shared: Shared, info: Info, first: Option<(Lease, Answer)>) -> Result<Self> {
        let complete = first.is_none() && info.length == Some(shared.state.lock().buffer.held.total());
        let download = Self { shared: Arc::new(shared), info, threads: Mutex::default() };
        if !complete {
            download.start_threads(first)?;
        }
        Ok(download)
    }

    fn start_threads(&self, mut first: Option<(Lease, Answer)>) -> Result<()> {
        let mut threads = self.threads.lock();
        if threads.is_some() {
            return Ok(());
        }
        let (threads, shared) = (threads.insert(Vec::new()), &self.shared);
        let standings: Vec<_> = shared.state.lock().sources.iter().map(|source| source.standing).collect();
        let mut start = || {
            for _ in 0..if self.info.ranges { shared.plan.workers } else { 1 } {
                let first = first.take();
                threads.push(spawn(shared, move |shared| shared.work(first))?);
            }
            let sampled = Arc::new(Once::new());
            for index in (0..standings.len()).filter(|&index| standings[index] == Standing::Unvetted) {
                let sampled = sampled.clone();
                threads.push(spawn(shared, move |shared| shared.vet(index, &sampled))?);
            }
            if shared.disk.is_some() {
                // Apart, so that a slow sync does not hold up spilling.
                threads.push(spawn(shared, |shared| shared.every_tick(Shared::spill_old))?);
                threads.push(spawn(shared, |shared| shared.every_tick(Shared::sync_if_due))?);
            }
            Ok(())
        };
        start().inspect_err(|error: &NetError| shared.stop(&mut shared.state.lock(), error.clone()))
    }

    /// What was known when it was opened.
    pub fn info(&self) -> &Info {
        &self.info
    }

    /// An ID that two downloads share exactly when one went on from the other's saved state. Keep it with
    /// whatever is made of the bytes, to know whether that is of the version now being read.
    #[doc(hidden)]
    pub fn epoch(&self) -> u64 {
        self.shared.epoch
    }

    /// How many of its bytes are in the spool now.
    #[doc(hidden)]
    pub fn spooled(&self) -> u64 {
        self.shared.state.lock().buffer.disk.total()
    }

    /// Whether it has failed while a mirror stood by that could not join in. Opening it again with the same client
    /// tries that mirror first.
    #[doc(hidden)]
    pub fn has_reserve(&self) -> bool {
        self.shared.state.lock().has_reserve
    }

    /// Ends all requests, and makes waiting and later reads fail as interrupted.
    /// [`flush`](Self::flush), [`sync`](Self::sync) and [`verify`](Self::verify) still work.
    #[doc(hidden)]
    pub fn stop(&self) {
        let mut state = self.shared.state.lock();
        state.closed = true;
        self.shared.stop(&mut state, NetError::interrupted());
    }

    /// What to give as [`Plan::previous`] next time. Ask at the end, when every length is known.
    pub fn version(&self) -> Version {
        let shared = &self.shared;
        let source = shared.routes.get(shared.lead).map(|routes| identity::source_id(&routes[0].url));
        let parts =
            shared.state.lock().parts.iter().map(|part| (part.length, part.validators.clone())).collect();
        Version { source: source.unwrap_or_default(), parts }
    }

    /// The total length. If the server gave none, this waits until everything has arrived.
    pub fn length(&self) -> Result<u64> {
        self.read_at(u64::MAX - 1)?;
        Ok(self.shared.state.lock().length.unwrap_or(u64::MAX))
    }

    /// The next piece from `offset`, of any size. It waits for it, and is empty at or past the end.
    ///
    /// Any offset may be read at any time; what is no longer held is downloaded again. An error of class
    /// `Changed` means that nothing read so far may be used, and that the scratch folder must be emptied.
    pub fn read_at(&self, offset: u64) -> Result<Bytes> {
        let shared = &*self.shared;
        let mut state = shared.state.lock();
        loop {
            if state.closed || shared.client.options().observer.cancelled() {
                return Err(NetError::interrupted());
            }
            if let Some(error) = state.error.as_ref().filter(|error| error.class() == ErrorClass::Changed) {
                return Err(error.clone());
            }
            if state.length.is_some_and(|length| offset >= length) {
                return Ok(Bytes::new());
            }
            let piece = match state.buffer.get(offset) {
                None if state.buffer.disk.contains(offset) => {
                    MutexGuard::unlocked(&mut state, || shared.read_spooled(offset))
                }
                None => {
                    self.wait_for(offset, &mut state)?;
                    None
                }
                piece => piece,
            };
            if let Some(piece) = piece {
                state.buffer.unread.remove(span(offset, &piece));
                self.wake_workers(state);
                return Ok(piece);
            }
        }
    }

    /// Lets the workers know that `offset` is needed, and waits a while for it.
    fn wait_for(&self, offset: u64, state: &mut MutexGuard<State>) -> Result<()> {
        let shared = &*self.shared;
        if let Some(error) = &state.error {
            return Err(error.clone());
        }
        if shared.routes.is_empty() && state.lease_at(offset).is_none() && offset < u64::MAX {
            return Err(NetError::new(
                ErrorClass::Failed,
                format!("cannot go back to byte {offset} of the input"),
            )
            .with_hint("save the input to a file, and fetch that"));
        }
        // Whoever goes back to released bytes is likely to read on from there.
        state.buffer.released.remove(offset..u64::MAX);
        state.awaited.push(offset);
        let started = MutexGuard::unlocked(state, || self.start_threads(None));
        if started.is_ok()
            && !state.buffer.held.contains(offset)
            && state.length.is_none_or(|end| offset < end)
        {
            if state.streaming || state.lease_at(offset).is_none() {
                shared.room.notify_all();
            }
            if shared.arrived.wait_for(state, Watch::POLL).timed_out() {
                state.relieve_straggler(offset, Instant::now());
            }
        }
        if let Some(index) = state.awaited.iter().position(|&awaited| awaited == offset) {
            state.awaited.swap_remove(index);
        }
        started
    }

    fn wake_workers(&self, state: MutexGuard<State>) {
        let room = state.has_room();
        drop(state);
        if room {
            self.shared.room.notify_all();
        }
    }

    /// Replaces what is read ahead, in offset order. Anything else is downloaded only when it is read.
    /// Each separate range takes a request, so join those that nearly touch.
    pub fn want(&self, ranges: Vec<Range<u64>>) {
        let mut state = self.shared.state.lock();
        state.want(ranges);
        self.wake_workers(state);
    }

    /// Says that a range will not be needed again, even after a kill. It leaves memory without being
    /// spilled, and is not read ahead.
    pub fn release(&self, range: Range<u64>) {
        if !range.is_empty() {
            let mut state = self.shared.state.lock();
            state.dirty = true;
            state.buffer.release(range);
            self.wake_workers(state);
            self.shared.record_once();
        }
    }

    /// Releases a range and frees its disk space, for when not even a power cut would bring it back.
    /// Space is freed in aligned steps of 32 MiB.
    pub fn discard(&self, range: Range<u64>) {
        self.shared.discard(range);
    }

    /// Spills every unreleased byte and writes the record, so that a kill loses nothing. It works after
    /// an error or a cancellation too.
    pub fn flush(&self) -> Result<()> {
        self.shared.state.lock().dirty = true;
        self.shared.save(Instant::now())
    }

    /// Makes what has been spilled, and its record, survive a power cut.
    pub fn sync(&self) -> Result<()> {
        self.shared.sync()
    }

    /// Asks again for a few ranges that were received, and fails as `Changed` if they differ. This tells
    /// a source that changed from one that is damaged. Without ranges it asks nothing.
    #[doc(hidden)]
    pub fn verify(&self) -> Result<()> {
        let (shared, watch) = (&self.shared, self.shared.client.watch());
        let state = shared.state.lock();
        if let Some(error) = state.error.as_ref().filter(|error| error.class() == ErrorClass::Changed) {
            return Err(error.clone());
        }
        let parts = if state.streaming { 0 } else { state.parts.len() };
        drop(state);
        (0..parts).try_for_each(|part| shared.compare(shared.lead, part, Depth::Resume, &watch))
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        self.stop();
        for thread in self.threads.get_mut().take().unwrap_or_default() {
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Download {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Download").field("info", &self.info).finish_non_exhaustive()
    }
}
