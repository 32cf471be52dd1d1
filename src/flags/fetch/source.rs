//! Where the bytes of a fetch come from.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use snapdir_core::{ErrorClass, Failure};
use snapdir_fetch::{Origin, Request, Source, parse_parts};
use snapdir_net::{Client, Url};
use snapdir_util::shell_word;

use super::RunFlags;
use super::lists::{ListFlags, read_file};
use crate::{Context, Result};

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct SourceFlags {
    /// An http(s), s3 or file URL, a path, or - for standard input. Several make one snapshot of them all
    #[arg(value_name = "SOURCE", value_hint = clap::ValueHint::AnyPath)]
    sources: Vec<OsString>,
    #[command(flatten)]
    lists: ListFlags,
    /// One archive that is published in pieces: their URLs or paths in order, or @FILE with one a line
    #[arg(long, value_name = "URL", num_args = 1.., conflicts_with_all = ["sources", "mirror", "list", "base_url"], help_heading = "Sources")]
    parts: Vec<OsString>,
    /// Another URL with the same bytes (repeatable)
    #[arg(long, value_name = "URL", help_heading = "Sources")]
    mirror: Vec<OsString>,
    /// Fail unless the download has this SHA-256, as sha256sum prints it
    #[arg(long, value_name = "HEX", help_heading = "Checks")]
    sha256: Option<String>,
    /// Fail unless the download has this MD5
    #[arg(long, value_name = "HEX", help_heading = "Checks")]
    md5: Option<String>,
}

fn usage(message: &str, hint: &str) -> Failure {
    Failure::new(ErrorClass::Usage, message).with_hint(hint)
}

/// `fetch URL DIR` reads like `cp`, and would download URL before it found that DIR is no source.
fn refuse_destination(last: &Source) -> Result {
    match &last.parts[..] {
        [Origin::Path(path)] if path.is_dir() || !path.exists() => Err(usage(
            &format!("the last source, {last}, is no URL and no file"),
            &format!("to check the snapshot out there, write -o {}", shell_word(path.as_os_str().as_bytes())),
        )),
        _ => Ok(()),
    }
}

impl SourceFlags {
    /// Whether any of these flags is there.
    pub(crate) fn is_given(&self) -> bool {
        self.names_sources() || self.describes_one() || self.lists.is_given()
    }

    /// Whether they say what to download, and not only how to check it or where else it is.
    pub(crate) fn names_sources(&self) -> bool {
        !self.sources.is_empty() || !self.parts.is_empty() || self.lists.is_list()
    }

    fn describes_one(&self) -> bool {
        !self.mirror.is_empty() || self.sha256.is_some() || self.md5.is_some()
    }

    /// What to fetch, with the default shape, and a client that sends `--header` to the URLs that were typed or
    /// listed. A mirror is someone else's server, and gets none.
    pub(crate) fn request(&self, ctx: &Context, run: &RunFlags) -> Result<(Request, Client)> {
        let mut sources = self.lists.listed()?;
        for text in &self.sources {
            sources.push(Source::from(Origin::parse(text)?));
        }
        if let [_, .., last] = &sources[..]
            && !self.sources.is_empty()
        {
            refuse_destination(last)?;
        }
        let parts = self.parts()?;
        if let Some(first) = parts.first() {
            let mut source = Source::from(first.clone());
            source.parts = parts;
            sources.push(source);
        }
        let typed = sources.iter().flat_map(|source| &source.parts).filter_map(Origin::url).cloned();
        let typed: Vec<Url> = typed.chain(self.lists.urls()?).collect();
        let client = run.net.client(ctx, &typed)?;
        self.lists.add_checksums(&mut sources, Some(&client).filter(|_| !run.offline))?;
        if sources.is_empty() {
            let hint = "for example: snapdir fetch https://example.org/data.tar.gz";
            return Err(usage("there is nothing to fetch", hint));
        }
        self.describe_one(&mut sources)?;
        let mut request = Request::list(sources);
        request.is_list = self.lists.is_list() || request.sources.len() > 1;
        Ok((request, client))
    }

    /// Gives the hashes and mirrors to sources that come from elsewhere.
    pub(crate) fn amend(&self, ctx: &Context, run: &RunFlags, sources: &mut Vec<Source>) -> Result {
        let urls = self.lists.urls()?;
        let client = (!urls.is_empty() && !run.offline).then(|| run.net.client(ctx, &urls)).transpose()?;
        self.lists.add_checksums(sources, client.as_ref())?;
        self.describe_one(sources)
    }

    /// Applies `--mirror`, `--sha256` and `--md5`.
    fn describe_one(&self, sources: &mut [Source]) -> Result {
        let source = match sources {
            [source] => source,
            _ if !self.describes_one() => return Ok(()),
            _ => {
                return Err(usage(
                    "--mirror, --sha256 and --md5 describe one download, but there are several",
                    "give each its hash in a --list file or with --checksums; --parts joins the pieces of one archive",
                ));
            }
        };
        let not_url = || {
            usage("a mirror must be a URL", "write it with its scheme, as in https://example.org/data.tar.gz")
        };
        if !self.mirror.is_empty() {
            let mirror = |text| Origin::parse(text)?.url().cloned().ok_or_else(not_url);
            source.mirrors = self.mirror.iter().map(mirror).collect::<Result<_>>()?;
        }
        self.sha256.iter().try_for_each(|hex| source.digests.set_sha256(hex))?;
        self.md5.iter().try_for_each(|hex| source.digests.set_md5(hex))
    }

    fn parts(&self) -> Result<Vec<Origin>> {
        let mut parts = Vec::new();
        for part in &self.parts {
            let Some(path) = part.as_bytes().strip_prefix(b"@").map(OsStr::from_bytes) else {
                parts.push(Origin::parse(part)?);
                continue;
            };
            parts.extend(read_file(path.as_ref(), parse_parts)?);
        }
        Ok(parts)
    }
}
