//! Merging indexes, so that a lookup stays cheap however many runs wrote to the store.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io;

use super::index::{self, Index};

/// Fewer indexes than this are not worth merging.
const MIN_INDEXES: usize = 4;

/// How many of the smallest indexes to merge, given all their sizes in ascending order. Afterwards each index is
/// at least twice as large as all smaller ones together, so their number is logarithmic, and so is the number of
/// times that an entry is rewritten.
pub(crate) fn how_many(ascending: &[u64]) -> usize {
    let (mut below, mut count) = (0, 0);
    for (position, &size) in ascending.iter().enumerate() {
        if size < 2 * below {
            count = position + 1;
        }
        below += size.max(1);
    }
    if count < MIN_INDEXES { 0 } else { count }
}

/// Writes one index of the entries of `indexes`, in constant memory.
pub(crate) fn write(file: &File, indexes: &[&Index]) -> io::Result<()> {
    let mut inputs: Vec<_> = indexes.iter().map(|index| index.iter()).collect();
    let mut heads = BinaryHeap::new();
    for (input, entries) in inputs.iter_mut().enumerate() {
        heads.extend(entries.next().transpose()?.map(|entry| Reverse((entry, input))));
    }
    let mut last = None;
    let mut next = || {
        while let Some(Reverse((entry, input))) = heads.pop() {
            heads.extend(inputs[input].next().transpose()?.map(|entry| Reverse((entry, input))));
            if last.replace(entry) != Some(entry) {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    };
    let estimate = indexes.iter().map(|index| index.entry_count()).sum();
    index::write(file, estimate, std::iter::from_fn(|| next().transpose()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn thousands_of_runs_leave_few_indexes_and_little_rewriting() {
        let (mut sizes, mut rewritten) = (Vec::new(), 0);
        for _ in 0..5000 {
            sizes.push(100);
            sizes.sort_unstable();
            let merged: u64 = sizes.drain(..super::how_many(&sizes)).sum();
            sizes.extend((merged > 0).then_some(merged));
            rewritten += merged;
            assert!(sizes.len() <= 10, "{sizes:?}");
        }
        assert!(rewritten < 15 * 500_000, "{rewritten}");
    }
}
