//! The rest of a large object, as one stream. S3 gives each connection only so much, so the ranges that come next are
//! fetched side by side.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::Scope;

use snapdir_core::store::object_path;
use snapdir_core::{ObjectId, StoreError};
use snapdir_net::Bytes;
use snapdir_util::parallel::Budget;

use super::files::Body;
use super::{CONNECTIONS, Files};
use crate::layout::Result;

const RANGE_BYTES: u64 = 8 << 20;
pub(super) const AHEAD_BYTES: u64 = CONNECTIONS as u64 * RANGE_BYTES;

/// Lets `consume` read `range` of the loose object `id`. What is read ahead comes out of `memory`; while others have
/// that, one connection must do.
pub(super) fn read(
    files: &Files,
    memory: &Budget,
    id: &ObjectId,
    range: Range<u64>,
    consume: impl FnOnce(&mut dyn BufRead) -> Result<()>,
) -> Result<()> {
    let len = range.end.saturating_sub(range.start);
    if len == 0 {
        return consume(&mut io::empty());
    }
    let is_worth_it = len > RANGE_BYTES && !files.ignores_ranges();
    let Some(_share) = is_worth_it.then(|| memory.try_take(len)).flatten() else {
        return consume(&mut open(files, id, range)?);
    };
    std::thread::scope(|scope| {
        consume(&mut Tail { scope, files, id, rest: range, ahead: VecDeque::new(), piece: Bytes::new() })
    })
}

fn open(files: &Files, id: &ObjectId, range: Range<u64>) -> Result<Body> {
    let body = files.get(&object_path(id), Some(range))?;
    body.ok_or_else(|| StoreError::MissingObject { store: files.location(), id: *id })
}

/// Passes on the pieces of `range`, for as long as anyone listens.
fn fetch(files: &Files, id: &ObjectId, range: Range<u64>, pieces: &Sender<Result<Bytes>>) -> Result<()> {
    let (mut left, mut body) = (range.end - range.start, open(files, id, range)?);
    while left > 0 {
        let piece = body.next_piece()?;
        if piece.is_empty() {
            return Err(StoreError::Truncated { what: format!("the object {id} in {}", files.location()) });
        }
        left = left.saturating_sub(piece.len() as u64);
        if pieces.send(Ok(piece)).is_err() {
            break;
        }
    }
    Ok(())
}

struct Tail<'scope, 'env> {
    scope: &'scope Scope<'scope, 'env>,
    files: &'env Files,
    id: &'env ObjectId,
    /// What has not been asked for yet.
    rest: Range<u64>,
    /// The ranges that are on their way, in order.
    ahead: VecDeque<Receiver<Result<Bytes>>>,
    piece: Bytes,
}

impl Tail<'_, '_> {
    fn ask_ahead(&mut self) -> io::Result<()> {
        while self.ahead.len() < CONNECTIONS && !self.rest.is_empty() {
            let range = self.rest.start..self.rest.end.min(self.rest.start.saturating_add(RANGE_BYTES));
            self.rest.start = range.end;
            let ((sender, pieces), files, id) = (channel(), self.files, self.id);
            std::thread::Builder::new().name("range".into()).spawn_scoped(self.scope, move || {
                let _ = fetch(files, id, range, &sender).map_err(|error| sender.send(Err(error)));
            })?;
            self.ahead.push_back(pieces);
        }
        Ok(())
    }
}

impl BufRead for Tail<'_, '_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.piece.is_empty() {
            self.ask_ahead()?;
            match self.ahead.front().map(Receiver::recv) {
                Some(Ok(piece)) => self.piece = piece?,
                Some(Err(_)) => drop(self.ahead.pop_front()),
                None => break,
            }
        }
        Ok(&self.piece)
    }

    fn consume(&mut self, amount: usize) {
        self.piece = self.piece.slice(amount.min(self.piece.len())..);
    }
}

impl Read for Tail<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
