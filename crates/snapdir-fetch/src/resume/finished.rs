//! What a finished download gave, so that asking for it again costs one conditional request, or none.
//!
//! A file starts with the hashes that it needs, by which gc knows when it is of no more use (`spec/store.md`).

use std::fs::{self, File};
use std::io::BufReader;
use std::path::PathBuf;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use snapdir_core::{Level, ObjectId, Progress};
use snapdir_net::Version;
use snapdir_util::fs::{parent, write_atomic};
use snapdir_util::record;

use super::Hints;
use crate::Digests;
use crate::extract::Event;

const MAGIC: &[u8] = b"snapdir download 1\n";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Finished {
    pub version: Option<Version>,
    /// Those that were computed.
    pub digests: Digests,
    /// The name of the one file that it gave, unless it was an archive.
    pub file_name: Option<Vec<u8>>,
    /// Whether it was unpacked or decompressed.
    pub extracted: bool,
    /// The snapshot, of a source that was fetched alone.
    pub snapshot: Option<String>,
    /// The entries, of a source in a list.
    #[serde(skip)]
    pub events: Vec<u8>,
    #[serde(skip)]
    pub written: Option<SystemTime>,
}

impl Finished {
    /// The object of each file of a source in a list.
    pub(crate) fn objects(&self) -> impl Iterator<Item = ObjectId> {
        Event::decode_all(&self.events).filter_map(|event| Some(event?.object()?.0))
    }
}

/// Which kind of record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shelf {
    /// Of a list that is not finished. It is believed without a request.
    Pending,
    /// Of a fetch that was committed.
    Committed,
}

/// Failing to keep a record costs a download later, and never fails the fetch that is done.
pub(crate) struct Records<'a> {
    pub hints: &'a Hints,
    pub progress: &'a Progress,
}

impl Records<'_> {
    fn path(&self, shelf: Shelf, key: &str) -> PathBuf {
        // Pending ones lie beside the partial downloads, and expire with them.
        match shelf {
            Shelf::Pending => self.hints.dir.join("partial").join(format!("{key}.done")),
            Shelf::Committed => self.hints.dir.join("urls").join(key),
        }
    }

    pub(crate) fn load(&self, shelf: Shelf, key: &str) -> Option<Finished> {
        let file = File::open(self.path(shelf, key)).ok()?;
        let (mut input, mut head, mut events) = (BufReader::new(&file), Vec::new(), Vec::new());
        let whole = record::read(&mut input, &mut Vec::new()).ok()?
            && record::read(&mut input, &mut head).ok()?
            && record::read(&mut input, &mut events).ok()?;
        let parsed =
            head.strip_prefix(MAGIC).filter(|_| whole).and_then(|json| serde_json::from_slice(json).ok());
        if parsed.is_none() {
            self.progress
                .say(Level::Notice, "dropped the record of an earlier download: it is damaged or too new");
            self.remove(shelf, key);
        }
        Some(Finished { events, written: file.metadata().and_then(|m| m.modified()).ok(), ..parsed? })
    }

    pub(crate) fn save(&self, shelf: Shelf, key: &str, finished: &Finished) {
        let (path, mut bytes) = (self.path(shelf, key), Vec::new());
        let snapshot = finished.snapshot.iter().filter_map(|id| id.parse().ok());
        let needs: Vec<u8> = snapshot.chain(finished.objects()).flat_map(|id| *id.as_bytes()).collect();
        record::append(&mut bytes, &needs);
        record::append(&mut bytes, &[MAGIC, serde_json::json!(finished).to_string().as_bytes()].concat());
        record::append(&mut bytes, &finished.events);
        let written = write_atomic(&path, &bytes);
        if let Err(error) =
            written.or_else(|_| fs::create_dir_all(parent(&path)).and_then(|()| write_atomic(&path, &bytes)))
        {
            self.progress.say(Level::Detail, format_args!("cannot keep a record of the download: {error}"));
        }
    }

    /// Turns a pending record into one that takes a conditional request.
    pub(crate) fn promote(&self, key: &str) {
        let (from, to) = (self.path(Shelf::Pending, key), self.path(Shelf::Committed, key));
        let _ = fs::rename(&from, &to)
            .or_else(|_| fs::create_dir_all(parent(&to)).and_then(|()| fs::rename(&from, &to)));
    }

    /// Makes the records so far survive a power cut, where one call can.
    pub(crate) fn sync(&self) {
        let _ = File::open(&self.hints.dir).and_then(|dir| snapdir_util::os::sync_file_system(&dir));
    }

    pub(crate) fn remove(&self, shelf: Shelf, key: &str) {
        let _ = fs::remove_file(self.path(shelf, key));
    }
}
