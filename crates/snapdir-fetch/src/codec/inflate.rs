//! Raw inflate through zlib's C interface, which alone can stop at a block and start again there.
//!
//! Safety rests on one invariant: `Inflate` owns an initialised `z_stream` that never moves, and
//! whose buffer pointers are followed only during the call that set them.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_uint};

use libz_rs_sys as z;

use super::framed::Progress;
use crate::archive::{ArchiveError, Result, damaged};

pub(super) const WINDOW: usize = 32 << 10;

pub(super) struct Inflate(Box<z::z_stream>);

// SAFETY: the stream's state is on the heap, is reached only through this value, and is not tied to
// a thread.
unsafe impl Send for Inflate {}

impl Inflate {
    pub(super) fn new() -> Result<Self> {
        let mut stream = Box::new(z::z_stream::default());
        let size = size_of::<z::z_stream>() as c_int;
        // SAFETY: the stream is valid and has the default allocator; version and size are the library's.
        match unsafe { z::inflateInit2_(&raw mut *stream, -15, z::zlibVersion(), size) } {
            z::Z_OK => Ok(Self(stream)),
            _ => Err(ArchiveError::out_of_memory("deflate")),
        }
    }

    /// Starts afresh, as if `window` had been decoded and the low `bits` of `value` came next.
    pub(super) fn reset(&mut self, bits: u8, value: u8, window: &[u8]) -> Result<()> {
        if bits > 7 || window.len() > WINDOW {
            return Err(ArchiveError::BadPosition);
        }
        let stream = &raw mut *self.0;
        // SAFETY: the stream is initialised, and `window` is readable for the length given.
        let done = unsafe {
            z::inflateReset(stream) == z::Z_OK
                && z::inflatePrime(stream, bits.into(), value.into()) == z::Z_OK
                && (window.is_empty()
                    || z::inflateSetDictionary(stream, window.as_ptr(), window.len() as c_uint) == z::Z_OK)
        };
        if done { Ok(()) } else { Err(ArchiveError::BadPosition) }
    }

    pub(super) fn run(&mut self, input: &[u8], out: &mut [u8], stop_at_block: bool) -> Result<Progress> {
        let [readable, writable] =
            [input.len(), out.len()].map(|len| c_uint::try_from(len).unwrap_or(c_uint::MAX));
        (self.0.next_in, self.0.avail_in) = (input.as_ptr(), readable);
        (self.0.next_out, self.0.avail_out) = (out.as_mut_ptr(), writable);
        // SAFETY: the stream is initialised, and both buffers are valid for the lengths just set.
        let code =
            unsafe { z::inflate(&raw mut *self.0, if stop_at_block { z::Z_BLOCK } else { z::Z_NO_FLUSH }) };
        if ![z::Z_OK, z::Z_BUF_ERROR, z::Z_STREAM_END].contains(&code) {
            return Err(damaged!("invalid deflate data"));
        }
        let (read, written) = (readable - self.0.avail_in, writable - self.0.avail_out);
        Ok(Progress { read: read as usize, written: written as usize, ended: code == z::Z_STREAM_END })
    }

    /// If the last run stopped just before a block: how many bits of its last byte are unused.
    pub(super) fn bits_before_block(&self) -> Option<u8> {
        // 128 means between blocks, 64 that the last block has begun, and the rest counts bits.
        u8::try_from(self.0.data_type - 128).ok().filter(|&bits| bits < 8)
    }

    /// The last 32 KiB of output, or all of it if there is less.
    pub(super) fn window(&self) -> Vec<u8> {
        let mut window = vec![0; WINDOW];
        let mut len = 0;
        // SAFETY: the stream is initialised, and the library writes at most its 32 KiB window.
        unsafe { z::inflateGetDictionary(&raw const *self.0, window.as_mut_ptr(), &raw mut len) };
        window.truncate(len as usize);
        window
    }
}

impl Drop for Inflate {
    fn drop(&mut self) {
        // SAFETY: the stream is initialised, and is not used again.
        unsafe { z::inflateEnd(&raw mut *self.0) };
    }
}
