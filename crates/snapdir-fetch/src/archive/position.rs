//! A place in a unit from which reading can go on in another process.

use bytes::Bytes;
use snapdir_util::record::{Fields, put_sized};

use crate::codec::{Mark, Place};

/// Changes whenever the encoding does, or the meaning of any codec's or archive's state.
const VERSION: u8 = 1;

/// Valid only for the input, layout, options and unit that it came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub(super) place: Place,
    /// What the archive reader needs, in its own encoding.
    pub(super) state: Vec<u8>,
    /// What is left of a sparse map. It can be large, so it is shared rather than copied.
    pub(super) sparse: Bytes,
}

impl Position {
    pub(super) fn new(place: Place, state: Vec<u8>) -> Self {
        Self { place, state, sparse: Bytes::new() }
    }

    /// The lowest offset in the unit's extent that a resume will read.
    pub(crate) fn needs_from(&self) -> u64 {
        self.place.mark.source
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let Place { mark, marked_at, offset } = &self.place;
        let mut out = vec![VERSION];
        for number in [mark.source, *marked_at, *offset] {
            out.extend(number.to_le_bytes());
        }
        for bytes in [&mark.state[..], &self.state, &self.sparse] {
            put_sized(&mut out, bytes);
        }
        out.extend(crc32fast::hash(&out).to_le_bytes());
        out
    }

    /// `None` for anything that this version's [`Self::to_bytes`] did not write.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (body, crc) = bytes.split_last_chunk()?;
        let mut fields = Fields(body);
        if crc32fast::hash(body) != u32::from_le_bytes(*crc) || fields.u8()? != VERSION {
            return None;
        }
        let (source, marked_at, offset) = (fields.size()?, fields.size()?, fields.size()?);
        let mark = Mark { source, state: Bytes::copy_from_slice(fields.sized()?) };
        let state = fields.sized()?.to_vec();
        let sparse = Bytes::copy_from_slice(fields.sized()?);
        let place = Place { mark, marked_at, offset };
        (fields.0.is_empty() && marked_at <= offset).then_some(Self { place, state, sparse })
    }
}
