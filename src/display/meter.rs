//! Rates, percent and time left, worked out from the counters. The clock is passed in.

use std::collections::VecDeque;
use std::time::Duration;

use snapdir_core::Progress;

use super::Activity;

/// Rates are averages over this long.
const WINDOW: Duration = Duration::from_secs(5);

/// The count of fewer files says little of how far the work is, since one may be most of it.
const TELLING_FILES: u64 = 100;

/// The state of the work at one moment. A total that is not known is `None`.
#[derive(Debug, Default, serde::Serialize)]
pub(super) struct Reading {
    pub(super) percent: Option<u64>,
    pub(super) eta_seconds: Option<u64>,
    /// With what earlier runs did.
    pub(super) transferred: u64,
    pub(super) transfer_total: Option<u64>,
    pub(super) transfer_rate: u64,
    pub(super) connections: u64,
    pub(super) bytes: u64,
    pub(super) bytes_total: Option<u64>,
    pub(super) bytes_rate: u64,
    pub(super) files: u64,
    pub(super) files_total: Option<u64>,
}

pub(super) struct Meter {
    activity: Activity,
    /// When, and the bytes transferred, bytes and files by then.
    samples: VecDeque<(Duration, [u64; 3])>,
}

impl Meter {
    pub(super) fn new(activity: Activity) -> Self {
        Self { activity, samples: VecDeque::from([(Duration::ZERO, [0; 3])]) }
    }

    /// `None` until the work has started.
    pub(super) fn read(&mut self, progress: &Progress, now: Duration) -> Option<Reading> {
        let counts = [progress.transferred.get(), progress.bytes.get(), progress.files.get()];
        let started = counts != [0; 3] || self.samples.len() > 1;
        while self.samples.get(1).is_some_and(|(then, _)| now.saturating_sub(*then) >= WINDOW) || !started {
            if self.samples.pop_front().is_none() {
                self.samples.push_back((now, counts));
                return None;
            }
        }
        self.samples.push_back((now, counts));
        let (then, earlier) = *self.samples.front()?;
        let seconds = now.saturating_sub(then).as_secs_f64().max(0.001);
        let rates = [0, 1, 2].map(|at| counts[at].saturating_sub(earlier[at]) as f64 / seconds);

        let totals = [&progress.transfer_total, &progress.bytes_total, &progress.files_total];
        let totals = totals.map(|total| Some(total.get()).filter(|&total| total > 0));
        let done = [counts[0].saturating_add(progress.resumed.get()), counts[1], counts[2]];
        let first = match self.activity {
            Activity::Fetch | Activity::Transfer(_) => 0,
            Activity::Local(_) | Activity::Objects(_) => 1,
        };
        let telling = |at: usize| totals[at].filter(|&total| at < 2 || total >= TELLING_FILES);
        let measure =
            (first..3).find_map(|at| telling(at).map(|total| (done[at].min(total), total, rates[at])));
        Some(Reading {
            percent: measure.map(|(done, total, _)| (u128::from(done) * 100 / u128::from(total)) as u64),
            eta_seconds: measure
                .filter(|&(done, total, rate)| done < total && rate > 0.0)
                .map(|(done, total, rate)| ((total - done) as f64 / rate).ceil() as u64),
            // Bytes that came twice, or that lie beside the wanted ones, count in the rate alone.
            transferred: done[0].min(totals[0].unwrap_or(u64::MAX)),
            transfer_total: totals[0],
            transfer_rate: rates[0] as u64,
            connections: progress.connections.get(),
            bytes: done[1],
            bytes_total: totals[1],
            bytes_rate: rates[1] as u64,
            files: done[2],
            files_total: totals[2],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resumed_bytes_and_the_wait_before_the_start_do_not_count_in_the_rate() {
        let (progress, mut meter) = (Progress::default(), Meter::new(Activity::Fetch));
        progress.transfer_total.set(1000);
        progress.resumed.set(500);
        assert!(meter.read(&progress, Duration::from_secs(30)).is_none());
        progress.transferred.set(100);
        let reading = meter.read(&progress, Duration::from_secs(32)).unwrap();
        assert_eq!((reading.percent, reading.transfer_rate, reading.eta_seconds), (Some(60), 50, Some(8)));
    }

    #[test]
    fn a_stall_shows_as_no_rate_and_no_eta() {
        let (progress, mut meter) = (Progress::default(), Meter::new(Activity::Local("written")));
        progress.bytes_total.set(1000);
        progress.bytes.set(100);
        let last =
            (1..10).filter_map(|second| meter.read(&progress, Duration::from_secs(second))).last().unwrap();
        assert_eq!((last.percent, last.bytes_rate, last.eta_seconds), (Some(10), 0, None));
    }
}
