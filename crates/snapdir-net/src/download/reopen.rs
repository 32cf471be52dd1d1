//! Going on from an earlier run, if its record is of the version that a server has now.

use std::cell::Cell;

use super::contact::{Head, Opening};
use super::identity::{Validators, source_id};
use super::record::Record;
use super::source::max_refusals;
use super::verify::{Depth, print_of};
use super::{Download, Info};
use crate::client::Answer;
use crate::{ErrorClass, NetError, Result};

/// What came of a record whose source has not changed.
pub(super) enum Reopened {
    Resumed(Download),
    /// The server that answers seems to have the file, but its bytes may not be combined with the saved ones.
    Unvouched,
    /// The mirror with this index in the plan answers, but has another file.
    OtherFile(usize, NetError),
}

impl Opening {
    pub(super) fn resume(self, saved: &Record) -> Result<Reopened> {
        if saved.parts.len() != self.plan.parts.len() {
            return Err(NetError::changed(&self.plan.parts[0], "it has another number of parts"));
        }
        let (lead, answer) = self.contact_again(saved)?;
        let moved = source_id(&self.routes[lead][0].url) != saved.source;
        match self.go_on(saved, lead, moved, answer) {
            // Only the first URL, and the server that sent the saved bytes, can say that the file is now another.
            Err(error) if error.class() == ErrorClass::Changed && moved && lead > 0 => {
                Ok(Reopened::OtherFile(lead - 1, error))
            }
            result => result,
        }
    }

    /// `moved` says that `lead` is not the server that sent the saved bytes.
    fn go_on(self, saved: &Record, lead: usize, moved: bool, mut answer: Answer) -> Result<Reopened> {
        let changed = |how| Err(NetError::changed(&self.routes[lead][0].url, how));
        let probe = |source, part| self.probe_saved(source, part, saved);
        for _ in 1..max_refusals(saved.parts[0].reached()) {
            if !answer.is_range() && !saved.streaming {
                drop(answer);
                answer = self.client.retrying(&self.watch, || probe(lead, 0))?;
            }
        }
        let mut info = Info { resumed: true, ..Info::of(&answer) };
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

        let unproven = moved && !heads[0].part.validators.shares_strong_etag(&saved.parts[0].validators);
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
        if (unproven || saved.mixed) && !shared.plan.hashed {
            return Ok(Reopened::Unvouched);
        }
        let first = answer.and_then(|answer| shared.begin(answer, watch));
        Download::launch(shared, info, first).map(Reopened::Resumed)
    }

    fn probe_saved(&self, source: usize, part: usize, saved: &Record) -> Result<Answer> {
        let answer = self.probe(source, part)?;
        saved.parts[part].refuse_stand_in(&answer).map(|()| answer)
    }

    /// Finds the server to go on with. The one that sent the saved bytes gets all its retries before a mirror
    /// that cannot go on from them is chosen.
    fn contact_again(&self, saved: &Record) -> Result<(usize, Answer)> {
        let url = |source: usize| &self.routes[source][0].url;
        let sender = (0..self.routes.len())
            .find(|&source| source_id(url(source)) == saved.source && !self.client.shuns(url(source)));
        let (old, unfit) = (&saved.parts[0], Cell::new(None));
        let found = self.contact(Some(&saved.source), |source| {
            unfit.set(unfit.get().filter(|&earlier| earlier != source));
            let answer = self.probe_saved(source, 0, saved)?;
            let fits = old.validators.shares_strong_etag(&Validators::of(&answer.headers))
                || self.plan.hashed && old.length == answer.total;
            if fits || sender.is_none_or(|sender| sender == source) {
                return Ok(answer);
            }
            unfit.set(unfit.get().or(Some(source)));
            Err(NetError::new(
                ErrorClass::Failed,
                format!("{} cannot go on from the saved bytes", url(source)),
            ))
        });
        match (found, unfit.get()) {
            (Err(error), Some(source)) if error.class() != ErrorClass::Interrupted => {
                Ok((source, self.client.retrying(&self.watch, || self.probe_saved(source, 0, saved))?))
            }
            (found, _) => found,
        }
    }
}
