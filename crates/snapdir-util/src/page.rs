//! Recognises the text that servers send in place of a file, and says in a few words what it is.

use crate::escape;

const EXCERPT_CHARS: usize = 160;
const HTML: &str = "an HTML page";
/// Enough of a page to hold its title.
pub const HEAD_BYTES: usize = 16 << 10;

/// Whether `head` starts the text that Git LFS keeps in place of a file.
pub fn is_lfs_pointer(head: &[u8]) -> bool {
    head.starts_with(b"version https://git-lfs.github.com/spec/")
}

/// Describes `head` if it starts a web page, which a file called `name` is unlikely to be.
pub fn unexpected_html(name: &[u8], head: &[u8]) -> Option<String> {
    let name = name.to_ascii_lowercase();
    let is_expected = [&b".htm"[..], b"html"].iter().any(|suffix| name.ends_with(suffix));
    describe(&head[..head.len().min(HEAD_BYTES)]).filter(|what| !is_expected && what.starts_with(HTML))
}

/// `None` if `head` is empty or is not text.
pub fn describe(head: &[u8]) -> Option<String> {
    if head.is_empty() || head.iter().any(|&byte| byte < 0x20 && !byte.is_ascii_whitespace()) {
        return None;
    }
    if is_lfs_pointer(head) {
        return Some("a Git LFS pointer, not the file that it stands for".into());
    }
    let text = String::from_utf8_lossy(head);
    let text = text.trim_start_matches('\u{feff}').trim();
    let lower = text.to_ascii_lowercase();
    let element = |name: &str| {
        let open = lower.find(&format!("<{name}"))?;
        let start = open + lower[open..].find('>')? + 1;
        Some(&text[start..start + lower[start..].find('<')?]).filter(|inner| !inner.trim().is_empty())
    };
    let is_html =
        ["<!doctype html", "<html", "<head", "<body", "<script"].iter().any(|tag| lower.contains(tag));
    let (kind, excerpt) = match text.bytes().next() {
        Some(b'<') if is_html => (HTML, element("title").or_else(|| element("h1"))),
        Some(b'<') => ("an XML document", element("message").or_else(|| element("code"))),
        Some(b'{' | b'[') => ("a JSON document", None),
        // The start of a real archive can be printable too, when little of it is left.
        _ if head.len() < 10 || text.contains('\u{fffd}') => return None,
        _ => ("plain text", None),
    };
    let words = excerpt.unwrap_or(text).split_whitespace().collect::<Vec<_>>().join(" ");
    let excerpt: String = words.chars().take(EXCERPT_CHARS).collect();
    let more = if excerpt.len() < words.len() { "..." } else { "" };
    Some(format!("{kind}: {}{more}", escape(excerpt.as_bytes())))
}
