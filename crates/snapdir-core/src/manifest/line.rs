//! One line of a manifest: `TYPE MODE HASH SIZE PATH`. Each entry has exactly one spelling.

use super::{Entry, Kind};
use crate::{ObjectId, TreePath};

pub(super) fn needs_quotes(path: &[u8]) -> bool {
    path.contains(&b'\n') || path.contains(&b'\r') || std::str::from_utf8(path).is_err()
}

/// Prints every entry, handing the text to `sink` in large pieces.
pub(super) fn print_all<E>(entries: &[Entry], mut sink: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
    let mut text = Vec::new();
    for batch in entries.chunks(1024) {
        text.clear();
        batch.iter().for_each(|entry| print(entry, &mut text));
        sink(&text)?;
    }
    Ok(())
}

pub(super) fn print(entry: &Entry, out: &mut Vec<u8>) {
    out.extend(match entry.kind {
        Kind::File => b"F ",
        Kind::Dir => b"D ",
        Kind::Symlink => b"L ",
    });
    print_number::<8>(entry.mode.into(), out);
    out.extend_from_slice(&entry.hash.hex());
    out.push(b' ');
    print_number::<10>(entry.size, out);
    let start = out.len();
    out.extend(b"./");
    out.extend_from_slice(entry.path.as_bytes());
    if entry.is_dir() && !entry.path.is_root() {
        out.push(b'/');
    }
    if needs_quotes(entry.path.as_bytes()) {
        let raw = out.split_off(start);
        quote(&raw, out);
    }
    out.push(b'\n');
}

/// Prints `value` and the space after it.
fn print_number<const RADIX: u64>(mut value: u64, out: &mut Vec<u8>) {
    let start = out.len();
    while value > 0 || out.len() == start {
        out.push(b'0' + (value % RADIX) as u8);
        value /= RADIX;
    }
    out[start..].reverse();
    out.push(b' ');
}

fn quote(raw: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for &byte in raw {
        match byte {
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            b'"' | b'\\' => out.extend([b'\\', byte]),
            0x20..=0x7e => out.push(byte),
            _ => out.extend([b'\\', b'0' + (byte >> 6), b'0' + (byte >> 3 & 7), b'0' + (byte & 7)]),
        }
    }
    out.push(b'"');
}

fn unquote(quoted: &[u8]) -> Option<Vec<u8>> {
    let mut rest = quoted.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
    let mut raw = Vec::with_capacity(rest.len());
    loop {
        let (byte, used) = match rest {
            [] => break,
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a & 3) << 6 | (b & 7) << 3 | c & 7, 4)
            }
            [b'\\', byte, ..] => (*byte, 2),
            [byte, ..] => (*byte, 1),
        };
        raw.push(byte);
        rest = &rest[used..];
    }
    let mut canonical = Vec::with_capacity(quoted.len());
    quote(&raw, &mut canonical);
    (canonical == quoted && needs_quotes(&raw)).then_some(raw)
}

fn parse_number(digits: &[u8], radix: u32) -> Option<u64> {
    if matches!(digits, [] | [b'0', _, ..]) {
        return None;
    }
    digits.iter().try_fold(0u64, |value, &digit| {
        value.checked_mul(radix.into())?.checked_add(char::from(digit).to_digit(radix)?.into())
    })
}

/// Reads a line that has lost its LF. The error says which rule it breaks.
pub(super) fn parse(line: &[u8]) -> Result<Entry, &'static str> {
    let mut fields = line.splitn(5, |&b| b == b' ');
    let mut field = || fields.next().ok_or("it does not have five fields");
    let kind = match field()? {
        b"F" => Kind::File,
        b"D" => Kind::Dir,
        b"L" => Kind::Symlink,
        _ => return Err("the type is not F, D or L"),
    };
    let mode = parse_number(field()?, 8)
        .filter(|&mode| mode <= 0o7777 && (kind != Kind::Symlink || mode == 0o777))
        .ok_or("the mode is not valid")? as u32;
    let hash = ObjectId::from_hex(field()?).ok_or("the hash is not 64 lowercase hex digits")?;
    let size = parse_number(field()?, 10).ok_or("the size is not a plain decimal number")?;
    let (written, unquoted);
    written = field()?;
    let raw = if written.starts_with(b"\"") {
        unquoted = unquote(written).ok_or("the path is not quoted in the one right way")?;
        &unquoted[..]
    } else if needs_quotes(written) {
        return Err("the path must be quoted, since it holds a CR or is not UTF-8");
    } else {
        written
    };
    let bare = match (kind, raw.strip_prefix(b"./").ok_or("the path does not start with ./")?) {
        (Kind::Dir, b"") => b"",
        (_, b"" | b"/") => return Err("the path is empty"),
        (Kind::Dir, rest) => rest.strip_suffix(b"/").ok_or("a directory's path does not end with /")?,
        (_, rest) => rest,
    };
    let path =
        TreePath::exact(bare).ok_or("the path is too long, or has a NUL or an empty, . or .. component")?;
    Ok(Entry { path, kind, mode, hash, size })
}
