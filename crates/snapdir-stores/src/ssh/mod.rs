//! A store on another host, reached by running snapdir there over ssh.
//!
//! Objects and manifests travel as pack streams through `send-pack` and `receive-pack`, which upstream snapdir has
//! too. Tags and listings need `serve` at the other end. All sessions share one login.

mod address;
mod download;
mod explain;
mod link;
mod master;
mod peer;
mod process;
mod protocol;
mod serve;
mod shell;
mod writer;

use std::str::FromStr;
use std::sync::Arc;

use snapdir_core::store::{SnapshotInfo, Visitor};
use snapdir_core::{
    Diagnose, ErrorClass, Manifest, ObjectId, Progress, SnapshotId, StoreError, StoreWriter, StreamStore, Tag,
};

pub use self::address::SshAddress;
use self::peer::Peer;
use self::protocol::{Info, Request};
pub use self::serve::serve;
use crate::OpenOptions;

type Result<T> = std::result::Result<T, StoreError>;

const SERVE_CAP: &str = "serve-1";
const EXTENSIONS_CAP: &str = "manifest-extensions";

/// What a program that offers `serve` announces beside [`snapdir_pack::WIRE_CAPS`].
pub const SERVE_CAPS: &[&str] = &[EXTENSIONS_CAP, SERVE_CAP];

const UPSTREAM_MAX_MANIFEST_BYTES: u64 = 64 << 20;

/// A store on an ssh host. No call on it may be made from an async task.
///
/// Questions and manifests are asked for again if the connection drops. A stream of objects is not:
/// [`copy_snapshot`](crate::copy_snapshot) does that, since only it knows what is still missing.
pub struct SshStore {
    peer: Peer,
    expected_source: Option<String>,
}

impl SshStore {
    /// Logs in with the system's `ssh`, which may prompt on the terminal, and asks what the peer can do.
    pub fn connect(address: &SshAddress, options: &OpenOptions) -> Result<Self> {
        Peer::connect(address, options).map(|peer| Self { peer, expected_source: None })
    }

    /// Says what source commits will name, so that the manifest can go in one stream with the objects.
    #[must_use]
    pub fn expecting_source(self, source: Option<String>) -> Self {
        Self { expected_source: source, ..self }
    }

    /// Whether the peer keeps tags and lists snapshots. Upstream snapdir does neither.
    pub fn keeps_tags(&self) -> bool {
        self.peer.can(SERVE_CAP)
    }

    /// Fails if the peer would refuse `manifest`, which is best known before its objects are sent.
    pub fn check_accepts(&self, manifest: &Manifest) -> Result<()> {
        if !self.peer.can(EXTENSIONS_CAP) && manifest.uses_extensions() {
            let what = "lacks the manifest extensions for symlinks and for names that are not plain UTF-8, which \
                        this snapshot needs";
            return Err(self.peer.lacks(what, ""));
        }
        if !self.peer.can(SERVE_CAP) && manifest.text_len() > UPSTREAM_MAX_MANIFEST_BYTES {
            return Err(self.peer.lacks("takes no manifest above 64 MiB, and this snapshot's is larger", ""));
        }
        Ok(())
    }

    fn parse<T: FromStr>(&self, answer: &str) -> Result<T> {
        answer.parse().map_err(|_| self.peer.nonsense(answer))
    }

    fn ask_for_id(&self, request: &Request) -> Result<Option<SnapshotId>> {
        self.peer.ask::<Option<String>>(request)?.map(|id| self.parse(&id)).transpose()
    }
}

impl StreamStore for SshStore {
    fn location(&self) -> String {
        self.peer.link.address.to_string()
    }

    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.peer.retrying(|| self.peer.missing(ids, false))
    }

    fn read_objects(&self, ids: &[ObjectId], visit: &mut Visitor<'_>) -> Result<()> {
        download::objects(&self.peer, ids, visit)
    }

    fn manifest(&self, id: &SnapshotId) -> Result<Option<Manifest>> {
        self.peer.retrying(|| download::manifest(&self.peer, id))
    }

    fn has_snapshot(&self, id: &SnapshotId) -> Result<bool> {
        if self.peer.can(SERVE_CAP) {
            self.peer.ask(&Request::HasSnapshot { id: id.to_string() })
        } else {
            Ok(self.manifest(id)?.is_some())
        }
    }

    fn snapshots(&self) -> Result<Vec<SnapshotId>> {
        self.peer.ask::<Vec<String>>(&Request::Snapshots)?.iter().map(|id| self.parse(id)).collect()
    }

    fn snapshot_info(&self, id: &SnapshotId) -> Result<Option<SnapshotInfo>> {
        if self.peer.can(SERVE_CAP) {
            Ok(self.peer.ask::<Option<Info>>(&Request::Info { id: id.to_string() })?.map(Info::into))
        } else {
            Ok(self.manifest(id)?.as_ref().map(SnapshotInfo::of))
        }
    }

    fn tag(&self, tag: &Tag) -> Result<Option<SnapshotId>> {
        self.ask_for_id(&Request::Tag { name: tag.to_string() })
    }

    fn tags(&self) -> Result<Vec<(Tag, SnapshotId)>> {
        let tags: Vec<(String, String)> = self.peer.ask(&Request::Tags)?;
        tags.iter().map(|(tag, id)| Ok((self.parse(tag)?, self.parse(id)?))).collect()
    }

    fn set_tag(&self, tag: &Tag, id: &SnapshotId, replace: bool) -> Result<()> {
        match self.ask_for_id(&Request::SetTag { name: tag.to_string(), id: id.to_string(), replace }) {
            Ok(None) => Ok(()),
            Ok(Some(current)) => Err(StoreError::TagExists { tag: tag.clone(), current }),
            Err(error) if error.class() == ErrorClass::NotFound && !self.has_snapshot(id)? => {
                Err(StoreError::NoSnapshot { store: self.location(), name: id.to_string() })
            }
            Err(error) => Err(error),
        }
    }

    fn remove_tag(&self, tag: &Tag) -> Result<bool> {
        self.peer.ask(&Request::RemoveTag { name: tag.to_string() })
    }

    fn writer(&self, _: &Arc<Progress>) -> Result<Box<dyn StoreWriter + '_>> {
        Ok(Box::new(writer::Writer::new(self)))
    }

    fn hold(&self, _: &Progress) -> Result<Box<dyn Send + Sync + '_>> {
        Ok(Box::new(self.peer.hold()?))
    }
}
