//! What a later run needs to go on: the version of the source, and which of its ranges are spooled.
//!
//! A record is a line that names the format, then one checksummed JSON value. It is only a claim:
//! spooled bytes carry their own checksums.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use snapdir_util::record;

use super::identity::Part;

const FAMILY: &[u8] = b"snapdir download ";
const FORMAT: &[u8] = b"1\n";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    /// Marks the spool's bytes as being of this download, and no earlier one in the same folder.
    pub(super) salt: u64,
    /// Tells the newer of two records.
    pub(super) sequence: u64,
    pub(super) source: String,
    pub(super) streaming: bool,
    pub(super) mixed: bool,
    pub(super) parts: Vec<Part>,
    pub(super) spooled: Vec<Range<u64>>,
}

impl Record {
    pub(super) fn encode(&self) -> std::io::Result<Vec<u8>> {
        let mut bytes = [FAMILY, FORMAT].concat();
        record::append(&mut bytes, &serde_json::to_vec(self)?);
        Ok(bytes)
    }

    /// The error says what is wrong with it. Bytes after the record are left from a longer one.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, &'static str> {
        const DAMAGED: &str = "damaged";
        let rest = bytes.strip_prefix(FAMILY).ok_or(DAMAGED)?;
        let mut rest = rest.strip_prefix(FORMAT).ok_or("in a format that this version does not read")?;
        let mut json = Vec::new();
        if !record::read(&mut rest, &mut json).unwrap_or(false) {
            return Err(DAMAGED);
        }
        serde_json::from_slice(&json).map_err(|_| DAMAGED)
    }
}

#[cfg(test)]
mod tests {
    use super::super::identity::Print;
    use super::*;

    fn sample() -> Record {
        let mut part = Part::new(Some(500_000_000_000), Default::default());
        (0..500).for_each(|step| part.note(Print::new(step * 1_000_000_000, b"bytes")));
        Record { salt: 7, parts: vec![part], spooled: vec![0..9, 20..499_000_000_000], ..Record::default() }
    }

    #[test]
    fn the_record_of_500_gb_is_small() {
        let bytes = sample().encode().unwrap();
        assert!(bytes.len() < 4096);
        assert_eq!(Record::decode(&bytes), Ok(sample()));
    }

    #[test]
    fn mutation_never_yields_another_record() {
        let record = sample();
        snapdir_testkit::mutate(&[record.encode().unwrap()], |bytes| {
            assert!(Record::decode(bytes).ok().is_none_or(|read| read == record));
        });
    }

    #[test]
    fn mutation_under_a_valid_checksum_yields_a_record_that_can_be_used() {
        snapdir_testkit::mutate(&[serde_json::to_vec(&sample()).unwrap()], |json| {
            let mut bytes = [FAMILY, FORMAT].concat();
            record::append(&mut bytes, json);
            for mut part in Record::decode(&bytes).map(|read| read.parts).unwrap_or_default() {
                part.note(Print::new(5, b"more"));
                assert!(part.sample(12).iter().all(|print| print.range().end <= part.reached()));
            }
        });
    }
}
