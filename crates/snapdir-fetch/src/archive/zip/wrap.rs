//! Zips that need Zip64 and lack it, as macOS and old Java write them: offsets and sizes are modulo 4 GiB.
//!
//! A wrong guess at a true size cannot pass unnoticed, since every member has a CRC.

use super::directory::Entry;
use super::end::{LOCAL_MAGIC, has};
use super::method::Method;
use crate::archive::{FileType, Result};
use crate::input::Cursor;

pub(super) const WRAP: u64 = 1 << 32;
/// Deflate cannot expand by more than this.
const MAX_DEFLATE_RATIO: u64 = 1032;

/// Whether the content may be longer than stated, by a multiple of [`WRAP`].
pub(super) fn may_be_longer(entry: &Entry) -> bool {
    !entry.has_zip64
        && entry.file_type == FileType::File
        && entry.method == Some(Method::Deflate)
        && entry.stored >= WRAP / MAX_DEFLATE_RATIO
}

/// Gives the members, which are in the order of their data, their true offsets and stored sizes.
pub(super) fn restore_offsets(list: &mut [Entry], source: &mut Cursor, directory_start: u64) -> Result<()> {
    let mut end = 0_u64;
    for entry in &mut *list {
        entry.offset += end.saturating_sub(entry.offset).next_multiple_of(WRAP);
        end = (entry.offset + entry.stored).min(directory_start);
    }
    // What is still unaccounted for lies in members of 4 GiB or more.
    for _ in 0..(directory_start - end) / WRAP {
        let index = last_in_place(list, source)?;
        let Some((large, later)) = list[index..].split_first_mut() else { break };
        large.stored += WRAP;
        if large.method == Some(Method::Stored) {
            large.size += WRAP;
        }
        later.iter_mut().for_each(|entry| entry.offset += WRAP);
    }
    Ok(())
}

/// The last member whose header is at its offset. All that follow one with too small a stored size are elsewhere.
fn last_in_place(list: &[Entry], source: &mut Cursor) -> Result<usize> {
    let (mut in_place, mut elsewhere) = (0, list.len());
    while in_place + 1 < elsewhere {
        let middle = in_place.midpoint(elsewhere);
        *(if has(source, list[middle].offset, LOCAL_MAGIC)? { &mut in_place } else { &mut elsewhere }) =
            middle;
    }
    Ok(in_place)
}
