//! Tests of the public API, as one program.

// A fixture that cannot be set up should fail its test on the spot.
#![allow(clippy::expect_used, clippy::unwrap_used)]

mod manifest;
mod scan;
mod tree;
