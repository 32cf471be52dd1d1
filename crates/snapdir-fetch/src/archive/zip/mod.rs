//! Zip, read by ranges: the central directory first, then runs of members in any order.

mod directory;
mod end;
mod members;
mod method;
mod names;
mod wrap;

use std::ops::Range;
use std::sync::Arc;

use self::directory::Entries;
use self::members::ZipMembers;
pub use self::names::ZipEncoding;
use super::{Archive, ArchiveError, Members, Options, Position, Result};
use crate::codec::Pool;
use crate::input::{Cursor, Input};

/// A unit stays within both, unless it is a single member.
const UNIT_BYTES: u64 = 1 << 20;
const UNIT_MEMBERS: usize = 512;

struct Shared {
    input: Arc<dyn Input>,
    options: Options,
    entries: Entries,
    pool: Pool,
}

pub(super) struct Zip {
    shared: Arc<Shared>,
    /// Indexes into the entries.
    units: Vec<Range<usize>>,
}

/// Whether `input` has a zip's directory at its end, whatever it begins with.
pub(crate) fn ends_like_zip(input: &Arc<dyn Input>, options: &Options) -> Result<bool> {
    match end::find_directory(&**input, &mut Cursor::new(input.clone(), options.cancelled.clone(), 0)) {
        Err(ArchiveError::Damaged(_)) => Ok(false),
        found => found.map(|_| true),
    }
}

impl Zip {
    pub(super) fn open(input: Arc<dyn Input>, options: Options) -> Result<Self> {
        let mut source = Cursor::new(input.clone(), options.cancelled.clone(), 0);
        let directory = end::find_directory(&*input, &mut source)?;
        if directory.prefix_len() > 0 {
            options.warn(format!("ignored data before the zip, up to byte {}", directory.prefix_len()));
        }
        if let Some(at) = directory.junk_at {
            options.warn(format!("ignored data after the zip, from byte {at}"));
        }
        options.limits.check_index(directory.len)?;
        options.limits.check_entries(directory.count)?;
        input.want(std::slice::from_ref(&(directory.start..directory.start + directory.len)));
        let entries = Entries::read(&mut source, &directory, &options)?;

        let mut units: Vec<Range<usize>> = Vec::new();
        for (index, entry) in entries.list.iter().enumerate() {
            let joins = |unit: &&mut Range<usize>| {
                unit.len() < UNIT_MEMBERS
                    && entries.list[index - 1].end == entry.offset
                    && entry.end - entries.list[unit.start].offset <= UNIT_BYTES
            };
            match units.last_mut().filter(joins) {
                Some(unit) => unit.end += 1,
                None => units.push(index..index + 1),
            }
        }
        Ok(Self { shared: Arc::new(Shared { input, options, entries, pool: Pool::default() }), units })
    }
}

impl Archive for Zip {
    fn units(&self) -> usize {
        self.units.len()
    }

    fn extent(&self, unit: usize) -> Range<u64> {
        let (unit, list) = (&self.units[unit], &self.shared.entries.list);
        list[unit.start].offset..list[unit.end - 1].end
    }

    fn open(&self, unit: usize, from: Option<&Position>) -> Result<Box<dyn Members>> {
        Ok(Box::new(ZipMembers::new(self.shared.clone(), self.units[unit].clone(), from)?))
    }
}
