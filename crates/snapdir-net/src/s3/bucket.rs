//! Listing, writing and removing the objects below one prefix. Every call is retried as its client's options say.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use percent_encoding::percent_decode_str;
use snapdir_util::parallel::Budget;

use super::{Session, source, upload};
use crate::{Client, ErrorClass, NetError, Result, Silent, Url, Watch};

const MAX_DELETE_KEYS: usize = 1000;
/// A server is silent while it stores what it was sent, and the last bytes may lie long in the socket's buffer.
const WRITE_PATIENCE: u32 = 4;
const HURRIED_RETRIES: u32 = 4;
const HURRIED_TIMEOUT: Duration = Duration::from_secs(2);
const CANCELLED_TIMEOUT: Duration = Duration::from_millis(500);

/// An object, as the server describes it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listed {
    /// Its key, without the prefix.
    pub path: String,
    /// Its size.
    pub len: u64,
    /// When it was written, by the server's clock.
    pub modified: SystemTime,
}

/// Part of a listing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// Objects, in the order of their keys.
    pub items: Vec<Listed>,
    /// Whether more follow.
    pub more: bool,
}

/// The objects below `s3://bucket/prefix`. Paths are relative to that. Clones are cheap.
#[derive(Clone)]
pub struct Bucket {
    pub(super) client: Client,
    session: Arc<Session>,
    pub(super) url: Url,
    /// Empty, or ending in `/`.
    pub(super) prefix: String,
    /// Bytes of parts in memory, over all uploads.
    pub(super) parts: Arc<Budget>,
    guard: Option<Arc<dyn Fn() -> Result<()> + Send + Sync>>,
}

impl Bucket {
    /// The largest object that [`copy`](Self::copy) takes.
    pub const MAX_COPY_BYTES: u64 = 5 << 30;

    /// Checks the URL and finds credentials. It makes no request.
    pub fn open(client: &Client, url: &Url) -> Result<Self> {
        source::check(url)?;
        let path = percent_decode_str(url.path()).decode_utf8().ok();
        let path = path.filter(|_| url.scheme() == "s3" && !url.expose().contains('?'));
        let Some(path) = path.and_then(|path| Path::parse(path).ok()) else {
            return Err(NetError::new(ErrorClass::Usage, format!("{url} cannot be a place in a bucket"))
                .with_hint("write s3://BUCKET/PREFIX, without '?' or an empty segment"));
        };
        let prefix = if path.is_root() { String::new() } else { format!("{path}/") };
        let session = client.s3().session()?;
        session.site(url.host())?;
        let parts = Arc::new(Budget::new(upload::MEMORY_BYTES));
        Ok(Self { client: client.clone(), session, url: url.clone(), prefix, parts, guard: None })
    }

    /// The server, bucket and prefix: the same text for every way to write them.
    pub fn identity(&self) -> Result<String> {
        Ok(format!("{}/{}", self.session.site(self.url.host())?.base, self.prefix))
    }

    /// The same place, with `guard` asked before every attempt at a request and all through it.
    #[must_use]
    pub fn guarded(&self, guard: impl Fn() -> Result<()> + Send + Sync + 'static) -> Self {
        Self { guard: Some(Arc::new(guard)), ..self.clone() }
    }

    /// The same place for tidying up, with little patience. After a cancellation a request still goes out, once.
    pub fn hurried(&self) -> Result<Self> {
        let mut options = self.client.options().clone();
        if options.observer.cancelled() {
            options.observer = Arc::new(Silent);
            (options.retry.retries, options.stall_timeout) = (0, CANCELLED_TIMEOUT);
        } else {
            options.retry.retries = options.retry.retries.min(HURRIED_RETRIES);
            options.stall_timeout = HURRIED_TIMEOUT;
        }
        Ok(Self { client: Client::new(options)?, guard: None, ..self.clone() })
    }

    /// The object at `path`, if there is one.
    pub fn head(&self, path: &str) -> Result<Option<Listed>> {
        match self.call("HEAD", path, async |store, key| store.head(key).await) {
            Err(error) if error.status() == Some(404) => Ok(None),
            other => other.map(|meta| Some(self.listed(meta))),
        }
    }

