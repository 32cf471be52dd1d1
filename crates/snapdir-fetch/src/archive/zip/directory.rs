//! Reads a zip's central directory (APPNOTE 4.3.12) into a compact list, in the order of the data.
//!
//! No two members overlap, so no compressed byte is ever decoded twice.

use std::borrow::Cow;
use std::collections::HashSet;

use snapdir_util::escape;
use snapdir_util::record::Fields;

use super::end::{Directory, ENTRY_MAGIC};
use super::method::Method;
use super::names::{ZipEncoding, fingerprint};
use super::wrap;
use crate::archive::{ArchiveError, FileType, Options, Result, check_memory, damaged};
use crate::input::Cursor;

const FIXED_LEN: usize = 46;
pub(super) const LOCAL_LEN: u64 = 30;
/// A local header with the longest name and extra field, and a data descriptor.
const MAX_OVERHEAD: u64 = LOCAL_LEN + 2 * 0xffff + 24;

const ENCRYPTED: u16 = 1;
const UTF8: u16 = 1 << 11;
const ZIP64_FIELD: u16 = 1;
const UNICODE_PATH_FIELD: u16 = 0x7075;
const AES_METHOD: u16 = 99;

pub(super) struct Entry {
    /// Of the local header.
    pub(super) offset: u64,
    /// What is read of the member lies before this offset.
    pub(super) end: u64,
    pub(super) stored: u64,
    pub(super) size: u64,
    /// Whether the zip could have stated a size of 4 GiB or more for it.
    pub(super) has_zip64: bool,
    name_at: usize,
    name_len: u32,
    pub(super) name_fingerprint: u32,
    pub(super) crc: u32,
    pub(super) mode: u16,
    pub(super) file_type: FileType,
    /// `None` if the member is left out.
    pub(super) method: Option<Method>,
    /// A directory that is not wanted is listed, but not even its local header is read.
    pub(super) is_wanted: bool,
}

#[derive(Default)]
pub(super) struct Entries {
    pub(super) list: Vec<Entry>,
    names: Vec<u8>,
}

impl Entries {
    pub(super) fn name(&self, entry: &Entry) -> &[u8] {
        &self.names[entry.name_at..][..entry.name_len as usize]
    }

    /// Lists the wanted members.
    pub(super) fn read(source: &mut Cursor, directory: &Directory, options: &Options) -> Result<Self> {
        let end = directory.start + directory.len;
        source.select(directory.start..end);
        let mut entries = Self::default();
        let (mut warned, mut probed) = (false, 0);
        while source.peek(4)?.starts_with(ENTRY_MAGIC) {
            let at = source.offset();
            let fixed = source.array::<FIXED_LEN>()?;
            let lens = [28, 30, 32].map(|at| usize::from(u16::from_le_bytes([fixed[at], fixed[at + 1]])));
            let rest = source.exact(lens.iter().sum())?;
            let record = Record::parse(&fixed, &rest[..lens[0]], &rest[lens[0]..][..lens[1]], directory);
            let record = record.ok_or_else(|| damaged!("the zip directory entry at byte {at} is invalid"))?;
            entries.add(&record, options, &mut warned)?;
            options.limits.check_entries(entries.list.len() as u64)?;
            check_memory(entries.list.len() as u64, &mut probed)?;
        }
        let (found, stated) = (entries.list.len() as u64, directory.count);
        let overflowed =
            !directory.is_zip64 && found > 0xffff && (found & 0xffff == stated || stated == 0xffff);
        let is_signature = source.peek(4)?.starts_with(b"PK\x05\x05");
        if (found != stated && !overflowed) || (source.offset() != end && !is_signature) {
            return Err(damaged!(
                "the zip directory breaks off after {found} entries, and {stated} are stated"
            ));
        }
        if directory.wraps {
            wrap::restore_offsets(&mut entries.list, source, directory.start)?;
        }
        entries.arrange(directory.start)?;
        options
            .limits
            .check_size(entries.list.iter().fold(0, |total, entry| entry.size.saturating_add(total)))?;
        Ok(entries)
    }

    fn add(&mut self, record: &Record, options: &Options, warned: &mut bool) -> Result<()> {
        let mut name = record.decoded_name(options, warned)?;
        // FAT, HPFS, NTFS (under two numbers) and VFAT allow no backslash in a name.
        if matches!(record.host, 0 | 6 | 10 | 11 | 14) && name.contains(&b'\\') {
            name.to_mut().iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
        }
        options.limits.check_path(&name)?;
        // A member named `/` describes no real directory, and its mode may be that of a file.
        let has_mode = matches!(record.host, 3 | 19) && *name != *b"/";
        let unix_mode = if has_mode { record.attributes >> 16 } else { 0 };
        let is_dir =
            name.ends_with(b"/") || (unix_mode == 0 && record.attributes & 0x10 != 0 && record.size == 0);
        let (file_type, mode) = FileType::with_mode(unix_mode, is_dir, record.size);
        let is_wanted = options.wants(&name, file_type == FileType::Dir);
        let unsupported = |what: String| ArchiveError::Unsupported(format!("{what} (in {})", escape(&name)));
        let method = match record.method {
            _ if file_type == FileType::Dir => Some(Method::Stored),
            _ if !is_wanted => None,
            AES_METHOD => return Err(unsupported("AES encryption".into())),
            _ if record.flags & ENCRYPTED != 0 => return Err(unsupported("zip encryption".into())),
            // Some writers name a method for an empty file, and then write nothing.
            _ if record.stored == 0 => Some(Method::Stored),
            number => Some(Method::by_number(number).map_err(unsupported)?),
        };
        let Record { offset, stored, size, has_zip64, crc, .. } = *record;
        let (name_at, name_len, name_fingerprint) =
            (self.names.len(), name.len() as u32, fingerprint(record.name));
        let mode = mode as u16;
        self.list.push(Entry {
            offset,
            end: 0,
            stored,
            size,
            has_zip64,
            name_at,
            name_len,
            name_fingerprint,
            crc,
            mode,
            file_type,
            method,
            is_wanted,
        });
        self.names.extend_from_slice(&name);
        Ok(())
    }

