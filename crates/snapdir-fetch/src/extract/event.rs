//! What became of one member, in the form that journals and records keep.

use snapdir_core::{Entry, Kind, ObjectId};
use snapdir_util::record::{Fields, put_sized};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum What<'a> {
    Dir,
    File(ObjectId, u64),
    Symlink(ObjectId, u64),
    /// To this earlier path.
    HardLink(&'a [u8]),
    /// A device, FIFO or socket. It is left out, like hard links to it, but implies its directories.
    Special,
}

/// Paths are canonical, and nothing is stripped from them yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Event<'a> {
    pub path: &'a [u8],
    pub mode: u32,
    pub what: What<'a>,
}

const PLACEHOLDER: [u8; 16] = *b"content left out";

/// Stands in for the hash of a member that patterns leave out. The entry is still needed, for the directories that
/// it implies and for hard links to it.
pub(crate) fn placeholder(path: &[u8]) -> ObjectId {
    let mut bytes = *ObjectId::of(path).as_bytes();
    bytes[..PLACEHOLDER.len()].copy_from_slice(&PLACEHOLDER);
    ObjectId::from_bytes(bytes)
}

pub(crate) fn is_placeholder(id: &ObjectId) -> bool {
    id.as_bytes().starts_with(&PLACEHOLDER)
}

impl<'a> Event<'a> {
    /// A file whose content is not stored.
    pub(crate) fn left_out(path: &'a [u8]) -> Self {
        Self { path, mode: 0, what: What::File(placeholder(path), 0) }
    }

    pub(crate) fn of(entry: &'a Entry) -> Self {
        let what = match entry.kind {
            Kind::Dir => What::Dir,
            Kind::Symlink => What::Symlink(entry.hash, entry.size),
            _ => What::File(entry.hash, entry.size),
        };
        Self { path: entry.path.as_bytes(), mode: entry.mode, what }
    }

    /// The object that the store must have for this event to count, and its size.
    pub(crate) fn object(&self) -> Option<(ObjectId, u64)> {
        match self.what {
            What::File(id, size) | What::Symlink(id, size) if !is_placeholder(&id) => Some((id, size)),
            _ => None,
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_sized(out, self.path);
        out.extend(self.mode.to_le_bytes());
        match self.what {
            What::Dir => out.push(b'D'),
            What::Special => out.push(b'S'),
            What::File(id, size) | What::Symlink(id, size) => {
                out.push(if matches!(self.what, What::File(..)) { b'F' } else { b'L' });
                out.extend_from_slice(id.as_bytes());
                out.extend(size.to_le_bytes());
            }
            What::HardLink(target) => {
                out.push(b'H');
                put_sized(out, target);
            }
        }
    }

    /// Replaces the hash of the file whose event is the last in `encoded`.
    pub(super) fn set_hash(encoded: &mut [u8], id: &ObjectId) {
        if let Some(tail) = encoded.last_chunk_mut::<{ 32 + size_of::<u64>() }>() {
            tail[..32].copy_from_slice(id.as_bytes());
        }
    }

    fn decode(fields: &mut Fields<'a>) -> Option<Self> {
        let (path, mode) = (fields.sized()?, fields.u32()?);
        let what = match fields.u8()? {
            b'D' => What::Dir,
            b'S' => What::Special,
            b'F' => What::File(ObjectId::from_bytes(fields.array()?), fields.u64()?),
            b'L' => What::Symlink(ObjectId::from_bytes(fields.array()?), fields.u64()?),
            b'H' => What::HardLink(fields.sized()?),
            _ => return None,
        };
        Some(Self { path, mode, what })
    }

    /// The events in `bytes`. `None` stands for bytes that are no event, and is the last item.
    pub(crate) fn decode_all(bytes: &'a [u8]) -> impl Iterator<Item = Option<Self>> {
        let mut fields = Fields(bytes);
        std::iter::from_fn(move || {
            (!fields.0.is_empty()).then(|| {
                Self::decode(&mut fields).or_else(|| {
                    fields.0 = &[];
                    None
                })
            })
        })
    }
}
