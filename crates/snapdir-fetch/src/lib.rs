//! Extracting a download straight into a snapdir store.

#[allow(dead_code)]
mod archive;
#[allow(dead_code)]
mod codec;
#[allow(dead_code)]
mod format;
#[allow(dead_code)]
mod input;

pub use archive::{Limits, UnknownEncoding, ZipEncoding};
pub use format::{Format, UnknownFormat};
