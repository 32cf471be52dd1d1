//! A worker: leases a range, asks for it, and places what comes by its `Content-Range`.
//!
//! No byte is kept from an answer whose length or validators cast doubt on its version.

use std::time::Instant;

use bytes::Bytes;

use super::buffer::span;
use super::identity::{Audit, Print, Validators};
use super::source::{Attempt, Standing, max_refusals};
use super::state::{Flow, Lease, Shared, State};
use super::verify::Depth;
use crate::client::{Answer, Ask};
use crate::{ByteRange, ErrorClass, NetError, Result, Watch};

/// A range that starts this far before the one asked for is no better than the whole file.
const MAX_SKIP: u64 = 4 << 20;

impl Shared {
    /// The life of a worker, which may start with a request that is under way.
    pub(super) fn work(&self, first: Option<(Lease, Answer)>) {
        if let Some((mut lease, answer)) = first {
            let result = self.receive(&mut lease, answer);
            self.settle(&lease, result);
        }
        while let Some(mut lease) = self.wait_for_lease() {
            let result = self.fetch(&mut lease);
            self.settle(&lease, result);
        }
    }

    fn wait_for_lease(&self) -> Option<Lease> {
        let mut state = self.state.lock();
        // A stream needs one worker only, and that is the one who has it.
        while !self.watch.stopped() && !state.leases.iter().any(|lease| lease.stream) {
            if let Some(lease) = self.next_lease(&mut state) {
                return Some(lease);
            }
            self.room.wait_for(&mut state, Watch::POLL);
        }
        None
    }

    fn fetch(&self, lease: &mut Lease) -> Result<()> {
        if !lease.stream && self.check_is_due(lease) {
            self.compare(lease.source, lease.part, Depth::Routine, &lease.watch)?;
        }
        let base = self.starts[lease.part];
        let start = lease.range.start - base;
        let (ask, busy) = {
            let state = self.state.lock();
            let source = &state.sources[lease.source];
            let range = match lease.stream {
                true => (start > 0 && !state.decoded).then_some(ByteRange::From(start)),
                false => Some(ByteRange::Span(start..lease.range.end - base)),
            };
            // Some servers fail every If-Range. The answer's own validators are compared in any case.
            let sole = source.trust[lease.part].sole().filter(|_| range.is_some() && !source.ever_refused);
            (Ask { condition: sole.and_then(Validators::if_range), range }, state.busy(lease.source))
        };
        let asked = Instant::now();
        let answer = self.ask(lease.source, lease.part, &ask, &lease.watch)?;
        let latency = asked.elapsed();
        if answer.status == 416 {
            return self.unsatisfiable(lease, &answer);
        }
        // A whole new stream is compared with the old one as it passes.
        let passes_all = lease.stream && answer.position == 0;
        if !self.admit(lease.source, lease.part, &answer)? && !passes_all {
            drop(answer);
            return self.compare(lease.source, lease.part, Depth::Doubt, &lease.watch);
        }
        answer.must_cover(start)?;
        let mut state = self.state.lock();
        let source = &mut state.sources[lease.source];
        source.latency = source.latency.min(latency);
        source.bore(busy, Instant::now());
        let is_near = start - answer.position <= MAX_SKIP;
        if answer.is_range() && is_near {
            source.refusals = 0;
        } else if !lease.stream || (ask.range.is_some() && !is_near) {
            source.ever_refused = true;
            // It may be the condition that it refuses, and not the range.
            source.refusals += u32::from(ask.condition.is_none());
            let ask_again = source.refusals < max_refusals(start);
            if ask_again || !(lease.stream || self.become_stream(&mut state, lease, &answer)) {
                return Ok(());
            }
        }
        drop(state);
        self.receive(lease, answer)
    }

    /// 416 means that the file ends before the range: as it should, if its length was unknown.
    fn unsatisfiable(&self, lease: &Lease, answer: &Answer) -> Result<()> {
        let mut state = self.state.lock();
        let end = lease.range.start;
        if state.length.is_none() && answer.total.is_none_or(|total| total == end) {
            state.ends_at(end);
            return Ok(());
        }
        Err(NetError::changed(&answer.url, format!("it no longer has byte {end} (status 416)")))
    }

