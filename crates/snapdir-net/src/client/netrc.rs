//! Credentials by host name, from a netrc file.

use std::path::Path;

use crate::{NetError, Result};

#[derive(Clone, Default)]
struct Entry {
    /// `None` for the `default` entry.
    machine: Option<String>,
    login: String,
    password: String,
}

#[derive(Clone, Default)]
pub(super) struct Netrc(Vec<Entry>);

impl Netrc {
    pub(super) fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).map_err(|error| NetError::file("read", path, &error))?;
        Ok(Self::parse(&String::from_utf8_lossy(&bytes)))
    }

    fn parse(text: &str) -> Self {
        let mut entries: Vec<Entry> = Vec::new();
        let mut rest = text.trim_start_matches('\u{feff}');
        while let Some(keyword) = word(&mut rest) {
            let mut value = || word(&mut rest).unwrap_or_default();
            match (keyword.as_str(), entries.last_mut()) {
                ("machine", _) => entries.push(Entry { machine: Some(value()), ..Entry::default() }),
                ("default", _) => entries.push(Entry::default()),
                ("login", Some(entry)) => entry.login = value(),
                ("password", Some(entry)) => entry.password = value(),
                ("account", _) => drop(value()),
                ("macdef", _) => {
                    let body = rest.split_inclusive('\n').take_while(|line| !line.trim().is_empty());
                    rest = &rest[body.map(str::len).sum()..];
                }
                _ if keyword.starts_with('#') => rest = rest.split_once('\n').map_or("", |(_, next)| next),
                _ => {}
            }
        }
        Self(entries)
    }

    /// `login:password` for a host, or from the `default` entry if that may be used.
    pub(super) fn credentials(&self, host: &str, or_default: bool) -> Option<Vec<u8>> {
        let named =
            |entry: &&Entry| entry.machine.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(host));
        let default = || self.0.iter().find(|entry| or_default && entry.machine.is_none());
        let entry = self.0.iter().find(named).or_else(default)?;
        Some(format!("{}:{}", entry.login, entry.password).into_bytes())
    }
}

/// Takes the next word, which may be in double quotes with backslash escapes.
fn word(rest: &mut &str) -> Option<String> {
    let text = rest.trim_start();
    let Some(quoted) = text.strip_prefix('"') else {
        let (word, after) = text.split_at(text.find(char::is_whitespace).unwrap_or(text.len()));
        *rest = after;
        return (!word.is_empty()).then(|| word.to_owned());
    };
    let (mut word, mut chars) = (String::new(), quoted.chars());
    while let Some(c) = chars.next().filter(|&c| c != '"') {
        word.extend(if c == '\\' { chars.next() } else { Some(c) });
    }
    *rest = chars.as_str();
    Some(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_macros_and_quotes_are_understood() {
        let netrc = Netrc::parse(
            "# machine a login no\nmacdef init\nmachine a login no\n\nmachine A\n login me\n password #1\n\
             machine b login you password \"x \\\"y\"\r\ndefault login any password thing",
        );
        assert_eq!(netrc.credentials("a", true).unwrap(), b"me:#1");
        assert_eq!(netrc.credentials("b", true).unwrap(), b"you:x \"y");
        assert_eq!(netrc.credentials("c", true).unwrap(), b"any:thing");
        assert_eq!(netrc.credentials("c", false), None);
    }
}
