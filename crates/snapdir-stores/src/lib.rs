//! The stores of snapdir, and what works on any of them: copying, checking out, verifying and collecting garbage.
//!
//! ```
//! use std::sync::Arc;
//!
//! use snapdir_core::{Progress, ScanOptions, StreamStore, stage_directory};
//! use snapdir_stores::FileStore;
//!
//! # let scratch = tempfile::tempdir()?;
//! # let (data, path) = (scratch.path().join("data"), scratch.path().join("store"));
//! # std::fs::create_dir(&data)?;
//! # std::fs::write(data.join("a.csv"), "1,2\n")?;
//! let (store, progress) = (FileStore::open(path)?, Arc::new(Progress::default()));
//! let writer = store.writer(&progress)?;
//! let manifest = stage_directory(&data, &ScanOptions::default(), &*writer, &progress)?;
//! writer.commit(&manifest, None)?;
//!
//! assert_eq!(store.snapshots()?, [manifest.id()]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod checkout;
mod copy;
mod file;
mod file_sink;
mod layout;
mod location;
mod remote;
mod retry;
mod s3;
mod ssh;
mod upkeep;
mod web;

pub use checkout::{CheckoutOptions, CheckoutReport, Difference, Mismatch, checkout, compare, preflight};
pub use copy::{CopyOptions, CopyReport, copy_snapshot};
pub use file::FileStore;
pub use file_sink::FileSink;
pub use location::{Location, OpenOptions, init, open};
pub use ssh::{SERVE_CAPS, SshAddress, SshStore, serve};
pub use upkeep::{Fault, GcOptions, GcReport, Problem, Upkeep, Usage, VerifyReport, verify};
