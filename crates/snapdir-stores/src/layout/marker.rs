//! The file that says that a folder is a store, in which format, and with which settings.

use serde::{Deserialize, Serialize};
use snapdir_core::{ErrorClass, Failure, StoreError};
use snapdir_util::human_bytes;

use super::{MARKER, Result};

const FORMAT: u64 = 1;
const DEFAULT_PACK_THRESHOLD: u64 = 256 << 10;
/// A packed object is held in memory whole.
pub(crate) const MAX_PACK_THRESHOLD: u64 = 16 << 20;

/// The error for a place that must be a store already, and is none.
pub(crate) fn no_store(location: &str) -> StoreError {
    Failure::new(ErrorClass::NotFound, format!("there is no store at {location}"))
        .with_hint("check --store and SNAPDIR_STORE; the first fetch, pull or stage creates a store")
        .into()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Marker {
    format: u64,
    /// Objects below this size go into segments.
    pub pack_threshold: u64,
}

impl Marker {
    /// What holds for a store without a marker, which other programs read too.
    pub(crate) const LOOSE_ONLY: Self = Self { format: FORMAT, pack_threshold: 0 };

    pub(crate) fn new(pack_threshold: Option<u64>) -> Result<Self> {
        let pack_threshold = pack_threshold.unwrap_or(DEFAULT_PACK_THRESHOLD);
        if pack_threshold > MAX_PACK_THRESHOLD {
            return Err(Failure::new(ErrorClass::Usage, "the pack threshold can be at most 16MiB").into());
        }
        Ok(Self { format: FORMAT, pack_threshold })
    }

    /// Fails if another threshold is `wanted` for the `store` that has this marker.
    pub(crate) fn require_threshold(&self, wanted: Option<u64>, store: &str) -> Result<()> {
        if wanted.is_none_or(|wanted| wanted == self.pack_threshold) {
            return Ok(());
        }
        let message = format!(
            "the store {store} exists, with a pack threshold of {}",
            human_bytes(self.pack_threshold)
        );
        let hint = "to change it, init a new store and push the snapshots there";
        Err(Failure::new(ErrorClass::Failed, message).with_hint(hint).into())
    }

    pub(crate) fn print(&self) -> String {
        format!("{}\n", serde_json::json!(self))
    }

    /// `store` names the store in errors.
    pub(crate) fn parse(text: &[u8], store: &str) -> Result<Self> {
        // The version is read alone first: a newer format may have changed every other field.
        let fields: serde_json::Value = serde_json::from_slice(text).unwrap_or_default();
        if let Some(format) = fields["format"].as_u64().filter(|&format| format > FORMAT) {
            let message =
                format!("the store {store} has format {format}, and this snapdir knows only format {FORMAT}");
            return Err(Failure::new(ErrorClass::Failed, message).with_hint("use a newer snapdir").into());
        }
        match Self::deserialize(fields) {
            Ok(marker) if marker.format == FORMAT && marker.pack_threshold <= MAX_PACK_THRESHOLD => {
                Ok(marker)
            }
            _ => {
                Err(Failure::new(ErrorClass::Integrity, format!("{MARKER} in the store {store} is damaged"))
                    .with_hint(format!(
                        r#"put {{"format":{FORMAT},"pack_threshold":{DEFAULT_PACK_THRESHOLD}}} in it"#
                    ))
                    .into())
            }
        }
    }
}
