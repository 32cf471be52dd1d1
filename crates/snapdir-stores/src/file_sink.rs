//! Filing a pack stream in a local store, in constant memory until the stream has ended well.

use std::io::{BufReader, Seek, Write};
use std::sync::Arc;

use snapdir_core::store::for_each_piece;
use snapdir_core::{Manifest, Progress, SnapshotId, StoreError};
use snapdir_pack::{PackSink, Payload, StreamSink};
use snapdir_util::fs::TempFile;

use crate::FileStore;

/// Like [`StreamSink`], but the manifest waits on the store's disk, and is parsed only after the stream's end.
///
/// ```
/// use snapdir_core::{ObjectId, StreamStore};
/// use snapdir_stores::{FileSink, FileStore};
///
/// # let scratch = tempfile::tempdir()?;
/// let (store, id) = (FileStore::open(scratch.path())?, ObjectId::of(b"foo\n"));
/// let stream = format!("SNAPPACK 1\nobj {id} 4\nfoo\nend\n");
/// snapdir_pack::read_pack(stream.as_bytes(), &mut FileSink::new(&store, &Default::default())?)?;
/// assert_eq!(store.missing(&[id])?, []);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct FileSink<'a> {
    store: &'a FileStore,
    objects: StreamSink<'a>,
    staged: Option<(SnapshotId, TempFile)>,
}

impl<'a> FileSink<'a> {
    /// Starts writing to `store`. `progress` counts the objects, and can stop the stream.
    pub fn new(store: &'a FileStore, progress: &Arc<Progress>) -> Result<Self, StoreError> {
        Ok(Self { store, objects: StreamSink::new(store, progress)?, staged: None })
    }

    /// See [`StreamSink::require_manifest`].
    #[must_use]
    pub fn require_manifest(self, required: Option<SnapshotId>) -> Self {
        Self { objects: self.objects.require_manifest(required), ..self }
    }

    /// See [`StreamSink::source`].
    #[must_use]
    pub fn source(self, source: Option<String>) -> Self {
        Self { objects: self.objects.source(source), ..self }
    }
}

impl PackSink for FileSink<'_> {
    fn object(&mut self, payload: Payload<'_>) -> Result<bool, StoreError> {
        self.objects.object(payload)
    }

    fn manifest(&mut self, payload: Payload<'_>) -> Result<(), StoreError> {
        let (id, temp) = (payload.id(), self.store.temp_file()?);
        let write = |piece: &[u8]| temp.file().write_all(piece).map_err(StoreError::io("write", temp.path()));
        payload.read(|body| for_each_piece(body, write))?;
        self.staged = Some((id, temp));
        Ok(())
    }

    fn finish(&mut self) -> Result<(), StoreError> {
        // The file is gone before the commit, whose sync would otherwise write it out.
        let manifest = self.staged.take().map(|(id, temp)| {
            temp.file().rewind().map_err(StoreError::io("read", temp.path()))?;
            Manifest::read(&id, &mut BufReader::with_capacity(256 << 10, temp.file()))
        });
        self.objects.finish_with(manifest.transpose()?.as_ref())
    }
}
