//! The standing of one server among the mirrors. Pure: the clock is passed in.

use std::time::{Duration, Instant};

use super::identity::Validators;
use crate::{Backoff, ErrorClass, NetError, RetryPolicy};

/// After this many different validators for the same bytes, they are taken to mean nothing.
const MAX_DOUBTS: usize = 8;
/// A server that refused a connection is offered one more after a pause, which doubles with each refusal of that one.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// The pause is at least this many times `Retry-After`, during which no connection gets a new request.
const PAUSE_PER_WAIT: u32 = 20;

/// How many ranges in a row may be answered with the whole file before that is read up to `offset`. The more bytes it
/// would bring again, the more tries are worth making.
pub(super) fn max_refusals(offset: u64) -> u32 {
    3 + 2 * (offset / (8 << 20) + 1).ilog2()
}

/// A limit on connections that a server has shown.
#[derive(Clone, Copy)]
struct Crowding {
    limit: usize,
    pause: Duration,
    /// From when one more is tried.
    until: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// Not yet compared with the first server.
    Unvetted,
    Active,
    /// It seems to have the file, but its bytes may not be combined with those received.
    Standby,
    Dropped,
}

/// What one server has said of one part.
#[derive(Clone, Default)]
pub(super) struct Trust {
    /// The validators under which it sent bytes that fit, the first ones first.
    pub(super) known: Vec<Validators>,
    pub(super) doubts: usize,
}

impl Trust {
    pub(super) fn new(validators: Validators) -> Self {
        Self { known: vec![validators], doubts: 0 }
    }

    /// The validators that every answer so far has had.
    pub(super) fn sole(&self) -> Option<&Validators> {
        self.known.first().filter(|_| self.known.len() == 1 && self.doubts == 0)
    }

    /// Whether a change would be sure to show in the validators.
    pub(super) fn is_firm(&self) -> bool {
        self.sole().is_some_and(|validators| validators.strong().is_some())
    }

    pub(super) fn accepts(&self, validators: &Validators) -> bool {
        self.known.len().max(self.doubts) >= MAX_DOUBTS
            || self.known.iter().any(|known| known.agree(validators))
    }
}

pub(super) struct Source {
    pub(super) standing: Standing,
    pub(super) trust: Vec<Trust>,
    /// Bytes per second on one connection, and the shortest wait for an answer.
    pub(super) rate: Option<f64>,
    pub(super) latency: Duration,
    /// Ranges answered with the whole file: in a row, and whether ever.
    pub(super) refusals: u32,
    pub(super) ever_refused: bool,
    /// When its bytes were last compared with the fingerprints; `None` if that is due.
    pub(super) checked: Option<Instant>,
    /// Whether the user has heard that its validators vary.
    pub(super) told_of_doubt: bool,
    /// Whether its dates have proved to follow its clock, and not the file.
    pub(super) stamps_present: bool,
    /// The error that used up its retries, or dropped it.
    pub(super) given_up: Option<NetError>,
    policy: RetryPolicy,
    backoff: Backoff,
    rest_until: Instant,
    last_failure: Option<Instant>,
    crowding: Option<Crowding>,
}

impl Source {
    pub(super) fn new(policy: RetryPolicy, now: Instant) -> Self {
        Self {
            standing: Standing::Unvetted,
            trust: Vec::new(),
            rate: None,
            latency: Duration::MAX,
            refusals: 0,
            ever_refused: false,
            checked: Some(now),
            told_of_doubt: false,
            stamps_present: false,
            given_up: None,
            policy,
            backoff: policy.backoff(),
            rest_until: now,
            last_failure: None,
            crowding: None,
        }
    }

    pub(super) fn rest(&self, now: Instant) -> Duration {
        self.rest_until.saturating_duration_since(now)
    }

    /// Whether it takes one more request beside the `busy` ones that it has.
    pub(super) fn is_free(&self, busy: usize, now: Instant) -> bool {
        let limit =
            self.crowding.map_or(usize::MAX, |crowding| crowding.limit + usize::from(now >= crowding.until));
        self.standing == Standing::Active && self.rest(now).is_zero() && busy < limit
    }

    pub(super) fn is_hopeful(&self) -> bool {
        matches!(self.standing, Standing::Active | Standing::Unvetted) && self.given_up.is_none()
    }

