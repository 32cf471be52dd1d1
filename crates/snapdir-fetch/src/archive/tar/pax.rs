//! The records of a pax extended header that shape the tree. All others are passed over.

use snapdir_util::record::{Fields, MAX_SIZE, put_sized};

use super::sparse::Map;

/// Values that replace those of the plain header.
#[derive(Default)]
pub(super) struct Overrides {
    pub(super) path: Option<Vec<u8>>,
    pub(super) link: Option<Vec<u8>>,
    pub(super) size: Option<u64>,
}

impl Overrides {
    pub(super) fn save(&self, out: &mut Vec<u8>) {
        let size = self.size.map(|size| size.to_string().into_bytes());
        for value in [&self.path, &self.link, &size] {
            put_sized(out, value.as_deref().unwrap_or_default());
        }
    }

    pub(super) fn restore(fields: &mut Fields) -> Option<Self> {
        Some(Self {
            path: name(fields.sized()?),
            link: name(fields.sized()?),
            size: decimal(fields.sized()?),
        })
    }
}

/// The `GNU.sparse.*` records.
#[derive(Default)]
pub(super) struct Sparse {
    pub(super) major: u64,
    pub(super) name: Option<Vec<u8>>,
    pub(super) size: Option<u64>,
    /// Formats 0.0 and 0.1 have the map here; 1.0 has it before the data.
    pub(super) map: Option<Map>,
}

#[derive(Default)]
pub(super) struct Extended {
    pub(super) overrides: Overrides,
    pub(super) sparse: Sparse,
    /// The archive begins with the rest of a file from an earlier volume.
    pub(super) continues_file: bool,
}

impl Extended {
    /// Reads records of the form `LENGTH KEY=VALUE\n`. `None` if one is malformed.
    pub(super) fn parse(mut data: &[u8]) -> Option<Self> {
        let (mut overrides, mut sparse) = (Overrides::default(), Sparse::default());
        let (mut offset, mut continues_file) = (None, false);
        // Some writers pad the records with NULs.
        while data.first().is_some_and(|&byte| byte != 0) {
            let (digits, _) = split_at_byte(data, b' ')?;
            let record = data.split_off(..usize::try_from(decimal(digits)?).ok()?)?;
            let (key, value) = split_at_byte(record.get(digits.len() + 1..)?.strip_suffix(b"\n")?, b'=')?;
            match key.trim_ascii_start() {
                b"path" => overrides.path = name(value),
                b"linkpath" => overrides.link = name(value),
                b"size" if value.is_empty() => overrides.size = None,
                b"size" => overrides.size = Some(decimal(value)?),
                b"GNU.volume.filename" => continues_file = true,
                b"GNU.sparse.major" => sparse.major = decimal(value)?,
                b"GNU.sparse.name" => sparse.name = name(value),
                b"GNU.sparse.size" | b"GNU.sparse.realsize" => sparse.size = Some(decimal(value)?),
                b"GNU.sparse.offset" => offset = Some(decimal(value)?),
                b"GNU.sparse.numbytes" => {
                    sparse.map.get_or_insert_default().push(offset.take()?, decimal(value)?)
                }
                b"GNU.sparse.map" => {
                    let map = sparse.map.insert(Map::default());
                    let mut numbers = value.split(|&byte| byte == b',').filter(|_| !value.is_empty());
                    while let Some(offset) = numbers.next() {
                        map.push(decimal(offset)?, decimal(numbers.next()?)?);
                    }
                }
                _ => {}
            }
        }
        data.iter().all(|&byte| byte == 0).then_some(Self { overrides, sparse, continues_file })
    }
}

fn split_at_byte(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

pub(super) fn until_nul(bytes: &[u8]) -> &[u8] {
    split_at_byte(bytes, 0).map_or(bytes, |(before, _)| before)
}

/// An empty value withdraws the override.
fn name(value: &[u8]) -> Option<Vec<u8>> {
    Some(until_nul(value).to_vec()).filter(|name| !name.is_empty())
}

pub(super) fn decimal(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok().filter(|&number| number <= MAX_SIZE)
}
