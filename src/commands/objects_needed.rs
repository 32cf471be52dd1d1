//! `snapdir objects-needed`

use std::collections::BTreeMap;
use std::path::Path;

use snapdir_core::ObjectId;

use crate::context::Listing;
use crate::{Context, Result, hashes, location};

/// Read hashes from stdin, and print those that the store lacks
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir ls --objects data | ssh lab snapdir objects-needed >needed.txt")]
pub(crate) struct Args {}

pub(crate) fn run(ctx: &Context, _: Args) -> Result {
    let (store, ids) = (ctx.store()?, hashes::read(Path::new("-"))?);
    // Only a writer recovers all that a killed one left. A question must not create a store, though, and a
    // read-only one gives no writer.
    let folder = location::local_path(&location::of_store(&ctx.global)?)?;
    let exists = folder.and_then(|folder| folder.read_dir().ok()?.next()).is_some();
    let missing = match exists.then(|| store.writer(&ctx.progress)) {
        Some(Ok(writer)) => writer.missing(&ids)?,
        _ => ctx.progress.check().and_then(|()| store.missing(&ids))?,
    };
    let objects = Listing(|| missing.iter().map(ObjectId::to_string));
    ctx.print(&BTreeMap::from([("objects", objects)]), |out| {
        missing.iter().try_for_each(|id| out.write_all(&id.hex()).and_then(|()| out.write_all(b"\n")))
    })
}
