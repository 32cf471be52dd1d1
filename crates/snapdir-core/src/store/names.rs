//! The names that people give snapshots: tags, IDs and prefixes of IDs.

use std::fmt;
use std::str::FromStr;

use snapdir_util::escape;

use crate::{ErrorClass, Failure, SnapshotId, StoreError, StreamStore};

/// From this many hex digits on, a name can only be an ID or a prefix of one.
const RESERVED_HEX_DIGITS: usize = 6;
const MAX_TAG_BYTES: usize = 200;

fn is_hex(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_hexdigit())
}

/// A name for a snapshot. It is safe as a file name, in a URL and on a command line.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(String);

impl Tag {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Tag {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        let rule = if !text.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            "it must start with a letter or digit"
        } else if !text.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b)) {
            "it may hold only letters, digits, '.', '_' and '-'"
        } else if text.len() >= RESERVED_HEX_DIGITS && is_hex(text) {
            "six or more hex digits alone would read as an ID, so put a letter such as 'v' in front"
        } else if text.len() > MAX_TAG_BYTES {
            "it may have at most 200 characters"
        } else {
            return Ok(Self(text.to_owned()));
        };
        Err(Failure::new(ErrorClass::Usage, format!("'{}' cannot be a tag: {rule}", escape(text.as_bytes()))))
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Finds the snapshot that `name` means, and the tag if it is one. A tag goes before a short prefix.
///
/// A whole ID is returned without asking the store.
pub fn resolve(store: &dyn StreamStore, name: &str) -> Result<(SnapshotId, Option<Tag>), StoreError> {
    let name = name.trim();
    if let Ok(id) = name.parse() {
        return Ok((id, None));
    }
    if let Ok(tag) = name.parse()
        && let Some(id) = store.tag(&tag)?
    {
        return Ok((id, Some(tag)));
    }
    let prefix = name.to_ascii_lowercase();
    let mut found = Vec::new();
    if is_hex(name) {
        found = store.snapshots()?;
        found.extend(store.incomplete_snapshots()?.into_iter().map(|(id, _)| id));
    }
    found.retain(|id| id.hex().starts_with(prefix.as_bytes()));
    match found[..] {
        [] => Err(StoreError::NoSnapshot { store: store.location(), name: escape(name.as_bytes()) }),
        [id] => Ok((id, None)),
        [first, second, ..] => {
            let message = format!("'{name}' starts {} IDs, among them {first} and {second}", found.len());
            Err(Failure::new(ErrorClass::Usage, message).with_hint("give more digits").into())
        }
    }
}
