//! Text for people. Names are arbitrary bytes, and none of them may steer a terminal.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Shows `bytes` with control codes, direction overrides and invalid UTF-8 as backslash escapes.
pub fn escape(bytes: &[u8]) -> String {
    let mut out = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            let _ = match c {
                '\n' => out.write_str("\\n"),
                '\r' => out.write_str("\\r"),
                '\t' => out.write_str("\\t"),
                _ if c.is_ascii_control() => write!(out, "\\x{:02x}", u32::from(c)),
                '\u{80}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                    write!(out, "{}", c.escape_unicode())
                }
                _ => out.write_char(c),
            };
        }
        for byte in chunk.invalid() {
            let _ = write!(out, "\\x{byte:02x}");
        }
    }
    out
}

/// [`escape`] for a path.
pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// `bytes` as one word of a command that a message suggests, safe both to show and to paste into a shell.
pub fn shell_word(bytes: &[u8]) -> String {
    let shown = escape(bytes);
    if !shown.is_empty() && shown.chars().all(|c| c.is_alphanumeric() || "_-./:@%+,".contains(c)) {
        return shown;
    } else if shown.as_bytes() == bytes {
        return format!("'{}'", shown.replace('\'', r"'\''"));
    }
    format!("$'{}'", bytes.escape_ascii())
}

/// A size in binary units, such as `512 B` or `1.3 GiB`.
pub fn human_bytes(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut unit = "B";
    for next in ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"] {
        if value < 1023.95 {
            break;
        }
        (value, unit) = (value / 1024.0, next);
    }
    if unit == "B" { format!("{bytes} B") } else { format!("{value:.1} {unit}") }
}

/// `1 file` or `2 files`, for a noun whose plural adds an s.
pub fn count(n: u64, noun: &str) -> String {
    format!("{n} {noun}{}", if n == 1 { "" } else { "s" })
}

/// `head`, and indented below it the first 20 of `total` lines.
pub fn listing(head: String, total: usize, lines: impl Iterator<Item = String>) -> String {
    const LISTED: usize = 20;
    let more = (total > LISTED).then(|| format!("and {} more", total - LISTED));
    lines.take(LISTED).chain(more).fold(head, |text, line| text + "\n  " + &line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_steers_a_terminal_survives() {
        assert_eq!(escape("é\n\u{9b}\u{202e}\x7f".as_bytes()), r"é\n\u{9b}\u{202e}\x7f");
        assert_eq!(escape(b"caf\xe9"), r"caf\xe9");
    }

    #[test]
    fn a_shell_reads_a_word_back_as_it_was() {
        assert_eq!(shell_word(b"lab:/srv/a-1.tar"), "lab:/srv/a-1.tar");
        for name in [&b""[..], b"a b", b"it's $(x) `y` \\ !*", b"~", b"caf\xe9\n'\"\\\x1b[2J"] {
            let script = format!("printf '[%s]' {}", shell_word(name));
            assert!(!script.contains(char::is_control));
            let output = std::process::Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, [b"[", name, b"]"].concat());
        }
    }

    #[test]
    fn sizes_change_unit_before_they_round_to_1024() {
        assert_eq!(human_bytes(1023), "1023 B");
        assert_eq!(human_bytes((1 << 20) - 1), "1.0 MiB");
        assert_eq!(human_bytes(u64::MAX), "16.0 EiB");
    }
}
