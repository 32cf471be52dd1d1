//! The books of a download: which bytes are in memory, on disk, wanted and read. No I/O happens here.
//!
//! `held` is memory and disk together, and `missing` never overlaps it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Instant;

use bytes::Bytes;

use super::ranges::RangeSet;

pub(super) fn span(offset: u64, bytes: &[u8]) -> Range<u64> {
    offset..offset + bytes.len() as u64
}

struct Piece {
    bytes: Bytes,
    arrived: Instant,
}

#[derive(Default)]
pub(super) struct Buffer {
    memory: BTreeMap<u64, Piece>,
    pub(super) memory_bytes: u64,
    pub(super) disk: RangeSet,
    pub(super) held: RangeSet,
    /// What read-ahead has still to bring.
    pub(super) missing: RangeSet,
    /// What read-ahead has brought, and the reader has not reached.
    pub(super) unread: RangeSet,
    /// What a stream that passes it need not keep.
    pub(super) released: RangeSet,
}

impl Buffer {
    pub(super) fn over(disk: RangeSet) -> Self {
        Self { held: disk.clone(), unread: disk.clone(), disk, ..Self::default() }
    }

    pub(super) fn want(&mut self, wanted: &RangeSet) {
        self.missing = wanted.iter().flat_map(|range| self.held.gaps(range)).collect();
        self.unread = wanted.iter().flat_map(|range| self.unread.within(range)).collect();
        wanted.iter().for_each(|range| self.released.remove(range));
    }

    /// Keeps what is new in a piece, and says whether anything was.
    pub(super) fn insert(&mut self, offset: u64, bytes: &Bytes, arrived: Instant) -> bool {
        let gaps = self.held.gaps(span(offset, bytes));
        let new: Vec<_> = gaps.flat_map(|gap| self.released.gaps(gap)).collect();
        for range in &new {
            let bytes = bytes.slice((range.start - offset) as usize..(range.end - offset) as usize);
            self.memory_bytes += bytes.len() as u64;
            self.memory.insert(range.start, Piece { bytes, arrived });
            self.held.insert(range.clone());
            self.unread.extend(self.missing.within(range.clone()));
            self.missing.remove(range.clone());
        }
        !new.is_empty()
    }

    /// The bytes from `offset` to the end of their piece, if they are in memory.
    pub(super) fn get(&self, offset: u64) -> Option<Bytes> {
        let (&start, piece) = self.memory.range(..=offset).next_back()?;
        span(start, &piece.bytes).contains(&offset).then(|| piece.bytes.slice((offset - start) as usize..))
    }

    /// Drops a range from memory.
    pub(super) fn evict(&mut self, range: Range<u64>) {
        while let Some((&start, piece)) = self.memory.range(..range.end).next_back()
            && span(start, &piece.bytes).end > range.start
            && !range.is_empty()
            && let Some(Piece { bytes, arrived }) = self.memory.remove(&start)
        {
            let gone = start.max(range.start)..span(start, &bytes).end.min(range.end);
            let before = (start, bytes.slice(..(gone.start - start) as usize));
            let after = (gone.end, bytes.slice((gone.end - start) as usize..));
            let kept = [before, after].into_iter().filter(|(_, bytes)| !bytes.is_empty());
            self.memory.extend(kept.map(|(offset, bytes)| (offset, Piece { bytes, arrived })));
            self.memory_bytes -= gone.end - gone.start;
            for gap in self.disk.gaps(gone) {
                self.held.remove(gap.clone());
                self.unread.remove(gap);
            }
        }
    }

    pub(super) fn release(&mut self, range: Range<u64>) {
        self.evict(range.clone());
        self.missing.remove(range.clone());
        self.unread.remove(range.clone());
        self.released.insert(range);
    }

    /// A range has moved from memory to the spool.
    pub(super) fn spilled(&mut self, range: Range<u64>) {
        self.disk.insert(range.clone());
        self.held.insert(range.clone());
        self.evict(range);
    }

    /// The spool no longer has a range. What the reader had yet to reach is missing again.
    pub(super) fn lost(&mut self, range: Range<u64>) {
        for gone in self.disk.within(range).collect::<Vec<_>>() {
            self.disk.remove(gone.clone());
            self.held.remove(gone.clone());
            self.missing.extend(self.unread.within(gone.clone()));
            self.unread.remove(gone);
        }
    }

    /// The pieces that arrived by `time`, in offset order.
    pub(super) fn arrived_by(&self, time: Instant) -> Vec<(u64, Bytes)> {
        let old = self.memory.iter().filter(|(_, piece)| piece.arrived <= time);
        old.map(|(&offset, piece)| (offset, piece.bytes.clone())).collect()
    }

    /// The pieces to give up so that `keep` bytes stay in memory, in offset order: first those that
    /// were read, then those farthest ahead, and never one that a reader waits for.
    pub(super) fn surplus(&self, keep: u64, awaited: &[u64]) -> Vec<(u64, Bytes)> {
        let pieces = || self.memory.iter().map(|(&offset, piece)| (span(offset, &piece.bytes), &piece.bytes));
        let read = pieces().filter(|(range, _)| !self.unread.overlaps(range.clone()));
        let ahead = pieces().rev().filter(|(range, _)| self.unread.overlaps(range.clone()));
        let (mut left, mut chosen) = (self.memory_bytes, Vec::new());
        for (range, bytes) in read.chain(ahead) {
            if left <= keep {
                break;
            }
            if !awaited.iter().any(|offset| range.contains(offset)) {
                left -= bytes.len() as u64;
                chosen.push((range.start, bytes.clone()));
            }
        }
        chosen.sort_by_key(|&(offset, _)| offset);
        chosen
    }
}
