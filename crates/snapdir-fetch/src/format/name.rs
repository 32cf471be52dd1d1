//! What a file name's suffix says, and the names that `--format` takes. Case is ignored.

use std::fmt;
use std::str::FromStr;

use snapdir_core::Failure;

use super::Layout;
use crate::codec::Codec;
use crate::error::usage;

/// Files that are zip, gzip or the like inside, and are used as they are.
#[rustfmt::skip]
const KEPT_WHOLE: &[&str] = &[
    // Arrays, models and statistics
    "npz", "pt", "pth", "ptl", "pt2", "ckpt", "keras", "nemo", "mar", "skops", "joblib", "pkl", "pickle",
    "rds", "rda", "rdata", "mlx", "slx", "qza", "qzv", "jasp", "omv", "twbx", "pbix",
    // Genomics and imaging
    "bam", "bcf", "bgz", "tbi", "csi", "crai", "mgz",
    // Packages
    "whl", "egg", "pyz", "conda", "jar", "war", "ear", "aar", "apk", "aab", "ipa", "nupkg", "vsix", "xpi",
    "appx", "msix", "gem", "crate", "ova", "dmg",
    // Documents, maps and drawings
    "docx", "docm", "dotx", "xlsx", "xlsm", "xlsb", "xltx", "pptx", "pptm", "ppsx", "potx", "vsdx", "xps",
    "odt", "ods", "odp", "odg", "pages", "numbers", "key", "epub", "cbz", "cbr", "cb7", "kmz", "qgz", "3mf",
    "usdz", "svgz", "blend", "wacz",
];

/// Suffixes of formats that cannot be extracted.
const REFUSED: &[(&str, &str)] =
    &[("rar", "RAR"), ("z", ".Z"), ("taz", ".Z"), ("lz", "lzip"), ("lzo", "lzop")];

/// For each codec: its suffixes, the usual one first, and the short suffixes of a tar inside it.
const CODECS: [(Codec, &[&str], &[&str]); 6] = [
    (Codec::Gzip, &["gz", "gzip"], &["tgz"]),
    (Codec::Zstd, &["zst", "zstd"], &["tzst"]),
    (Codec::Xz, &["xz"], &["txz"]),
    (Codec::Lz4, &["lz4"], &["tlz4"]),
    (Codec::Bzip2, &["bz2", "bzip2"], &["tbz2", "tbz", "tb2", "tz2"]),
    (Codec::Lzma, &["lzma"], &["tlz"]),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    Exactly(Layout),
    /// A tar if the decoded bytes begin like one, and otherwise one file.
    Codec(Codec),
    /// Under whichever codec the first bytes show, if any.
    AnyCodec(Inside),
}

/// What a source holds once it is decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Inside {
    Archive,
    File,
    Either,
}

const ANY_CODEC: [(Inside, &str); 3] =
    [(Inside::Archive, "tar.*"), (Inside::File, "raw.*"), (Inside::Either, "*")];

impl Shape {
    pub(super) fn codec(self) -> Option<Codec> {
        match self {
            Self::Exactly(layout) => layout.codec(),
            Self::Codec(codec) => Some(codec),
            Self::AnyCodec(_) => None,
        }
    }

    /// For one suffix, in lower case.
    fn by_suffix(suffix: &str) -> Option<Self> {
        Some(Self::Exactly(match suffix {
            "tar" => Layout::Tar(None),
            "zip" | "zipx" => Layout::Zip,
            "7z" => Layout::SevenZ,
            _ => {
                return CODECS.iter().find_map(|&(codec, bare, with_tar)| {
                    let tar = with_tar.contains(&suffix).then_some(Self::Exactly(Layout::Tar(Some(codec))));
                    tar.or(bare.contains(&suffix).then_some(Self::Codec(codec)))
                });
            }
        }))
    }
}

/// A format to read a source as, whatever its name says.
///
/// It is parsed from `tar`, `tar.gz`, `zip`, `7z` and the like. A codec alone, such as `gzip`, gives a tree if it
/// holds a tar, and otherwise one file. `raw` keeps the source as it is, and `raw.gz` only decompresses it.
/// Other spellings of a suffix are accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format(pub(super) Shape);

impl Format {
    /// The name of every format.
    #[rustfmt::skip]
    pub(crate) const NAMES: &[&str] = &[
        "tar", "tar.gz", "tar.zst", "tar.xz", "tar.lz4", "tar.bz2", "tar.lzma", "zip", "7z",
        "gzip", "zstd", "xz", "lz4", "bzip2", "lzma",
        "raw", "raw.gz", "raw.zst", "raw.xz", "raw.lz4", "raw.bz2", "raw.lzma",
    ];

    /// The same format under any codec or none, as a lock file keeps it: `tar.*`, `raw.*` or `*`. LZMA stays as it
    /// is, since it has no magic to be found by.
    #[must_use]
    pub fn with_any_codec(self) -> Self {
        Self(Shape::AnyCodec(match self.0 {
            shape if shape.codec() == Some(Codec::Lzma) => return self,
            Shape::Exactly(Layout::Tar(_)) => Inside::Archive,
            Shape::Exactly(Layout::Compressed(_)) => Inside::File,
            Shape::Codec(_) => Inside::Either,
            Shape::Exactly(_) | Shape::AnyCodec(_) => return self,
        }))
    }
}

