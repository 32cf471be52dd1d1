//! Text files as editors and shells save them: with or without a byte-order mark, in UTF-8, UTF-16 or UTF-32, and
//! with any line ending.

use std::borrow::Cow;

/// `bytes` without byte-order marks in front, and as UTF-8 if they are UTF-16 or UTF-32. Other bytes pass as they
/// are. The error is the number of the line at which the encoding breaks.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, [u8]>, usize> {
    // Without a mark, the zeros around a first character in ASCII tell the encoding.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => return Ok(without_marks(bytes).into()),
    };
    Ok(without_marks(text.as_bytes()).to_vec().into())
}

fn without_marks(mut bytes: &[u8]) -> &[u8] {
    while let Some(rest) = bytes.strip_prefix("\u{feff}".as_bytes()) {
        bytes = rest;
    }
    bytes
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (units, rest) = bytes.as_chunks();
    collect(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, usize> {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn collect(chars: impl Iterator<Item = Option<char>>, rest: &[u8]) -> Result<String, usize> {
    let mut text = String::new();
    for next in chars.chain((!rest.is_empty()).then_some(None)) {
        let next = next.ok_or_else(|| numbered(text.as_bytes()).count())?;
        text.push(next);
    }
    Ok(text)
}

/// Each line of decoded text with its number, from 1. LF, CRLF and CR all end a line. A byte-order mark in front of
/// one, where files were joined, is dropped.
pub fn numbered(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let lines = text.split(|&b| b == b'\n').flat_map(|mut line| {
        while let [rest @ .., b'\r'] = line {
            line = rest;
        }
        line.split(|&b| b == b'\r')
    });
    (1..).zip(lines.map(without_marks))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_gives_the_same_text() {
        let text = "a é\r\n𝄞\n";
        for marked in [text.to_owned(), format!("\u{feff}{text}")] {
            let forms: [Vec<u8>; 5] = [
                marked.clone().into_bytes(),
                marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                marked.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
                marked.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
            ];
            forms.iter().for_each(|bytes| assert_eq!(decode(bytes).unwrap(), text.as_bytes()));
        }
    }

    #[test]
    fn broken_utf16_names_its_line() {
        assert_eq!(decode(b"\xff\xfea\0\n\0\0\xd8b\0"), Err(2));
        assert_eq!(decode(b"\xff\xfea\0b"), Err(1));
    }

    #[test]
    fn every_line_ending_counts_once() {
        let lines: Vec<_> = numbered(b"a\r\nb\rc\r\r\n\n\xef\xbb\xbfd").collect();
        assert_eq!(lines, [(1, &b"a"[..]), (2, b"b"), (3, b"c"), (4, b""), (5, b"d")]);
    }
}
