//! The running account of one pass over a source. Units post their progress here; it builds the tree, writes
//! checkpoints, and lets go of the source's bytes once a checkpoint no longer needs them.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use snapdir_core::{StoreError, StoreWriter};
use snapdir_util::fs::write_durable;
use snapdir_util::os;

use super::Workspace;
use super::checkpoint::{Checkpoint, DURABLE, Point, QUICK};
use super::journal::Journal;
use crate::Options;
use crate::archive::Archive;
use crate::error::Result;
use crate::extract::Assembly;
use crate::source::Reading;

/// A download spills bytes to disk if they are not released within a few times these.
const QUICK_BYTES: u64 = 4 << 20;
const QUICK_TIME: Duration = Duration::from_millis(50);

/// A unit's progress since its last post.
pub(crate) struct Post<'a> {
    pub unit: usize,
    pub events: &'a [u8],
    /// Content that was read.
    pub bytes: u64,
    /// `None` once the unit is complete.
    pub point: Option<Point>,
    /// Whether a checkpoint must be written now, due or not.
    pub urgent: bool,
}

struct State {
    assembly: Assembly,
    journal: Journal,
    /// The latest, of which `points` is kept current.
    checkpoint: Checkpoint,
    quick_files: [Option<File>; 2],
    saved_at: Instant,
    unsaved_bytes: u64,
    total_bytes: u64,
    /// The last quick checkpoint as written, until it is made durable.
    unsynced: Option<Vec<u8>>,
    /// Source bytes that no unit needs, and that are not yet released.
    spent: Vec<Range<u64>>,
    /// Those that are released, and not yet discarded.
    released: Vec<Range<u64>>,
    released_front: u64,
    discarded_front: u64,
}

pub(crate) struct Ledger<'a> {
    archive: &'a dyn Archive,
    reading: &'a Reading,
    writer: &'a dyn StoreWriter,
    workspace: &'a Workspace,
    quick_bytes: u64,
    state: Mutex<State>,
    /// The sequence number of the durable checkpoint. Held while one is written.
    durable: Mutex<u64>,
}

impl<'a> Ledger<'a> {
    /// Goes on from `checkpoint`, of which `assembly` is the tree.
    pub(crate) fn new(
        (archive, reading): (&'a dyn Archive, &'a Reading),
        (writer, workspace): (&'a dyn StoreWriter, &'a Workspace),
        options: &Options,
        (checkpoint, assembly): (Checkpoint, Assembly),
    ) -> Self {
        let state = State {
            assembly,
            journal: Journal::new(&workspace.scratch, checkpoint.journal),
            quick_files: Default::default(),
            saved_at: Instant::now(),
            unsaved_bytes: 0,
            total_bytes: 0,
            unsynced: None,
            spent: Vec::new(),
            released: Vec::new(),
            released_front: 0,
            discarded_front: 0,
            checkpoint,
        };
        let (durable, quick_bytes) =
            (state.checkpoint.sequence.into(), QUICK_BYTES.min(options.checkpoint_min_bytes));
        Self { archive, reading, writer, workspace, quick_bytes, state: state.into(), durable }
    }

    /// Whether it is time to post, or to write a checkpoint, after `bytes` of content since the time `since`.
    pub(crate) fn is_due(&self, bytes: u64, since: Instant) -> bool {
        bytes >= self.quick_bytes || since.elapsed() >= QUICK_TIME
    }

    /// Takes a unit's progress, and returns the sequence number of the first checkpoint that can hold it.
    pub(crate) fn post(&self, post: Post<'_>) -> Result<u64> {
        let state = &mut *self.state.lock();
        let complete = post.point.is_none();
        state.assembly.add(post.unit, post.events, complete)?;
        if self.reading.identity.is_some() && (complete || !post.events.is_empty()) {
            state.journal.append(post.unit, post.events, complete);
        }
        let extent = self.archive.extent(post.unit);
        let spent_to = post.point.as_ref().map_or(extent.end, |point| point.position.needs_from());
        let before = match post.point {
            Some(point) => state.checkpoint.points.insert(post.unit, point),
            None => state.checkpoint.points.remove(&post.unit),
        };
        state.spent.push(before.map_or(extent.start, |point| point.position.needs_from())..spent_to);
        state.assembly.check()?;
        state.unsaved_bytes += post.bytes;
        state.total_bytes += post.bytes;
        let sequence = state.checkpoint.sequence + 1;
        let all_done = state.assembly.first_incomplete() >= self.archive.units();
        if post.urgent || !all_done && self.is_due(state.unsaved_bytes, state.saved_at) {
            self.save(state)?;
        }
        Ok(sequence)
    }

