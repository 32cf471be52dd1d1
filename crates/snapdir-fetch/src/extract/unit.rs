//! Reading one unit of an archive into the store, member by member, and posting how far it has come.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use bytes::Bytes;
use snapdir_core::{Hashed, Level, ObjectId, Progress, Staging, StoreError, StoreWriter, TreePath};
use snapdir_util::escape;

use super::assembly::Selection;
use super::event::{Event, What, placeholder};
use super::small::SmallFiles;
use crate::archive::{Archive, Chunk, Kind, Member, Members};
use crate::error::{Result, Stop};
use crate::input::Input;
use crate::resume::{Content, InFlight, Ledger, Point, Post, Resumption, Workspace};
use crate::source::Reading;
use crate::{Limits, Preview};

/// A member up to this size is hashed in memory. A larger one is staged, and can be resumed in the middle.
const SMALL_BYTES: u64 = 1 << 20;
/// What a member's header counts as towards the next checkpoint, so that empty files lead to one too.
const HEADER_BYTES: u64 = 512;
static ZEROS: [u8; 256 << 10] = [0; 256 << 10];

/// What all units of a pass share.
pub(super) struct Shared<'a> {
    pub archive: &'a dyn Archive,
    pub reading: &'a Reading,
    pub writer: &'a dyn StoreWriter,
    pub workspace: &'a Workspace,
    pub ledger: &'a Ledger<'a>,
    pub selection: &'a Selection,
    pub limits: &'a Limits,
    pub progress: &'a Progress,
    pub jobs: usize,
    pub preview: Option<&'a Preview>,
    /// The path of the one member of a layout that names none.
    pub name: Option<&'a [u8]>,
    pub tally: Tally,
}

#[derive(Default)]
pub(super) struct Tally {
    pub bytes: AtomicU64,
    pub hole_bytes: AtomicU64,
    pub told_of_slash: AtomicBool,
    pub told_of_dot: AtomicBool,
    pub specials: AtomicU64,
}

/// Warnings about single members stop after this many, and a count follows.
pub(super) const MAX_WARNINGS: u64 = 10;

pub(super) struct Unit<'a, 'b> {
    shared: &'a Shared<'a>,
    index: usize,
    members: Box<dyn Members>,
    buffer: &'b mut Vec<u8>,
    small: SmallFiles<'a>,
    events: Vec<u8>,
    unposted_bytes: u64,
    posted_at: Instant,
}

impl<'a, 'b> Unit<'a, 'b> {
    pub(super) fn read(
        shared: &'a Shared<'a>,
        index: usize,
        from: Option<Resumption<'a>>,
        buffer: &'b mut Vec<u8>,
    ) -> Result<()> {
        let members = shared.archive.open(index, from.as_ref().map(|from| &from.position))?;
        let mut unit = Self {
            shared,
            index,
            members,
            buffer,
            small: SmallFiles::new(shared),
            events: Vec::new(),
            unposted_bytes: 0,
            posted_at: Instant::now(),
        };
        if let Some((member, content)) = from.and_then(|from| from.member) {
            match content {
                Content::Filed(id, size) => unit.done(&member.path, member.mode, What::File(id, size)),
                Content::Staged(staging) => unit.stream(member, staging, Some(0))?,
                Content::Nothing => unit.stream(member, unit.stage()?, None)?,
            }
        }
        while let Some(member) = unit.members.next_member()? {
            unit.take(member)?;
            unit.unposted_bytes += HEADER_BYTES;
            unit.post_if_due()?;
        }
        unit.post(None, false).map(drop)
    }

