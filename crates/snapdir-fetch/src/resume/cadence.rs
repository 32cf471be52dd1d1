//! When to sync: on a thread of its own, so that the download never waits for the disk.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use crate::Options;

/// Spooled bytes are freed only at a sync, so this many force one whatever the settings, to bound scratch space.
const MAX_UNSYNCED_SPOOL_BYTES: u64 = 96 << 20;
const POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cadence {
    min_bytes: u64,
    min_time: Duration,
}

impl Cadence {
    pub(crate) fn of(options: &Options) -> Self {
        Self { min_bytes: options.checkpoint_min_bytes.max(1), min_time: options.checkpoint_min_time }
    }

    fn is_due(self, time: Duration, bytes: u64, spool_bytes: u64) -> bool {
        time >= self.min_time && bytes >= self.min_bytes || spool_bytes >= MAX_UNSYNCED_SPOOL_BYTES
    }

    /// Runs `work`, and meanwhile `sync` whenever it is due. `measure` gives the bytes done so far, and the spooled
    /// bytes that a sync would free.
    pub(crate) fn beside<T>(
        self,
        measure: impl Fn() -> (u64, u64) + Send,
        sync: impl Fn() + Send,
        work: impl FnOnce() -> T,
    ) -> T {
        let (running, ended) = channel::<()>();
        let keep_time = move || {
            let (mut since, mut synced) = (Instant::now(), measure().0);
            while ended.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                let (bytes, spool_bytes) = measure();
                if self.is_due(since.elapsed(), bytes.saturating_sub(synced), spool_bytes) {
                    (since, synced) = (Instant::now(), bytes);
                    sync();
                }
            }
        };
        std::thread::scope(|scope| {
            // Without this thread a power cut costs more time, and nothing else.
            let _ = std::thread::Builder::new().name("sync".into()).spawn_scoped(scope, keep_time);
            let _running = running;
            work()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sync_needs_both_the_bytes_and_the_time_unless_the_spool_grows() {
        let (cadence, secs) = (Cadence::of(&Options::default()), Duration::from_secs);
        assert!(cadence.is_due(secs(2), 8 << 20, 0));
        assert!(!cadence.is_due(secs(1), 1 << 30, 0));
        assert!(!cadence.is_due(secs(60), 1 << 20, 0));
        assert!(cadence.is_due(secs(0), 0, 100 << 20));
    }
}
