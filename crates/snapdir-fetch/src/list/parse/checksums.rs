//! The output of `sha256sum` and `md5sum`, in the GNU and the BSD style.

use std::collections::HashMap;

use snapdir_core::{ErrorClass, Failure, TreePath};
use snapdir_net::Url;
use snapdir_util::escape;

use super::{Function, at_line, excerpt, for_each_line, unsupported, utf8};
use crate::error::usage;
use crate::{Digests, Origin, Source};

const FORM: &str = "a line is 'HEX  NAME' or 'SHA256 (NAME) = HEX', as sha256sum and md5sum print it";

/// A publisher's list of hashes. It checks downloads, or with a base URL it names them.
///
/// ```
/// let sums = snapdir_fetch::Checksums::parse(b"d3b07384d113edec49eaa6238ad5ff00 *train/a b.txt\r\n")?;
/// let sources = sums.sources(&"https://example.org/v1".parse().unwrap())?;
/// assert_eq!(sources[0].to_string(), "https://example.org/v1/train/a%20b.txt");
/// # Ok::<(), snapdir_core::Failure>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Checksums {
    entries: Vec<Entry>,
    by_name: HashMap<Vec<u8>, usize>,
}

#[derive(Clone, Debug)]
struct Entry {
    line: usize,
    /// Without `./` in front. Empty if the line names no file.
    name: Vec<u8>,
    /// Empty if all of its lines are of other functions.
    digests: Digests,
}

/// The parts of a PGP cleartext signature.
#[derive(Clone, Copy, PartialEq)]
enum Armor {
    Outside,
    Text,
    Signature,
}

impl Checksums {
    /// Reads the list, in any Unicode encoding. A PGP signature around it is passed over, and not checked.
    pub fn parse(bytes: &[u8]) -> Result<Self, Failure> {
        let (mut sums, mut armor) = (Self::default(), Armor::Outside);
        for_each_line(bytes, |number, line| {
            match (line.trim_ascii(), armor) {
                (b"-----BEGIN PGP SIGNED MESSAGE-----", _) => armor = Armor::Text,
                (b"-----BEGIN PGP SIGNATURE-----", _) => armor = Armor::Signature,
                (b"-----END PGP SIGNATURE-----", _) => armor = Armor::Outside,
                (_, Armor::Signature) => {}
                (line, Armor::Text) if line.starts_with(b"Hash:") => {}
                (line, _) => sums.add(number, line)?,
            }
            Ok(())
        })?;
        match sums.entries.first() {
            None => Err(usage("it holds no checksum").with_hint(FORM)),
            Some(first) if sums.entries.iter().all(|entry| entry.digests.is_empty()) => {
                Err(at_line(first.line, unsupported()))
            }
            Some(_) => Ok(sums),
        }
    }

    fn add(&mut self, number: usize, line: &[u8]) -> Result<(), Failure> {
        let (is_escaped, line) = line.strip_prefix(b"\\").map_or((false, line), |rest| (true, rest));
        let (function, hex, name) =
            gnu(line).or_else(|| bsd(line)).ok_or_else(|| {
                let shown = String::from_utf8_lossy(line);
                let is_url = shown.split_whitespace().next().is_some_and(|word| word.contains("://"));
                usage(format!("'{}' is no SHA-256 or MD5 with a name", excerpt(&shown)))
                    .with_hint(if is_url { "a list of URLs goes to --list" } else { FORM })
            })?;
        // sha256sum escapes every backslash, so one that is not escaped comes from Windows.
        let from_windows = || name.iter().map(|&b| if b == b'\\' { b'/' } else { b }).collect();
        let name: Vec<u8> = if is_escaped { unescape(name)? } else { from_windows() };
        let mut name = if name == b"-" { &[] } else { &name[..] };
        while let Some(rest) = name.strip_prefix(b"./") {
            name = rest;
        }
        let index = *self.by_name.entry(name.to_vec()).or_insert_with(|| {
            self.entries.push(Entry { line: number, name: name.to_vec(), digests: Digests::default() });
            self.entries.len() - 1
        });
        if function == Function::Other {
            return Ok(());
        }
        function.set(&mut self.entries[index].digests, &String::from_utf8_lossy(hex))
    }

    /// A download for each name, from below `base` and to the same path in the tree.
    pub fn sources(&self, base: &Url) -> Result<Vec<Source>, Failure> {
        let source = |entry: &Entry| {
            if entry.digests.is_empty() {
                return Err(unsupported());
            }
            let path = TreePath::new(&entry.name).map_err(|error| usage(error.to_string()))?;
            let Some(folder) = path.parent().filter(|_| !entry.name.starts_with(b"/")) else {
                return Err(usage(format!("'{}' is no name below the base URL", escape(&entry.name)))
                    .with_hint("without --base-url, the list checks the URLs that you give"));
            };
            let origin = Origin::Url(base.child(utf8(path.as_bytes())?));
            Ok(Source { digests: entry.digests.clone(), folder, line: Some(entry.line), ..origin.into() })
        };
        self.entries
            .iter()
            .map(|entry| source(entry).map_err(|failure| at_line(entry.line, failure)))
            .collect()
    }

