//! A URL that is safe to show: only [`Url::expose`] gives its secrets away.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::{ErrorClass, NetError, Result};

/// Parameters that grant access by themselves, in lower case and without `-` and `_`.
const SECRETS: &str = "signature sig xamzsignature xamzcredential xamzsecuritytoken awsaccesskeyid \
    xgoogsignature xgoogcredential googleaccessid ossaccesskeyid xosssignature xosscredential securitytoken \
    tempurlsig token accesstoken authtoken privatetoken apitoken idtoken sessiontoken oauthtoken \
    oauthsignature bearertoken jwt apikey accesskey secretkey authkey authz auth authorization password \
    passwd secret clientsecret hmac hdnts hdnea";

/// Parameters that are renewed along with a signature, and mean nothing without one.
const COMPANIONS: &str = "expires policy keypairid keyname hashalgorithm tempurlexpires \
    xamzalgorithm xamzdate xamzexpires xamzsignedheaders xamzcontentsha256 xamzregionset \
    xgoogalgorithm xgoogdate xgoogexpires xgoogsignedheaders xossdate xossexpires xosssignatureversion";

/// The fields of an Azure shared access signature, which are too short to go by without its `sig`.
const AZURE: &str = "sv ss srt sp se st spr sip sr si sdd ses skoid sktid skt ske sks skv saoid suoid scid";

/// What is percent-encoded in a segment of a path: all but RFC 3986's unreserved characters.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// An absolute URL. `Display` and `Debug` leave out credentials and hide signatures.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Url(Arc<url::Url>);

impl Url {
    /// Parses an absolute URL with a host. The fragment is dropped.
    pub fn parse(text: &str) -> Result<Self> {
        Self::checked(url::Url::parse(text), text)
    }

    /// Resolves a reference, as a browser resolves a link.
    pub(crate) fn join(&self, reference: &str) -> Result<Self> {
        Self::checked(self.0.join(reference), reference)
    }

    /// The URL of `path` inside this one, taken as a folder. `path` is plain text with `/` between
    /// its segments. Credentials and the query are kept.
    #[must_use]
    #[doc(hidden)]
    pub fn child(&self, path: &str) -> Self {
        let mut url = url::Url::clone(&self.0);
        // The url crate would drop tabs and line ends from a segment, and S3 reads a plain '+' as a space.
        let segments = path.split('/').filter(|segment| !matches!(*segment, "." | ".."));
        let below: String =
            segments.map(|segment| format!("/{}", utf8_percent_encode(segment, ESCAPED))).collect();
        url.set_path(&format!("{}{below}", self.path().strip_suffix('/').unwrap_or(self.path())));
        Self(Arc::new(url))
    }

    fn checked(parsed: Result<url::Url, url::ParseError>, text: &str) -> Result<Self> {
        match parsed.and_then(|url| if url.has_host() { Ok(url) } else { Err(url::ParseError::EmptyHost) }) {
            Ok(mut url) => {
                url.set_fragment(None);
                Ok(Self(Arc::new(url)))
            }
            Err(error) => {
                // Where the secrets of a malformed URL lie is unknown, so all that might be one goes.
                let shown = text.rsplit('@').next().and_then(|rest| rest.split('?').next());
                let shown = shown.filter(|_| !text.contains('?') || text.rfind('@') < text.find('?'));
                let message = format!("\"{}\" is not a valid URL: {error}", shown.unwrap_or("…"));
                Err(NetError::new(ErrorClass::Usage, message)
                    .with_hint("write it as https://host/path, with special characters percent-encoded"))
            }
        }
    }

    /// The whole URL, secrets included, for a transport to send.
    pub fn expose(&self) -> &str {
        self.0.as_str()
    }

    /// The scheme, in lower case.
    pub fn scheme(&self) -> &str {
        self.0.scheme()
    }

