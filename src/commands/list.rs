//! `snapdir list`

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};

use serde::Serialize;
use snapdir_core::store::SnapshotInfo;
use snapdir_core::{Diagnose, ErrorClass, SnapshotId};
use snapdir_util::{escape, human_bytes};

use crate::{Context, Result, exit};

/// Enough of an ID to be unique in any store, and short enough to leave a terminal room for the rest.
const SHORT_ID: usize = 12;

/// List the snapshots in the store, oldest first
#[derive(Debug, clap::Args)]
#[command(before_help = "\
snapdir list
snapdir list --store lab:/srv/store --json")]
pub(crate) struct Args {
    /// Show whole IDs on a terminal too
    #[arg(long, short)]
    long: bool,
}

#[derive(Serialize)]
struct Row {
    id: String,
    tags: Vec<String>,
    size: u64,
    files: u64,
    source: Option<String>,
    created: Option<String>,
    incomplete: bool,
}

#[derive(Serialize)]
struct Rows<'a> {
    snapshots: &'a [Row],
}

pub(crate) fn run(ctx: &Context, args: Args) -> Result {
    let store = ctx.store()?;
    let mut tags: HashMap<SnapshotId, Vec<String>> = HashMap::new();
    for (tag, id) in store.tags()? {
        tags.entry(id).or_default().push(tag.to_string());
    }
    let mut row = |id: SnapshotId, info: SnapshotInfo, incomplete| {
        let created = info.created.and_then(|time| jiff::Timestamp::try_from(time).ok());
        Row {
            id: id.to_string(),
            tags: tags.remove(&id).unwrap_or_default(),
            size: info.size,
            files: info.files,
            source: info.source,
            created: created.map(|time| format!("{time:.0}")),
            incomplete,
        }
    };
    let mut rows: Vec<_> =
        store.incomplete_snapshots()?.into_iter().map(|(id, info)| row(id, info, true)).collect();
    for id in store.snapshots()? {
        ctx.progress.check()?;
        let info = match store.snapshot_info(&id) {
            Ok(Some(info)) => info,
            Ok(None) => continue,
            // One damaged manifest should not hide the rest.
            Err(error) if error.class() == ErrorClass::Integrity => {
                ctx.warn(format_args!("left out {id}: {error}"));
                ctx.set_exit_code(exit::classify(error.class()).0);
                continue;
            }
            Err(error) => return Err(error.into()),
        };
        rows.push(row(id, info, false));
    }
    rows.sort_by(|a, b| a.created.cmp(&b.created));
    if rows.is_empty() && !ctx.global.json {
        ctx.notice(format_args!("the store {} has no snapshots", store.location()));
    }
    let id_width = if io::stdout().is_terminal() && !args.long { SHORT_ID } else { 64 };
    ctx.print(&Rows { snapshots: &rows }, |out| table(out, &rows, id_width))
}

fn table(out: &mut dyn Write, rows: &[Row], id_width: usize) -> io::Result<()> {
    let tags = |row: &Row| if row.tags.is_empty() { "-".to_owned() } else { row.tags.join(",") };
    let Some(tags_width) = rows.iter().map(|row| tags(row).len().max(4)).max() else { return Ok(()) };
    let mut line = |[id, tags, size, files, date, source]: [&str; 6]| {
        writeln!(
            out,
            "{id:id_width$.id_width$}  {tags:tags_width$}  {size:>10}  {files:>8}  {date:20}  {source}"
        )
    };
    line(["ID", "TAGS", "SIZE", "FILES", "DATE", "SOURCE"])?;
    rows.iter().try_for_each(|row| {
        let mark = if row.incomplete { "(incomplete) " } else { "" };
        let source = format!("{mark}{}", escape(row.source.as_deref().unwrap_or("-").as_bytes()));
        let date = row.created.as_deref().unwrap_or("-");
        line([&row.id, &tags(row), &human_bytes(row.size), &row.files.to_string(), date, &source])
    })
}
