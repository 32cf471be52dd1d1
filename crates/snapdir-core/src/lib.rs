//! The vocabulary of snapdir: IDs, manifests, trees, and the traits that every store implements.
//!
//! A dataset is a tree of files. Its [`Manifest`] lists every path with the BLAKE3 hash of its content, and the
//! hash of the manifest is the snapshot ID.
//!
//! ```
//! use snapdir_core::{ObjectId, TreeBuilder, TreePath};
//!
//! let mut tree = TreeBuilder::new();
//! tree.add_file(TreePath::new(b"data/foo.txt")?, 0o644, ObjectId::of(b"foo\n"), 4)?;
//! let manifest = tree.finish()?;
//!
//! assert_eq!(manifest.entries().len(), 3); // the root, data/ and the file
//! assert_eq!(manifest.id(), ObjectId::of(&manifest.to_bytes()));
//! # Ok::<(), snapdir_core::TreeError>(())
//! ```

mod error;
mod id;
mod manifest;
mod path;
mod progress;
pub mod store;
mod tree;

pub use error::{Diagnose, ErrorClass, Failure, StoreError, TreeError};
pub use id::{Hashed, ObjectId, SnapshotId, is_hex64};
pub use manifest::{Entry, Kind, Manifest, ManifestError};
pub use path::TreePath;
pub use progress::{Counter, Level, Progress};
pub use store::{Staging, StoreWriter, StreamStore, Tag};
pub use tree::{
    Change, Patterns, ScanOptions, TreeBuilder, diff, hash_directory, normalized_mode, stage_directory,
};
