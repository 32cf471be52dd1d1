//! How long-running calls talk to their caller: counters to poll, messages to show, and a way to stop them.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::StoreError;

/// A number that one thread advances and another shows.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// The current value.
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Replaces the value.
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Adds to the value.
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    /// Takes from the value, stopping at zero.
    pub fn sub(&self, amount: u64) {
        self.0.update(Relaxed, Relaxed, |value| value.saturating_sub(amount));
    }
}

/// How much a message matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// Of use when looking for a fault.
    Detail,
    /// Something happened that a person may want to know.
    Notice,
    /// The result may not be what a person expects.
    Warning,
}

type Listener = Box<dyn Fn(Level, &str) + Send + Sync>;

/// Shared between a running operation and whoever watches it. A total of zero means "not known".
#[derive(Default)]
#[non_exhaustive]
pub struct Progress {
    /// Bytes downloaded, sent or received in this run.
    pub transferred: Counter,
    /// Bytes of the transfer that earlier runs already did.
    pub resumed: Counter,
    /// Bytes of the whole transfer, resumed ones included.
    pub transfer_total: Counter,
    /// Connections that are open now.
    pub connections: Counter,
    /// Bytes of content extracted, hashed or written.
    pub bytes: Counter,
    /// Bytes of content in all.
    pub bytes_total: Counter,
    /// Files or objects done.
    pub files: Counter,
    /// Files or objects in all.
    pub files_total: Counter,
    cancelled: AtomicBool,
    listener: Option<Listener>,
}

impl Progress {
    /// Progress whose messages go to `listener`. They are safe to print on a terminal.
    pub fn with_listener(listener: impl Fn(Level, &str) + Send + Sync + 'static) -> Self {
        Self { listener: Some(Box::new(listener)), ..Self::default() }
    }

    /// Passes a message to the listener.
    pub fn say(&self, level: Level, message: impl fmt::Display) {
        if let Some(listener) = &self.listener {
            listener(level, &message.to_string());
        }
    }

    /// Sets every counter back to zero, for the next step of a command.
    pub fn reset(&self) {
        let transfer = [&self.transferred, &self.resumed, &self.transfer_total];
        let content = [&self.bytes, &self.bytes_total, &self.files, &self.files_total];
        transfer.into_iter().chain(content).for_each(|counter| counter.set(0));
    }

    /// Asks the operation to save its progress and stop.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Whether [`cancel`](Self::cancel) was called.
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }

    /// Fails with [`StoreError::Interrupted`] once cancelled.
    pub fn check(&self) -> Result<(), StoreError> {
        if self.is_cancelled() { Err(StoreError::Interrupted) } else { Ok(()) }
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Progress")
            .field("bytes", &self.bytes)
            .field("files", &self.files)
            .finish_non_exhaustive()
    }
}
