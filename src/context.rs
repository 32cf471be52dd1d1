//! What every command is given: the global flags, the store, progress, and the ways to print.

use std::ffi::OsStr;
use std::fmt;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use serde::Serialize;
use snapdir_core::{Level, Manifest, Progress, StreamStore};
use snapdir_stores::{Location, Upkeep};

use crate::cli::Global;
use crate::display::{Activity, Display, Shown};
use crate::stdout::{self, Stdout};
use crate::{Result, location};

pub(crate) struct Context {
    pub(crate) global: Global,
    /// For the libraries. Its messages reach stderr, and Ctrl-C cancels it.
    pub(crate) progress: Arc<Progress>,
    pub(crate) display: Arc<Display>,
    exit_code: AtomicU8,
}

/// The JSON fields that every command which makes or moves a snapshot has.
#[derive(Debug, Serialize)]
pub(crate) struct Snapshot {
    pub(crate) id: String,
    pub(crate) size: u64,
    pub(crate) files: u64,
}

impl Snapshot {
    pub(crate) fn of(manifest: &Manifest) -> Self {
        Self { id: manifest.id().to_string(), size: manifest.size(), files: manifest.file_count() }
    }
}

impl Context {
    pub(crate) fn new(global: Global) -> Self {
        let display = Arc::new(Display::new(&global));
        let listener = Arc::clone(&display);
        let progress = Arc::new(Progress::with_listener(move |level, text| listener.say(level, text)));
        Self { global, progress, display, exit_code: AtomicU8::new(0) }
    }

    /// How many threads to use.
    pub(crate) fn jobs(&self) -> usize {
        self.global.jobs.map_or_else(snapdir_util::parallel::cores, usize::from)
    }

    /// Opens the store that `--store` names, or the default one.
    pub(crate) fn store(&self) -> Result<Box<dyn StreamStore>> {
        self.open(&location::of_store(&self.global)?)
    }

    /// Opens that store for upkeep.
    pub(crate) fn upkeep(&self) -> Result<Upkeep> {
        Ok(Upkeep::open(&Location::parse(location::of_store(&self.global)?)?, &location::open_options(self))?)
    }

    /// Opens the store at a LOCATION or REMOTE.
    pub(crate) fn open(&self, location: &OsStr) -> Result<Box<dyn StreamStore>> {
        location::open(self, location, location::open_options(self))
    }

    /// Sets the counters to zero, and shows them until the result is dropped.
    #[must_use]
    pub(crate) fn show(&self, activity: Activity) -> Shown {
        self.progress.reset();
        Shown::start(&self.display, &self.progress, activity)
    }

    /// Says something on stderr, unless `--quiet`. `message` must be safe to print on a terminal.
    pub(crate) fn notice(&self, message: impl fmt::Display) {
        self.progress.say(Level::Notice, message);
    }

    /// Warns on stderr. `message` must be safe to print on a terminal.
    pub(crate) fn warn(&self, message: impl fmt::Display) {
        self.progress.say(Level::Warning, message);
    }

    /// Prints the result: `json` with `--json`, else whatever `text` writes.
    pub(crate) fn print(
        &self,
        json: &impl Serialize,
        text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result {
        let mut out = Stdout::open()?;
        let written = if self.global.json {
            serde_json::to_writer(&mut out, json).map_err(io::Error::from).and_then(|()| writeln!(out))
        } else {
            text(&mut out)
        };
        Ok(written.and_then(|()| out.flush()).map_err(stdout::failed)?)
    }

    /// Prints the result of a command that makes or moves a snapshot: its ID.
    pub(crate) fn print_snapshot(&self, manifest: &Manifest) -> Result {
        self.print(&Snapshot::of(manifest), |out| writeln!(out, "{}", manifest.id()))
    }

    /// Makes a command that returns `Ok` end with `code`, for a result that is an answer and not an error.
    pub(crate) fn set_exit_code(&self, code: u8) {
        self.exit_code.store(code, Relaxed);
    }

    pub(crate) fn exit_code(&self) -> u8 {
        self.exit_code.load(Relaxed)
    }
}

/// Serializes what an iterator gives as an array, so that a long listing is never held in memory.
pub(crate) struct Listing<F>(pub(crate) F);

impl<F: Fn() -> I, I: Iterator<Item: Serialize>> Serialize for Listing<F> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0())
    }
}
