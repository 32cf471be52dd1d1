//! Where the records of a stream go.

use std::sync::Arc;
use std::time::{Duration, Instant};

use snapdir_core::{ErrorClass, Failure, Manifest, Progress, SnapshotId, StoreWriter, StreamStore};

use crate::{Payload, Result};

/// How much of a long transfer a power cut may undo.
const SYNC_INTERVAL: Duration = Duration::from_secs(30);

/// Takes the records that [`read_pack`](crate::read_pack) finds. A payload that it leaves unread is still checked.
///
/// ```
/// use snapdir_core::StoreError;
/// use snapdir_pack::{PackSink, Payload, read_pack};
///
/// /// Checks a stream and keeps nothing.
/// struct Check;
///
/// impl PackSink for Check {
///     fn object(&mut self, _: Payload<'_>) -> Result<bool, StoreError> {
///         Ok(false)
///     }
///     fn manifest(&mut self, _: Payload<'_>) -> Result<(), StoreError> {
///         Ok(())
///     }
///     fn finish(&mut self) -> Result<(), StoreError> {
///         Ok(())
///     }
/// }
///
/// let stream = format!("SNAPPACK 1\nobj {} 4\nfoo\nend\n", "0".repeat(64));
/// assert!(matches!(read_pack(stream.as_bytes(), &mut Check), Err(StoreError::Integrity { .. })));
/// ```
pub trait PackSink {
    /// Takes an object, and returns whether it was new.
    fn object(&mut self, payload: Payload<'_>) -> Result<bool>;

    /// Takes the manifest, which must not become visible yet.
    fn manifest(&mut self, payload: Payload<'_>) -> Result<()>;

    /// The stream has ended well: makes the objects durable, then commits the manifest if there was one.
    fn finish(&mut self) -> Result<()>;
}

/// Files a stream in any store. It keeps the manifest in memory until the stream ends.
pub struct StreamSink<'a> {
    writer: Box<dyn StoreWriter + 'a>,
    progress: Arc<Progress>,
    required: Option<SnapshotId>,
    source: Option<String>,
    manifest: Option<Manifest>,
    synced: Instant,
}

impl<'a> StreamSink<'a> {
    /// Starts writing to `store`. `progress` counts the objects, and can stop the stream between two.
    pub fn new(store: &'a dyn StreamStore, progress: &Arc<Progress>) -> Result<Self> {
        let (writer, progress) = (store.writer(progress)?, Arc::clone(progress));
        Ok(Self { writer, progress, required: None, source: None, manifest: None, synced: Instant::now() })
    }

    /// With an ID, fails and commits nothing unless the stream carries that manifest.
    #[must_use]
    pub fn require_manifest(self, required: Option<SnapshotId>) -> Self {
        Self { required, ..self }
    }

    /// Sets where the snapshot is recorded to have come from. It must hold no secret.
    #[must_use]
    pub fn source(self, source: Option<String>) -> Self {
        Self { source, ..self }
    }

    /// Commits `manifest`, or without one makes the objects durable. A sink that wraps this one and stages the
    /// manifest elsewhere calls this in place of [`PackSink::finish`].
    #[doc(hidden)]
    pub fn finish_with(&mut self, manifest: Option<&Manifest>) -> Result<()> {
        let found = manifest.map(Manifest::id);
        if let Some(required) = self.required.filter(|&required| Some(required) != found) {
            let found = found.map_or("none".to_owned(), |id| id.to_string());
            let message = format!("expected the manifest {required} in the pack stream, found {found}");
            let hint = format!("send it with `snapdir send-pack {required}`");
            return Err(Failure::new(ErrorClass::Integrity, message).with_hint(hint).into());
        }
        match manifest {
            Some(manifest) => self.writer.commit(manifest, self.source.as_deref()),
            None => self.writer.sync(),
        }
    }
}

impl PackSink for StreamSink<'_> {
    fn object(&mut self, payload: Payload<'_>) -> Result<bool> {
        self.progress.check()?;
        let size = payload.size();
        let new = payload.put(&*self.writer)?;
        self.progress.files.add(1);
        self.progress.bytes.add(size);
        if self.synced.elapsed() > SYNC_INTERVAL {
            self.writer.sync()?;
            self.synced = Instant::now();
        }
        Ok(new)
    }

    fn manifest(&mut self, payload: Payload<'_>) -> Result<()> {
        let id = payload.id();
        self.manifest = Some(payload.read(|body| Manifest::read(&id, body))?);
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        let manifest = self.manifest.take();
        self.finish_with(manifest.as_ref())
    }
}
