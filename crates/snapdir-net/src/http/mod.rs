//! HTTP/1.1 through reqwest.
//!
//! Each request in flight has a *lane* to itself: a single-threaded runtime and a connection pool. The
//! thread that wants the bytes thus reads the socket, with no hand-over between threads per piece.

mod tls;

use std::error::Error;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use crate::{Body, ErrorClass, Headers, NetError, Request, Response, Result, Transport, Url, Watch};

const MAX_IDLE_LANES: usize = 64;

/// Lanes at rest, each with the URL that it last served.
type Idle = Arc<Mutex<Vec<(Url, Lane)>>>;

pub(crate) struct Http {
    pub(crate) tls: rustls::ClientConfig,
    idle: Idle,
}

impl Http {
    pub(crate) fn new(ca_cert: Option<&Path>) -> Result<Self> {
        Ok(Self { tls: tls::config(ca_cert)?, idle: Idle::default() })
    }

    /// The lane most likely to have a live connection to `url`.
    fn lane(&self, url: &Url) -> Result<Lane> {
        let mut idle = self.idle.lock();
        let same = idle.iter().rposition(|(last, _)| last.same_origin(url));
        if let Some(index) = same.or((idle.len() >= MAX_IDLE_LANES).then_some(0)) {
            return Ok(idle.remove(index).1);
        }
        drop(idle);
        let failed = |error: &dyn Error| NetError::temporary(format!("cannot start an HTTP client: {error}"));
        let client = builder(&self.tls).build().map_err(|error| failed(&error))?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        Ok(Lane { client, runtime: Some(runtime.map_err(|error| failed(&error))?) })
    }
}

pub(crate) fn builder(tls: &rustls::ClientConfig) -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .tls_backend_preconfigured(tls.clone())
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(concat!("snapdir/", env!("CARGO_PKG_VERSION")))
        .http1_only()
        .http1_title_case_headers()
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http1_allow_spaces_after_header_name_in_responses(true)
}

impl Transport for Http {
    fn send(&self, request: &Request) -> Result<Response> {
        let lane = self.lane(&request.url)?;
        let mut builder = lane.client.get(request.url.without_credentials());
        for (name, value) in request.headers.iter() {
            builder = builder.header(name, value.as_bytes());
        }
        if let Some(range) = &request.range {
            builder = builder.header("range", range.to_string());
        }
        let response = lane.run(&request.watch, &request.shown, async { builder.send().await })?;
        let headers = Headers::of(response.headers());
        let status = response.status().as_u16();
        let (url, watch, idle) = (request.shown.clone(), request.watch.clone(), self.idle.clone());
        Ok(Response::new(status, headers, HttpBody { response, lane: Some(lane), url, watch, idle }))
    }
}

struct Lane {
    client: reqwest::Client,
    runtime: Option<Runtime>,
}

impl Lane {
    fn run<T>(&self, watch: &Watch, url: &Url, work: impl Future<Output = reqwest::Result<T>>) -> Result<T> {
        let runtime = self.runtime.as_ref().ok_or_else(NetError::interrupted)?;
        runtime.block_on(watch.guard(url, work))?.map_err(|error| explain(url, error))
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        // A plain drop would wait for a name lookup that hangs.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// Gives its lane back at the end of the body. Dropped earlier, it closes the lane's connections.
struct HttpBody {
    response: reqwest::Response,
    lane: Option<Lane>,
    url: Url,
    watch: Watch,
    idle: Idle,
}

impl Body for HttpBody {
    fn next(&mut self) -> Result<Option<Bytes>> {
        let Some(lane) = &self.lane else { return Ok(None) };
        let piece = lane.run(&self.watch, &self.url, async {
            let piece = self.response.chunk().await;
            if matches!(piece, Ok(None)) {
                // Lets the connection's task return it to the pool before the runtime stands still.
                tokio::task::yield_now().await;
            }
            piece
        })?;
        if piece.is_none() {
            self.idle.lock().extend(self.lane.take().map(|lane| (self.url.clone(), lane)));
        }
        Ok(piece)
    }
}

/// Names the root cause, and tells a network that may recover from a handshake that will not.
pub(crate) fn explain(url: &Url, error: reqwest::Error) -> NetError {
    let error = error.without_url();
    let mut cause: &(dyn Error + 'static) = &error;
    loop {
        // `source` skips the error that an `io::Error` wraps.
        let wrapped = cause.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref);
        match wrapped.map(|inner| inner as &(dyn Error + 'static)).or_else(|| cause.source()) {
            Some(deeper) => cause = deeper,
            None => break,
        }
    }
    let failed = |what: &str| NetError::new(ErrorClass::Failed, format!("{url}: {what}: {cause}"));
    match cause.downcast_ref::<rustls::Error>() {
        Some(rustls::Error::InvalidCertificate(_) | rustls::Error::General(_)) => {
            failed("the server's certificate is not trusted")
                .with_hint("if a private authority signed it, name that one's certificate with --ca-cert")
        }
        Some(_) if error.is_connect() => {
            failed("the TLS handshake failed").with_hint("check that the server speaks https on this port")
        }
        _ if error.is_builder() => failed("cannot make the request"),
        _ if error.is_connect() => NetError::temporary(format!("{url}: cannot connect: {cause}"))
            .with_hint("check the address, the network and any proxy, then run the same command again"),
        _ => NetError::temporary(format!("{url}: the connection broke: {cause}")),
    }
}
