//! `.packs` in a bucket: listing it, adding to it and merging its indexes.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashMap;
use snapdir_core::{ObjectId, StoreError};
use snapdir_net::Bucket;
use snapdir_util::fs::TempFile;

use crate::layout::index::{self, Place};
use crate::layout::{Name, PACKS, Result, merge};
use crate::remote::{Catalog, Listing};

pub(super) fn list(bucket: &Bucket) -> Result<Listing> {
    let (mut indexes, mut segments, folder) = (Vec::new(), HashMap::new(), format!("{PACKS}/"));
    for item in bucket.list(&folder)? {
        let file_name = item.path.strip_prefix(&folder).unwrap_or_default();
        segments.extend(Name::parse(file_name, ".pack").map(|name| (name, item.len)));
        indexes.extend(Name::parse(file_name, ".idx").map(Name::index_path));
    }
    Ok(Listing { indexes, segments: Some(segments) })
}

/// A writer's way to change the folder.
pub(super) struct Packs {
    pub bucket: Bucket,
    pub catalog: Arc<Catalog>,
    /// A local folder, on the file system of the cache.
    pub dir: PathBuf,
}

impl Packs {
    /// Uploads the sealed segment in the file `from`, and then its index.
    pub(super) fn add(&self, name: Name, from: &Path, entries: Vec<(ObjectId, Place)>) -> Result<()> {
        self.bucket.upload(&name.segment_path(), from, None)?;
        self.add_index(|file| index::write_unsorted(file, entries))
    }

    /// Merges small indexes, if there are enough. The new one is stored before the old ones go, so writers that do
    /// this at the same time leave at worst two copies of an entry.
    pub(super) fn merge(&self) -> Result<()> {
        self.catalog.refresh()?;
        let indexes = self.catalog.indexes()?;
        let sizes: Vec<_> = indexes.iter().rev().map(|remote| remote.index.entry_count()).collect();
        let chosen = &indexes[sizes.len() - merge::how_many(&sizes)..];
        if chosen.is_empty() {
            return Ok(());
        }
        let inputs: Vec<_> = chosen.iter().map(|remote| &remote.index).collect();
        self.add_index(|file| {
            chosen.iter().try_for_each(|remote| remote.make_local())?;
            merge::write(file, &inputs)
        })?;
        Ok(self.bucket.delete(&chosen.iter().map(|remote| remote.path.clone()).collect::<Vec<_>>())?)
    }

    /// A local file with what `fill` writes, to upload.
    pub(super) fn scratch(&self, fill: impl FnOnce(&TempFile) -> io::Result<()>) -> Result<TempFile> {
        let temp = TempFile::new(&self.dir).map_err(StoreError::io("write to", &self.dir))?;
        fill(&temp).map_err(StoreError::io("write", temp.path()))?;
        Ok(temp)
    }

    fn add_index(&self, fill: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        let path = Name::unique().index_path();
        let temp = self.scratch(|temp| fill(temp.file()))?;
        self.bucket.upload(&path, temp.path(), None)?;
        self.catalog.keep(&path, temp);
        Ok(())
    }
}
