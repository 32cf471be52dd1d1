//! What an archive may ask for.

use snapdir_fetch::Limits;

use crate::units;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Limits")]
pub(crate) struct LimitFlags {
    /// Refuse an archive that extracts to more than this [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    max_size: Option<u64>,
    /// Refuse an archive with more entries than this [default: 50M]
    #[arg(long, value_name = "N", value_parser = units::size)]
    max_entries: Option<u64>,
    /// Refuse a path or link target longer than this [default: 4096]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    max_path_length: Option<u64>,
    /// Refuse a path with more components than this [default: 256]
    #[arg(long, value_name = "N")]
    max_path_depth: Option<u64>,
    /// Refuse a tar member whose extended header or sparse map is larger than this [default: 32MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    max_metadata: Option<u64>,
    /// Refuse a zip or 7z whose index is larger than this [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    max_index: Option<u64>,
    /// Refuse data whose decoder needs a larger window than this [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    max_window: Option<u64>,
}

impl LimitFlags {
    pub(super) fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.max_size = self.max_size;
        for (limit, given) in [
            (&mut limits.max_entries, self.max_entries),
            (&mut limits.max_path_length, self.max_path_length),
            (&mut limits.max_path_depth, self.max_path_depth),
            (&mut limits.max_metadata, self.max_metadata),
            (&mut limits.max_index, self.max_index),
            (&mut limits.max_window, self.max_window),
        ] {
            *limit = given.unwrap_or(*limit);
        }
        limits
    }
}