    /// Deals with a source that keeps answering ranges with the whole file. Says whether to read it, as the only stream.
    fn become_stream(&self, state: &mut State, lease: &mut Lease, answer: &Answer) -> bool {
        let others = state.sources.iter().filter(|source| source.standing == Standing::Active).count() > 1;
        if state.streaming {
            return false;
        }
        if others {
            state.sources[lease.source].standing = Standing::Standby;
            return false;
        }
        self.client.notice(format!("{} does not honour ranges; going on as one stream", answer.url));
        (state.streaming, state.decoded) = (true, answer.decoded);
        (lease.stream, lease.range.end) = (true, self.bounds(state, lease.part).end);
        for other in &mut state.leases {
            if other.id == lease.id { *other = lease.clone() } else { other.watch.abandon() }
        }
        true
    }

    pub(super) fn receive(&self, lease: &mut Lease, mut answer: Answer) -> Result<()> {
        if lease.stream {
            return self.receive_stream(lease, answer);
        }
        let base = self.starts[lease.part];
        while let Some((offset, mut piece)) = answer.next()? {
            let offset = base + offset;
            if span(offset, &piece).end < lease.range.end {
                self.deliver(lease, offset, &piece)?;
                continue;
            }
            drop(answer);
            piece.truncate(lease.range.end.saturating_sub(offset) as usize);
            // The last bytes are held back, so that no reader finishes a mix of two versions.
            if self.last_check_is_due(lease) {
                self.compare(lease.source, lease.part, Depth::Last, &lease.watch)?;
            }
            return self.deliver(lease, offset, &piece);
        }
        Ok(())
    }

    fn receive_stream(&self, lease: &mut Lease, mut answer: Answer) -> Result<()> {
        let base = self.starts[lease.part];
        let known = self.state.lock().parts[lease.part].clone();
        let mut audit = Audit::new(&known.sample(usize::MAX), answer.position);
        let mut crc = (answer.position == 0).then(crc32fast::Hasher::new);
        while self.wait_for_flow(lease, base + answer.position)? {
            let Some((offset, piece)) = answer.next()? else {
                return self.end_of_stream(&answer, known.length, known.reached());
            };
            let differs =
                |at: u64| NetError::changed(&answer.url, format!("its bytes differ near offset {at}"));
            if let Some(at) = audit.contradiction(offset, &piece) {
                return Err(differs(at));
            }
            if known.length.is_some_and(|length| answer.position > length) {
                return Err(NetError::changed(&answer.url, "it has grown"));
            }
            if let Some(crc) = &mut crc {
                let (length, expected) = known.prefix;
                let (old, new) =
                    piece.split_at(length.saturating_sub(offset).min(piece.len() as u64) as usize);
                crc.update(old);
                if !old.is_empty() && answer.position >= length && crc.clone().finalize() != expected {
                    return Err(NetError::changed(&answer.url, format!("its first {length} bytes differ")));
                }
                crc.update(new);
                if !new.is_empty() {
                    self.state.lock().parts[lease.part].prefix = (answer.position, crc.clone().finalize());
                }
            }
            self.deliver(lease, base + offset, &piece)?;
        }
        Ok(())
    }

    fn end_of_stream(&self, answer: &Answer, length: Option<u64>, reached: u64) -> Result<()> {
        let whole = answer.end.is_none() || answer.end == answer.total;
        match length {
            _ if !whole => Ok(()),
            Some(length) if answer.position < length => {
                Err(NetError::temporary(format!("{}: the response ended early", answer.url)))
            }
            Some(_) => Ok(()),
            None if answer.position < reached => Err(NetError::changed(&answer.url, "it has become shorter")),
            None => {
                self.state.lock().ends_at(answer.position);
                Ok(())
            }
        }
    }

    /// Holds a stream at `position` until it is needed. `false` means that another one is.
    pub(super) fn wait_for_flow(&self, lease: &Lease, position: u64) -> Result<bool> {
        let mut state = self.state.lock();
        loop {
            lease.watch.proceed()?;
            match state.flow(position..lease.range.end) {
                Flow::Pause if position < lease.range.end => {
                    self.room.wait_for(&mut state, Watch::POLL);
                }
                flow => return Ok(flow == Flow::Go && position < lease.range.end),
            }
        }
    }

