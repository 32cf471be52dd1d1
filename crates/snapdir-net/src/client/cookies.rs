//! The cookies of one URL's redirect chain, scoped as in RFC 6265. They live in memory only.

use std::time::SystemTime;

use crate::{Headers, Url};

const MAX_COOKIES: usize = 100;

struct Cookie {
    name: String,
    value: String,
    domain: String,
    subdomains: bool,
    path: String,
    secure: bool,
}

#[derive(Default)]
pub(super) struct Jar(Vec<Cookie>);

impl Jar {
    pub(super) fn store(&mut self, url: &Url, headers: &Headers) {
        let lines = headers.iter().filter(|(name, _)| *name == "set-cookie");
        for (cookie, expired) in lines.filter_map(|(_, line)| parse(url, line)) {
            self.0.retain(|c| (&c.name, &c.domain, &c.path) != (&cookie.name, &cookie.domain, &cookie.path));
            if !expired && self.0.len() < MAX_COOKIES {
                self.0.push(cookie);
            }
        }
    }

    /// The `name=value` pairs to send to `url`.
    pub(super) fn pairs(&self, url: &Url) -> Vec<String> {
        let applies = |cookie: &&Cookie| {
            let below = url.path().strip_prefix(&cookie.path);
            (url.host() == cookie.domain || (cookie.subdomains && is_below(url.host(), &cookie.domain)))
                && below.is_some_and(|rest| {
                    rest.is_empty() || rest.starts_with('/') || cookie.path.ends_with('/')
                })
                && (!cookie.secure || url.scheme() == "https")
        };
        self.0.iter().filter(applies).map(|cookie| format!("{}={}", cookie.name, cookie.value)).collect()
    }
}

fn is_below(host: &str, domain: &str) -> bool {
    host.parse::<std::net::Ipv4Addr>().is_err()
        && domain.contains('.')
        && host.strip_suffix(domain).is_some_and(|rest| rest.ends_with('.'))
}

/// A cookie that `url` may set, and whether it has expired already.
fn parse(url: &Url, line: &str) -> Option<(Cookie, bool)> {
    let mut fields = line.split(';');
    let (name, value) = fields.next()?.split_once('=')?;
    let folder = url.path().rsplit_once('/').map(|(folder, _)| folder).filter(|folder| !folder.is_empty());
    let mut cookie = Cookie {
        name: name.trim().to_owned(),
        value: value.trim().to_owned(),
        domain: url.host().to_owned(),
        subdomains: false,
        path: folder.unwrap_or("/").to_owned(),
        secure: false,
    };
    let (mut aged, mut past) = (None, None);
    for field in fields {
        let (name, value) = field.split_once('=').unwrap_or((field, ""));
        let value = value.trim();
        match name.trim().to_ascii_lowercase().as_str() {
            "domain" if !value.is_empty() => {
                cookie.domain = value.trim_start_matches('.').to_ascii_lowercase();
                cookie.subdomains = true;
            }
            "path" if value.starts_with('/') => value.clone_into(&mut cookie.path),
            "secure" => cookie.secure = true,
            "max-age" => aged = value.parse::<i64>().ok().map(|seconds| seconds <= 0),
            "expires" => {
                past =
                    httpdate::parse_http_date(&value.replace('-', " ")).ok().map(|at| at < SystemTime::now());
            }
            _ => {}
        }
    }
    let allowed = cookie.domain == url.host() || is_below(url.host(), &cookie.domain);
    allowed.then_some((cookie, aged.or(past).unwrap_or(false)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_goes_only_where_it_belongs() {
        let mut headers = Headers::default();
        for line in [
            "host=1; Path=/",
            "wide=1; Domain=.a.example; Path=/",
            "folder=1",
            "safe=1; Secure; Path=/",
            "foreign=1; Domain=b.example; Path=/",
            "top=1; Domain=example; Path=/",
            "gone=1; Path=/",
            "gone=; Path=/; Expires=Thu, 01-Jan-1970 00:00:01 GMT",
        ] {
            headers.push("Set-Cookie", line);
        }
        let mut jar = Jar::default();
        jar.store(&"https://www.a.example/in/page".parse().unwrap(), &headers);
        let sent = |url: &str| jar.pairs(&url.parse().unwrap()).join(" ");
        assert_eq!(sent("https://www.a.example/in/file"), "host=1 wide=1 folder=1 safe=1");
        assert_eq!(sent("http://www.a.example/inner"), "host=1 wide=1");
        assert_eq!(sent("https://cdn.a.example/"), "wide=1");
        assert_eq!(sent("https://b.example/"), "");
    }
}
