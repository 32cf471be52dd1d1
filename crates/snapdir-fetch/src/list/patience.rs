//! Retries for a list. If a server is down, waiting out every file's retries would take days. So after a run of
//! failures its files get one attempt each, until one of them works.

use std::collections::HashMap;

use parking_lot::Mutex;
use snapdir_core::{Diagnose, ErrorClass, Failure};
use snapdir_net::{Client, RetryPolicy};

use crate::Source;

/// How many files in a row may use up their retries.
const MAX_STREAK: usize = 3;

pub(super) struct Patience<'a> {
    patient: &'a Client,
    /// Shares the other's connections and bandwidth limit.
    hasty: Client,
    /// By host.
    streaks: Mutex<HashMap<&'a str, usize>>,
}

impl<'a> Patience<'a> {
    pub(super) fn new(client: &'a Client) -> Self {
        Self { patient: client, hasty: client.with_retry(RetryPolicy::new(0)), streaks: Mutex::default() }
    }

    /// Runs the download of `source` with the client that its server has earned.
    pub(super) fn run<T>(
        &self,
        source: &'a Source,
        download: impl FnOnce(&Client) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let host = source.parts[0].url().map_or("", |url| url.host());
        let is_down = self.streaks.lock().get(host).is_some_and(|&streak| streak >= MAX_STREAK);
        let result = download(if is_down { &self.hasty } else { self.patient });
        let mut streaks = self.streaks.lock();
        match &result {
            Err(failure) if failure.class() == ErrorClass::Temporary => {
                *streaks.entry(host).or_default() += 1
            }
            _ => drop(streaks.remove(host)),
        }
        result
    }
}
