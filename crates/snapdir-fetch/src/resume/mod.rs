//! What one run leaves for the next (`docs/resuming.md`). All of it is a hint: checksummed, believed only as far as
//! the objects that it names are present, and dropped with a notice if it is not right.

mod cadence;
mod checkpoint;
mod finished;
mod journal;
mod ledger;
mod restore;
mod workspace;

pub(crate) use self::cadence::Cadence;
pub(crate) use self::checkpoint::{Checkpoint, Context, InFlight, Point};
pub(crate) use self::finished::{Finished, Records, Shelf};
pub(crate) use self::ledger::{Ledger, Post};
pub(crate) use self::restore::{Content, Restored, Resumption, restore};
pub(crate) use self::workspace::{Hints, Workspace};
