//! Listing a directory's entries. Files are not opened here, and get their modes when they are.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use snapdir_util::escape_path;
use walkdir::WalkDir;

use super::ScanOptions;
use crate::{Entry, ErrorClass, Failure, Kind, Level, Patterns, Progress, StoreError, TreePath};

/// Gives each entry to `take`, and stops early if that returns false.
pub(super) fn list(
    root: &Path,
    options: &ScanOptions,
    progress: &Progress,
    mut take: impl FnMut(Entry) -> bool,
) -> Result<(), StoreError> {
    let metadata = root.metadata().map_err(StoreError::io("read", root))?;
    if !metadata.is_dir() {
        let message = format!("{} is not a directory", escape_path(root));
        let hint = "`snapdir fetch FILE` makes a snapshot of an archive or a single file";
        return Err(Failure::new(ErrorClass::Usage, message).with_hint(hint).into());
    }
    let patterns = Patterns::new(&[], &options.exclude)?;
    // Ending the root with a slash makes every path below it start with exactly these bytes.
    let root = root.join("");
    let relative =
        |path: &'_ Path| path.as_os_str().as_bytes().get(root.as_os_str().len()..).map(<[u8]>::to_vec);
    take(Entry::blank(TreePath::root(), Kind::Dir, metadata.mode()));
    let mut walk = WalkDir::new(&root).min_depth(1).follow_links(options.follow_symlinks).into_iter();
    while let Some(found) = walk.next() {
        progress.check()?;
        let found = match found {
            Ok(found) => found,
            Err(error) => match error.path().and_then(relative) {
                Some(path) if patterns.excludes_here(&path, false) => continue,
                _ => return Err(explain(error, &root)),
            },
        };
        let (path, file_type) = (relative(found.path()).unwrap_or_default(), found.file_type());
        if patterns.excludes_here(&path, file_type.is_dir()) {
            if file_type.is_dir() {
                walk.skip_current_dir();
            }
            continue;
        }
        let path = TreePath::new(&path)?;
        let (kind, mode) = if file_type.is_dir() {
            (Kind::Dir, found.metadata().map_err(|e| explain(e, &root))?.mode())
        } else if file_type.is_file() {
            (Kind::File, 0)
        } else if file_type.is_symlink() {
            (Kind::Symlink, 0)
        } else {
            progress.say(Level::Warning, format_args!("left out '{path}': it is a device, FIFO or socket"));
            continue;
        };
        if !take(Entry::blank(path, kind, mode)) {
            return Ok(());
        }
    }
    for pattern in patterns.unused() {
        progress.say(Level::Warning, format_args!("the pattern '{pattern}' matches nothing"));
    }
    Ok(())
}

fn explain(error: walkdir::Error, root: &Path) -> StoreError {
    let path = error.path().unwrap_or(root).to_owned();
    let unfollowable = |why: &str| {
        Failure::new(ErrorClass::Failed, format!("cannot follow the symlink {}: {why}", escape_path(&path)))
            .with_hint("leave out --follow-symlinks to record the link itself, or --exclude it")
            .into()
    };
    match error.into_io_error() {
        None => unfollowable("it leads to a directory that holds it"),
        Some(e) if path.is_symlink() => unfollowable(&e.to_string()),
        Some(e) if e.kind() == io::ErrorKind::NotFound => super::scan::changed(&path),
        Some(e) => StoreError::io("read", &path)(e),
    }
}