    /// Hands a piece to the readers, and makes room if memory is short.
    pub(super) fn deliver(&self, lease: &mut Lease, offset: u64, piece: &Bytes) -> Result<()> {
        let (now, end) = (Instant::now(), span(offset, piece).end);
        let print = Print::new(offset - self.starts[lease.part], piece);
        let mut state = self.state.lock();
        // Going over old ground is no progress, or a stream that is always cut would never be given up.
        let progressed = end > lease.range.start;
        let progressed = (state.buffer.insert(offset, piece, now) || !lease.stream) && progressed;
        if progressed {
            let part = &mut state.parts[lease.part];
            part.note(print);
            part.furthest = part.furthest.max(end - self.starts[lease.part]);
            state.sources.get_mut(lease.source).into_iter().for_each(|source| source.progressed());
        }
        state.pace.received(piece.len() as u64, now);
        lease.attempt.progressed |= progressed;
        lease.received += piece.len() as u64;
        lease.range.start = end.clamp(lease.range.start, lease.range.end);
        if let Some(shared) = state.lease_mut(lease.id) {
            (shared.range, shared.received) = (lease.range.clone(), lease.received);
        }
        let awaited = state.awaited.iter().any(|at| (offset..end).contains(at));
        let in_memory = state.buffer.memory_bytes;
        drop(state);
        if awaited {
            self.arrived.notify_all();
        }
        self.relieve_memory(in_memory).inspect_err(|error| self.stop(&mut self.state.lock(), error.clone()))
    }

    /// Closes a lease, and draws the consequences of how it went.
    pub(super) fn settle(&self, lease: &Lease, result: Result<()>) {
        let mut state = self.state.lock();
        state.leases.retain(|other| other.id != lease.id);
        match result {
            Ok(()) if lease.received > 0 => {
                let rate = lease.received as f64 / lease.attempt.started.elapsed().as_secs_f64().max(1e-6);
                let source = &mut state.sources[lease.source];
                source.measured(rate);
                let latency = source.latency;
                state.pace.succeeded(rate, latency);
            }
            Ok(()) => {}
            Err(error) if error.class() == ErrorClass::Changed => self.stop(&mut state, error),
            Err(error) => self.blame(&mut state, lease.source, lease.attempt, &error),
        }
        if state.length.is_some_and(|length| state.awaited.iter().any(|&offset| offset >= length)) {
            self.arrived.notify_all();
        }
    }

    /// Counts a failure against a source, and ends the download if no source is left.
    pub(super) fn blame(&self, state: &mut State, index: usize, attempt: Attempt, error: &NetError) {
        if error.class() == ErrorClass::Interrupted || state.error.is_some() {
            return;
        }
        let (now, others) = (Instant::now(), state.busy(index));
        let source = &mut state.sources[index];
        if source.crowded_out(error, others, now) {
            return self.client.detail(format!("{error}; using at most {others} of its connections"));
        }
        let was_hopeful = source.is_hopeful();
        if let Some(delay) = source.failed(error, attempt, now) {
            self.client.announce_retry(error, delay);
        }
        let given_up = was_hopeful && !source.is_hopeful();
        state.pace.failed();
        self.reconsider(state);
        if given_up && state.error.is_none() {
            self.client.notice(format!("{error}; going on without this mirror"));
        }
    }

    pub(super) fn reconsider(&self, state: &mut State) {
        if state.sources.iter().any(|source| source.is_hopeful()) {
            return;
        }
        let sources = state.sources.iter().enumerate();
        let failed: Vec<_> =
            sources.filter_map(|(index, source)| Some((index, source.given_up.clone()?))).collect();
        let Some((_, error)) = failed.iter().find(|(index, _)| *index == self.lead).or(failed.first()) else {
            return;
        };
        let error = error.clone();
        if state.has_standby(|index| !self.client.shuns(&self.routes[index][0].url)) {
            failed.iter().for_each(|(index, _)| self.client.shun(&self.routes[*index][0].url));
            state.has_reserve = true;
        }
        self.stop(state, error);
    }
}
