//! What tells one version of a file from another: its validators, and fingerprints of its bytes.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::client::{Answer, Page};
use crate::{Headers, NetError, Result, Url};

/// The most bytes under one fingerprint.
pub(super) const PRINT_BYTES: u64 = 4096;
/// A part keeps up to this many fingerprints, spread ever more thinly.
const MAX_PRINTS: usize = 24;
/// A date that is younger than this may be just the time of the answer.
pub(super) const PRESENT: Duration = Duration::from_secs(2);

/// A short name for a URL that gives nothing of it away.
pub(super) fn source_id(url: &Url) -> String {
    blake3::hash(url.key().as_bytes()).to_hex()[..16].to_owned()
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Validators {
    etag: Option<String>,
    modified: Option<String>,
    /// The server's clock when it gave them, in Unix seconds.
    date: Option<u64>,
}

fn seconds(time: SystemTime) -> Option<u64> {
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

impl Validators {
    pub(super) fn of(headers: &Headers) -> Self {
        let get = |name| headers.get(name).filter(|value| !value.is_empty()).map(str::to_owned);
        Self {
            etag: get("etag"),
            modified: get("last-modified"),
            date: headers.date("date").and_then(seconds),
        }
    }

    pub(super) fn strong(&self) -> Option<&str> {
        self.etag.as_deref().filter(|etag| !etag.starts_with("W/") && !etag.starts_with("w/"))
    }

    pub(super) fn shares_strong_etag(&self, other: &Self) -> bool {
        self.strong().is_some() && self.strong() == other.strong()
    }

    /// Whether nothing in them differs. A header that one side lacks is no evidence.
    pub(super) fn agree(&self, other: &Self) -> bool {
        let same = |a: &Option<String>, b: &Option<String>| a.is_none() || b.is_none() || a == b;
        self.shares_strong_etag(other)
            || (same(&self.etag, &other.etag) && same(&self.modified, &other.modified))
    }

    pub(super) fn if_range(&self) -> Option<(&'static str, String)> {
        Some(("if-range", self.strong().or(self.modified.as_deref())?.to_owned()))
    }

    /// The condition under which a server may answer 304 for `url`.
    pub(super) fn unless_unchanged(&self, url: &Url) -> Option<(&'static str, String)> {
        let by_etag = self.strong().map(|etag| ("if-none-match", etag.to_owned()));
        // A date from the very second of the download would hide a second write within it (RFC 9110, 8.8.2.2).
        let settled = self.times().is_none_or(|(modified, date)| modified < date);
        // Another token may name another file, and a server calls any older one not modified.
        let date = self.modified.clone().filter(|_| settled && !url.is_signed());
        by_etag.or_else(|| Some(("if-modified-since", date?)))
    }

    /// When the file was last written, and when the server said so.
    fn times(&self) -> Option<(u64, u64)> {
        Some((seconds(httpdate::parse_http_date(self.modified.as_ref()?).ok()?)?, self.date?))
    }

    /// Whether `later` shows a write made after these were given. Copies on other nodes of one site
    /// differ in their times too, but those lie before the download began.
    pub(super) fn outdated_by(&self, later: &Self) -> bool {
        // A script stamps every answer with the present, which says nothing.
        let has_age = |(modified, date)| modified + PRESENT.as_secs() <= date;
        self.may_be_outdated_by(later) && [self, later].iter().any(|one| one.times().is_some_and(has_age))
    }

    /// Whether `later` has a date after these were given, be it a write's or a script's.
    pub(super) fn may_be_outdated_by(&self, later: &Self) -> bool {
        let (Some((was, began)), Some((is, _))) = (self.times(), later.times()) else { return false };
        !self.shares_strong_etag(later) && is > was && is >= began
    }
}

/// The hash of a few bytes that were received.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Print {
    offset: u64,
    length: u16,
    hash: [u32; 2],
}

impl Print {
    /// Of the first bytes of `piece`.
    pub(super) fn new(offset: u64, piece: &[u8]) -> Self {
        let bytes = &piece[..piece.len().min(PRINT_BYTES as usize)];
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(bytes).as_bytes();
        let hash = [[a, b, c, d], [e, f, g, h]].map(u32::from_le_bytes);
        Self { offset, length: bytes.len() as u16, hash }
    }

    pub(super) fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.length.into())
    }
}

/// One file of the source. Offsets are its own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Part {
    pub(super) length: Option<u64>,
    pub(super) validators: Validators,
    /// In the order of arrival, at most one in each stretch of `64 KiB << thinning`.
    prints: Vec<Print>,
    thinning: u8,
    latest: Option<Print>,
    /// The end of the furthest bytes that were received.
    pub(super) furthest: u64,
    /// The kind of page that it is itself, so that one in answer is no stand-in.
    pub(super) page: Option<Page>,
    /// The length and CRC-32 of the longest stream from byte 0. A server without ranges sends all that
    /// again, so all of it can be compared.
    pub(super) prefix: (u64, u32),
}

