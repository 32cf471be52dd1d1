//! What sessions that never committed have brought to a bucket, so that gc can spare it for a while.
//!
//! An object cannot be appended to, so a session writes its claims in parts, `.claims/SESSION-N`.

use std::time::{Duration, Instant, SystemTime};

use hashbrown::HashMap;
use snapdir_core::ObjectId;
use snapdir_net::{Bucket, Listed};

use crate::file::CLAIMS;
use crate::layout::{Name, Result};
use crate::remote::Files;

/// Small uploads share a part, unless they are this far apart.
const INTERVAL: Duration = Duration::from_secs(5);
const PART_BYTES: usize = 4 << 20;

/// The claims of one running session.
pub(super) struct Claims {
    session: Name,
    buffer: Vec<u8>,
    parts: Vec<String>,
    last: Option<Instant>,
}

/// Claims that are ready to go up.
pub(super) struct Part(Option<(String, Vec<u8>)>);

impl Part {
    pub(super) fn send(self, bucket: &Bucket) -> Result<()> {
        Ok(self.0.map_or(Ok(()), |(path, ids)| bucket.put(&path, ids))?)
    }
}

impl Default for Claims {
    fn default() -> Self {
        Self { session: Name::unique(), buffer: Vec::new(), parts: Vec::new(), last: None }
    }
}

impl Claims {
    pub(super) fn add(&mut self, id: &ObjectId) {
        self.buffer.extend_from_slice(id.as_bytes());
    }

    pub(super) fn is_full(&self) -> bool {
        self.buffer.len() >= PART_BYTES
    }

    /// The claims since the last part.
    pub(super) fn take(&mut self) -> Part {
        if self.buffer.is_empty() {
            return Part(None);
        }
        let path = format!("{CLAIMS}/{}-{}", self.session, self.parts.len());
        self.parts.push(path.clone());
        self.last = Some(Instant::now());
        Part(Some((path, std::mem::take(&mut self.buffer))))
    }

    pub(super) fn take_if_due(&mut self) -> Part {
        if self.last.is_none_or(|last| last.elapsed() >= INTERVAL) { self.take() } else { Part(None) }
    }

    /// Drops the claims, and gives the paths of the parts to remove.
    pub(super) fn release(&mut self) -> Vec<String> {
        std::mem::take(self).parts
    }
}

/// Every part in the bucket, with the time of its session's latest.
pub(super) fn list(bucket: &Bucket) -> Result<Vec<(Listed, SystemTime)>> {
    let parts = bucket.list(&format!("{CLAIMS}/"))?;
    let session = |part: &Listed| part.path.split('-').next().unwrap_or_default().to_owned();
    let mut latest = HashMap::new();
    for part in &parts {
        let time = latest.entry(session(part)).or_insert(part.modified);
        *time = part.modified.max(*time);
    }
    Ok(parts
        .into_iter()
        .map(|part| (latest[&session(&part)], part))
        .map(|(time, part)| (part, time))
        .collect())
}

/// The objects in a part.
pub(super) fn read(files: &Files, part: &Listed) -> Result<Vec<ObjectId>> {
    let bytes = files.get(&part.path, None)?.map(|body| body.into_vec(part.len)).transpose()?;
    Ok(bytes.unwrap_or_default().as_chunks().0.iter().map(|&id| ObjectId::from_bytes(id)).collect())
}
