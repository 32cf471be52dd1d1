//! Where bytes come from, as a person names it, and what a download is called.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use snapdir_core::Failure;
use snapdir_net::Url;
use snapdir_util::{escape, escape_path};

use crate::Source;
use crate::error::usage;
use crate::format::has_known_suffix;

/// A place that bytes can be read from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// A server.
    Url(Url),
    /// A file or pipe of this machine.
    Path(PathBuf),
    /// Standard input.
    Stdin,
}

impl Origin {
    /// Reads `-`, a URL (`file://` too) or a path.
    pub fn parse(text: impl AsRef<OsStr>) -> Result<Self, Failure> {
        let text = text.as_ref();
        let trimmed = text.to_str().map(str::trim).unwrap_or_default();
        let is_scheme =
            |scheme: &str| scheme.bytes().all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(&b));
        match trimmed.split_once("://").filter(|(scheme, _)| is_scheme(scheme)) {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("file") => {
                let path = rest.strip_prefix("localhost").unwrap_or(rest);
                if !path.starts_with('/') {
                    let message = format!("'{}' names no absolute path", escape(text.as_bytes()));
                    return Err(usage(message).with_hint("write file:///absolute/path, or just the path"));
                }
                Ok(Self::Path(
                    OsString::from_vec(percent_encoding::percent_decode_str(path).collect()).into(),
                ))
            }
            Some(_) => Ok(Self::Url(Url::parse(trimmed)?)),
            None if text == "-" => Ok(Self::Stdin),
            None if text.is_empty() => {
                Err(usage("the source is empty").with_hint("give a URL, a path, or -"))
            }
            None => Ok(Self::Path(text.into())),
        }
    }

    /// The URL, if it is one.
    pub fn url(&self) -> Option<&Url> {
        if let Self::Url(url) = self { Some(url) } else { None }
    }

    /// What identifies it from one run to the next, without secrets.
    pub(crate) fn key(&self) -> String {
        match self {
            Self::Url(url) => url.key(),
            Self::Path(path) => escape_path(&std::path::absolute(path).unwrap_or_else(|_| path.clone())),
            Self::Stdin => "standard input".to_owned(),
        }
    }

    /// The last segment of the URL or path.
    fn name(&self) -> Option<Vec<u8>> {
        match self {
            Self::Url(url) => base_name(&url.last_segment()?),
            Self::Path(path) => base_name(path.file_name()?.as_bytes()),
            Self::Stdin => None,
        }
    }
}

/// Without secrets, and safe to print on a terminal.
impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url(url) => url.fmt(f),
            Self::Path(path) => f.write_str(&escape_path(path)),
            Self::Stdin => f.write_str("standard input"),
        }
    }
}

/// What follows the last slash, if it can be a file's name.
pub(crate) fn base_name(text: &[u8]) -> Option<Vec<u8>> {
    let name = text.rsplit(|&b| b == b'/').next()?;
    (!matches!(name, b"" | b"." | b"..") && !name.contains(&0)).then(|| name.to_vec())
}

pub(crate) fn has_suffix(name: &[u8]) -> bool {
    name.iter().rposition(|&b| b == b'.').is_some_and(|dot| dot > 0 && dot + 1 < name.len())
}

pub(crate) fn is_known(name: &[u8]) -> bool {
    has_known_suffix(&String::from_utf8_lossy(name))
}

/// Applies a function that cuts suffixes to a name that need not be UTF-8. Suffixes are ASCII.
pub(crate) fn cut_suffix(name: &[u8], cut: fn(&str) -> &str) -> &[u8] {
    let text = String::from_utf8_lossy(name);
    &name[..name.len() - (text.len() - cut(&text).len())]
}

impl Source {
    /// The name that the source has as typed. Pieces have that of the whole: `x.zip` for `x.z01` and `x.zip`,
    /// and `x.tar.gz` for `x.tar.gz.aa` and `x.tar.gz.ab`.
    pub(crate) fn name(&self) -> Option<Vec<u8>> {
        let [first, .., last] = &self.parts[..] else { return self.parts.first()?.name() };
        last.name().filter(|name| is_known(name)).or_else(|| {
            let name = first.name()?;
            base_name(&name[..name.iter().rposition(|&b| b == b'.').unwrap_or(name.len())])
        })
    }

    /// Two neighbouring parts whose names say that they belong the other way round, as a shell sorts `x.10` before
    /// `x.2`. Joined like that, a file without a checksum would be wrong and nothing would show it.
    pub(crate) fn misordered_parts(&self) -> Option<(&Origin, &Origin)> {
        let numbered = |part: &Origin| {
            let name = String::from_utf8_lossy(&part.name()?).to_ascii_lowercase();
            if let Some(stem) = name.strip_suffix(".zip") {
                return Some((format!("{stem}.z"), u64::MAX));
            }
            let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
            Some((stem.to_owned(), name[stem.len()..].parse().ok()?)).filter(|_| !stem.is_empty())
        };
        self.parts.iter().zip(&self.parts[1..]).find(|(first, second)| {
            numbered(first).zip(numbered(second)).is_some_and(|(a, b)| a.0 == b.0 && a.1 > b.1)
        })
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.parts.iter().any(|part| part.url().is_some())
    }
}

/// Its first part, without secrets, and safe to print on a terminal.
impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.parts.first().map_or(Ok(()), |first| first.fmt(f))
    }
}
