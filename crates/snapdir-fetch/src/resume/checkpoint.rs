//! A checkpoint: where each unfinished unit stands, and how much of the journal leads up to there.
//!
//! *Quick* ones are written many times a second without a sync, to two files in turn, and outlast a kill. The
//! *durable* one is written after all that it names was synced, and outlasts a power cut.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::BufReader;
use std::path::Path;

use serde::{Deserialize, Serialize};
use snapdir_core::{ObjectId, StoreError};
use snapdir_util::fs::optional;
use snapdir_util::record::{self, Fields, put_sized};

use super::journal::{self, Prefix};
use crate::archive::Position;
use crate::format::Layout;
use crate::source::Digester;

const MAGIC: &[u8] = b"snapdir checkpoint 1\n";
pub(super) const QUICK: [&str; 2] = ["checkpoint-a", "checkpoint-b"];
pub(super) const DURABLE: &str = "checkpoint";

/// What stays the same throughout one pass over a source.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Context {
    /// The version of the source that was read.
    pub identity: String,
    pub layout: Layout,
    /// The name of a single file, which a server may not suggest the same way twice.
    pub name: Vec<u8>,
    /// Placeholders of left-out members whose content a hard link needs.
    pub linked: Vec<[u8; 32]>,
}

/// A large member that is partly staged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct InFlight {
    pub path: Vec<u8>,
    pub mode: u32,
    /// Where its content starts, should the staged bytes be lost.
    pub start: Position,
    /// The hash and length of what is staged. `None` if the store cannot resume it.
    pub mark: Option<(ObjectId, u64)>,
    /// Whether that is all of it, so that it may have been filed since.
    pub complete: bool,
}

/// Where a unit stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Point {
    pub position: Position,
    pub member: Option<InFlight>,
}

#[derive(Clone)]
pub(crate) struct Checkpoint {
    /// Counts up through a fetch, so the highest is the latest.
    pub sequence: u64,
    pub context: Context,
    pub journal: Prefix,
    pub digester: Digester,
    /// Where reading will go on.
    pub source_offset: u64,
    pub points: BTreeMap<usize, Point>,
}

impl Checkpoint {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        for number in [self.sequence, self.journal.len, self.journal.crc.into(), self.source_offset] {
            out.extend(number.to_le_bytes());
        }
        put_sized(&mut out, serde_json::json!(self.context).to_string().as_bytes());
        self.digester.encode(&mut out);
        for (&unit, point) in &self.points {
            out.extend((unit as u64).to_le_bytes());
            put_sized(&mut out, &point.position.to_bytes());
            out.push(point.member.is_some().into());
            if let Some(member) = &point.member {
                put_sized(&mut out, &member.path);
                put_sized(&mut out, &member.start.to_bytes());
                out.extend(member.mode.to_le_bytes());
                out.extend([u8::from(member.complete), member.mark.is_some().into()]);
                out.extend(
                    member
                        .mark
                        .iter()
                        .flat_map(|(id, len)| [&id.as_bytes()[..], &len.to_le_bytes()].concat()),
                );
            }
        }
        let mut framed = Vec::with_capacity(out.len() + record::OVERHEAD);
        record::append(&mut framed, &out);
        framed
    }

    fn decode(payload: &[u8]) -> Option<Self> {
        let mut fields = Fields(payload.strip_prefix(MAGIC)?);
        let (sequence, len, crc, source_offset) =
            (fields.u64()?, fields.u64()?, fields.u64()?, fields.u64()?);
        let context = serde_json::from_slice(fields.sized()?).ok()?;
        let (digester, mut points) = (Digester::decode(&mut fields)?, BTreeMap::new());
        while !fields.0.is_empty() {
            let (unit, position) = (fields.u64()?, Position::from_bytes(fields.sized()?)?);
            let member = if fields.u8()? == 0 { None } else { Some(decode_member(&mut fields)?) };
            points.insert(unit as usize, Point { position, member });
        }
        Some(Self {
            sequence,
            context,
            journal: Prefix { len, crc: crc as u32 },
            digester,
            source_offset,
            points,
        })
    }

    /// The sound checkpoints in `dir`, the latest first, and whether there is any trace of one.
    pub(crate) fn load_all(dir: &Path) -> (Vec<Self>, bool) {
        let files: Vec<_> =
            QUICK.iter().chain([&DURABLE]).filter_map(|name| File::open(dir.join(name)).ok()).collect();
        let read = |file: &File| {
            let mut payload = Vec::new();
            record::read(&mut BufReader::new(file), &mut payload).ok()?.then(|| Self::decode(&payload))?
        };
        let mut sound: Vec<_> = files.iter().filter_map(read).collect();
        sound.sort_by_key(|checkpoint| std::cmp::Reverse(checkpoint.sequence));
        sound.dedup_by_key(|checkpoint| checkpoint.sequence);
        (sound, !files.is_empty() || dir.join(journal::FILE_NAME).exists())
    }

    /// Removes every checkpoint in `dir`, and the journal.
    pub(crate) fn remove_all(dir: &Path) -> Result<(), StoreError> {
        QUICK.iter().chain([&DURABLE, &journal::FILE_NAME]).map(|name| dir.join(name)).try_for_each(|path| {
            optional(fs::remove_file(&path)).map(drop).map_err(StoreError::io("remove", &path))
        })
    }
}

fn decode_member(fields: &mut Fields<'_>) -> Option<InFlight> {
    let (path, start, mode) =
        (fields.sized()?.to_vec(), Position::from_bytes(fields.sized()?)?, fields.u32()?);
    let (complete, marked) = (fields.u8()? != 0, fields.u8()? != 0);
    let mark = if marked { Some((ObjectId::from_bytes(fields.array()?), fields.u64()?)) } else { None };
    Some(InFlight { path, mode, start, mark, complete })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Digests;
    use crate::extract::{Event, What};

    #[test]
    fn mutation_of_a_checkpoint_or_of_events_never_panics() {
        let mut bytes = vec![1];
        bytes.resize(37, 0);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        let position = Position::from_bytes(&bytes).unwrap();
        let mark = Some((ObjectId::of(b"x"), 1));
        let member = Some(InFlight {
            path: b"a/b".to_vec(),
            mode: 0o644,
            start: position.clone(),
            mark,
            complete: true,
        });
        let checkpoint = Checkpoint {
            sequence: 7,
            context: Context {
                identity: "v".into(),
                layout: Layout::Zip,
                name: b"n".to_vec(),
                linked: vec![[1; 32]],
            },
            journal: Prefix { len: 9, crc: 3 },
            digester: Digester::new(&Digests::default(), true),
            source_offset: 5,
            points: [(2, Point { position, member })].into(),
        };
        let payload = checkpoint.encode().split_off(record::OVERHEAD);
        assert_eq!(Checkpoint::decode(&payload).unwrap().encode(), checkpoint.encode());
        let mut events = Vec::new();
        for what in [What::Dir, What::File(ObjectId::of(b""), 0), What::HardLink(b"a")] {
            Event { path: b"b", mode: 0o755, what }.encode(&mut events);
        }
        snapdir_testkit::mutate(&[payload, events], |damaged| {
            if let Some(decoded) = Checkpoint::decode(damaged) {
                assert!(Checkpoint::decode(&decoded.encode()[record::OVERHEAD..]).is_some());
            }
            assert!(Event::decode_all(damaged).count() <= damaged.len());
        });
    }
}
