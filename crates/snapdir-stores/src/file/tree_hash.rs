//! BLAKE3 computed block by block, so that its state can be saved and each block checked on its own. The result is
//! the plain BLAKE3 of the bytes.

use blake3::Hasher;
use blake3::hazmat::{ChainingValue, HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};
use snapdir_core::ObjectId;

/// A power of two, which makes each block a subtree of BLAKE3's tree.
pub(super) const BLOCK_BYTES: u64 = 1 << 20;

fn block_hasher(block: u64) -> Hasher {
    let mut hasher = Hasher::new();
    hasher.set_input_offset(block * BLOCK_BYTES);
    hasher
}

/// The chaining value of the whole block number `block`.
pub(super) fn chaining_value(block: u64, bytes: &[u8]) -> ChainingValue {
    block_hasher(block).update(bytes).finalize_non_root()
}

/// A block is closed only when a byte follows it, since the last one may be the root.
#[derive(Default)]
pub(super) struct TreeHasher {
    /// Complete subtrees, largest first.
    stack: Vec<ChainingValue>,
    closed_blocks: u64,
    open: Hasher,
}

impl TreeHasher {
    pub(super) fn len(&self) -> u64 {
        self.closed_blocks * BLOCK_BYTES + self.open.count()
    }

    /// Hashes `bytes`, and calls `closed` with the chaining value of each block that they close.
    pub(super) fn update(&mut self, mut bytes: &[u8], mut closed: impl FnMut(&ChainingValue)) {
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
    pub(super) fn push_block(&mut self, mut value: ChainingValue) {
        self.closed_blocks += 1;
        for _ in 0..self.closed_blocks.trailing_zeros() {
            value = self.stack.pop().map_or(value, |left| merge_subtrees_non_root(&left, &value, Mode::Hash));
        }
        self.stack.push(value);
        self.open = block_hasher(self.closed_blocks);
    }

    /// The hash of the bytes so far.
    pub(super) fn id(&self) -> ObjectId {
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
        ObjectId::from_bytes(hash.into())
    }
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
            assert_eq!((hasher.id(), hasher.len()), (ObjectId::of(&bytes[..end]), end as u64));
        }
    }
}
