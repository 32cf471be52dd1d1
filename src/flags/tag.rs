//! `--tag NAME`. Moving a tag that exists needs `--force`.

use snapdir_core::{ErrorClass, Failure, SnapshotId, StoreError, StreamStore, Tag};

use super::Force;
use crate::Result;

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct TagFlags {
    /// Give the snapshot this name in the store
    #[arg(long, value_name = "NAME", help_heading = "Result")]
    pub(crate) tag: Option<Tag>,
}

impl TagFlags {
    /// Refuses before any work if the tag would have to move to `id`.
    ///
    /// With no `id` yet, nothing is refused: the same command run again has to succeed.
    pub(crate) fn check(&self, store: &dyn StreamStore, id: Option<SnapshotId>, force: Force) -> Result {
        if let (Some(tag), Some(id), false) = (&self.tag, id, force.force)
            && let Some(current) = store.tag(tag)?.filter(|current| *current != id)
        {
            return Err(StoreError::TagExists { tag: tag.clone(), current }.into());
        }
        Ok(())
    }

    /// Tags the snapshot `id`, which is committed.
    pub(crate) fn apply(&self, store: &dyn StreamStore, id: &SnapshotId, force: Force) -> Result {
        let Some(tag) = &self.tag else { return Ok(()) };
        store.set_tag(tag, id, force.force).map_err(|error| match error {
            StoreError::TagExists { .. } => Failure::new(ErrorClass::Failed, error.to_string()).with_hint(
                format!("the new snapshot is stored; `snapdir tag --force {tag} {id}` moves the tag to it"),
            ),
            other => other.into(),
        })
    }
}
