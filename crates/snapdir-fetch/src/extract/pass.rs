//! One pass over a source: open it, pick up saved progress, and read its units on several threads.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use snapdir_core::{Diagnose, ErrorClass, Failure, Level, ObjectId, TreePath};
use snapdir_net::{Plan, Version};
use snapdir_util::{count, escape, human_bytes, page, parallel};

use super::assembly::Selection;
use super::event::Event;
use super::unit::{MAX_WARNINGS, Shared, Tally, Unit};
use super::{Assembly, Extracted, Job};
use crate::archive::{self, Archive, Note};
use crate::error::{Cause, Result, Stop};
use crate::format::{Layout, detect, reads_tail_first};
use crate::input::Input;
use crate::resume::{Cadence, Checkpoint, Context, Finished, Ledger, Restored, restore};
use crate::source::{Digester, Reading};

/// Hashing the download to explain a wrong `--id` puts the members of a zip in a row, which is worth it only for a
/// small one.
const MAX_EXPLAINED_ZIP_BYTES: u64 = 32 << 20;
/// Wanted ranges this close are asked for together.
const NEARLY_TOUCHING: u64 = 32 << 10;

impl Job<'_> {
    /// `linked` are the left-out members to store all the same. A checkpoint of a later pass replaces them.
    pub(super) fn pass(
        &self,
        previous: Option<Version>,
        linked: &mut Vec<[u8; 32]>,
        is_first: bool,
    ) -> Result<Option<Extracted>> {
        let (mut saved, had_hints) = Checkpoint::load_all(&self.workspace.scratch);
        let mut why_not = "it is damaged, partly gone, or from a newer snapdir";
        if saved.extract_if(.., |checkpoint| !checkpoint.digester.covers(&self.source.digests)).count() > 0 {
            why_not = "the bytes before it were not hashed, as is asked for now";
        }
        let mut plan = self.plan(previous, saved.first());
        plan.scratch_is_new = is_first && self.workspace.is_new;
        let Some(reading) = Reading::open(self.source, plan, self.client, self.progress)? else {
            return Ok(None);
        };
        if saved
            .extract_if(.., |checkpoint| Some(&checkpoint.context.identity) != reading.identity.as_ref())
            .count()
            > 0
        {
            why_not = "nothing shows that it is of the source as it is now";
        }
        let reading = Arc::new(reading);
        let result = self.pick_up(&saved, had_hints.then_some(why_not)).and_then(|restored| {
            let resumed = restored.is_some();
            let restored = restored.map_or_else(|| self.begin(&reading, linked), Ok)?;
            linked.clone_from(&restored.checkpoint.context.linked);
            Ok(Some(Extracted { resumed, ..self.read(&reading, restored)? }))
        });
        let result = result.map_err(|stop| match stop.cause {
            // What looks like damage may be the seam between two versions.
            Cause::Content => reading.check_unchanged(true).err().filter(is_change).unwrap_or(stop),
            Cause::Circumstances if reading.has_reserve() => Stop { cause: Cause::Mirror, ..stop },
            _ => stop,
        });
        if result.as_ref().is_err_and(Stop::keeps_progress) && reading.identity.is_some() {
            let _ = reading.flush();
        }
        reading.close();
        if reading.identity.is_none() {
            self.workspace.clear()?;
        }
        result
    }

    fn plan(&self, previous: Option<Version>, latest: Option<&Checkpoint>) -> Plan {
        let (options, mut plan) = (self.options, Plan::new([]));
        plan.hashed = self.is_checked();
        (plan.workers, plan.adaptive) = (options.workers, options.adaptive);
        plan.chunk_size = options.chunk_size.unwrap_or(plan.chunk_size);
        (plan.sync_min_bytes, plan.sync_min_time) =
            (options.checkpoint_min_bytes, options.checkpoint_min_time);
        plan.scratch = Some(self.workspace.scratch.clone());
        plan.start = latest.map_or(0, |checkpoint| checkpoint.source_offset);
        plan.tail_first = match (latest, self.request.shape.format) {
            (Some(checkpoint), _) => has_index(checkpoint.context.layout),
            (None, Some(format)) => reads_tail_first(&format!("name.{format}")),
            (None, None) => {
                self.request.extracts() && self.telling_name(None).is_some_and(|name| reads_tail_first(&name))
            }
        };
        plan.previous = previous;
        plan
    }

    /// Whether a given hash will check the result.
    fn is_checked(&self) -> bool {
        self.request.id.is_some() || !self.source.digests.is_empty()
    }

    /// Goes on from the best of `saved`. `why_none` is what to say if there were hints, but none is in it.
    fn pick_up(&self, saved: &[Checkpoint], why_none: Option<&str>) -> Result<Option<Restored<'_>>> {
        let Some(latest) = saved.first() else {
            return why_none.map_or(Ok(None), |why| self.drop_progress(why));
        };
        let same_pass: Vec<_> =
            saved.iter().filter(|other| other.context == latest.context).cloned().collect();
        let empty = Assembly::new(self.placement(latest.context.layout)?, &self.options.limits);
        let Some(mut restored) = restore(&same_pass, &empty, self.workspace, self.writer)? else {
            return self.drop_progress("its journal is damaged, or objects that it names are gone");
        };
        restored.checkpoint.sequence = latest.sequence;
        if restored.lost_member {
            self.notice("what was staged of a large file is gone or damaged; that file starts over");
        }
        let (files, bytes) = restored.done;
        // Downloaded bytes may have been kept although nothing was extracted yet.
        let after = (restored.done != (0, 0))
            .then(|| format!(" after {} and {}", count(files, "file"), human_bytes(bytes)));
        self.notice(format_args!("resuming {}{}", self.source, after.unwrap_or_default()));
        Ok(Some(restored))
    }

    fn drop_progress<T>(&self, why: &str) -> Result<Option<T>> {
        self.notice(format_args!("dropped the saved progress of {}: {why}", self.source));
        Checkpoint::remove_all(&self.workspace.scratch)?;
        self.writer.discard_staged(&self.workspace.staging_prefix)?;
        Ok(None)
    }

    /// The state before the first byte.
    fn begin(&self, reading: &Arc<Reading>, linked: &[[u8; 32]]) -> Result<Restored<'_>> {
        let suggested = reading.suggested_name.as_deref();
        let layout = if self.request.extracts() {
            detect(
                self.telling_name(suggested).as_deref(),
                &(reading.clone() as Arc<dyn Input>),
                &self.archive_options(),
            )?
        } else {
            Layout::Whole
        };
        let (identity, name) =
            (reading.identity.clone().unwrap_or_default(), self.file_name(layout, suggested)?);
        if layout == Layout::Whole {
            self.warn_of_page(reading, &name)?;
        }
        let is_cheap = !has_index(layout)
            || self.patterns.is_empty() && reading.len().is_none_or(|len| len <= MAX_EXPLAINED_ZIP_BYTES);
        let checkpoint = Checkpoint {
            sequence: 0,
            context: Context { identity, layout, name, linked: linked.to_vec() },
            journal: Default::default(),
            digester: Digester::new(
                &self.source.digests,
                self.request.id.is_some() && !self.request.is_list && is_cheap,
            ),
            source_offset: 0,
            points: BTreeMap::new(),
        };
        let assembly = Assembly::new(self.placement(layout)?, &self.options.limits);
        Ok(Restored { checkpoint, assembly, units: BTreeMap::new(), done: (0, 0), lost_member: false })
    }

    /// A file that is kept whole has no format by which a login page would fail.
    fn warn_of_page(&self, reading: &Reading, name: &[u8]) -> Result<()> {
        if self.source.is_remote()
            && let Some(what) = page::unexpected_html(name, &reading.read_at(0)?)
        {
            self.progress.say(Level::Warning, format_args!("{} gives {what}", self.source));
        }
        Ok(())
    }

    fn archive_options(&self) -> archive::Options {
        let (shape, watcher, listener) = (&self.request.shape, self.progress.clone(), self.progress.clone());
        let context = if self.request.is_list { format!("{}: ", self.source) } else { String::new() };
        let defaults = archive::Options::default();
        archive::Options {
            format: shape.format,
            format_from_magic: shape.format_from_magic,
            hash_given: self.is_checked(),
            ignore_zeros: shape.ignore_zeros,
            zip_encoding: shape.zip_encoding,
            default_name: self.nameless_member(),
            limits: self.options.limits.clone(),
            jobs: self.options.jobs,
            restart_interval: defaults.restart_interval.min(self.options.checkpoint_min_bytes.max(1)),
            cancelled: Arc::new(move || watcher.is_cancelled()),
            notify: Arc::new(move |note| match note {
                Note::Notice(text) => listener.say(Level::Notice, format_args!("{context}{text}")),
                Note::Warning(text) => listener.say(Level::Warning, format_args!("{context}{text}")),
            }),
            ..defaults
        }
    }

    /// Reads the archive's index, if it has one. Members that need not be downloaded go straight to `assembly`.
    fn open_archive(
        &self,
        reading: &Arc<Reading>,
        layout: Layout,
        selection: &Arc<Selection>,
        assembly: &mut Assembly,
    ) -> Result<Box<dyn Archive>> {
        let (mut options, left_out) = (self.archive_options(), Arc::new(Mutex::new(Vec::new())));
        if has_index(layout) && !self.patterns.is_empty() {
            let (selection, left_out) = (selection.clone(), left_out.clone());
            options.wanted = Some(Arc::new(move |raw, is_dir| {
                let Ok(path) = TreePath::new(raw) else { return true };
                if is_dir {
                    return !selection.leaves_out(&path, true);
                }
                let is_wanted = selection.wants(&path);
                if !is_wanted {
                    Event::left_out(path.as_bytes()).encode(&mut left_out.lock());
                }
                is_wanted
            }));
        }
        let archive = archive::open(layout, reading.clone(), &options)?;
        assembly.apply_all(&std::mem::take(&mut *left_out.lock()))?;
        Ok(archive)
    }

    fn read(&self, reading: &Arc<Reading>, restored: Restored<'_>) -> Result<Extracted> {
        let Restored { checkpoint, mut assembly, units: resumptions, done, .. } = restored;
        let Context { layout, name, linked, .. } = checkpoint.context.clone();
        let selection = Arc::new(Selection {
            placement: assembly.placement().clone(),
            patterns: self.patterns.clone(),
            linked: linked.into_iter().map(ObjectId::from_bytes).collect(),
            everything: reading.identity.is_none() && matches!(layout, Layout::Tar(_)),
        });
        let archive = self.open_archive(reading, layout, &selection, &mut assembly)?;
        // An earlier run may have had other limits, or have ended at one of these.
        assembly.check()?;
        self.options.limits.check_size(done.1)?;
        let todo: Vec<_> = (0..archive.units()).filter(|&unit| !assembly.is_complete(unit)).collect();
        let in_order = checkpoint.digester.is_active();
        self.announce(reading, &*archive, &checkpoint, &todo, done);
        reading.start_digest(checkpoint.digester.clone());

        let ledger = Ledger::new(
            (&*archive, reading),
            (self.writer, self.workspace),
            self.options,
            (checkpoint, assembly),
        );
        let shared = Shared {
            archive: &*archive,
            reading,
            writer: self.writer,
            workspace: self.workspace,
            ledger: &ledger,
            selection: &selection,
            limits: &self.options.limits,
            progress: self.progress,
            jobs: self.options.jobs,
            preview: self.options.preview.as_ref(),
            name: Some(&name[..]).filter(|name| !name.is_empty()),
            tally: Tally { bytes: done.1.into(), ..Tally::default() },
        };
        let (resumptions, first_stop) = (Mutex::new(resumptions), Mutex::new(None));
        // Others may be waiting for the network, and would only report that it was cut off.
        let fail = |stop: Stop| {
            let is_content = stop.cause == Cause::Content;
            first_stop.lock().get_or_insert(stop);
            if !is_content {
                reading.abort();
            }
        };
        let read_units = || {
            let jobs = if in_order { 1 } else { self.options.jobs };
            parallel::try_for_each(jobs, todo.iter(), |buffer, &unit| {
                let from = resumptions.lock().remove(&unit);
                Unit::read(&shared, unit, from, buffer).map_err(fail)
            })?;
            while !reading.digest_some().map_err(|error| fail(error.into()))? {
                ledger.save_now().map_err(fail)?;
            }
            Ok::<_, ()>(())
        };
        let _ = Cadence::of(self.options).beside(
            || ledger.measure(),
            || ledger.sync(0).unwrap_or_else(fail),
            read_units,
        );
        if let Some(stop) = first_stop.into_inner() {
            if stop.cause == Cause::Circumstances {
                let _ = ledger.save_now();
            }
            return Err(stop);
        }
        reading.check_unchanged(false)?;
        // A kill during the commit then costs nothing.
        if reading.len().is_some_and(|len| len > self.options.checkpoint_min_bytes.min(1 << 20)) {
            ledger.save_now()?;
        }
        let specials = shared.tally.specials.load(Relaxed);
        if specials > MAX_WARNINGS {
            self.progress
                .say(Level::Warning, format_args!("left out {specials} devices, FIFOs and sockets in all"));
        }
        drop((resumptions, shared));
        let assembly = ledger.into_assembly();
        drop(archive);
        self.check_stripping(&assembly)?;
        let (digests, blake3) = reading.digester().finish();
        let file_name = Some(name).filter(|name| !name.is_empty());
        let finished = Finished {
            version: reading.version(),
            digests,
            file_name,
            extracted: layout != Layout::Whole,
            ..Finished::default()
        };
        Ok(Extracted { tree: assembly.finish()?, finished, blake3, resumed: false })
    }

    /// Tells the download what to read ahead, and the progress display how much that is.
    fn announce(
        &self,
        reading: &Reading,
        archive: &dyn Archive,
        checkpoint: &Checkpoint,
        todo: &[usize],
        (files, bytes): (u64, u64),
    ) {
        let len = reading.len().unwrap_or(u64::MAX);
        let rest = |&unit: &usize| {
            let extent = archive.extent(unit);
            checkpoint.points.get(&unit).map_or(extent.start, |point| point.position.needs_from())..extent.end
        };
        let mut wanted: Vec<_> = todo.iter().map(rest).filter(|range| !range.is_empty()).collect();
        let mut total = (0..archive.units())
            .map(|unit| archive.extent(unit))
            .map(|extent| extent.end - extent.start)
            .fold(0, u64::saturating_add);
        if checkpoint.digester.is_active() {
            let start = wanted.first().map_or(len, |range| range.start).min(checkpoint.digester.offset);
            wanted = Vec::from([Range { start, end: len }]);
        }
        let is_whole = checkpoint.digester.is_active() || self.patterns.is_empty() || !reading.seekable;
        // The index lies outside the units, and may be larger than a subset.
        let index = if is_whole { 0 } else { self.progress.transferred.get().min(len.saturating_sub(total)) };
        if is_whole {
            total = len;
        }
        let left = wanted.iter().map(|range| range.end - range.start).fold(0, u64::saturating_add);
        wanted.dedup_by(|next, last| {
            (next.start <= last.end.saturating_add(NEARLY_TOUCHING))
                .then(|| last.end = last.end.max(next.end))
                .is_some()
        });
        reading.want(&wanted);
        if !self.request.is_list {
            let (resumed, known) = (checkpoint.sequence > 0 || reading.held > 0, reading.len_is_declared());
            let skipped = if known { total.saturating_sub(left) } else { checkpoint.source_offset };
            self.progress.transfer_total.set(if known { total.saturating_add(index) } else { 0 });
            self.progress.resumed.set(if resumed {
                skipped.saturating_add(reading.held).min(total)
            } else {
                0
            });
            self.progress.files.set(files);
            self.progress.bytes.set(bytes);
        }
    }

    fn check_stripping(&self, assembly: &Assembly) -> Result<()> {
        let Some((files, first)) = assembly.stripped_files() else { return Ok(()) };
        let (flag, first) =
            (format!("--strip-components {}", self.request.shape.strip_components), escape(first));
        if !assembly.placed_any() {
            let message = format!("{flag} leaves nothing: it drops every path whole, such as '{first}'");
            return Err(Stop::content(
                Failure::new(ErrorClass::Failed, message)
                    .with_hint("strip fewer; a leading ./ does not count"),
            ));
        }
        self.progress
            .say(Level::Warning, format_args!("{flag} left out {}, such as '{first}'", count(files, "file")));
        Ok(())
    }
}

/// Whether the layout has an index at its end, which is read first.
fn has_index(layout: Layout) -> bool {
    matches!(layout, Layout::Zip | Layout::SevenZ)
}

fn is_change(stop: &Stop) -> bool {
    stop.failure.class() == ErrorClass::Changed
}
