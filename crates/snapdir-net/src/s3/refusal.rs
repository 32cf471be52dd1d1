//! What an S3 server says when it turns a request down, and what to do about it.

use std::time::SystemTime;

use serde::Deserialize;

use crate::{ErrorClass, Headers, NetError, Url, parse_retry_after};

const ERROR_TAG: &[u8] = b"<Error>";

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Reason {
    code: String,
    message: String,
    region: Option<String>,
}

pub(super) struct Refusal {
    status: u16,
    headers: Headers,
    reason: Reason,
}

impl Refusal {
    pub(super) fn new(status: u16, headers: Headers, body: &[u8]) -> Self {
        // The answer to a deletion is a 200 with an error for each key that stays. The first speaks for all.
        let start = body.windows(ERROR_TAG.len()).position(|text| text == ERROR_TAG).unwrap_or(0);
        Self { status, headers, reason: quick_xml::de::from_reader(&body[start..]).unwrap_or_default() }
    }

    /// Whether the body was an error, as that of a 200 to a copy, a deletion or the end of an upload can be.
    pub(super) fn has_code(&self) -> bool {
        !self.reason.code.is_empty()
    }

    /// The bucket's region, if asking in another may be the cause.
    pub(super) fn region(&self) -> Option<&str> {
        let region = self.headers.get("x-amz-bucket-region").or(self.reason.region.as_deref());
        region.filter(|_| matches!(self.status, 301 | 307 | 400))
    }

    pub(super) fn explain(&self, url: &Url) -> NetError {
        use ErrorClass::{Failed, NotFound, Temporary};
        let keys = "check the keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or in the profile";
        let allowed = "check the credentials, and what the bucket's policy allows them; without s3:ListBucket, this \
                       is also the answer for what is absent";
        let again = "run the same command again to go on from here";
        let Reason { code, message, .. } = &self.reason;
        let (kind, hint) = match (code.as_str(), self.status) {
            ("NoSuchBucket", _) => {
                (NotFound, "check the bucket's name and AWS_ENDPOINT_URL; snapdir creates no bucket")
            }
            ("InvalidAccessKeyId" | "SignatureDoesNotMatch", _) => (Failed, keys),
            ("ExpiredToken" | "InvalidToken", _) => (Failed, "renew the credentials; progress is kept"),
            ("RequestTimeTooSkewed", _) => (Failed, "set this machine's clock right"),
            ("InvalidObjectState", _) => (Failed, "restore the object from its archive storage class"),
            ("QuotaExceeded", _) => (Failed, "free some room in the bucket; progress is kept"),
            ("RequestTimeout" | "IncompleteBody" | "BadDigest" | "XAmzContentSHA256Mismatch", _) => {
                (Temporary, again)
            }
            ("ConditionalRequestConflict" | "OperationAborted", _) => (Temporary, again),
            ("AccessDenied", _) | (_, 401 | 403) => (Failed, allowed),
            (_, 404) => (NotFound, "check the bucket and the key"),
            (_, 200 | 408 | 429 | 500 | 502..=599) => (Temporary, again),
            _ => (Failed, "check AWS_ENDPOINT_URL and AWS_REGION"),
        };
        let now = self.headers.date("date").unwrap_or_else(SystemTime::now);
        let wait = self.headers.get("retry-after").and_then(|value| parse_retry_after(value, now));
        // Some messages about a signature quote the request, and with it the token.
        let message = if code.contains("Signature") || code.contains("Token") { "" } else { message };
        let said: String = format!("{code}: {message}").trim_matches([':', ' ']).chars().take(300).collect();
        NetError::from_status(url, self.status, wait).because(kind, &said).with_hint(hint)
    }
}
