//! Header lists, and the values in them that need parsing.

use std::fmt;
use std::ops::Range;
use std::time::SystemTime;

use percent_encoding::percent_decode_str;

/// Headers in order, with names in lower case. `Debug` shows no values.
#[derive(Clone, Default)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    /// Adds a header, beside any of the same name.
    pub fn push(&mut self, name: &str, value: impl Into<String>) {
        self.0.push((name.to_ascii_lowercase(), value.into()));
    }

    /// The first value of a header.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Every name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.trim()))
    }

    pub(crate) fn of(map: &http::HeaderMap) -> Self {
        Self(map.iter().map(|(name, value)| (name.as_str().to_owned(), text(value.as_bytes()))).collect())
    }

    pub(crate) fn date(&self, name: &str) -> Option<SystemTime> {
        httpdate::parse_http_date(self.get(name)?).ok()
    }

    /// The range sent and the total length, as far as `Content-Range` gives them and they make sense.
    pub(crate) fn content_range(&self) -> (Option<Range<u64>>, Option<u64>) {
        let value = self.get("content-range").unwrap_or_default().to_ascii_lowercase();
        let value = value.trim_start_matches("bytes").trim_start_matches([' ', '=']);
        let Some((range, total)) = value.split_once('/') else { return (None, None) };
        let number = |text: &str| text.trim().parse::<i64>().ok().and_then(|n| u64::try_from(n).ok());
        let total = number(total);
        let range = range.split_once('-').and_then(|(first, last)| Some(number(first)?..number(last)? + 1));
        // Some servers echo the end that was asked for, even past the end of the file.
        let range = range.map(|range| range.start..range.end.min(total.unwrap_or(u64::MAX)));
        (range.filter(|range| !range.is_empty()), total)
    }

    /// The base name that `Content-Disposition` suggests (RFC 6266).
    pub(crate) fn file_name(&self) -> Option<String> {
        let parameters = parameters(self.get("content-disposition")?);
        let find = |wanted: &str| parameters.iter().find(|(name, _)| name == wanted).map(|(_, value)| value);
        let name =
            find("filename*").and_then(|value| extended(value)).or_else(|| find("filename").cloned())?;
        let base = name.rsplit(['/', '\\']).next()?.trim();
        (!matches!(base, "" | "." | "..") && !base.contains(char::is_control)).then(|| base.to_owned())
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(|(name, _)| name)).finish()
    }
}

/// UTF-8 where it is valid, else Latin-1, which is what headers historically hold.
pub(crate) fn text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_owned)
}

/// Splits `a; b=c; d="e;f"` into names and unquoted values.
fn parameters(value: &str) -> Vec<(String, String)> {
    let (mut fields, mut field, mut quoted) = (Vec::new(), String::new(), false);
    let mut chars = value.chars();
    while let Some(c) = chars.next() {
        match c {
            '"' => quoted = !quoted,
            '\\' if quoted => field.extend(chars.next()),
            ';' if !quoted => fields.push(std::mem::take(&mut field)),
            _ => field.push(c),
        }
    }
    fields.push(field);
    let pairs = fields.iter().filter_map(|field| field.split_once('='));
    pairs.map(|(name, value)| (name.trim().to_ascii_lowercase(), value.trim().to_owned())).collect()
}

/// Decodes `charset'language'percent-encoded` (RFC 8187).
fn extended(value: &str) -> Option<String> {
    let (charset, rest) = value.split_once('\'')?;
    let bytes = percent_decode_str(rest.split_once('\'')?.1);
    match charset.to_ascii_lowercase().as_str() {
        "utf-8" => String::from_utf8(bytes.collect()).ok(),
        "iso-8859-1" => Some(bytes.map(char::from).collect()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one(name: &str, value: &str) -> Headers {
        let mut headers = Headers::default();
        headers.push(name, value);
        headers
    }

    #[test]
    fn a_suggested_name_is_a_base_name() {
        for (value, name) in [
            ("Attachment; FILENAME=example.html", Some("example.html")),
            (r#"inline; filename= "a;b \"c\".txt""#, Some("a;b \"c\".txt")),
            ("attachment; filename=\"EURO rates\"; filename*=utf-8''%e2%82%ac%20rates", Some("€ rates")),
            ("attachment; filename*=iso-8859-1'en'%A3", Some("£")),
            ("attachment; filename*=utf-8''%ff; filename=plain", Some("plain")),
            ("attachment; filename=\"../../up\"", Some("up")),
            ("attachment; filename*=utf-8''a%2F..", None),
            ("attachment; filename*=utf-8''a%00b", None),
            ("attachment", None),
        ] {
            assert_eq!(one("Content-Disposition", value).file_name().as_deref(), name, "{value}");
        }
    }

    #[test]
    fn content_range_is_read_in_all_its_forms() {
        let read = |value| one("Content-Range", value).content_range();
        assert_eq!(read("bytes 2-5/10"), (Some(2..6), Some(10)));
        assert_eq!(read("bytes 2-99/10"), (Some(2..10), Some(10)));
        assert_eq!(read("bytes 2-5/*"), (Some(2..6), None));
        assert_eq!(read("bytes */10"), (None, Some(10)));
        assert_eq!(read("bytes 5-2/10"), (None, Some(10)));
        assert_eq!(read("bytes 0-18446744073709551615/*"), (None, None));
    }
}
