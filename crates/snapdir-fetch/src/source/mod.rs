//! An open source: a download, local files or a pipe, read by offset, and hashed in order on the way.

mod digest;
mod files;
mod origin;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use snapdir_core::{Progress, StoreError};
use snapdir_net::{Client, Download, Opened, Plan, Version};

pub(crate) use self::digest::Digester;
pub use self::digest::Digests;
use self::files::Files;
pub use self::origin::Origin;
pub(crate) use self::origin::{base_name, cut_suffix, has_suffix, is_known};
use crate::Source;
use crate::error::{Result, usage};
use crate::input::Input;

enum Backing {
    Remote(Download),
    Pipe(Download),
    Files(Files),
}

pub(crate) struct Reading {
    /// Taken at the end, since a decoder's thread may hold on to this value a little longer than the scratch folder
    /// exists.
    backing: RwLock<Option<Backing>>,
    /// Of each part. Empty if the total was not stated.
    declared_lens: Vec<u64>,
    discovered_len: Mutex<Option<u64>>,
    digester: Mutex<Digester>,
    digesting: AtomicBool,
    progress: Arc<Progress>,
    /// Names the version of the source that is being read, to tell whether saved progress is of it. `None` for a pipe.
    pub identity: Option<String>,
    /// The name that the server suggests.
    pub suggested_name: Option<Vec<u8>>,
    /// Whether skipping ahead costs nothing.
    pub seekable: bool,
    /// Bytes that an earlier run left in the spool.
    pub held: u64,
}

impl Reading {
    /// `None` if the source is still `plan.previous`. The plan's URLs are filled in here.
    pub(crate) fn open(
        source: &Source,
        mut plan: Plan,
        client: &Client,
        progress: &Arc<Progress>,
    ) -> Result<Option<Self>> {
        plan.parts = source.parts.iter().filter_map(Origin::url).cloned().collect();
        plan.mirrors.clone_from(&source.mirrors);
        let backing = if plan.parts.len() == source.parts.len() {
            match Download::open(client, plan)? {
                Opened::Ready(download) => Backing::Remote(download),
                Opened::NotModified => return Ok(None),
            }
        } else if plan.mirrors.is_empty() {
            open_local(&source.parts, plan.scratch.as_deref(), client)?
        } else {
            return Err(usage("only a URL can have mirrors").into());
        };
        let (declared_lens, identity, info) = match &backing {
            Backing::Remote(download) => {
                let info = download.info().clone();
                (info.part_lengths.clone(), Some(download.epoch().to_string()), info)
            }
            Backing::Pipe(download) => (Vec::new(), None, download.info().clone()),
            Backing::Files(files) => (files.lens(), Some(files.identity()), snapdir_net::Info::default()),
        };
        Ok(Some(Self {
            seekable: info.ranges || matches!(backing, Backing::Files(_)),
            backing: RwLock::new(Some(backing)),
            declared_lens,
            discovered_len: Mutex::default(),
            digester: Mutex::default(),
            digesting: false.into(),
            progress: progress.clone(),
            identity,
            suggested_name: info.file_name.and_then(|name| base_name(name.as_bytes())),
            held: info.held,
        }))
    }

    fn with_download<T>(&self, work: impl FnOnce(&Download) -> T) -> Option<T> {
        match &*self.backing.read_recursive() {
            Some(Backing::Remote(download) | Backing::Pipe(download)) => Some(work(download)),
            _ => None,
        }
    }

    fn read_raw(&self, offset: u64) -> io::Result<Bytes> {
        self.progress.check()?;
        match &*self.backing.read_recursive() {
            Some(Backing::Remote(download) | Backing::Pipe(download)) => {
                let piece = download.read_at(offset)?;
                if piece.is_empty() {
                    *self.discovered_len.lock() = Some(download.length()?);
                }
                Ok(piece)
            }
            Some(Backing::Files(files)) => files
                .read_at(offset)
                .inspect(|piece| self.progress.transferred.add(files.count(offset, piece.len()))),
            None => Err(StoreError::Interrupted.into()),
        }
    }

    /// From now on, hashes every byte up to the furthest that is read.
    pub(crate) fn start_digest(&self, digester: Digester) {
        self.digesting.store(digester.is_active(), Relaxed);
        *self.digester.lock() = digester;
    }

    /// The state of the hashes so far.
    pub(crate) fn digester(&self) -> Digester {
        self.digester.lock().clone()
    }

    /// Hashes a few megabytes more, and returns whether that reached the end.
    pub(crate) fn digest_some(&self) -> io::Result<bool> {
        let end = self.digester.lock().offset + (4 << 20);
        self.digest_to(end).map(|()| self.digester.lock().offset < end)
    }

