//! When bytes and their record go to disk, and come back.
//!
//! The record exists twice. `download.now` is overwritten in place several times a second, which
//! survives a kill. `download.synced` is replaced durably after the bytes that it names, which survives a
//! power cut. The newer of those that are sound counts. Locks are taken in the order sync, spool, state.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use snapdir_util::fs::{list, optional, write_durable};

use super::buffer::span;
use super::identity::source_id;
use super::ranges::RangeSet;
use super::record::Record;
use super::spool::{self, Spool};
use super::state::{Shared, State};
use crate::{Client, NetError, Result, Watch};

const CURRENT: &str = "download.now";
const SYNCED: &str = "download.synced";
/// Bytes that are still unreleased at this age are spilled at the next tick.
const SPILL_AGE: Duration = Duration::from_millis(150);
/// Memory is short above the first, and is then relieved down to the second.
const MEMORY_SHORT: u64 = 26 << 20;
const MEMORY_EASED: u64 = 22 << 20;

pub(super) struct Disk {
    folder: PathBuf,
    sequence: AtomicU64,
    spool: Mutex<Spool>,
    last_sync: Mutex<Instant>,
    damage_noticed: AtomicBool,
}

impl Disk {
    /// For the download of this `epoch`, whose last record had the number `sequence`.
    pub(super) fn new(folder: &Path, epoch: u64, sequence: u64) -> Self {
        Self {
            folder: folder.to_owned(),
            sequence: sequence.into(),
            spool: Mutex::new(Spool::new(folder, epoch)),
            last_sync: Mutex::new(Instant::now()),
            damage_noticed: AtomicBool::new(false),
        }
    }
}

fn own_files(folder: &Path) -> Result<Vec<String>> {
    let mut names = list(folder).map_err(|error| NetError::file("list", folder, &error))?;
    names.retain(|name| name == CURRENT || name == SYNCED || name.ends_with(spool::SUFFIX));
    Ok(names)
}

/// The record that an earlier run left. Without a sound one, whatever else it left is deleted.
pub(super) fn load(client: &Client, folder: &Path) -> Result<Option<Record>> {
    let names = own_files(folder)?;
    if names.is_empty() {
        return Ok(None);
    }
    let (mut records, mut fault) = (Vec::new(), None);
    for name in names.iter().filter(|name| !name.ends_with(spool::SUFFIX)) {
        match fs::read(folder.join(name)).map_err(|_| "unreadable").and_then(|bytes| Record::decode(&bytes)) {
            Ok(record) => records.push(record),
            Err(why) => fault = Some(why),
        }
    }
    let newest = records.into_iter().max_by_key(|record| record.sequence);
    if newest.is_none() || fault.is_some() {
        let next = if newest.is_none() { "starting the download again" } else { "using its other copy" };
        let (folder, fault) = (folder.display(), fault.unwrap_or("missing"));
        client.notice(format!("the record of the download in {folder} is {fault}; {next}"));
    }
    if newest.is_none() {
        clear(folder)?;
    }
    Ok(newest)
}

/// Deletes the record and the spool.
pub(super) fn clear(folder: &Path) -> Result<()> {
    own_files(folder)?.iter().map(|name| folder.join(name)).try_for_each(|path| {
        optional(fs::remove_file(&path)).map(drop).map_err(|error| NetError::file("delete", &path, &error))
    })
}

impl Shared {
    /// The disk, if a later run can go on from it. None can from a wrapped reader.
    fn resumable(&self) -> Option<&Disk> {
        self.disk.as_ref().filter(|_| !self.routes.is_empty())
    }

    /// Runs `chore` at every tick until the download ends, or the chore fails, which ends it.
    pub(super) fn every_tick(&self, chore: impl Fn(&Self) -> Result<()>) {
        loop {
            let mut state = self.state.lock();
            if state.error.is_some() || !self.ended.wait_for(&mut state, Watch::POLL).timed_out() {
                return;
            }
            drop(state);
            if let Err(error) = chore(self) {
                return self.stop(&mut self.state.lock(), error);
            }
        }
    }

    /// Bounds what a kill can cost.
    pub(super) fn spill_old(&self) -> Result<()> {
        self.save(Instant::now().checked_sub(SPILL_AGE).unwrap_or_else(Instant::now))
    }

    /// What the caller made of released bytes is of no use to a later run without a record of their version, so
    /// the first one does not wait for a tick.
    pub(super) fn record_once(&self) {
        if self.resumable().is_some_and(|disk| disk.sequence.load(Ordering::Relaxed) == 0) {
            // A failure that lasts ends the download at the next tick.
            let _ = self.spill_old();
        }
    }

