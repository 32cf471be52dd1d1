//! The HTTP service below `object_store`.
//!
//! The crate's own has a deadline for the whole request, which no large part on a slow link can meet, and hides
//! the server's answer inside private types. This one notes every sign of life, so that only silence times out,
//! and keeps what went wrong for the caller.

use std::sync::Arc;
use std::time::Instant;

use futures_util::{TryStreamExt, stream};
use http_body_util::BodyExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use object_store::{ClientOptions, RetryConfig};
use parking_lot::Mutex;

use super::refusal::Refusal;
use crate::{ErrorClass, Headers, NetError, RateLimit, Result};

/// A body goes out in pieces of this size, each a sign of life.
const PIECE_BYTES: usize = 128 << 10;
/// Objects are read elsewhere, so the longest answer is a page of a listing.
const MAX_ANSWER_BYTES: usize = 32 << 20;

pub(super) enum Trouble {
    Refused(Refusal),
    Broken(reqwest::Error),
}

/// What became of the requests of one call into `object_store`.
pub(super) struct Exchange {
    pub(super) last_sign: Mutex<Instant>,
    pub(super) trouble: Mutex<Option<Trouble>>,
    limit: Option<RateLimit>,
}

impl Exchange {
    pub(super) fn new(limit: Option<RateLimit>) -> Arc<Self> {
        Arc::new(Self { last_sign: Mutex::new(Instant::now()), trouble: Mutex::default(), limit })
    }

    /// Lets a piece of a body go, once the bandwidth limit allows it.
    async fn pace(self: Arc<Self>, piece: bytes::Bytes) -> Result<bytes::Bytes, HttpError> {
        if let Some(limit) = &self.limit {
            tokio::time::sleep(limit.reserve(piece.len() as u64, Instant::now())).await;
        }
        self.alive();
        Ok(piece)
    }

    fn alive(&self) {
        *self.last_sign.lock() = Instant::now();
    }

    fn broken(&self, error: reqwest::Error) -> HttpError {
        *self.trouble.lock() = Some(Trouble::Broken(error));
        HttpError::new_boxed(HttpErrorKind::Unknown, "the connection broke".into())
    }
}

tokio::task_local! {
    pub(super) static EXCHANGE: Arc<Exchange>;
}

#[derive(Clone, Debug)]
pub(super) struct Wire(reqwest::Client);

impl Wire {
    pub(super) fn new(tls: &rustls::ClientConfig) -> Result<Self> {
        Self::over(crate::http::builder(tls))
    }

    /// For a service on this machine's own link, whose answers are secret.
    pub(super) fn without_proxy(tls: &rustls::ClientConfig) -> Result<Self> {
        Self::over(crate::http::builder(tls).no_proxy().connect_timeout(std::time::Duration::from_secs(2)))
    }

    fn over(builder: reqwest::ClientBuilder) -> Result<Self> {
        builder
            .build()
            .map(Self)
            .map_err(|e| NetError::temporary(format!("cannot start an HTTP client: {e}")))
    }

    /// Finishes `builder` on this wire, and without retries, which are the client's job.
    pub(super) fn build(&self, builder: AmazonS3Builder) -> Result<AmazonS3> {
        let once = RetryConfig { max_retries: 0, ..RetryConfig::default() };
        let built = builder.with_http_connector(self.clone()).with_retry(once).build();
        built.map_err(|error| NetError::new(ErrorClass::Failed, format!("cannot set up S3: {error}")))
    }
}

impl HttpConnector for Wire {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Wire {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let exchange = EXCHANGE.try_with(Arc::clone).unwrap_or_else(|_| Exchange::new(None));
        let (head, body) = request.into_parts();
        let has_body = head.method == http::Method::PUT || head.method == http::Method::POST;
        let mut builder = self.0.request(head.method, head.uri.to_string()).headers(head.headers.clone());
        if has_body && !head.headers.contains_key("content-length") {
            builder = builder.header("content-length", body.content_length());
        }
        if body.content_length() > 0 {
            let step = exchange.limit.as_ref().map_or(PIECE_BYTES, |limit| limit.step().min(PIECE_BYTES));
            let split = move |mut bytes: bytes::Bytes| {
                let next = move || Some(bytes.split_to(bytes.len().min(step))).filter(|b| !b.is_empty());
                stream::iter(std::iter::from_fn(next).map(Ok::<_, HttpError>))
            };
            let sending = exchange.clone();
            let pieces = body
                .into_data_stream()
                .map_ok(split)
                .try_flatten()
                .and_then(move |piece| sending.clone().pace(piece));
            builder = builder.body(reqwest::Body::wrap_stream(pieces));
        }
        let mut response = builder.send().await.map_err(|error| exchange.broken(error))?;
        let mut text = Vec::new();
        while let Some(piece) = response.chunk().await.map_err(|error| exchange.broken(error))? {
            exchange.alive();
            text.extend_from_slice(&piece);
            if text.len() > MAX_ANSWER_BYTES {
                return Err(HttpError::new_boxed(HttpErrorKind::Decode, "the answer has no end".into()));
            }
        }
        exchange.alive();
        if has_body || !response.status().is_success() {
            let refusal = Refusal::new(response.status().as_u16(), Headers::of(response.headers()), &text);
            if refusal.has_code() || !response.status().is_success() {
                *exchange.trouble.lock() = Some(Trouble::Refused(refusal));
            }
        }
        let mut answer = HttpResponse::new(text.into());
        (*answer.status_mut(), *answer.headers_mut()) = (response.status(), response.headers().clone());
        Ok(answer)
    }
}
