//! Extracting a download straight into a snapdir store, and resuming that.
//!
//! [`fetch`] reads a [`Request`]'s sources, decodes and unpacks them, files each member through the store's traits,
//! and commits the manifest last. After any failure, the same call goes on from where it was.
//!
//! ```
//! use std::sync::Arc;
//!
//! use snapdir_core::Progress;
//! use snapdir_core::store::MemoryStore;
//! use snapdir_fetch::{Options, Origin, Request, fetch};
//! use snapdir_net::{Client, ClientOptions};
//!
//! let progress = Arc::new(Progress::default());
//! let mut network = ClientOptions::default();
//! network.observer = progress.clone();
//!
//! // A URL works the same way.
//! let request = Request::one(Origin::parse("Cargo.toml")?);
//! let fetched = fetch(&request, &MemoryStore::default(), &Client::new(network)?, &Options::default(), &progress)?;
//! assert_eq!(fetched.manifest.file_count(), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod archive;
mod codec;
mod error;
mod extract;
mod format;
mod input;
mod list;
mod request;
mod resume;
mod session;
mod single;
mod source;

pub use archive::{Limits, ZipEncoding};
pub use error::FetchError;
pub use format::Format;
pub use list::{Checksums, parse_list, parse_parts};
#[doc(hidden)]
pub use request::Preview;
pub use request::{Options, Request, Reuse, Shape, Source};
pub use session::{Fetched, Outcome, fetch};
pub use source::{Digests, Origin};
