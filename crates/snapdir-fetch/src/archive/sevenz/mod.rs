//! 7z, read by ranges: the header first, then its folders in any order.
//!
//! A folder is one compressed stream of one or more files, with no restart point inside.

mod bridge;
mod members;
mod start;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use sevenz_rust2::{ArchiveEntry, EncoderMethod, Password};
use snapdir_util::record::MAX_SIZE;

use self::bridge::Bridge;
use self::members::FolderMembers;
pub(crate) use self::start::MAGIC;
use self::start::Start;
use super::{Archive, ArchiveError, FileType, Members, Options, Position, Result, damaged};
use crate::codec::Pool;
use crate::input::{Cursor, Input};

/// Says that the upper half of the attributes is a Unix mode.
const UNIX_EXTENSION: u32 = 0x8000;

struct Unit {
    /// `None` for the entries without data.
    folder: Option<usize>,
    extent: Range<u64>,
    /// The wanted entries, ascending.
    files: Vec<usize>,
}

struct Shared {
    input: Arc<dyn Input>,
    /// Where in the input the archive begins, and the input's end.
    span: Range<u64>,
    options: Options,
    header: sevenz_rust2::Archive,
    units: Vec<Unit>,
    pool: Pool,
}

pub(super) struct SevenZ(Arc<Shared>);

impl SevenZ {
    pub(super) fn open(input: Arc<dyn Input>, options: Options) -> Result<Self> {
        let cursor = |offset| Cursor::new(input.clone(), options.cancelled.clone(), offset);
        let limits = &options.limits;
        let start = Start::find(&mut cursor(0))?;
        let span = start.at..cursor(0).total_len()?;
        let header = if start.is_empty {
            sevenz_rust2::Archive::default()
        } else {
            let mut bridge = Bridge::new(span.clone(), cursor);
            let header = sevenz_rust2::Archive::read_with_memory_limit(
                &mut bridge,
                &Password::empty(),
                kib(limits.max_index),
            );
            bridge.explain(header, |len| limits.index_exceeded(len))?
        };
        start.check_rest(&mut cursor(0), &options)?;
        limits.check_entries(header.files.len() as u64)?;
        let units = units(&header, &span, &options)?;
        Ok(Self(Arc::new(Shared { input, span, options, header, units, pool: Pool::default() })))
    }
}

fn kib(bytes: u64) -> usize {
    usize::try_from(bytes.div_ceil(1024)).unwrap_or(usize::MAX)
}

fn units(header: &sevenz_rust2::Archive, span: &Range<u64>, options: &Options) -> Result<Vec<Unit>> {
    // These are read first, so a file that one of them replaces must be left out.
    let without_data =
        header.files.iter().enumerate().filter(|(_, file)| !file.has_stream && !file.is_anti_item);
    let without_data: HashMap<&str, usize> = without_data.map(|(index, file)| (file.name(), index)).collect();

    let mut units = vec![Unit { folder: None, extent: 0..0, files: Vec::new() }];
    let mut total = 0u64;
    for (index, file) in header.files.iter().enumerate() {
        let path = path(file, options);
        options.limits.check_path(&path)?;
        let is_replaced = without_data.get(file.name()).is_some_and(|&later| later > index);
        if file.is_anti_item || is_replaced || !(file.is_directory || options.wants(&path, false)) {
            continue;
        }
        total = total.saturating_add(file.size);
        let folder =
            header.stream_map.file_block_index.get(index).copied().flatten().filter(|_| file.has_stream);
        match (folder, units.last_mut()) {
            (None, _) => units[0].files.push(index),
            (_, Some(unit)) if unit.folder == folder => unit.files.push(index),
            (Some(number), _) => {
                check_methods(header, number)?;
                let extent = extent(header, span.start, number)
                    .filter(|extent| extent.end <= span.end && total <= MAX_SIZE);
                let extent = extent.ok_or_else(|| damaged!("the 7z header places data outside the file"))?;
                units.push(Unit { folder, extent, files: vec![index] });
            }
        }
    }
    options.limits.check_size(total)?;
    units.retain(|unit| !unit.files.is_empty());
    Ok(units)
}

/// Refuses encryption and unknown methods before anything is downloaded for them.
fn check_methods(header: &sevenz_rust2::Archive, folder: usize) -> Result<()> {
    for coder in header.blocks.get(folder).map_or(&[][..], |block| &block.coders) {
        match EncoderMethod::by_id(coder.encoder_method_id()) {
            Some(EncoderMethod::AES256_SHA256) => return Err(bridge::unsupported("AES")),
            Some(_) => {}
            None => {
                let id: String = coder.encoder_method_id().iter().map(|byte| format!("{byte:02X}")).collect();
                return Err(ArchiveError::Unsupported(format!("7z method {id}")));
            }
        }
    }
    Ok(())
}

fn extent(header: &sevenz_rust2::Archive, base: u64, folder: usize) -> Option<Range<u64>> {
    let (firsts, sizes) = (header.stream_map.block_first_pack_stream_index(), header.pack_sizes());
    let streams = *firsts.get(folder)?..firsts.get(folder + 1).copied().unwrap_or(sizes.len());
    let offset = header.stream_map.pack_stream_offsets().get(streams.start)?;
    let start =
        (base + sevenz_rust2::SIGNATURE_HEADER_SIZE).checked_add(header.pack_pos())?.checked_add(*offset)?;
    Some(start..sizes.get(streams)?.iter().try_fold(start, |end, &size| end.checked_add(size))?)
}

fn unix_mode(file: &ArchiveEntry) -> u32 {
    let is_unix = file.has_windows_attributes && file.windows_attributes & UNIX_EXTENSION != 0;
    if is_unix { file.windows_attributes >> 16 } else { 0 }
}

fn file_type(file: &ArchiveEntry) -> (FileType, u32) {
    FileType::with_mode(unix_mode(file), file.is_directory, file.size)
}

fn path(file: &ArchiveEntry, options: &Options) -> Vec<u8> {
    // `7z a -si` stores no name.
    if file.name.is_empty() && !file.is_directory {
        return options.default_name.clone();
    }
    let mut path = Vec::with_capacity(file.name.len());
    for character in file.name.chars() {
        match (character, unix_mode(file)) {
            ('\\', 0) => path.push(b'/'),
            // 7-Zip on Unix keeps a byte that is not UTF-8 as a private-use character.
            ('\u{ef80}'..='\u{efff}', 1..) => path.push(character as u8),
            _ => path.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    path
}

impl Archive for SevenZ {
    fn units(&self) -> usize {
        self.0.units.len()
    }

    fn extent(&self, unit: usize) -> Range<u64> {
        self.0.units[unit].extent.clone()
    }

    fn open(&self, unit: usize, from: Option<&Position>) -> Result<Box<dyn Members>> {
        Ok(Box::new(FolderMembers::new(self.0.clone(), unit, from)?))
    }
}
