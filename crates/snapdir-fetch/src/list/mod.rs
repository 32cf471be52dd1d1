//! One snapshot of many downloads. Several run at once, one that fails does not stop the rest, and each that
//! finishes leaves a record, so that the next run tries only the others.

mod merge;
mod parse;
mod patience;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use snapdir_core::{Failure, ObjectId, StoreError, StoreWriter};
use snapdir_util::{count, parallel};

pub use self::parse::{Checksums, parse_list, parse_parts};
use self::patience::Patience;
use crate::extract::{Event, Job, path_in_list};
use crate::format::Layout;
use crate::resume::{Cadence, Finished, Shelf, Workspace};
use crate::session::{Session, not_offline};
use crate::{FetchError, Fetched, Options, Outcome, Reuse, Source};

/// The state of one round over the list.
struct Round<'a> {
    session: &'a Session<'a>,
    writer: &'a dyn StoreWriter,
    patience: Patience<'a>,
    /// Whether another run of this list has just ended, so that its records are as good as pending ones.
    just_fetched: bool,
    used_pending: AtomicBool,
    downloaded: AtomicBool,
}

impl Session<'_> {
    pub(crate) fn fetch_list(&self) -> Result<Fetched, FetchError> {
        merge::check(self.request)?;
        let (key, records) = (self.list_key(), self.records());
        let (writer, workspace) = self.enter(&key)?;
        let keys = || self.request.sources.iter().map(|source| self.key(source));
        if self.options.restart {
            keys().for_each(|key| records.remove(Shelf::Pending, &key));
        }
        let mut just_fetched = workspace.waited;
        loop {
            let round = Round {
                session: self,
                writer: &*writer,
                patience: Patience::new(self.client),
                just_fetched,
                used_pending: false.into(),
                downloaded: false.into(),
            };
            let merged = merge::merge(&self.request.sources, &round.run()?);
            let merged = merged.and_then(|tree| self.finish(tree));
            // A source may be mended before the next run, which should then ask.
            let merged = merged.inspect_err(|_| keys().for_each(|key| records.promote(&key)))?;
            let manifest = self.check_id(merged, &[]);
            if let Ok(manifest) = &manifest {
                self.commit(&*writer, manifest)?;
                records.save(
                    Shelf::Committed,
                    &key,
                    &Finished { snapshot: Some(manifest.id().to_string()), ..Finished::default() },
                );
                keys().for_each(|key| records.promote(&key));
            } else {
                // Some source is wrong, and nothing says which, so none is taken on trust again.
                keys().for_each(|key| {
                    [Shelf::Pending, Shelf::Committed]
                        .into_iter()
                        .for_each(|shelf| records.remove(shelf, &key))
                });
            }
            let outcome = match (round.used_pending.into_inner(), round.downloaded.into_inner()) {
                (true, _) if manifest.is_err() && self.options.reuse != Reuse::Offline => {
                    just_fetched = false;
                    self.progress.reset();
                    continue;
                }
                _ if self.options.reuse == Reuse::Offline => Outcome::Present,
                (true, _) => Outcome::Resumed,
                (false, true) => Outcome::Downloaded,
                (false, false) => Outcome::Unchanged,
            };
            return Ok(Fetched::new(manifest?, outcome, None));
        }
    }
}

impl<'a> Round<'a> {
    /// The entries of each source, as events.
    fn run(&self) -> Result<Vec<Vec<u8>>, Failure> {
        let Session { request, options, progress, .. } = self.session;
        if !request.extracts() {
            progress
                .files_total
                .set(request.sources.iter().filter(|source| self.left_out(source).is_none()).count() as u64);
        }
        let results = Mutex::new(Vec::with_capacity(request.sources.len()));
        let fetch_all = || {
            parallel::try_for_each(
                options.workers,
                request.sources.iter().enumerate(),
                |(): &mut (), (index, source)| {
                    // Connections and threads are shared out among the sources that are left.
                    let at_once = options.workers.min(request.sources.len() - results.lock().len()).max(1);
                    let (workers, jobs) = (options.workers.div_ceil(at_once), options.jobs.div_ceil(at_once));
                    let result = self.fetch(source, &Options { workers, jobs, ..(*options).clone() });
                    results
                        .lock()
                        .push((index, result.map_err(|failure| parse::on_its_line(source, failure))));
                    progress.check()?;
                    // If the store cannot be written, every other source would fail the same way.
                    self.writer.flush()
                },
            )
        };
        let sync = || _ = self.writer.sync().inspect(|()| self.session.records().sync());
        Cadence::of(options).beside(|| (progress.transferred.get(), 0), sync, fetch_all)?;

        let mut results = results.into_inner();
        results.sort_unstable_by_key(|(index, _)| *index);
        let failures: Vec<_> =
            results.iter().filter_map(|(_, result)| result.as_ref().err().cloned()).collect();
        if failures.is_empty() {
            return results.into_iter().map(|(_, result)| result).collect();
        }
        let all = count(request.sources.len() as u64, "download");
        let head = format!("{} of {all} failed, so no snapshot was made:", failures.len());
        Err(Failure::of_all(head, &failures).and_hint("the next run tries only what failed"))
    }

