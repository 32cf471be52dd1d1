//! One snapshot of many downloads. Several run at once, one that fails does not stop the rest, and each that
//! finishes leaves a record, so that the next run tries only the others.

mod merge;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use snapdir_core::{Diagnose, ErrorClass, Failure, Manifest, ObjectId, StoreError, StoreWriter};
use snapdir_util::{count, parallel};

use self::merge::{Merger, check_paths};
use crate::extract::{Event, Job, path_in_list};
use crate::format::Layout;
use crate::resume::{Cadence, Finished, Shelf, Workspace};
use crate::session::{Session, not_offline};
use crate::{FetchError, Fetched, Options, Outcome, Reuse, Source};

/// The state of one round over the list.
struct Round<'a> {
    session: &'a Session<'a>,
    writer: &'a dyn StoreWriter,
    /// Whether another run of this list has just ended, so that its records are as good as pending ones.
    just_fetched: bool,
    used_pending: AtomicBool,
    downloaded: AtomicBool,
}

impl Session<'_> {
    pub(crate) fn fetch_list(&self) -> Result<Fetched, FetchError> {
        check_paths(self.request)?;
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
                just_fetched,
                used_pending: false.into(),
                downloaded: false.into(),
            };
            let manifest = self.check_id(round.run()?, &[]);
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

impl Round<'_> {
    fn run(&self) -> Result<Manifest, Failure> {
        let Session { request, options, progress, patterns, .. } = self.session;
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
                    results.lock().push((index, result));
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
        let failures: Vec<_> = results.iter().filter_map(|(_, result)| result.as_ref().err()).collect();
        if !failures.is_empty() {
            return Err(summary(&failures, request.sources.len()));
        }
        let mut merger = Merger::default();
        for (source, (_, events)) in request.sources.iter().zip(results) {
            merger.add(source, &events?)?;
        }
        Ok(merger.finish()?.subset(patterns)?)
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
    fn fetch(&self, source: &Source, options: &Options) -> Result<Vec<u8>, Failure> {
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
        let extracted = job.run(earlier.as_ref().and_then(|record| record.version.clone()))?;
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
        job.forget()?;
        Ok(checked?.events)
    }

    /// A record of this source, if it was checked against the digests that are wanted now and its objects are there.
    fn record(&self, shelf: Shelf, source: &Source, key: &str) -> Result<Option<Finished>, StoreError> {
        let record = self.session.records().load(shelf, key);
        let Some(record) = record.filter(|record| source.digests.check(&record.digests).is_ok()) else {
            return Ok(None);
        };
        let objects: Vec<ObjectId> =
            Event::decode_all(&record.events).filter_map(|event| Some(event?.object()?.0)).collect();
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
        let files = Event::decode_all(&record.events).filter_map(|event| event?.object());
        self.session.progress.files.add(files.count() as u64);
    }
}

/// One error that lists them all. Its class is that of the gravest, so that it is temporary only if all are.
fn summary(failures: &[&Failure], sources: usize) -> Failure {
    use ErrorClass::{Changed, Failed, Integrity, NotFound, Usage};
    let gravest = [Integrity, Changed, NotFound, Usage, Failed]
        .into_iter()
        .find_map(|class| failures.iter().find(|f| f.class() == class));
    let gravest = gravest.unwrap_or(&failures[0]);
    let mut message = format!(
        "{} of {} failed, so no snapshot was made:",
        failures.len(),
        count(sources as u64, "download")
    );
    message.extend(failures.iter().map(|failure| format!("\n  {failure}")));
    let hints = gravest.hint().into_iter().chain(["the next run tries only what failed".to_owned()]);
    Failure::new(gravest.class(), message).with_hint(hints.collect::<Vec<_>>().join("\n"))
}
