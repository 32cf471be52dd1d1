//! Lists of URLs: `URL [PATH] [sha256:HEX] [md5:HEX]`, one a line.

use snapdir_core::{Diagnose, ErrorClass, Failure, TreePath};

use super::{Function, at_line, excerpt, for_each_line, is_hex, trim, utf8};
use crate::error::usage;
use crate::{Digests, Origin, Source};

const FORM: &str = "a line is a URL, then if wanted a path in the tree, and sha256:HEX or md5:HEX";

const COLUMNS: &str = "separate columns with tabs or spaces; a comma or semicolon can be part of a URL";

/// What a spreadsheet's first row may call the first column, and the others.
const URL_HEADINGS: &str = "url urls uri link links";
const OTHER_HEADINGS: &str = "path name file filename sha256 md5 hash checksum";

/// Reads a list of downloads, in any Unicode encoding.
///
/// ```
/// let text = "# 2024 release\nhttps://example.org/a.csv\nhttps://example.org/get?id=7  tables/b 2.csv\n";
/// let sources = snapdir_fetch::parse_list(text.as_bytes())?;
/// assert_eq!(sources[1].path.as_ref().unwrap().as_bytes(), b"tables/b 2.csv");
/// # Ok::<(), snapdir_core::Failure>(())
/// ```
pub fn parse_list(bytes: &[u8]) -> Result<Vec<Source>, Failure> {
    let mut sources = Vec::new();
    for_each_line(bytes, |number, line| {
        let line = trim(utf8(line)?);
        if is_csv(line) {
            return Err(usage("this is a row of a CSV file").with_hint(COLUMNS));
        } else if sources.is_empty() && is_heading(line) {
            return Ok(());
        } else if !line.contains("://") && line.split('\t').any(|word| is_among(URL_HEADINGS, word)) {
            return Err(usage("these are the headings of other columns than a list has").with_hint(FORM));
        }
        sources.push(Source { line: Some(number), ..source(line)? });
        Ok(())
    })?;
    if sources.is_empty() { Err(usage("it names no download").with_hint(FORM)) } else { Ok(sources) }
}

/// Reads the pieces of one file: a URL or a path on each line.
pub fn parse_parts(bytes: &[u8]) -> Result<Vec<Origin>, Failure> {
    let mut parts = Vec::new();
    for_each_line(bytes, |_, line| {
        let line = without_comment(trim(utf8(line)?));
        parts.push(Origin::parse(quoted(line).map_or(line, |(inside, _)| inside))?);
        Ok(())
    })?;
    if parts.is_empty() {
        return Err(usage("it names no part").with_hint("give one URL or path a line, in order"));
    }
    Ok(parts)
}

fn is_among(names: &str, word: &str) -> bool {
    names.split(' ').any(|name| name.eq_ignore_ascii_case(word.trim_matches('"')))
}

/// A column under any other heading, such as a size, would be taken for the path.
fn is_heading(line: &str) -> bool {
    let (first, rest) = first_word(line);
    is_among(URL_HEADINGS, first) && rest.split_whitespace().all(|word| is_among(OTHER_HEADINGS, word))
}

/// Whether a comma or semicolon follows a heading or a closing quote, or precedes a digest.
fn is_csv(line: &str) -> bool {
    let word = first_word(line).0;
    word.match_indices([',', ';']).any(|(at, _)| {
        let (before, after) = (&word[..at], &word[at + 1..]);
        let is_digest = after.contains(':') && digest(after).is_some_and(|(_, hex)| is_hex(hex.as_bytes()));
        is_among(URL_HEADINGS, before) || before.ends_with('"') || is_digest
    })
}

/// Adds the line that names `source` to a failure of its download, and how that line may have been meant.
pub(crate) fn on_its_line(source: &Source, failure: Failure) -> Failure {
    let Some(number) = source.line else { return failure };
    at_line(
        number,
        match source.parts[0].url().filter(|_| failure.class() == ErrorClass::NotFound) {
            Some(url) if url.expose().contains([',', ';']) => failure.and_hint(COLUMNS),
            Some(_) if source.path.is_some() => {
                failure.and_hint("a URL ends at the first blank; write %20, or put the URL in quotes")
            }
            _ => failure,
        },
    )
}