impl Part {
    pub(super) fn new(length: Option<u64>, validators: Validators) -> Self {
        Self { length, validators, ..Self::default() }
    }

    /// Fails if `answer` stands in for the file, as a login page or a hotspot's does. That is no new version,
    /// and must not cost what was received of this one.
    pub(super) fn refuse_stand_in(&self, answer: &Answer) -> Result<()> {
        let has_its_length = self.length.is_some() && answer.total == self.length;
        let page = answer.page().filter(|&page| Some(page) != self.page && !has_its_length);
        let what = match (answer.status, page) {
            (200 | 203 | 206, Some(page)) => page.to_string(),
            (200 | 203 | 206 | 416, _) => return Ok(()),
            (status, _) => format!("status {status}"),
        };
        Err(NetError::temporary(format!(
            "{}: the server answered with {what} instead of the file",
            answer.url
        ))
        .with_hint(
            "if a login has expired, renew it and run the same command again; if that is the file now, add --restart",
        ))
    }

    pub(super) fn note(&mut self, print: Print) {
        let cell = |print: &Print, thinning: u8| print.offset >> (16 + u32::from(thinning)).min(63);
        self.latest = Some(print);
        match self.prints.iter_mut().find(|kept| cell(kept, self.thinning) == cell(&print, self.thinning)) {
            Some(kept) if kept.length < print.length.min(256) => *kept = print,
            Some(_) => {}
            None => self.prints.push(print),
        }
        while self.prints.len() > MAX_PRINTS {
            self.thinning = self.thinning.saturating_add(1);
            let mut cells = std::collections::HashSet::new();
            self.prints.retain(|print| cells.insert(cell(print, self.thinning)));
        }
    }

    /// Up to `count` fingerprints in offset order: the oldest, the newest, and others by chance.
    pub(super) fn sample(&self, count: usize) -> Vec<Print> {
        let mut others: Vec<_> =
            self.prints.iter().skip(1).filter(|&&print| Some(print) != self.latest).collect();
        fastrand::shuffle(&mut others);
        let all = self.prints.first().into_iter().chain(&self.latest).chain(others);
        let mut chosen: Vec<_> = all.take(count).copied().collect();
        chosen.sort_by_key(|print| print.offset);
        chosen.dedup();
        chosen
    }

    /// An offset that the file is known to reach.
    pub(super) fn reached(&self) -> u64 {
        self.prints.iter().chain(&self.latest).map(|print| print.range().end).fold(self.furthest, u64::max)
    }
}

/// Compares a body with fingerprints as it passes.
pub(super) struct Audit(Vec<(Print, Vec<u8>)>);

impl Audit {
    /// For a body that starts at `from`.
    pub(super) fn new(prints: &[Print], from: u64) -> Self {
        Self(prints.iter().filter(|print| print.offset >= from).map(|&print| (print, Vec::new())).collect())
    }

    pub(super) fn is_done(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the next piece, and gives the offset of a fingerprint that it contradicts.
    pub(super) fn contradiction(&mut self, offset: u64, piece: &[u8]) -> Option<u64> {
        let within = |at: u64| at.saturating_sub(offset).min(piece.len() as u64) as usize;
        let mut found = None;
        self.0.retain_mut(|(print, seen)| {
            seen.extend_from_slice(&piece[within(print.offset)..within(print.range().end)]);
            let complete = seen.len() == usize::from(print.length);
            if complete && Print::new(print.offset, seen) != *print {
                found = Some(print.offset);
            }
            !complete
        });
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fingerprints_stay_few_and_spread_over_500_gb() {
        let mut part = Part::default();
        (0..50_000).for_each(|step| part.note(Print::new(step * 10_000_000, &[1; 300])));
        let offsets: Vec<_> = part.sample(usize::MAX).iter().map(|print| print.offset).collect();
        assert!(offsets.len() <= MAX_PRINTS + 1 && offsets[0] == 0);
        assert!(offsets.windows(2).all(|pair| pair[1] - pair[0] < 50_000_000_000), "{offsets:?}");
    }

    #[test]
    fn only_a_write_after_the_start_proves_a_change() {
        let at = |modified, date| Validators {
            etag: Some(format!("\"{modified}\"")),
            modified: Some(httpdate::fmt_http_date(UNIX_EPOCH + std::time::Duration::from_secs(modified))),
            date: Some(date),
        };
        assert!(at(100, 500).outdated_by(&at(510, 510)));
        assert!(!at(100, 500).outdated_by(&at(103, 510)), "another node's copy");
        assert!(!at(500, 500).outdated_by(&at(510, 510)), "a script");
    }
}
