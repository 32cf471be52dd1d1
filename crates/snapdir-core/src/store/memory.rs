//! A store in memory: the shortest implementation of the traits, for examples and tests.

use std::collections::BTreeMap;
use std::io::BufRead;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Result, Staging, StoreWriter, StreamStore, Tag, Verified, Visitor, for_each_piece};
use crate::{Hashed, Manifest, ObjectId, Progress, SnapshotId, StoreError};

/// A store that lasts as long as the value does.
#[derive(Debug, Default)]
pub struct MemoryStore {
    objects: Mutex<BTreeMap<ObjectId, Arc<[u8]>>>,
    manifests: Mutex<BTreeMap<SnapshotId, Manifest>>,
    tags: Mutex<BTreeMap<Tag, SnapshotId>>,
}

impl MemoryStore {
    fn lacks(&self, id: ObjectId) -> StoreError {
        StoreError::MissingObject { store: self.location(), id }
    }
}

impl StreamStore for MemoryStore {
    fn location(&self) -> String {
        "in memory".to_owned()
    }

    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        let objects = self.objects.lock();
        Ok(ids.iter().filter(|id| !objects.contains_key(id)).copied().collect())
    }

    fn read_objects(&self, ids: &[ObjectId], visit: &mut Visitor<'_>) -> Result<()> {
        ids.iter().try_for_each(|id| {
            let bytes = self.objects.lock().get(id).cloned().ok_or_else(|| self.lacks(*id))?;
            visit(id, bytes.len() as u64, &mut &bytes[..])
        })
    }

    fn manifest(&self, id: &SnapshotId) -> Result<Option<Manifest>> {
        Ok(self.manifests.lock().get(id).cloned())
    }

    fn snapshots(&self) -> Result<Vec<SnapshotId>> {
        Ok(self.manifests.lock().keys().copied().collect())
    }

    fn tag(&self, tag: &Tag) -> Result<Option<SnapshotId>> {
        Ok(self.tags.lock().get(tag).copied())
    }

    fn tags(&self) -> Result<Vec<(Tag, SnapshotId)>> {
        Ok(self.tags.lock().clone().into_iter().collect())
    }

    fn set_tag(&self, tag: &Tag, id: &SnapshotId, replace: bool) -> Result<()> {
        let mut tags = self.tags.lock();
        if let Some(&current) = tags.get(tag).filter(|&current| current != id && !replace) {
            return Err(StoreError::TagExists { tag: tag.clone(), current });
        }
        tags.insert(tag.clone(), *id);
        Ok(())
    }

    fn remove_tag(&self, tag: &Tag) -> Result<bool> {
        Ok(self.tags.lock().remove(tag).is_some())
    }

    fn writer(&self, _: &Arc<Progress>) -> Result<Box<dyn StoreWriter + '_>> {
        Ok(Box::new(Writer(self)))
    }
}

struct Writer<'a>(&'a MemoryStore);

impl StoreWriter for Writer<'_> {
    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.0.missing(ids)
    }

    fn put_object(&self, id: &ObjectId, len: u64, body: &mut dyn BufRead) -> Result<bool> {
        let mut staged = Staged(self, Vec::new());
        for_each_piece(&mut Verified::new(body, *id, len), |piece| staged.write(piece))?;
        Ok(self.0.objects.lock().insert(*id, staged.1.into()).is_none())
    }

    fn stage(&self, _: Option<&str>) -> Result<Box<dyn Staging + '_>> {
        Ok(Box::new(Staged(self, Vec::new())))
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn commit(&self, manifest: &Manifest, _: Option<&str>) -> Result<()> {
        if let Some(&id) = self.missing(&manifest.objects())?.first() {
            return Err(self.0.lacks(id));
        }
        self.0.manifests.lock().insert(manifest.id(), manifest.clone());
        Ok(())
    }
}

struct Staged<'a>(&'a dyn StoreWriter, Vec<u8>);

impl Staging for Staged<'_> {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.1.extend_from_slice(bytes);
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<(ObjectId, u64)> {
        let object = Hashed::new(&self.1);
        self.0.put_hashed(&object)?;
        Ok((object.id(), self.1.len() as u64))
    }
}
