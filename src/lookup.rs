//! Finding the PATH argument in a snapshot.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use snapdir_core::{Entry, ErrorClass, Failure, Kind, Manifest, StoreError, StreamStore, TreePath};
use snapdir_util::escape;

use crate::Result;

/// As many as Linux follows.
const MAX_SYMLINKS: usize = 40;

/// The entry at `path` and all below it.
pub(crate) fn subtree<'a>(manifest: &'a Manifest, path: &OsStr) -> Result<&'a [Entry]> {
    let path =
        TreePath::new(path.as_bytes()).map_err(|e| Failure::new(ErrorClass::NotFound, e.to_string()))?;
    Some(manifest.subtree(&path)).filter(|found| !found.is_empty()).ok_or_else(|| absent(manifest, &path))
}

/// The entry that `path` leads to, through symlinks that stay inside the snapshot.
pub(crate) fn follow<'a>(store: &dyn StreamStore, manifest: &'a Manifest, path: &OsStr) -> Result<&'a Entry> {
    let lost = |why: &str| Failure::new(ErrorClass::NotFound, format!("'{}' {why}", escape(path.as_bytes())));
    let parts = |path: &[u8]| path.rsplit(|&b| b == b'/').map(<[u8]>::to_vec).collect::<Vec<_>>();
    let (mut at, mut ahead, mut links) = (TreePath::root(), parts(path.as_bytes()), 0);
    while let Some(part) = ahead.pop() {
        if part == b".." {
            at = at.parent().ok_or_else(|| lost("leads out of the snapshot"))?;
            continue;
        }
        let next = at.join(&TreePath::new(&part)?)?;
        let Some(link) = manifest.get(&next).filter(|entry| entry.kind == Kind::Symlink) else {
            at = next;
            continue;
        };
        links += 1;
        let mut target = Vec::new();
        store.read_objects(&[link.hash], &mut |_, _, body| {
            let read = body.take(TreePath::MAX_BYTES as u64).read_to_end(&mut target);
            read.map(drop).map_err(StoreError::io("read", "a symlink"))
        })?;
        if target.starts_with(b"/") {
            return Err(lost(&format!("leads out of the snapshot, to {}", escape(&target))));
        } else if links > MAX_SYMLINKS {
            return Err(lost("leads into a loop of symlinks"));
        }
        ahead.extend(parts(&target));
    }
    manifest.get(&at).ok_or_else(|| absent(manifest, &at))
}

fn absent(manifest: &Manifest, path: &TreePath) -> Failure {
    let paths = || manifest.entries().iter().map(|entry| &entry.path);
    let alike = paths()
        .find(|other| other.as_path().ends_with(path.as_path()))
        .or_else(|| paths().find(|other| other.name().eq_ignore_ascii_case(path.name())));
    Failure::new(ErrorClass::NotFound, format!("the snapshot has no '{path}'")).with_hint(match alike {
        Some(other) => format!("did you mean '{other}'?"),
        None => "`snapdir ls SNAP` lists its paths".to_owned(),
    })
}