    /// The host, or an `s3://` URL's bucket.
    pub fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default()
    }

    /// The path, percent-encoded, from its first `/`.
    pub fn path(&self) -> &str {
        self.0.path()
    }

    /// The last segment of the path, percent-decoded; `None` if it is empty. It is untrusted, and may
    /// hold any byte, `/` too.
    #[doc(hidden)]
    pub fn last_segment(&self) -> Option<Vec<u8>> {
        let segment = self.0.path_segments()?.next_back()?;
        (!segment.is_empty()).then(|| percent_decode_str(segment).collect())
    }

    /// Whether scheme, host and port are the same.
    #[doc(hidden)]
    pub fn same_origin(&self, other: &Self) -> bool {
        self.scheme() == other.scheme()
            && self.host() == other.host()
            && self.0.port_or_known_default() == other.0.port_or_known_default()
    }

    /// Whether the URL holds credentials, a signature or a token.
    #[doc(hidden)]
    pub fn has_secrets(&self) -> bool {
        self.credentials().is_some() || self.is_signed()
    }

    /// Whether the query holds a signature or a token.
    pub(crate) fn is_signed(&self) -> bool {
        self.parameters().any(|pair| listed(SECRETS, pair))
    }

    /// What identifies the file across renewed credentials: the URL without them and without the
    /// parameters of a signature.
    #[doc(hidden)]
    pub fn key(&self) -> String {
        let signed = self.is_signed();
        let azure = self.parameters().any(|pair| listed("sig", pair));
        let renewed = |pair: &str| {
            listed(SECRETS, pair) || (signed && listed(COMPANIONS, pair)) || (azure && listed(AZURE, pair))
        };
        self.with_parameters(self.parameters().filter(|pair| !renewed(pair)).map(str::to_owned))
    }

    /// The URL without its query, for one that a server chose: its tokens can have any name.
    pub(crate) fn without_query(&self) -> Self {
        let mut url = url::Url::clone(&self.0);
        url.set_query(None);
        Self(Arc::new(url))
    }

    pub(crate) fn is_loopback(&self) -> bool {
        let address = self.host().trim_matches(['[', ']']).parse::<std::net::IpAddr>();
        self.host() == "localhost" || address.is_ok_and(|address| address.is_loopback())
    }

    pub(crate) fn has_default_port(&self) -> bool {
        self.0.port().is_none()
    }

    /// `user:password`, decoded.
    pub(crate) fn credentials(&self) -> Option<Vec<u8>> {
        let (user, password) = (self.0.username(), self.0.password());
        (!user.is_empty() || password.is_some())
            .then(|| percent_decode_str(&format!("{user}:{}", password.unwrap_or_default())).collect())
    }

    pub(crate) fn without_credentials(&self) -> url::Url {
        let mut url = url::Url::clone(&self.0);
        // These fail only for a URL that cannot have credentials.
        let _ = url.set_password(None);
        let _ = url.set_username("");
        url
    }

    fn parameters(&self) -> impl Iterator<Item = &str> {
        self.0.query().into_iter().flat_map(|query| query.split('&'))
    }

    fn with_parameters(&self, parameters: impl Iterator<Item = String>) -> String {
        let query = parameters.collect::<Vec<_>>().join("&");
        let mut url = self.without_credentials();
        url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));
        url.into()
    }
}

/// Whether the name in `name=value` is one of `names`.
fn listed(names: &str, pair: &str) -> bool {
    let Some((name, _)) = pair.split_once('=') else { return false };
    let name = percent_decode_str(name).decode_utf8_lossy().to_ascii_lowercase().replace(['-', '_'], "");
    names.split(' ').any(|known| known == name)
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.with_parameters(self.parameters().map(|pair| match pair.split_once('=') {
            Some((name, _)) if listed(SECRETS, pair) => format!("{name}=***"),
            _ => pair.to_owned(),
        })))
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Url {
    type Err = NetError;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_hidden_and_left_out_of_the_key() {
        for text in [
            "https://me:SECRET@h/f?v=2",
            "https://SECRET@h/f?v=2",
            "https://h/f?AWSAccessKeyId=SECRET&Expires=1&Signature=SECRET&v=2",
            "https://h/f?X-Amz-Algorithm=A&X-Amz-Credential=SECRET&X-Amz-Date=1&v=2&X-Amz-Signature=SECRET",
            "https://h/f?v=2&X-Goog-Signature=SECRET&X-Goog-Expires=9",
            "https://h/f?sv=1&se=2&sp=r&sig=SECRET&v=2",
            "https://h/f?Policy=p&Signature=SECRET&Key-Pair-Id=k&v=2",
            "https://h/f?v=2&access%5Ftoken=SECRET#part",
        ] {
            let url = Url::parse(text).unwrap();
            assert!(url.has_secrets(), "{text}");
            assert!(!format!("{url} {url:?}").contains("SECRET"), "{url}");
            assert_eq!(url.key(), "https://h/f?v=2");
        }
    }

    #[test]
    fn an_ordinary_query_stays() {
        let text = "https://h/get?id=7&se=1&policy=open&key=a%20b&download";
        let url = Url::parse(text).unwrap();
        assert!(!url.has_secrets());
        assert_eq!((url.key().as_str(), url.to_string().as_str()), (text, text));
    }

    #[test]
    fn a_malformed_url_shows_no_secret() {
        for text in ["http://me:SEC/RET@h/", "http://h:x/?token=SECRET", "http://h:x/?token=a@SECRET"] {
            assert!(!Url::parse(text).unwrap_err().to_string().contains("RET"), "{text}");
        }
    }

    #[test]
    fn segments_are_encoded_and_decoded() {
        let url = Url::parse("http://h/store/?v=1").unwrap().child("a/../b #%+\n.txt");
        assert_eq!(url.expose(), "http://h/store/a/b%20%23%25%2B%0A.txt?v=1");
        assert_eq!(url.last_segment().unwrap(), b"b #%+\n.txt");
    }
}