fn source(line: &str) -> Result<Source, Failure> {
    let (url, rest) = quoted(line).unwrap_or_else(|| first_word(line));
    let mut source = Source::from(origin(url)?);
    let rest = take_digests(trim(rest), &mut source.digests)?;
    let (path, rest) = match quoted(rest) {
        Some((path, rest)) => (path.to_owned(), rest),
        None => {
            let (path, rest) = split_digests(without_comment(rest));
            check_bare(path)?;
            (path.strip_prefix('*').unwrap_or(path).replace('\\', "/"), rest)
        }
    };
    let rest = without_comment(take_digests(trim(rest), &mut source.digests)?);
    if !rest.is_empty() {
        return Err(usage(format!("'{}' follows the path", excerpt(rest))).with_hint(FORM));
    }
    if matches!(path.as_bytes(), [b'/', ..] | [b'~', b'/', ..] | [b'A'..=b'Z' | b'a'..=b'z', b':', b'/', ..])
    {
        return Err(usage(format!("'{}' is no path inside the snapshot", excerpt(&path)))
            .with_hint("give a relative path; -o DIR says where to put the snapshot"));
    } else if !path.is_empty() {
        let place = TreePath::new(path.as_bytes()).map_err(|error| usage(error.to_string()))?;
        if path.ends_with('/') {
            source.folder = place.clone();
        }
        source.path = Some(place);
    }
    Ok(source)
}

/// What is inside the quotes that `text` starts with, and what follows them.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let quote = text.chars().next().filter(|c| matches!(c, '"' | '\''))?;
    let found = text[1..].split_once(quote);
    found.filter(|(_, rest)| rest.is_empty() || rest.starts_with(char::is_whitespace))
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_at(text.find(char::is_whitespace).unwrap_or(text.len()))
}

/// A `#` starts a comment at the start of a field, and inside a name only with blanks on both sides.
fn without_comment(text: &str) -> &str {
    let is_comment = |&at: &usize| {
        let (before, after) = (text[..at].chars().next_back(), text[at + 1..].chars().next());
        matches!(before, None | Some('\t'))
            || before.is_some_and(char::is_whitespace) && after.is_none_or(char::is_whitespace)
    };
    trim(&text[..text.match_indices('#').map(|(at, _)| at).find(is_comment).unwrap_or(text.len())])
}

fn origin(url: &str) -> Result<Origin, Failure> {
    if url.contains("://") {
        let origin = Origin::parse(url)?;
        if origin.url().is_some() || url.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("file:")) {
            return Ok(origin);
        }
    }
    let is_checksum = Function::by_length(url.trim_start_matches('\\').as_bytes()).is_some()
        || Function::by_name(url) != Function::Other;
    Err(usage(format!("'{}' is not a URL", excerpt(url))).with_hint(if is_checksum {
        "a list of checksums goes to --checksums FILE --base-url URL".to_owned()
    } else {
        format!("{FORM}\na comment starts with #, and a local file with file://")
    }))
}

/// The function and the digits of a word such as `sha256:HEX`.
fn digest(word: &str) -> Option<(Function, &str)> {
    let (name, hex) = word.split_once([':', '='])?;
    let function = Function::by_name(name);
    let is_other = || hex.len() >= 32 && is_hex(hex.as_bytes()) && !name.contains('/');
    (function != Function::Other || is_other()).then_some((function, hex))
}

/// Takes the digests that `text` starts with.
fn take_digests<'a>(mut text: &'a str, digests: &mut Digests) -> Result<&'a str, Failure> {
    while let (word, rest) = first_word(text)
        && let Some((function, hex)) = digest(word)
    {
        let (hex, rest) = if hex.is_empty() { first_word(trim(rest)) } else { (hex, rest) };
        function.set(digests, hex)?;
        text = trim(rest);
    }
    Ok(text)
}

/// Splits a path, which may hold spaces, from the first digest after it.
fn split_digests(text: &str) -> (&str, &str) {
    let mut starts = text.match_indices(char::is_whitespace).map(|(at, blank)| at + blank.len());
    let at = starts.find(|&at| digest(first_word(&text[at..]).0).is_some()).unwrap_or(text.len());
    (trim(&text[..at]), &text[at..])
}

/// Refuses what would become part of a name, but was hardly meant to.
fn check_bare(path: &str) -> Result<(), Failure> {
    let quote_it = "if it is part of the name, put the whole path in quotes";
    let (what, hint) = if path.split_whitespace().any(|word| Function::by_length(word.as_bytes()).is_some()) {
        ("a hash that names no function", "write sha256:HEX or md5:HEX")
    } else if path.contains("://") {
        ("a second URL", "give each URL a line of its own")
    } else if path.contains('\t') {
        ("a further column", FORM)
    } else {
        return Ok(());
    };
    Err(usage(format!("the URL is followed by {what}")).with_hint(format!("{hint}\n{quote_it}")))
}
