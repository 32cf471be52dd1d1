//! Building trees from entries, cutting them down and comparing them.

use snapdir_core::{Change, Manifest, ObjectId, Patterns, TreeBuilder, TreeError, TreePath, diff};

fn path(text: &str) -> TreePath {
    TreePath::new(text.as_bytes()).unwrap()
}

fn add(tree: &mut TreeBuilder, name: &str, mode: u32, content: &str) -> Result<(), TreeError> {
    tree.add_file(path(name), mode, ObjectId::of(content.as_bytes()), content.len() as u64)
}

/// A tree of the space-separated `names`: files with one content, and directories if they end in a slash.
fn tree(names: &str) -> TreeBuilder {
    let mut tree = TreeBuilder::new();
    for name in names.split(' ') {
        if name.ends_with('/') { tree.add_dir(path(name), 0o755) } else { add(&mut tree, name, 0o644, "x") }
            .unwrap();
    }
    tree
}

fn paths(manifest: &Manifest) -> String {
    manifest.entries()[1..].iter().map(|entry| entry.path.to_string()).collect::<Vec<_>>().join(" ")
}

#[test]
fn paths_are_tidied_but_never_lead_out() {
    assert_eq!(path("/a//./b/").as_bytes(), b"a/b");
    for bad in ["..", "a/../b", "a\0b", &"x".repeat(TreePath::MAX_BYTES + 1)] {
        assert!(matches!(TreePath::new(bad.as_bytes()), Err(TreeError::BadPath { .. })));
    }
}

#[test]
fn implied_directories_are_755_and_the_last_entry_for_a_path_wins() {
    let mut tree = tree("a/b/c gone/");
    tree.add_dir(path("a"), 0o700).unwrap();
    add(&mut tree, "a/b/c", 0o600, "newer").unwrap();
    add(&mut tree, "gone", 0o644, "").unwrap();
    let manifest = tree.finish().unwrap();
    let found: Vec<_> =
        manifest.entries().iter().map(|entry| (entry.mode, entry.size, entry.is_dir())).collect();
    assert_eq!(
        found,
        [(0o755, 5, true), (0o700, 5, true), (0o755, 5, true), (0o600, 5, false), (0o644, 0, false)]
    );
}

#[test]
fn nothing_lies_below_a_file_or_a_symlink() {
    let mut tree = tree("file dir/child");
    tree.add_symlink(path("link"), ObjectId::of(b"/etc"), 4).unwrap();
    assert!(matches!(add(&mut tree, "link/a/b", 0o644, ""), Err(TreeError::ThroughSymlink { .. })));
    assert!(matches!(add(&mut tree, "file/a", 0o644, ""), Err(TreeError::Conflict { .. })));
    assert!(matches!(tree.add_symlink(path("dir"), ObjectId::of(b"/"), 1), Err(TreeError::Conflict { .. })));
    assert_eq!(paths(&tree.finish().unwrap()), "dir dir/child file link");
}

#[test]
fn sizes_that_overflow_are_an_error() {
    let mut tree = tree("a");
    tree.add_file(path("b"), 0o644, ObjectId::of(b""), u64::MAX).unwrap();
    assert!(matches!(tree.finish(), Err(TreeError::TooLarge)));
}

fn subset(include: &str, exclude: &str) -> Result<Manifest, TreeError> {
    let list = |text: &str| text.split_whitespace().map(str::to_owned).collect::<Vec<_>>();
    let all = tree("#n a.csv d/a.csv d/b.txt d/e/ d.x/d").finish()?;
    all.subset(&Patterns::new(&list(include), &list(exclude))?)
}

#[test]
fn patterns_are_those_of_gitignore_and_exclude_wins() {
    for (include, exclude, expected) in [
        ("*.csv", "", "a.csv d d/a.csv"),
        ("/a.csv", "", "a.csv"),
        ("./a.csv #n", "", "#n a.csv"),
        ("d/", "", "d d/a.csv d/b.txt d/e"),
        ("d", "d/*", "d.x d.x/d d"),
        ("**/e", "", "d d/e"),
        ("*.csv", "/d", "a.csv"),
        ("", "*.* !b.txt", "#n d d/b.txt d/e"),
        ("", "/d* !d/a.csv", "#n a.csv"),
    ] {
        assert_eq!(paths(&subset(include, exclude).unwrap()), expected, "{include} without {exclude}");
    }
    assert_eq!(subset("b.txt", "").unwrap().id(), tree("d/b.txt").finish().unwrap().id());
}

#[test]
fn a_pattern_that_is_broken_or_matches_nothing_is_an_error() {
    assert!(
        matches!(subset("*.csv *.tsv", ""), Err(TreeError::UnmatchedPattern { pattern }) if pattern == "*.tsv")
    );
    assert!(matches!(subset("", "[z-a]"), Err(TreeError::BadPattern { .. })));
}

#[test]
fn diff_finds_every_kind_of_change_even_under_equal_directory_hashes() {
    let old = tree("both content d/old flips link mode").finish().unwrap();
    let mut new = tree("both d/new flips/");
    add(&mut new, "content", 0o600, "y").unwrap();
    add(&mut new, "mode", 0o600, "x").unwrap();
    new.add_symlink(path("link"), ObjectId::of(b"x"), 1).unwrap();
    let new = new.finish().unwrap();
    assert_eq!(old.get(&path("d")), new.get(&path("d")));
    let sign = |change: Change<'_>| match change {
        Change::Added(_) => '+',
        Change::Removed(_) => '-',
        Change::Mode(..) => 'm',
        _ => '~',
    };
    let changes: Vec<_> =
        diff(&old, &new).map(|change| format!("{}{}", sign(change), change.path())).collect();
    assert_eq!(changes, ["~content", "+d/new", "-d/old", "-flips", "+flips", "~link", "mmode"]);
    assert_eq!(diff(&new, &new).count(), 0);
}
