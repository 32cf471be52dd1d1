//! A large object on its way in: a file that is hashed as it grows, and that a later run can go on with.
//!
//! Beside a resumable one lies its *chain*: how many bytes were last synced, then each block's chaining value.
//! Nothing in either file is believed until it adds up to the hash in the caller's mark.

use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use snapdir_core::{ObjectId, Progress, StoreError};
use snapdir_util::fs::{optional, write_sparse_at};
use snapdir_util::hash::{BLOCK_BYTES, TreeHasher, chaining_value};
use snapdir_util::{escape_path, os};

use super::root::Root;
use crate::layout::Result;

const CHAIN_HEADER_BYTES: u64 = 8;
const WRITEBACK_BYTES: u64 = 4 << 20;

/// The files of a resumable object, which another thread may sync while it grows.
pub(super) struct Resumable {
    data: File,
    chain: File,
    path: PathBuf,
    marked: AtomicU64,
}

impl Resumable {
    pub(super) fn sync(&self) -> Result<()> {
        let marked = self.marked.load(SeqCst);
        let sync = || {
            os::sync_file(&self.data)?;
            os::sync_file(&self.chain)?;
            self.chain.write_all_at(&marked.to_le_bytes(), 0)
        };
        sync().map_err(StoreError::io("write", &self.path))
    }
}

fn chain_path(data: &Path) -> PathBuf {
    data.with_extension("chain")
}

pub(super) struct StagedFile {
    file: File,
    path: PathBuf,
    hasher: TreeHasher,
    /// Whether the file outlives this value.
    keyed: bool,
    /// Made at the first mark, which most objects never get.
    resumable: Option<Arc<Resumable>>,
    unsaved_chain: Vec<u8>,
    saved_chain_bytes: u64,
    ends_in_hole: bool,
    handed_to_disk: u64,
    /// Blocks from earlier runs that have not been read back yet.
    inherited_blocks: u64,
}

impl StagedFile {
    pub(super) fn create(root: &Root, path: PathBuf, keyed: bool) -> Result<Self> {
        let create = || {
            if keyed {
                optional(fs::remove_file(&path))?;
                optional(fs::remove_file(chain_path(&path)))?;
            }
            root.open_mutable(&path)
        };
        Ok(Self::over(create().map_err(StoreError::io("create", &path))?, path, keyed))
    }

    fn over(file: File, path: PathBuf, keyed: bool) -> Self {
        Self {
            file,
            path,
            hasher: TreeHasher::default(),
            keyed,
            resumable: None,
            unsaved_chain: Vec::new(),
            saved_chain_bytes: 0,
            ends_in_hole: false,
            handed_to_disk: 0,
            inherited_blocks: 0,
        }
    }

    /// Reopens the file at `path` if its first `len` bytes hash to `id`. Only blocks that were never synced and
    /// the last one are read now, so this is quick however large the file is.
    pub(super) fn resume(path: PathBuf, &(id, len): &(ObjectId, u64)) -> io::Result<Option<Self>> {
        let open = |path: &Path| File::options().read(true).write(true).open(path);
        let (data, chain) = (open(&path)?, open(&chain_path(&path))?);
        let mut staged = Self::over(data.try_clone()?, path.clone(), true);
        // Set first, so that the files stay for an earlier mark if this one does not fit.
        let files =
            staged.resumable.insert(Arc::new(Resumable { data, chain, path, marked: len.into() })).clone();
        let mut values = BufReader::new(&files.chain);
        let mut synced = [0; CHAIN_HEADER_BYTES as usize];
        values.read_exact(&mut synced)?;
        let (blocks, synced) = (len.saturating_sub(1) / BLOCK_BYTES, u64::from_le_bytes(synced).min(len));
        let mut buffer = vec![0; BLOCK_BYTES as usize];
        for block in 0..blocks {
            let mut value = [0; 32];
            values.read_exact(&mut value)?;
            if block >= synced / BLOCK_BYTES {
                staged.file.read_exact_at(&mut buffer, block * BLOCK_BYTES)?;
                if chaining_value(block, &buffer) != value {
                    return Ok(None);
                }
            }
            staged.hasher.push_block(value);
        }
        let tail = &mut buffer[..(len - blocks * BLOCK_BYTES) as usize];
        staged.file.read_exact_at(tail, blocks * BLOCK_BYTES)?;
        staged.hasher.update(tail, |_| {});
        if staged.id() != id {
            return Ok(None);
        }
        staged.file.set_len(len)?;
        files.chain.write_all_at(&synced.to_le_bytes(), 0)?;
        (staged.saved_chain_bytes, staged.inherited_blocks, staged.handed_to_disk) =
            (blocks * 32, blocks, len);
        Ok(Some(staged))
    }

