//! What a lock file keeps of a fetch: where the bytes are, and the options that shape the tree.
//!
//! Hashes of the downloads and the codec are left out, so that an archive which was packed anew still matches.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use snapdir_core::{ErrorClass, Failure, Patterns, TreePath};
use snapdir_fetch::{Fetched, Format, Origin, Request, Shape};
use snapdir_net::Url;
use snapdir_util::escape;

use super::paths::utf8;
use super::{Folder, invalid};
use crate::Result;

/// How to make a pin's snapshot from downloads. It is empty for one that has no URL.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Recipe {
    pub(super) options: Options,
    pub(super) sources: Vec<Source>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Options {
    #[serde(skip_serializing_if = "is_default")]
    exclude: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    extract: Option<bool>,
    #[serde(skip_serializing_if = "is_default")]
    format: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    format_from_magic: bool,
    #[serde(skip_serializing_if = "is_default")]
    ignore_zeros: bool,
    #[serde(skip_serializing_if = "is_default")]
    include: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    list: bool,
    #[serde(skip_serializing_if = "is_default")]
    name: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    normalize_modes: bool,
    #[serde(skip_serializing_if = "is_default")]
    strip_components: usize,
    #[serde(skip_serializing_if = "is_default")]
    zip_encoding: Option<String>,
}

/// The derived order sorts by `folder` first, which keeps the files of one folder together.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Source {
    #[serde(skip_serializing_if = "is_default")]
    folder: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    mirrors: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    parts: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    path: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    url: Option<String>,
}

impl Recipe {
    /// Refuses a source that another machine could not use, or that holds a secret.
    pub(crate) fn of(request: &Request, folder: &Folder) -> Result<Self> {
        let sources = request.sources.iter().map(|source| Source::of(source, folder));
        let mut sources = sources.collect::<Result<Vec<_>>>()?;
        sources.sort_unstable();
        Ok(Self { options: Options { list: request.is_list, ..Options::of(&request.shape)? }, sources })
    }

    /// Whether `shape` has anything that a recipe would keep.
    pub(crate) fn has_options(shape: &Shape) -> bool {
        !Options::of(shape).is_ok_and(|options| options.is_empty())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.sources.is_empty()
    }

    /// Adds what the fetch found out, so that no later header or name can change it.
    pub(crate) fn settled(mut self, fetched: &Fetched) -> Self {
        self.options.extract = fetched.extracted.or(self.options.extract);
        if fetched.extracted.is_some() {
            // A name that is not UTF-8 came from the URL, which will give it again.
            self.options.name = fetched.file_name.as_ref().and_then(|name| text(name).ok());
        }
        self
    }

    /// Whether `pinned` could be what [`settled`](Self::settled) made of this.
    pub(crate) fn settles_to(&self, pinned: &Self) -> bool {
        let (ours, theirs) = (&self.options, &pinned.options);
        let extract = ours.extract.or(theirs.extract.filter(|_| !ours.list));
        let name = ours.name.clone().or_else(|| theirs.name.clone());
        self.sources == pinned.sources && Options { extract, name, ..ours.clone() } == *theirs
    }

    /// The flags that `earlier` has and this lacks.
    pub(crate) fn drops(&self, earlier: &Self) -> Vec<&'static str> {
        let (new, old) = (self.options.flags(), earlier.options.flags());
        old.into_iter().filter(|flag| !new.contains(flag)).collect()
    }

    /// The fetch, unless there are no sources. `locate` gives the place of a file beside the lock file.
    pub(crate) fn request(&self, locate: impl Fn(&str) -> Result<PathBuf>) -> Result<Option<Request>> {
        let sources = self.sources.iter().map(|source| source.to_fetch(&locate));
        let mut request = Request::list(sources.collect::<Result<_>>()?);
        (request.is_list, request.shape) = (self.options.list, self.options.shape()?);
        if !request.is_list && request.sources.len() > 1 {
            return Err(invalid("it has several sources, but not the option \"list\": true"));
        }
        Ok((!self.is_empty()).then_some(request))
    }
}

impl Options {
    pub(super) fn is_empty(&self) -> bool {
        is_default(self)
    }

    fn of(shape: &Shape) -> Result<Self> {
        Ok(Self {
            exclude: shape.exclude.clone(),
            extract: shape.extract,
            format: shape.format.map(|format| format.with_any_codec().to_string()),
            format_from_magic: shape.format_from_magic,
            ignore_zeros: shape.ignore_zeros,
            include: shape.include.clone(),
            list: false,
            name: shape.name.as_ref().map(text).transpose()?,
            normalize_modes: shape.normalize_modes,
            strip_components: shape.strip_components,
            zip_encoding: shape.zip_encoding.map(|encoding| encoding.to_string()),
        })
    }

