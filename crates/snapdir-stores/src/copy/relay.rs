//! A bounded pipe between the thread that reads one store and the thread that writes another. Small objects cross
//! it many at a time, and large ones in pieces.

use std::io::{self, BufRead, Read};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use snapdir_core::{Progress, StoreError};
use snapdir_pack::record::Header;

const CHUNK_BYTES: usize = 256 << 10;
const CHUNKS: usize = 4;
/// A slow source's bytes are passed on after this long, so that they are filed and shown.
const LONGEST_HOLD: Duration = Duration::from_millis(100);

/// Records as a pack stream has them.
#[derive(Default)]
struct Chunk {
    bytes: Vec<u8>,
    payload_bytes: u64,
}

pub(super) fn relay(progress: &Progress) -> (Inlet, Outlet<'_>) {
    let (sender, receiver) = sync_channel(CHUNKS);
    let inlet = Inlet { sender, chunk: Chunk::default(), sent: Instant::now() };
    (inlet, Outlet { receiver, chunk: Vec::new(), consumed: 0, progress })
}

/// The reading thread's end. Its calls fail as interrupted once the other end is gone.
pub(super) struct Inlet {
    sender: SyncSender<Chunk>,
    chunk: Chunk,
    sent: Instant,
}

impl Inlet {
    pub(super) fn header(&mut self, header: Header) -> Result<(), StoreError> {
        header.write_to(&mut self.chunk.bytes).map_err(StoreError::io("write", "a header"))
    }

    pub(super) fn payload(&mut self, bytes: &[u8]) -> Result<(), StoreError> {
        for piece in bytes.chunks(CHUNK_BYTES) {
            // Going ahead of the piece keeps a small object in one chunk, where it is hashed without a copy.
            if self.chunk.bytes.len() + piece.len() > CHUNK_BYTES || self.sent.elapsed() > LONGEST_HOLD {
                self.send()?;
            }
            self.chunk.bytes.extend_from_slice(piece);
            self.chunk.payload_bytes += piece.len() as u64;
        }
        Ok(())
    }

    fn send(&mut self) -> Result<(), StoreError> {
        let next = Chunk { bytes: Vec::with_capacity(CHUNK_BYTES + 128), payload_bytes: 0 };
        let sent = self.sender.send(std::mem::replace(&mut self.chunk, next));
        self.sent = Instant::now();
        sent.map_err(|_| StoreError::Interrupted)
    }
}

/// What was read before a failure is still worth filing.
impl Drop for Inlet {
    fn drop(&mut self) {
        let _ = self.send();
    }
}

/// The writing thread's end. It counts what passes.
pub(super) struct Outlet<'a> {
    receiver: Receiver<Chunk>,
    chunk: Vec<u8>,
    consumed: usize,
    progress: &'a Progress,
}

impl BufRead for Outlet<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.chunk.len() {
            self.progress.check()?;
            let Ok(chunk) = self.receiver.recv() else { break };
            self.progress.transferred.add(chunk.payload_bytes);
            (self.chunk, self.consumed) = (chunk.bytes, 0);
        }
        Ok(&self.chunk[self.consumed..])
    }

    fn consume(&mut self, amount: usize) {
        self.consumed = self.chunk.len().min(self.consumed + amount);
    }
}

impl Read for Outlet<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(out)?;
        self.consume(len);
        Ok(len)
    }
}
