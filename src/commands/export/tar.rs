//! A snapshot as a GNU tar whose bytes depend on the snapshot alone: manifest order, owner 0, time 0.
//!
//! Names and link targets go into the headers as they are, since tidying one would change the ID.

use std::io::{self, BufRead, Read, Write};

use snapdir_core::store::for_each_piece;
use snapdir_core::{Entry, ErrorClass, Failure, Kind, Manifest, Progress, StoreError, StreamStore, TreePath};
use tar::{EntryType, Header};

use crate::stdout::failed;

const BLOCK: u64 = 512;
const ZEROS: [u8; 1024] = [0; 1024];
/// The room for a name or a link target in a header.
const FIELD_BYTES: usize = 100;

pub(super) fn write(
    store: &dyn StreamStore,
    manifest: &Manifest,
    out: &mut dyn Write,
    progress: &Progress,
) -> Result<(), StoreError> {
    progress.files_total.set(manifest.file_count());
    progress.bytes_total.set(manifest.size());
    let ids: Vec<_> = manifest.files().map(|entry| entry.hash).collect();
    let mut entries = manifest.entries().iter();
    // Writes the directories up to the next file or symlink, and gives that.
    let mut advance = |out: &mut dyn Write| {
        for entry in entries.by_ref() {
            if !entry.is_dir() {
                return Ok(Some(entry));
            }
            start_member(out, entry, EntryType::Directory, 0, b"").map_err(failed)?;
        }
        Ok::<_, StoreError>(None)
    };
    store.read_objects(&ids, &mut |_, len, body| {
        advance(out)?.map_or(Ok(()), |entry| member(out, entry, len, body, progress))
    })?;
    advance(out)?;
    out.write_all(&ZEROS).map_err(failed)
}

/// `len` is the object's own length, which another program's manifest may misstate.
fn member(
    out: &mut dyn Write,
    entry: &Entry,
    len: u64,
    body: &mut dyn BufRead,
    progress: &Progress,
) -> Result<(), StoreError> {
    progress.files.add(1);
    if entry.kind == Kind::Symlink {
        let mut target = Vec::new();
        body.take(TreePath::MAX_BYTES as u64)
            .read_to_end(&mut target)
            .map_err(StoreError::io("read", "an object"))?;
        if target.contains(&0) || target.len() as u64 != len {
            let message = format!("a tar cannot hold the target of the symlink '{}'", entry.path);
            return Err(Failure::new(ErrorClass::Failed, message)
                .with_hint("leave it out with --exclude")
                .into());
        }
        return start_member(out, entry, EntryType::Symlink, 0, &target).map_err(failed);
    }
    start_member(out, entry, EntryType::Regular, len, b"").map_err(failed)?;
    for_each_piece(body, |piece| {
        progress.check()?;
        progress.bytes.add(piece.len() as u64);
        out.write_all(piece).map_err(failed)
    })?;
    pad(out, len).map_err(failed)
}

fn start_member(
    out: &mut dyn Write,
    entry: &Entry,
    kind: EntryType,
    len: u64,
    target: &[u8],
) -> io::Result<()> {
    let slash: &[u8] = if entry.is_dir() && !entry.path.is_root() { b"/" } else { b"" };
    let name = [b"./", entry.path.as_bytes(), slash].concat();
    for (kind, text) in [(EntryType::GNULongLink, target), (EntryType::GNULongName, &name[..])] {
        if text.len() > FIELD_BYTES {
            let len = text.len() as u64 + 1;
            out.write_all(header(kind, 0o644, len, b"././@LongLink", b"").as_bytes())?;
            out.write_all(text)?;
            out.write_all(&[0])?;
            pad(out, len)?;
        }
    }
    out.write_all(header(kind, entry.mode, len, &name, target).as_bytes())
}

fn header(kind: EntryType, mode: u32, len: u64, name: &[u8], target: &[u8]) -> Header {
    let mut header = Header::new_gnu();
    let fields = header.as_old_mut();
    for (field, text) in [(&mut fields.name, name), (&mut fields.linkname, target)] {
        let len = text.len().min(FIELD_BYTES);
        field[..len].copy_from_slice(&text[..len]);
    }
    header.set_entry_type(kind);
    header.set_mode(mode);
    header.set_size(len);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(0);
    header.set_cksum();
    header
}

fn pad(out: &mut dyn Write, len: u64) -> io::Result<()> {
    out.write_all(&ZEROS[..((BLOCK - len % BLOCK) % BLOCK) as usize])
}
