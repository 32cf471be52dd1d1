//! When to try again. Pure: the caller does the sleeping and passes the clock in.

use std::time::{Duration, SystemTime};

/// A server that asks for a longer wait than this is not waited for.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// How often and how patiently to retry.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RetryPolicy {
    /// Retries in a row that may pass without progress.
    pub retries: u32,
    /// The longest wait before the first retry. It doubles with each one after.
    pub first_delay: Duration,
    /// Where the doubling stops.
    pub(crate) max_delay: Duration,
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self::new(8)
    }
}

impl RetryPolicy {
    /// The usual delays, with this many retries.
    pub fn new(retries: u32) -> Self {
        Self { retries, first_delay: Duration::from_millis(250), max_delay: Duration::from_secs(30) }
    }

    /// Starts counting the failures of one piece of work.
    #[doc(hidden)]
    pub fn backoff(self) -> Backoff {
        Backoff { policy: self, failures: 0, jitter: fastrand::Rng::new() }
    }
}

/// Counts failures since the last progress.
#[derive(Clone, Debug)]
pub struct Backoff {
    policy: RetryPolicy,
    failures: u32,
    jitter: fastrand::Rng,
}

impl Backoff {
    /// New bytes arrived: the count starts afresh.
    pub fn progressed(&mut self) {
        self.failures = 0;
    }

    /// Counts a failure. Gives the time to wait, at least `retry_after`, or `None` to give up.
    pub fn failed(&mut self, retry_after: Option<Duration>) -> Option<Duration> {
        let doubled = self.policy.first_delay.saturating_mul(1 << self.failures.min(30));
        let delay = doubled.min(self.policy.max_delay).mul_f64(0.5 + self.jitter.f64() / 2.0);
        self.failures = self.failures.saturating_add(1);
        let asked = retry_after.unwrap_or_default();
        (self.failures <= self.policy.retries && asked <= LONGEST_RETRY_AFTER).then(|| delay.max(asked))
    }
}

/// Reads a `Retry-After` value: seconds, or a date, which is measured from `now`.
pub(crate) fn parse_retry_after(value: &str, now: SystemTime) -> Option<Duration> {
    match value.trim().parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => Some(httpdate::parse_http_date(value.trim()).ok()?.duration_since(now).unwrap_or_default()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_a_cap_and_then_run_out() {
        let mut backoff = RetryPolicy::new(9).backoff();
        for most in [250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
            let delay = backoff.failed(None).unwrap().as_millis();
            assert!((most / 2..=most).contains(&delay), "{delay} of {most}");
        }
        assert_eq!(backoff.failed(None), None);
        backoff.progressed();
        assert!(backoff.failed(None).unwrap() <= Duration::from_millis(250));
    }

    #[test]
    fn retry_after_is_obeyed_in_both_forms() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(784_111_700);
        let wait = parse_retry_after("Sun, 06 Nov 1994 08:49:37 GMT", now);
        assert_eq!(wait, Some(Duration::from_secs(77)));
        assert_eq!(parse_retry_after(" 77", now), wait);
        assert_eq!(parse_retry_after("soon", now), None);
        assert_eq!(RetryPolicy::default().backoff().failed(wait), wait);
        assert_eq!(RetryPolicy::default().backoff().failed(Some(Duration::MAX)), None);
    }
}
