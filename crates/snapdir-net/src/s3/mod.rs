//! S3 and its kin. Objects are read through the ordinary [`Client`](crate::Client), as `s3://bucket/key`, and
//! listed, written and removed through a `Bucket`.
//!
//! Nothing is read from the environment, and no thread is started, before the first `s3://` URL is used.

mod bucket;
mod credentials;
mod endpoint;
mod profile;
mod refusal;
mod source;
mod upload;
mod wire;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use object_store::aws::{AmazonS3, AmazonS3Builder, AwsCredential};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

pub use self::bucket::{Bucket, Listed, Page};
use self::profile::Settings;
use self::refusal::Refusal;
use self::wire::{EXCHANGE, Exchange, Trouble, Wire};
use crate::http::{self, Http};
use crate::{ErrorClass, NetError, RateLimit, Result, Url, Watch};

/// How to sign in to S3. Keys, region and endpoint come from the `AWS_*` variables and `~/.aws`.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct S3Options {
    /// Sign nothing, as a public bucket allows.
    pub unsigned: bool,
    /// If there are no other credentials, ask the cloud's instance or container metadata service.
    pub instance_metadata: bool,
    /// Variables to read in place of this process's, `HOME` among them.
    pub environment: Option<HashMap<String, String>>,
}

impl std::fmt::Debug for S3Options {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("S3Options").field("unsigned", &self.unsigned).finish_non_exhaustive()
    }
}

/// A client's way to S3.
pub(crate) struct S3 {
    options: S3Options,
    ca_cert: Option<PathBuf>,
    session: OnceLock<Result<Arc<Session>>>,
}

impl S3 {
    pub(crate) fn new(options: S3Options, ca_cert: Option<PathBuf>) -> Self {
        Self { options, ca_cert, session: OnceLock::new() }
    }

    fn session(&self) -> Result<Arc<Session>> {
        self.session
            .get_or_init(|| Session::start(&self.options, self.ca_cert.as_deref()).map(Arc::new))
            .clone()
    }
}

/// A bucket in its region.
struct Site {
    region: String,
    base: String,
    store: AmazonS3,
}

/// Why one attempt failed.
enum Failed {
    Refused(Refusal),
    Other(NetError),
}

impl Failed {
    fn explain(self, url: &Url) -> NetError {
        match self {
            Self::Refused(refusal) => refusal.explain(url),
            Self::Other(error) => error,
        }
    }
}

impl From<NetError> for Failed {
    fn from(error: NetError) -> Self {
        Self::Other(error)
    }
}

struct Session {
    settings: Settings,
    /// `None` if requests are not signed.
    credentials: Option<credentials::Source>,
    http: Http,
    wire: Wire,
    sites: Mutex<HashMap<String, Arc<Site>>>,
    runtime: Option<Runtime>,
}

impl Session {
    fn start(options: &S3Options, ca_cert: Option<&Path>) -> Result<Self> {
        let settings = Settings::load(options)?;
        let ca_cert = ca_cert.or(settings.first(&["AWS_CA_BUNDLE"], &["ca_bundle"]).map(Path::new));
        let http = Http::new(ca_cert)?;
        let credentials =
            (!options.unsigned).then(|| credentials::find(&settings, options, &http.tls)).transpose()?;
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.worker_threads(snapdir_util::parallel::cores().min(4)).thread_name("s3").enable_all();
        let runtime =
            builder.build().map_err(|e| NetError::temporary(format!("cannot start a thread: {e}")))?;
        let wire = Wire::new(&http.tls)?;
        Ok(Self { settings, credentials, http, wire, sites: Mutex::default(), runtime: Some(runtime) })
    }

    fn site(&self, bucket: &str) -> Result<Arc<Site>> {
        let known = self.sites.lock().get(bucket).cloned();
        known.map_or_else(|| self.settle(bucket, endpoint::configured_region(&self.settings)), Ok)
    }

