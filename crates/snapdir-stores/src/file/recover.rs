//! Taking over what killed writers left: segments without an index, and objects that were not yet given their
//! names. A free lock shows that the owner is gone. Every byte is verified before it counts.

use std::fs::{self, File};
use std::io::{BufReader, Seek, SeekFrom};
use std::path::Path;

use snapdir_core::store::{Verified, for_each_piece};
use snapdir_core::{Level, ObjectId, Progress, StoreError, StoreWriter};
use snapdir_pack::record::Header;
use snapdir_util::fs::optional;
use snapdir_util::lock::{self, Mode, Outcome};
use snapdir_util::os;

use super::catalog::{self, View};
use super::root::{Root, TEMP, make_read_only};
use crate::layout::segment::{self, Ending};
use crate::layout::{Name, PACKS, Result};

/// The file in a session's folder that its writer keeps locked.
pub(super) const SESSION_LOCK: &str = "lock";

/// Indexes the segments that `view` shows without an index, and returns whether it changed anything.
pub(super) fn segments(
    root: &Root,
    view: &View,
    writer: &dyn StoreWriter,
    progress: &Progress,
) -> Result<bool> {
    let uncovered = view.uncovered();
    for &name in &uncovered {
        progress.check()?;
        adopt_segment(root, name, writer)?;
    }
    for name in &view.damaged {
        progress.say(Level::Notice, format_args!("rebuilt the damaged index {}", name.index_path()));
        root.remove(&name.index_path())?;
    }
    Ok(!uncovered.is_empty() || !view.damaged.is_empty())
}

/// Opens a segment, for writing if this user may, and says whether that is so.
pub(super) fn open_segment(root: &Root, name: Name) -> Result<Option<(File, bool)>> {
    let path = root.join(name.segment_path());
    let writable = File::options().read(true).write(true).open(&path).map(|file| (file, true));
    optional(writable.or_else(|_| Ok((File::open(&path)?, false)))).map_err(StoreError::io("read", &path))
}

/// Makes a dead writer's segment durable. Given a torn `ending`, it first cuts the tail off and ends the stream.
pub(super) fn seal(root: &Root, name: Name, mut file: &File, ending: Option<Ending>) -> Result<()> {
    let mut seal = || {
        if let Some(Ending::Torn(len)) = ending {
            file.set_len(len)?;
            file.seek(SeekFrom::End(0))?;
            Header::End.write_to(&mut file)?;
        }
        make_read_only(file);
        os::sync_file(file)?;
        os::sync_dir(&root.join(PACKS))
    };
    seal().map_err(StoreError::io("write", &root.join(name.segment_path())))
}

fn adopt_segment(root: &Root, name: Name, writer: &dyn StoreWriter) -> Result<()> {
    let Some((file, can_write)) = open_segment(root, name)? else { return Ok(()) };
    match lock::attempt(&file, if can_write { Mode::Exclusive } else { Mode::Shared }) {
        Outcome::Busy => return Ok(()),
        // Its writer may be alive, so the file is left alone.
        Outcome::Unsupported => {
            return segment::scan(&file, name, |object, _| writer.put_hashed(object).map(drop)).map(drop);
        }
        Outcome::Held => {}
    }
    let mut entries = Vec::new();
    let ending = segment::scan(&file, name, |object, place| {
        entries.push((object.id(), place));
        Ok(())
    })?;
    if entries.is_empty() {
        return root.remove(&name.segment_path());
    }
    seal(root, name, &file, can_write.then_some(ending))?;
    catalog::add_index(root, entries)
}

/// Offers `adopt` each file of a dead session, by its path and name, and removes those sessions' folders.
pub(crate) fn dead_sessions(root: &Root, adopt: impl Fn(&Path, &str) -> Result<()>) -> Result<()> {
    for name in root.list(TEMP)?.iter().filter(|name| Name::parse(name, "").is_some()) {
        let dir = root.join(TEMP).join(name);
        let Ok(guard) = File::options().write(true).open(dir.join(SESSION_LOCK)) else { continue };
        if lock::attempt(&guard, Mode::Exclusive) != Outcome::Held {
            continue;
        }
        for file_name in snapdir_util::fs::list(&dir).unwrap_or_default() {
            adopt(&dir.join(&file_name), &file_name)?;
        }
        let _ = fs::remove_dir_all(dir);
    }
    Ok(())
}

/// A power cut can leave the name without the bytes.
pub(crate) fn is_intact(id: &ObjectId, path: &Path, progress: &Progress) -> bool {
    let Ok((len, file)) = File::open(path).and_then(|file| Ok((file.metadata()?.len(), file))) else {
        return false;
    };
    let mut body = Verified::new(BufReader::with_capacity(256 << 10, file), *id, len);
    for_each_piece(&mut body, |_| progress.check()).is_ok()
}
