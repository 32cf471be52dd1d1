//! Reading the files that name downloads (`docs/lists.md`). Every error gives the number of its line.

mod checksums;
#[cfg(test)]
mod tests;
mod urls;

use snapdir_core::Failure;
use snapdir_util::{escape, lines};

pub use self::checksums::Checksums;
pub(super) use self::urls::on_its_line;
pub use self::urls::{parse_list, parse_parts};
use crate::error::usage;

/// Calls `read` with the number and the bytes of each line that is neither blank nor a comment.
fn for_each_line(
    bytes: &[u8],
    mut read: impl FnMut(usize, &[u8]) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let text = lines::decode(bytes).map_err(|number| {
        at_line(number, usage("the file is UTF-16 or UTF-32 only up to here").with_hint("save it as UTF-8"))
    })?;
    for (number, line) in lines::numbered(&text) {
        // Old DOS tools end a file with Ctrl-Z.
        let line = line.strip_suffix(b"\x1a").unwrap_or(line);
        let shown = String::from_utf8_lossy(line);
        let result = match trim(&shown).as_bytes() {
            [] | [b'#' | b';', ..] => Ok(()),
            [b'<', ..] if shown.to_ascii_lowercase().contains("html") => {
                Err(usage("this is a web page").with_hint("use the link to the raw file"))
            }
            _ if line.contains(&0) => {
                Err(usage("this is not text").with_hint("give a plain text file, with one entry a line"))
            }
            _ => read(number, line),
        };
        result.map_err(|failure| at_line(number, failure))?;
    }
    Ok(())
}

fn at_line(number: usize, failure: Failure) -> Failure {
    failure.context(format_args!("line {number}"))
}

/// Without the blanks at its ends, the invisible ones of pasted text among them.
fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{2060}' | '\u{feff}'))
}

fn utf8(line: &[u8]) -> Result<&str, Failure> {
    std::str::from_utf8(line).map_err(|_| {
        usage("this is not UTF-8, and its code page cannot be known").with_hint("save the file as UTF-8")
    })
}

/// The start of something that could not be read. What follows a `?` or precedes an `@` may be a secret.
fn excerpt(text: &str) -> String {
    let text = text.split('?').next().and_then(|text| text.rsplit('@').next()).unwrap_or_default();
    escape(text.chars().take(80).collect::<String>().as_bytes())
}

fn is_hex(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_hexdigit)
}

/// A hash function, as a list names it.
#[derive(Clone, Copy, PartialEq)]
enum Function {
    Sha256,
    Md5,
    /// One that downloads cannot be checked with.
    Other,
}

impl Function {
    fn by_name(name: &str) -> Self {
        match name.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "sha256" | "sha2256" => Self::Sha256,
            "md5" => Self::Md5,
            _ => Self::Other,
        }
    }

    /// `None` if `hex` is no hash at all.
    fn by_length(hex: &[u8]) -> Option<Self> {
        match hex.len() {
            _ if !is_hex(hex) => None,
            64 => Some(Self::Sha256),
            32 => Some(Self::Md5),
            40 | 56 | 96 | 128 => Some(Self::Other),
            _ => None,
        }
    }

    fn set(self, digests: &mut crate::Digests, hex: &str) -> Result<(), Failure> {
        match self {
            Self::Sha256 => digests.set_sha256(hex),
            Self::Md5 => digests.set_md5(hex),
            Self::Other => Err(unsupported()),
        }
    }
}

fn unsupported() -> Failure {
    usage("this hash is neither SHA-256 nor MD5")
        .with_hint("downloads can be checked with those two; look for a SHA256SUMS or MD5SUMS file")
}
