//! How servers are reached, for downloads and remote stores alike.

use std::num::NonZeroU64;
use std::time::Duration;

use snapdir_core::StreamStore;
use snapdir_net::{Client, ClientOptions, Header, RateLimit, RetryPolicy, Url};
use snapdir_stores::OpenOptions;

use crate::{Context, Result, location, units};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Network")]
pub(crate) struct NetFlags {
    /// Move at most this many bytes a second over all connections, such as 10M or 1.5GiB/s
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    max_bandwidth: Option<u64>,
    /// How often to try again after a failure that brought no progress [default: 8]
    #[arg(long, value_name = "N")]
    retries: Option<u32>,
    /// Give a connection up after it has been silent for this long; 0 waits for ever [default: 30s, and 60s
    /// with a store]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    timeout: Option<Duration>,
    #[arg(skip)]
    chosen_origins: Option<Vec<Url>>,
}

impl NetFlags {
    /// The same flags for URLs that come from a lock file. Headers and logins are then for `chosen` alone.
    pub(crate) fn confined_to(&self, chosen: &[Url]) -> Self {
        Self { chosen_origins: Some(chosen.to_vec()), ..self.clone() }
    }

    pub(crate) fn rate_limit(&self) -> Option<RateLimit> {
        self.max_bandwidth.and_then(NonZeroU64::new).map(RateLimit::new)
    }

    pub(crate) fn retry(&self) -> RetryPolicy {
        self.retries.map_or_else(RetryPolicy::default, RetryPolicy::new)
    }

    /// For a remote store.
    pub(crate) fn open_options(&self, ctx: &Context) -> OpenOptions {
        let mut options = location::open_options(ctx);
        (options.rate_limit, options.retry) = (self.rate_limit(), self.retry());
        options.stall_timeout = self.timeout.unwrap_or(options.stall_timeout);
        options
    }

    /// Opens the store that `--store` names. If it is remote, it has a bandwidth limit beside that of downloads.
    pub(crate) fn store(&self, ctx: &Context) -> Result<Box<dyn StreamStore>> {
        location::open(ctx, &location::of_store(&ctx.global)?, self.open_options(ctx))
    }

    /// A client for downloads. `--header` goes to the origins of `trusted` only.
    pub(crate) fn client(&self, ctx: &Context, trusted: &[Url]) -> Result<Client> {
        let mut options = ClientOptions::default();
        for line in &ctx.global.header {
            options.headers.push(Header::parse(line, self.chosen_origins.as_deref().unwrap_or(trusted))?);
        }
        (options.netrc, options.ca_cert) = (ClientOptions::user_netrc(), ctx.global.ca_cert.clone());
        options.s3 = location::s3_options(&ctx.global);
        (options.rate_limit, options.retry) = (self.rate_limit(), self.retry());
        options.stall_timeout = self.timeout.unwrap_or(options.stall_timeout);
        options.chosen_origins.clone_from(&self.chosen_origins);
        options.observer = ctx.progress.clone();
        Ok(Client::new(options)?)
    }
}
