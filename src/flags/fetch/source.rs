//! Where the bytes of a fetch come from.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use snapdir_core::{ErrorClass, Failure};
use snapdir_fetch::{Origin, Request, Source, parse_parts};
use snapdir_net::{Client, Url};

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
fn refuse_destination(typed: &[Source]) -> Result {
    let [_, last] = typed else { return Ok(()) };
    match &last.parts[..] {
        [Origin::Path(path)] if path.is_dir() || !path.exists() => Err(usage(
            &format!("the second source, {last}, is no URL and no file"),
            &format!("to check the snapshot out there, write -o {last}"),
        )),
        _ => Ok(()),
    }
}

impl SourceFlags {
    /// Whether any of these flags is there.
    pub(crate) fn is_given(&self) -> bool {
        [&self.sources, &self.parts, &self.mirror].iter().any(|values| !values.is_empty())
            || self.sha256.is_some()
            || self.md5.is_some()
            || self.lists.is_given()
    }

    /// What to fetch, with the default shape, and a client that sends `--header` to the URLs that were typed or
    /// listed. A mirror is someone else's server, and gets none.
    pub(crate) fn request(&self, ctx: &Context, run: &RunFlags) -> Result<(Request, Client)> {
        let mut sources = self.lists.listed()?;
        for text in &self.sources {
            sources.push(Source::from(Origin::parse(text)?));
        }
        refuse_destination(&sources)?;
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
        let request = match <[Source; 1]>::try_from(sources) {
            Ok([source]) if self.lists.is_list() => Request::list(vec![self.checked(source)?]),
            Ok([source]) => Request::one(self.checked(source)?),
            Err(none) if none.is_empty() => {
                return Err(usage(
                    "there is nothing to fetch",
                    "for example: snapdir fetch https://example.org/data.tar.gz",
                ));
            }
            Err(_) if !self.mirror.is_empty() || self.sha256.is_some() || self.md5.is_some() => {
                let hint = "give each its hash in a --list file or with --checksums; --parts joins the pieces of one archive";
                return Err(usage(
                    "--mirror, --sha256 and --md5 describe one download, but there are several",
                    hint,
                ));
            }
            Err(several) => Request::list(several),
        };
        Ok((request, client))
    }

    /// Adds the mirrors and digests.
    fn checked(&self, mut source: Source) -> Result<Source> {
        for text in &self.mirror {
            let not_url = || {
                usage(
                    "a mirror must be a URL",
                    "write it with its scheme, as in https://example.org/data.tar.gz",
                )
            };
            source.mirrors.push(Origin::parse(text)?.url().ok_or_else(not_url)?.clone());
        }
        self.sha256.iter().try_for_each(|hex| source.digests.set_sha256(hex))?;
        self.md5.iter().try_for_each(|hex| source.digests.set_md5(hex))?;
        Ok(source)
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
