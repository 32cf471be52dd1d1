//! Which snapshot a pin gets: that of new sources, of its own sources as they are now, or of a remote.

use snapdir_core::{Diagnose, ErrorClass, Failure, Manifest, StreamStore};
use snapdir_fetch::{FetchError, Shape};
use snapdir_util::shell_word;

use super::Args;
use crate::lock::{self, Lock, Pin, Recipe, Supplier, drift};
use crate::{Context, Result, snap};

pub(super) struct Choice<'a> {
    pub(super) ctx: &'a Context,
    pub(super) args: &'a Args,
    pub(super) lock: &'a Lock,
    pub(super) store: &'a dyn StreamStore,
    pub(super) name: &'a str,
    pub(super) old: Option<&'a Pin>,
}

fn usage(message: impl Into<String>, hint: impl Into<String>) -> Failure {
    Failure::new(ErrorClass::Usage, message).with_hint(hint)
}

pub(super) fn exists(name: &str, with: &str) -> Failure {
    Failure::new(ErrorClass::Failed, format!("'{name}' is pinned already, with {with}"))
        .with_hint("--update moves the pin; or choose another name")
}

impl Choice<'_> {
    /// Brings the snapshot into the store, and gives it with the way to fetch it again.
    pub(super) fn make(&self, draft: &Pin, mut supplier: Supplier<'_>) -> Result<(Manifest, Recipe)> {
        let (shape, name) = (self.args.shape.shape()?, self.name);
        let (manifest, recipe) = match (&self.args.snapshot, self.old) {
            (Some(_), _) if Recipe::has_options(&shape) => {
                let hint = "`snapdir pull --include` makes a snapshot of a part, which you can push and pin";
                return Err(usage(
                    "--snapshot pins a snapshot as it is, with no option that shapes a tree",
                    hint,
                ));
            }
            (Some(_), _) if self.args.source.is_given() => {
                return Err(usage(
                    "--snapshot is for data that has no sources",
                    "--id ID checks what sources give",
                ));
            }
            (Some(snap), _) => return self.of_remote(snap, draft, &mut supplier),
            _ if self.args.source.names_sources() => self.of_new_sources(draft, shape)?,
            (None, Some(old)) if self.args.update => self.of_own_sources(old, &mut supplier)?,
            _ => {
                let hint = format!(
                    "give a URL, --list FILE, or --snapshot SNAP --from REMOTE; `snapdir pin --update {name}` moves a pin that exists"
                );
                return Err(usage("there is nothing to pin", hint));
            }
        };
        let is_new = |old: &Pin| old.id() != manifest.id() || old.remotes != draft.remotes;
        if !draft.remotes.is_empty() && self.old.is_none_or(is_new) {
            let id = manifest.id();
            self.ctx.notice(format_args!(
                "nothing is sent to the pin's remotes; `snapdir push {id:.12} REMOTE` does that"
            ));
        }
        Ok((manifest, recipe))
    }

    /// The pin that must stay as it is, since there is no `--update`.
    fn fixed(&self) -> Option<&Pin> {
        self.old.filter(|_| !self.args.update)
    }

    fn of_new_sources(&self, draft: &Pin, shape: Shape) -> Result<(Manifest, Recipe)> {
        let Self { ctx, args, lock, name, .. } = *self;
        let (mut request, client) = args.source.request(ctx, &args.run)?;
        (request.shape, request.id) = (shape, args.id);
        let recipe = Recipe::of(&request, &lock.folder)?;
        recipe.request(|path| lock.folder.source_file(path)).map_err(lock::as_usage)?;
        lock.check_room(name, &Pin::draft(draft.path.clone(), Vec::new(), recipe.clone()))?;
        if let Some(fixed) = self.fixed() {
            if !recipe.settles_to(&fixed.recipe()) {
                return Err(exists(name, "other sources or options"));
            } else if *request.id.get_or_insert(fixed.id()) != fixed.id() {
                return Err(exists(name, "another ID"));
            }
        } else if let Some(dropped) =
            self.old.map(|old| recipe.drops(&old.recipe())).filter(|d| !d.is_empty())
        {
            ctx.warn(format_args!(
                "new sources take only the options given with them; {name} had {}",
                dropped.join(", ")
            ));
        }
        match (args.run.fetch(ctx, &request, self.store, &client, None), self.fixed()) {
            (Ok(fetched), Some(fixed)) => Ok((fetched.manifest, fixed.recipe())),
            (Ok(fetched), None) => Ok((fetched.manifest.clone(), recipe.settled(&fetched))),
            (Err(FetchError::WrongId { found, .. }), Some(fixed)) => {
                let known = lock::stored_manifest(self.store, &fixed.id())?;
                Err(drift::failure(name, fixed, known.as_ref(), &found).context(name))
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    fn of_own_sources(&self, old: &Pin, supplier: &mut Supplier<'_>) -> Result<(Manifest, Recipe)> {
        supplier.check_headers()?;
        let folder = &self.lock.folder;
        let mut request = old.recipe().request(|path| folder.source_file(path))?.ok_or_else(|| {
            usage(
                format!("'{}' has no sources to look at", self.name),
                "name the new snapshot with --snapshot SNAP",
            )
        })?;
        (request.shape, request.id) = (self.args.shape.over(&request)?, self.args.id);
        self.args.source.amend(self.ctx, &self.args.run, &mut request.sources)?;
        let recipe = Recipe::of(&request, folder)?;
        let fetched = supplier.fetch(&request)?;
        let recipe = recipe.settled(&fetched);
        Ok((fetched.manifest, recipe))
    }

    /// Every remote must have the snapshot, or the pin would promise what nobody can restore.
    fn of_remote(&self, snap: &str, draft: &Pin, supplier: &mut Supplier<'_>) -> Result<(Manifest, Recipe)> {
        if draft.remotes.is_empty() {
            let hint = "`snapdir push SNAP REMOTE` puts it where others can reach it; then add --from REMOTE";
            return Err(usage("--snapshot needs the store that others can get it from", hint));
        }
        let remotes = supplier.remotes(if self.args.from.is_empty() { &draft.remotes } else { &[] })?;
        let mut found: Option<Manifest> = None;
        for remote in &remotes {
            let wanted = found.map_or(snap.to_owned(), |manifest| manifest.id().to_string());
            found =
                Some(snap::manifest(supplier.open(remote)?, &wanted).map_err(
                    |failure| match snap::manifest(self.store, &wanted) {
                        Ok(_) if failure.class() == ErrorClass::NotFound => failure.with_hint(format!(
                            "your store has it; run `snapdir push {wanted} {}` first",
                            shell_word(remote.to_string().as_bytes())
                        )),
                        _ => failure,
                    },
                )?);
        }
        let manifest = found.map_or_else(|| snap::manifest(self.store, snap), Ok)?;
        let same = self.old.filter(|old| old.id() == manifest.id());
        if self.fixed().is_some() && same.is_none() {
            return Err(exists(self.name, "another snapshot"));
        } else if same.is_none() && self.old.is_some_and(|old| !old.recipe().is_empty()) {
            self.ctx
                .warn(format_args!("the sources of {} are dropped: they gave another snapshot", self.name));
        }
        if let Some(remote) = remotes.first().filter(|_| !self.args.no_checkout) {
            supplier.pull(remote, &manifest)?;
        }
        Ok((manifest, same.map(Pin::recipe).unwrap_or_default()))
    }
}
