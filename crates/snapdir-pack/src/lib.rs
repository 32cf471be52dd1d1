//! Reading and writing SNAPPACK 1 streams (`spec/snappack.md`): objects, then a manifest, each checked against
//! its hash at both ends.
//!
//! ```
//! use snapdir_core::store::MemoryStore;
//! use snapdir_core::{Hashed, StreamStore, TreeBuilder, TreePath};
//! use snapdir_pack::{PackFormat, StreamSink, read_pack, write_pack};
//!
//! let (here, there, progress) = (MemoryStore::default(), MemoryStore::default(), Default::default());
//! let foo = Hashed::new(b"foo\n");
//! here.writer(&progress)?.put_hashed(&foo)?;
//! let mut tree = TreeBuilder::new();
//! tree.add_file(TreePath::new(b"foo.txt")?, 0o644, foo.id(), 4)?;
//! let manifest = tree.finish()?;
//!
//! let mut stream = Vec::new();
//! write_pack(&here, &manifest.objects(), Some(&manifest), PackFormat::Zstd, &mut stream)?;
//!
//! let report = read_pack(&stream[..], &mut StreamSink::new(&there, &progress)?)?;
//! assert_eq!((report.objects_written, report.manifest), (1, Some(manifest.id())));
//! assert!(there.has_snapshot(&manifest.id())?);
//! # Ok::<(), snapdir_core::StoreError>(())
//! ```
//!
//! What these pages show is the API. Items that are hidden from them serve snapdir's other crates, and may change in
//! any release.

mod compress;
mod decompress;
mod read;
#[doc(hidden)]
pub mod record;
mod sink;
mod write;

pub use read::{PackReadReport, Payload, read_pack};
pub use record::{MAX_HEADER_BYTES, WIRE_MAGIC};
pub use sink::{PackSink, StreamSink};
pub use snapdir_core::is_hex64;
pub use write::{PackFormat, PackWriteReport, PackWriter, write_pack};

/// The version of the format. Two peers must have the same.
pub const WIRE_VERSION: u32 = 1;

/// The capabilities that every full implementation of this version has.
pub const WIRE_CAPS: &[&str] = &["objects-needed", "send-pack", "receive-pack", "snappack-zstd"];

/// The longest manifest that a stream may carry.
pub const MAX_MANIFEST_BYTES: u64 = 4 << 30;

/// The line that opens a compressed stream.
const ZSTD_MAGIC: &str = "SNAPPACK 1Z\n";

/// How errors name a stream.
const STREAM: &str = "the pack stream";

/// Large enough that system calls and BLAKE3's set-up vanish, small enough to stay in the cache.
const BUFFER_BYTES: usize = 256 << 10;

type Result<T> = std::result::Result<T, snapdir_core::StoreError>;

fn malformed(reason: impl Into<String>) -> snapdir_core::StoreError {
    snapdir_core::StoreError::Malformed { what: STREAM.to_owned(), reason: reason.into() }
}

fn truncated() -> snapdir_core::StoreError {
    snapdir_core::StoreError::Truncated { what: STREAM.to_owned() }
}
