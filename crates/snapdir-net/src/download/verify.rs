//! Never two versions in one download: asking again for bytes that were received, and vetting mirrors.

use std::sync::Once;
use std::time::{Duration, Instant};

use super::identity::{Audit, PRESENT, PRINT_BYTES, Print, Validators};
use super::source::{Attempt, Standing, Trust, max_refusals};
use super::state::{Lease, Shared};
use crate::client::{Answer, Ask};
use crate::observer::sleep;
use crate::{Client, ErrorClass, NetError, Result, Url, Watch};

/// How often a source without firm validators is checked during a run.
const CHECK_EVERY: Duration = Duration::from_secs(5);

/// Why fingerprints are compared, which decides how many are.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Depth {
    Routine,
    /// A part is about to be complete.
    Last,
    Resume,
    /// The validators differ, and only the bytes can say whether the file does.
    Doubt,
}

impl Depth {
    /// How many to compare, after this many requests for ranges.
    fn count(self, requests: u64) -> usize {
        match self {
            Self::Routine => 3,
            Self::Last => (requests / 4).clamp(3, 12) as usize,
            Self::Resume => 4,
            Self::Doubt => 12,
        }
    }
}

/// The fingerprint of the first bytes of an answer, if it has any.
pub(super) fn print_of(answer: &mut Answer) -> Result<Option<Print>> {
    let (start, mut bytes) = (answer.position, Vec::new());
    while (bytes.len() as u64) < PRINT_BYTES
        && let Some((_, piece)) = answer.next()?
    {
        bytes.extend_from_slice(&piece);
    }
    Ok((!bytes.is_empty()).then(|| Print::new(start, &bytes)))
}

/// Says that the mirror `url` is dropped, for the difference that `error` calls a change.
pub(super) fn warn_of_other_file(client: &Client, url: &Url, error: &NetError) {
    let text = error.to_string();
    let how = text.rsplit(": ").next().unwrap_or_default();
    client.warning(format!("dropping the mirror {url}, which has another file: {how}"));
}

impl Shared {
    /// Asks a source for more of a part. 416 is believed only if it is the file that is too short, and no stand-in.
    pub(super) fn ask(&self, source: usize, part: usize, ask: &Ask, watch: &Watch) -> Result<Answer> {
        let route = &self.routes[source][part];
        let answer = route.ask(ask, watch)?;
        if answer.status == 416 {
            let start = route.ask(&Ask::span(0..PRINT_BYTES), watch)?;
            self.state.lock().parts[part].refuse_stand_in(&start)?;
        }
        Ok(answer)
    }

    /// Fails if an answer is surely of another version, and says whether its validators are known ones.
    pub(super) fn admit(&self, source: usize, part: usize, answer: &Answer) -> Result<bool> {
        let state = self.state.lock();
        state.parts[part].refuse_stand_in(answer)?;
        if let Some((was, is)) = state.parts[part].length.zip(answer.total).filter(|(was, is)| was != is) {
            return Err(NetError::changed(&answer.url, format!("it has {is} bytes instead of {was}")));
        }
        let (trust, validators) = (&state.sources[source].trust[part], Validators::of(&answer.headers));
        if trust.known.first().is_some_and(|first| first.outdated_by(&validators)) {
            return Err(NetError::changed(&answer.url, "it was modified after the download began"));
        }
        Ok(trust.accepts(&validators))
    }

    /// Whether an admitted answer has a date that may be a write's or a script's. Only a script's moves on with time.
    fn is_too_fresh(&self, source: usize, part: usize, answer: &Answer) -> bool {
        let source = &self.state.lock().sources[source];
        let first = source.trust[part].known.first().filter(|_| !source.stamps_present);
        first.is_some_and(|first| first.may_be_outdated_by(&Validators::of(&answer.headers)))
    }

    pub(super) fn check_is_due(&self, lease: &Lease) -> bool {
        let mut state = self.state.lock();
        let source = &mut state.sources[lease.source];
        let due = !source.trust[lease.part].is_firm()
            && source.checked.is_none_or(|at| at.elapsed() >= CHECK_EVERY);
        if due {
            source.checked = Some(Instant::now());
        }
        due
    }

    /// Whether this lease may be the last of its part, from a server that would not tell of a change.
    pub(super) fn last_check_is_due(&self, lease: &Lease) -> bool {
        let state = self.state.lock();
        state.leases_made > 1
            && !state.sources[lease.source].trust[lease.part].is_firm()
            && state.unclaimed(self.bounds(&state, lease.part)).is_none()
    }

