//! What a fetch of one source and a fetch of a list share: keys, shortcuts, and the commit.

use std::sync::Arc;

use snapdir_core::{
    Diagnose, ErrorClass, Failure, Level, Manifest, ObjectId, Patterns, Progress, SnapshotId, StoreError,
    StoreWriter, StreamStore, TreePath,
};
use snapdir_net::Client;

use crate::error::{Stop, usage};
use crate::extract::Job;
use crate::resume::{Finished, Hints, Records, Shelf, Workspace};
use crate::{FetchError, Options, Origin, Request, Reuse, Source};

/// How a snapshot came to be in the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The source was read from its start.
    Downloaded,
    /// An earlier run had done part of the work.
    Resumed,
    /// The server said that an earlier download is still current.
    Unchanged,
    /// The store had it, and no request was made.
    Present,
}

/// A snapshot that is committed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fetched {
    /// Its manifest.
    pub manifest: Manifest,
    /// How it came to be there.
    pub outcome: Outcome,
    /// The name that a single file was given, if one source gave that and no archive.
    pub file_name: Option<TreePath>,
    /// Whether one source was unpacked or decompressed. `None` for a list, and if the source was never read.
    pub extracted: Option<bool>,
}

impl Fetched {
    pub(crate) fn new(manifest: Manifest, outcome: Outcome, finished: Option<&Finished>) -> Self {
        let file_name = finished.and_then(|finished| TreePath::new(finished.file_name.as_ref()?).ok());
        Self { manifest, outcome, file_name, extracted: finished.map(|finished| finished.extracted) }
    }
}

/// Makes a snapshot of what `request` names, in `store`. Calling it again after a failure goes on from where that
/// call stopped.
///
/// Make `progress` the observer of `client`, for it to count the bytes that arrive and to cancel requests.
pub fn fetch(
    request: &Request,
    store: &dyn StreamStore,
    client: &Client,
    options: &Options,
    progress: &Arc<Progress>,
) -> Result<Fetched, FetchError> {
    let patterns = Patterns::new(&request.shape.include, &request.shape.exclude)?;
    // An ID alone says whether the tree is right: the archive may have been packed anew without what is excluded.
    let patterns = Arc::new(if request.id.is_some() { patterns.lenient() } else { patterns });
    let hints = Hints::of(store, options)?;
    let session = Session { request, store, client, options, progress, patterns, hints };
    if request.sources.is_empty() || request.sources.iter().any(|source| source.parts.is_empty()) {
        return Err(usage("there is nothing to fetch").into());
    }
    for (first, second) in request.sources.iter().filter_map(Source::misordered_parts) {
        progress.say(Level::Warning, format_args!("the parts seem out of order: {first} is before {second}"));
    }
    if let Some(fetched) = session.already_present()? {
        return Ok(fetched);
    }
    match &request.sources[..] {
        _ if request.is_list => session.fetch_list(),
        [source] => session.fetch_one(source),
        _ => Err(usage("several sources make a list").into()),
    }
}

pub(crate) struct Session<'a> {
    pub request: &'a Request,
    pub store: &'a dyn StreamStore,
    pub client: &'a Client,
    pub options: &'a Options,
    pub progress: &'a Arc<Progress>,
    pub patterns: Arc<Patterns>,
    pub hints: Hints,
}

