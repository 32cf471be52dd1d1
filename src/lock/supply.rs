//! Bringing a pinned snapshot into the store: from a remote, else from the pin's sources.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::Path;

use snapdir_core::{Diagnose, ErrorClass, Failure, Manifest, SnapshotId, StreamStore, stage_directory};
use snapdir_fetch::{FetchError, Fetched, Request};
use snapdir_net::{Client, Url};
use snapdir_stores::Location;
use snapdir_util::escape_path;

use super::{Lock, Pin, drift};
use crate::display::Activity;
use crate::flags::{NetFlags, RunFlags, ScanFlags, TransferFlags};
use crate::{Context, Result, location};

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct TrustFlags {
    /// Send --header and any .netrc login to this origin, though only the lock file names it (repeatable)
    #[arg(long, value_name = "URL", help_heading = "Network")]
    trust: Vec<String>,
}

/// Where a snapshot was found.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Supply {
    Directory,
    Store,
    Remote,
    Sources,
}

pub(crate) struct Supplier<'a> {
    ctx: &'a Context,
    lock: &'a Lock,
    store: &'a dyn StreamStore,
    here: Location,
    run: &'a RunFlags,
    /// The remotes of the command line, which are tried first.
    from: Vec<Location>,
    /// The origins that the user named. No other gets a header.
    chosen: Vec<Url>,
    net: NetFlags,
    /// Each remote is opened once, whether or not that works, so that it costs one login or one wait.
    opened: HashMap<String, Result<Box<dyn StreamStore>>>,
    client: Option<Client>,
}

impl<'a> Supplier<'a> {
    pub(crate) fn new(
        ctx: &'a Context,
        lock: &'a Lock,
        store: &'a dyn StreamStore,
        run: &'a RunFlags,
        from: &[OsString],
        trust: &TrustFlags,
    ) -> Result<Self> {
        let from = from.iter().map(Location::parse).collect::<Result<Vec<_>>>()?;
        let mut chosen = trust.trust.iter().map(|text| Ok(Url::parse(text)?)).collect::<Result<Vec<_>>>()?;
        let here = Location::parse(location::of_store(&ctx.global)?)?;
        chosen.extend(from.iter().chain([&here]).filter_map(|remote| match remote {
            Location::Http(url) => Some(url.clone()),
            _ => None,
        }));
        let net = run.net.confined_to(&chosen);
        Ok(Self { ctx, lock, store, here, run, from, chosen, net, opened: HashMap::new(), client: None })
    }

    /// Refuses a `--header` that would go nowhere, for a command whose URLs all come from the lock file.
    pub(crate) fn check_headers(&self) -> Result {
        if self.ctx.global.header.is_empty() || !self.chosen.is_empty() {
            return Ok(());
        }
        Err(Failure::new(ErrorClass::Usage, "--header is not sent to a server that only the lock file names")
            .with_hint("name the server that may see it, as in --trust https://example.org"))
    }

    /// The remotes that may be asked, in order.
    pub(crate) fn remotes(&self, in_lock: &[String]) -> Result<Vec<Location>> {
        let mut remotes = self.from.clone();
        for text in in_lock {
            let remote = self.lock.folder.remote(text)?;
            if remotes.iter().all(|other| other.to_string() != remote.to_string()) {
                remotes.push(remote);
            }
        }
        remotes.retain(|remote| !self.run.offline || matches!(remote, Location::Path(_)));
        Ok(remotes)
    }

    pub(crate) fn open(&mut self, remote: &Location) -> Result<&dyn StreamStore> {
        let open = || match remote {
            Location::Path(path) if !path.exists() => {
                Err(Failure::new(ErrorClass::NotFound, format!("there is no store at {remote}")))
            }
            _ => {
                let mut options = self.net.open_options(self.ctx);
                let is_chosen = |url| self.chosen.iter().any(|chosen| chosen.same_origin(url));
                if matches!(remote, Location::Http(url) if is_chosen(url)) {
                    options.headers = location::headers(self.ctx, [remote])?;
                } else {
                    options.netrc = None;
                }
                Ok(snapdir_stores::open(remote, &options)?)
            }
        };
        self.opened.entry(remote.to_string()).or_insert_with(open).as_deref().map_err(Failure::clone)
    }

    /// Copies what the store lacks of a snapshot.
    pub(crate) fn pull(&mut self, remote: &Location, manifest: &Manifest) -> Result {
        let (ctx, store, here) = (self.ctx, self.store, self.here.clone());
        let transfer = TransferFlags { dry_run: false, net: self.net.clone() };
        let from = self.open(remote)?;
        let options = transfer.copy_options([&here, remote], Some(from.location()));
        if !TransferFlags::copy(ctx, [from, store], manifest, &options, ["receive", "received"])?.manifest
            && self.manifest(&manifest.id())?.is_none()
        {
            store.writer(&ctx.progress)?.commit(manifest, options.source.as_deref())?;
        }
        Ok(())
    }

