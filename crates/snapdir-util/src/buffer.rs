//! Buffers of megabytes that many threads fill in turn. The allocator would keep a few for each thread, which is
//! several times what is in use at any moment.

use std::io;

/// Bytes that take memory only as they are written, and give it back to the system when they are dropped.
pub type Buffer = memmap2::MmapMut;

/// A buffer of `len` zeros.
pub fn zeroed(len: usize) -> io::Result<Buffer> {
    Buffer::map_anon(len)
}
