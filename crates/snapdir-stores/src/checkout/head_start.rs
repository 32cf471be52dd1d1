//! Writing small files into a new directory's work folder while their snapshot is still being fetched.
//!
//! It is only a head start. The checkout that follows surveys the folder as it would one that a kill has left, and
//! is spared just the hashing of files that were written here, from bytes that had that very hash. So whatever
//! cannot be written, or turns out not to belong, needs no handling here.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use hashbrown::HashSet;
use parking_lot::Mutex;
use snapdir_core::{Entry, ErrorClass, Hashed, Level, Manifest, ObjectId, Progress, StreamStore, TreePath};
use snapdir_util::fs::{has_hole, parent};
use snapdir_util::{escape_path, os, parallel};

use super::build::{self, Abilities};
use super::content::{FILE_COST, SMALL_BYTES};
use super::cursor::{self, Cursor, Folder};
use super::destination::Destination;
use super::write_back::WriteBack;
use super::{CheckoutOptions, CheckoutReport, Job, Result};

const BATCH_COST: u64 = 2 << 20;
/// More than this only wait for each other in the file system.
const MAX_THREADS: usize = 8;
/// Nothing is written ahead with less than this free.
const MIN_FREE_BYTES: u64 = 1 << 30;
/// With less room than this, a failure is put down to the disk.
const FULL_BYTES: u64 = 64 << 20;

/// The files that this process has written, by a digest of path and hash.
#[derive(Default)]
pub(super) struct Written(HashSet<[u8; 16]>);

impl Written {
    fn key(path: &TreePath, id: &ObjectId) -> [u8; 16] {
        let mut key = [0; 16];
        blake3::Hasher::new_keyed(id.as_bytes()).update(path.as_bytes()).finalize_xof().fill(&mut key);
        key
    }

    pub(super) fn has(&self, entry: &Entry) -> bool {
        !self.0.is_empty() && self.0.contains(&Self::key(&entry.path, &entry.hash))
    }
}

#[derive(Default)]
struct Batch {
    /// Each with its mode and its length in `bytes`.
    files: Vec<(TreePath, u32, ObjectId, usize)>,
    bytes: Vec<u8>,
}

impl Batch {
    fn cost(&self) -> u64 {
        self.bytes.len() as u64 + self.files.len() as u64 * FILE_COST
    }
}

struct Running {
    batch: Batch,
    queue: SyncSender<Batch>,
    thread: JoinHandle<Written>,
}

/// A [`checkout`](super::checkout) that begins before its manifest is known.
pub struct HeadStart {
    work: Arc<Folder>,
    dir: PathBuf,
    options: CheckoutOptions,
    running: Mutex<Option<Running>>,
}

impl HeadStart {
    /// `None` unless `dir` is new in a folder that exists, and its files are copies.
    pub fn begin(dir: &Path, options: &CheckoutOptions, progress: &Progress) -> Result<Option<Self>> {
        let destination = Destination::new(dir, &options.stores)?;
        if options.link || !parent(&destination.path).is_dir() {
            return Ok(None);
        }
        let Some(work) = destination.claim_sibling(progress)?.map(Arc::new) else { return Ok(None) };
        let (folder, threads) = (work.clone(), options.jobs.clamp(1, MAX_THREADS));
        let (queue, batches) = sync_channel(threads);
        let thread = std::thread::Builder::new().name("checkout".into());
        let thread = thread.spawn(move || write_all(&folder, batches, threads)).ok();
        let running = thread.map(|thread| Running { batch: Batch::default(), queue, thread }).into();
        Ok(Some(Self { work, dir: dir.to_owned(), options: options.clone(), running }))
    }

    /// Takes a file that the snapshot will most likely hold. It waits while the disk is behind.
    pub fn offer(&self, path: TreePath, mode: u32, object: &Hashed<'_>) {
        let bytes = object.bytes();
        // The checkout knows how to clone large files, to leave holes, and what to do with special bits.
        if bytes.len() as u64 >= SMALL_BYTES || mode > 0o777 || has_hole(bytes) {
            return;
        }
        if let Some(Running { batch, queue, .. }) = &mut *self.running.lock() {
            batch.bytes.reserve(BATCH_COST.saturating_add(SMALL_BYTES) as usize - batch.bytes.len());
            batch.bytes.extend_from_slice(bytes);
            batch.files.push((path, mode, object.id(), bytes.len()));
            if batch.cost() >= BATCH_COST {
                let _ = queue.send(std::mem::take(batch));
            }
        }
    }

