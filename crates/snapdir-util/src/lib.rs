//! Plumbing that several snapdir crates need: system calls, atomic writes, locks, checksummed records,
//! hashing by blocks, threads and terminal-safe text. It is internal, and may change in any release.
//!
//! ```
//! assert_eq!(snapdir_util::escape(b"a\x1b[2Jb"), r"a\x1b[2Jb");
//! assert_eq!(snapdir_util::human_bytes(3 << 19), "1.5 MiB");
//! ```

pub mod buffer;
pub mod fs;
pub mod hash;
pub mod lines;
pub mod lock;
pub mod os;
pub mod page;
pub mod parallel;
pub mod record;
mod text;

pub use text::{count, escape, escape_path, human_bytes, listing, shell_word};
