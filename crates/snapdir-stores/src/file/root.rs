//! A store's folder: recognising and creating it, its lock, and making files in it that all its users can use.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use snapdir_core::{ErrorClass, Failure, Level, Manifest, ObjectId, Progress, SnapshotId, StoreError};
use snapdir_util::fs::{TEMP_PREFIX, TempFile, optional, parent};
use snapdir_util::lock::{self, Mode, Outcome};
use snapdir_util::{escape, escape_path, os};

use crate::layout::marker::{self, Marker};
use crate::layout::{self, MARKER, Result};

pub(super) const LOCK: &str = ".lock";
pub(crate) const TEMP: &str = ".tmp";
pub(crate) const STAGING: &str = ".staging";
pub(crate) const CLAIMS: &str = ".claims";
pub(crate) const HINTS: &str = ".hints";

/// Markers, tags and the like are far smaller.
const MAX_SMALL_FILE_BYTES: u64 = 1 << 20;

pub(crate) struct Root(PathBuf);

impl Root {
    pub(crate) fn new(path: &Path) -> Result<Self> {
        std::path::absolute(path).map(Self).map_err(StoreError::io("open the store", path))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    pub(super) fn join(&self, inside: impl AsRef<Path>) -> PathBuf {
        self.0.join(inside)
    }

    /// The store's settings; `None` if there is no store here yet.
    pub(super) fn marker(&self) -> Result<Option<Marker>> {
        let read = || self.read(MARKER)?.map(|text| Marker::parse(&text, &escape_path(&self.0))).transpose();
        if let Some(marker) = read()? {
            return Ok(Some(marker));
        }
        let refuse = |what: String| {
            let message = format!("{} is not a snapdir store: {what}", escape_path(&self.0));
            Failure::new(ErrorClass::Failed, message)
                .with_hint("name a store, or a new or empty folder")
                .into()
        };
        let names = match fs::read_dir(&self.0).and_then(|dir| dir.map(|e| Ok(e?.file_name())).collect()) {
            Err(e) if e.kind() == io::ErrorKind::NotADirectory => {
                return Err(refuse("it is a file".to_owned()));
            }
            other => optional::<Vec<_>>(other).map_err(StoreError::io("read", &self.0))?.unwrap_or_default(),
        };
        // Another process may have been creating the store. It writes the marker before all else.
        if let Some(marker) = read()? {
            return Ok(Some(marker));
        }
        if names.iter().any(|name| name == layout::OBJECTS || name == layout::MANIFESTS) {
            return Ok(Some(Marker::LOOSE_ONLY));
        }
        let mut names = names.iter().map(|name| name.as_encoded_bytes());
        match names.find(|name| *name != b"lost+found" && !name.starts_with(TEMP_PREFIX.as_bytes())) {
            Some(name) => Err(refuse(format!("it holds other things, such as '{}'", escape(name)))),
            None => Ok(None),
        }
    }

    /// Fails unless there is a store here.
    pub(super) fn require(&self) -> Result<()> {
        self.marker()?.map(drop).ok_or_else(|| marker::no_store(&escape_path(&self.0)))
    }

    /// Makes this a store with the settings `wanted`, unless it is one, and returns the settings that hold.
    pub(super) fn create(&self, wanted: Marker) -> Result<Marker> {
        if let Some(marker) = self.marker()? {
            return Ok(marker);
        }
        let absent = self.0.ancestors().take_while(|dir| !dir.exists()).count();
        let create = || {
            fs::create_dir_all(&self.0)?;
            self.0.ancestors().skip(1).take(absent).try_for_each(os::sync_dir)?;
            let temp = TempFile::new(&self.0)?;
            self.share(temp.path());
            temp.file().write_all(wanted.print().as_bytes())?;
            temp.publish_new(&self.join(MARKER))
        };
        match create() {
            Err(e) if e.kind() == io::ErrorKind::AlreadyExists => Ok(self.marker()?.unwrap_or(wanted)),
            other => other.map(|()| wanted).map_err(StoreError::io("create the store", &self.0)),
        }
    }

    /// The root's metadata, if its group may write to it.
    fn shared(&self) -> Option<Metadata> {
        self.0.metadata().ok().filter(|root| root.mode() & 0o020 != 0)
    }

    /// In a store that a group shares, gives the group what the owner has of `path`, whatever the umask.
    pub(super) fn share(&self, path: &Path) {
        let Some((root, own)) = self.shared().zip(path.metadata().ok()) else { return };
        if own.gid() != root.gid() {
            let _ = std::os::unix::fs::chown(path, None, Some(root.gid()));
        }
        let inherit = if own.is_dir() { 0o2000 } else { 0 };
        let _ =
            fs::set_permissions(path, Permissions::from_mode(own.mode() | own.mode() >> 3 & 0o070 | inherit));
    }

    /// Each member of a group has hints of their own, since they name URLs that others may not know.
    pub(super) fn hint_dir(&self) -> PathBuf {
        match self.shared() {
            Some(_) => self.join(HINTS).join(format!("user-{}", rustix::process::geteuid().as_raw())),
            None => self.join(HINTS),
        }
    }

    /// Creates a folder, and those above it up to the root. Their names are not yet durable.
    pub(super) fn create_dir(&self, dir: &Path) -> io::Result<()> {
        let mut made = fs::create_dir(dir);
        if made.as_ref().is_err_and(|e| e.kind() == io::ErrorKind::NotFound) && parent(dir) != self.0 {
            made = self.create_dir(parent(dir)).and_then(|()| fs::create_dir(dir));
        }
        match made {
            Err(e) if e.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            other => other.map(|()| self.share(dir)),
        }
    }

    /// One of the folders right below the root, created durably if it is absent.
    pub(crate) fn folder(&self, name: &str) -> Result<PathBuf> {
        let dir = self.join(name);
        if !dir.exists() {
            self.create_dir(&dir)
                .and_then(|()| os::sync_dir(&self.0))
                .map_err(StoreError::io("create", &dir))?;
        }
        Ok(dir)
    }

    pub(crate) fn temp_file(&self, folder: &str) -> Result<TempFile> {
        self.temp_file_in(&self.folder(folder)?)
    }

    pub(super) fn temp_file_in(&self, dir: &Path) -> Result<TempFile> {
        let temp = TempFile::new(dir).map_err(StoreError::io("write to", dir))?;
        self.share(temp.path());
        Ok(temp)
    }

    /// Opens a file that is appended to or written in place, creating it if need be.
    pub(super) fn open_mutable(&self, path: &Path) -> io::Result<File> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        self.share(path);
        Ok(file)
    }