impl<'a> Session<'a> {
    pub(crate) fn records(&self) -> Records<'_> {
        Records { hints: &self.hints, progress: self.progress }
    }

    pub(crate) fn job<'b>(
        &'b self,
        source: &'b Source,
        writer: &'b dyn StoreWriter,
        workspace: &'b Workspace,
    ) -> Job<'b> {
        let Self { request, patterns, options, client, progress, .. } = self;
        Job { request, source, patterns, options, client, writer, workspace, progress }
    }

    /// Names the hints of a source: a hash of where it is, without secrets, and of all that shapes its tree.
    pub(crate) fn key(&self, source: &Source) -> String {
        if source.parts.contains(&Origin::Stdin) {
            return snapdir_util::fs::unique_name();
        }
        let shape = &self.request.shape;
        let facts = serde_json::json!([
            source.parts.iter().map(Origin::key).collect::<Vec<_>>(),
            source.folder.as_bytes(),
            [source.path.as_ref().map(TreePath::as_bytes), shape.name.as_ref().map(TreePath::as_bytes)],
            [
                self.request.is_list,
                self.request.extracts(),
                shape.format_from_magic,
                shape.normalize_modes,
                shape.ignore_zeros
            ],
            [
                shape.format.map(|format| format.to_string()),
                shape.zip_encoding.map(|encoding| encoding.to_string())
            ],
            [&shape.include, &shape.exclude],
            shape.strip_components,
        ]);
        key_of(&facts.to_string())
    }

    /// The manifest of a snapshot that is committed and has all its objects. A damaged one counts as absent, since
    /// fetching mends it.
    pub(crate) fn whole_snapshot(&self, id: &SnapshotId) -> Result<Option<Manifest>, StoreError> {
        match self.store.manifest(id) {
            Ok(Some(manifest)) if self.store.missing(&manifest.objects())?.is_empty() => Ok(Some(manifest)),
            Err(error) if error.class() != ErrorClass::Integrity => Err(error),
            _ => Ok(None),
        }
    }

    /// The snapshot that `--id` names, if the store has it.
    fn already_present(&self) -> Result<Option<Fetched>, StoreError> {
        let Some(id) = self.request.id.filter(|_| self.options.reuse != Reuse::Refresh) else {
            return Ok(None);
        };
        let Some(manifest) = self.whole_snapshot(&id)? else { return Ok(None) };
        let key = if self.request.is_list { self.list_key() } else { self.key(&self.request.sources[0]) };
        let record = self
            .records()
            .load(Shelf::Committed, &key)
            .filter(|record| record.snapshot == Some(id.to_string()));
        if record.is_none() {
            let source = &self.request.sources[0];
            let verb = if source.is_remote() { "contacted" } else { "read" };
            let message = format_args!(
                "the store has this snapshot, so {source} was not {verb}; --refresh checks that it gives this ID"
            );
            self.progress.say(Level::Notice, message);
        }
        Ok(Some(Fetched::new(manifest, Outcome::Present, record.as_ref().filter(|_| !self.request.is_list))))
    }

    pub(crate) fn list_key(&self) -> String {
        key_of(&self.request.sources.iter().map(|source| self.key(source)).collect::<String>())
    }

    /// Starts writing, and waits until no other run works under `key`.
    pub(crate) fn enter(&self, key: &str) -> Result<(Box<dyn StoreWriter + 'a>, Workspace), StoreError> {
        // The writer comes first: it creates the store, and keeps gc away from the hints.
        let writer = self.store.writer(self.progress)?;
        let workspace = Workspace::acquire(&self.hints, key, self.progress)?;
        // A new writer sees what the other run brought.
        Ok((if workspace.waited { self.store.writer(self.progress)? } else { writer }, workspace))
    }

    /// What the patterns keep of `tree`. Only here do hard links, and all sources together, count towards the size.
    pub(crate) fn finish(&self, tree: Manifest) -> Result<Manifest, Failure> {
        let manifest = tree.subset(&self.patterns)?;
        self.check_size(&manifest)?;
        Ok(manifest)
    }

    pub(crate) fn check_size(&self, manifest: &Manifest) -> Result<(), Failure> {
        self.options.limits.check_size(manifest.size()).map_err(|error| Stop::from(error).failure)
    }

    /// Fails unless `manifest` is the one that was asked for. `hashes` are those of the download.
    pub(crate) fn check_id(
        &self,
        manifest: Manifest,
        hashes: &[(&'static str, Option<String>)],
    ) -> Result<Manifest, FetchError> {
        let Some(expected) = self.request.id.filter(|id| *id != manifest.id()) else { return Ok(manifest) };
        let is_hash_of_download =
            hashes.iter().find(|(_, hex)| *hex == Some(expected.to_string())).map(|(function, _)| *function);
        Err(FetchError::WrongId { expected, found: Box::new(manifest), is_hash_of_download })
    }

    pub(crate) fn commit(&self, writer: &dyn StoreWriter, manifest: &Manifest) -> Result<(), StoreError> {
        let (first, others) = (&self.request.sources[0].parts[0], self.request.sources.len() - 1);
        let source = if others == 0 { first.key() } else { format!("{} and {others} more", first.key()) };
        writer.commit(manifest, Some(&source))
    }
}

fn key_of(facts: &str) -> String {
    format!("{:.32}", ObjectId::of(facts.as_bytes()))
}

pub(crate) fn not_offline(source: &Source) -> Failure {
    Failure::new(
        ErrorClass::NotFound,
        format!("the store has no finished download of {source} with these options"),
    )
    .with_hint("run it once without --offline")
}
