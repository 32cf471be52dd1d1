//! The files that name downloads or their hashes (`docs/lists.md`).

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use snapdir_core::{ErrorClass, Failure, StoreError};
use snapdir_fetch::{Checksums, Origin, Source, parse_list};
use snapdir_net::{Client, Url};
use snapdir_util::{escape_path, human_bytes};

use crate::Result;

/// Room for about two million lines.
const MAX_BYTES: usize = 256 << 20;

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct ListFlags {
    /// Make one snapshot of the downloads in this file (or -): a URL a line, then if wanted a path and
    /// sha256:HEX or md5:HEX
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath, help_heading = "Sources")]
    list: Option<PathBuf>,
    /// Check each download against this output of sha256sum or md5sum
    #[arg(long, value_name = "FILE|URL", value_hint = clap::ValueHint::FilePath, help_heading = "Checks")]
    checksums: Option<OsString>,
    /// Download every file that --checksums names, from below this URL
    #[arg(long, value_name = "URL", requires = "checksums", conflicts_with_all = ["sources", "list"], help_heading = "Sources")]
    base_url: Option<OsString>,
}

fn usage(message: impl Into<String>, hint: &str) -> Failure {
    Failure::new(ErrorClass::Usage, message).with_hint(hint)
}

/// Reads a file, or standard input for `-`, and names it in the errors of `parse`.
pub(super) fn read_file<T>(path: &Path, parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
    if path.to_string_lossy().contains("://") {
        return Err(usage(
            "a list is read from a file, not from a URL",
            "download it first, or pipe it to -",
        ));
    }
    let (input, name): (Box<dyn Read>, _) = if path == Path::new("-") {
        (Box::new(io::stdin()), "standard input".to_owned())
    } else {
        (Box::new(File::open(path).map_err(StoreError::io("read", path))?), escape_path(path))
    };
    let mut bytes = Vec::new();
    input.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(StoreError::io("read", path))?;
    if bytes.len() > MAX_BYTES {
        let message = format!("{name} is larger than {}", human_bytes(MAX_BYTES as u64));
        return Err(usage(message, "check that it is the list; split one that is this long"));
    }
    parse(&bytes).map_err(|failure| failure.context(name))
}

impl ListFlags {
    pub(super) fn is_given(&self) -> bool {
        self.is_list() || self.checksums.is_some()
    }

    /// Whether the sources come from a list, however short.
    pub(super) fn is_list(&self) -> bool {
        self.list.is_some() || self.base_url.is_some()
    }

    /// The sources of `--list`.
    pub(super) fn listed(&self) -> Result<Vec<Source>> {
        self.list.as_deref().map_or(Ok(Vec::new()), |path| read_file(path, parse_list))
    }

    /// The URLs among these flags.
    pub(super) fn urls(&self) -> Result<Vec<Url>> {
        let checksums = self.checksums.as_ref().map(Origin::parse).transpose()?;
        Ok(checksums.as_ref().and_then(Origin::url).cloned().into_iter().chain(self.base()?).collect())
    }

    fn base(&self) -> Result<Option<Url>> {
        let not_url = || usage("--base-url is not a server's URL", "write it as https://example.org/data/");
        self.base_url.as_ref().map(|text| Origin::parse(text)?.url().cloned().ok_or_else(not_url)).transpose()
    }

    /// Gives `sources` the hashes of `--checksums`, or with `--base-url` makes them of those. With no `client`, no
    /// request may be made.
    pub(super) fn add_checksums(&self, sources: &mut Vec<Source>, client: Option<&Client>) -> Result {
        let (Some(checksums), base) = (&self.checksums, self.base()?) else { return Ok(()) };
        if base.is_none() && sources.is_empty() {
            return Err(usage(
                "there is nothing for --checksums to check",
                "add the URLs, or --base-url URL",
            ));
        }
        let mut add = |bytes: &[u8]| match (Checksums::parse(bytes)?, &base) {
            (sums, Some(base)) => sums.sources(base).map(|named| *sources = named),
            (sums, None) => sums.apply(sources),
        };
        match Origin::parse(checksums)? {
            Origin::Url(url) => add(&download(&url, client)?).map_err(|failure| failure.context(url)),
            Origin::Path(path) => read_file(&path, add),
            _ => read_file(Path::new("-"), add),
        }
    }
}

fn download(url: &Url, client: Option<&Client>) -> Result<Vec<u8>> {
    let offline = || usage(format!("--offline cannot download {url}"), "give --checksums a copy in a file");
    let reader = client.ok_or_else(offline)?.get(url, None)?.ok_or_else(|| {
        Failure::new(ErrorClass::NotFound, format!("there are no checksums at {url}"))
            .with_hint("check the URL")
    })?;
    Ok(reader.into_vec(MAX_BYTES)?)
}
