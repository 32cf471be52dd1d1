//! `snapdir send-pack`

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use snapdir_core::{ErrorClass, Failure, Manifest, Progress};
use snapdir_pack::{PackFormat, write_pack};
use snapdir_util::{count, human_bytes, os};

use crate::display::Activity;
use crate::{Context, Result, hashes, snap, stdout};

/// Write a snapshot, or some objects, to stdout as a pack stream
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir send-pack data | ssh lab snapdir receive-pack
snapdir send-pack data --pack-format zstd >data.pack
snapdir send-pack --ids needed.txt --manifest-id data | ssh lab snapdir receive-pack")]
pub(crate) struct Args {
    /// The snapshot to send whole: an ID, the start of one, or a tag
    #[arg(required_unless_present = "ids", conflicts_with_all = ["ids", "manifest_id"])]
    snap: Option<String>,
    /// Send just these objects, in this order: a file with one hash a line, or - for stdin
    #[arg(long, value_name = "FILE|-", help_heading = "Stream")]
    ids: Option<PathBuf>,
    /// With --ids, end with the manifest of this snapshot
    #[arg(long, value_name = "SNAP", requires = "ids", help_heading = "Stream")]
    manifest_id: Option<String>,
    /// Plain, compressed, or compressed once the reader proves slower than zstd
    #[arg(long, value_name = "FORMAT", default_value = "v1", help_heading = "Stream")]
    pack_format: Format,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    V1,
    Zstd,
    Auto,
}

/// Counts the bytes that go out, and stops at Ctrl-C.
struct Metered<'a, W>(W, &'a Progress);

impl<W: Write> Write for Metered<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.check()?;
        self.0.write(bytes).inspect(|&len| self.1.transferred.add(len as u64))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let out = stdout::strict()?;
    if out.is_terminal() {
        return Err(Failure::new(ErrorClass::Usage, "a pack stream is binary, and stdout is a terminal")
            .with_hint("pipe it to `snapdir receive-pack`, or redirect it to a file"));
    }
    os::widen_pipe(&out);
    let (store, listed) = (ctx.store()?, args.ids.as_deref().map(hashes::read).transpose()?);
    let _hold = store.hold(&ctx.progress)?;
    let manifest = args.snap.or(args.manifest_id).map(|name| snap::manifest(&*store, &name)).transpose()?;
    let ids = match listed {
        Some(ids) => ids,
        None => {
            let mut ids = manifest.as_ref().map(Manifest::objects).unwrap_or_default();
            store.sort_for_reading(&mut ids).map(|()| ids)?
        }
    };
    let format = match args.pack_format {
        Format::V1 => PackFormat::Plain,
        Format::Zstd => PackFormat::Zstd,
        Format::Auto => PackFormat::Adaptive,
    };
    let shown = ctx.show(Activity::Transfer("sent"));
    let report = write_pack(&*store, &ids, manifest.as_ref(), format, Metered(out, &ctx.progress))?;
    drop(shown);
    let manifest = if manifest.is_some() { " and the manifest" } else { "" };
    ctx.notice(format_args!(
        "sent {} ({}){manifest}",
        count(report.objects, "object"),
        human_bytes(report.bytes)
    ));
    Ok(())
}
