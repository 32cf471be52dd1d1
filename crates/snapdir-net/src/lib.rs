//! Bytes from a URL, by range.
//!
//! A [`Client`] follows redirects, keeps credentials to their origin, retries and limits bandwidth,
//! over one [`Transport`] per URL scheme. A [`Download`] builds on it: one source read by offset, over
//! parallel ranges and mirrors, that survives a kill. Every call blocks, so none may be made from an async task.
//!
//! ```no_run
//! use snapdir_net::{Client, ClientOptions, Url};
//!
//! let client = Client::new(ClientOptions::default())?;
//! let url = Url::parse("https://example.org/SHA256SUMS")?;
//! if let Some(reader) = client.get(&url, None)? {
//!     let sums = reader.into_vec(1 << 20)?;
//! }
//! # Ok::<(), snapdir_net::NetError>(())
//! ```

mod client;
mod download;
mod error;
mod headers;
mod http;
mod observer;
mod rate;
mod retry;
mod s3;
mod transport;
mod url;

pub use bytes::Bytes;
pub use snapdir_core::ErrorClass;

pub use crate::client::{Client, ClientOptions, Header, Reader};
pub use crate::download::{Download, Info, Opened, Plan, Resume, Version};
pub use crate::error::{NetError, Result};
pub use crate::headers::Headers;
pub use crate::observer::{Observer, Silent, Watch};
pub use crate::rate::RateLimit;
pub use crate::retry::{Backoff, RetryPolicy, parse_retry_after};
pub use crate::s3::{Bucket, Listed, Page, S3Options};
pub use crate::transport::{Body, ByteRange, Request, Response, Transport};
pub use crate::url::Url;
