//! Reading and writing SNAPPACK 1 streams.

#[doc(hidden)]
pub mod record;

pub use record::{MAX_HEADER_BYTES, WIRE_MAGIC};
