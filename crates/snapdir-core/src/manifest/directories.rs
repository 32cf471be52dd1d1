//! Directory hashes and sizes, worked out from sorted entries in one pass.

use super::Entry;
use crate::ObjectId;
use crate::path::parent_of;

/// The entry at an index breaks a rule.
pub(super) struct Fault(pub usize, pub &'static str);

/// A directory whose children are still coming.
struct Open {
    index: usize,
    /// Where its children's hashes start in the shared stack.
    first_child: usize,
    size: u64,
}

/// Sets each directory's hash and size. Returns the index of one that held other values, if any did.
///
/// `entries` are sorted and start with the root, so all that a directory holds follows it without a gap.
pub(super) fn fill(entries: &mut [Entry]) -> Result<Option<usize>, Fault> {
    let mut open = vec![Open { index: 0, first_child: 0, size: 0 }];
    let (mut children, mut text, mut corrected) = (Vec::<ObjectId>::new(), Vec::new(), None);
    let mut next = 1;
    while let Some(top) = open.last() {
        let top_path = entries[top.index].path.as_bytes();
        let done = match entries.get(next).filter(|entry| parent_of(entry.path.as_bytes()) == top_path) {
            Some(entry) if entry.is_dir() => {
                open.push(Open { index: next, first_child: children.len(), size: 0 });
                next += 1;
                continue;
            }
            Some(_) => {
                next += 1;
                next - 1
            }
            None => {
                let Open { index, first_child, size } = *top;
                let hash = hash_children(&mut children[first_child..], &mut text);
                let dir = &mut entries[index];
                if (dir.hash, dir.size) != (hash, size) {
                    (dir.hash, dir.size) = (hash, size);
                    corrected.get_or_insert(index);
                }
                children.truncate(first_child);
                open.pop();
                index
            }
        };
        if let Some(parent) = open.last_mut() {
            children.push(entries[done].hash);
            parent.size =
                parent.size.checked_add(entries[done].size).ok_or(Fault(done, "the sizes overflow"))?;
        }
    }
    if next < entries.len() { Err(Fault(next, "its parent is not a directory entry")) } else { Ok(corrected) }
}

fn hash_children(hashes: &mut [ObjectId], text: &mut Vec<u8>) -> ObjectId {
    hashes.sort_unstable();
    let mut hasher = blake3::Hasher::new();
    text.clear();
    for equal in hashes.chunk_by(|a, b| a == b) {
        text.extend(equal[0].hex());
        if text.len() >= 64 << 10 {
            hasher.update(text);
            text.clear();
        }
    }
    ObjectId::finalize(hasher.update(text))
}
