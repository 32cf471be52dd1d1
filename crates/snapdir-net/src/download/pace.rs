//! How much to ask for at once, and how far to run ahead of the reader. Pure: the clock is passed in.
//!
//! A chunk is as small as it can be without the round trip showing. So a near server's bytes stay
//! within memory, and only a far one gets the large chunks that pass through the spool.

use std::time::{Duration, Instant};

use super::Plan;

const MIN_CHUNK: u64 = 1 << 20;
const MAX_CHUNK: u64 = 64 << 20;
/// The most bytes that are downloaded, or asked for, ahead of the reader.
pub(super) const MAX_AHEAD: u64 = 256 << 20;
/// The same, for a reader that is the bottleneck.
pub(super) const AHEAD_IN_MEMORY: u64 = 16 << 20;
/// A request should last this many round trips.
const ROUND_TRIPS: f64 = 16.0;
/// What is ahead of the reader should last it this long, which is less than it takes to be spilled.
const LEAD: Duration = Duration::from_millis(100);

pub(super) struct Pace {
    chunk: u64,
    adaptive: bool,
    workers: u64,
    /// Bytes per second over all connections, and the interval that is being measured.
    throughput: f64,
    interval: (Instant, u64),
}

impl Pace {
    pub(super) fn new(plan: &Plan, now: Instant) -> Self {
        let workers = plan.workers as u64;
        Self { chunk: plan.chunk_size, adaptive: plan.adaptive, workers, throughput: 0.0, interval: (now, 0) }
    }

    /// The size of the next request, given how much is left, in flight or not.
    pub(super) fn chunk(&self, left: u64) -> u64 {
        // Towards the end every connection gets an equal share, so that they finish together.
        let share = if self.adaptive { left.div_ceil(self.workers).max(MIN_CHUNK / 4) } else { u64::MAX };
        self.chunk.min(share).min(MAX_AHEAD / self.workers)
    }

    /// How far to run ahead while the reader is not kept waiting.
    pub(super) fn window(&self) -> u64 {
        let chunk = self.chunk(u64::MAX);
        ((self.workers + 1) * chunk).min(AHEAD_IN_MEMORY).max(2 * chunk).min(MAX_AHEAD)
    }

    pub(super) fn received(&mut self, bytes: u64, now: Instant) {
        self.interval.1 += bytes;
        let elapsed = now.saturating_duration_since(self.interval.0);
        if elapsed >= LEAD {
            self.throughput = self.interval.1 as f64 / elapsed.as_secs_f64();
            self.interval = (now, 0);
        }
    }

    /// A request went well, at `rate` bytes per second from a server that is `latency` away.
    pub(super) fn succeeded(&mut self, rate: f64, latency: Duration) {
        if self.adaptive {
            let near =
                ((self.throughput * LEAD.as_secs_f64()) as u64).min(AHEAD_IN_MEMORY) / (self.workers + 1);
            let far = (rate * latency.as_secs_f64() * ROUND_TRIPS) as u64;
            let step = near.max(far).clamp(self.chunk / 2, self.chunk.saturating_mul(2));
            self.chunk = step.clamp(MIN_CHUNK, MAX_CHUNK);
        }
    }

    pub(super) fn failed(&mut self) {
        if self.adaptive {
            self.chunk = (self.chunk / 2).max(MIN_CHUNK.min(self.chunk));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settled(plan: &Plan, rate: f64, latency: Duration) -> Pace {
        let start = Instant::now();
        let mut pace = Pace::new(plan, start);
        pace.received(4 * rate as u64, start + Duration::from_secs(1));
        (0..10).for_each(|_| pace.succeeded(rate, latency));
        pace
    }

    #[test]
    fn chunks_follow_throughput_distance_and_errors() {
        let (plan, far) = (Plan::new([]), Duration::from_millis(100));
        assert_eq!(settled(&plan, 1e5, far).chunk(u64::MAX), MIN_CHUNK);
        assert_eq!(settled(&plan, 1e7, far).chunk(u64::MAX), 16_000_000);
        let mut pace = settled(&plan, 1e8, far);
        assert_eq!(pace.chunk(u64::MAX), MAX_CHUNK);
        assert_eq!(pace.chunk(8 << 20), 2 << 20);
        pace.failed();
        assert_eq!(pace.chunk(u64::MAX), MAX_CHUNK / 2);
    }

    #[test]
    fn a_near_server_stays_within_memory() {
        assert!(settled(&Plan::new([]), 1e9, Duration::from_micros(200)).window() <= AHEAD_IN_MEMORY);
    }

    #[test]
    fn a_fixed_size_stays() {
        let plan = Plan { chunk_size: 5000, adaptive: false, ..Plan::new([]) };
        assert_eq!(settled(&plan, 1e8, Duration::from_secs(1)).chunk(6000), 5000);
    }
}
