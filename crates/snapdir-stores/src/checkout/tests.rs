//! What the command line cannot reach. The rest is tested end to end.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::Arc;

use snapdir_core::store::MemoryStore;
use snapdir_core::{Hashed, ObjectId, TreeBuilder, TreePath};

use super::*;

/// Commits a snapshot whose entries all claim to be one byte long. A name that ends in `@` is a symlink.
fn snapshot(store: &MemoryStore, entries: &[(&str, &[u8])]) -> Manifest {
    let (writer, mut tree) = (store.writer(&Arc::default()).unwrap(), TreeBuilder::new());
    for (name, content) in entries {
        writer.put_hashed(&Hashed::new(content)).unwrap();
        let (path, hash) = (TreePath::new(name.as_bytes()).unwrap(), ObjectId::of(content));
        if name.ends_with('@') {
            tree.add_symlink(path, hash, 1)
        } else {
            tree.add_file(path, 0o644, hash, 1)
        }
        .unwrap();
    }
    let manifest = tree.finish().unwrap();
    writer.commit(&manifest, None).unwrap();
    manifest
}

fn check_out(store: &MemoryStore, manifest: &Manifest, dir: &Path) -> Result<CheckoutReport> {
    let options = CheckoutOptions { replace_stored: true, ..CheckoutOptions::default() };
    checkout(store, manifest, dir, &options, &Progress::default())
}

fn differences(dir: &Path, manifest: &Manifest) -> Vec<String> {
    compare(dir, manifest, 2, &Progress::default()).unwrap().iter().map(ToString::to_string).collect()
}

#[test]
fn the_hash_decides_the_content_whatever_size_is_recorded() {
    let (store, scratch) = (MemoryStore::default(), tempfile::tempdir().unwrap());
    let (dir, large) = (scratch.path().join("out"), snapdir_testkit::noise(1, 1 << 20));
    let entries = [("empty", &b""[..]), ("large", &large), ("twin", &large), ("small", b"foo\n")];
    let manifest = snapshot(&store, &entries);
    assert_eq!(check_out(&store, &manifest, &dir).unwrap().written, 4);
    assert!(entries.iter().all(|(name, content)| fs::read(dir.join(name)).unwrap() == *content));
    assert!(check_out(&store, &manifest, &dir).unwrap().matched);
}

#[test]
fn compare_names_each_difference_in_manifest_order() {
    let (store, scratch) = (MemoryStore::default(), tempfile::tempdir().unwrap());
    let dir = scratch.path().join("out");
    let manifest =
        snapshot(&store, &[("a/x", b"1"), ("a.b", b"2"), ("gone", b"3"), ("kind", b"a.b"), ("l@", b"a")]);
    check_out(&store, &manifest, &dir).unwrap();
    assert_eq!(differences(&dir, &manifest), [""; 0]);
    fs::write(dir.join("a/x"), "9").unwrap();
    fs::set_permissions(dir.join("a.b"), fs::Permissions::from_mode(0o444)).unwrap();
    fs::rename(dir.join("gone"), dir.join("new")).unwrap();
    fs::remove_file(dir.join("kind")).unwrap();
    symlink("a.b", dir.join("kind")).unwrap();
    assert_eq!(
        differences(&dir, &manifest),
        [
            "mode     a.b (is 444, should be 644)",
            "changed  a/x",
            "missing  gone",
            "changed  kind",
            "extra    new"
        ]
    );
}

#[test]
fn a_directory_moves_on_from_a_stored_snapshot_but_not_from_an_edit() {
    let (store, scratch) = (MemoryStore::default(), tempfile::tempdir().unwrap());
    let dir = scratch.path().join("out");
    let old = snapshot(&store, &[("a", b"1"), ("b", b"2"), ("old/c", b"3")]);
    let new = snapshot(&store, &[("a", b"4"), ("b", b"5")]);
    check_out(&store, &old, &dir).unwrap();
    assert_eq!(check_out(&store, &new, &dir).unwrap().removed, 2);
    assert_eq!(differences(&dir, &new), [""; 0]);

    // Half of each is an edit, unless a work folder shows that a checkout was cut short there.
    fs::write(dir.join("a"), "1").unwrap();
    assert!(check_out(&store, &old, &dir).is_err());
    fs::create_dir(dir.join(destination::WORK)).unwrap();
    fs::write(dir.join("mine"), "6").unwrap();
    assert!(check_out(&store, &old, &dir).is_err());
    fs::remove_file(dir.join("mine")).unwrap();
    check_out(&store, &old, &dir).unwrap();
    assert_eq!(differences(&dir, &old), [""; 0]);
}

#[test]
fn entries_that_no_file_system_holds_are_all_named_and_nothing_is_left() {
    let (store, scratch) = (MemoryStore::default(), tempfile::tempdir().unwrap());
    let (file, nested, target) = ("f".repeat(300), "d".repeat(300) + "/x", vec![b't'; 1 << 20]);
    let entries =
        [(&file[..], &b""[..]), (&nested, b""), ("empty@", b""), ("nul@", b"a\0b"), ("long@", &target)];
    let error =
        check_out(&store, &snapshot(&store, &entries), &scratch.path().join("out")).unwrap_err().to_string();
    for name in [&file, &nested[..300], "empty@", "nul@", "long@"] {
        assert!(error.contains(&format!("\n  {name}: ")), "{error}");
    }
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}

#[test]
fn paths_longer_than_the_system_takes_and_the_name_of_the_work_folder_are_ordinary() {
    let (store, scratch) = (MemoryStore::default(), tempfile::tempdir().unwrap());
    let deep = ("d".repeat(200) + "/").repeat(30) + "x";
    let manifest = snapshot(&store, &[(&deep, b"1"), (".snapdir-partial/x", b"2")]);
    check_out(&store, &manifest, scratch.path()).unwrap();
    assert_eq!(differences(scratch.path(), &manifest), [""; 0]);
    assert_eq!(fs::read(scratch.path().join(".snapdir-partial/x")).unwrap(), b"2");
}

#[test]
fn preflight_finds_a_name_too_long_for_the_sibling_and_leaves_nothing() {
    let (scratch, options) = (tempfile::tempdir().unwrap(), CheckoutOptions::default());
    preflight(&scratch.path().join("new/parents/out"), &options).unwrap();
    let error = preflight(&scratch.path().join("new").join("n".repeat(250)), &options).unwrap_err();
    assert!(error.to_string().contains("too long"), "{error}");
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}
