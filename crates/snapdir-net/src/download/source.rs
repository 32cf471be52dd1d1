//! The standing of one server among the mirrors. Pure: the clock is passed in.

use std::time::{Duration, Instant};

use super::identity::Validators;
use crate::{Backoff, ErrorClass, NetError, RetryPolicy};

/// After this many different validators for the same bytes, they are taken to mean nothing.
const MAX_DOUBTS: usize = 8;
/// A server that refused a connection is offered one more after this long.
const CROWDED_FOR: Duration = Duration::from_secs(30);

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
    /// The error that used up its retries, or dropped it.
    pub(super) given_up: Option<NetError>,
    policy: RetryPolicy,
    backoff: Backoff,
    rest_until: Instant,
    last_failure: Option<Instant>,
    /// How many connections it bore, and when it refused another.
    crowded: Option<(usize, Instant)>,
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
            given_up: None,
            policy,
            backoff: policy.backoff(),
            rest_until: now,
            last_failure: None,
            crowded: None,
        }
    }

    pub(super) fn rest(&self, now: Instant) -> Duration {
        self.rest_until.saturating_duration_since(now)
    }

    /// Whether it takes one more request beside the `busy` ones that it has.
    pub(super) fn is_free(&self, busy: usize, now: Instant) -> bool {
        let limit = self.crowded.map_or(usize::MAX, |(limit, since)| {
            limit + (now.saturating_duration_since(since).as_secs() / CROWDED_FOR.as_secs()) as usize
        });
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

    /// Takes a refusal while `others` requests are open as a limit on connections, if it may be one.
    pub(super) fn crowded_out(&mut self, error: &NetError, others: usize, now: Instant) -> bool {
        let wait = error.retry_after().unwrap_or_default();
        let crowded =
            others > 0 && matches!(error.status(), Some(429 | 503)) && wait <= self.policy.max_delay;
        if crowded {
            self.crowded = Some((others, now));
            self.rest_until = self.rest_until.max(now + wait);
        }
        crowded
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
