//! An input in memory, a shell to make inputs in, and a reader that lists what an archive holds.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::archive::{self, Chunk, Kind, Member, Members, Note, Options, Result};
use crate::format::{Layout, detect};
use crate::input::Input;

pub(super) struct Memory {
    pub(super) data: Bytes,
    pub(super) piece: usize,
    /// Without it, the length is known only once a read has reached the end.
    pub(super) declared: bool,
    pub(super) parts: Vec<u64>,
    /// Reads from this offset on fail.
    pub(super) fails_at: AtomicU64,
    pub(super) reads: Mutex<Vec<Range<u64>>>,
}

impl Memory {
    pub(super) fn new(data: &[u8]) -> Self {
        let (data, fails_at) = (Bytes::copy_from_slice(data), AtomicU64::new(u64::MAX));
        Self { data, piece: 4099, declared: true, parts: Vec::new(), fails_at, reads: Mutex::default() }
    }

    pub(super) fn piped(data: &[u8]) -> Self {
        Self { declared: false, ..Self::new(data) }
    }
}

impl Input for Memory {
    fn len(&self) -> Option<u64> {
        let len = self.data.len() as u64;
        (self.declared || self.reads.lock().iter().any(|read| read.start >= len)).then_some(len)
    }

    fn len_is_declared(&self) -> bool {
        self.declared
    }

    fn read_at(&self, offset: u64) -> io::Result<Bytes> {
        let fails_at = self.fails_at.load(Ordering::Relaxed);
        if offset >= fails_at {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the link is down"));
        }
        let len = self.data.len() as u64;
        let range = offset.min(len)..offset.saturating_add(self.piece as u64).min(len).min(fails_at);
        self.reads.lock().push(range.clone());
        Ok(self.data.slice(range.start as usize..range.end as usize))
    }

    fn want(&self, _ranges: &[Range<u64>]) {}

    fn part_lens(&self) -> Vec<u64> {
        self.parts.clone()
    }
}

/// A temporary directory with the files `text` and `noise`, and a small tree in `t`.
pub(super) struct Shop(tempfile::TempDir);

impl Shop {
    /// `len` is that of `text`. `noise` is a quarter as long.
    pub(super) fn new(len: usize) -> Self {
        let shop = Self(tempfile::tempdir().unwrap());
        let mut rng = fastrand::Rng::with_seed(7);
        let words = std::iter::repeat_with(|| format!("{:x} ", rng.u16(..900).wrapping_mul(977)));
        shop.write("text", &words.flat_map(String::into_bytes).take(len).collect::<Vec<_>>());
        shop.write("noise", &snapdir_testkit::noise(3, len / 4));
        shop.run(
            "mkdir -p t/d/empty; cp text t/d; cp noise t; chmod 751 t/noise; : >t/zero; ln -s d/text t/link",
        );
        shop
    }

    pub(super) fn write(&self, name: &str, data: &[u8]) {
        std::fs::write(self.0.path().join(name), data).unwrap();
    }

    /// The script's standard output.
    pub(super) fn run(&self, script: &str) -> Vec<u8> {
        let mut bash = Command::new("bash");
        bash.args(["-euo", "pipefail", "-c", &format!("umask 022; {script}")]);
        let output = bash.current_dir(self.0.path()).env("LC_ALL", "C.UTF-8").output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    /// The file `out` that the script makes.
    pub(super) fn make(&self, script: &str) -> Vec<u8> {
        self.run(&format!("rm -f out out.*; {{ {script}; }} >&2; cat out*"))
    }

    /// What is on disk at `path`, with names that start with it.
    pub(super) fn tree(&self, path: &str) -> Tree {
        let mut tree = Tree::new();
        self.walk(Path::new(path), &mut tree);
        tree
    }

    fn walk(&self, path: &Path, tree: &mut Tree) {
        let full = self.0.path().join(path);
        let metadata = full.symlink_metadata().unwrap();
        let (kind, content) = if metadata.is_dir() {
            full.read_dir()
                .unwrap()
                .for_each(|entry| self.walk(&path.join(entry.unwrap().file_name()), tree));
            (Kind::Dir, Vec::new())
        } else if metadata.is_symlink() {
            (Kind::Symlink(full.read_link().unwrap().as_os_str().as_bytes().to_vec()), Vec::new())
        } else {
            (Kind::File, std::fs::read(full).unwrap())
        };
        tree.insert(
            shown(path.as_os_str().as_bytes()),
            node(kind, metadata.permissions().mode() & 0o7777, &content),
        );
    }
}

/// For each path: its kind, mode and content's hash.
pub(super) type Tree = BTreeMap<String, (Kind, u32, String)>;

pub(super) fn node(kind: Kind, mode: u32, content: &[u8]) -> (Kind, u32, String) {
    (kind, mode, blake3::hash(content).to_string())
}

fn shown(path: &[u8]) -> String {
    let path = path.strip_suffix(b"/").unwrap_or(path);
    str::from_utf8(path).map_or_else(|_| path.escape_ascii().to_string(), str::to_owned)
}

pub(super) fn one_file(content: &[u8]) -> Tree {
    Tree::from([(String::new(), node(Kind::File, 0o644, content))])
}

/// The rest of the current member. A hole that no test makes is cut short.
pub(super) fn read_content(members: &mut dyn Members) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    while let Some(chunk) = members.next_chunk()? {
        append(&mut content, &chunk);
    }
    Ok(content)
}

pub(super) fn append(content: &mut Vec<u8>, chunk: &Chunk) {
    match *chunk {
        Chunk::Data(ref data) => content.extend_from_slice(data),
        Chunk::Hole(len) => content.extend_from_slice(&vec![0; len.min(8 << 20) as usize]),
    }
}

pub(super) fn read_as(layout: Layout, input: Arc<dyn Input>, options: &Options) -> Result<Tree> {
    let archive = archive::open(layout, input, options)?;
    let mut tree = Tree::new();
    for unit in 0..archive.units() {
        let mut members = archive.open(unit, None)?;
        while let Some(Member { path, kind, mode, .. }) = members.next_member()? {
            tree.insert(shown(&path), node(kind, mode, &read_content(&mut *members)?));
        }
    }
    Ok(tree)
}

pub(super) fn read_with(name: &str, input: Memory, options: &Options) -> Result<Tree> {
    let input: Arc<dyn Input> = Arc::new(input);
    read_as(detect(Some(name), &input, options)?, input, options)
}

pub(super) fn read(name: &str, data: &[u8]) -> Result<Tree> {
    read_with(name, Memory::new(data), &Options::default())
}

/// Default options, and the notes that they collect.
pub(super) fn noting() -> (Options, Arc<Mutex<Vec<Note>>>) {
    let notes = Arc::new(Mutex::new(Vec::new()));
    let kept = notes.clone();
    (Options { notify: Arc::new(move |note| kept.lock().push(note)), ..Options::default() }, notes)
}

#[track_caller]
pub(super) fn assert_fails<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    let error = result.unwrap_err();
    let text = format!("{error}; {}", error.hint().unwrap_or_default());
    assert!(text.contains(words), "expected {words:?} in {text:?}");
}

pub(super) fn find(data: &[u8], needle: &[u8]) -> usize {
    data.windows(needle.len()).position(|window| window == needle).unwrap()
}
