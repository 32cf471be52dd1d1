//! From one source to a tree whose objects are in the store: source, codec, archive, objects.
//!
//! A *pass* reads the source once, going on from a checkpoint if there is one. Another follows only if the source
//! changed, if a mirror takes over, if the saved progress proved wrong, or if a hard link needs content that patterns left out.

mod assembly;
mod event;
mod naming;
mod pass;
mod small;
mod unit;

use std::sync::Arc;

use snapdir_core::{
    Diagnose, ErrorClass, Failure, Level, Manifest, ObjectId, Patterns, Progress, StoreWriter,
};
use snapdir_net::{Client, Version};

pub(crate) use self::assembly::{Assembly, Placement};
pub(crate) use self::event::{Event, What, is_placeholder};
pub(crate) use self::naming::path_in_list;
use crate::error::{Cause, Stop};
use crate::resume::{Finished, Workspace};
use crate::{Options, Request, Source};

/// The work on one source.
pub(crate) struct Job<'a> {
    pub request: &'a Request,
    pub source: &'a Source,
    pub patterns: &'a Arc<Patterns>,
    pub options: &'a Options,
    pub client: &'a Client,
    pub writer: &'a dyn StoreWriter,
    pub workspace: &'a Workspace,
    pub progress: &'a Arc<Progress>,
}

/// What a source gave.
pub(crate) struct Extracted {
    /// With placeholders for what patterns leave out.
    pub tree: Manifest,
    pub finished: Finished,
    /// The BLAKE3 of the download, if it was computed.
    pub blake3: Option<ObjectId>,
    /// Whether it went on from an earlier run.
    pub resumed: bool,
}

impl Job<'_> {
    /// `None` if the source is still the version `previous`.
    ///
    /// The scratch files stay after success, until the caller has committed and calls [`forget`](Self::forget).
    pub(crate) fn run(&self, mut previous: Option<Version>) -> Result<Option<Extracted>, Failure> {
        if self.options.restart {
            self.forget()?;
        }
        let (mut linked, mut changed, mut distrusted) = (Vec::new(), false, false);
        let (mut is_first, mut mirrors_left) = (true, self.source.mirrors.len());
        loop {
            let stop = match self.pass(previous.take(), &mut linked, std::mem::take(&mut is_first)) {
                Ok(Some(extracted)) => {
                    let lacking = self.lacking(&extracted.tree);
                    if lacking.is_empty() {
                        return Ok(Some(extracted));
                    }
                    self.notice("a hard link needs content that the patterns leave out; reading the source again for it");
                    // The same source cannot lack what this pass was told to keep.
                    if !std::mem::replace(&mut linked, lacking).is_empty()
                        && std::mem::replace(&mut changed, true)
                    {
                        return Err(Failure::new(
                            ErrorClass::Changed,
                            format!("{} keeps changing", self.source),
                        ));
                    }
                    self.forget()?;
                    continue;
                }
                Ok(None) => return Ok(None),
                Err(stop) => stop,
            };
            if !stop.keeps_progress() {
                self.forget()?;
            }
            let Stop { failure, cause } = stop;
            let has_changed = failure.class() == ErrorClass::Changed;
            if has_changed && !std::mem::replace(&mut changed, true) {
                self.notice(format_args!("{failure}; starting on the new version"));
            } else if has_changed {
                let hint = "it changed twice in this run; try again when it holds still";
                return Err(failure.with_hint(hint));
            } else if cause == Cause::Mirror && mirrors_left > 0 {
                mirrors_left -= 1;
                self.notice(format_args!("{failure}; trying another mirror"));
            } else if cause == Cause::Hints && !std::mem::replace(&mut distrusted, true) {
                self.notice(format_args!("dropped the saved progress: {failure}"));
            } else if cause == Cause::Content
                && failure.class() == ErrorClass::Integrity
                && self.is_lone_piece()
            {
                let hint =
                    "if this is the first piece of a split file, give all the pieces to --parts, in order";
                return Err(failure.context(self.source).with_hint(hint));
            } else {
                return Err(if cause == Cause::Content { failure.context(self.source) } else { failure });
            }
        }
    }

    /// Drops all that is saved of this source's progress. Objects that were filed stay.
    pub(crate) fn forget(&self) -> Result<(), Failure> {
        if self.workspace.is_used() {
            self.workspace.clear()?;
        }
        Ok(self.writer.discard_staged(&self.workspace.staging_prefix)?)
    }

    /// The placeholders that hard links have carried to paths which stay.
    fn lacking(&self, tree: &Manifest) -> Vec<[u8; 32]> {
        let lacking = tree
            .files()
            .filter(|entry| is_placeholder(&entry.hash) && self.patterns.keeps(&entry.path, false));
        lacking.map(|entry| *entry.hash.as_bytes()).collect()
    }

    fn notice(&self, message: impl std::fmt::Display) {
        self.progress.say(Level::Notice, message);
    }
}