    pub(super) fn len(&self) -> u64 {
        self.hasher.count()
    }

    pub(super) fn id(&self) -> ObjectId {
        ObjectId::from_bytes(self.hasher.hash())
    }

    /// Appends and hashes.
    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let offset = self.len();
        let written = os::ensure_room(&self.file, bytes.len() as u64)
            .and_then(|()| write_sparse_at(&self.file, bytes, offset));
        self.ends_in_hole |= written.map_err(StoreError::io("write", &self.path))?;
        self.hasher.update(bytes, |value| self.unsaved_chain.extend(value.iter().filter(|_| self.keyed)));
        let boundary = self.len() - self.len() % WRITEBACK_BYTES;
        if boundary > self.handed_to_disk {
            os::start_writeback(&self.file, self.handed_to_disk..boundary);
            self.handed_to_disk = boundary;
        }
        Ok(())
    }

    /// Whether so many chaining values wait in memory that it is time for a [`mark`](Self::mark).
    pub(super) fn needs_mark(&self) -> bool {
        self.unsaved_chain.len() >= 64 << 10
    }

    /// Saves what resuming at the current length takes. `None` if the object has no key.
    pub(super) fn mark(&mut self, root: &Root) -> Result<Option<Arc<Resumable>>> {
        if !self.keyed {
            return Ok(None);
        }
        let mut mark = || {
            self.set_len()?;
            let files = match &self.resumable {
                Some(files) => files,
                None => {
                    let chain = root.open_mutable(&chain_path(&self.path))?;
                    chain.set_len(CHAIN_HEADER_BYTES)?;
                    let files = Resumable {
                        data: self.file.try_clone()?,
                        chain,
                        path: self.path.clone(),
                        marked: 0.into(),
                    };
                    self.resumable.insert(Arc::new(files))
                }
            };
            files.chain.write_all_at(&self.unsaved_chain, CHAIN_HEADER_BYTES + self.saved_chain_bytes)?;
            self.saved_chain_bytes += std::mem::take(&mut self.unsaved_chain).len() as u64;
            files.marked.store(self.hasher.count(), SeqCst);
            Ok(files.clone())
        };
        let marked: io::Result<_> = mark();
        marked.map(Some).map_err(StoreError::io("write", &self.path))
    }

    fn set_len(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.ends_in_hole) { self.file.set_len(self.hasher.count()) } else { Ok(()) }
    }

    /// Reads the blocks of earlier runs back, and has `refetch` replace those that rotted.
    pub(super) fn mend(
        &mut self,
        progress: &Progress,
        refetch: &mut dyn FnMut(u64, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let Some(files) = self.resumable.as_ref().filter(|_| self.inherited_blocks > 0) else {
            return Ok(());
        };
        let (mut buffer, mut value) = (vec![0; BLOCK_BYTES as usize], [0; 32]);
        for block in 0..self.inherited_blocks {
            progress.check()?;
            let offset = block * BLOCK_BYTES;
            files.chain.read_exact_at(&mut value, CHAIN_HEADER_BYTES + block * 32).ok();
            if self.file.read_exact_at(&mut buffer, offset).is_ok() && chaining_value(block, &buffer) == value
            {
                continue;
            }
            refetch(offset, &mut buffer)?;
            let found = chaining_value(block, &buffer);
            if found != value {
                let what = format!("the block at byte {offset} of {}", escape_path(&self.path));
                let (expected, found) = (ObjectId::from_bytes(value), ObjectId::from_bytes(found));
                return Err(StoreError::Integrity { what, expected, found });
            }
            self.file.write_all_at(&buffer, offset).map_err(StoreError::io("write", &self.path))?;
        }
        self.inherited_blocks = 0;
        Ok(())
    }

    /// The whole content, of a file that turned out small.
    pub(super) fn read_back(&mut self) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.len() as usize];
        let read = self.set_len().and_then(|()| self.file.read_exact_at(&mut bytes, 0));
        read.map(|()| bytes).map_err(StoreError::io("read", &self.path))
    }

    /// Gives the complete file the name `to`.
    pub(super) fn move_to(&mut self, to: &Path) -> Result<()> {
        self.set_len()
            .and_then(|()| fs::rename(&self.path, to))
            .map_err(StoreError::io("write", &self.path))?;
        super::root::make_read_only(&self.file);
        os::start_writeback(&self.file, self.handed_to_disk..self.len().max(self.handed_to_disk));
        Ok(())
    }

    /// Lets the files go when this is dropped, whether they have a key or not.
    pub(super) fn forget_key(&mut self) {
        self.keyed = false;
    }
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        if !self.keyed || self.resumable.is_none() {
            let _ = fs::remove_file(&self.path);
            let _ = self.resumable.as_ref().map(|_| fs::remove_file(chain_path(&self.path)));
        }
    }
}
