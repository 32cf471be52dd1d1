//! Reading objects in order. One thread fetches the next window of them over several connections, while the caller's
//! checks and visits those of the last.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use snapdir_core::store::{Verified, Visitor, for_each_piece, object_path};
use snapdir_core::{ErrorClass, Failure, ObjectId, StoreError};
use snapdir_util::buffer::{self, Buffer};
use snapdir_util::parallel::{Budget, Share};

use super::plan::{Joining, LOOSE_HEAD_BYTES, Request, Window};
use super::{Catalog, Files, map_parallel, tail};
use crate::layout::Result;
use crate::layout::index::Place;

const FIRST_WINDOW_BYTES: u64 = 8 << 20;
const WINDOW_BYTES: std::ops::RangeInclusive<u64> = 1 << 20..=48 << 20;
/// Windows are sized to take about this long, which is what an interruption loses.
const WINDOW_TIME: Duration = Duration::from_secs(4);

/// Bounds on what is read ahead, over all threads.
pub(super) struct Memory {
    windows: Budget,
    tails: Budget,
}

impl Memory {
    pub(super) fn new() -> Self {
        Self {
            windows: Budget::new(2 * *WINDOW_BYTES.end() + (16 << 20)),
            tails: Budget::new(tail::AHEAD_BYTES),
        }
    }
}

/// What one request brought.
struct Part {
    offset: u64,
    buffer: Buffer,
    len: usize,
    file_length: Option<u64>,
}

impl Part {
    fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}

struct Fetched<'a> {
    window: Window,
    /// For each object, which of `parts` has it.
    numbers: Vec<usize>,
    /// `None` where there is no such file.
    parts: Vec<Option<Part>>,
    _memory: Share<'a>,
}

struct Reading<'a> {
    files: &'a Files,
    catalog: &'a Catalog,
    is_fresh: bool,
    memory: &'a Memory,
    abandoned: AtomicBool,
}

/// Visits `ids` up to the first that is not where `catalog` says, and returns how many that were.
///
/// Wrong bytes count as damage only if the catalog `is_fresh`. A locator that was replaced between two requests for
/// parts of it may point anywhere.
pub(super) fn read(
    files: &Files,
    catalog: &Catalog,
    is_fresh: bool,
    memory: &Memory,
    ids: &[ObjectId],
    visit: &mut Visitor<'_>,
) -> Result<usize> {
    catalog.expect(ids.len())?;
    let reading = &Reading { files, catalog, is_fresh, memory, abandoned: false.into() };
    std::thread::scope(|scope| {
        let (sender, windows) = sync_channel(0);
        let fetcher = std::thread::Builder::new().spawn_scoped(scope, move || {
            let _ = reading.fetch_all(ids, &sender).map_err(|error| sender.send(Err(error)));
        });
        fetcher.map_err(StoreError::io("start", "a thread"))?;
        let done = reading.visit_all(windows.into_iter(), visit);
        reading.abandoned.store(true, Relaxed);
        done
    })
}

impl<'a> Reading<'a> {
    fn fetch_all(&self, ids: &[ObjectId], sender: &SyncSender<Result<Fetched<'a>>>) -> Result<()> {
        let (mut rest, mut limit) = (ids, FIRST_WINDOW_BYTES);
        while !rest.is_empty() {
            let (window, joining) = self.next_window(rest, limit)?;
            rest = &rest[window.objects.len()..];
            let (requests, numbers) = window.requests(joining);
            let memory = self.memory.windows.take(requests.iter().map(Request::bytes).sum());
            let start = Instant::now();
            let parts = map_parallel(&requests, |request| self.fetch(request))?;
            let fitting = limit as f64 * WINDOW_TIME.div_duration_f64(start.elapsed()).min(4.0);
            limit = (fitting as u64).clamp(*WINDOW_BYTES.start(), *WINDOW_BYTES.end());
            if sender.send(Ok(Fetched { window, numbers, parts, _memory: memory })).is_err() {
                break;
            }
        }
        Ok(())
    }

