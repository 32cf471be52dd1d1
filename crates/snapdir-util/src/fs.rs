//! Writing files so that a reader sees all of one or none of it.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::os;

/// How the names of temporary files start.
pub const TEMP_PREFIX: &str = ".tmp-";

/// A number that no other process, on any machine, will pick.
pub fn unique_number() -> u128 {
    use std::hash::{BuildHasher, RandomState};
    // `RandomState` is keyed from the system's random source, so cloned machines and equal pids still differ.
    let half = || RandomState::new().hash_one(std::time::SystemTime::now());
    u128::from(half()) << 64 | u128::from(half())
}

/// [`unique_number`] as 32 hex digits.
pub fn unique_name() -> String {
    format!("{:032x}", unique_number())
}

/// A file under a temporary name, which is removed unless it is given its real one.
#[derive(Debug)]
pub struct TempFile {
    file: File,
    path: PathBuf,
    named: bool,
}

impl TempFile {
    /// Creates one in `dir`, with the mode that the umask leaves of `666`.
    pub fn new(dir: &Path) -> io::Result<Self> {
        let path = dir.join(format!("{TEMP_PREFIX}{}", unique_name()));
        let file = File::options().read(true).write(true).create_new(true).mode(0o666).open(&path)?;
        Ok(Self { file, path, named: false })
    }

    /// The open file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Its temporary name.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Fills the file through a buffer.
    pub fn fill(&self, content: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
        let mut out = BufWriter::with_capacity(256 << 10, &self.file);
        content(&mut out)?;
        out.flush()
    }

    /// Renames it to `to`, and keeps it open.
    pub fn into_file_at(self, to: &Path) -> io::Result<File> {
        let file = self.file.try_clone()?;
        self.rename(to).map(|()| file)
    }

    /// Renames it to `to`. That survives a kill, but not a power cut.
    pub fn rename(mut self, to: &Path) -> io::Result<()> {
        fs::rename(&self.path, to)?;
        self.named = true;
        Ok(())
    }

    /// Syncs it, renames it to `to` and syncs the folder.
    pub fn publish(self, to: &Path) -> io::Result<()> {
        os::sync_file(&self.file)?;
        self.rename(to)?;
        os::sync_dir(parent(to))
    }

    /// Like [`publish`](Self::publish), but fails with `AlreadyExists` rather than replace a file.
    pub fn publish_new(mut self, to: &Path) -> io::Result<()> {
        os::sync_file(&self.file)?;
        os::rename_new(&self.path, to)?;
        self.named = true;
        os::sync_dir(parent(to))
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !self.named {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// The folder that holds `path`; `.` for a bare name.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Like `canonicalize`, for a path whose last components need not exist yet.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(path)?.components() {
        if component == std::path::Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = optional(resolved.canonicalize())?.unwrap_or(resolved);
        }
    }
    Ok(resolved)
}

/// Replaces `path` with `bytes`, atomically and durably.
pub fn write_durable(path: &Path, bytes: &[u8]) -> io::Result<()> {
    holding(parent(path), bytes)?.publish(path)
}

/// Replaces `path` with `bytes` atomically. A power cut may leave it torn, so it suits checksummed hints.
pub fn write_atomic(path: &Path, bytes: &[u8]) -> io::Result<()> {
    holding(parent(path), bytes)?.rename(path)
}

fn holding(dir: &Path, bytes: &[u8]) -> io::Result<TempFile> {
    let temp = TempFile::new(dir)?;
    temp.file().write_all(bytes)?;
    Ok(temp)
}

/// Turns "not found" into `None`.
pub fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(e) if matches!(e.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

/// The names in a folder that are UTF-8, in no order. A missing folder is empty.
pub fn list(dir: &Path) -> io::Result<Vec<String>> {
    let Some(entries) = optional(fs::read_dir(dir))? else { return Ok(Vec::new()) };
    entries.filter_map(|entry| entry.map(|e| e.file_name().into_string().ok()).transpose()).collect()
}

/// Writes `bytes` at `offset`, leaving holes for whole blocks of zeros. The range must hold no data yet.
///
/// Returns whether it ended in a hole, in which case the file's length is still to be set.
pub fn write_sparse_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<bool> {
    let write = |from: usize, to: usize| file.write_all_at(&bytes[from..to], offset + from as u64);
    let (mut written, mut at) = (0, 0);
    while at < bytes.len() {
        let end = bytes.len().min(at + BLOCK - ((offset + at as u64) % BLOCK as u64) as usize);
        if is_zeros(&bytes[at..end]) {
            write(written, at)?;
            written = end;
        }
        at = end;
    }
    write(written, bytes.len())?;
    Ok(!bytes.is_empty() && written == bytes.len())
}

/// Whether `bytes`, as the start of a file, have a whole block that [`write_sparse_at`] would leave out.
pub fn has_hole(bytes: &[u8]) -> bool {
    bytes.chunks_exact(BLOCK).any(is_zeros)
}

const BLOCK: usize = 4096;

fn is_zeros(block: &[u8]) -> bool {
    static ZEROS: [u8; BLOCK] = [0; BLOCK];
    block.first() == Some(&0) && ZEROS.starts_with(block)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn zeros_become_holes_and_read_back_the_same() {
        let dir = tempfile::tempdir().unwrap();
        let temp = TempFile::new(dir.path()).unwrap();
        let mut bytes = vec![0; 4 << 20];
        (bytes[5], bytes[2 << 20]) = (1, 2);
        assert!(write_sparse_at(temp.file(), &bytes[..777], 0).is_ok_and(|hole| !hole));
        assert!(write_sparse_at(temp.file(), &bytes[777..], 777).unwrap());
        temp.file().set_len(bytes.len() as u64).unwrap();
        assert!(fs::read(temp.path()).unwrap() == bytes);
        assert!(temp.file().metadata().unwrap().blocks() * 512 < 1 << 20);
    }

    #[test]
    fn publish_new_keeps_the_first_file_and_leaves_no_temporary() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("x");
        holding(dir.path(), b"first").unwrap().publish_new(&path).unwrap();
        let error = holding(dir.path(), b"second").unwrap().publish_new(&path).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(fs::read(&path).unwrap(), b"first");
        assert_eq!(list(dir.path()).unwrap(), ["x"]);
    }
}
