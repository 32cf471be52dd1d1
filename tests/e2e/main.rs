//! End-to-end tests of the real binary. They are one program, so that it is linked once; a module is a topic.

// A fixture that cannot be set up should fail its test on the spot.
#![allow(clippy::expect_used, clippy::unwrap_used)]

mod support;

mod archives;
mod archives_hostile;
mod archives_indexed;
mod archives_random;
mod archives_subsets;
mod checkout;
mod conformance;
mod copy;
mod export;
mod fetch;
mod fetch_crash;
mod fetch_download;
mod fetch_output;
mod fetch_resume;
mod fetch_servers;
mod file_systems;
mod fixtures;
mod frame;
mod json;
mod lists;
mod pack;
mod pins;
mod pins_untrusted;
mod s3;
mod s3_access;
mod s3_upkeep;
mod snapshots;
mod ssh;
mod ssh_errors;
mod ssh_resume;
mod upkeep;
mod upkeep_damage;
mod upkeep_sharing;
mod web;
