//! Uploading a file in parts, several at once. The object appears only when all of them have arrived.
//!
//! A *journal* holds the upload's ID and then each finished part's number and ETag, so that a later run sends only
//! the rest. It is a hint: the server checks every ETag when the parts are joined.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use object_store::multipart::{MultipartStore, PartId};
use parking_lot::Mutex;
use percent_encoding::utf8_percent_encode;
use serde::Deserialize;
use snapdir_util::lock::{self, Mode, Outcome};
use snapdir_util::{buffer, human_bytes, parallel, record};

use super::Bucket;
use super::source::RESERVED;
use crate::{ErrorClass, NetError, Result, Url};

pub(super) const MEMORY_BYTES: u64 = 64 << 20;
/// Above the service's least, 5 MiB.
const PART_BYTES: u64 = 8 << 20;
const MAX_PART_BYTES: u64 = 5 << 30;
const MAX_PARTS: u64 = 10_000;
const PARTS_AT_ONCE: usize = 8;

/// The size of all parts but the last, or `None` if `len` is too much for one object.
fn part_size(len: u64) -> Option<u64> {
    Some(len.div_ceil((len / PART_BYTES).clamp(1, MAX_PARTS))).filter(|&size| size <= MAX_PART_BYTES)
}

#[derive(Default)]
struct Journal {
    file: Option<File>,
    upload: Option<String>,
    parts: BTreeMap<u64, String>,
}

impl Journal {
    /// `None` if it cannot be kept, or another process is using it.
    fn open(path: &Path) -> Option<Self> {
        let file =
            lock::open(path).ok().filter(|file| lock::attempt(file, Mode::Exclusive) == Outcome::Held)?;
        let (mut journal, mut input, mut payload) = (Self::default(), BufReader::new(&file), Vec::new());
        let mut sound = 0;
        while record::read(&mut input, &mut payload).ok()? {
            sound += (record::OVERHEAD + payload.len()) as u64;
            let text = String::from_utf8_lossy(&payload);
            let (name, value) = text.split_once(' ')?;
            match name.parse() {
                Ok(part) => journal.parts.extend([(part, value.to_owned())]),
                Err(_) => journal.upload = Some(value.to_owned()),
            }
        }
        file.set_len(sound).and_then(|()| (&file).seek(std::io::SeekFrom::End(0))).ok()?;
        Some(Self { file: Some(file), ..journal })
    }

    fn note(&mut self, name: impl std::fmt::Display, value: &str) {
        let mut bytes = Vec::new();
        record::append(&mut bytes, format!("{name} {value}").as_bytes());
        let _ = self.file.as_mut().map(|file| file.write_all(&bytes));
    }

