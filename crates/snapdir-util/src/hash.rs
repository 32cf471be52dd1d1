//! BLAKE3 computed block by block, so that its state can be saved, each block checked on its own, and a large file
//! hashed on many threads. The result is the plain BLAKE3 of the bytes.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use blake3::Hasher;
use blake3::hazmat::{ChainingValue, HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};

use crate::parallel::{self, Budget};

/// A power of two, which makes each block a subtree of BLAKE3's tree.
pub const BLOCK_BYTES: u64 = 1 << 20;
/// Fits a core's cache, so that hashing finds the bytes where reading left them.
const READ_BYTES: u64 = 256 << 10;
/// Fewer blocks than this are not worth starting a thread for.
const BLOCKS_PER_THREAD: u64 = 4;
/// Threads are shared out afresh after this many blocks.
const BLOCKS_PER_ROUND: u64 = 1024;

fn block_hasher(block: u64) -> Hasher {
    let mut hasher = Hasher::new();
    hasher.set_input_offset(block * BLOCK_BYTES);
    hasher
}

/// The chaining value of the whole block number `block`.
pub fn chaining_value(block: u64, bytes: &[u8]) -> ChainingValue {
    block_hasher(block).update(bytes).finalize_non_root()
}

/// A block is closed only when a byte follows it, since the last one may be the root.
#[derive(Debug, Default)]
pub struct TreeHasher {
    /// Complete subtrees, largest first.
    stack: Vec<ChainingValue>,
    closed_blocks: u64,
    open: Hasher,
}

impl TreeHasher {
    /// The number of bytes so far.
    pub fn count(&self) -> u64 {
        self.closed_blocks * BLOCK_BYTES + self.open.count()
    }

    /// Hashes `bytes`, and calls `closed` with the chaining value of each block that they close.
    pub fn update(&mut self, mut bytes: &[u8], mut closed: impl FnMut(&ChainingValue)) {
        while !bytes.is_empty() {
            if self.open.count() == BLOCK_BYTES {
                let value = self.open.finalize_non_root();
                closed(&value);
                self.push_block(value);
            }
            let (now, later) = bytes.split_at(bytes.len().min((BLOCK_BYTES - self.open.count()) as usize));
            self.open.update(now);
            bytes = later;
        }
    }

    /// Takes a whole block by its chaining value. More bytes must follow.
    pub fn push_block(&mut self, mut value: ChainingValue) {
        self.closed_blocks += 1;
        for _ in 0..self.closed_blocks.trailing_zeros() {
            value = self.stack.pop().map_or(value, |left| merge_subtrees_non_root(&left, &value, Mode::Hash));
        }
        self.stack.push(value);
        self.open = block_hasher(self.closed_blocks);
    }

    /// The hash of the bytes so far.
    pub fn hash(&self) -> [u8; 32] {
        let hash = match self.stack.split_first() {
            None => self.open.finalize(),
            Some((first, rest)) => {
                let join = |right, left| merge_subtrees_non_root(left, &right, Mode::Hash);
                merge_subtrees_root(
                    first,
                    &rest.iter().rev().fold(self.open.finalize_non_root(), join),
                    Mode::Hash,
                )
            }
        };
        hash.into()
    }
}

/// Hashes the first `len` bytes of `file`, on as many of `threads` as other calls leave free. `counted` is told of
/// each piece's length, and can stop the work. A shorter file is `UnexpectedEof`.
pub fn hash_file(
    file: &File,
    len: u64,
    threads: &Budget,
    buffer: &mut Vec<u8>,
    counted: impl Fn(u64) -> io::Result<()> + Sync,
) -> io::Result<[u8; 32]> {
    let read = |range: std::ops::Range<u64>, buffer: &mut Vec<u8>, take: &mut dyn FnMut(&[u8])| {
        buffer.resize(buffer.len().max(READ_BYTES as usize), 0);
        range.clone().step_by(READ_BYTES as usize).try_for_each(|offset| {
            let piece = &mut buffer[..READ_BYTES.min(range.end - offset) as usize];
            file.read_exact_at(piece, offset)?;
            take(piece);
            counted(piece.len() as u64)
        })
    };
    let (mut hasher, blocks) = (TreeHasher::default(), len.saturating_sub(1) / BLOCK_BYTES);
    while let (first, left) = (hasher.closed_blocks, blocks - hasher.closed_blocks)
        && left >= 2 * BLOCKS_PER_THREAD
    {
        let round = left.min(BLOCKS_PER_ROUND);
        let shares = std::iter::once(threads.take(1)).chain(std::iter::from_fn(|| threads.try_take(1)));
        let shares: Vec<_> = shares.take((round / BLOCKS_PER_THREAD) as usize).collect();
        let mut values = vec![ChainingValue::default(); round as usize];
        parallel::try_for_each(shares.len(), values.iter_mut().zip(first..), |buffer, (value, block)| {
            let (mut hasher, start) = (block_hasher(block), block * BLOCK_BYTES);
            read(start..start + BLOCK_BYTES, buffer, &mut |piece| _ = hasher.update(piece))
                .map(|()| *value = hasher.finalize_non_root())
        })?;
        values.into_iter().for_each(|value| hasher.push_block(value));
    }
    read(hasher.count()..len, buffer, &mut |piece| hasher.update(piece, |_| {}))?;
    Ok(hasher.hash())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equals_plain_blake3_around_every_block_boundary() {
        let bytes = snapdir_testkit::noise(1, 9 << 20);
        let (mut hasher, mut done) = (TreeHasher::default(), 0);
        for end in (0..9).flat_map(|block| [0, 1, 1025, (1 << 20) - 1].map(|extra| (block << 20) + extra)) {
            hasher.update(&bytes[done..end], |_| {});
            done = end;
            assert_eq!((hasher.hash(), hasher.count()), (blake3::hash(&bytes[..end]).into(), end as u64));
        }
    }

    #[test]
    fn a_file_has_its_plain_blake3_on_any_number_of_threads() {
        let (bytes, file) = (snapdir_testkit::noise(2, (17 << 20) + 5), tempfile::tempfile().unwrap());
        file.write_all_at(&bytes, 0).unwrap();
        let hash = |len: usize, threads| {
            hash_file(&file, len as u64, &Budget::new(threads), &mut Vec::new(), |_| Ok(()))
        };
        for len in [0, 1, 1 << 20, 8 << 20, (8 << 20) + 1, 16 << 20, bytes.len()] {
            for threads in [1, 32] {
                assert_eq!(hash(len, threads).unwrap(), *blake3::hash(&bytes[..len]).as_bytes(), "{len}");
            }
        }
        assert_eq!(hash(40 << 20, 4).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}