    fn stop(&self) -> Written {
        let Some(Running { batch, queue, thread }) = self.running.lock().take() else {
            return Written::default();
        };
        let _ = queue.send(batch);
        drop(queue);
        thread.join().unwrap_or_default()
    }

    /// Completes the checkout.
    pub fn finish(
        &self,
        store: &dyn StreamStore,
        manifest: &Manifest,
        progress: &Progress,
    ) -> Result<CheckoutReport> {
        let written = self.stop();
        let destination = Destination::new(&self.dir, &self.options.stores)?;
        if destination.exists()? || !self.work.is_in_place() {
            self.abandon(ErrorClass::Failed, progress);
            return super::checkout(store, manifest, &self.dir, &self.options, progress);
        }
        let _hold = store.hold(progress)?;
        let job = Job { store, options: &self.options, progress, dir: &self.dir, written };
        job.create(&self.work, &manifest.entries().iter().collect::<Vec<_>>(), &destination.path)
    }

    /// Gives up after an error of this class. What was written stays if running again can use it.
    pub fn abandon(&self, class: ErrorClass, progress: &Progress) {
        self.stop();
        if !self.work.is_in_place() || std::fs::remove_dir(&self.work.path).is_ok() {
            return;
        }
        // On a full disk the store needs the room, and can give these files again.
        if super::may_go_on(class) && os::ensure_room(&self.work.file, FULL_BYTES).is_ok() {
            let shown = escape_path(&self.work.path);
            progress.say(Level::Notice, format_args!("kept {shown} for the next run; it can be deleted"));
        } else {
            let _ = build::remove(&self.work);
        }
    }
}

fn write_all(work: &Folder, batches: Receiver<Batch>, threads: usize) -> Written {
    let Ok(abilities) = Abilities::probe(work) else { return Written::default() };
    let (written, write_back) = (Mutex::new(Written::default()), WriteBack::of(work));
    // The store comes first, and only the checkout knows whether the whole tree fits.
    let reserve = os::free_space(&work.path).map(|free| MIN_FREE_BYTES.max(free / 2));
    let _ = parallel::try_for_each(threads, batches.into_iter(), |(): &mut (), batch| {
        if os::free_space(&work.path) < reserve {
            return Err(());
        }
        let (mut cursor, mut rest, mut keys) = (work.cursor(), &batch.bytes[..], Vec::new());
        for (path, mode, id, len) in &batch.files {
            let bytes = rest.split_off(..*len).ok_or(())?;
            if write_one(&mut cursor, abilities, path, *mode, bytes).is_ok() {
                keys.push(Written::key(path, id));
            }
        }
        written.lock().0.extend(keys);
        write_back.wrote(batch.bytes.len() as u64);
        Ok(())
    });
    written.into_inner()
}

/// It never touches a file that exists, so what it has written stays as it is.
fn write_one(
    cursor: &mut Cursor<'_>,
    abilities: Abilities,
    path: &TreePath,
    bits: u32,
    bytes: &[u8],
) -> io::Result<()> {
    let mut file: File = match cursor.create(path, bits) {
        Err(e) if e.kind() == io::ErrorKind::NotFound => {
            let raw = path.as_bytes();
            for end in (0..raw.len()).filter(|&at| raw[at] == b'/') {
                // Most exist, and a real failure shows below.
                let _ = build::make_dir(
                    cursor,
                    &TreePath::new(&raw[..end]).map_err(io::Error::other)?,
                    abilities,
                );
            }
            cursor.create(path, bits)?
        }
        other => other?,
    };
    file.write_all(bytes)?;
    if abilities.needs_chmod(bits) {
        rustix::fs::fchmod(&file, cursor::mode(bits))?;
    }
    Ok(())
}