    /// Writes a quick checkpoint of all that was posted.
    pub(crate) fn save_now(&self) -> Result<()> {
        self.save(&mut self.state.lock())
    }

    fn save(&self, state: &mut State) -> Result<()> {
        let first = state.assembly.first_incomplete();
        let digester = self.reading.digester();
        let needed_from = match state.checkpoint.points.get(&first) {
            Some(point) => point.position.needs_from(),
            None if first < self.archive.units() => self.archive.extent(first).start,
            // What follows the last unit is the index, which a resume reads again.
            None => first.checked_sub(1).map_or(0, |last| self.archive.extent(last).end),
        };
        let front = if digester.is_active() { needed_from.min(digester.offset) } else { needed_from };
        let spent = std::mem::take(&mut state.spent)
            .into_iter()
            .filter(|range| !digester.is_active() && range.end > front);
        let spent: Vec<_> = spent.collect();
        (state.saved_at, state.unsaved_bytes, state.released_front) = (Instant::now(), 0, front);
        if self.reading.identity.is_none() {
            spent.into_iter().chain(Some(0..front)).for_each(|range| self.reading.discard(range));
            return Ok(());
        }
        self.writer.flush()?;
        let checkpoint = &mut state.checkpoint;
        (checkpoint.journal, checkpoint.digester, checkpoint.source_offset) =
            (state.journal.end, digester, front);
        checkpoint.sequence += 1;
        self.write_quick(state).map_err(StoreError::io("write to", &self.workspace.scratch))?;
        spent.iter().cloned().chain(Some(0..front)).for_each(|range| self.reading.release(range));
        state.released.extend(spent);
        Ok(())
    }

    fn write_quick(&self, state: &mut State) -> io::Result<()> {
        let (bytes, turn) = (state.checkpoint.encode(), (state.checkpoint.sequence % 2) as usize);
        let mut write = || {
            state.journal.flush()?;
            let file = match &state.quick_files[turn] {
                Some(file) => file,
                None => {
                    let mut options = File::options();
                    state.quick_files[turn].insert(
                        options.write(true).create(true).open(self.workspace.scratch.join(QUICK[turn]))?,
                    )
                }
            };
            file.write_all_at(&bytes, 0)
        };
        // Hints may be deleted at any moment, and the run then goes on without them.
        snapdir_util::fs::optional(write())?;
        state.unsynced = Some(bytes);
        Ok(())
    }

    /// The content read so far, and the spooled source bytes that a sync would free.
    pub(crate) fn measure(&self) -> (u64, u64) {
        let state = self.state.lock();
        let apart: u64 = state
            .released
            .iter()
            .map(|range| range.end.saturating_sub(range.start.max(state.released_front)))
            .sum();
        let releasable = state.released_front.saturating_sub(state.discarded_front).saturating_add(apart);
        (state.total_bytes, if state.unsynced.is_some() { releasable.min(self.reading.spooled()) } else { 0 })
    }

    /// Makes the last quick checkpoint durable, if the durable one has at least the sequence number `if_from`.
    pub(crate) fn sync(&self, if_from: u64) -> Result<()> {
        let mut durable = self.durable.lock();
        let mut state = self.state.lock();
        let Some(bytes) = state.unsynced.take_if(|_| *durable >= if_from) else { return Ok(()) };
        let (sequence, journal, front) =
            (state.checkpoint.sequence, state.journal.file.clone(), state.released_front);
        let released = std::mem::take(&mut state.released);
        state.discarded_front = front;
        drop(state);

        self.writer.sync()?;
        self.reading.sync()?;
        let scratch = &self.workspace.scratch;
        let write = || {
            journal.as_deref().map_or(Ok(()), os::sync_file)?;
            write_durable(&scratch.join(DURABLE), &bytes)?;
            scratch.ancestors().skip(1).take(2).filter(|dir| dir.is_dir()).try_for_each(os::sync_dir)
        };
        snapdir_util::fs::optional(write()).map_err(StoreError::io("write to", scratch))?;
        *durable = sequence;
        released.into_iter().chain(Some(0..front)).for_each(|range| self.reading.discard(range));
        Ok(())
    }

    pub(crate) fn into_assembly(self) -> Assembly {
        self.state.into_inner().assembly
    }
}
