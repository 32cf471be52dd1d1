//! What a listing shows of a snapshot, kept so that listing reads no manifest. It is only a hint.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use snapdir_core::Manifest;
use snapdir_core::store::SnapshotInfo;

#[derive(Serialize, Deserialize)]
struct Record {
    size: u64,
    files: u64,
    source: Option<String>,
    /// Seconds since 1970.
    created: u64,
}

/// The record of a snapshot that is committed now.
pub(crate) fn print(manifest: &Manifest, source: Option<&str>) -> String {
    let created = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
    let source = source.map(str::to_owned);
    let record = Record { size: manifest.size(), files: manifest.file_count(), source, created };
    format!("{}\n", serde_json::json!(record))
}

pub(crate) fn parse(text: &[u8]) -> Option<SnapshotInfo> {
    let record: Record = serde_json::from_slice(text).ok()?;
    let mut info = SnapshotInfo::default();
    (info.size, info.files, info.source) = (record.size, record.files, record.source);
    info.created = UNIX_EPOCH.checked_add(Duration::from_secs(record.created));
    Some(info)
}
