//! Servers and generators that the tests of several crates share. Nothing here ships in the binary.

// A fixture that cannot be set up should fail its test on the spot.
#![allow(clippy::expect_used, clippy::unwrap_used)]

pub mod http;
mod mutation;
pub mod nginx;
mod sshd;

pub use mutation::{mutate, noise, seed};
pub use sshd::Sshd;
