//! Reading directories, also ones that change meanwhile.

use std::fs::{self, File};
use std::io::BufRead;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use snapdir_core::store::MemoryStore;
use snapdir_core::{
    Diagnose, ErrorClass, Manifest, ObjectId, Progress, ScanOptions, Staging, StoreError, StoreWriter,
    StreamStore, hash_directory, stage_directory,
};

use crate::manifest::vector;

type Result<T> = std::result::Result<T, StoreError>;

fn sh(dir: &Path, script: &str) {
    assert!(Command::new("sh").arg("-ec").arg(script).current_dir(dir).status().unwrap().success());
}

#[test]
fn the_directories_of_the_spec_give_its_manifests() {
    let dir = tempfile::tempdir().unwrap();
    let sample = r"umask 022; mkdir -p v/a/empty v/a.b; echo foo >v/foo.txt; echo foo >v/a/copy; mkfifo v/left-out
        echo bar >'v/a/two words'; : >v/a/zero; printf '#!/bin/sh\n' >v/a.b/run; chmod 755 v/a.b/run";
    let extensions = r#"umask 022; ln -s foo.txt v/link; printf x >"v/$(printf 'Icon\r')"; printf y >"v/$(printf 'caf\351')""#;
    for (script, name) in [(sample, "valid/sample.manifest"), (extensions, "valid/extensions.manifest")] {
        sh(dir.path(), script);
        let manifest = hash_directory(&dir.path().join("v"), &ScanOptions::default(), &Progress::default());
        assert_eq!(manifest.unwrap().to_bytes(), fs::read(vector(name)).unwrap());
    }
}

#[test]
fn following_a_dangling_link_or_a_loop_is_an_error_that_names_it() {
    for target in ["absent", ".", "link"] {
        let (dir, mut options) = (tempfile::tempdir().unwrap(), ScanOptions::default());
        options.follow_symlinks = true;
        symlink(target, dir.path().join("link")).unwrap();
        let error = hash_directory(dir.path(), &options, &Progress::default()).unwrap_err().to_string();
        assert!(error.contains("cannot follow the symlink") && error.contains("/link"), "{error}");
    }
}

/// A writer that lets a test act between the scan's steps.
struct Meddling<'a, F>(Box<dyn StoreWriter + 'a>, F);

impl<F: Fn() + Send + Sync> StoreWriter for Meddling<'_, F> {
    fn missing(&self, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.0.missing(ids)
    }

    fn put_object(&self, id: &ObjectId, len: u64, body: &mut dyn BufRead) -> Result<bool> {
        self.1();
        self.0.put_object(id, len, body)
    }

    fn stage(&self, key: Option<&str>) -> Result<Box<dyn Staging + '_>> {
        self.0.stage(key)
    }

    fn flush(&self) -> Result<()> {
        self.0.flush()
    }

    fn sync(&self) -> Result<()> {
        self.0.sync()
    }

    fn commit(&self, manifest: &Manifest, source: Option<&str>) -> Result<()> {
        self.0.commit(manifest, source)
    }
}

#[test]
fn a_file_that_changes_between_hashing_and_filing_is_an_error_and_no_object() {
    let content = snapdir_testkit::noise(1, 1 << 20);
    for script in ["printf other 1<>f", ": >f"] {
        let (dir, store) = (tempfile::tempdir().unwrap(), MemoryStore::default());
        fs::write(dir.path().join("f"), &content).unwrap();
        let writer = Meddling(store.writer(&Arc::default()).unwrap(), || sh(dir.path(), script));
        let error = stage_directory(dir.path(), &ScanOptions::default(), &writer, &Progress::default());
        assert_eq!(error.unwrap_err().class(), ErrorClass::Changed);
        assert_eq!(store.missing(&[ObjectId::of(&content)]).unwrap().len(), 1);
    }
}

#[test]
fn a_file_that_is_removed_or_replaced_after_it_was_listed_is_an_error() {
    for script in ["rm a b", "rm a b; mkfifo a b", "rm a b; ln -s x a; ln -s x b"] {
        let (dir, store, mut options) =
            (tempfile::tempdir().unwrap(), MemoryStore::default(), ScanOptions::default());
        options.jobs = 1;
        sh(dir.path(), "echo a >a; echo b >b");
        let writer = Meddling(store.writer(&Arc::default()).unwrap(), || sh(dir.path(), script));
        let error = stage_directory(dir.path(), &options, &writer, &Progress::default()).unwrap_err();
        assert_eq!(error.class(), ErrorClass::Changed, "{script}");
    }
}

#[test]
fn a_file_that_is_written_to_while_it_is_hashed_is_an_error() {
    const LEN: u64 = 128 << 20;
    let dir = tempfile::tempdir().unwrap();
    let file = File::create(dir.path().join("f")).unwrap();
    file.set_len(LEN).unwrap();
    // On a loaded machine a scan can pass before this thread runs, so only one that a write fell into counts.
    let overlapped = std::iter::repeat_with(|| {
        let progress = Progress::default();
        std::thread::scope(|scope| {
            let scan = scope.spawn(|| hash_directory(dir.path(), &ScanOptions::default(), &progress));
            while progress.bytes.get() < LEN / 2 && !scan.is_finished() {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
            file.write_all_at(b"x", 0).unwrap();
            (progress.bytes.get() < LEN).then(|| scan.join().unwrap())
        })
    });
    assert_eq!(overlapped.take(100).flatten().next().unwrap().unwrap_err().class(), ErrorClass::Changed);
}

#[test]
fn a_walk_that_fails_stops_the_hashing() {
    let (dir, progress, mut options) =
        (tempfile::tempdir().unwrap(), Progress::default(), ScanOptions::default());
    options.follow_symlinks = true;
    // Whatever the order of the listing, a large file is likely to come before the link.
    sh(dir.path(), "truncate -s 16G a b c d e f; ln -s nowhere m; truncate -s 16G u v w x y z");
    let error = hash_directory(dir.path(), &options, &progress).unwrap_err();
    assert!(error.to_string().contains("cannot follow"), "{error}");
    assert!(progress.bytes.get() < 16 << 30);
}
