//! Every call that only some systems have, each with a portable fallback. No other module uses `cfg` on the
//! operating system.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD};

/// Makes a file's content and length durable.
///
/// On macOS the standard library issues `F_FULLFSYNC`, which also flushes the drive's cache.
pub fn sync_file(file: &File) -> io::Result<()> {
    file.sync_data()
}

/// Makes the names in a folder durable. File systems that cannot sync a folder have nothing to flush.
pub fn sync_dir(dir: &Path) -> io::Result<()> {
    match File::open(dir)?.sync_all() {
        Err(e) if matches!(e.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported) => Ok(()),
        other => other,
    }
}

/// Makes everything on the file system of `file` durable. `false` means that this system cannot, and that the
/// caller has to sync each file.
pub fn sync_file_system(file: &File) -> io::Result<bool> {
    #[cfg(target_os = "linux")]
    return Ok(rustix::fs::syncfs(file).map(|()| true)?);
    #[cfg(not(target_os = "linux"))]
    return Ok({
        let _ = file;
        false
    });
}

/// Asks the kernel to start writing a range now, so that a later sync is short. Only advice.
pub fn start_writeback(file: &File, range: Range<u64>) {
    #[cfg(target_os = "linux")]
    if let (Ok(offset), Ok(len)) = (range.start.try_into(), (range.end - range.start).try_into()) {
        use std::os::fd::AsRawFd;
        // SAFETY: the call takes only integers, and `file` keeps the descriptor open throughout.
        #[allow(unsafe_code)]
        let _ = unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE) };
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, range);
}

/// Creates `to` as a copy of `from` that shares its blocks. An error means that the caller has to copy, and
/// leaves no `to` behind.
pub fn clone_file(from: &File, to: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use std::os::unix::fs::OpenOptionsExt;
        let clone = File::options().write(true).create_new(true).mode(0o600).open(to)?;
        rustix::fs::ioctl_ficlone(&clone, from).map_err(|e| {
            let _ = std::fs::remove_file(to);
            e.into()
        })
    }
    #[cfg(target_vendor = "apple")]
    return Ok(rustix::fs::fclonefileat(from, CWD, to, rustix::fs::CloneFlags::empty())?);
    #[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
    {
        let _ = (from, to);
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// Renames `from` to `to`, failing with `AlreadyExists` if `to` exists.
pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    rename_new_at(CWD, from.as_os_str().as_bytes(), CWD, to.as_os_str().as_bytes())
}

/// [`rename_new`] for names in open folders.
pub fn rename_new_at(from: BorrowedFd<'_>, old: &[u8], to: BorrowedFd<'_>, new: &[u8]) -> io::Result<()> {
    #[cfg(any(target_os = "linux", target_vendor = "apple"))]
    {
        use rustix::fs::{RenameFlags, renameat_with};
        use rustix::io::Errno;
        match renameat_with(from, old, to, new, RenameFlags::NOREPLACE) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
            other => return Ok(other?),
        }
    }
    // NFS has no such rename, but its links are exclusive. Folders and FAT have no links.
    match rustix::fs::linkat(from, old, to, new, AtFlags::empty()) {
        Ok(()) => Ok(rustix::fs::unlinkat(from, old, AtFlags::empty())?),
        Err(_) if rustix::fs::statat(to, new, AtFlags::SYMLINK_NOFOLLOW).is_ok() => {
            Err(io::ErrorKind::AlreadyExists.into())
        }
        Err(_) => Ok(rustix::fs::renameat(from, old, to, new)?),
    }
}

/// Bytes that this user can still write to the file system of `path`, if it says.
pub fn free_space(path: &Path) -> Option<u64> {
    let stats = rustix::fs::statvfs(path).ok().filter(|stats| stats.f_blocks > 0)?;
    Some(stats.f_bavail.saturating_mul(stats.f_frsize))
}

/// Fails as a full disk would if writing `bytes` more to `file` would leave its file system almost full. Stopping
/// early leaves room to save progress, and for other programs.
pub fn ensure_room(file: &File, bytes: u64) -> io::Result<()> {
    let Some(stats) = rustix::fs::fstatvfs(file).ok().filter(|stats| stats.f_blocks > 0) else {
        return Ok(());
    };
    let reserve = (stats.f_blocks.saturating_mul(stats.f_frsize) / 50).min(64 << 20);
    let free = stats.f_bavail.saturating_mul(stats.f_frsize);
    if free < bytes.saturating_add(reserve) {
        let message = format!("the disk is almost full ({} free)", crate::human_bytes(free));
        return Err(io::Error::new(io::ErrorKind::StorageFull, message));
    }
    Ok(())
}

/// Raises the limit on open files to the most that this user may have. Only an attempt.
pub fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// Gives the allocator one arena for each core. Each keeps the most that it ever held, and glibc would make eight.
pub fn limit_allocator_arenas() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if let Ok(arenas) = crate::parallel::cores().try_into() {
        // SAFETY: the call takes only integers, and locks what it changes.
        #[allow(unsafe_code)]
        let _ = unsafe { libc::mallopt(libc::M_ARENA_MAX, arenas) };
    }
}

/// Enlarges a pipe's buffer, so that its two ends wake each other less often. Only an attempt.
pub fn widen_pipe(pipe: impl std::os::fd::AsFd) {
    #[cfg(target_os = "linux")]
    let _ = rustix::pipe::fcntl_setpipe_size(pipe, 1 << 20);
    #[cfg(not(target_os = "linux"))]
    let _ = pipe;
}
