//! Fetching one source, whose content is the tree.

use std::time::SystemTime;

use snapdir_core::{Failure, Manifest};

use crate::extract::Extracted;
use crate::resume::{Finished, Shelf};
use crate::session::{Session, not_offline};
use crate::{FetchError, Fetched, Outcome, Reuse, Source};

impl Session<'_> {
    pub(crate) fn fetch_one(&self, source: &Source) -> Result<Fetched, FetchError> {
        let (key, started) = (self.key(source), SystemTime::now());
        let reuse = |(record, manifest): (Finished, Manifest), outcome| {
            self.check_size(&manifest)?;
            let manifest =
                self.check_id(manifest, &[("SHA-256", record.digests.sha256().map(str::to_owned))])?;
            Ok(Fetched::new(manifest, outcome, Some(&record)))
        };
        if self.options.reuse == Reuse::Offline && source.is_remote() {
            return reuse(self.earlier(source, &key)?.ok_or_else(|| not_offline(source))?, Outcome::Present);
        }
        let (writer, workspace) = self.enter(&key)?;
        let mut earlier = self.earlier(source, &key)?;
        if let Some(just_now) =
            earlier.take_if(|(record, _)| workspace.waited && record.written >= Some(started))
        {
            return reuse(just_now, Outcome::Present);
        }
        // A tree that is not the one asked for is downloaded again, in case the validators hide a change.
        let earlier = earlier.filter(|(_, manifest)| {
            self.options.reuse != Reuse::Refresh && self.request.id.is_none_or(|id| id == manifest.id())
        });
        let job = self.job(source, &*writer, &workspace);
        let extracted = job.run(earlier.as_ref().and_then(|(record, _)| record.version.clone()))?;
        let result = match (extracted, earlier) {
            (Some(extracted), _) => self.check(source, extracted),
            (None, Some(earlier)) => {
                return job.forget().map_err(Into::into).and_then(|()| reuse(earlier, Outcome::Unchanged));
            }
            (None, None) => Err(not_offline(source).into()),
        };
        // After a failed commit the scratch files stay, so that the next run only has to commit.
        if let Ok((fetched, finished)) = &result {
            self.commit(&*writer, &fetched.manifest)?;
            if source.is_remote() {
                self.records().save(Shelf::Committed, &key, finished);
            }
        }
        job.forget()?;
        result.map(|(fetched, _)| fetched)
    }

    /// What this source gave last time, if that is whole and was checked against the digests that are wanted now.
    fn earlier(&self, source: &Source, key: &str) -> Result<Option<(Finished, Manifest)>, Failure> {
        let record = self
            .records()
            .load(Shelf::Committed, key)
            .filter(|record| source.digests.check(&record.digests).is_ok());
        let Some(id) = record.as_ref().and_then(|record| record.snapshot.as_ref()?.parse().ok()) else {
            return Ok(None);
        };
        Ok(record.zip(self.whole_snapshot(&id)?))
    }

    /// Applies the patterns, and checks the result against every hash that was given.
    fn check(&self, source: &Source, extracted: Extracted) -> Result<(Fetched, Finished), FetchError> {
        let Extracted { tree, mut finished, blake3, resumed } = extracted;
        let manifest = self.finish(tree);
        source.digests.check(&finished.digests).map_err(|failure| {
            let failure = failure.context(source);
            match manifest.as_ref().map(|manifest| manifest.id().to_string()) {
                Ok(id) if source.digests.sha256() == Some(&id) => failure.with_hint(
                    "that value is the ID of the snapshot, not the SHA-256 of the download; pass it as --id",
                ),
                _ if !source.mirrors.is_empty() => failure.with_hint(
                    "check the value; if it is right, a mirror may have a damaged copy, so try each URL alone",
                ),
                _ => failure,
            }
        })?;
        let hashes = [
            ("SHA-256", finished.digests.sha256().map(str::to_owned)),
            ("BLAKE3", blake3.map(|hash| hash.to_string())),
        ];
        let manifest = self.check_id(manifest?, &hashes)?;
        finished.snapshot = Some(manifest.id().to_string());
        let outcome = if resumed { Outcome::Resumed } else { Outcome::Downloaded };
        Ok((Fetched::new(manifest, outcome, Some(&finished)), finished))
    }
}
