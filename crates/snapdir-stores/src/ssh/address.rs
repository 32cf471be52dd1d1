//! A store on an ssh host. A user or host that ssh could take for an option, or that a `ProxyCommand` could take
//! for shell code, makes no address.

use std::fmt;

use snapdir_core::Failure;
use snapdir_util::escape;

use crate::location::refused;

const FORMS: &str = "write [user@]host:path or ssh://[user@]host[:port]/path; a folder with a colon in its name \
                     needs ./ in front";

/// The host of a store, and the store's place there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SshAddress {
    pub(super) user: Option<String>,
    pub(super) host: String,
    pub(super) port: Option<u16>,
    /// Absolute, or from the home folder. `None` is the host's default store.
    pub(super) path: Option<Vec<u8>>,
}

/// The position of the first `wanted` outside the brackets of an IPv6 address.
fn find(text: &[u8], wanted: u8) -> Option<usize> {
    let mut bracketed = false;
    text.iter().position(|&byte| {
        bracketed = byte == b'[' || bracketed && byte != b']';
        byte == wanted && !bracketed
    })
}

impl SshAddress {
    /// `rest` is what follows `ssh://` in `text`.
    pub(crate) fn parse_url(text: &[u8], rest: &[u8]) -> Result<Self, Failure> {
        let (authority, path) = rest.split_at(rest.iter().position(|&b| b == b'/').unwrap_or(rest.len()));
        let host_start = authority.iter().rposition(|&b| b == b'@').unwrap_or(0);
        if authority[..host_start].contains(&b':') {
            return Err(refused(text, "ssh takes no password in a URL", "leave it out: ssh will ask for it"));
        }
        let (login, port) = authority.split_at(find(authority, b':').unwrap_or(authority.len()));
        let port = match port {
            [] | [b':'] => None,
            [_, digits @ ..] => {
                let port = String::from_utf8_lossy(digits).parse().ok().filter(|&port| port > 0);
                Some(port.ok_or_else(|| refused(text, "in ssh://, a colon is followed by a port", FORMS))?)
            }
        };
        Self::new(text, login, port, if path.starts_with(b"/~") { &path[1..] } else { path })
    }

    /// Reads `[user@]host:[path]`.
    pub(crate) fn parse_short(text: &[u8]) -> Result<Self, Failure> {
        let colon = find(text, b':').ok_or_else(|| refused(text, "no colon follows the host", FORMS))?;
        match &text[colon + 1..] {
            [b':', ..] => Err(refused(text, "'::' means an rsync daemon or a bare IPv6 address", FORMS)),
            path => Self::new(text, &text[..colon], None, path),
        }
    }

    fn new(text: &[u8], login: &[u8], port: Option<u16>, path: &[u8]) -> Result<Self, Failure> {
        let login = String::from_utf8_lossy(login);
        let (user, host) = login.rsplit_once('@').map_or((None, &*login), |(user, host)| (Some(user), host));
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        for name in user.into_iter().chain([host]) {
            let is_plain = |c: char| c.is_alphanumeric() || "._-+=:%@".contains(c);
            // Windows domains give users such as CORP\ada.
            let has_odd_character = !name.replacen('\\', "", 1).chars().all(is_plain) || name.ends_with('\\');
            let reason = match name.chars().next() {
                None => "the user or host is missing",
                Some('-') => "a user or host cannot start with '-'",
                Some(_) if has_odd_character => "the user or host has a character that cannot be in a name",
                Some(_) => continue,
            };
            return Err(refused(text, reason, FORMS));
        }
        let path = match path {
            _ if path.contains(&0) => return Err(refused(text, "the path holds a NUL", FORMS)),
            [] => None,
            b"~" | b"~/" => Some(b".".to_vec()),
            [b'~', b'/', rest @ ..] if rest[0].is_ascii_alphanumeric() => Some(rest.to_vec()),
            [b'~', rest @ ..] if rest[0] == b'/' => Some([b".", rest].concat()),
            [b'~', ..] => return Err(refused(text, "~user is not expanded", "give the absolute path")),
            _ => Some(path.to_vec()),
        };
        Ok(Self { user: user.map(str::to_owned), host: host.to_owned(), port, path })
    }

    /// `[user@]host`, as ssh takes it.
    pub(super) fn login(&self) -> String {
        self.user.as_ref().map_or_else(|| self.host.clone(), |user| format!("{user}@{}", self.host))
    }
}

impl fmt::Display for SshAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self.user.as_ref().map_or(String::new(), |user| format!("{user}@"));
        let host = if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() };
        let path = escape(self.path.as_deref().unwrap_or_default());
        match self.port {
            None => write!(f, "{user}{host}:{path}"),
            Some(port) if path.is_empty() || path.starts_with('/') => {
                write!(f, "ssh://{user}{host}:{port}{path}")
            }
            Some(port) => write!(f, "ssh://{user}{host}:{port}/~/{path}"),
        }
    }
}
