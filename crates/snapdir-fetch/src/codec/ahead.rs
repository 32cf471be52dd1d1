//! Produces pieces on another thread, a bounded distance ahead of their reader.
//!
//! Dropping the reader never waits: the thread may be blocked in a read, and ends when that returns.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::{Piece, Pieces};
use crate::archive::{ArchiveError, Cancelled, Result, damaged};

/// Pieces that may wait for the reader.
pub(super) const QUEUE_LEN: usize = 6;

/// How often a waiting reader asks whether it was cancelled.
pub(super) const POLL: Duration = Duration::from_millis(100);

pub(crate) struct Ahead {
    cancelled: Cancelled,
    dropped: Arc<AtomicBool>,
    queue: Option<mpsc::Receiver<Result<Piece>>>,
}

impl Ahead {
    pub(crate) fn new(cancelled: Cancelled) -> Self {
        Self { cancelled, dropped: Arc::default(), queue: None }
    }

    /// For the producer's cursor: true once the reader is gone or cancelled.
    pub(crate) fn stopped(&self) -> Cancelled {
        let (dropped, cancelled) = (self.dropped.clone(), self.cancelled.clone());
        Arc::new(move || dropped.load(Ordering::Relaxed) || cancelled())
    }

    /// Starts `produce`, which sends pieces up to and including the end, or fails.
    pub(crate) fn spawn(
        &mut self,
        produce: impl FnOnce(&dyn Fn(Piece) -> Result<()>) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (sender, queue) = mpsc::sync_channel(QUEUE_LEN);
        self.queue = Some(queue);
        spawn(move || {
            let send = |piece| sender.send(Ok(piece)).map_err(|_| ArchiveError::Cancelled);
            if let Err(error) = guarded(|| produce(&send)) {
                // If the reader is gone, so is the interest in the error.
                sender.send(Err(error)).ok();
            }
        })
    }
}

impl Pieces for Ahead {
    fn next_piece(&mut self) -> Result<Piece> {
        loop {
            match self.queue.as_ref().map(|queue| queue.recv_timeout(POLL)) {
                Some(Ok(piece)) => return piece,
                Some(Err(mpsc::RecvTimeoutError::Timeout)) if !(self.cancelled)() => {}
                _ => return Err(ArchiveError::Cancelled),
            }
        }
    }
}

impl Drop for Ahead {
    fn drop(&mut self) {
        self.dropped.store(true, Ordering::Relaxed);
    }
}

pub(super) fn spawn(work: impl FnOnce() + Send + 'static) -> Result<()> {
    match std::thread::Builder::new().name("decode".into()).spawn(work) {
        Ok(_) => Ok(()),
        Err(error) => Err(ArchiveError::Resources(format!("cannot start a thread: {error}"))),
    }
}

/// Turns a decoder's panic into an error, so that its reader is not left waiting.
pub(super) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(damaged!("the decoder crashed on this data")))
}
