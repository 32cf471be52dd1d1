//! The bounds that keep a hostile archive from using up memory or disk.

use snapdir_util::escape;

use super::{ArchiveError, Result};

/// Far more than a member of a real archive adds to its tree's paths, on average.
const USUAL_PATH_BYTES: u64 = 1 << 10;
/// About what a list holds for each entry, and needs again in order to grow.
const ENTRY_BYTES: u64 = 128;
/// What is kept free for decoders and buffers.
const SPARE_BYTES: u64 = 64 << 20;
/// So many entries cannot use up `SPARE_BYTES`.
const ENTRIES_BETWEEN_PROBES: u64 = 4096;

/// What an archive may ask for. The defaults are well above real use.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes in a path or a link's target (`--max-path-length`).
    pub max_path_length: u64,
    /// Components in a path (`--max-path-depth`).
    pub max_path_depth: u64,
    /// Bytes in one tar member's extended header or sparse map, and in a tree's paths beyond 1 KiB a member
    /// (`--max-metadata`).
    pub max_metadata: u64,
    /// Bytes in a zip's central directory or a 7z's header (`--max-index`).
    pub max_index: u64,
    /// Entries in the archive (`--max-entries`).
    pub max_entries: u64,
    /// Bytes in a decoder's window or dictionary (`--max-window`).
    pub max_window: u64,
    /// Extracted bytes in all, holes and hard links included (`--max-size`).
    pub max_size: Option<u64>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_path_length: 4096,
            max_path_depth: 256,
            max_metadata: 32 << 20,
            max_index: 1 << 30,
            max_entries: 50_000_000,
            max_window: 2 << 30,
            max_size: None,
        }
    }
}

impl Limits {
    pub(crate) fn check_path(&self, path: &[u8]) -> Result<()> {
        let start = || escape(&path[..path.len().min(60)]).to_string();
        let len = path.len() as u64;
        check(len, self.max_path_length, "--max-path-length", || {
            format!("a path of {len} bytes ({}...)", start())
        })?;
        // A path needs two bytes for each level, so few are worth counting.
        if len / 2 < self.max_path_depth {
            return Ok(());
        }
        let depth = path.split(|&b| b == b'/').filter(|part| !matches!(*part, [] | b".")).count() as u64;
        check(depth, self.max_path_depth, "--max-path-depth", || {
            format!("a path {depth} levels deep ({}...)", start())
        })
    }

    /// For a name or link target that has not been read yet.
    pub(crate) fn check_path_length(&self, len: u64) -> Result<()> {
        check(len, self.max_path_length, "--max-path-length", || {
            format!("a name or link target of {len} bytes")
        })
    }

    pub(crate) fn check_metadata(&self, len: u64) -> Result<()> {
        check(len, self.max_metadata, "--max-metadata", || format!("tar metadata of {len} bytes"))
    }

    /// A long path implies directories with long paths, so a tiny archive could otherwise fill all memory.
    pub(crate) fn check_path_bytes(&self, total: u64, members: u64) -> Result<()> {
        let excess = total.saturating_sub(members.saturating_mul(USUAL_PATH_BYTES));
        check(excess, self.max_metadata, "--max-metadata", || {
            format!(
                "the length of the paths and their directories beyond 1 KiB a member ({excess} bytes or more)"
            )
        })
    }

    pub(crate) fn check_index(&self, len: u64) -> Result<()> {
        if len > self.max_index { Err(self.index_exceeded(len)) } else { Ok(()) }
    }

    pub(crate) fn index_exceeded(&self, len: u64) -> ArchiveError {
        let what = format!("an archive index of {len} bytes");
        ArchiveError::Limit { what, limit: self.max_index, flag: "--max-index" }
    }

    pub(crate) fn check_entries(&self, count: u64) -> Result<()> {
        check(count, self.max_entries, "--max-entries", || format!("the number of entries ({count})"))
    }

    pub(crate) fn check_window(&self, len: u64) -> Result<()> {
        if len > self.max_window {
            return Err(self.window_exceeded(format!("a decoder window of {len} bytes")));
        }
        Ok(())
    }

    pub(crate) fn window_exceeded(&self, what: String) -> ArchiveError {
        ArchiveError::Limit { what, limit: self.max_window, flag: "--max-window" }
    }

    /// Holes take no room, but hashing them takes time, which a tiny archive could make endless.
    pub(crate) fn check_holes(&self, total: u64) -> Result<()> {
        check(total, self.max_size.unwrap_or(1 << 40), "--max-size", || {
            format!("the size of the holes in sparse files ({total} bytes or more)")
        })
    }

    pub(crate) fn check_size(&self, total: u64) -> Result<()> {
        check(total, self.max_size.unwrap_or(u64::MAX), "--max-size", || {
            format!("the extracted size ({total} bytes or more)")
        })
    }
}

/// Fails while that can still be said, if the process may not have the memory for a list of `entries` to grow.
/// A failed allocation would abort it. `probed` is the number at the last look.
pub(crate) fn check_memory(entries: u64, probed: &mut u64) -> Result<()> {
    if entries < *probed + ENTRIES_BETWEEN_PROBES {
        return Ok(());
    }
    *probed = entries;
    // The pages are never touched, so this costs no memory.
    let (mut probe, len) = (Vec::<u8>::new(), SPARE_BYTES + entries * ENTRY_BYTES);
    let reserved = probe.try_reserve_exact(usize::try_from(len).unwrap_or(usize::MAX));
    std::hint::black_box(probe);
    reserved.map_err(|_| {
        ArchiveError::Resources(format!(
            "not enough memory for more than {entries} entries (see --max-entries)"
        ))
    })
}

fn check(value: u64, limit: u64, flag: &'static str, what: impl FnOnce() -> String) -> Result<()> {
    if value > limit { Err(ArchiveError::Limit { what: what(), limit, flag }) } else { Ok(()) }
}
