//! The first requests: finding a server that answers, and deciding whether saved state still holds.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::buffer::Buffer;
use super::identity::{PRINT_BYTES, Part, Validators, source_id};
use super::keeper::{self, Disk};
use super::record::Record;
use super::source::{Source, Standing, Trust};
use super::state::{Lease, Shared, State};
use super::verify::{Depth, print_of};
use super::worker::MAX_REFUSALS;
use super::{Download, Info, Opened, Plan, Resume};
use crate::client::{Answer, Ask, Route};
use crate::{ByteRange, Client, ErrorClass, NetError, Result, Watch};

const MAX_WORKERS: usize = 256;
/// A source of at most this size is read while it is opened, and needs no thread. It is also how much
/// of the tail is asked for first.
const SMALL: u64 = 256 << 10;

pub(super) fn open(client: &Client, mut plan: Plan) -> Result<Opened> {
    let usage = |message, hint| Err(NetError::new(ErrorClass::Usage, message).with_hint(hint));
    if plan.parts.is_empty() {
        return usage("there is nothing to download", "give at least one URL");
    }
    if plan.parts.len() > 1 && !plan.mirrors.is_empty() {
        return usage("a source in several parts cannot have mirrors", "leave out --mirror or --parts");
    }
    plan.workers = plan.workers.clamp(1, MAX_WORKERS);
    plan.chunk_size = plan.chunk_size.max(1);
    let mut resume = Resume::Fresh;
    if let Some(folder) = plan.scratch.clone() {
        if !plan.scratch_is_new
            && let Some(saved) = keeper::load(client, &folder)?
        {
            match Opening::new(client, plan.clone()).resume(&saved) {
                Ok(Some(download)) => return Ok(Opened::Ready(download)),
                Ok(None) => client.notice("the bytes saved earlier came from another mirror; starting again"),
                Err(error) if error.class() == ErrorClass::Changed => {
                    client.notice(format!("{error}; starting on the new version"));
                    resume = Resume::Changed;
                }
                Err(error) => return Err(error),
            }
            keeper::clear(&folder)?;
        }
        plan.start = 0;
    }
    Opening::new(client, plan).start(resume)
}

struct Opening {
    client: Client,
    plan: Plan,
    routes: Vec<Vec<Route>>,
    watch: Watch,
}

/// What the first answer for a part said.
struct Head {
    part: Part,
    ranges: bool,
    decoded: bool,
}

impl Head {
    fn of(answer: &Answer) -> Self {
        let mut part = Part::new(answer.total, Validators::of(&answer.headers));
        part.page = answer.is_page();
        Self { part, ranges: answer.is_range() || answer.total == Some(0), decoded: answer.decoded }
    }
}

impl Opening {
    fn new(client: &Client, plan: Plan) -> Self {
        let mut routes = vec![plan.parts.iter().map(|url| Route::new(client, url)).collect()];
        routes.extend(plan.mirrors.iter().map(|url| vec![Route::new(client, url)]));
        Self { client: client.clone(), plan, routes, watch: client.watch() }
    }

