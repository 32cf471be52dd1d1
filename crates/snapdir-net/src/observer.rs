//! Progress out, cancellation in. Whatever blocks looks at its [`Watch`] every [`Watch::POLL`].

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use snapdir_core::{Level, Progress};

use crate::{NetError, Result, Url};

/// Hears what a client does, from any thread. Its methods must be quick and must not call the client.
pub trait Observer: Send + Sync {
    /// This many more bytes came from the network.
    fn downloaded(&self, _bytes: u64) {}
    /// A response began to arrive.
    fn connection_opened(&self) {}
    /// A response ended or was given up.
    fn connection_closed(&self) {}
    /// Something that the user should know.
    fn notice(&self, _message: &str) {}
    /// Something that may make the result another than the user expects. It is a notice by default.
    fn warning(&self, message: &str) {
        self.notice(message);
    }
    /// A line for the verbose log.
    fn detail(&self, _message: &str) {}
    /// Whether to stop. Once true, blocking calls fail as interrupted within 200 ms.
    fn cancelled(&self) -> bool {
        false
    }
}

/// The observer that ignores everything.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Silent;

impl Observer for Silent {}

impl Observer for Progress {
    fn downloaded(&self, bytes: u64) {
        self.transferred.add(bytes);
    }

    fn connection_opened(&self) {
        self.connections.add(1);
    }

    fn connection_closed(&self) {
        self.connections.sub(1);
    }

    fn notice(&self, message: &str) {
        self.say(Level::Notice, message);
    }

    fn warning(&self, message: &str) {
        self.say(Level::Warning, message);
    }

    fn detail(&self, message: &str) {
        self.say(Level::Detail, message);
    }

    fn cancelled(&self) -> bool {
        self.is_cancelled()
    }
}

/// Tells a transport when to give up waiting.
#[derive(Clone)]
pub struct Watch {
    observer: Arc<dyn Observer>,
    stall: Duration,
    abandoned: Arc<AtomicBool>,
}

impl Watch {
    /// The longest that anything may block between two calls of [`check`](Self::check).
    pub const POLL: Duration = Duration::from_millis(50);

    pub(crate) fn new(observer: Arc<dyn Observer>, stall: Duration) -> Self {
        Self { observer, stall, abandoned: Arc::default() }
    }

    /// Fails if the work was cancelled, or `url` has been silent for too long since `since`.
    pub fn check(&self, url: &Url, since: Instant) -> Result<()> {
        self.proceed()?;
        if !self.stall.is_zero() && since.elapsed() >= self.stall {
            let seconds = self.stall.as_secs_f64();
            return Err(NetError::temporary(format!("{url}: timed out, nothing arrived for {seconds} s")));
        }
        Ok(())
    }

    /// Interrupts whatever waits on this watch or a clone of it.
    pub(crate) fn abandon(&self) {
        self.abandoned.store(true, Ordering::Relaxed);
    }

    pub(crate) fn stopped(&self) -> bool {
        self.abandoned.load(Ordering::Relaxed) || self.observer.cancelled()
    }

    pub(crate) fn proceed(&self) -> Result<()> {
        if self.stopped() { Err(NetError::interrupted()) } else { Ok(()) }
    }

    /// Awaits `work` on a tokio runtime for as long as [`check`](Self::check) allows.
    pub(crate) async fn guard<T>(&self, url: &Url, work: impl Future<Output = T>) -> Result<T> {
        let since = Instant::now();
        let mut work = pin!(work);
        self.proceed()?;
        loop {
            match tokio::time::timeout(Self::POLL, &mut work).await {
                Ok(done) => return Ok(done),
                Err(_) => self.check(url, since)?,
            }
        }
    }
}

/// Sleeps, unless `cancelled` turns true first.
pub(crate) fn sleep(time: Duration, cancelled: impl Fn() -> bool) -> Result<()> {
    let start = Instant::now();
    while !cancelled() {
        match time.saturating_sub(start.elapsed()) {
            Duration::ZERO => return Ok(()),
            left => std::thread::sleep(left.min(Watch::POLL)),
        }
    }
    Err(NetError::interrupted())
}