    fn clear(&mut self) {
        (self.upload, self.parts) = Default::default();
        self.file.take_if(|file| file.set_len(0).and_then(|()| file.rewind()).is_err());
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Uploads {
    upload: Vec<Upload>,
    is_truncated: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Upload {
    key: String,
    upload_id: String,
    initiated: String,
}

impl Bucket {
    /// Makes the local file `from` the object `path`.
    ///
    /// With a `journal`, a file that only this content uses, an upload that fails goes on at the next call.
    pub fn upload(&self, path: &str, from: &Path, journal: Option<&Path>) -> Result<()> {
        let unreadable = |error| NetError::file("read", from, &error);
        let file = File::open(from).map_err(unreadable)?;
        let len = file.metadata().map_err(unreadable)?.len();
        let size = part_size(len).ok_or_else(|| {
            NetError::new(
                ErrorClass::Failed,
                format!("{} is more than S3 takes as one object", human_bytes(len)),
            )
        })?;
        let read = |part: u64| {
            let permit = self.parts.take(size);
            let mut bytes = buffer::zeroed(size.min(len - part * size) as usize).map_err(unreadable)?;
            file.read_exact_at(&mut bytes, part * size).map_err(unreadable)?;
            Ok((Bytes::from_owner(bytes), permit))
        };
        if size == len {
            return read(0).and_then(|(bytes, _permit)| self.put(path, bytes));
        }
        let mut kept = journal.and_then(Journal::open).unwrap_or_default();
        let inherited = kept.upload.is_some();
        let mut outcome = self.send_parts(path, len.div_ceil(size), &read, &mut kept);
        // The server may have dropped the upload since, or never have had the parts.
        if inherited && outcome.as_ref().is_err_and(|error| matches!(error.status(), Some(400 | 404))) {
            kept.clear();
            outcome = self.send_parts(path, len.div_ceil(size), &read, &mut kept);
        }
        match (&outcome, journal.filter(|_| kept.file.is_some()), &kept.upload) {
            (Ok(()), Some(journal), _) => _ = std::fs::remove_file(journal),
            (Err(_), None, Some(upload)) => _ = self.hurried().and_then(|bucket| bucket.abort(path, upload)),
            _ => {}
        }
        outcome
    }

    fn send_parts<Permit>(
        &self,
        path: &str,
        count: u64,
        read: &(impl Fn(u64) -> Result<(Bytes, Permit)> + Sync),
        journal: &mut Journal,
    ) -> Result<()> {
        let upload = match journal.upload.clone() {
            Some(upload) => upload,
            None => {
                let upload = self.call("POST", path, async |store, key| store.create_multipart(key).await)?;
                journal.note("upload", &upload);
                journal.upload.insert(upload).clone()
            }
        };
        let wanted: Vec<_> = (0..count).filter(|part| !journal.parts.contains_key(part)).collect();
        let journal = Mutex::new(journal);
        parallel::try_for_each(PARTS_AT_ONCE, wanted.into_iter(), |(): &mut (), part| {
            let (bytes, _permit) = read(part)?;
            let sent = self.call("PUT", path, async |store, key| {
                store.put_part(key, &upload, part as usize, bytes.clone().into()).await
            })?;
            let mut journal = journal.lock();
            journal.note(part, &sent.content_id);
            journal.parts.insert(part, sent.content_id);
            Ok::<_, NetError>(())
        })?;
        let parts: Vec<_> =
            journal.into_inner().parts.values().map(|tag| PartId { content_id: tag.clone() }).collect();
        match self.call("POST", path, async |store, key| {
            store.complete_multipart(key, &upload, parts.clone()).await
        }) {
            // An attempt whose answer was lost may have joined them.
            Err(error) if error.status() == Some(404) && self.head(path)?.is_none() => Err(error
                .because(ErrorClass::Temporary, "the upload was aborted")
                .with_hint("run the command again")),
            Err(error) if error.status() != Some(404) => Err(error),
            _ => Ok(()),
        }
    }

    fn abort(&self, path: &str, upload: &String) -> Result<()> {
        match self.call("ABORT", path, async |store, key| store.abort_multipart(key, upload).await) {
            Err(error) if error.status() == Some(404) => Ok(()),
            other => other,
        }
    }

    /// Aborts the unfinished uploads to paths that start with `start`, if they began by `cutoff`.
    pub fn abort_uploads(&self, start: &str, cutoff: SystemTime) -> Result<()> {
        let cutoff = cutoff.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64);
        let encoded = |text: &str| utf8_percent_encode(text, RESERVED).to_string();
        let (prefix, mut marker) = (encoded(&format!("{}{start}", self.prefix)), String::new());
        loop {
            let url = Url::parse(&format!("s3://{}/?prefix={prefix}{marker}&uploads=", self.url.host()))?;
            let Some(body) = self.client.get(&url, None)? else { return Ok(()) };
            let page: Uploads =
                quick_xml::de::from_reader(&body.into_vec(32 << 20)?[..]).map_err(|error| {
                    NetError::new(
                        ErrorClass::Failed,
                        format!("{}: cannot read the list of uploads: {error}", self.url),
                    )
                })?;
            for upload in &page.upload {
                let old =
                    upload.initiated.parse::<jiff::Timestamp>().is_ok_and(|at| at.as_second() <= cutoff);
                if let Some(path) =
                    upload.key.strip_prefix(&self.prefix).filter(|path| old && path.starts_with(start))
                {
                    self.abort(path, &upload.upload_id)?;
                }
            }
            let after = |last: &Upload| {
                format!("&key-marker={}&upload-id-marker={}", encoded(&last.key), encoded(&last.upload_id))
            };
            match page.upload.last().map(after).filter(|next| page.is_truncated && *next != marker) {
                Some(next) => marker = next,
                None => return Ok(()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_keep_to_the_limits_of_the_service() {
        for len in [16 << 20, (16 << 20) + 1, (64 << 20) + 77, 80_000 << 20, (80_008 << 20) + 1, 5 << 40] {
            let size = part_size(len).unwrap();
            assert!(
                (5 << 20..=5 << 30).contains(&size) && (2..=10_000).contains(&len.div_ceil(size)),
                "{len}"
            );
        }
        assert_eq!((part_size(0), part_size((16 << 20) - 1)), (Some(0), Some((16 << 20) - 1)));
        assert_eq!(part_size(50_001 << 30), None);
    }
}
