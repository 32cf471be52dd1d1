//! The one place that turns a LOCATION into a store.

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;

use snapdir_core::{ErrorClass, Failure, StreamStore};
use snapdir_net::{ClientOptions, Header, S3Options};
use snapdir_stores::{Location, OpenOptions};

use crate::cli::Global;
use crate::{Context, Result};

/// The LOCATION that `--store` gives, or else `snapdir` in the user's data directory.
pub(crate) fn of_store(global: &Global) -> Result<OsString> {
    if let Some(location) = &global.store {
        return Ok(location.clone());
    }
    let data = env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let data = data.or_else(|| Some(env::home_dir().filter(|dir| dir.is_absolute())?.join(".local/share")));
    data.map(|dir| dir.join("snapdir").into()).ok_or_else(|| {
        Failure::new(ErrorClass::Usage, "there is no home directory to keep the store in")
            .with_hint("pass --store LOCATION, or set SNAPDIR_STORE")
    })
}

/// The folder of the store at `location`, if it is on this machine.
pub(crate) fn local_path(location: &OsStr) -> Result<Option<PathBuf>> {
    Ok(match Location::parse(location)? {
        Location::Path(path) => Some(path),
        _ => None,
    })
}

/// How the global flags say that remote stores are reached.
pub(crate) fn open_options(ctx: &Context) -> OpenOptions {
    let mut options = OpenOptions::default();
    options.progress = Arc::clone(&ctx.progress);
    options.ssh_config = ctx.global.ssh_config.clone().map(PathBuf::from);
    options.remote_snapdir = ctx.global.remote_snapdir.clone().map(PathBuf::from);
    options.s3 = s3_options(&ctx.global);
    (options.netrc, options.ca_cert) = (ClientOptions::user_netrc(), ctx.global.ca_cert.clone());
    options
}

/// What `--header` gives, for the web servers among `stores`. The user must have named those.
pub(crate) fn headers<'a>(
    ctx: &Context,
    stores: impl IntoIterator<Item = &'a Location>,
) -> Result<Vec<Header>> {
    let url = |store: &'a Location| if let Location::Http(url) = store { Some(url) } else { None };
    let urls: Vec<_> = stores.into_iter().filter_map(url).collect();
    ctx.global.header.iter().map(|line| Ok(Header::parse(line, urls.iter().copied())?)).collect()
}

/// How the global flags say to sign in to S3.
pub(crate) fn s3_options(global: &Global) -> S3Options {
    let mut options = S3Options::default();
    (options.unsigned, options.instance_metadata) = (global.no_sign_request, global.instance_metadata);
    options
}

/// Opens the store at `location`.
pub(crate) fn open(
    ctx: &Context,
    location: &OsStr,
    mut options: OpenOptions,
) -> Result<Box<dyn StreamStore>> {
    let location = Location::parse(location)?;
    options.headers = headers(ctx, [&location])?;
    Ok(snapdir_stores::open(&location, &options)?)
}
