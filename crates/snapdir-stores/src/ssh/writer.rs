//! Writing to a peer through `receive-pack`. Objects go into one open stream, and count as filed only once the
//! peer has ended that stream with success.

use std::io::{BufRead, BufReader, Seek, Write};

use hashbrown::HashMap;
use parking_lot::Mutex;
use snapdir_core::store::{Verified, for_each_piece};
use snapdir_core::{Manifest, ObjectId, Staging, StoreError, StoreWriter};
use snapdir_pack::{PackFormat, PackWriter};
use tempfile::SpooledTempFile;

use super::peer::{Hold, Peer};
use super::process::Process;
use super::{Result, SERVE_CAP, SshStore};

/// A staged object larger than this waits in a temporary file.
const SPOOL_MEMORY_BYTES: usize = 1 << 20;

pub(super) struct Writer<'a> {
    store: &'a SshStore,
    state: Mutex<State>,
    _hold: Hold<'a>,
}

struct State {
    stream: Option<PackWriter<Process>>,
    format: PackFormat,
    /// Objects that the peer said it lacks, so that sending one needs no question.
    lacking: HashMap<Key, Stage>,
}

/// Half a hash, to save memory. Should two ever agree, the peer refuses the commit.
type Key = [u8; 16];

fn key(id: &ObjectId) -> Key {
    id.as_bytes().first_chunk().copied().unwrap_or_default()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Wanted,
    InOpenStream,
}

impl State {
    fn forget_stream(&mut self) {
        self.lacking.retain(|_, stage| *stage == Stage::Wanted);
    }

    /// Takes the open stream, or starts one whose manifest will be recorded with `source`.
    fn take_stream(&mut self, peer: &Peer, source: Option<&str>) -> Result<PackWriter<Process>> {
        if let Some(stream) = self.stream.take() {
            return Ok(stream);
        }
        let flag = source.filter(|_| peer.can(SERVE_CAP)).map(|source| format!("--source={source}"));
        let words = [&["receive-pack"], flag.as_deref().as_slice()].concat();
        PackWriter::new(peer.run(&words)?, self.format)
    }

    fn end(&mut self, mut stream: PackWriter<Process>, manifest: Option<&Manifest>) -> Result<()> {
        self.forget_stream();
        if stream.finish(manifest)?.slow_link {
            self.format = PackFormat::Zstd;
        }
        // Success counts only if it is our command that ran.
        stream.get_mut().close_input();
        stream.get_mut().output()?;
        stream.get_mut().finish()
    }

    fn end_open_stream(&mut self) -> Result<()> {
        self.stream.take().map_or(Ok(()), |stream| self.end(stream, None))
    }
}

impl<'a> Writer<'a> {
    pub(super) fn new(store: &'a SshStore) -> Self {
        let state = State { stream: None, format: store.peer.format(), lacking: HashMap::new() };
        Self { store, state: Mutex::new(state), _hold: store.peer.keep_locks() }
    }

    fn ask(&self, state: &mut State, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        let mut missing = self.store.peer.missing(ids, true)?;
        state.lacking.reserve(missing.len().saturating_sub(state.lacking.len()));
        missing.retain(|id| *state.lacking.entry(key(id)).or_insert(Stage::Wanted) == Stage::Wanted);
        Ok(missing)
    }
}

impl StoreWriter for Writer<'_> {
    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.ask(&mut self.state.lock(), ids)
    }

    fn put_object(&self, id: &ObjectId, len: u64, body: &mut dyn BufRead) -> Result<bool> {
        let state = &mut *self.state.lock();
        if state.lacking.get(&key(id)) != Some(&Stage::Wanted) && self.ask(state, &[*id])?.is_empty() {
            let body = &mut Verified::new(body, *id, len);
            return for_each_piece(body, |_| Ok(())).map(|()| false);
        }
        let mut stream = state.take_stream(&self.store.peer, self.store.expected_source.as_deref())?;
        if let Err(error) = stream.object(id, len, body) {
            // The peer keeps the objects before this one. It is waited for, so that the next answer counts them.
            state.forget_stream();
            stream.abandon();
            if stream.get_mut().is_connected() {
                let _ = stream.get_mut().finish();
            }
            return Err(error);
        }
        state.stream = Some(stream);
        state.lacking.insert(key(id), Stage::InOpenStream);
        Ok(true)
    }

    fn stage(&self, _: Option<&str>) -> Result<Box<dyn Staging + '_>> {
        let spool = SpooledTempFile::new(SPOOL_MEMORY_BYTES);
        Ok(Box::new(Staged { writer: self, spool, hasher: blake3::Hasher::new() }))
    }

    fn flush(&self) -> Result<()> {
        self.sync()
    }

    fn sync(&self) -> Result<()> {
        self.state.lock().end_open_stream()
    }

    fn commit(&self, manifest: &Manifest, source: Option<&str>) -> Result<()> {
        let (peer, state) = (&self.store.peer, &mut *self.state.lock());
        self.store.check_accepts(manifest)?;
        if source != self.store.expected_source.as_deref() || !peer.can(SERVE_CAP) {
            state.end_open_stream()?;
        }
        // Upstream commits a manifest without looking for its objects.
        if !peer.can(SERVE_CAP)
            && let Some(&id) = peer.missing(&manifest.objects(), true)?.first()
        {
            return Err(StoreError::MissingObject { store: peer.link.address.to_string(), id });
        }
        let stream = state.take_stream(peer, source)?;
        state.end(stream, Some(manifest)).map_err(|error| peer.name_missing(error, &manifest.objects()))
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        let _ = self.sync();
    }
}

/// A record needs its hash and length first, so the object waits here until it is whole.
struct Staged<'a> {
    writer: &'a Writer<'a>,
    spool: SpooledTempFile,
    hasher: blake3::Hasher,
}

fn spool_error(error: std::io::Error) -> StoreError {
    StoreError::io("keep an object in", &std::env::temp_dir())(error)
}

impl Staging for Staged<'_> {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.hasher.update(bytes);
        self.spool.write_all(bytes).map_err(spool_error)
    }

    fn finish(mut self: Box<Self>) -> Result<(ObjectId, u64)> {
        let (id, len) = (ObjectId::from_bytes(self.hasher.finalize().into()), self.hasher.count());
        self.spool.rewind().map_err(spool_error)?;
        self.writer.put_object(&id, len, &mut BufReader::with_capacity(256 << 10, self.spool))?;
        Ok((id, len))
    }
}
