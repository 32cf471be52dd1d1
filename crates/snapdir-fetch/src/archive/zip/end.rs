//! Finds a zip's central directory from the records at its end.

use snapdir_util::record::Fields;

use super::wrap::WRAP;
use crate::archive::{ArchiveError, Result, damaged};
use crate::input::{Cursor, Input};

pub(super) const ENTRY_MAGIC: &[u8; 4] = b"PK\x01\x02";
pub(super) const LOCAL_MAGIC: &[u8] = b"PK\x03\x04";
const END_MAGIC: &[u8] = b"PK\x05\x06";
const END_LEN: usize = 22;
const LOCATOR_MAGIC: &[u8] = b"PK\x06\x07";
const LOCATOR_LEN: u64 = 20;
const END64_MAGIC: &[u8] = b"PK\x06\x06";
const END64_LEN: u64 = 56;

/// How far from the end the record is looked for: past the longest comment, then past other data.
const SEARCH: [u64; 2] = [66 << 10, 16 << 20];

pub(super) struct Directory {
    pub(super) start: u64,
    pub(super) len: u64,
    /// Without Zip64, writers let this wrap or stop at 65,535.
    pub(super) count: u64,
    pub(super) is_zip64: bool,
    /// What to add to an offset on each disk. With one disk, the length of data before the archive.
    pub(super) disk_starts: Vec<u64>,
    /// Offsets are modulo [`WRAP`], as the Archive Utility of macOS writes them.
    pub(super) wraps: bool,
    /// Where data other than padding follows the archive.
    pub(super) junk_at: Option<u64>,
}

impl Directory {
    /// The length of data before the archive that its offsets do not count.
    pub(super) fn prefix_len(&self) -> u64 {
        self.disk_starts[0]
    }

    /// Fails if members lie outside the archive that was found, which must not pass for the whole. `rest` is what
    /// follows it, from `rest_at` on.
    fn alone(mut self, source: &mut Cursor, rest: &[u8], rest_at: u64) -> Result<Self> {
        let padding = rest.iter().position(|&byte| byte != 0);
        self.junk_at = padding.map(|len| rest_at + len as u64);
        // A zip that is cut short can end in a zip that it stores.
        if (self.prefix_len() > 0 && has(source, 0, LOCAL_MAGIC)?)
            || padding.is_some_and(|len| rest[len..].starts_with(LOCAL_MAGIC))
        {
            return Err(damaged!(
                "the zip is truncated, or is several zips joined: its directory leaves out some members"
            ));
        }
        Ok(self)
    }
}

/// The fields that both kinds of end record have.
struct End {
    at: u64,
    is_zip64: bool,
    last_disk: u32,
    directory_disk: u32,
    count: u64,
    len: u64,
    offset: u64,
}

pub(super) fn find_directory(input: &dyn Input, source: &mut Cursor) -> Result<Directory> {
    let total = source.total_len()?;
    let mut first_fault = None;
    let mut searched = total;
    for reach in SEARCH {
        let start = total.saturating_sub(reach);
        if start == searched {
            break;
        }
        input.want(std::slice::from_ref(&(start..total)));
        source.select(start..total);
        let tail = source.exact((total - start) as usize)?;
        // A comment or trailing data may hold the magic, so a few candidates are tried.
        let candidates = tail.windows(END_LEN).enumerate().take((searched - start) as usize).rev();
        for (at, record) in candidates.filter(|(_, record)| record.starts_with(END_MAGIC)).take(16) {
            match read_directory(input, source, record, start + at as u64, total) {
                Err(fault @ ArchiveError::Damaged(_)) => first_fault = first_fault.or(Some(fault)),
                found => {
                    let comment_len = u16::from_le_bytes([record[END_LEN - 2], record[END_LEN - 1]]);
                    let rest = tail.get(at + END_LEN + usize::from(comment_len)..).unwrap_or_default();
                    return found?.alone(source, rest, total - rest.len() as u64);
                }
            }
        }
        searched = start;
    }
    source.select(0..total);
    if first_fault.is_none() && source.peek(4)?.starts_with(b"PK\x07\x08") {
        return Err(needs_parts("this is the start of a split zip, without its last part".into()));
    }
    Err(first_fault
        .unwrap_or_else(|| damaged!("no zip directory at the end: it is truncated, or is not a zip")))
}