    /// Asks a source again for a few ranges that were received, and fails if they differ.
    pub(super) fn compare(&self, source: usize, part: usize, depth: Depth, watch: &Watch) -> Result<()> {
        let prints = {
            let mut state = self.state.lock();
            state.sources[source].trust[part].doubts += usize::from(depth == Depth::Doubt);
            state.parts[part].sample(depth.count(state.leases_made))
        };
        let (mut rest, mut refusals, mut waited) = (prints.as_slice(), 0, false);
        while let Some(print) = rest.first() {
            let mut answer = self.ask(source, part, &Ask::span(print.range()), watch)?;
            let known = self.admit(source, part, &answer)?;
            if answer.status == 416 {
                return Err(NetError::changed(&answer.url, "it has become shorter"));
            }
            if depth == Depth::Doubt && self.is_too_fresh(source, part, &answer) {
                drop(answer);
                if waited {
                    self.state.lock().sources[source].stamps_present = true;
                } else {
                    sleep(PRESENT, || watch.stopped())?;
                }
                waited = true;
                continue;
            }
            let mut covered = 1;
            if answer.status != 206 && print.range().start > answer.position + PRINT_BYTES {
                refusals += 1;
                if refusals < max_refusals(print.range().start) {
                    continue;
                }
                // Reading up to the fingerprints is dear, and done only when there is cause.
                if matches!(depth, Depth::Routine | Depth::Last) {
                    return Ok(());
                }
                covered = rest.len();
            }
            answer.must_cover(print.range().start)?;
            let mut audit = Audit::new(&rest[..covered], answer.position);
            while !audit.is_done() {
                let Some((offset, piece)) = answer.next()? else {
                    return Err(match answer.end {
                        None => NetError::changed(&answer.url, "it has become shorter"),
                        Some(_) => NetError::temporary(format!("{}: a range came too short", answer.url)),
                    });
                };
                if let Some(at) = audit.contradiction(offset, &piece) {
                    return Err(NetError::changed(&answer.url, format!("its bytes differ near offset {at}")));
                }
            }
            if !known && depth == Depth::Doubt {
                self.state.lock().sources[source].trust[part].known.push(Validators::of(&answer.headers));
            }
            (rest, refusals) = (&rest[covered..], 0);
        }
        let tell = depth == Depth::Doubt && !self.plan.hashed;
        if tell && !std::mem::replace(&mut self.state.lock().sources[source].told_of_doubt, true) {
            self.client.notice(format!(
                "{} now has another ETag or date, but the sampled bytes agree; going on (--restart would start over)",
                self.routes[source][part].url
            ));
        }
        Ok(())
    }

    /// Decides whether a mirror may serve, trying for as long as it fails for now.
    pub(super) fn vet(&self, index: usize, sampled: &Once) {
        sampled.call_once(|| self.sample_lead());
        loop {
            let attempt = Attempt { started: Instant::now(), progressed: false };
            let verdict = self.examine(index);
            let mut state = self.state.lock();
            let url = &self.routes[index][0].url;
            match verdict {
                Ok(standing) => {
                    state.sources[index].standing = standing;
                    state.sources[index].progressed();
                    self.room.notify_all();
                }
                Err(error) if error.class() == ErrorClass::Changed => {
                    warn_of_other_file(&self.client, url, &error);
                    state.sources[index].standing = Standing::Dropped;
                }
                Err(error) => self.blame(&mut state, index, attempt, &error),
            }
            self.reconsider(&mut state);
            let rest = state.sources[index].rest(Instant::now());
            if state.sources[index].standing != Standing::Unvetted || self.watch.stopped() {
                return;
            }
            self.ended.wait_for(&mut state, rest);
        }
    }

    /// Fingerprints the middle and the end, so that mirrors are not judged by the start alone.
    fn sample_lead(&self) {
        let length = self.state.lock().length.unwrap_or_default();
        for start in [length / 2, length.saturating_sub(PRINT_BYTES)] {
            // A first server that fails here is dealt with by the workers, and must not keep its mirrors waiting.
            if let Ok(mut answer) =
                self.ask(self.lead, 0, &Ask::span(start..start + PRINT_BYTES), &self.watch)
                && self.admit(self.lead, 0, &answer).unwrap_or(false)
                && let Ok(Some(print)) = print_of(&mut answer)
            {
                self.state.lock().parts[0].note(print);
            } else {
                return;
            }
        }
    }

    fn examine(&self, index: usize) -> Result<Standing> {
        let route = &self.routes[index][0];
        let mut answer = route.ask(&Ask::span(0..PRINT_BYTES), &self.watch)?;
        let validators = Validators::of(&answer.headers);
        self.state.lock().sources[index].trust = vec![Trust::new(validators.clone())];
        self.admit(index, 0, &answer)?;
        if !answer.is_range() {
            self.client.detail(format!("keeping {} in reserve: it does not honour ranges", route.url));
            return Ok(Standing::Standby);
        }
        print_of(&mut answer)?;
        drop(answer);
        self.compare(index, 0, Depth::Resume, &self.watch)?;
        let mut state = self.state.lock();
        if state.parts[0].validators.shares_strong_etag(&validators) {
            return Ok(Standing::Active);
        }
        if self.plan.hashed {
            state.mixed = true;
            return Ok(Standing::Active);
        }
        let url = &route.url;
        self.client
            .notice(format!("keeping {url} in reserve: its ETag differs, and no hash will check the result"));
        Ok(Standing::Standby)
    }
}
