//! Lists that `sha256sum -c`, `md5sum -c` and `b3sum -c` accept. They name regular files only.

use std::collections::HashMap;
use std::io::{self, Write};

use parking_lot::Mutex;
use sha2::Digest;
use snapdir_core::store::for_each_piece;
use snapdir_core::{Entry, Kind, Manifest, StreamStore};
use snapdir_util::parallel;

use crate::display::Activity;
use crate::stdout::failed;
use crate::{Context, Result, json};

fn regular_files(manifest: &Manifest) -> impl Iterator<Item = &Entry> {
    manifest.files().filter(|entry| entry.kind == Kind::File)
}

pub(super) fn write<D: Digest>(
    ctx: &Context,
    store: &dyn StreamStore,
    manifest: &Manifest,
    out: &mut dyn Write,
) -> Result {
    let shown = ctx.show(Activity::Objects("hashed"));
    let mut ids = manifest.objects();
    store.sort_for_reading(&mut ids)?;
    ctx.progress.files_total.set(ids.len() as u64);
    let digests = Mutex::new(HashMap::with_capacity(ids.len()));
    let batches = ids.chunks(ids.len().div_ceil(ctx.jobs().saturating_mul(4)).max(1));
    parallel::try_for_each(ctx.jobs(), batches, |(): &mut (), batch| {
        store.read_objects(batch, &mut |id, _, body| {
            let mut digest = D::new();
            for_each_piece(body, |piece| {
                digest.update(piece);
                ctx.progress.bytes.add(piece.len() as u64);
                ctx.progress.check()
            })?;
            digests.lock().insert(*id, digest.finalize());
            ctx.progress.files.add(1);
            Ok(())
        })
    })?;
    drop(shown);
    let digests = digests.into_inner();
    for entry in regular_files(manifest) {
        line(out, &json::hex(&digests[&entry.hash]), entry, b"\\r").map_err(failed)?;
    }
    Ok(())
}

/// The manifest has these hashes already.
pub(super) fn write_blake3(ctx: &Context, manifest: &Manifest, out: &mut dyn Write) -> Result {
    for entry in regular_files(manifest) {
        if String::from_utf8_lossy(entry.path.as_bytes()).contains(char::REPLACEMENT_CHARACTER) {
            ctx.warn(format_args!("left out '{}': b3sum checks only names that are UTF-8", entry.path));
        } else {
            // Older versions of b3sum refuse an escaped CR.
            line(out, &entry.hash.to_string(), entry, b"\r").map_err(failed)?;
        }
    }
    Ok(())
}

/// All three tools escape a backslash and LF, and mark such a line with a backslash in front. CR is written as `cr`.
fn line(out: &mut dyn Write, hex: &str, entry: &Entry, cr: &[u8]) -> io::Result<()> {
    // To them a bare `-` is standard input.
    let path = if entry.path.as_bytes() == b"-" { b"./-" } else { entry.path.as_bytes() };
    let mut name = Vec::with_capacity(path.len());
    for &byte in path {
        match byte {
            b'\\' => name.extend(b"\\\\"),
            b'\n' => name.extend(b"\\n"),
            b'\r' => name.extend(cr),
            _ => name.push(byte),
        }
    }
    write!(out, "{}{hex}  ", if name == path { "" } else { "\\" })?;
    out.write_all(&name)?;
    writeln!(out)
}