fn read_directory(
    input: &dyn Input,
    source: &mut Cursor,
    record: &[u8],
    at: u64,
    total: u64,
) -> Result<Directory> {
    let invalid = || damaged!("the zip's end record at byte {at} does not lead to its directory");
    let ends_file = Fields(&record[END_LEN - 2..]).u16().map(u64::from) == Some(total - at - END_LEN as u64);
    let parts = input.part_lens();
    let mut disk_starts: Vec<u64> =
        parts.iter().scan(0, |end, len| Some(std::mem::replace(end, *end + len))).collect();
    let end = read_end64(source, at, &disk_starts)?.or_else(|| parse_end(record, at)).ok_or_else(invalid)?;
    let start = if end.last_disk == 0 {
        // Offsets may or may not count data before the archive, so go by where the directory must be.
        let start = end.at.checked_sub(end.len).filter(|&start| start >= end.offset).ok_or_else(invalid)?;
        let is_there = end.len == 0 || has(source, start, ENTRY_MAGIC)?;
        let start = if is_there { start } else { end.offset };
        disk_starts = vec![start - end.offset];
        start
    } else if disk_starts.len() as u64 == u64::from(end.last_disk) + 1 {
        disk_starts.get(end.directory_disk as usize).ok_or_else(invalid)? + end.offset
    } else if end.directory_disk <= end.last_disk && end.count > 0 && ends_file {
        let (parts, given) = (u64::from(end.last_disk) + 1, parts.len().max(1));
        return Err(needs_parts(format!("this zip is split into {parts} parts, not the {given} given")));
    } else {
        return Err(invalid());
    };
    let is_empty_zip = end.len == 0 && end.count == 0 && end.offset == 0 && !has(source, 0, LOCAL_MAGIC)?;
    if start + end.len > end.at || !(is_empty_zip || has(source, start, ENTRY_MAGIC)?) {
        return Err(invalid());
    }
    let wraps = !end.is_zip64
        && disk_starts[0] > 0
        && disk_starts[0].is_multiple_of(WRAP)
        && has(source, 0, LOCAL_MAGIC)?;
    if wraps {
        disk_starts[0] = 0;
    }
    let End { len, count, is_zip64, .. } = end;
    Ok(Directory { start, len, count, is_zip64, disk_starts, wraps, junk_at: None })
}

fn needs_parts(problem: String) -> ArchiveError {
    ArchiveError::NeedsOption {
        problem,
        hint: "give all of them to --parts, in order: .z01, .z02, ..., and .zip last",
    }
}

pub(super) fn has(source: &mut Cursor, at: u64, magic: &[u8]) -> Result<bool> {
    source.select(at..u64::MAX);
    Ok(source.peek(magic.len())?.starts_with(magic))
}

fn parse_end(record: &[u8], at: u64) -> Option<End> {
    let mut fields = Fields(record.get(4..)?);
    let (last_disk, directory_disk, _on_this_disk) =
        (fields.u16()?.into(), fields.u16()?.into(), fields.u16()?);
    let (count, len, offset) = (fields.u16()?.into(), fields.u32()?.into(), fields.u32()?.into());
    Some(End { at, is_zip64: false, last_disk, directory_disk, count, len, offset })
}

/// The Zip64 end record, if a locator for it stands before the ordinary one.
fn read_end64(source: &mut Cursor, end_at: u64, disk_starts: &[u64]) -> Result<Option<End>> {
    let Some(adjacent) = end_at.checked_sub(LOCATOR_LEN + END64_LEN) else { return Ok(None) };
    source.select(adjacent..end_at);
    let records = source.exact((END64_LEN + LOCATOR_LEN) as usize)?;
    let (record, locator) = records.split_at(END64_LEN as usize);
    let Some(locator) = locator.strip_prefix(LOCATOR_MAGIC) else { return Ok(None) };
    if let Some(end) = parse_end64(record, adjacent) {
        return Ok(Some(end));
    }
    // The record has an extension, so only the locator knows where it starts.
    let mut fields = Fields(locator);
    let Some((disk, offset)) = fields.u32().zip(fields.size()) else { return Ok(None) };
    let at = disk_starts.get(disk as usize).unwrap_or(&0) + offset;
    if at > adjacent {
        return Ok(None);
    }
    source.select(at..end_at);
    Ok(parse_end64(&source.array::<{ END64_LEN as usize }>()?, at))
}

fn parse_end64(record: &[u8], at: u64) -> Option<End> {
    let mut fields = Fields(record.strip_prefix(END64_MAGIC)?);
    let (_len_and_versions, last_disk, directory_disk) = (fields.bytes(12)?, fields.u32()?, fields.u32()?);
    let (_on_this_disk, count, len, offset) = (fields.u64()?, fields.size()?, fields.size()?, fields.size()?);
    Some(End { at, is_zip64: true, last_disk, directory_disk, count, len, offset })
}
