//! Reading `s3://bucket/key`: a signed GET over the ordinary HTTP transport.

use object_store::aws::AwsAuthorizer;
use object_store::client::{HttpRequest, HttpRequestBody};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::refusal::Refusal;
use super::{Failed, S3, Session, Site};
use crate::{ErrorClass, Headers, NetError, Request, Response, Result, Transport, Url};

/// What a signature wants encoded in a query's value.
pub(super) const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_KEY: &AsciiSet = &RESERVED.remove(b'/');
const MAX_REFUSAL_BYTES: usize = 64 << 10;

impl Transport for S3 {
    fn send(&self, request: &Request) -> Result<Response> {
        let (url, session) = (&request.url, self.session()?);
        check(url)?;
        let query = url.expose().split_once('?').map(|(_, query)| query);
        if query.is_none() && url.path().rsplit('/').next().is_none_or(str::is_empty) {
            return Err(NetError::new(ErrorClass::Usage, format!("{url} names a folder, not an object"))
                .with_hint("write s3://BUCKET/KEY; a store in a bucket is read with `snapdir pull`"));
        }
        let key: Vec<u8> = percent_decode_str(url.path()).collect();
        let mut target = percent_encode(&key, RESERVED_IN_KEY).to_string();
        target.extend(query.into_iter().flat_map(|query| ["?", query]));
        session.at_site(url, |site| get(&session, site, &target, request))
    }
}

/// Refuses what other schemes allow in front of the path.
pub(super) fn check(url: &Url) -> Result<()> {
    if url.credentials().is_none() && url.has_default_port() {
        return Ok(());
    }
    Err(NetError::new(ErrorClass::Usage, format!("{url}: only a bucket's name can follow s3://")).with_hint(
        "put the server in AWS_ENDPOINT_URL, and keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
    ))
}

fn get(session: &Session, site: &Site, target: &str, request: &Request) -> Result<Response, Failed> {
    let shown = &request.shown;
    let unfit = |error: &dyn std::fmt::Display| NetError::new(ErrorClass::Usage, format!("{shown}: {error}"));
    let url = Url::parse(&format!("{}{target}", site.base))?;
    let mut signed = HttpRequest::new(HttpRequestBody::empty());
    *signed.uri_mut() = url.expose().parse().map_err(|error| unfit(&error))?;
    // Passwords and cookies that the client has for a host of the bucket's name are not for this server.
    let is_for_s3 = |name: &str| name.starts_with("x-amz-") || name.starts_with("if-");
    for (name, value) in request.headers.iter().filter(|(name, _)| is_for_s3(name)) {
        if let (Ok(name), Ok(value), true) =
            (name.parse::<http::HeaderName>(), value.parse(), value.is_ascii())
        {
            signed.headers_mut().append(name, value);
        }
    }
    if let Some(keys) = session.keys(shown, &request.watch)? {
        let signer = AwsAuthorizer::new(&keys, "s3", &site.region);
        signer.try_authorize(&mut signed, None).map_err(|error| unfit(&error))?;
    }
    let mut headers = Headers::of(signed.headers());
    headers.push("accept-encoding", "identity");
    let (range, watch) = (request.range.clone(), request.watch.clone());
    let mut response = session.http.send(&Request { url, range, headers, watch, shown: shown.clone() })?;
    if matches!(response.status, 200..=299 | 304 | 416) {
        return Ok(response);
    }
    let mut body = Vec::new();
    while let (true, Ok(Some(piece))) = (body.len() < MAX_REFUSAL_BYTES, response.body.next()) {
        body.extend_from_slice(&piece);
    }
    Err(Failed::Refused(Refusal::new(response.status, response.headers, &body)))
}
