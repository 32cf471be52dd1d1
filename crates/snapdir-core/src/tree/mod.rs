//! Making trees (from entries in any order, or from a directory), cutting them down and comparing them.

mod builder;
mod diff;
mod patterns;
mod scan;
mod walk;

pub use builder::TreeBuilder;
pub use diff::{Change, diff};
pub use patterns::Patterns;
pub use scan::{ScanOptions, hash_directory, stage_directory};

use crate::Kind;

/// The mode that `--normalize-modes` gives: 755 for directories and for files that their owner may run, else 644.
pub fn normalized_mode(kind: Kind, mode: u32) -> u32 {
    if kind == Kind::Dir || mode & 0o100 != 0 { 0o755 } else { 0o644 }
}