    fn take(&mut self, member: Member) -> Result<()> {
        let Shared { limits, progress, selection, tally, .. } = self.shared;
        let raw = self.shared.name.unwrap_or(&member.path);
        limits.check_path(raw)?;
        if raw.starts_with(b"/") && !tally.told_of_slash.swap(true, Relaxed) {
            progress.say(
                Level::Notice,
                format_args!("dropped the leading '/' of '{}' and any like it", escape(raw)),
            );
        }
        let strips = selection.placement.strip_components > 0;
        if strips && raw.starts_with(b"./") && !tally.told_of_dot.swap(true, Relaxed) {
            progress.say(
                Level::Notice,
                "unlike tar, --strip-components does not count the './' that paths begin with",
            );
        }
        let path = TreePath::new(raw)?;
        let target;
        let what = match &member.kind {
            Kind::Dir => What::Dir,
            Kind::Special(what) => {
                if tally.specials.fetch_add(1, Relaxed) < MAX_WARNINGS {
                    progress.say(Level::Warning, format_args!("left out '{path}': it is a {what}"));
                }
                What::Special
            }
            Kind::HardLink(raw) => {
                target = TreePath::new(raw)?;
                What::HardLink(target.as_bytes())
            }
            Kind::Symlink(_) if !selection.wants(&path) => What::Symlink(placeholder(path.as_bytes()), 0),
            Kind::Symlink(target) if target.is_empty() || target.contains(&0) => {
                let reason = "it is a symlink whose target is empty or holds a NUL byte";
                return Err(snapdir_core::TreeError::BadPath { path: path.to_string(), reason }.into());
            }
            Kind::Symlink(target) => {
                let object = Hashed::new(target);
                self.shared.writer.put_hashed(&object)?;
                What::Symlink(object.id(), target.len() as u64)
            }
            Kind::File if !selection.wants(&path) => {
                self.done(path.as_bytes(), member.mode, What::File(placeholder(path.as_bytes()), 0));
                return self.pass_over();
            }
            Kind::File => return self.file(path, &member),
        };
        self.done(path.as_bytes(), member.mode, what);
        Ok(())
    }

    fn done(&mut self, path: &[u8], mode: u32, what: What<'_>) {
        let event = Event { path, mode, what };
        self.shared
            .progress
            .files
            .add((event.object().is_some() || matches!(what, What::HardLink(_))).into());
        event.encode(&mut self.events);
    }

    /// Reads a left-out member here rather than in the archive's reader, so that checkpoints go on meanwhile.
    fn pass_over(&mut self) -> Result<()> {
        while let Some(chunk) = self.members.next_chunk()? {
            self.unposted_bytes += if let Chunk::Data(data) = chunk { data.len() as u64 } else { 0 };
            self.post_if_due()?;
        }
        Ok(())
    }