    pub(crate) fn manifest(&self, id: &SnapshotId) -> Result<Option<Manifest>> {
        super::stored_manifest(self.store, id)
    }

    /// If the store has lost part of the snapshot `id`, takes that from `dir`, which holds all of it.
    pub(crate) fn mend_from(&self, dir: &Path, id: &SnapshotId) -> Result {
        let Self { ctx, store, .. } = *self;
        let incomplete = store.incomplete_snapshots()?.into_iter().find(|(other, _)| other == id);
        if incomplete.is_none() && store.tags()?.iter().all(|(_, named)| named != id) {
            return Ok(());
        }
        let (writer, shown) = (store.writer(&ctx.progress)?, ctx.show(Activity::Local("stored")));
        let manifest = stage_directory(dir, &ScanFlags::default().options(ctx), &*writer, &ctx.progress)?;
        if manifest.id() != *id {
            return Err(Failure::new(ErrorClass::Changed, format!("{} changed meanwhile", escape_path(dir))));
        }
        writer.commit(&manifest, incomplete.and_then(|(_, info)| info.source).as_deref())?;
        drop(shown);
        ctx.notice(format_args!("the store has its lost data back from {}", escape_path(dir)));
        Ok(())
    }

    /// Makes the store hold the snapshot of `pin`. `known` is its manifest, if that is at hand.
    pub(crate) fn bring(
        &mut self,
        name: &str,
        pin: &Pin,
        mut known: Option<Manifest>,
    ) -> Result<(Manifest, Supply)> {
        let has_sources = !pin.recipe().is_empty();
        let mut last = None;
        if !(self.run.refresh && has_sources) {
            if let Some(manifest) = &known
                && self.store.missing(&manifest.objects())?.is_empty()
            {
                return Ok((manifest.clone(), Supply::Store));
            }
            for remote in self.remotes(&pin.remotes)? {
                last.take().inspect(|failure| self.ctx.warn(format_args!("{name}: {failure}")));
                match self.bring_from(&remote, pin, &mut known) {
                    Ok(manifest) => return Ok((manifest, Supply::Remote)),
                    Err(failure) => last = Some(failure),
                }
                self.ctx.progress.check()?;
            }
        }
        let request = pin.recipe().request(|path| self.lock.folder.source_file(path))?;
        let is_remote =
            |request: &Request| request.sources.iter().any(|source| source.parts[0].url().is_some());
        let Some(mut request) = request.filter(|request| !self.run.offline || !is_remote(request)) else {
            return Err(last.unwrap_or_else(|| self.unavailable(pin)));
        };
        last.inspect(|failure| self.ctx.warn(format_args!("{name}: {failure}; trying its sources")));
        request.id = Some(pin.id());
        match self.fetch(&request) {
            Ok(fetched) => Ok((fetched.manifest, Supply::Sources)),
            Err(FetchError::WrongId { found, .. }) => Err(drift::failure(name, pin, known.as_ref(), &found)),
            Err(error) => Err(error.into()),
        }
    }

    fn bring_from(&mut self, remote: &Location, pin: &Pin, known: &mut Option<Manifest>) -> Result<Manifest> {
        let manifest =
            self.open(remote)?.require_manifest(&pin.id()).map_err(|error| match error.class() {
                ErrorClass::NotFound => Failure::from(error).with_hint(format!(
                    "someone who has it can run `snapdir push {} REMOTE`; --from REMOTE tries another store",
                    pin.id()
                )),
                _ => error.into(),
            })?;
        self.pull(remote, known.insert(manifest.clone())).map(|()| manifest)
    }

    fn unavailable(&self, pin: &Pin) -> Failure {
        let message = format!("the store {} lacks the snapshot {}", self.store.location(), pin.id());
        let hint = if self.run.offline {
            "run it without --offline"
        } else {
            "name a store that has it with --from"
        };
        Failure::new(ErrorClass::NotFound, message).with_hint(hint)
    }

    /// Fetches sources that the lock file names.
    pub(crate) fn fetch(&mut self, request: &Request) -> std::result::Result<Fetched, FetchError> {
        let client = match &self.client {
            Some(client) => client,
            None => self.client.insert(self.net.client(self.ctx, &self.chosen)?),
        };
        self.run.fetch(self.ctx, request, self.store, client, None)
    }
}
