//! Copying a snapshot between any two stores: ask what is missing, send only that, and commit the manifest last.
//!
//! Nothing is remembered between attempts or runs. Each starts by asking.

mod relay;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use snapdir_core::store::for_each_piece;
use snapdir_core::{Manifest, ObjectId, Progress, StoreError, StoreWriter, StreamStore};
use snapdir_net::{RateLimit, RetryPolicy};
use snapdir_pack::record::Header;
use snapdir_util::parallel;

use self::relay::{Inlet, Outlet, relay};
use crate::retry::with_retries;

type Result<T> = std::result::Result<T, StoreError>;

/// How much of a long copy a power cut may undo.
const SYNC_INTERVAL: Duration = Duration::from_secs(30);

/// How to copy.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CopyOptions {
    /// Only find out what would move. The destination is not created or changed.
    pub dry_run: bool,
    /// A limit on the objects' bytes. [`OpenOptions`](crate::OpenOptions) has one for the bytes on a network.
    pub rate_limit: Option<RateLimit>,
    /// How often to start again after a temporary failure. The count starts afresh when objects have arrived.
    pub retry: RetryPolicy,
    /// Where the destination records the snapshot to have come from. It must hold no secret.
    pub source: Option<String>,
}

/// What the destination lacked.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CopyReport {
    /// The number of objects.
    pub objects: u64,
    /// Their size, as the manifest gives it.
    pub bytes: u64,
    /// Whether the manifest had to be sent.
    pub manifest: bool,
}

/// Makes `to` hold the snapshot that `manifest` describes, with the objects that it lacks read from `from`.
///
/// `from` need not hold that manifest, so it may be a [subset](Manifest::subset) of one. In `progress`, the transfer
/// counters count the missing objects' bytes, and `files` counts those objects.
///
/// ```
/// use snapdir_core::store::MemoryStore;
/// use snapdir_core::{Hashed, StreamStore, TreeBuilder, TreePath};
/// use snapdir_stores::{CopyOptions, copy_snapshot};
///
/// let (from, to, progress) = (MemoryStore::default(), MemoryStore::default(), Default::default());
/// let (foo, mut tree) = (Hashed::new(b"foo\n"), TreeBuilder::new());
/// from.writer(&progress)?.put_hashed(&foo)?;
/// tree.add_file(TreePath::new(b"foo.txt")?, 0o644, foo.id(), 4)?;
/// let manifest = tree.finish()?;
///
/// assert_eq!(copy_snapshot(&from, &to, &manifest, &CopyOptions::default(), &progress)?.objects, 1);
/// assert_eq!(copy_snapshot(&from, &to, &manifest, &CopyOptions::default(), &progress)?.objects, 0);
/// # Ok::<(), snapdir_core::StoreError>(())
/// ```
pub fn copy_snapshot(
    from: &dyn StreamStore,
    to: &dyn StreamStore,
    manifest: &Manifest,
    options: &CopyOptions,
    progress: &Arc<Progress>,
) -> Result<CopyReport> {
    let plan = |missing: &[ObjectId]| -> Result<CopyReport> {
        Ok(CopyReport {
            objects: missing.len() as u64,
            bytes: size_of_objects(manifest, missing),
            manifest: !missing.is_empty() || !to.has_snapshot(&manifest.id())?,
        })
    };
    if options.dry_run {
        return plan(&to.missing(&manifest.objects())?);
    }
    // gc spares what a committed snapshot names, so this answer needs no writer, and changes nothing at `to`.
    if with_retries(options.retry, progress, |_| {
        Ok(to.has_snapshot(&manifest.id())? && to.missing(&manifest.objects())?.is_empty())
    })? {
        return Ok(CopyReport::default());
    }
    let (mut first_plan, mut fewest_missing) = (None, usize::MAX);
    with_retries(options.retry, progress, |backoff| {
        let writer = to.writer(progress)?;
        let mut missing = writer.missing(&manifest.objects())?;
        if missing.len() < fewest_missing {
            fewest_missing = missing.len();
            backoff.progressed();
        }
        let left = plan(&missing)?;
        let whole: &CopyReport = first_plan.get_or_insert_with(|| left.clone());
        progress.transfer_total.set(whole.bytes);
        progress.transferred.set(whole.bytes.saturating_sub(left.bytes));
        progress.files_total.set(whole.objects);
        progress.files.set(whole.objects.saturating_sub(left.objects));
        if !missing.is_empty() {
            let _hold = from.hold(progress)?;
            from.expect_snapshot(&manifest.id());
            from.sort_for_reading(&mut missing)?;
            transfer(from, &*writer, &missing, options.rate_limit.as_ref(), progress)?;
        }
        if left.manifest {
            writer.commit(manifest, options.source.as_deref())?;
        }
        Ok(whole.clone())
    })
}

/// `ids` are in the order of their first entries, so one pass finds them all.
fn size_of_objects(manifest: &Manifest, ids: &[ObjectId]) -> u64 {
    let mut ids = ids.iter().peekable();
    manifest.files().filter(|entry| ids.next_if_eq(&&entry.hash).is_some()).map(|entry| entry.size).sum()
}

/// Reads on one thread and writes on another. All objects are asked for in one call, which a remote store can
/// answer with one stream.
fn transfer(
    from: &dyn StreamStore,
    writer: &dyn StoreWriter,
    ids: &[ObjectId],
    limit: Option<&RateLimit>,
    progress: &Progress,
) -> Result<()> {
    let (inlet, outlet) = relay(progress);
    let both = parallel::join(|| read(from, ids, inlet, limit, progress), || write(outlet, writer, progress));
    match both.map_err(StoreError::io("start", "a thread"))? {
        // Each side fails when the other has. The cause is the error that is not just that.
        (Err(cause), Ok(()) | Err(StoreError::Truncated { .. }))
            if !matches!(cause, StoreError::Interrupted) =>
        {
            Err(cause)
        }
        (_, written) => progress.check().and(written),
    }
}

fn read(
    from: &dyn StreamStore,
    ids: &[ObjectId],
    mut inlet: Inlet,
    limit: Option<&RateLimit>,
    progress: &Progress,
) -> Result<()> {
    from.read_objects(ids, &mut |id, len, body| {
        inlet.header(Header::Object(*id, len))?;
        for_each_piece(body, |piece| {
            let Some(limit) = limit else { return inlet.payload(piece) };
            piece.chunks(limit.step()).try_for_each(|step| {
                let paced = limit.acquire(step.len() as u64, || progress.is_cancelled());
                paced.map_err(|_| StoreError::Interrupted).and_then(|()| inlet.payload(step))
            })
        })
    })?;
    inlet.header(Header::End)
}

fn write(mut outlet: Outlet<'_>, writer: &dyn StoreWriter, progress: &Progress) -> Result<()> {
    let mut synced = Instant::now();
    while let (Header::Object(id, len), _) = Header::read(&mut outlet, "the copy")? {
        if synced.elapsed() > SYNC_INTERVAL {
            writer.sync()?;
            synced = Instant::now();
        }
        writer.put_object(&id, len, &mut outlet)?;
        progress.files.add(1);
    }
    Ok(())
}