    /// Up to 1,000 objects whose paths start with `start` and sort after `after`.
    pub fn page(&self, start: &str, after: Option<&str>) -> Result<Page> {
        let offset = after.map(|after| format!("{}{after}", self.prefix));
        let mut options = PaginatedListOptions { offset, ..PaginatedListOptions::default() };
        let prefix = format!("{}{start}", self.prefix);
        loop {
            let list =
                async |store: &AmazonS3, _: &Path| store.list_paginated(Some(&prefix), options.clone()).await;
            let page = self.call("LIST", start.trim_end_matches('/'), list)?;
            // A server may send an empty page after many deletions.
            if page.result.objects.is_empty()
                && page.page_token.is_some()
                && page.page_token != options.page_token
            {
                options.page_token = page.page_token;
                continue;
            }
            let items: Vec<_> = page.result.objects.into_iter().map(|meta| self.listed(meta)).collect();
            let more = page.page_token.is_some();
            if more && items.last().map(|last| last.path.as_str()) <= after {
                let message = format!("{}: the server's listing does not advance", self.url);
                return Err(
                    NetError::new(ErrorClass::Failed, message).with_hint("it must support ListObjectsV2")
                );
            }
            return Ok(Page { items, more });
        }
    }

    /// Every object whose path starts with `start`.
    pub fn list(&self, start: &str) -> Result<Vec<Listed>> {
        let mut all = Vec::<Listed>::new();
        loop {
            let page = self.page(start, all.last().map(|last| last.path.as_str()))?;
            all.extend(page.items);
            if !page.more {
                return Ok(all);
            }
        }
    }

    /// Writes a small object.
    pub fn put(&self, path: &str, content: impl Into<Bytes>) -> Result<()> {
        let content = content.into();
        self.call("PUT", path, async |store, key| store.put(key, content.clone().into()).await).map(drop)
    }

    /// Writes a small object unless there is one, and says whether it did. After a retry, `false` may also mean
    /// that the first attempt got through.
    pub fn put_new(&self, path: &str, content: impl Into<Bytes>) -> Result<bool> {
        let content = content.into();
        let put = async |store: &AmazonS3, key: &Path| {
            store.put_opts(key, content.clone().into(), PutMode::Create.into()).await
        };
        match self.call("PUT", path, put) {
            Err(error) if matches!(error.status(), Some(304 | 412)) => Ok(false),
            // The best that a server without conditional writes allows.
            Err(error) if error.status() == Some(501) => {
                Ok(self.head(path)?.is_none() && self.put(path, content).map(|()| true)?)
            }
            other => other.map(|_| true),
        }
    }

    /// Copies an object of at most [`MAX_COPY_BYTES`](Self::MAX_COPY_BYTES) inside the server.
    pub fn copy(&self, from: &str, to: &str) -> Result<()> {
        let from = self.key(from)?;
        self.call("COPY", to, async |store, key| store.copy(&from, key).await)
    }

    /// Removes those of `paths` that exist.
    pub fn delete(&self, paths: &[String]) -> Result<()> {
        for batch in paths.chunks(MAX_DELETE_KEYS) {
            let keys = batch.iter().map(|path| self.key(path)).collect::<Result<Vec<_>>>()?;
            self.call("DELETE", &batch[0], async |store, _| {
                let keys = stream::iter(keys.clone()).map(Ok).boxed();
                store.delete_stream(keys).try_for_each(async |_| Ok(())).await
            })?;
        }
        Ok(())
    }

    fn key(&self, path: &str) -> Result<Path> {
        Path::parse(format!("{}{path}", self.prefix))
            .map_err(|error| NetError::new(ErrorClass::Usage, format!("{}: {error}", self.url)))
    }

    fn listed(&self, meta: ObjectMeta) -> Listed {
        let path = meta.location.as_ref().strip_prefix(&self.prefix).unwrap_or_default().to_owned();
        Listed { path, len: meta.size, modified: meta.last_modified.into() }
    }

    /// Makes one request about `path`, with retries.
    pub(super) fn call<T>(
        &self,
        verb: &str,
        path: &str,
        request: impl AsyncFn(&AmazonS3, &Path) -> object_store::Result<T>,
    ) -> Result<T> {
        let (url, key, options) = (self.url.child(path), self.key(path)?, self.client.options());
        let patience = if matches!(verb, "HEAD" | "LIST") { 1 } else { WRITE_PATIENCE };
        let watch = Watch::new(options.observer.clone(), options.stall_timeout.saturating_mul(patience));
        let guard = || self.guard.iter().try_for_each(|guard| guard());
        let attempt = || {
            self.session.at_site(&url, |site| {
                self.session.keys(&url, &watch)?;
                self.client.detail(format!("{verb} {url}"));
                self.session.run(&url, &watch, options.rate_limit.clone(), &guard, request(&site.store, &key))
            })
        };
        // What the guard refuses is not tried again.
        self.client.retrying(&watch, || match attempt() {
            Err(error) => guard().map_or_else(|refusal| Ok(Err(refusal)), |()| Err(error)),
            done => Ok(done),
        })?
    }
}

impl std::fmt::Debug for Bucket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Bucket").field(&self.url).finish()
    }
}