    fn shape(&self) -> Result<Shape> {
        let unknown =
            |what, name: &str| invalid(format!("the {what} '{}' is not known", escape(name.as_bytes())));
        let format = |name: &str| name.parse::<Format>().map_err(|_| unknown("format", name));
        let encoding = |name: &str| name.parse().map_err(|_| unknown("encoding", name));
        Patterns::new(&self.include, &self.exclude)?;
        let mut shape = Shape::default();
        (shape.include, shape.exclude) = (self.include.clone(), self.exclude.clone());
        (shape.extract, shape.name) = (self.extract, tree_path(self.name.as_deref())?);
        if shape.name.as_ref().is_some_and(TreePath::is_root) {
            return Err(invalid("the name of its file is empty"));
        }
        shape.format = self.format.as_deref().map(format).transpose()?;
        shape.zip_encoding = self.zip_encoding.as_deref().map(encoding).transpose()?;
        (shape.format_from_magic, shape.ignore_zeros) = (self.format_from_magic, self.ignore_zeros);
        (shape.normalize_modes, shape.strip_components) = (self.normalize_modes, self.strip_components);
        Ok(shape)
    }

    /// Those that are set and would suit another source too.
    fn flags(&self) -> Vec<&'static str> {
        let all = [
            (!self.include.is_empty(), "--include"),
            (!self.exclude.is_empty(), "--exclude"),
            (self.strip_components > 0, "--strip-components"),
            (self.normalize_modes, "--normalize-modes"),
            (self.ignore_zeros, "--ignore-zeros"),
            (self.format.is_some(), "--format"),
            (self.zip_encoding.is_some(), "--zip-encoding"),
            (self.list && self.extract == Some(true), "--extract"),
        ];
        all.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect()
    }
}

impl Source {
    fn of(source: &snapdir_fetch::Source, folder: &Folder) -> Result<Self> {
        let url = |url: &Url| refuse_secrets(url).map(|()| url.expose().to_owned());
        let name = |origin: &Origin| match origin {
            Origin::Url(given) => url(given),
            Origin::Path(path) => folder.relative(path)?.ok_or_else(|| only_here(origin)),
            _ => Err(only_here(origin)),
        };
        let mut parts = source.parts.iter().map(name).collect::<Result<Vec<_>>>()?;
        Ok(Self {
            folder: Some(&source.folder).filter(|folder| !folder.is_root()).map(text).transpose()?,
            mirrors: source.mirrors.iter().map(url).collect::<Result<_>>()?,
            path: source.path.as_ref().map(text).transpose()?,
            url: if parts.len() == 1 { parts.pop() } else { None },
            parts,
        })
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &str> {
        self.url.iter().chain(&self.parts).map(String::as_str).filter(|text| !is_url(text))
    }

    fn to_fetch(&self, locate: impl Fn(&str) -> Result<PathBuf>) -> Result<snapdir_fetch::Source> {
        let origin = |text: &String| {
            if is_url(text) { parse_url(text).map(Origin::Url) } else { locate(text).map(Origin::Path) }
        };
        let parts = self.url.iter().chain(&self.parts).map(origin).collect::<Result<Vec<_>>>()?;
        let first = parts.first().filter(|_| self.url.is_none() || self.parts.is_empty());
        let first = first.ok_or_else(|| invalid("a source needs either \"url\" or \"parts\""))?;
        let mut source = snapdir_fetch::Source::from(first.clone());
        source.mirrors = self.mirrors.iter().map(|text| parse_url(text)).collect::<Result<_>>()?;
        (source.parts, source.path) = (parts, tree_path(self.path.as_deref())?);
        source.folder = tree_path(self.folder.as_deref())?.unwrap_or_default();
        Ok(source)
    }
}

fn is_url(text: &str) -> bool {
    text.contains("://")
}

fn text(path: &TreePath) -> Result<String> {
    if path.is_root() { Ok(".".to_owned()) } else { utf8(path.as_path()) }
}

fn tree_path(text: Option<&str>) -> Result<Option<TreePath>> {
    Ok(text.map(|text| TreePath::new(text.as_bytes())).transpose()?)
}

fn parse_url(text: &str) -> Result<Url> {
    match Origin::parse(text)? {
        Origin::Url(url) if matches!(url.scheme(), "http" | "https" | "s3") => {
            refuse_secrets(&url).map(|()| url)
        }
        other => Err(invalid(format!("the source {other} is no http, https or s3 URL"))
            .with_hint("a lock file names a local file only by its path from the lock file's folder")),
    }
}

fn only_here(origin: &Origin) -> Failure {
    let command = if matches!(origin, Origin::Path(path) if path.is_dir()) { "stage" } else { "fetch" };
    Failure::new(
        ErrorClass::Usage,
        format!("{origin} is neither a URL nor a file below the lock file's folder"),
    )
    .with_hint(format!(
        "nobody else could restore from it; `snapdir {command}` it, `snapdir push` the snapshot to a store that \
         they can reach, then run `snapdir pin NAME --snapshot ID --from REMOTE`"
    ))
}

pub(super) fn refuse_secrets(url: &Url) -> Result {
    if !url.has_secrets() {
        return Ok(());
    }
    let message =
        format!("the URL for {url} holds a password, token or signature, which a lock file must not");
    Err(Failure::new(ErrorClass::Usage, message).with_hint(
        "give the URL without it, and the password in ~/.netrc or the token as --header 'Authorization: Bearer …'\n\
         for a signed link: `snapdir fetch` it, `snapdir push` the snapshot, then run \
         `snapdir pin NAME --snapshot ID --from REMOTE`",
    ))
}