    fn start(self, resume: Resume) -> Result<Opened> {
        let previous =
            self.plan.previous.as_ref().filter(|previous| previous.parts.len() == self.plan.parts.len());
        let version = |source: usize, part: usize| {
            Some(
                &previous.filter(|previous| previous.source == source_id(&self.routes[source][0].url))?.parts
                    [part],
            )
        };
        let several = self.plan.parts.len() > 1;
        let range = if several {
            ByteRange::Span(0..PRINT_BYTES)
        } else if self.plan.tail_first {
            ByteRange::Last(SMALL)
        } else {
            let size = self.plan.chunk_size.min(super::pace::AHEAD_IN_MEMORY * 4);
            ByteRange::Span(self.plan.start..self.plan.start.saturating_add(size))
        };
        let unless_unchanged = |source, part| {
            let version = version(source, part);
            let condition = version.and_then(|(_, validators)| validators.unless_unchanged());
            let conditional = condition.is_some();
            let answer = self.first_answer(source, part, Ask { range: Some(range.clone()), condition })?;
            let same = version.is_some_and(|(length, validators)| {
                *length == answer.total && validators.shares_strong_etag(&Validators::of(&answer.headers))
            });
            if answer.status == 304 && !conditional {
                return Err(NetError::from_status(&answer.url, 304, None));
            }
            Ok((answer.status != 304 && !same).then_some(answer))
        };
        let started = Instant::now();
        let (lead, answer) =
            self.contact(previous.map(|p| p.source.as_str()), |source| unless_unchanged(source, 0))?;
        let mut answer = match answer {
            Some(answer) => answer,
            None => {
                let same =
                    |part| self.client.retrying(&self.watch, || Ok(unless_unchanged(lead, part)?.is_none()));
                if self.each_later_part(same)?.into_iter().all(|same| same) {
                    return Ok(Opened::NotModified);
                }
                self.client.retrying(&self.watch, || self.probe(lead, 0))?
            }
        };
        let latency = started.elapsed();
        let mut info = describe(&answer, resume);
        let mut heads = vec![Head::of(&answer)];
        let answer = if several {
            heads[0] = self.measure(&mut answer).or_else(|_| self.head(0))?;
            drop(answer);
            heads.extend(self.each_later_part(|part| self.head(part))?);
            None
        } else {
            Some(answer)
        };
        let watch = self.watch.clone();
        let shared = self.assemble(lead, heads, None, &mut info)?;
        shared.state.lock().sources[lead].latency = latency;
        let first = answer.and_then(|answer| shared.begin(answer, watch));
        Download::launch(shared, info, first).map(Opened::Ready)
    }

    /// Goes on from `saved`. `None` means that it is from a mirror whose bytes may not be combined.
    fn resume(self, saved: &Record) -> Result<Option<Download>> {
        let changed = |how| Err(NetError::changed(&self.plan.parts[0], how));
        if saved.parts.len() != self.plan.parts.len() {
            return changed("it has another number of parts");
        }
        let probe = |source, part: usize| {
            let answer = self.probe(source, part)?;
            saved.parts[part].refuse_stand_in(&answer).map(|()| answer)
        };
        let (lead, mut answer) = self.contact(Some(&saved.source), |source| probe(source, 0))?;
        for _ in 1..MAX_REFUSALS {
            if !answer.is_range() && !saved.streaming {
                drop(answer);
                answer = self.client.retrying(&self.watch, || probe(lead, 0))?;
            }
        }
        let mut info = describe(&answer, Resume::Resumed);
        let mut heads = vec![Head::of(&answer)];
        // The whole file is the stream to go on with. A range is read only to keep its connection.
        let answer = if answer.status == 200 && !answer.is_range() && saved.parts.len() == 1 {
            Some(answer)
        } else {
            let _ = print_of(&mut answer);
            drop(answer);
            None
        };
        let later = |part| self.client.retrying(&self.watch, || Ok(Head::of(&probe(lead, part)?)));
        heads.extend(self.each_later_part(later)?);

        let moved = source_id(&self.routes[lead][0].url) != saved.source;
        let unproven = moved && !heads[0].part.validators.shares_strong_etag(&saved.parts[0].validators);
        if (unproven || saved.mixed) && !self.plan.hashed {
            return Ok(None);
        }
        let mut checks = Vec::new();
        for (index, (head, old)) in heads.iter_mut().zip(&saved.parts).enumerate() {
            let new = std::mem::replace(&mut head.part, old.clone());
            let agree = unproven || old.validators.agree(&new.validators);
            if old.length.zip(new.length).is_some_and(|(was, is)| was != is) {
                return changed("its length is another than in the earlier run");
            }
            // Without ranges every byte comes again anyway, so there is nothing to gain by doubting.
            if !agree && !head.ranges {
                return changed("its ETag or date is another than in the earlier run");
            }
            head.part.length = old.length.or(new.length);
            if unproven {
                head.part.validators = new.validators;
            }
            checks.extend(head.ranges.then_some((index, if agree { Depth::Resume } else { Depth::Doubt })));
        }
        let watch = self.watch.clone();
        let shared = self.assemble(lead, heads, Some(saved), &mut info)?;
        shared.state.lock().mixed = saved.mixed || unproven;
        // Of many parts that claim to be the same, a few are sampled.
        let stride = checks.len().div_ceil(4);
        for (_, &(part, depth)) in
            checks.iter().enumerate().filter(|(n, check)| n % stride == 0 || check.1 == Depth::Doubt)
        {
            shared.client.retrying(&watch, || shared.compare(lead, part, depth, &watch))?;
        }
        if !shared.plan.hashed && checks.iter().any(|check| check.1 == Depth::Doubt) {
            shared.client.notice(format!(
                "{} has another ETag or date than in the earlier run, but the sampled bytes agree; \
                 going on (--restart would start over)",
                shared.routes[lead][0].url
            ));
        }
        let first = answer.and_then(|answer| shared.begin(answer, watch));
        Download::launch(shared, info, first).map(Some)
    }

