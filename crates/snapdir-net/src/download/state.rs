//! All that the threads of a download share, and the choice of what to ask for next.
//!
//! Range requests never wait for the reader once they are made: the limit on read-ahead is applied
//! when a range is leased. Only a stream, which cannot be split, is paused midway.

use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Plan;
use super::buffer::Buffer;
use super::identity::Part;
use super::keeper::Disk;
use super::pace::{AHEAD_IN_MEMORY, MAX_AHEAD, Pace};
use super::record::Record;
use super::source::{Attempt, Source, Standing};
use crate::client::Route;
use crate::{Client, NetError, Watch};

/// The first request for bytes outside the plan. It doubles while they are read in sequence.
const ON_DEMAND: u64 = 64 << 10;
/// A reader that waits on a request this old is held up by the network, not the other way round.
const SLOW_REQUEST: Duration = Duration::from_millis(100);
/// A request that the reader waits on may be handed to a much faster mirror after this long.
const STRAGGLER: Duration = Duration::from_secs(1);

pub(super) struct Shared {
    pub(super) client: Client,
    pub(super) plan: Plan,
    /// By source, then by part. A wrapped reader has none.
    pub(super) routes: Vec<Vec<Route>>,
    /// The source that answered first.
    pub(super) lead: usize,
    /// The offset at which each part starts.
    pub(super) starts: Vec<u64>,
    /// Abandoned when the download is dropped or has failed.
    pub(super) watch: Watch,
    /// Made up at a fresh start, and kept in the record as its salt.
    pub(super) epoch: u64,
    pub(super) disk: Option<Disk>,
    pub(super) state: Mutex<State>,
    /// Wakes readers.
    pub(super) arrived: Condvar,
    /// Wakes workers.
    pub(super) room: Condvar,
    /// Wakes the threads that only sleep, when it is time to end.
    pub(super) ended: Condvar,
}

pub(super) struct State {
    pub(super) buffer: Buffer,
    pub(super) parts: Vec<Part>,
    pub(super) length: Option<u64>,
    pub(super) sources: Vec<Source>,
    pub(super) leases: Vec<Lease>,
    pub(super) pace: Pace,
    /// The offsets that readers are waiting for.
    pub(super) awaited: Vec<u64>,
    /// Ranges do not work, so there is one request at a time.
    pub(super) streaming: bool,
    /// The server's compression is undone, so ranges must not even be tried.
    pub(super) decoded: bool,
    /// Only a given hash vouches that the bytes so far belong together.
    pub(super) mixed: bool,
    /// Whether the record on disk is out of date.
    pub(super) dirty: bool,
    pub(super) error: Option<NetError>,
    /// A mirror that was standing by may yet serve the whole file.
    pub(super) has_reserve: bool,
    /// The caller has stopped it, so not even the bytes that are held are given out.
    pub(super) closed: bool,
    pub(super) leases_made: u64,
    last_on_demand: Range<u64>,
}

/// A range that one worker is getting.
#[derive(Clone)]
pub(super) struct Lease {
    pub(super) id: u64,
    pub(super) source: usize,
    pub(super) part: usize,
    /// What is still to come.
    pub(super) range: Range<u64>,
    pub(super) stream: bool,
    pub(super) received: u64,
    pub(super) attempt: Attempt,
    pub(super) watch: Watch,
}

/// What a stream should do next.
#[derive(PartialEq)]
pub(super) enum Flow {
    Go,
    Pause,
    Stop,
}

impl State {
    pub(super) fn new(plan: &Plan, buffer: Buffer, parts: Vec<Part>, sources: Vec<Source>) -> Self {
        Self {
            buffer,
            length: parts.iter().try_fold(0u64, |sum, part| sum.checked_add(part.length?)),
            parts,
            sources,
            leases: Vec::new(),
            pace: Pace::new(plan, Instant::now()),
            awaited: Vec::new(),
            streaming: false,
            decoded: false,
            mixed: false,
            dirty: false,
            error: None,
            has_reserve: false,
            closed: false,
            leases_made: 0,
            last_on_demand: 0..0,
        }
    }

    pub(super) fn want(&mut self, ranges: impl IntoIterator<Item = Range<u64>>) {
        let length = self.length.unwrap_or(u64::MAX);
        self.buffer.want(&ranges.into_iter().map(|range| range.start..range.end.min(length)).collect());
    }