    pub(super) fn progressed(&mut self) {
        if self.standing != Standing::Dropped {
            self.backoff.progressed();
            self.given_up = None;
        }
    }

    pub(super) fn measured(&mut self, rate: f64) {
        self.rate = Some(self.rate.map_or(rate, |old| (old + rate) / 2.0));
    }

    /// It has answered a request that made `busy` open ones.
    pub(super) fn bore(&mut self, busy: usize, now: Instant) {
        if let Some(crowding) =
            self.crowding.as_mut().filter(|known| busy > known.limit && now >= known.until)
        {
            (crowding.limit, crowding.pause) = (busy, Duration::ZERO);
        }
    }

    /// Takes a refusal while `others` requests are open as a limit on connections, if it may be one. Says whether that
    /// is all there is to it: a long wait counts as a failure too, and so is announced or given up on.
    pub(super) fn crowded_out(&mut self, error: &NetError, others: usize, now: Instant) -> bool {
        if others == 0 || !matches!(error.status(), Some(429 | 503)) {
            return false;
        }
        let wait = error.retry_after().unwrap_or_default();
        let last = self.crowding.filter(|known| known.limit == others).map(|known| known.pause);
        let pause = (2 * last.unwrap_or_default()).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        let until = now + pause.max(wait.min(LONGEST_PAUSE) * PAUSE_PER_WAIT);
        self.crowding = Some(Crowding { limit: others, pause, until });
        if wait <= self.policy.max_delay {
            self.rest_until = self.rest_until.max(now + wait);
        }
        wait <= self.policy.max_delay
    }

    /// Counts the failure of a request, and gives the rest that it earns, if it is to be retried.
    pub(super) fn failed(&mut self, error: &NetError, attempt: Attempt, now: Instant) -> Option<Duration> {
        self.checked = None;
        if error.class() != ErrorClass::Temporary {
            (self.standing, self.given_up) = (Standing::Dropped, Some(error.clone()));
            return None;
        }
        // Requests that were open together fell to one outage, which counts once.
        if self.last_failure.is_some_and(|last| attempt.started < last) && error.retry_after().is_none() {
            return None;
        }
        self.last_failure = Some(now);
        let mut delay = self.backoff.failed(error.retry_after());
        match &mut delay {
            Some(delay) if attempt.progressed && error.retry_after().is_none() => *delay = Duration::ZERO,
            Some(_) => {}
            None => self.given_up = Some(error.clone()),
        }
        self.rest_until = self.rest_until.max(now + delay.unwrap_or(self.policy.max_delay));
        delay
    }
}

/// How far a request got.
#[derive(Clone, Copy)]
pub(super) struct Attempt {
    pub(super) started: Instant,
    /// Whether it brought bytes that were new.
    pub(super) progressed: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn active(now: Instant) -> Source {
        Source { standing: Standing::Active, ..Source::new(RetryPolicy::default(), now) }
    }

    fn refusal(seconds: u64) -> NetError {
        let wait = Some(Duration::from_secs(seconds)).filter(|wait| !wait.is_zero());
        NetError::from_status(&"http://h/".parse().unwrap(), 429, wait)
    }

    #[test]
    fn a_limit_of_one_connection_is_tested_ever_more_rarely() {
        let mut now = Instant::now();
        let mut source = active(now);
        for pause in [2, 4, 8, 16].map(Duration::from_secs) {
            assert!(source.crowded_out(&refusal(0), 1, now));
            assert!(source.is_free(0, now) && !source.is_free(1, now + pause / 2));
            now += pause;
            assert!(source.is_free(1, now) && !source.is_free(2, now));
        }
    }

    #[test]
    fn connections_come_back_once_they_are_borne() {
        let now = Instant::now();
        let (mut source, later) = (active(now), now + FIRST_PAUSE);
        source.crowded_out(&refusal(0), 1, now);
        for busy in 1..4 {
            assert!(source.is_free(busy, later) && !source.is_free(busy + 1, later));
            source.bore(busy + 1, later);
        }
    }

    #[test]
    fn the_end_of_a_wait_does_not_bring_the_next_refusal() {
        for seconds in [30, 60] {
            let now = Instant::now();
            let (mut source, later) = (active(now), now + Duration::from_secs(10 * seconds));
            source.crowded_out(&refusal(seconds), 1, now);
            assert!(source.is_free(0, later) && !source.is_free(1, later));
        }
    }
}