    /// Tries the mirrors in turn, round after round, until one answers.
    fn contact<T>(&self, preferred: Option<&str>, ask: impl Fn(usize) -> Result<T>) -> Result<(usize, T)> {
        let mut order: Vec<_> = (0..self.routes.len()).collect();
        order.sort_by_cached_key(|&source| {
            let url = &self.routes[source][0].url;
            (self.client.shuns(url), preferred.is_some_and(|preferred| preferred != source_id(url)))
        });
        self.client.retrying(&self.watch, || {
            let mut errors: Vec<NetError> = Vec::new();
            for &source in &order {
                match ask(source) {
                    Ok(answer) => {
                        let url = &self.routes[source][0].url;
                        errors.iter().for_each(|error| self.client.notice(format!("{error}; using {url}")));
                        return Ok((source, answer));
                    }
                    Err(error) if error.class() == ErrorClass::Interrupted => return Err(error),
                    Err(error) => errors.push(error),
                }
            }
            let hopeful = errors.iter().position(|error| error.class() == ErrorClass::Temporary);
            Err(errors.swap_remove(hopeful.unwrap_or(0)))
        })
    }

    /// Asks for a range, and for a plainer one if the server cannot serve that.
    fn first_answer(&self, source: usize, part: usize, mut ask: Ask) -> Result<Answer> {
        loop {
            let result = self.routes[source][part].ask(&ask, &self.watch);
            let suffix = matches!(ask.range, Some(ByteRange::Last(_)));
            let refused = match &result {
                Ok(answer) if answer.status == 416 => answer.total != Some(0),
                // Some servers take every range but one counted from the end.
                Ok(answer) if suffix && answer.status == 200 && !answer.is_range() => {
                    answer.headers.get("accept-ranges") == Some("bytes") && answer.total > Some(SMALL)
                }
                Ok(_) => false,
                Err(error) => matches!(error.status(), Some(400 | 405 | 406 | 501)),
            };
            ask.range = match ask.range {
                _ if !refused => return result,
                None => {
                    return Err(result.err().unwrap_or(NetError::from_status(
                        &self.plan.parts[part],
                        416,
                        None,
                    )));
                }
                Some(ByteRange::Span(range)) if range.start == 0 => None,
                Some(_) => Some(ByteRange::Span(0..SMALL)),
            };
        }
    }

    fn probe(&self, source: usize, part: usize) -> Result<Answer> {
        self.first_answer(source, part, Ask { range: Some(ByteRange::Span(0..PRINT_BYTES)), condition: None })
    }

    fn head(&self, part: usize) -> Result<Head> {
        self.client.retrying(&self.watch, || self.measure(&mut self.probe(0, part)?))
    }

    /// The head of one part among several, which must have a length for the next to have an offset.
    fn measure(&self, answer: &mut Answer) -> Result<Head> {
        let mut head = Head::of(answer);
        print_of(answer)?.into_iter().for_each(|print| head.part.note(print));
        if head.part.length.is_none() {
            self.client
                .notice(format!("{} comes without its length; reading it once to learn that", answer.url));
            while answer.next()?.is_some() {}
            if answer.status == 206 {
                return Err(NetError::new(
                    ErrorClass::Failed,
                    format!("{}: the server hides its length", answer.url),
                )
                .with_hint("download the parts, join them with cat, and fetch the result"));
            }
            head.part.length = Some(answer.position);
        }
        Ok(head)
    }