impl FromStr for Format {
    type Err = Failure;

    fn from_str(name: &str) -> Result<Self, Failure> {
        let unknown = || usage(format!("unknown format; the formats are {}", Self::NAMES.join(", ")));
        if let Some((inside, _)) = ANY_CODEC.iter().find(|row| row.1 == name) {
            return Ok(Self(Shape::AnyCodec(*inside)));
        }
        let name = name.trim_start_matches('.').to_ascii_lowercase();
        let shape = match name.split_once('.').map(|(inner, outer)| (inner, Shape::by_suffix(outer))) {
            None if name == "raw" => Shape::Exactly(Layout::Whole),
            None => Shape::by_suffix(&name).ok_or_else(unknown)?,
            Some(("tar", Some(Shape::Codec(codec)))) => Shape::Exactly(Layout::Tar(Some(codec))),
            Some(("raw", Some(Shape::Codec(codec)))) => Shape::Exactly(Layout::Compressed(codec)),
            Some(_) => return Err(unknown()),
        };
        Ok(Self(shape))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (inner, codec) = match self.0 {
            Shape::Codec(codec) => (codec.name(), None),
            Shape::AnyCodec(inside) => (ANY_CODEC[inside as usize].1, None),
            Shape::Exactly(Layout::Zip) => ("zip", None),
            Shape::Exactly(Layout::SevenZ) => ("7z", None),
            Shape::Exactly(Layout::Tar(codec)) => ("tar", codec),
            Shape::Exactly(layout) => ("raw", layout.codec()),
        };
        match CODECS.iter().find(|row| Some(row.0) == codec) {
            Some((_, suffixes, _)) => write!(f, "{inner}.{}", suffixes[0]),
            None => f.write_str(inner),
        }
    }
}

pub(super) enum Named {
    Format(Format),
    KeptWhole,
    Refused(&'static str),
    Nothing,
}

impl Named {
    pub(super) fn of(name: &str) -> Self {
        if let Some((_, shape)) = split(name) {
            return Self::Format(Format(shape));
        }
        let Some((_, suffix)) = last_suffix(name) else { return Self::Nothing };
        match REFUSED.iter().find(|row| row.0 == suffix) {
            Some((_, format)) => Self::Refused(format),
            None if KEPT_WHOLE.contains(&suffix.as_str()) => Self::KeptWhole,
            None => Self::Nothing,
        }
    }
}

fn last_suffix(name: &str) -> Option<(&str, String)> {
    name.rsplit_once('.').map(|(stem, suffix)| (stem, suffix.to_ascii_lowercase()))
}

/// The name before the suffixes of its format, and that format.
fn split(name: &str) -> Option<(&str, Shape)> {
    let (stem, suffix) = last_suffix(name)?;
    match (Shape::by_suffix(&suffix)?, last_suffix(stem)) {
        (Shape::Codec(codec), Some((stem, inner))) if inner == "tar" => {
            Some((stem, Shape::Exactly(Layout::Tar(Some(codec)))))
        }
        (shape, _) => Some((stem, shape)),
    }
}

/// Whether the suffix is that of a format, or of a file that is kept whole.
pub(crate) fn has_known_suffix(name: &str) -> bool {
    !matches!(Named::of(name), Named::Nothing)
}

/// Whether the source will probably be read from its index at the end, rather than from the start.
pub(crate) fn reads_tail_first(name: &str) -> bool {
    matches!(split(name), Some((_, Shape::Exactly(Layout::Zip | Layout::SevenZ))))
}

/// `x.csv.gz` gives `x.csv`. A name that would leave nothing usable stays as it is.
pub(crate) fn without_codec_suffix(name: &str) -> &str {
    match last_suffix(name) {
        Some((stem, suffix)) if matches!(Shape::by_suffix(&suffix), Some(Shape::Codec(_))) => {
            usable(stem, name)
        }
        _ => name,
    }
}

/// `x.tar.gz` gives `x`. A name that would leave nothing usable stays as it is.
pub(crate) fn without_archive_suffix(name: &str) -> &str {
    split(name).map_or(name, |(stem, _)| usable(stem, name))
}

fn usable<'a>(stem: &'a str, name: &'a str) -> &'a str {
    if matches!(stem, "" | "." | "..") { name } else { stem }
}

#[cfg(test)]
mod tests {
    use super::{CODECS, KEPT_WHOLE};

    #[test]
    fn the_suffixes_are_those_of_the_spec() {
        let spec = include_str!("../../../../spec/archives.md");
        let listed = spec.split_once("```text").unwrap().1.split_once("```").unwrap().0;
        assert_eq!(listed.split_whitespace().collect::<Vec<_>>(), KEPT_WHOLE);
        let quoted = |suffixes: &[&str]| format!("`.{}`", suffixes.join("`, `."));
        for (codec, bare, with_tar) in CODECS {
            let row = format!(
                "| {} | {} | `.tar` before it, or {} |",
                quoted(bare),
                codec.name(),
                quoted(with_tar)
            );
            assert!(spec.contains(&row), "{row}");
        }
    }
}
