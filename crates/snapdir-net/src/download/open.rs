//! Opening a download: from a plan and the first answers to the state that its workers share.

use std::time::Instant;

use super::buffer::Buffer;
use super::contact::{Head, Opening, SMALL};
use super::identity::{PRINT_BYTES, Validators, source_id};
use super::keeper;
use super::record::Record;
use super::reopen::Reopened;
use super::source::{Source, Standing, Trust};
use super::state::{Lease, Shared, State};
use super::verify::warn_of_other_file;
use super::{Download, Info, Opened, Plan};
use crate::client::{Answer, Ask, Page};
use crate::{ByteRange, Client, ErrorClass, NetError, Result, Url, Watch};

const MAX_WORKERS: usize = 256;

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
    if let Some(folder) = plan.scratch.clone() {
        if !plan.scratch_is_new
            && let Some(saved) = keeper::load(client, &folder)?
        {
            if let Some(download) = reopen(client, &mut plan, &saved)? {
                return Ok(Opened::Ready(download));
            }
            keeper::clear(&folder)?;
        }
        plan.start = 0;
    }
    Opening::new(client, plan).start()
}

/// Goes on from `saved`, or says why not. Mirrors that contradict it leave the plan.
fn reopen(client: &Client, plan: &mut Plan, saved: &Record) -> Result<Option<Download>> {
    let why_not = loop {
        match Opening::new(client, plan.clone()).resume(saved) {
            Ok(Reopened::Resumed(download)) => return Ok(Some(download)),
            Ok(Reopened::OtherFile(index, error)) => {
                warn_of_other_file(client, &plan.mirrors.remove(index), &error);
            }
            Ok(Reopened::Unvouched) => {
                break "the bytes so far came from another mirror, and no hash vouches for both; starting over".into();
            }
            Err(error) if error.class() == ErrorClass::Changed => {
                break format!("{error}; starting on the new version");
            }
            Err(error) => return Err(error),
        }
    };
    client.notice(why_not);
    Ok(None)
}

/// A server that has lost the file often answers with a page. If it led, the mirrors that have the file would be dropped.
fn refuse_page(url: &Url, answer: &mut Answer) -> Result<()> {
    if answer.position > 0 || answer.page() != Some(Page::Html) {
        return Ok(());
    }
    let Some(what) = snapdir_util::page::unexpected_html(url.path().as_bytes(), &answer.peek()?) else {
        return Ok(());
    };
    Err(NetError::new(ErrorClass::Failed, format!("{url}: instead of the file the server sent {what}"))
        .with_hint("check the URL and whether it needs credentials"))
}

impl Opening {
    fn start(self) -> Result<Opened> {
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
        let unless_unchanged = |source: usize, part: usize| {
            let version = version(source, part);
            let url = &self.routes[source][part].url;
            let mut condition = version.and_then(|(_, validators)| validators.unless_unchanged(url));
            let ask =
                |condition| self.first_answer(source, part, Ask { range: Some(range.clone()), condition });
            let mut answer = ask(condition.clone())?;
            // A date only asks whether the file is newer, so one that was put back to an older version gets 304 too.
            let by_date = |(_, old): &(_, Validators)| {
                old.strong().is_none() && !old.agree(&Validators::of(&answer.headers))
            };
            if answer.status == 304 && version.is_some_and(by_date) {
                (condition, answer) = (None, ask(None)?);
            }
            let same = version.is_some_and(|(length, validators)| {
                *length == answer.total && validators.shares_strong_etag(&Validators::of(&answer.headers))
            });
            if answer.status == 304 && condition.is_none() {
                return Err(NetError::from_status(&answer.url, 304, None));
            }
            if !self.plan.mirrors.is_empty() {
                refuse_page(url, &mut answer)?;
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
        let mut info = Info::of(&answer);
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

    pub(super) fn assemble(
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

impl Info {
    /// As far as the first answer tells.
    pub(super) fn of(answer: &Answer) -> Self {
        Self { file_name: answer.headers.file_name(), ..Self::default() }
    }
}

impl Shared {
    /// Makes the first answer the first lease. A small one is read here and now.
    pub(super) fn begin(&self, mut answer: Answer, watch: Watch) -> Option<(Lease, Answer)> {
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