    /// The results of `work` for every part but the first, in order.
    fn each_later_part<T: Send>(&self, work: impl Fn(usize) -> Result<T> + Sync) -> Result<Vec<T>> {
        let results = Mutex::new(std::collections::BTreeMap::new());
        snapdir_util::parallel::try_for_each(
            self.plan.workers,
            1..self.plan.parts.len(),
            |(): &mut (), part| work(part).map(|result| drop(results.lock().insert(part, result))),
        )?;
        Ok(results.into_inner().into_values().collect())
    }

    fn assemble(
        self,
        lead: usize,
        heads: Vec<Head>,
        saved: Option<&Record>,
        info: &mut Info,
    ) -> Result<Shared> {
        let Self { client, plan, routes, .. } = self;
        let (streaming, decoded) =
            (heads.iter().any(|head| !head.ranges), heads.iter().any(|head| head.decoded));
        let parts: Vec<_> = heads.into_iter().map(|head| head.part).collect();
        let mut sources: Vec<_> =
            routes.iter().map(|_| Source::new(client.options().retry, Instant::now())).collect();
        if streaming {
            sources.iter_mut().for_each(|source| source.standing = Standing::Standby);
        }
        sources[lead].standing = Standing::Active;
        sources[lead].trust = parts.iter().map(|part| Trust::new(part.validators.clone())).collect();

        let lengths: Vec<_> = parts.iter().filter_map(|part| part.length).collect();
        let disk = saved.map(|saved| saved.spooled.iter().cloned().collect()).unwrap_or_default();
        let mut state = State::new(&plan, Buffer::over(disk), parts, sources);
        if state.parts.len() > 1 && state.length.is_none() {
            return Err(NetError::new(
                ErrorClass::Failed,
                format!("{}: the parts are too long", plan.parts[0]),
            ));
        }
        let starts = state
            .parts
            .iter()
            .scan(0, |at, part| Some(std::mem::replace(at, *at + part.length.unwrap_or(0))));
        let starts = starts.collect();
        (state.streaming, state.decoded) = (streaming, decoded);
        if streaming || !plan.tail_first {
            state.want(std::iter::once(plan.start..u64::MAX));
            state.buffer.release(0..plan.start);
        }
        (info.length, info.part_lengths) = (state.length, lengths);
        (info.ranges, info.held) = (!streaming, state.buffer.disk.total());
        Ok(Shared { routes, lead, starts, ..Shared::new(client, plan, state, saved) })
    }
}

fn describe(answer: &Answer, resume: Resume) -> Info {
    let content_type = answer.headers.get("content-type").map(crate::error::printable);
    // The only 416 that gets here is an empty file's.
    let status = if answer.status == 416 { 200 } else { answer.status };
    Info { content_type, file_name: answer.headers.file_name(), status, resume, ..Info::default() }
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

    /// Makes the first answer the first lease. A small one is read here and now.
    fn begin(&self, mut answer: Answer, watch: Watch) -> Option<(Lease, Answer)> {
        let mut state = self.state.lock();
        let end = if state.streaming { u64::MAX } else { answer.end? };
        let mut lease = self.lease(&mut state, self.lead, answer.position..end, watch);
        // A stream would pause here for ever if its last byte were not needed.
        let runs_through =
            |length: u64| !lease.stream || state.buffer.missing.contains(length.saturating_sub(1));
        let small = state.length.is_some_and(|length| length <= SMALL && runs_through(length));
        drop(state);
        let result = if small {
            self.receive(&mut lease, answer)
        } else if lease.stream {
            return Some((lease, answer));
        } else {
            // Other requests can be checked only against a fingerprint, so one must exist before they go.
            match answer
                .next()
                .and_then(|piece| piece.map_or(Ok(()), |(at, piece)| self.deliver(&mut lease, at, &piece)))
            {
                Ok(()) => return Some((lease, answer)),
                Err(error) => Err(error),
            }
        };
        self.settle(&lease, result);
        None
    }
}
