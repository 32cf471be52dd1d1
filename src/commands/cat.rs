//! `snapdir cat`

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use snapdir_core::store::for_each_piece;
use snapdir_core::{ErrorClass, Failure, StoreError};
use snapdir_util::shell_word;

use crate::stdout::{self, Stdout};
use crate::{Context, Result, lookup, snap};

/// A file up to this size is verified in memory before any of it is written.
const HELD_BYTES: u64 = 32 << 20;

/// Print one file of a snapshot, verified
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir cat census README
snapdir cat census data/2020.csv | head")]
pub(crate) struct Args {
    /// The snapshot: an ID, the start of one, or a tag
    snap: String,
    /// The file in it; symlinks within the snapshot are followed
    path: OsString,
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let store = ctx.store()?;
    let manifest = snap::manifest_before(&*store, &args.snap, Path::new(&args.path))?;
    let entry = lookup::follow(&*store, &manifest, &args.path)?;
    if entry.is_dir() {
        let [snap, path] = [args.snap.trim().as_bytes(), args.path.as_bytes()].map(shell_word);
        let hint = format!("`snapdir ls {snap} {path}` lists it");
        return Err(
            Failure::new(ErrorClass::Usage, format!("'{}' is a directory", entry.path)).with_hint(hint)
        );
    }
    let mut out = Stdout::open()?;
    let mut write = |bytes: &[u8]| {
        ctx.progress.check()?;
        out.write_all(bytes).map_err(stdout::failed)
    };
    // A local object is cheap to read twice. A remote one is not, and fails before its last piece instead.
    let mut trial = store.object_file(&entry.hash).is_some();
    loop {
        let mut written = true;
        let read = store.read_objects(&[entry.hash], &mut |_, len, body| {
            if len <= HELD_BYTES {
                let mut bytes = Vec::with_capacity(len as usize);
                body.read_to_end(&mut bytes).map_err(StoreError::io("read", "an object"))?;
                write(&bytes)
            } else if trial {
                written = false;
                for_each_piece(body, |_| ctx.progress.check())
            } else {
                for_each_piece(body, &mut write)
            }
        });
        read.map_err(|error| Failure::from(error).context(&entry.path))?;
        if written {
            return Ok(out.flush().map_err(stdout::failed)?);
        }
        trial = false;
    }
}
