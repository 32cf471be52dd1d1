//! One pin: a snapshot, the directory for it, and the places that it can be had from.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};
use snapdir_core::{ErrorClass, Failure, Manifest, ObjectId, SnapshotId};
use snapdir_stores::Location;
use snapdir_util::escape;

use super::recipe::{Options, Recipe, Source, refuse_secrets};
use super::{Folder, drift, invalid, paths, reclassed};
use crate::Result;

const MAX_NAME_BYTES: usize = 200;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Pin {
    /// Tells, with no manifest at hand, that a tree differs from this one only in modes or its top folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) contents: Option<Hash>,
    pub(crate) files: u64,
    id: Hash,
    #[serde(default, skip_serializing_if = "Options::is_empty")]
    options: Options,
    pub(crate) path: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) remotes: Vec<String>,
    pub(crate) size: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    sources: Vec<Source>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Hash(pub(super) ObjectId);

impl TryFrom<String> for Hash {
    type Error = &'static str;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        text.parse().map(Self).map_err(|_| "a hash must have 64 lower-case hex digits")
    }
}

impl From<Hash> for String {
    fn from(hash: Hash) -> Self {
        hash.0.to_string()
    }
}

/// A name is safe as a directory, in a message and on a command line.
pub(crate) fn check_name(name: &str) -> Result {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    if is_plain && name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.len() <= MAX_NAME_BYTES {
        return Ok(());
    }
    // A URL in this place may hold a secret.
    let shown =
        if name.contains("://") { "a URL".to_owned() } else { format!("'{}'", escape(name.as_bytes())) };
    Err(invalid(format!("{shown} cannot be the name of a pin")).with_hint(
        "a name has up to 200 letters, digits, '.', '_' and '-', and starts with a letter or digit\n\
         it comes first, as in `snapdir pin NAME URL -o DIR`",
    ))
}

impl Pin {
    /// A pin whose snapshot is not known yet.
    pub(crate) fn draft(path: String, remotes: Vec<String>, recipe: Recipe) -> Self {
        let (Recipe { options, sources }, id) = (recipe, Hash(ObjectId::from_bytes([0; 32])));
        Self { contents: None, files: 0, id, options, path, remotes, size: 0, sources }
    }

    /// The same, for the snapshot that `manifest` describes.
    pub(crate) fn of(self, manifest: &Manifest) -> Self {
        let (contents, id) = (Some(Hash(drift::contents(manifest))), Hash(manifest.id()));
        Self { contents, files: manifest.file_count(), id, size: manifest.size(), ..self }
    }

    pub(crate) fn id(&self) -> SnapshotId {
        self.id.0
    }

    pub(crate) fn recipe(&self) -> Recipe {
        Recipe { options: self.options.clone(), sources: self.sources.clone() }
    }

    /// The paths of the sources that are files.
    pub(super) fn source_files(&self) -> impl Iterator<Item = &str> {
        self.sources.iter().flat_map(Source::files)
    }

    pub(super) fn check(&self) -> Result {
        let check = || {
            paths::check(&self.path)?;
            self.remotes.iter().try_for_each(|remote| parse_remote(remote).map(drop))?;
            self.recipe().request(|path| paths::check(path).map(|()| path.into())).map(drop)
        };
        check().map_err(|failure| reclassed(ErrorClass::Failed, &failure))
    }
}

fn parse_remote(text: impl AsRef<OsStr>) -> Result<Location> {
    let location = Location::parse(text)?;
    if let Location::S3(url) | Location::Http(url) = &location {
        refuse_secrets(url)?;
    }
    Ok(location)
}

impl Folder {
    /// The store that a remote of the lock file names.
    pub(crate) fn remote(&self, text: &str) -> Result<Location> {
        Ok(match parse_remote(text)? {
            Location::Path(path) => Location::Path(self.real.join(path)),
            other => other,
        })
    }

    /// What the lock file calls a REMOTE of the command line.
    pub(crate) fn name_remote(&self, given: &OsStr) -> Result<String> {
        match parse_remote(given)? {
            Location::Path(path) if path.is_relative() || self.relative(&path)?.is_some() => {
                self.route(&path)
            }
            // A tilde stays, and means the home of whoever restores.
            Location::Path(path) if !given.as_bytes().starts_with(b"~") => paths::utf8(&path),
            _ => paths::utf8(Path::new(given)),
        }
    }

    /// What the lock file calls the DIR of `-o`.
    pub(crate) fn name_directory(&self, given: &Path) -> Result<String> {
        self.relative(given)?.ok_or_else(|| {
            let (dir, folder) = (snapdir_util::escape_path(given), snapdir_util::escape_path(&self.real));
            Failure::new(ErrorClass::Usage, format!("{dir} leads out of {folder}, the lock file's folder"))
                .with_hint("choose a directory below it, or another lock file with --lock FILE")
        })
    }
}
