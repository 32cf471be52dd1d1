//! The first requests: finding a server that answers, and learning what it has.

use parking_lot::Mutex;

use super::Plan;
use super::identity::{PRINT_BYTES, Part, Validators, source_id};
use super::verify::print_of;
use crate::client::{Answer, Ask, Route};
use crate::{ByteRange, Client, ErrorClass, NetError, Result, Watch};

/// A source of at most this size is read while it is opened, and needs no thread. It is also how much
/// of the tail is asked for first.
pub(super) const SMALL: u64 = 256 << 10;

/// A download that has no workers yet.
pub(super) struct Opening {
    pub(super) client: Client,
    pub(super) plan: Plan,
    /// By source, then by part.
    pub(super) routes: Vec<Vec<Route>>,
    pub(super) watch: Watch,
}

/// What the first answer for a part said.
pub(super) struct Head {
    pub(super) part: Part,
    pub(super) ranges: bool,
    pub(super) decoded: bool,
}

impl Head {
    pub(super) fn of(answer: &Answer) -> Self {
        let mut part = Part::new(answer.total, Validators::of(&answer.headers));
        part.page = answer.page();
        Self { part, ranges: answer.is_range() || answer.total == Some(0), decoded: answer.decoded }
    }
}

impl Opening {
    pub(super) fn new(client: &Client, plan: Plan) -> Self {
        let mut routes = vec![plan.parts.iter().map(|url| Route::new(client, url)).collect()];
        routes.extend(plan.mirrors.iter().map(|url| vec![Route::new(client, url)]));
        Self { client: client.clone(), plan, routes, watch: client.watch() }
    }

    /// Tries the mirrors in turn, round after round, until one answers.
    pub(super) fn contact<T>(
        &self,
        preferred: Option<&str>,
        ask: impl Fn(usize) -> Result<T>,
    ) -> Result<(usize, T)> {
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
    pub(super) fn first_answer(&self, source: usize, part: usize, mut ask: Ask) -> Result<Answer> {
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

    pub(super) fn probe(&self, source: usize, part: usize) -> Result<Answer> {
        self.first_answer(source, part, Ask::span(0..PRINT_BYTES))
    }

    pub(super) fn head(&self, part: usize) -> Result<Head> {
        self.client.retrying(&self.watch, || self.measure(&mut self.probe(0, part)?))
    }

    /// The head of one part among several, which must have a length for the next to have an offset.
    pub(super) fn measure(&self, answer: &mut Answer) -> Result<Head> {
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
    pub(super) fn each_later_part<T: Send>(
        &self,
        work: impl Fn(usize) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let results = Mutex::new(std::collections::BTreeMap::new());
        snapdir_util::parallel::try_for_each(
            self.plan.workers,
            1..self.plan.parts.len(),
            |(): &mut (), part| work(part).map(|result| drop(results.lock().insert(part, result))),
        )?;
        Ok(results.into_inner().into_values().collect())
    }
}
