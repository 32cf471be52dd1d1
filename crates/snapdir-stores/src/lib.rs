//! The stores of snapdir, and what works on any of them: copying, checking out, verifying and collecting garbage.
//!
//! [`open`] gives the store at any [`Location`], and [`FileStore`] one in a folder.
//!
//! ```
//! use std::sync::Arc;
//!
//! use snapdir_core::{Progress, ScanOptions, StreamStore, stage_directory};
//! use snapdir_stores::{CheckoutOptions, CopyOptions, FileStore, Location, OpenOptions};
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
//! # let (remote, out) = (scratch.path().join("remote"), scratch.path().join("out"));
//! // `remote` may be a path, `lab:/srv/store` or `s3://bucket/prefix`.
//! let remote = snapdir_stores::open(&Location::parse(remote)?, &OpenOptions::default())?;
//! snapdir_stores::copy_snapshot(&store, &*remote, &manifest, &CopyOptions::default(), &progress)?;
//! snapdir_stores::checkout(&*remote, &manifest, &out, &CheckoutOptions::default(), &progress)?;
//!
//! assert_eq!(std::fs::read(out.join("a.csv"))?, b"1,2\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! What these pages show is the API. Items that are hidden from them serve the `snapdir` program, and may change in
//! any release.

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

#[doc(hidden)]
pub use checkout::HeadStart;
pub use checkout::{CheckoutOptions, CheckoutReport, Difference, Mismatch, checkout, compare, preflight};
pub use copy::{CopyOptions, CopyReport, copy_snapshot};
pub use file::FileStore;
pub use file_sink::FileSink;
pub use location::{Location, OpenOptions, init, open};
pub use ssh::SshAddress;
#[doc(hidden)]
pub use ssh::{SERVE_CAPS, SshStore, serve};
pub use upkeep::{Fault, GcOptions, GcReport, Problem, Upkeep, Usage, VerifyReport, verify};
