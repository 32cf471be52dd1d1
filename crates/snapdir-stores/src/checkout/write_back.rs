//! Keeping the disk busy while files are still being made, so that the last sync is short.
//!
//! Syncing the file system lets the kernel merge small files into large writes. Starting each one's write-back
//! on its own is slower than doing nothing.

use std::fs::File;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};

use snapdir_util::os;

use super::cursor::{self, Folder};

/// Less than this is not worth a sync, which also waits for what other programs have written.
const STEP_BYTES: u64 = 64 << 20;

/// Only advice: it makes nothing durable that a caller may rely on.
pub(super) struct WriteBack<'a> {
    work: &'a Folder,
    bytes: AtomicU64,
    thread: OnceLock<SyncSender<()>>,
}

impl<'a> WriteBack<'a> {
    pub(super) fn of(work: &'a Folder) -> Self {
        Self { work, bytes: 0.into(), thread: OnceLock::new() }
    }

    /// Counts bytes that were written below the folder.
    pub(super) fn wrote(&self, bytes: u64) {
        if self.bytes.fetch_add(bytes, Relaxed) % STEP_BYTES >= STEP_BYTES.saturating_sub(bytes) {
            let _ = self.thread.get_or_init(|| start(self.work)).try_send(());
        }
    }
}

/// The thread ends when the sender is dropped, and is not waited for.
fn start(work: &Folder) -> SyncSender<()> {
    let (sender, requests) = sync_channel(1);
    // A write error is reported once to each open file, so with one of its own this hides none from the last sync.
    if let Ok(folder) = cursor::open_dir(&work.file, ".").map(File::from) {
        let run = move || requests.iter().for_each(|()| drop(os::sync_file_system(&folder)));
        let _ = std::thread::Builder::new().name("write-back".into()).spawn(run);
    }
    sender
}