    /// A stream of unknown length has ended.
    pub(super) fn ends_at(&mut self, length: u64) {
        self.length = Some(length);
        self.buffer.missing.remove(length..u64::MAX);
        if let [only] = &mut self.parts[..] {
            only.length = Some(length);
        }
    }

    pub(super) fn lease_mut(&mut self, id: u64) -> Option<&mut Lease> {
        self.leases.iter_mut().find(|lease| lease.id == id)
    }

    pub(super) fn lease_at(&self, offset: u64) -> Option<&Lease> {
        self.leases.iter().find(|lease| lease.range.contains(&offset))
    }

    pub(super) fn busy(&self, source: usize) -> usize {
        self.leases.iter().filter(|lease| lease.source == source).count()
    }

    fn ahead(&self) -> u64 {
        let in_flight = self.leases.iter().map(|lease| lease.range.end - lease.range.start);
        in_flight.fold(self.buffer.unread.total(), u64::saturating_add)
    }

    /// Whether a worker that is idle might now find something to do.
    pub(super) fn has_room(&self) -> bool {
        let room = if self.streaming { self.stream_has_room() } else { self.ahead() < self.pace.window() };
        room && self.buffer.missing.total() > 0
    }

    fn stream_has_room(&self) -> bool {
        self.buffer.unread.total() < AHEAD_IN_MEMORY / 4
    }

    /// The offsets that readers wait for in vain so far.
    fn starved(&self) -> impl Iterator<Item = u64> {
        let exists = |offset: u64| self.length.is_none_or(|length| offset < length);
        self.awaited
            .iter()
            .copied()
            .filter(move |&offset| exists(offset) && !self.buffer.held.contains(offset))
    }

    /// The first stretch within `range` that is missing, and that nobody is getting.
    pub(super) fn unclaimed(&self, range: Range<u64>) -> Option<Range<u64>> {
        self.buffer.missing.within(range).find_map(|mut range| {
            while let Some(lease) = self.lease_at(range.start) {
                range.start = lease.range.end;
            }
            Some(self.before_leases(range)).filter(|range| !range.is_empty())
        })
    }

    fn before_leases(&self, range: Range<u64>) -> Range<u64> {
        let later =
            self.leases.iter().filter(|lease| !lease.range.is_empty() && lease.range.start >= range.start);
        range.start..later.map(|lease| lease.range.start).fold(range.end, u64::min)
    }

    /// The free source on which one more request would go fastest. One not yet measured goes first.
    fn best_source(&self, now: Instant) -> Option<usize> {
        let free =
            (0..self.sources.len()).filter(|&index| self.sources[index].is_free(self.busy(index), now));
        let cost = |&index: &usize| match (self.sources[index].rate, self.busy(index)) {
            (None, 0) => 0.0,
            (rate, busy) => (busy + 1) as f64 / rate.unwrap_or(1.0),
        };
        free.min_by(|a, b| cost(a).total_cmp(&cost(b)))
    }

    fn next_range(&mut self, may_spill: bool, now: Instant) -> Option<Range<u64>> {
        let chunk = self.pace.chunk(self.buffer.missing.total());
        let cut = |range: Range<u64>, size: u64| range.start..range.end.min(range.start.saturating_add(size));
        if let Some(offset) = self.starved().filter(|&offset| self.lease_at(offset).is_none()).min() {
            if let Some(planned) = self.unclaimed(offset..u64::MAX).filter(|range| range.start == offset) {
                return Some(cut(planned, chunk));
            }
            let last = &self.last_on_demand;
            let size = if last.end == offset { 2 * (last.end - last.start) } else { 0 };
            let gap = self.buffer.held.gaps(offset..self.length.unwrap_or(u64::MAX)).next()?;
            self.last_on_demand =
                cut(self.before_leases(gap), size.min(self.pace.chunk(u64::MAX)).max(ON_DEMAND));
            return Some(self.last_on_demand.clone());
        }
        let mut awaited = self.starved().filter_map(|offset| self.lease_at(offset));
        let held_up =
            awaited.any(|lease| now.saturating_duration_since(lease.attempt.started) >= SLOW_REQUEST);
        let window = match (may_spill, held_up) {
            (true, true) => MAX_AHEAD,
            (true, false) => self.pace.window(),
            (false, _) => AHEAD_IN_MEMORY,
        };
        let range = cut(self.unclaimed(0..u64::MAX)?, chunk);
        (self.ahead().saturating_add(range.end - range.start) <= window).then_some(range)
    }

