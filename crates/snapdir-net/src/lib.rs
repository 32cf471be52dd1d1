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
//!
//! A transport of your own answers single requests in HTTP's terms, for a new scheme or in place of the built-in
//! client. Retries, the rate limit, parallel ranges and resuming come on top of it. This one ignores ranges, as a
//! server may:
//!
//! ```
//! use std::sync::Arc;
//!
//! use snapdir_net::{Bytes, Client, ClientOptions, Download, Headers, Opened, Plan, Request, Response, Transport};
//!
//! struct Greeter;
//!
//! impl Transport for Greeter {
//!     fn send(&self, request: &Request) -> snapdir_net::Result<Response> {
//!         let body = Bytes::from(format!("hello, {}", request.url.host()));
//!         let mut headers = Headers::default();
//!         headers.push("content-length", body.len().to_string());
//!         Ok(Response::new(200, headers, body))
//!     }
//! }
//!
//! let mut options = ClientOptions::default();
//! options.transports.insert("greet".into(), Arc::new(Greeter));
//! let plan = Plan::new(["greet://world/".parse()?]);
//! let Opened::Ready(download) = Download::open(&Client::new(options)?, plan)? else {
//!     unreachable!("the plan names no earlier version")
//! };
//! assert_eq!(download.read_at(7)?, "world");
//! # Ok::<(), snapdir_net::NetError>(())
//! ```
//!
//! What these pages show is the API. Items that are hidden from them serve snapdir's other crates, and may change in
//! any release.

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
pub use crate::download::{Download, Info, Opened, Plan, Version};
pub use crate::error::{NetError, Result};
pub use crate::headers::Headers;
pub(crate) use crate::observer::Silent;
pub use crate::observer::{Observer, Watch};
pub use crate::rate::RateLimit;
pub use crate::retry::RetryPolicy;
pub(crate) use crate::retry::parse_retry_after;
pub use crate::s3::S3Options;
pub use crate::transport::{Body, ByteRange, Request, Response, Transport};
pub use crate::url::Url;
#[doc(hidden)]
pub use crate::{
    retry::Backoff,
    s3::{Bucket, Listed, Page},
};
