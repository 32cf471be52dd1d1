//! Advisory locks (`flock`), which end with the process that holds them.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

/// Who else may hold the lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Other shared holders.
    Shared,
    /// Nobody.
    Exclusive,
}

/// What came of asking for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is ours until the file is closed.
    Held,
    /// Someone else has it.
    Busy,
    /// This file system has no locks.
    Unsupported,
}

/// Opens or creates a lock file. NFS locks exclusively only what is open for writing; elsewhere reading will do,
/// which lets a user lock a file that another owns.
pub fn open(path: &Path) -> io::Result<File> {
    // A store may come from someone else, and a symlink in it must not create a file elsewhere.
    let mut options = File::options();
    let writable = options.read(true).write(true).create(true).custom_flags(libc::O_NOFOLLOW).open(path);
    writable.or_else(|error| File::open(path).map_err(|_| error))
}

/// Asks once.
pub fn attempt(file: &File, mode: Mode) -> Outcome {
    let result = match mode {
        Mode::Shared => file.try_lock_shared(),
        Mode::Exclusive => file.try_lock(),
    };
    match result {
        Ok(()) => Outcome::Held,
        Err(TryLockError::WouldBlock) => Outcome::Busy,
        Err(TryLockError::Error(_)) => Outcome::Unsupported,
    }
}

/// Asks until the lock is free, or until `keep_waiting` says no, which gives [`Outcome::Busy`].
pub fn wait(file: &File, mode: Mode, mut keep_waiting: impl FnMut() -> bool) -> Outcome {
    loop {
        match attempt(file, mode) {
            Outcome::Busy if keep_waiting() => std::thread::sleep(Duration::from_millis(25)),
            outcome => return outcome,
        }
    }
}