    /// Takes the request for `offset` away from its mirror, if another is far faster or not yet tried.
    pub(super) fn relieve_straggler(&mut self, offset: u64, now: Instant) {
        let Some(lease) = self.lease_at(offset).filter(|lease| !lease.stream).cloned() else { return };
        let age = now.saturating_duration_since(lease.attempt.started);
        let rate = (lease.received + 1) as f64 / age.as_secs_f64();
        let is_better = |(index, source): (usize, &Source)| {
            index != lease.source
                && source.is_free(self.busy(index), now)
                && source.rate.map_or(self.busy(index) == 0, |fast| 4.0 * rate < fast)
        };
        if age >= STRAGGLER && self.sources.iter().enumerate().any(is_better) {
            lease.watch.abandon();
            self.sources[lease.source].rate = Some(rate);
        }
    }

    /// For a stream that has `rest` still to come.
    pub(super) fn flow(&self, rest: Range<u64>) -> Flow {
        let useful = self.buffer.missing.overlaps(rest.clone());
        let awaited =
            |offset: u64| offset >= rest.start && (offset < rest.end || useful || self.length.is_none());
        if self.starved().any(awaited) {
            Flow::Go
        } else if self.starved().next().is_some()
            || (!useful && self.buffer.missing.overlaps(rest.end..u64::MAX))
        {
            Flow::Stop
        } else if useful && self.stream_has_room() {
            Flow::Go
        } else {
            Flow::Pause
        }
    }

    /// Where a new stream should start.
    fn next_stream(&self) -> Option<Range<u64>> {
        let missing = self.buffer.missing.iter().next().map(|range| range.start);
        let mut start = self.starved().min().or(missing.filter(|_| self.stream_has_room()))?;
        if self.length.is_none() {
            // The end of a file of unknown length is found from its last known byte.
            start = start.min(self.parts.first()?.reached());
        }
        self.leases.is_empty().then_some(start..u64::MAX)
    }

    pub(super) fn has_standby(&self, usable: impl Fn(usize) -> bool) -> bool {
        self.sources
            .iter()
            .enumerate()
            .any(|(index, source)| source.standing == Standing::Standby && usable(index))
    }
}

impl Shared {
    /// One part, with no server.
    pub(super) fn new(client: Client, plan: Plan, state: State, saved: Option<&Record>) -> Self {
        let (epoch, sequence) =
            saved.map_or_else(|| (fastrand::u64(..), 0), |saved| (saved.salt, saved.sequence));
        let disk = plan.scratch.as_deref().map(|folder| Disk::new(folder, epoch, sequence));
        let [arrived, room, ended] = [const { Condvar::new() }; 3];
        let (watch, state) = (client.watch(), Mutex::new(state));
        Self {
            client,
            plan,
            routes: Vec::new(),
            lead: 0,
            starts: vec![0],
            watch,
            epoch,
            disk,
            state,
            arrived,
            room,
            ended,
        }
    }

    /// The offsets of a part within the whole.
    pub(super) fn bounds(&self, state: &State, part: usize) -> Range<u64> {
        self.starts[part]..self.starts.get(part + 1).copied().or(state.length).unwrap_or(u64::MAX)
    }

    pub(super) fn lease(&self, state: &mut State, source: usize, range: Range<u64>, watch: Watch) -> Lease {
        let part = self.starts.partition_point(|&start| start <= range.start).saturating_sub(1);
        state.leases_made += 1;
        let lease = Lease {
            id: state.leases_made,
            source,
            part,
            range: range.start..range.end.min(self.bounds(state, part).end),
            stream: state.streaming,
            received: 0,
            attempt: Attempt { started: Instant::now(), progressed: false },
            watch,
        };
        state.leases.push(lease.clone());
        lease
    }

    pub(super) fn next_lease(&self, state: &mut State) -> Option<Lease> {
        let now = Instant::now();
        let source = state.best_source(now)?;
        let range =
            if state.streaming { state.next_stream() } else { state.next_range(self.disk.is_some(), now) };
        Some(self.lease(state, source, range?, self.client.watch()))
    }

    /// Ends every thread. Readers get `error`, unless there was one before.
    pub(super) fn stop(&self, state: &mut State, error: NetError) {
        state.error.get_or_insert(error);
        self.watch.abandon();
        state.leases.iter().for_each(|lease| lease.watch.abandon());
        for condvar in [&self.arrived, &self.room, &self.ended] {
            condvar.notify_all();
        }
    }
}