    /// Gives each of `sources` its hashes. One that the list lacks is an error, since it would go unchecked.
    pub fn apply(&self, sources: &mut [Source]) -> Result<(), Failure> {
        let mut by_last_name: HashMap<&[u8], Vec<&Entry>> = HashMap::new();
        for entry in &self.entries {
            by_last_name.entry(last_name(&entry.name)).or_default().push(entry);
        }
        let nameless = self.named(b"").filter(|_| sources.len() == 1 && self.entries.len() == 1);
        for source in sources {
            let name = source.name().unwrap_or_default();
            let namesakes = by_last_name.get(&name[..]).map_or(&[][..], Vec::as_slice);
            let entry = match (self.by_path(source), namesakes) {
                (Some(entry), _) | (None, &[entry]) => entry,
                (None, []) => nameless.ok_or_else(|| self.lacks(source, &name))?,
                (None, [first, second, ..]) => {
                    let message =
                        format!("lines {} and {} could both mean {source}", first.line, second.line);
                    return Err(usage(message).with_hint("give its path after the URL, in a --list file"));
                }
            };
            entry.give(&mut source.digests).map_err(|failure| at_line(entry.line, failure))?;
        }
        Ok(())
    }

    fn named(&self, name: &[u8]) -> Option<&Entry> {
        self.by_name.get(name).map(|&index| &self.entries[index])
    }

    /// The entry for the longest end of the source's own path, or else for its path in the tree.
    fn by_path(&self, source: &Source) -> Option<&Entry> {
        let path: Vec<u8> = match &source.parts[..] {
            [Origin::Url(url)] => percent_encoding::percent_decode_str(url.path()).collect(),
            [Origin::Path(path)] => [b"/", path.as_os_str().as_encoded_bytes()].concat(),
            _ => Vec::new(),
        };
        let ends = (1..path.len()).filter(|&at| path[at - 1] == b'/').map(|at| &path[at..]);
        let in_tree = source.path.as_ref().filter(|path| !path.is_root()).map(TreePath::as_bytes);
        ends.chain(in_tree).find_map(|name| self.named(name))
    }

    fn lacks(&self, source: &Source, name: &[u8]) -> Failure {
        let example = escape(&self.entries[0].name);
        let hint = match source.parts.len() {
            1 => format!("it has names such as '{example}'; check that it is the list for this download"),
            _ => "parts are checked as one file, so the list must have the hash of the whole".to_owned(),
        };
        Failure::new(ErrorClass::Usage, format!("it has no line for '{}' ({source})", escape(name)))
            .with_hint(hint)
    }
}

impl Entry {
    fn give(&self, digests: &mut Digests) -> Result<(), Failure> {
        if self.digests.is_empty() {
            return Err(unsupported());
        }
        self.digests.sha256().map_or(Ok(()), |hex| digests.set_sha256(hex))?;
        self.digests.md5().map_or(Ok(()), |hex| digests.set_md5(hex))
    }
}

fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&b| b == b'/').next().unwrap_or_default()
}

/// `HEX  NAME`, `HEX *NAME`, or the hash alone.
fn gnu(line: &[u8]) -> Option<(Function, &[u8], &[u8])> {
    let (hex, mut rest) = line.split_at(line.iter().take_while(|b| b.is_ascii_hexdigit()).count());
    let length = rest.len();
    // A list that was copied from a web page has no-break spaces.
    while let [b' ' | b'\t', after @ ..] | [0xc2, 0xa0, after @ ..] = rest {
        rest = after;
    }
    let function = Function::by_length(hex).filter(|_| rest.is_empty() || rest.len() < length)?;
    Some((function, hex, rest.strip_prefix(b"*").unwrap_or(rest)))
}

/// `SHA256 (NAME) = HEX`, or OpenSSL's `SHA2-256(NAME)= HEX`.
fn bsd(line: &[u8]) -> Option<(Function, &[u8], &[u8])> {
    let (open, close) = (line.iter().position(|&b| b == b'(')?, line.iter().rposition(|&b| b == b')')?);
    let function = std::str::from_utf8(&line[..open]).ok()?.trim();
    let hex = line[close + 1..].trim_ascii().strip_prefix(b"=")?.trim_ascii();
    let name = line.get(open + 1..close).filter(|_| !function.is_empty() && !function.contains(' '))?;
    Some((Function::by_name(function), hex, if name == b"stdin" { b"" } else { name }))
}

fn unescape(name: &[u8]) -> Result<Vec<u8>, Failure> {
    let (mut plain, mut bytes) = (Vec::new(), name.iter().copied());
    while let Some(byte) = bytes.next() {
        plain.push(match (byte == b'\\').then(|| bytes.next()) {
            None => byte,
            Some(Some(b'\\')) => b'\\',
            Some(Some(b'n')) => b'\n',
            Some(Some(b'r')) => b'\r',
            Some(_) => {
                return Err(usage("the name has an unknown escape")
                    .with_hint(r"a line that starts with \ may have \\, \n and \r in its name"));
            }
        });
    }
    Ok(plain)
}
