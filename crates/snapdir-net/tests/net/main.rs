//! The client and the download, against servers on loopback.

#![allow(clippy::expect_used, clippy::unwrap_used, clippy::single_range_in_vec_init)]

mod client;
mod mirrors;
mod reading;
mod resume;
mod servers;
mod support;
mod versions;