    /// Spills what arrived by `time`, and brings the record up to date.
    pub(super) fn save(&self, time: Instant) -> Result<()> {
        let Some(disk) = self.resumable() else { return Ok(()) };
        let mut spool = disk.spool.lock();
        let spilled = self.spill(&mut spool, |state| state.buffer.arrived_by(time));
        if !std::mem::take(&mut self.state.lock().dirty) {
            return spilled;
        }
        let path = disk.folder.join(CURRENT);
        let written =
            self.record(disk).encode().and_then(|bytes| spool::create(&path)?.write_all_at(&bytes, 0));
        spilled.and(written.map_err(|error| NetError::file("write", &path, &error)))
    }

    fn spill(&self, spool: &mut Spool, choose: impl FnOnce(&State) -> Vec<(u64, Bytes)>) -> Result<()> {
        let pieces = choose(&self.state.lock());
        let mut written = RangeSet::default();
        let result = spool.write(pieces, &mut written);
        let mut state = self.state.lock();
        written.iter().for_each(|range| state.buffer.spilled(range));
        state.dirty |= written.total() > 0;
        result
    }

    pub(super) fn relieve_memory(&self, in_memory: u64) -> Result<()> {
        if in_memory <= MEMORY_SHORT {
            return Ok(());
        }
        let surplus = |state: &State| state.buffer.surplus(MEMORY_EASED, &state.awaited);
        if let Some(disk) = &self.disk {
            return self.spill(&mut disk.spool.lock(), surplus);
        }
        let mut state = self.state.lock();
        surplus(&state).iter().for_each(|(offset, bytes)| state.buffer.evict(span(*offset, bytes)));
        Ok(())
    }

    fn record(&self, disk: &Disk) -> Record {
        let source = source_id(&self.routes[self.lead][0].url);
        let state = self.state.lock();
        Record {
            salt: self.epoch,
            sequence: disk.sequence.fetch_add(1, Ordering::Relaxed).wrapping_add(1),
            source,
            streaming: state.streaming,
            mixed: state.mixed,
            parts: state.parts.clone(),
            spooled: state.buffer.disk.iter().collect(),
        }
    }

    /// Bounds what a power cut can cost, also while the reader is busy elsewhere.
    pub(super) fn sync_if_due(&self) -> Result<()> {
        let Some(disk) = self.resumable() else { return Ok(()) };
        let waited = disk.last_sync.lock().elapsed() >= self.plan.sync_min_time;
        let due = waited && disk.spool.lock().unsynced_bytes >= self.plan.sync_min_bytes.max(1);
        if due { self.sync() } else { Ok(()) }
    }

    pub(super) fn sync(&self) -> Result<()> {
        let Some(disk) = self.resumable() else { return Ok(()) };
        let mut last_sync = disk.last_sync.lock();
        let (files, record) = {
            let mut spool = disk.spool.lock();
            (spool.take_unsynced(), self.record(disk))
        };
        for path in files {
            let synced = File::open(&path).and_then(|file| snapdir_util::os::sync_file(&file));
            optional(synced).map_err(|error| NetError::file("sync", &path, &error))?;
        }
        let path = disk.folder.join(SYNCED);
        // The folder may be deleted at any moment. The next spill makes it again.
        let written = record.encode().and_then(|bytes| write_durable(&path, &bytes));
        optional(written).map_err(|error| NetError::file("write", &path, &error))?;
        *last_sync = Instant::now();
        Ok(())
    }

    pub(super) fn discard(&self, range: Range<u64>) {
        let mut spool = self.disk.as_ref().map(|disk| disk.spool.lock());
        let mut state = self.state.lock();
        state.buffer.release(range.clone());
        let gone: RangeSet = state.buffer.disk.within(range.clone()).collect();
        state.buffer.lost(range);
        state.dirty = true;
        if let Some(spool) = spool.as_mut().filter(|_| gone.total() > 0) {
            let kept = state.buffer.disk.clone();
            drop(state);
            spool.free(&gone, &kept);
        }
        self.room.notify_all();
    }

    /// Reads from the spool. What turns out not to be there is struck from the books.
    pub(super) fn read_spooled(&self, offset: u64) -> Option<Bytes> {
        let disk = self.disk.as_ref()?;
        let mut spool = disk.spool.lock();
        if let Some(bytes) = spool.cached(offset) {
            return Some(bytes);
        }
        if !self.state.lock().buffer.disk.contains(offset) {
            return None;
        }
        let lost = match spool.find(offset) {
            Ok(extent) => match parking_lot::MutexGuard::unlocked(&mut spool, || extent.read()) {
                Some(bytes) => {
                    spool.remember(extent.range.start, bytes);
                    return spool.cached(offset);
                }
                None => extent.range,
            },
            Err(range) => range,
        };
        self.state.lock().buffer.lost(lost);
        if !disk.damage_noticed.swap(true, Ordering::Relaxed) {
            let folder = disk.folder.display();
            self.client
                .notice(format!("some bytes saved in {folder} are damaged or gone; fetching them again"));
        }
        None
    }
}
