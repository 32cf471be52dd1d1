//! The text of a manifest, against the vectors of `spec/manifest.md` and random trees.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use snapdir_core::{Kind, Manifest, ObjectId, StoreError, TreeBuilder, TreePath};

pub(crate) fn vector(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../spec/vectors/manifest").join(name)
}

/// The two columns of an index, which must have a line for each file in `folder`.
fn index(name: &str, folder: &str) -> Vec<(String, String)> {
    let text = fs::read_to_string(vector(name)).unwrap();
    assert_eq!(text.lines().count(), fs::read_dir(vector(folder)).unwrap().count());
    text.lines().map(|line| line.split_once("  ").unwrap()).map(|(a, b)| (a.into(), b.into())).collect()
}

fn read(text: &[u8]) -> Result<Manifest, StoreError> {
    Manifest::read(&ObjectId::of(text), &mut &text[..])
}

#[test]
fn valid_vectors_have_their_ids_and_print_as_they_were() {
    for (id, name) in index("ids.txt", "valid") {
        let text = fs::read(vector(&name)).unwrap();
        for manifest in [read(&text).unwrap(), Manifest::parse(&text).unwrap()] {
            assert_eq!(
                (manifest.id().to_string(), manifest.to_bytes()),
                (id.clone(), text.clone()),
                "{name}"
            );
        }
    }
}

#[test]
fn invalid_vectors_are_refused_for_their_own_fault() {
    for (name, reason) in index("reasons.txt", "invalid") {
        let text = fs::read(vector(&name)).unwrap();
        for error in [read(&text).unwrap_err().to_string(), Manifest::parse(&text).unwrap_err().to_string()] {
            assert!(error.contains(&reason), "{name}: {error}");
        }
    }
}

#[test]
fn comments_are_dropped_only_from_what_a_person_hands_in() {
    let text = fs::read(vector("valid/sample.manifest")).unwrap();
    let annotated = [b"# a note\n\n", &text[..], b"\n"].concat();
    assert_eq!(Manifest::parse(&annotated).unwrap().id(), ObjectId::of(&text));
    assert!(matches!(read(&annotated), Err(StoreError::Manifest(_))));
}

#[test]
fn a_manifest_under_another_id_is_damage() {
    let text = fs::read(vector("valid/sample.manifest")).unwrap();
    assert!(matches!(Manifest::read(&ObjectId::of(b""), &mut &text[..]), Err(StoreError::Integrity { .. })));
}

#[test]
fn mutation_yields_an_error_or_a_canonical_manifest_that_stays_in_its_tree() {
    let samples = index("ids.txt", "valid").into_iter().map(|(_, name)| fs::read(vector(&name)).unwrap());
    snapdir_testkit::mutate(&samples.collect::<Vec<_>>(), |text| {
        let lenient = Manifest::parse(text);
        let Ok(manifest) = read(text) else { return };
        assert_eq!(lenient.unwrap(), manifest);
        assert_eq!(manifest.to_bytes(), text);
        for entry in &manifest.entries()[1..] {
            assert!(entry.path.as_path().components().all(|c| matches!(c, std::path::Component::Normal(_))));
            assert!(manifest.get(&entry.path.parent().unwrap()).unwrap().is_dir());
        }
    });
}

type Listed = (TreePath, Kind, u32, u8);

/// Trees whose names are made of the bytes that matter to order and quoting.
fn trees() -> impl Strategy<Value = Vec<Listed>> {
    let name = prop::collection::vec(prop::sample::select(&b"a.0 \"\\#\t\n\r\x7f\xc3\xa9"[..]), 1..3)
        .prop_filter("a name", |name| name != b"." && name != b"..");
    let path = prop::collection::vec(name, 1..4).prop_map(|names| TreePath::new(&names.join(&b'/')).unwrap());
    let what = (prop::sample::select(&[Kind::File, Kind::Dir, Kind::Symlink][..]), 0..=0o7777u32, 0..4u8);
    prop::collection::btree_map(path, what, 0..40).prop_map(|all: BTreeMap<_, _>| {
        let is_parent = |path: &TreePath| all.keys().any(|other| other != path && other.starts_with(path));
        let kind_of = |path, kind| if is_parent(path) { Kind::Dir } else { kind };
        all.iter()
            .map(|(path, &(kind, mode, byte))| (path.clone(), kind_of(path, kind), mode, byte))
            .collect()
    })
}

fn build(entries: &[Listed]) -> Manifest {
    let mut tree = TreeBuilder::new();
    for (path, kind, mode, byte) in entries.iter().cloned() {
        match kind {
            Kind::Dir => tree.add_dir(path, mode),
            Kind::File => tree.add_file(path, mode, ObjectId::of(&[byte]), 1),
            _ => tree.add_symlink(path, ObjectId::of(&[byte]), 1),
        }
        .unwrap();
    }
    tree.finish().unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(snapdir_testkit::seed()),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn printing_and_parsing_round_trip(entries in trees()) {
        let manifest = build(&entries);
        prop_assert_eq!(&read(&manifest.to_bytes()).unwrap(), &manifest);
        for (path, kind, ..) in &entries {
            prop_assert_eq!(manifest.get(path).map(|entry| entry.kind), Some(*kind));
            let below = manifest.entries().iter().filter(|entry| entry.path.starts_with(path));
            prop_assert!(manifest.subtree(path).iter().eq(below));
        }
    }

    #[test]
    fn the_id_does_not_depend_on_the_order_of_entries(
        (entries, shuffled) in trees().prop_flat_map(|all| (Just(all.clone()), Just(all).prop_shuffle()))
    ) {
        prop_assert_eq!(build(&entries).id(), build(&shuffled).id());
    }
}
