//! Checksummed records, for hints that a power cut may tear: `length u32, CRC-32 u32, payload`, little-endian.
//! The CRC covers the length too, so that a run of zeros is no record.

use std::io::{self, Read};

fn checksum(payload: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&(payload.len() as u32).to_le_bytes());
    crc.update(payload);
    crc.finalize()
}

/// The bytes that a record adds to its payload.
pub const OVERHEAD: usize = 8;

/// Appends one record to `out`.
pub fn append(out: &mut Vec<u8>, payload: &[u8]) {
    out.extend((payload.len() as u32).to_le_bytes());
    out.extend(checksum(payload).to_le_bytes());
    out.extend(payload);
}

/// Reads the next record into `payload`. `false` means the end, or a record that is torn or corrupt.
pub fn read(input: &mut impl Read, payload: &mut Vec<u8>) -> io::Result<bool> {
    let mut head = [0; OVERHEAD];
    match input.read_exact(&mut head) {
        Err(e) if e.kind() == io::ErrorKind::UnexpectedEof => return Ok(false),
        other => other?,
    }
    let [a, b, c, d, crc @ ..] = head;
    let len = u64::from(u32::from_le_bytes([a, b, c, d]));
    payload.clear();
    let got = input.take(len).read_to_end(payload)?;
    Ok(got as u64 == len && checksum(payload) == u32::from_le_bytes(crc))
}

/// The largest offset or size that is believed, so that adding a few cannot overflow.
pub const MAX_SIZE: u64 = 1 << 62;

/// Takes little-endian fields off the front of a slice. Each method gives `None` if too little is left.
#[derive(Debug)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    /// The next `len` bytes.
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// The next byte.
    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    /// The next two bytes.
    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    /// The next four bytes.
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// The next eight bytes.
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// An offset or size of eight bytes, up to [`MAX_SIZE`].
    pub fn size(&mut self) -> Option<u64> {
        self.u64().filter(|&size| size <= MAX_SIZE)
    }

    /// Bytes that [`put_sized`] wrote.
    pub fn sized(&mut self) -> Option<&'a [u8]> {
        let len = self.u32()?;
        self.bytes(len as usize)
    }
}

/// Appends `bytes` after their length.
pub fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend((bytes.len() as u32).to_le_bytes());
    out.extend(bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutation_never_yields_a_record_that_was_not_written() {
        let written: [&[u8]; 3] = [b"first", b"", &[7; 300]];
        let mut log = Vec::new();
        written.iter().for_each(|payload| append(&mut log, payload));
        snapdir_testkit::mutate(&[log], |mut damaged| {
            let mut payload = Vec::new();
            while read(&mut damaged, &mut payload).unwrap() {
                assert!(written.contains(&payload.as_slice()));
            }
        });
    }
}
