//! How a fetch runs. None of this changes the ID.

use std::path::PathBuf;
use std::time::Duration;

use snapdir_core::StreamStore;
use snapdir_fetch::{FetchError, Fetched, Options, Preview, Request, Reuse};
use snapdir_net::Client;

use super::limits::LimitFlags;
use crate::display::Activity;
use crate::flags::NetFlags;
use crate::{Context, units};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Resuming")]
pub(crate) struct RunFlags {
    /// Make no request: take what an earlier download left in the store
    #[arg(long, conflicts_with_all = ["refresh", "restart"])]
    pub(crate) offline: bool,
    /// Download again, even what is finished and unchanged
    #[arg(long)]
    pub(crate) refresh: bool,
    /// Drop the progress of an unfinished run
    #[arg(long)]
    restart: bool,
    /// Keep scratch files here [default: in the store]
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    workdir: Option<PathBuf>,
    /// Sync progress to disk only after this many new bytes [default: 8MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    checkpoint_min_bytes: Option<u64>,
    /// Sync progress to disk at most this often [default: 2]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    checkpoint_min_secs: Option<Duration>,
    /// Download over at most this many connections [default: 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256), help_heading = "Network")]
    workers: Option<u16>,
    /// Ask for this much in one request, at first [default: 2MiB]
    #[arg(long, value_name = "SIZE", value_parser = chunk_size, help_heading = "Network")]
    chunk_size: Option<u64>,
    /// Keep that size, whatever the throughput and errors
    #[arg(long, help_heading = "Network")]
    no_adaptive_chunk_size: bool,
    #[command(flatten)]
    pub(crate) net: NetFlags,
    #[command(flatten)]
    limits: LimitFlags,
}

fn chunk_size(text: &str) -> Result<u64, &'static str> {
    let size = units::size(text)?;
    if size < 1000 { Err("expected at least 1K; a bare number is bytes") } else { Ok(size) }
}

impl RunFlags {
    fn options(&self, ctx: &Context) -> Options {
        let mut options = Options::default();
        options.workers = self.workers.map_or(options.workers, usize::from);
        (options.chunk_size, options.adaptive) = (self.chunk_size, !self.no_adaptive_chunk_size);
        (options.jobs, options.workdir, options.restart) = (ctx.jobs(), self.workdir.clone(), self.restart);
        options.checkpoint_min_bytes = self.checkpoint_min_bytes.unwrap_or(options.checkpoint_min_bytes);
        options.checkpoint_min_time = self.checkpoint_min_secs.unwrap_or(options.checkpoint_min_time);
        options.limits = self.limits.limits();
        if self.offline {
            options.reuse = Reuse::Offline;
        } else if self.refresh {
            options.reuse = Reuse::Refresh;
        }
        options
    }

    /// Fetches, and shows progress meanwhile. `client` comes from [`NetFlags::client`].
    pub(crate) fn fetch(
        &self,
        ctx: &Context,
        request: &Request,
        store: &dyn StreamStore,
        client: &Client,
        preview: Option<Preview>,
    ) -> Result<Fetched, FetchError> {
        let mut options = self.options(ctx);
        options.preview = preview;
        let _shown = ctx.show(Activity::Fetch);
        snapdir_fetch::fetch(request, store, client, &options, &ctx.progress)
    }
}
