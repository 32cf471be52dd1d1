//! Whose keys sign the requests.
//!
//! Left to itself, `object_store` asks the instance-metadata service whenever it has no keys. So it is always
//! handed a provider, and one that asks a metadata service is made only on the user's word.

use std::process::{Command, Stdio};
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential, AwsCredentialProvider};
use object_store::{CredentialProvider, StaticCredentialProvider};
use parking_lot::Mutex;
use serde::Deserialize;

use super::profile::Settings;
use super::wire::Wire;
use super::{S3Options, endpoint};
use crate::{ErrorClass, NetError, Result};

/// Keys are renewed this long before they expire.
const MARGIN: SignedDuration = SignedDuration::from_mins(5);

/// Where keys come from, for messages, and what gives them.
pub(super) type Source = (&'static str, AwsCredentialProvider);

/// Chooses the source in the order of the AWS tools. It makes no request.
pub(super) fn find(settings: &Settings, options: &S3Options, tls: &rustls::ClientConfig) -> Result<Source> {
    let names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
    if let Some(keys) = fixed(names.map(|name| (name.to_owned(), settings.variable(name))))? {
        return Ok(("the environment", keys));
    }
    let passing = |pairs: &[(Key, &str)]| {
        let set = |builder: AmazonS3Builder, (key, name): &(Key, &str)| match settings.variable(name) {
            Some(value) => builder.with_config(*key, value.trim_end_matches('/')),
            None => builder,
        };
        pairs.iter().fold(AmazonS3Builder::new().with_bucket_name("none"), set)
    };
    if ["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"].iter().all(|name| settings.variable(name).is_some()) {
        let builder = passing(&[
            (Key::WebIdentityTokenFile, "AWS_WEB_IDENTITY_TOKEN_FILE"),
            (Key::RoleArn, "AWS_ROLE_ARN"),
            (Key::RoleSessionName, "AWS_ROLE_SESSION_NAME"),
        ]);
        let builder = builder.with_config(Key::StsEndpoint, endpoint::token_service(settings)?);
        return Ok(("the token service", Wire::new(tls)?.build(builder)?.credentials().clone()));
    }
    let profile = &settings.profile_name;
    let unsupported = ["role_arn", "sso_session", "sso_start_url"];
    if let Some(name) = unsupported.iter().find(|name| settings.setting(name).is_some()) {
        let message =
            format!("the AWS profile '{profile}' signs in by {name}, which snapdir cannot do itself");
        return Err(NetError::new(ErrorClass::Failed, message).with_hint(format!(
            "use a profile with `credential_process = aws configure export-credentials --profile {profile}`"
        )));
    }
    let lower = names.map(str::to_ascii_lowercase);
    if let Some(keys) = fixed(lower.map(|name| (name.clone(), settings.setting(&name))))? {
        return Ok(("the profile", keys));
    }
    if let Some(command) = settings.setting("credential_process") {
        let process = Process { command: command.to_owned(), last: Mutex::default() };
        return Ok(("the profile's credential_process", Arc::new(process)));
    }
    let forbidden =
        settings.variable("AWS_EC2_METADATA_DISABLED").is_some_and(|v| v.eq_ignore_ascii_case("true"));
    if options.instance_metadata && !forbidden {
        let builder = passing(&[
            (Key::MetadataEndpoint, "AWS_EC2_METADATA_SERVICE_ENDPOINT"),
            (Key::ContainerCredentialsRelativeUri, "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"),
            (Key::ContainerCredentialsFullUri, "AWS_CONTAINER_CREDENTIALS_FULL_URI"),
            (Key::ContainerAuthorizationTokenFile, "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
        ]);
        return Ok(("the metadata service", Wire::without_proxy(tls)?.build(builder)?.credentials().clone()));
    }
    Err(NetError::new(ErrorClass::Failed, "there are no credentials for S3").with_hint(
        "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE; pass --no-sign-request for a public \
         bucket, or --instance-metadata to use this machine's cloud role",
    ))
}

/// For requests that are not signed. It is never asked.
pub(super) fn nobody() -> AwsCredentialProvider {
    Arc::new(StaticCredentialProvider::new(AwsCredential {
        key_id: String::new(),
        secret_key: String::new(),
        token: None,
    }))
}

/// Whether `text` can go into a header. The signer panics on what cannot.
pub(super) fn is_plain(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic())
}

/// Takes the names and values of a key ID, a secret and a token.
fn fixed([id, secret, token]: [(String, Option<&str>); 3]) -> Result<Option<AwsCredentialProvider>> {
    let (key_id, secret_key) = match (id.1, secret.1) {
        (None, None) => return Ok(None),
        (Some(id), Some(secret)) => (id.to_owned(), secret.to_owned()),
        _ => {
            let message = format!("only one of {} and {} is set", id.0, secret.0);
            return Err(NetError::new(ErrorClass::Failed, message).with_hint("set both, or neither"));
        }
    };
    let keys = AwsCredential { key_id, secret_key, token: token.1.map(str::to_owned) };
    Ok(Some(Arc::new(StaticCredentialProvider::new(keys))))
}

/// A program that prints keys.
struct Process {
    command: String,
    last: Mutex<Option<(Arc<AwsCredential>, Timestamp)>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Printed {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

impl Process {
    /// The keys, and when to run the program again. An error never quotes what it printed.
    fn run(&self) -> Result<(Arc<AwsCredential>, Timestamp), String> {
        let mut command = Command::new("sh");
        command.arg("-c").arg(&self.command).stdin(Stdio::null()).stderr(Stdio::inherit());
        let output = command.output().map_err(|error| format!("cannot run it: {error}"))?;
        if !output.status.success() {
            return Err(format!("it ended with {}", output.status));
        }
        let printed: Printed = serde_json::from_slice(&output.stdout)
            .map_err(|_| "it printed no JSON with AccessKeyId and SecretAccessKey")?;
        let expiry = printed.expiration.map_or(Ok(Timestamp::MAX), |text| text.parse());
        let left = expiry.map_err(|_| "its Expiration is no date")?.duration_since(Timestamp::now());
        let renewal = Timestamp::now().checked_add((left - MARGIN).max(left / 2)).unwrap_or(Timestamp::MAX);
        let Printed { access_key_id: key_id, secret_access_key: secret_key, session_token: token, .. } =
            printed;
        Ok((Arc::new(AwsCredential { key_id, secret_key, token }), renewal))
    }
}

impl std::fmt::Debug for Process {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("credential_process")
    }
}

#[async_trait::async_trait]
impl CredentialProvider for Process {
    type Credential = AwsCredential;

    /// It may block, since every call runs on its caller's own thread.
    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut last = self.last.lock();
        let current = match last.take().filter(|(_, renewal)| Timestamp::now() < *renewal) {
            Some(current) => current,
            None => {
                self.run().map_err(|why| object_store::Error::Generic { store: "S3", source: why.into() })?
            }
        };
        Ok(last.insert(current).0.clone())
    }
}