    /// Writes a read-only file at `inside`, atomically and durably.
    pub(super) fn publish(&self, inside: &str, fill: impl FnOnce(&TempFile) -> io::Result<()>) -> Result<()> {
        let temp = self.temp_file(TEMP)?;
        fill(&temp).map_err(StoreError::io("write", &self.join(inside)))?;
        self.publish_file(inside, temp)
    }

    pub(super) fn publish_file(&self, inside: &str, temp: TempFile) -> Result<()> {
        let path = self.join(inside);
        make_read_only(temp.file());
        let published = if inside.matches('/').count() == 1 && parent(&path).exists() {
            temp.publish(&path)
        } else {
            let renamed = self.create_dir(parent(&path)).and_then(|()| temp.publish(&path));
            renamed.and_then(|()| self.sync_folders_above(parent(&path)))
        };
        published.map_err(StoreError::io("write", &path))
    }

    /// Makes durable the name of `path`, and of each folder above it in the store.
    pub(super) fn sync_folders_above(&self, path: &Path) -> io::Result<()> {
        path.ancestors().skip(1).take_while(|dir| dir.starts_with(&self.0)).try_for_each(os::sync_dir)
    }

    /// Takes the lock that keeps gc out. Without locks, or on a store that cannot be written, there is none.
    pub(super) fn hold(&self, progress: &Progress) -> Result<Option<File>> {
        // A lock file in a folder that is no store yet would make it look like someone else's.
        if self.marker()?.is_none() {
            return Ok(None);
        }
        match self.lock(Mode::Shared, "a gc or repair", progress) {
            Err(StoreError::Io { .. }) => Ok(None),
            other => other,
        }
    }

    /// Waits for the store's lock. `None` if the file system has no locks.
    pub(super) fn lock(&self, mode: Mode, holder: &str, progress: &Progress) -> Result<Option<File>> {
        let path = self.join(LOCK);
        let file = lock::open(&path).map_err(StoreError::io("lock", &path))?;
        self.share(&path);
        let mut polls = 0;
        let keep_waiting = || {
            polls += 1;
            if polls == 10 {
                progress.say(
                    Level::Notice,
                    format_args!("waiting for {holder} in {} to end", escape_path(&self.0)),
                );
            }
            !progress.is_cancelled()
        };
        match lock::wait(&file, mode, keep_waiting) {
            Outcome::Held => Ok(Some(file)),
            Outcome::Unsupported => Ok(None),
            Outcome::Busy => Err(StoreError::Interrupted),
        }
    }

    pub(super) fn has(&self, inside: &str) -> Result<bool> {
        let path = self.join(inside);
        Ok(optional(path.metadata()).map_err(StoreError::io("read", &path))?.is_some())
    }

    /// The content of a small file.
    pub(super) fn read(&self, inside: &str) -> Result<Option<Vec<u8>>> {
        let (path, mut content) = (self.join(inside), Vec::new());
        let read =
            File::open(&path).and_then(|file| file.take(MAX_SMALL_FILE_BYTES).read_to_end(&mut content));
        Ok(optional(read).map_err(StoreError::io("read", &path))?.map(|_| content))
    }

    pub(super) fn read_manifest(&self, inside: &str, id: &SnapshotId) -> Result<Option<Manifest>> {
        let path = self.join(inside);
        let file = optional(File::open(&path)).map_err(StoreError::io("read", &path))?;
        file.map(|file| Manifest::read(id, &mut BufReader::with_capacity(256 << 10, file))).transpose()
    }

    pub(super) fn list(&self, folder: &str) -> Result<Vec<String>> {
        let dir = self.join(folder);
        snapdir_util::fs::list(&dir).map_err(StoreError::io("list", &dir))
    }

    /// The IDs of the files in `.objects` or `.manifests`, in no order.
    pub(super) fn list_sharded(&self, folder: &str) -> Result<Vec<ObjectId>> {
        let (mut ids, mut pending) = (Vec::new(), vec![folder.to_owned()]);
        while let Some(dir) = pending.pop() {
            for name in self.list(&dir)? {
                let path = format!("{dir}/{name}");
                match layout::parse_sharded(&path[folder.len() + 1..]) {
                    Some(id) => ids.push(id),
                    None if name.len() == 3 && path.len() <= folder.len() + 12 => pending.push(path),
                    None => {}
                }
            }
        }
        Ok(ids)
    }

    /// Removes a file, if it is there.
    pub(super) fn remove(&self, inside: &str) -> Result<()> {
        let path = self.join(inside);
        optional(fs::remove_file(&path)).map(drop).map_err(StoreError::io("remove", &path))
    }
}

/// Guards a finished file against slips. Who may read it is decided by the folders above it. Some file systems
/// have no modes, and only its owner may change a file's, so this is only an attempt.
pub(super) fn make_read_only(file: &File) {
    let _ = file.set_permissions(Permissions::from_mode(0o444));
}
