//! Checking an object's bytes against its hash as they pass.

use std::io::{self, BufRead, Read};

use crate::{ObjectId, StoreError};

/// Gives exactly `len` bytes of a reader, and fails instead of giving the last piece if they do not hash to `id`.
///
/// Its errors carry [`StoreError::Integrity`], or [`StoreError::Truncated`] if the reader ends early. It takes
/// nothing from the reader beyond those bytes.
#[derive(Debug)]
pub struct Verified<R> {
    inner: R,
    id: ObjectId,
    hasher: blake3::Hasher,
    unhashed: u64,
    /// Bytes at the front of the inner buffer that are hashed, but not consumed.
    ready: usize,
    matched: bool,
}

impl<R: BufRead> Verified<R> {
    /// Wraps `inner`, which stands at the object's first byte.
    pub fn new(inner: R, id: ObjectId, len: u64) -> Self {
        Self { inner, id, hasher: blake3::Hasher::new(), unhashed: len, ready: 0, matched: false }
    }
}

impl<R: BufRead> BufRead for Verified<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.ready == 0 && self.unhashed > 0 {
            let available = self.inner.fill_buf()?;
            if available.is_empty() {
                return Err(StoreError::Truncated { what: format!("the object {}", self.id) }.into());
            }
            self.ready = self.unhashed.min(available.len() as u64) as usize;
            self.hasher.update(&available[..self.ready]);
            self.unhashed -= self.ready as u64;
        }
        if self.unhashed == 0 && !self.matched {
            let found = ObjectId::finalize(&self.hasher);
            if found != self.id {
                return Err(
                    StoreError::Integrity { what: "an object".to_owned(), expected: self.id, found }.into()
                );
            }
            self.matched = true;
        }
        if self.ready == 0 { Ok(&[]) } else { Ok(&self.inner.fill_buf()?[..self.ready]) }
    }

    fn consume(&mut self, amount: usize) {
        let amount = amount.min(self.ready);
        self.ready -= amount;
        self.inner.consume(amount);
    }
}

impl<R: BufRead> Read for Verified<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(out)?;
        self.consume(len);
        Ok(len)
    }
}

/// Hands each piece of `body` to `sink`, to its end and without a copy. It suits the readers that a store's
/// visitor is given, and [`Verified`]: success means that the bytes matched.
pub fn for_each_piece(
    body: &mut dyn BufRead,
    mut sink: impl FnMut(&[u8]) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    loop {
        let piece = match body.fill_buf() {
            Err(e) if e.kind() == io::ErrorKind::Interrupted => continue,
            other => other.map_err(StoreError::io("read", "an object"))?,
        };
        if piece.is_empty() {
            return Ok(());
        }
        let len = piece.len();
        sink(piece)?;
        body.consume(len);
    }
}
