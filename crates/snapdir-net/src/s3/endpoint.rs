//! The address at which a bucket answers.

use super::profile::Settings;
use crate::{ErrorClass, NetError, Result, Url};

/// Refuses a name that could change the meaning of the URL that it goes into.
fn checked<'a>(name: &'a str, what: &str) -> Result<&'a str> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if plain && name.starts_with(|c: char| c.is_ascii_alphanumeric()) {
        return Ok(name);
    }
    Err(NetError::new(ErrorClass::Usage, format!("'{name}' cannot be the name of {what}"))
        .with_hint("it may hold only letters, digits, '.', '_' and '-'"))
}

pub(super) fn configured_region(settings: &Settings) -> &str {
    settings.first(&["AWS_REGION", "AWS_DEFAULT_REGION"], &["region"]).unwrap_or("us-east-1")
}

/// The address of Amazon's `service` in `region`.
fn amazon(service: &str, region: &str) -> Result<String> {
    let country = if region.starts_with("cn-") { ".cn" } else { "" };
    Ok(format!("https://{service}.{}.amazonaws.com{country}", checked(region, "a region")?))
}

/// Where a web identity is traded for keys. As with the AWS tools, an endpoint for all services covers this one, so
/// that a token for another server does not go to Amazon.
pub(super) fn token_service(settings: &Settings) -> Result<String> {
    let variables = ["AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
    let Some(custom) = settings.first(&variables, &["sts.endpoint_url", "endpoint_url"]) else {
        return amazon("sts", configured_region(settings));
    };
    plain(custom).map(|(scheme, rest)| format!("{scheme}://{rest}"))
}

/// An endpoint's scheme, and what follows it.
fn plain(service: &str) -> Result<(String, String)> {
    let bare = |url: &Url| url.credentials().is_none() && !url.expose().contains('?');
    let url = Url::parse(service).ok().filter(|url| matches!(url.scheme(), "http" | "https") && bare(url));
    let parts = url.as_ref().and_then(|url| url.expose().trim_end_matches('/').split_once("://"));
    parts.map(|(scheme, rest)| (scheme.to_owned(), rest.to_owned())).ok_or_else(|| {
        NetError::new(ErrorClass::Usage, "the S3 endpoint is not a plain http(s) URL")
            .with_hint("set AWS_ENDPOINT_URL, or the profile's endpoint_url, to https://HOST[:PORT]")
    })
}

/// The URL that a key of `bucket` is appended to, without the `/` between them.
pub(super) fn base(settings: &Settings, bucket: &str, region: &str) -> Result<String> {
    let (bucket, usual) = (checked(bucket, "a bucket")?, amazon("s3", region)?);
    let variables = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
    let custom = settings.first(&variables, &["s3.endpoint_url", "endpoint_url"]);
    let (scheme, rest) = plain(custom.unwrap_or(&usual))?;
    // A name with a dot is not covered by the service's wildcard certificate.
    let is_label = bucket.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    let in_host = match settings.setting("s3.addressing_style") {
        Some("virtual") => true,
        Some("path") => false,
        _ => custom.is_none() && is_label,
    };
    let base =
        if in_host { format!("{scheme}://{bucket}.{rest}") } else { format!("{scheme}://{rest}/{bucket}") };
    // The signer panics on a URL that either parser refuses.
    Url::parse(&base)?;
    base.parse::<http::Uri>()
        .map_err(|error| NetError::new(ErrorClass::Usage, format!("{base}: {error}")))?;
    Ok(base)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::S3Options;

    fn settings(variables: &[(&str, &str)]) -> Settings {
        let environment = Some(variables.iter().map(|&(name, value)| (name.into(), value.into())).collect());
        Settings::load(&S3Options { environment, ..S3Options::default() }).unwrap()
    }

    fn base_with(variables: &[(&str, &str)], bucket: &str) -> Result<String> {
        let settings = settings(variables);
        base(&settings, bucket, configured_region(&settings))
    }

    #[test]
    fn the_address_follows_region_endpoint_and_name() {
        let paris = [("AWS_DEFAULT_REGION", "eu-west-3")];
        assert_eq!(base_with(&paris, "data").unwrap(), "https://data.s3.eu-west-3.amazonaws.com");
        assert_eq!(base_with(&[], "a.b").unwrap(), "https://s3.us-east-1.amazonaws.com/a.b");
        let both = [("AWS_ENDPOINT_URL", "http://other"), ("AWS_ENDPOINT_URL_S3", "http://ceph:7480/")];
        assert_eq!(base_with(&both, "data").unwrap(), "http://ceph:7480/data");
    }

    #[test]
    fn the_token_service_follows_region_and_endpoint() {
        let service = |variables| token_service(&settings(variables)).unwrap();
        assert_eq!(
            service(&[("AWS_DEFAULT_REGION", "cn-north-1")]),
            "https://sts.cn-north-1.amazonaws.com.cn"
        );
        assert_eq!(service(&[("AWS_ENDPOINT_URL", "https://ceph/")]), "https://ceph");
        assert_eq!(
            service(&[("AWS_ENDPOINT_URL", "https://ceph"), ("AWS_ENDPOINT_URL_STS", "https://b")]),
            "https://b"
        );
    }

    #[test]
    fn what_would_lead_to_another_host_is_refused() {
        assert!(base_with(&[("AWS_REGION", "x.example/")], "data").is_err());
        assert!(base_with(&[("AWS_ENDPOINT_URL", "ceph:7480")], "data").is_err());
        assert!(base_with(&[], "..").is_err());
    }
}