    /// The events of a file that patterns leave out, which needs no download.
    fn left_out(&self, source: &Source) -> Option<Vec<u8>> {
        let Session { request, patterns, .. } = self.session;
        let path = path_in_list(source, Layout::Whole)
            .ok()
            .filter(|path| !request.extracts() && !patterns.keeps(path, false))?;
        let mut events = Vec::new();
        Event::left_out(path.as_bytes()).encode(&mut events);
        Some(events)
    }

    /// The entries of one source, as events.
    fn fetch(&self, source: &'a Source, options: &Options) -> Result<Vec<u8>, Failure> {
        if let Some(events) = self.left_out(source) {
            return Ok(events);
        }
        let (session, key) = (self.session, self.session.key(source));
        if let Some(pending) = self.record(Shelf::Pending, source, &key)? {
            self.used_pending.store(true, Relaxed);
            return Ok(self.reuse(pending)?);
        }
        let mut earlier = self.record(Shelf::Committed, source, &key)?;
        let offline = options.reuse == Reuse::Offline && source.is_remote();
        if let Some(record) = earlier.take_if(|_| offline || self.just_fetched) {
            return Ok(self.reuse(record)?);
        } else if offline {
            return Err(not_offline(source));
        }
        let earlier = earlier.filter(|_| options.reuse != Reuse::Refresh);
        let workspace = Workspace::acquire(&session.hints, &key, session.progress)?;
        let job = Job { options, ..session.job(source, self.writer, &workspace) };
        let previous = earlier.as_ref().and_then(|record| record.version.clone());
        let extracted = self.patience.run(source, |client| Job { client, ..job }.run(previous))?;
        let checked = match extracted {
            None => earlier.ok_or_else(|| not_offline(source)).inspect(|record| self.count(record)),
            Some(mut extracted) => {
                self.downloaded.store(true, Relaxed);
                extracted
                    .tree
                    .entries()
                    .iter()
                    .for_each(|entry| Event::of(entry).encode(&mut extracted.finished.events));
                let checked = source.digests.check(&extracted.finished.digests);
                checked.map(|()| extracted.finished).map_err(|failure| failure.context(source))
            }
        };
        if let Some(finished) = checked.as_ref().ok().filter(|_| source.is_remote()) {
            self.writer.flush()?;
            session.records().save(Shelf::Pending, &key, finished);
        }
        // A small file leaves nothing behind, and a list may have a million of them.
        if workspace.leave() {
            let workspace = Workspace::acquire(&session.hints, &key, session.progress)?;
            session.job(source, self.writer, &workspace).forget()?;
        }
        Ok(checked?.events)
    }

    /// A record of this source, if it was checked against the digests that are wanted now and its objects are there.
    fn record(&self, shelf: Shelf, source: &Source, key: &str) -> Result<Option<Finished>, StoreError> {
        let record = self.session.records().load(shelf, key);
        let Some(record) = record.filter(|record| source.digests.check(&record.digests).is_ok()) else {
            return Ok(None);
        };
        let objects: Vec<ObjectId> = record.objects().collect();
        if !self.writer.missing(&objects)?.is_empty() {
            return Ok(None);
        }
        self.writer.claim(&objects).map(|()| Some(record))
    }

    fn reuse(&self, record: Finished) -> Result<Vec<u8>, StoreError> {
        self.count(&record);
        self.session.progress.check().map(|()| record.events)
    }

    fn count(&self, record: &Finished) {
        self.session.progress.files.add(record.objects().count() as u64);
    }
}
