//! The paths that a lock file may name: below its folder, outside `.git` and each other, and through no symlink.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use snapdir_core::{ErrorClass, Failure, StoreError};
use snapdir_util::fs::{optional, parent, resolve};
use snapdir_util::{escape, escape_path};

use super::{Pin, Pins, invalid};
use crate::Result;

/// Folders whose files can make a version control system run programs. `git~1` is `.git` on FAT and NTFS.
const CONTROL_FOLDERS: &[&str] = &[".git", "git~1", ".hg", ".jj", ".svn"];

fn components(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|name| !matches!(*name, "" | "."))
}

/// A name as the most forgiving file system reads it. The lock file is shared, so it must hold on all of them.
fn folded(name: &str) -> String {
    let is_ignored = |c: &char| matches!(c, '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{206a}'..='\u{206f}' | '\u{feff}');
    name.chars().filter(|c| !is_ignored(c)).collect::<String>().trim_end_matches(['.', ' ']).to_lowercase()
}

pub(super) fn is_control_folder(name: &str) -> bool {
    CONTROL_FOLDERS.contains(&folded(name.split(':').next().unwrap_or(name)).as_str())
}

/// The rules that need no look at the disk.
pub(super) fn check(path: &str) -> Result {
    let reason = if path.starts_with('/') || components(path).any(|name| folded(name).is_empty()) {
        "could lead out of the lock file's folder"
    } else if components(path).next().is_none() {
        "is the lock file's own folder"
    } else if components(path).any(is_control_folder) {
        "lies in the folder of a version control system"
    } else if path.contains(|c: char| c == '\\' || c.is_control()) {
        "holds a backslash or a control character"
    } else {
        return Ok(());
    };
    Err(invalid(format!("the path '{}' {reason}", escape(path.as_bytes())))
        .with_hint("a pin's paths lie below the folder of its lock file, and outside .git"))
}

/// Fails if one pin's directory is, or holds, another's, the lock file or a source.
pub(super) fn check_apart(pins: &Pins, lock_name: &str) -> Result {
    let mut claims: Vec<(Vec<_>, _)> = Vec::from([(vec![folded(lock_name)], "the lock file".to_owned())]);
    for (name, pin) in pins {
        let owner = format!("the path '{}' of the pin '{name}'", escape(pin.path.as_bytes()));
        claims.push((components(&pin.path).map(folded).collect(), owner));
    }
    claims.sort_by_key(|(path, _)| path.len());
    let mut owners = HashMap::new();
    for (path, owner) in &claims {
        if let Some(other) = (1..=path.len()).find_map(|len| owners.get(&path[..len])) {
            return Err(invalid(format!("{owner} overlaps {other}"))
                .with_hint("each pin needs a directory of its own, whatever the case; -o DIR chooses it"));
        }
        owners.insert(&path[..], owner);
    }
    // A checkout would remove such a file, and a fresh clone would not have it.
    for file in pins.values().flat_map(Pin::source_files) {
        let path: Vec<_> = components(file).map(folded).collect();
        if let Some(owner) = (1..=path.len()).find_map(|len| owners.get(&path[..len])) {
            return Err(invalid(format!("the source '{}' lies in {owner}", escape(file.as_bytes())))
                .with_hint("a pin's directory holds only its snapshot; move the source, or choose another with -o DIR"));
        }
    }
    Ok(())
}

/// The folder of a lock file.
pub(crate) struct Folder {
    /// As the user would write it; empty for the current one.
    given: PathBuf,
    /// Absolute, and through no symlink.
    pub(super) real: PathBuf,
}

impl Folder {
    pub(super) fn of(lock: &Path) -> Result<Self> {
        let real = parent(lock).canonicalize().map_err(StoreError::io("open", parent(lock)))?;
        Ok(Self { given: lock.parent().unwrap_or(lock).to_owned(), real })
    }

    /// Where a path of the lock file leads from the current folder, if it passes every rule just now.
    pub(crate) fn locate(&self, path: &str) -> Result<PathBuf> {
        check(path)?;
        let mut place = self.given.clone();
        for name in components(path) {
            place.push(name);
            let found = optional(place.symlink_metadata()).map_err(StoreError::io("read", &place))?;
            if found.is_some_and(|metadata| metadata.is_symlink()) {
                let message = format!("{} is a symlink, which a pin never follows", escape_path(&place));
                return Err(invalid(message).with_hint(
                    "put a directory in its place\n\
                     to keep data on another disk, use `snapdir checkout ID DIR` with the pin's ID",
                ));
            }
        }
        Ok(place)
    }

    /// Like [`locate`](Self::locate), for a source. A pipe or a device could be read for ever.
    pub(crate) fn source_file(&self, path: &str) -> Result<PathBuf> {
        let place = self.locate(path)?;
        // One that is absent is left to the fetch, which can tell a URL that lacks its scheme.
        let found = optional(place.metadata()).map_err(StoreError::io("read", &place))?;
        if found.is_none_or(|metadata| metadata.is_file()) {
            return Ok(place);
        }
        Err(invalid(format!("the source {} is not a file", escape_path(&place))).with_hint(
            "for a directory: `snapdir stage` it, `snapdir push` the snapshot, then pin it with --snapshot and --from",
        ))
    }

    /// The same place, as an absolute path.
    pub(crate) fn absolute(&self, path: &str) -> PathBuf {
        components(path).fold(self.real.clone(), |place, name| place.join(name))
    }

    /// What the lock file calls a path of the command line. `None` if it does not lie in the folder.
    pub(crate) fn relative(&self, path: &Path) -> Result<Option<String>> {
        let real = resolve(path).map_err(StoreError::io("read", path))?;
        let below = real.strip_prefix(&self.real).ok();
        below
            .map(|below| if below.as_os_str().is_empty() { Ok(".".to_owned()) } else { utf8(below) })
            .transpose()
    }

    /// The way from the folder to any path, by `..` where needed.
    pub(super) fn route(&self, path: &Path) -> Result<String> {
        let real = resolve(path).map_err(StoreError::io("read", path))?;
        let shared = real.components().zip(self.real.components()).take_while(|(a, b)| a == b).count();
        let up = self.real.components().skip(shared).map(|_| std::path::Component::ParentDir);
        let route = utf8(&up.chain(real.components().skip(shared)).collect::<PathBuf>())?;
        // Without a dot in front, a colon would make it a host.
        Ok(if route.starts_with("..") { route } else { format!("./{route}") })
    }
}

pub(super) fn utf8(path: &Path) -> Result<String> {
    path.to_str().map(str::to_owned).ok_or_else(|| {
        Failure::new(ErrorClass::Usage, format!("a lock file cannot hold the name '{}'", escape_path(path)))
            .with_hint("choose a name that is UTF-8")
    })
}
