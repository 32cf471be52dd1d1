//! Doing work on stores again after a failure that may pass.

use std::io::ErrorKind::{QuotaExceeded, StorageFull};
use std::time::{Duration, Instant};

use snapdir_core::{Diagnose, ErrorClass, Level, Progress, StoreError};
use snapdir_net::{Backoff, RetryPolicy};

/// A full disk is temporary too, but it waits for a person.
pub(crate) fn is_disk_full(error: &StoreError) -> bool {
    matches!(error, StoreError::Io { source, .. } if matches!(source.kind(), StorageFull | QuotaExceeded))
}

/// Calls `work` until it succeeds or fails for good. It tells the [`Backoff`] when it has got further.
pub(crate) fn with_retries<T>(
    policy: RetryPolicy,
    progress: &Progress,
    mut work: impl FnMut(&mut Backoff) -> Result<T, StoreError>,
) -> Result<T, StoreError> {
    let mut backoff = policy.backoff();
    loop {
        let error = match work(&mut backoff) {
            Err(error) if error.class() == ErrorClass::Temporary && !is_disk_full(&error) => error,
            done => return done,
        };
        progress.check()?;
        let Some(delay) = backoff.failed(None) else { return Err(error) };
        progress.say(Level::Notice, format_args!("{error}; trying again in {:.1} s", delay.as_secs_f64()));
        pause(delay, progress)?;
    }
}

/// Sleeps, unless `progress` is cancelled first.
pub(crate) fn pause(time: Duration, progress: &Progress) -> Result<(), StoreError> {
    let start = Instant::now();
    while let Some(left) = time.checked_sub(start.elapsed()) {
        std::thread::sleep(left.min(Duration::from_millis(50)));
        progress.check()?;
    }
    Ok(())
}
