//! Groups of flags that several commands share, so that a flag means the same everywhere.

mod checkout;
mod fetch;
mod net;
mod scan;
mod subset;
mod tag;
mod transfer;

pub(crate) use checkout::{CheckoutFlags, OutputFlags, check_out, show_checkout};
pub(crate) use fetch::{RunFlags, ShapeFlags, SourceFlags};
pub(crate) use net::NetFlags;
pub(crate) use scan::{ScanFlags, locate};
pub(crate) use subset::SubsetFlags;
pub(crate) use tag::TagFlags;
pub(crate) use transfer::TransferFlags;

/// `--force`. A command has it once, for its tag and its directory alike.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub(crate) struct Force {
    /// Replace what is in the way: move a tag that exists, and overwrite or remove whatever differs in the
    /// directory
    #[arg(long, short, help_heading = "Result")]
    pub(crate) force: bool,
}

impl Force {
    /// Its help in a command that writes no directory.
    pub(crate) fn of_tag(arg: clap::Arg) -> clap::Arg {
        arg.help("Move the tag if it exists")
    }

    /// Its help in a command that sets no tag.
    pub(crate) fn of_directory(arg: clap::Arg) -> clap::Arg {
        arg.help("Overwrite whatever differs in the directory, and remove what the snapshot lacks")
    }
}