    fn settle(&self, bucket: &str, region: &str) -> Result<Arc<Site>> {
        let base = endpoint::base(&self.settings, bucket, region)?;
        let builder = AmazonS3Builder::new()
            .with_bucket_name(bucket)
            .with_region(region)
            // This makes it take the endpoint as the bucket's whole address, of either style.
            .with_virtual_hosted_style_request(true)
            .with_endpoint(&base)
            .with_skip_signature(self.credentials.is_none())
            .with_credentials(
                self.credentials.as_ref().map_or_else(credentials::nobody, |(_, keys)| keys.clone()),
            );
        let site = Arc::new(Site { region: region.to_owned(), base, store: self.wire.build(builder)? });
        self.sites.lock().insert(bucket.to_owned(), site.clone());
        Ok(site)
    }

    /// Makes one attempt at `url`, and a second if the server says that the bucket is in another region.
    fn at_site<T>(&self, url: &Url, attempt: impl Fn(&Site) -> Result<T, Failed>) -> Result<T> {
        let site = self.site(url.host())?;
        let mut outcome = attempt(&site);
        if let Err(Failed::Refused(refusal)) = &outcome
            && let Some(region) = refusal.region().filter(|region| *region != site.region)
        {
            outcome = attempt(&*self.settle(url.host(), region)?);
        }
        outcome.map_err(|failed| failed.explain(url))
    }

    /// The keys to sign with now.
    fn keys(&self, url: &Url, watch: &Watch) -> Result<Option<Arc<AwsCredential>>> {
        let Some((source, provider)) = &self.credentials else { return Ok(None) };
        let failed = |kind, why: &str| {
            NetError::new(kind, format!("cannot get credentials for S3 from {source}: {why}"))
                .with_hint("mend that, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
        };
        let keys = self.run(url, watch, None, &|| Ok(()), provider.get_credential()).map_err(|trouble| {
            let error = trouble.explain(url);
            // A service that is not there at all is not worth waiting for.
            let kind = match error.class() {
                ErrorClass::Interrupted => return error,
                ErrorClass::Temporary if error.status().is_some() => ErrorClass::Temporary,
                _ => ErrorClass::Failed,
            };
            failed(kind, error.to_string().trim_start_matches(&format!("{url}: ")))
        })?;
        if !credentials::is_plain(&keys.key_id) || !keys.token.as_deref().is_none_or(credentials::is_plain) {
            return Err(failed(
                ErrorClass::Failed,
                "the key ID or the token holds a blank or another odd character",
            ));
        }
        Ok(Some(keys))
    }

    /// Runs a call into `object_store` on this thread, for as long as it shows signs of life and `guard` agrees.
    /// What it sends counts against `limit`.
    fn run<T>(
        &self,
        url: &Url,
        watch: &Watch,
        limit: Option<RateLimit>,
        guard: &dyn Fn() -> Result<()>,
        call: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, Failed> {
        let runtime = self.runtime.as_ref().ok_or_else(NetError::interrupted)?;
        let exchange = Exchange::new(limit);
        let mut call = std::pin::pin!(EXCHANGE.scope(exchange.clone(), call));
        watch.proceed().and_then(|()| guard())?;
        let outcome = runtime.block_on(async {
            loop {
                match tokio::time::timeout(Watch::POLL, &mut call).await {
                    Ok(outcome) => return Ok::<_, NetError>(outcome),
                    Err(_) => guard().and_then(|()| watch.check(url, *exchange.last_sign.lock()))?,
                }
            }
        })?;
        outcome.map_err(|error| match (exchange.trouble.lock().take(), error) {
            (Some(Trouble::Refused(refusal)), _) => Failed::Refused(refusal),
            (Some(Trouble::Broken(error)), _) => http::explain(url, error).into(),
            (None, error) => {
                let text = error.to_string();
                NetError::new(
                    ErrorClass::Failed,
                    format!("{url}: {}", text.trim_start_matches("Generic S3 error: ")),
                )
                .with_hint("check that AWS_ENDPOINT_URL names an S3 server")
                .into()
            }
        })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // A plain drop would wait for a name lookup that hangs.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