    /// Sorts by offset, gives each member its end, and drops the unwanted.
    fn arrange(&mut self, directory_start: u64) -> Result<()> {
        let mut list = std::mem::take(&mut self.list);
        if !list.is_sorted_by_key(|entry| entry.offset) {
            // Of two members with one name, the later in the directory wins, not the later in the data.
            let mut seen = HashSet::new();
            list.iter_mut()
                .rev()
                .filter(|entry| !seen.insert(self.name(entry)))
                .for_each(|entry| entry.method = None);
            list.sort_by_key(|entry| entry.offset);
        }
        let mut next = directory_start;
        for entry in list.iter_mut().rev() {
            let data_end = entry.offset.saturating_add(entry.stored);
            if data_end.saturating_add(LOCAL_LEN) > next {
                return Err(overlap().in_member(self.name(entry)));
            }
            entry.end = if entry.is_wanted { next.min(data_end + MAX_OVERHEAD) } else { entry.offset };
            next = entry.offset;
        }
        list.retain(|entry| entry.method.is_some());
        list.shrink_to_fit();
        self.list = list;
        Ok(())
    }
}

pub(super) fn overlap() -> ArchiveError {
    damaged!("this zip member overlaps another member or the directory")
}

struct Record<'a> {
    host: u8,
    flags: u16,
    method: u16,
    crc: u32,
    stored: u64,
    size: u64,
    has_zip64: bool,
    attributes: u32,
    offset: u64,
    name: &'a [u8],
    unicode_name: Option<&'a [u8]>,
}

impl<'a> Record<'a> {
    fn parse(fixed: &[u8], name: &'a [u8], extra: &'a [u8], directory: &Directory) -> Option<Self> {
        let mut fields = Fields(fixed);
        let [_, _, _, _, _, host, _, _] = fields.array()?;
        let (flags, method, _time, crc) = (fields.u16()?, fields.u16()?, fields.u32()?, fields.u32()?);
        let (stored, size, _lens, disk) = (fields.u32()?, fields.u32()?, fields.bytes(6)?, fields.u16()?);
        let (_internal, attributes, offset) = (fields.u16()?, fields.u32()?, fields.u32()?);

        // The Zip64 field holds just the values that overflowed, in this order.
        let mut zip64 = extra_field(extra, ZIP64_FIELD);
        let has_zip64 = directory.is_zip64 || zip64.is_some();
        let mut widen = |value: u32| match &mut zip64 {
            Some(zip64) if value == u32::MAX => zip64.size(),
            _ => Some(value.into()),
        };
        let (size, stored, offset) = (widen(size)?, widen(stored)?, widen(offset)?);
        let disk = match (&directory.disk_starts[..], zip64) {
            ([_], _) => 0,
            (_, Some(mut zip64)) if disk == u16::MAX => zip64.u32()?,
            _ => disk.into(),
        };
        let offset = directory.disk_starts.get(disk as usize)? + offset;

        // It is stale if a tool that does not know it has renamed the member.
        let unicode_name = extra_field(extra, UNICODE_PATH_FIELD).and_then(|mut field| {
            (field.u8()? == 1 && field.u32()? == crc32fast::hash(name) && !field.0.is_empty())
                .then_some(field.0)
        });
        Some(Self {
            host,
            flags,
            method,
            crc,
            stored,
            size,
            has_zip64,
            attributes,
            offset,
            name,
            unicode_name,
        })
    }

    fn decoded_name(&self, options: &Options, warned: &mut bool) -> Result<Cow<'a, [u8]>> {
        if self.flags & UTF8 != 0 {
            return Ok(self.name.into());
        }
        if let Some(name) = self.unicode_name.or(self.name.is_ascii().then_some(self.name)) {
            return Ok(name.into());
        }
        let utf8 = || str::from_utf8(self.name).ok().map(|_| self.name.into());
        let name = match options.zip_encoding {
            Some(encoding) => encoding.decode(self.name).or_else(utf8),
            None => utf8().or_else(|| {
                let name = ZipEncoding::CP437.decode(self.name)?;
                if !std::mem::replace(warned, true) {
                    options.warn(format!(
                        "zip names that are not UTF-8 are read as CP437, such as {}; if that looks wrong, use \
                         --zip-encoding (shift-jis, gbk, raw, ...)",
                        escape(&name)
                    ));
                }
                Some(name)
            }),
        };
        name.ok_or_else(|| ArchiveError::NeedsOption {
            problem: format!("the zip name {} is not in the encoding given", escape(self.name)),
            hint: "give another --zip-encoding; raw keeps names as they are",
        })
    }
}

/// Stops quietly at a malformed field: aligning tools pad here with stray bytes.
fn extra_field(extra: &[u8], wanted: u16) -> Option<Fields<'_>> {
    let mut fields = Fields(extra);
    loop {
        let (id, len) = (fields.u16()?, fields.u16()?);
        let field = fields.bytes(len.into())?;
        if id == wanted {
            return Some(Fields(field));
        }
    }
}
