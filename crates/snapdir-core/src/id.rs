//! Hashes. An [`ObjectId`] is always 32 bytes, so a path made from one cannot point anywhere else.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use crate::{ErrorClass, Failure};

/// The BLAKE3 hash of an object's bytes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ObjectId([u8; 32]);

/// The hash of a manifest's text, which names a snapshot.
pub type SnapshotId = ObjectId;

/// Whether `text` is exactly 64 of `[0-9a-f]`.
pub fn is_hex64(text: impl AsRef<[u8]>) -> bool {
    ObjectId::from_hex(text.as_ref()).is_some()
}

const DIGITS: &[u8; 16] = b"0123456789abcdef";

/// Each byte's value as a lowercase hex digit, or 0xff.
const VALUES: [u8; 256] = {
    let mut table = [0xff; 256];
    let mut value = 0;
    while value < 16 {
        table[DIGITS[value] as usize] = value as u8;
        value += 1;
    }
    table
};

impl ObjectId {
    /// Hashes `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// Takes a hash as it is.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// Reads exactly 64 lowercase hex digits, as the formats have them. [`FromStr`] is the lenient way.
    pub fn from_hex(text: &[u8]) -> Option<Self> {
        let text: &[u8; 64] = text.try_into().ok()?;
        let (mut bytes, mut seen) = ([0; 32], 0);
        for (byte, pair) in bytes.iter_mut().zip(text.chunks_exact(2)) {
            let (high, low) = (VALUES[usize::from(pair[0])], VALUES[usize::from(pair[1])]);
            seen |= high | low;
            *byte = high << 4 | low;
        }
        (seen < 16).then_some(Self(bytes))
    }

    /// The raw hash.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The 64 hex digits, without an allocation.
    pub fn hex(&self) -> [u8; 64] {
        let mut text = [0; 64];
        for (pair, byte) in text.chunks_exact_mut(2).zip(self.0) {
            pair.copy_from_slice(&[DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]]);
        }
        text
    }

    pub(crate) fn finalize(hasher: &blake3::Hasher) -> Self {
        Self(hasher.finalize().into())
    }
}

/// The order of the bytes. The first eight nearly always decide, which takes no call to `memcmp`.
impl Ord for ObjectId {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let head = |id: &Self| id.0.first_chunk().copied().map(u64::from_be_bytes);
        head(self).cmp(&head(other)).then_with(|| self.0.cmp(&other.0))
    }
}

impl PartialOrd for ObjectId {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from_utf8_lossy(&self.hex()))
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Reads an ID as a person pastes it: in either case, with blanks around it.
impl FromStr for ObjectId {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        Self::from_hex(text.trim().to_ascii_lowercase().as_bytes()).ok_or_else(|| {
            let shown = snapdir_util::escape(text.as_bytes());
            Failure::new(ErrorClass::Usage, format!("'{shown}' is not an ID, which has 64 hex digits"))
        })
    }
}

/// Bytes together with their hash. Only hashing makes one, so a store can file it without hashing again.
#[derive(Clone, Copy, Debug)]
pub struct Hashed<'a> {
    id: ObjectId,
    bytes: &'a [u8],
}

impl<'a> Hashed<'a> {
    /// Hashes `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { id: ObjectId::of(bytes), bytes }
    }

    /// The hash.
    pub fn id(&self) -> ObjectId {
        self.id
    }

    /// The bytes.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }
}
