//! Random trees, packed by GNU tar, bsdtar and zip, fetch to the ID of the tree itself.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::support::Sandbox;

const NAME_PARTS: &[&[u8]] = &[
    b"a",
    b"B",
    b"b",
    b".x",
    b" ",
    b"-",
    b"\\",
    b"*",
    b"'",
    b"\"",
    b"\n",
    b"\t",
    b"=",
    b"0123456789012345678901234567890123456789",
    "é".as_bytes(),
    "語".as_bytes(),
    b"\xff",
];

fn name(rng: &mut Rng) -> PathBuf {
    let parts: Vec<_> = (0..rng.usize(1..6)).map(|_| *rng.choice(NAME_PARTS).unwrap()).collect();
    OsStr::from_bytes(&parts.concat()).into()
}

fn grow(rng: &mut Rng, dir: &Path, depth: u32, files: &mut Vec<PathBuf>) {
    fs::create_dir(dir).unwrap();
    for _ in 0..rng.usize(0..9) {
        let path = dir.join(name(rng));
        match rng.u8(0..10) {
            _ if path.symlink_metadata().is_ok() => {}
            0..3 if depth < 3 => grow(rng, &path, depth + 1, files),
            3 => {
                symlink(Path::new(rng.choice(["", "..", "/", "a/"]).unwrap()).join(name(rng)), path).unwrap()
            }
            4 if !files.is_empty() => fs::hard_link(rng.choice(&*files).unwrap(), path).unwrap(),
            _ => {
                // Around the sizes of a tar block, and of the largest packed object.
                let len = rng.choice([0, 1, 511, 512, 513, 9000, 262_143, 262_144, 300_000]).unwrap();
                let pattern = snapdir_testkit::noise(rng.u64(..4), rng.choice([7, 100_000]).unwrap());
                fs::write(&path, &pattern.repeat(len / pattern.len() + 1)[..len]).unwrap();
                fs::set_permissions(&path, fs::Permissions::from_mode(0o400 | rng.u32(..=0o7777))).unwrap();
                files.push(path);
            }
        }
    }
    fs::set_permissions(dir, fs::Permissions::from_mode(0o700 | rng.u32(..=0o1777))).unwrap();
}

#[test]
fn random_trees_fetch_to_their_own_id() {
    for seed in (0..12).map(|round| snapdir_testkit::seed().wrapping_mul(1000).wrapping_add(round)) {
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir root").ok();
        grow(&mut Rng::with_seed(seed), &sandbox.path("root/t"), 0, &mut Vec::new());
        let id = sandbox.run(&["id", "root"]).id();
        for (name, pack, options) in [
            ("gnu.tar.gz", "tar czf $out -H gnu t", ""),
            ("pax.tar", "tar cf $out -H pax .", ""),
            ("bsd.tar.zst", "LC_ALL=C bsdtar -cf - t | zstd >$out", ""),
            // Without the option, a name that is not UTF-8 would be read as CP437.
            ("x.zip", "zip -ry -nw $out t", "--zip-encoding raw"),
        ] {
            sandbox.sh(&format!("out=../{name}; cd root; {pack}")).ok();
            let jobs = [1, 2, 32][seed as usize % 3];
            let fetched = sandbox.sh(&format!("snapdir fetch {name} {options} --jobs {jobs}"));
            assert_eq!(fetched.id(), id, "seed {seed}: {pack}");
        }
    }
}
