//! Reading from a peer through `send-pack`. It is not trusted: it must send just what was asked, in that order.

use hashbrown::HashSet;
use snapdir_core::store::Visitor;
use snapdir_core::{Diagnose, ErrorClass, Manifest, ObjectId, SnapshotId, StoreError};
use snapdir_pack::{PackFormat, PackSink, Payload, read_pack};

use super::peer::{Peer, send_ids};
use super::{Result, SERVE_CAP};

struct Expecting<'a, 'v> {
    peer: &'a Peer,
    /// The objects that are still to come.
    ids: &'a [ObjectId],
    visit: &'a mut Visitor<'v>,
    manifest_id: Option<SnapshotId>,
    manifest: Option<Manifest>,
    /// Whether the command's failure, rather than ours, ended the stream.
    peer_failed: bool,
}

impl Expecting<'_, '_> {
    fn check(&self, kind: &str, expected: Option<ObjectId>, found: Option<ObjectId>) -> Result<()> {
        if expected == found {
            return Ok(());
        }
        let show = |id: Option<ObjectId>| id.map_or(format!("no {kind}"), |id| format!("the {kind} {id}"));
        Err(StoreError::Malformed {
            what: format!("the stream from {}", self.peer.link.address),
            reason: format!("expected {}, found {}", show(expected), show(found)),
        })
    }

    fn receive(&mut self) -> Result<()> {
        let format = match self.peer.format() {
            PackFormat::Plain => "v1",
            PackFormat::Adaptive if self.peer.can(SERVE_CAP) => "auto",
            _ => "zstd",
        };
        let manifest_id = self.manifest_id.map(|id| id.to_string());
        let mut words = vec!["send-pack", "--ids", "-", "--pack-format", format];
        words.extend(manifest_id.iter().flat_map(|id| ["--manifest-id", id]));
        let mut process = self.peer.run(&words)?;
        send_ids(&mut process, self.ids)?;
        match read_pack(process.output()?, self) {
            Err(StoreError::Truncated { .. }) => {
                self.peer_failed = true;
                Err(process.why_it_ended())
            }
            other => other.map(drop),
        }
    }
}

impl PackSink for Expecting<'_, '_> {
    fn object(&mut self, payload: Payload<'_>) -> Result<bool> {
        let (id, size) = (payload.id(), payload.size());
        self.check("object", self.ids.first().copied(), Some(id))?;
        payload.read(|body| (self.visit)(&id, size, body))?;
        self.ids.split_off_first();
        Ok(true)
    }

    fn manifest(&mut self, payload: Payload<'_>) -> Result<()> {
        let id = payload.id();
        self.check("manifest", self.manifest_id, Some(id))?;
        self.manifest = Some(payload.read(|body| Manifest::read(&id, body))?);
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.check("object", self.ids.first().copied(), None)?;
        self.check("manifest", self.manifest_id, self.manifest.as_ref().map(Manifest::id))
    }
}

pub(super) fn manifest(peer: &Peer, id: &SnapshotId) -> Result<Option<Manifest>> {
    let visit = &mut |_: &ObjectId, _, _: &mut dyn std::io::BufRead| Ok(());
    let mut sink =
        Expecting { peer, ids: &[], visit, manifest_id: Some(*id), manifest: None, peer_failed: false };
    match sink.receive() {
        Err(error) if sink.peer_failed && error.class() == ErrorClass::NotFound => Ok(None),
        other => other.map(|()| sink.manifest),
    }
}

pub(super) fn objects(peer: &Peer, mut ids: &[ObjectId], visit: &mut Visitor<'_>) -> Result<()> {
    while !ids.is_empty() {
        // A stream has each object once, so one that is asked for again starts another.
        let mut seen = HashSet::new();
        let (distinct, rest) = ids.split_at(ids.iter().take_while(|id| seen.insert(*id)).count());
        drop(seen);
        let mut sink =
            Expecting { peer, ids: distinct, visit, manifest_id: None, manifest: None, peer_failed: false };
        match sink.receive() {
            Err(error) if sink.peer_failed => return Err(peer.name_missing(error, sink.ids)),
            other => other?,
        }
        ids = rest;
    }
    Ok(())
}
