//! One bandwidth limit for any number of threads. Time not used is saved up only briefly.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Result;
use crate::observer::sleep;

/// Enough to make up for a late wake-up or a request's round trip, too little to be a burst.
const CREDIT: Duration = Duration::from_millis(100);

/// A limit in bytes per second. Clones share it.
#[derive(Clone, Debug)]
pub struct RateLimit {
    rate: NonZeroU64,
    /// When the bytes granted so far will have been paid for.
    paid_until: Arc<Mutex<Option<Instant>>>,
}

impl RateLimit {
    /// A limit of this many bytes per second.
    pub fn new(bytes_per_second: NonZeroU64) -> Self {
        Self { rate: bytes_per_second, paid_until: Arc::default() }
    }

    /// The most to move in one step for the flow to stay smooth.
    #[doc(hidden)]
    pub fn step(&self) -> usize {
        (self.rate.get() / 50).clamp(1, 1 << 20) as usize
    }

    /// Books `bytes` at the time `now`, and says how long to wait before moving them.
    pub(crate) fn reserve(&self, bytes: u64, now: Instant) -> Duration {
        let nanos = u128::from(bytes) * 1_000_000_000 / u128::from(self.rate.get());
        let cost = Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX));
        let mut paid_until = self.paid_until.lock();
        let from = paid_until.map_or(now, |paid| paid.max(now.checked_sub(CREDIT).unwrap_or(now)));
        let until = from.checked_add(cost).unwrap_or(from);
        *paid_until = Some(until);
        until.saturating_duration_since(now)
    }

    /// Blocks until `bytes` may be moved, or fails as interrupted once `cancelled` is true.
    #[doc(hidden)]
    pub fn acquire(&self, bytes: u64, cancelled: impl Fn() -> bool) -> Result<()> {
        sleep(self.reserve(bytes, Instant::now()), cancelled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn megabyte_a_second() -> RateLimit {
        RateLimit::new(NonZeroU64::new(1_000_000).unwrap())
    }

    #[test]
    fn clones_share_the_rate_even_when_they_wake_late() {
        let limits = [megabyte_a_second()];
        let limits = [limits[0].clone(), limits[0].clone()];
        let start = Instant::now();
        let mut now = start;
        for turn in 0..1000 {
            now += limits[turn % 2].reserve(10_000, now) + Duration::from_millis(3);
        }
        assert_eq!(now - start, Duration::from_millis(10_003));
    }

    #[test]
    fn idle_time_buys_no_burst() {
        let (limit, start) = (megabyte_a_second(), Instant::now());
        limit.reserve(1, start);
        assert_eq!(limit.reserve(1_000_000, start + Duration::from_secs(60)), Duration::from_millis(900));
    }
}