    /// Hashes up to `end`, or to the end of the source.
    fn digest_to(&self, end: u64) -> io::Result<()> {
        while self.digesting.load(Relaxed) {
            let offset = self.digester.lock().offset;
            let piece = if offset < end { self.read_raw(offset)? } else { Bytes::new() };
            if piece.is_empty() {
                break;
            }
            self.digest(offset, &piece);
        }
        Ok(())
    }

    fn digest(&self, offset: u64, piece: &[u8]) {
        let mut digester = self.digester.lock();
        if let Some(new) =
            digester.offset.checked_sub(offset).and_then(|seen| piece.get(usize::try_from(seen).ok()?..))
        {
            digester.update(new);
        }
    }

    /// Lets go of bytes that only a power cut could make necessary again.
    pub(crate) fn release(&self, range: Range<u64>) {
        self.with_download(|download| download.release(range));
    }

    /// Frees the disk space of bytes that nothing can make necessary again.
    pub(crate) fn discard(&self, range: Range<u64>) {
        self.with_download(|download| download.discard(range));
    }

    /// The bytes that the spool takes on disk.
    pub(crate) fn spooled(&self) -> u64 {
        self.with_download(Download::spooled).unwrap_or(0)
    }

    /// Makes the bytes that are still needed survive the end of this process.
    pub(crate) fn flush(&self) -> Result<()> {
        Ok(self.with_download(Download::flush).unwrap_or(Ok(()))?)
    }

    /// Makes the spool survive a power cut.
    pub(crate) fn sync(&self) -> Result<()> {
        Ok(self.with_download(Download::sync).unwrap_or(Ok(()))?)
    }

    /// Fails if local files were written to, or with `ask_server`, if a server now gives other bytes.
    pub(crate) fn check_unchanged(&self, ask_server: bool) -> Result<()> {
        match &*self.backing.read_recursive() {
            Some(Backing::Remote(download)) if ask_server => Ok(download.verify()?),
            Some(Backing::Files(files)) => Ok(files.check_unchanged()?),
            _ => Ok(()),
        }
    }

    /// Whether the download has failed, and another mirror may still serve it.
    pub(crate) fn has_reserve(&self) -> bool {
        self.with_download(Download::has_reserve).unwrap_or(false)
    }

    /// What makes the next request for it conditional.
    pub(crate) fn version(&self) -> Option<Version> {
        self.with_download(Download::version).filter(|_| self.identity.is_some())
    }

    /// Makes every read fail, those that are waiting too.
    pub(crate) fn abort(&self) {
        self.with_download(Download::stop);
    }

    /// Ends the download, after which nothing writes to the scratch folder.
    pub(crate) fn close(&self) {
        self.abort();
        *self.backing.write() = None;
    }
}

fn open_local(parts: &[Origin], scratch: Option<&Path>, client: &Client) -> Result<Backing> {
    let mut opened = Vec::new();
    for part in parts {
        match part {
            Origin::Path(path) => {
                opened.push(files::open(path).map(|(file, metadata)| (path.clone(), file, metadata))?)
            }
            Origin::Stdin if parts.len() == 1 => {
                snapdir_util::os::widen_pipe(io::stdin());
                return Ok(Backing::Pipe(Download::from_reader(
                    client,
                    io::stdin(),
                    scratch.map(Path::to_owned),
                )?));
            }
            _ => return Err(usage("the parts of one source must be all URLs or all files").into()),
        }
    }
    // Files in /proc and the like claim to be empty, so only reading tells.
    if opened.iter().all(|(_, _, metadata)| metadata.is_file())
        && opened.iter().any(|(_, _, metadata)| metadata.len() > 0)
    {
        return Ok(Backing::Files(Files::new(opened)));
    }
    let empty: Box<dyn io::Read + Send> = Box::new(io::empty());
    let joined = opened.into_iter().fold(empty, |all, (_, file, _)| Box::new(io::Read::chain(all, file)));
    Ok(Backing::Pipe(Download::from_reader(client, joined, scratch.map(Path::to_owned))?))
}

impl Input for Reading {
    fn len(&self) -> Option<u64> {
        if self.len_is_declared() {
            Some(self.declared_lens.iter().sum())
        } else {
            *self.discovered_len.lock()
        }
    }

    fn len_is_declared(&self) -> bool {
        !self.declared_lens.is_empty()
    }

    fn read_at(&self, offset: u64) -> io::Result<Bytes> {
        self.digest_to(offset)?;
        let piece = self.read_raw(offset)?;
        if self.digesting.load(Relaxed) {
            self.digest(offset, &piece);
        }
        Ok(piece)
    }

    fn want(&self, ranges: &[Range<u64>]) {
        self.with_download(|download| download.want(ranges.to_vec()));
    }

    fn part_lens(&self) -> Vec<u64> {
        self.declared_lens.clone()
    }
}
