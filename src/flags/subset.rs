//! `--include` and `--exclude`, which cut a snapshot down to one with its own ID.

use snapdir_core::Patterns;

use crate::Result;

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct SubsetFlags {
    /// Take only paths that match, as in .gitignore (repeatable)
    #[arg(long, value_name = "GLOB", help_heading = "Subset")]
    pub(crate) include: Vec<String>,
    /// Leave out paths that match, even included ones (repeatable)
    #[arg(long, value_name = "GLOB", help_heading = "Subset")]
    pub(crate) exclude: Vec<String>,
}

impl SubsetFlags {
    pub(crate) fn patterns(&self) -> Result<Patterns> {
        Ok(Patterns::new(&self.include, &self.exclude)?)
    }
}
