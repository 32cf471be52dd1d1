//! Standard output without line buffering, which remembers whether its reader went away.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use snapdir_core::StoreError;

static READER_LEFT: AtomicBool = AtomicBool::new(false);

/// Whether a write to a [`Stdout`] found that nobody reads it any more. That is no error.
pub(crate) fn reader_left() -> bool {
    READER_LEFT.load(Relaxed)
}

/// For `map_err` on a write to standard output.
pub(crate) fn failed(error: io::Error) -> StoreError {
    StoreError::io("write to", "standard output")(error)
}

/// Standard output as a plain file, for a command to which a reader that leaves is a failure.
pub(crate) fn strict() -> Result<File, StoreError> {
    io::stdout().as_fd().try_clone_to_owned().map(File::from).map_err(failed)
}

/// Buffered standard output. If its reader leaves, writes fail and the command ends quietly with exit code 0.
pub(crate) struct Stdout(BufWriter<File>);

impl Stdout {
    pub(crate) fn open() -> Result<Self, StoreError> {
        Ok(Self(BufWriter::with_capacity(128 << 10, strict()?)))
    }
}

fn note(error: &io::Error) {
    READER_LEFT.fetch_or(error.kind() == io::ErrorKind::BrokenPipe, Relaxed);
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect_err(note)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush().inspect_err(note)
    }
}