    /// The first of `ids`, up to about `limit` bytes.
    fn next_window(&self, ids: &[ObjectId], limit: u64) -> Result<(Window, Joining)> {
        let (mut window, by_segment) = (Window::default(), self.files.ignores_ranges());
        let segment = |place: Option<Place>| place.map(|place| place.segment);
        for id in ids {
            let place = self.catalog.find(id)?;
            let is_full = match window.objects.first() {
                None => false,
                Some(&(_, first @ Some(_))) if by_segment => segment(first) != segment(place),
                Some(_) => window.bytes >= limit || by_segment && place.is_some(),
            };
            if is_full {
                break;
            }
            window.push(*id, place);
        }
        Ok((window, if by_segment { Joining::SEGMENTS } else { Joining::NEIGHBOURS }))
    }

    fn fetch(&self, request: &Request) -> Result<Option<Part>> {
        let proceed = || if self.abandoned.load(Relaxed) { Err(StoreError::Interrupted) } else { Ok(()) };
        let (path, range) = match request {
            Request::Range(segment, range) => (segment.segment_path(), range.clone()),
            Request::Loose(id) => (object_path(id), 0..LOOSE_HEAD_BYTES),
        };
        let buffer =
            buffer::zeroed(request.bytes() as usize).map_err(StoreError::io("make room for", &path))?;
        let mut part = Part { offset: range.start, buffer, len: 0, file_length: None };
        if !range.is_empty() {
            proceed()?;
            let Some(body) = self.files.get(&path, Some(range))? else { return Ok(None) };
            part.file_length = body.file_length();
            for_each_piece(&mut body.take(request.bytes()), |piece| {
                part.buffer[part.len..][..piece.len()].copy_from_slice(piece);
                part.len += piece.len();
                proceed()
            })?;
        }
        Ok(Some(part))
    }

    fn visit_all(
        &self,
        windows: impl Iterator<Item = Result<Fetched<'a>>>,
        visit: &mut Visitor<'_>,
    ) -> Result<usize> {
        let mut done = 0;
        for fetched in windows {
            let fetched = fetched?;
            for ((id, place), &number) in fetched.window.objects.iter().zip(&fetched.numbers) {
                let visited = match (&fetched.parts[number], place) {
                    (None, _) => false,
                    (Some(part), Some(place)) => self.visit_packed(id, place, part, visit)?,
                    (Some(part), None) => self.visit_loose(id, part, visit)?,
                };
                if !visited {
                    return Ok(done);
                }
                done += 1;
            }
        }
        Ok(done)
    }

    fn visit_packed(
        &self,
        id: &ObjectId,
        place: &Place,
        part: &Part,
        visit: &mut Visitor<'_>,
    ) -> Result<bool> {
        let start = (place.offset - part.offset) as usize;
        let Some(mut bytes) = part.bytes().get(start..start + place.len as usize) else { return Ok(false) };
        let found = ObjectId::of(bytes);
        if found != *id {
            return if self.is_fresh { Err(self.damaged(id, found)) } else { Ok(false) };
        }
        visit(id, place.len.into(), &mut bytes).map(|()| true)
    }

    fn visit_loose(&self, id: &ObjectId, head: &Part, visit: &mut Visitor<'_>) -> Result<bool> {
        let (path, got) = (object_path(id), head.len as u64);
        let len = match head.file_length {
            _ if got < LOOSE_HEAD_BYTES => got,
            Some(len) => len,
            None => {
                let message =
                    format!("{}: the server does not say how long {path} is", self.files.location());
                let hint = "have it send the store's files as they are, without compression";
                return Err(Failure::new(ErrorClass::Failed, message).with_hint(hint).into());
            }
        };
        let visited = tail::read(self.files, &self.memory.tails, id, got..len, |tail| {
            visit(id, len, &mut Verified::new(head.bytes().chain(tail), *id, len))
        });
        match visited {
            Err(StoreError::Integrity { expected, found, .. }) if expected == *id => {
                Err(self.damaged(id, found))
            }
            other => other.map(|()| true),
        }
    }

    fn damaged(&self, id: &ObjectId, found: ObjectId) -> StoreError {
        let what = format!("an object in the store {}", self.files.location());
        StoreError::Integrity { what, expected: *id, found }
    }
}
