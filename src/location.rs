//! The one place that turns a LOCATION into a store.

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use snapdir_core::{ErrorClass, Failure, StreamStore};
use snapdir_stores::FileStore;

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
    Ok(Some(
        location.to_str().and_then(|text| text.strip_prefix("file://")).map_or(location.into(), Into::into),
    ))
}

/// Opens the store at `location`.
pub(crate) fn open(_ctx: &Context, location: &OsStr) -> Result<Box<dyn StreamStore>> {
    Ok(Box::new(FileStore::open(local_path(location)?.as_deref().unwrap_or(Path::new(location)))?))
}