    fn stage(&self) -> Result<Box<dyn Staging + 'a>> {
        let key =
            self.shared.reading.identity.as_ref().map(|_| self.shared.workspace.staging_key(self.index));
        Ok(self.shared.writer.stage(key.as_deref())?)
    }

    fn file(&mut self, path: TreePath, member: &Member) -> Result<()> {
        self.shared
            .limits
            .check_size(self.shared.tally.bytes.load(Relaxed).saturating_add(member.size.unwrap_or(0)))?;
        let start = member.size.is_none_or(|size| size > SMALL_BYTES).then(|| self.members.position());
        // The first chunk is often the whole file, and then is never copied.
        let mut first = Bytes::new();
        self.buffer.clear();
        while let Some(chunk) = self.next_chunk()? {
            let held = (first.len() + self.buffer.len()) as u64;
            if let Some(start) = start.clone().filter(|_| held.saturating_add(len(&chunk)) > SMALL_BYTES) {
                let mut staging = self.stage()?;
                staging.write(&first).and_then(|()| staging.write(self.buffer))?;
                self.write(&mut *staging, &chunk)?;
                let member = InFlight {
                    path: path.as_bytes().to_vec(),
                    mode: member.mode,
                    start,
                    mark: None,
                    complete: false,
                };
                return self.stream(member, staging, None);
            }
            if held.saturating_add(len(&chunk)) > SMALL_BYTES {
                return Err(crate::archive::damaged!("'{path}' is longer than its header says").into());
            }
            self.buffer.extend_from_slice(&std::mem::take(&mut first));
            match chunk {
                Chunk::Data(data) if held == 0 => first = data,
                Chunk::Data(data) => self.buffer.extend_from_slice(&data),
                Chunk::Hole(len) => self.buffer.resize((held + len) as usize, 0),
            }
        }
        let size = (first.len() + self.buffer.len()) as u64;
        if self.small.defers() {
            let bytes = if self.buffer.is_empty() { first } else { Bytes::copy_from_slice(self.buffer) };
            self.done(path.as_bytes(), member.mode, What::File(ObjectId::from_bytes([0; 32]), size));
            self.small.defer(path, member.mode, bytes, self.events.len());
        } else {
            let id =
                self.small.file(&path, member.mode, if first.is_empty() { self.buffer } else { &first })?;
            self.done(path.as_bytes(), member.mode, What::File(id, size));
        }
        Ok(())
    }

    /// Stages the rest of a large member. `first_marked` is the first checkpoint that holds a mark of it.
    fn stream(
        &mut self,
        mut member: InFlight,
        mut staging: Box<dyn Staging + 'a>,
        mut first_marked: Option<u64>,
    ) -> Result<()> {
        // Where the member is stored as it is, this is where its first byte lies.
        let origin = member.mark.and_then(|(_, len)| self.members.position().needs_from().checked_sub(len));
        while let Some(chunk) = self.next_chunk()? {
            self.write(&mut *staging, &chunk)?;
            if self.is_due() {
                member.mark = staging.mark()?;
                let sequence = self.post(Some(self.point(Some(member.clone()))), false)?;
                first_marked = first_marked.or(member.mark.map(|_| sequence));
            }
        }
        let refetch = &mut |offset, block: &mut [u8]| match origin {
            Some(origin) => read_exactly(self.shared.reading, origin + offset, block),
            None => Ok(()),
        };
        match staging.mend(refetch) {
            Err(error @ StoreError::Integrity { .. }) => return Err(Stop::hints(error)),
            other => other?,
        }
        // Filing takes the staged bytes away, so no checkpoint may still point into them.
        if let Some(first_marked) = first_marked {
            (member.mark, member.complete) = (staging.mark()?, true);
            self.post(Some(self.point(Some(member.clone()))), true)?;
            self.shared.ledger.sync(first_marked)?;
        }
        let (id, size) = staging.finish()?;
        self.done(&member.path, member.mode, What::File(id, size));
        Ok(())
    }

    fn write(&self, staging: &mut dyn Staging, chunk: &Chunk) -> Result<()> {
        match *chunk {
            Chunk::Data(ref data) => staging.write(data)?,
            Chunk::Hole(mut left) => {
                while left > 0 {
                    self.shared.progress.check()?;
                    let step = left.min(ZEROS.len() as u64);
                    staging.write(&ZEROS[..step as usize])?;
                    left -= step;
                }
            }
        }
        Ok(())
    }

    /// The next chunk of a member that is stored, counted against the limits.
    fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        let Shared { limits, progress, tally, .. } = self.shared;
        let Some(chunk) = self.members.next_chunk()? else { return Ok(None) };
        let len = len(&chunk);
        if matches!(chunk, Chunk::Hole(_)) {
            limits.check_holes(tally.hole_bytes.fetch_add(len, Relaxed).saturating_add(len))?;
        }
        limits.check_size(tally.bytes.fetch_add(len, Relaxed).saturating_add(len))?;
        progress.bytes.add(len);
        self.unposted_bytes += len;
        Ok(Some(chunk))
    }

    fn is_due(&self) -> bool {
        self.shared.ledger.is_due(self.unposted_bytes, self.posted_at) || self.shared.progress.is_cancelled()
    }

    fn point(&self, member: Option<InFlight>) -> Point {
        Point { position: self.members.position(), member }
    }

    fn post_if_due(&mut self) -> Result<()> {
        if self.is_due() { self.post(Some(self.point(None)), false).map(drop) } else { Ok(()) }
    }

    fn post(&mut self, point: Option<Point>, urgent: bool) -> Result<u64> {
        self.small.settle(&mut self.events)?;
        let post = Post { unit: self.index, events: &self.events, bytes: self.unposted_bytes, point, urgent };
        let sequence = self.shared.ledger.post(post)?;
        self.events.clear();
        (self.unposted_bytes, self.posted_at) = (0, Instant::now());
        self.shared.progress.check()?;
        Ok(sequence)
    }
}

fn len(chunk: &Chunk) -> u64 {
    match chunk {
        Chunk::Data(data) => data.len() as u64,
        Chunk::Hole(len) => *len,
    }
}

/// Fills as much of `out` as the source has from `offset` on.
fn read_exactly(
    reading: &Reading,
    mut offset: u64,
    mut out: &mut [u8],
) -> std::result::Result<(), StoreError> {
    while !out.is_empty() {
        let piece = reading.read_at(offset).map_err(|error| Stop::from(error).failure)?;
        match std::io::Write::write(&mut out, &piece) {
            Ok(0) | Err(_) => break,
            Ok(len) => offset += len as u64,
        }
    }
    Ok(())
}
