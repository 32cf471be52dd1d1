//! Damaged and hostile archives: each is refused by name, in little memory, and leaves no snapshot.

use crate::archives::{assert_fetches, edit_header, sandbox};
use crate::support::{Run, Sandbox};

/// Fetches under a memory cap of 1 GiB, and asserts a failure that commits nothing.
#[track_caller]
fn refused(sandbox: &Sandbox, args: &str, code: i32) -> Run {
    let run =
        sandbox.sh(&format!("ulimit -v 1048576; snapdir --store fresh --jobs 2 fetch {args}")).exits(code);
    assert_eq!(sandbox.sh("find fresh/.manifests -type f || true").stdout, "", "{args}");
    run
}

#[test]
fn a_truncated_or_altered_archive_exits_3() {
    let sandbox = sandbox();
    sandbox.sh("tar cf x.tar t; for tool in gzip zstd xz bzip2; do $tool -1k x.tar; done; lz4 x.tar x.tar.lz4; zip -ry x t; 7z a -mx1 x t").ok();
    for suffix in ["tar", "tar.gz", "tar.zst", "tar.xz", "tar.bz2", "tar.lz4", "zip", "7z"] {
        let mut bytes = sandbox.read(&format!("x.{suffix}"));
        let middle = bytes.len() / 2;
        sandbox.write(&format!("cut.{suffix}"), &bytes[..middle]);
        refused(&sandbox, &format!("cut.{suffix}"), 3).says("truncated");
        if suffix != "tar" {
            sandbox.write(&format!("end.{suffix}"), &bytes[..bytes.len() - 1]);
            refused(&sandbox, &format!("end.{suffix}"), 3);
            bytes[middle] ^= 4;
            sandbox.write(&format!("flip.{suffix}"), bytes);
            refused(&sandbox, &format!("flip.{suffix}"), 3).says("damaged");
        }
    }
}

#[test]
fn an_entry_that_would_leave_the_tree_is_named() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("mkdir outside; echo x >f; ln f g; ln -s ../outside link
             tar cPf up.tar --transform 's,^,a/../../outside/,' f
             bsdtar -Pacf up.zip -s ',^,../outside/,' f
             tar cf through.tar link; tar rf through.tar --transform 's,^,link/,' f
             bsdtar -acf through.zip @through.tar
             tar cPf hard.tar --transform 's,^f$,../f,RS' f g")
        .ok();
    for (name, path) in [
        ("up.tar", "../outside/f"),
        ("up.zip", "../outside/f"),
        ("through.tar", "link/f"),
        ("through.zip", "link/f"),
        ("hard.tar", "../f"),
    ] {
        refused(&sandbox, &format!("{name} -o out"), 1).says(path);
    }
    assert_eq!(sandbox.sh("find outside -mindepth 1; test ! -e out").ok().stdout, "");
}

#[test]
fn no_name_puts_control_codes_on_the_terminal() {
    let sandbox = Sandbox::new();
    sandbox
        .sh(r#"name=$(printf 'a\033[2J\302\233\007'); mkfifo "$name"; tar cf fifo.tar a*; rm a*; echo x >"$name"
               tar cPf up.tar --transform 's,^,../,' a*; bsdtar -acf x.zip --options zip:encryption --passphrase b a*"#)
        .ok();
    for name in ["fifo.tar", "up.tar", "x.zip"] {
        let run = sandbox.run(&["fetch", "--verbose", name]).says("[2J");
        assert!(!run.stderr.contains(|c: char| c.is_control() && c != '\n'), "{run:?}");
    }
}

#[test]
fn each_limit_is_named_and_can_be_raised() {
    let sandbox = sandbox();
    sandbox.sh("tar cf x.tar -H pax t; zip -ry x t; 7z a -snl x t; zstd -k x.tar; xz -k x.tar").ok();
    for (flag, low, names) in [
        ("--max-path-length", "10", &["x.tar", "x.zip", "x.7z"][..]),
        ("--max-path-depth", "2", &["x.tar", "x.zip", "x.7z"]),
        ("--max-entries", "3", &["x.tar", "x.zip", "x.7z"]),
        ("--max-size", "200000", &["x.tar", "x.zip", "x.7z"]),
        ("--max-metadata", "10", &["x.tar"]),
        ("--max-index", "0", &["x.zip", "x.7z"]),
        ("--max-window", "1000", &["x.tar.zst", "x.tar.xz", "x.7z"]),
    ] {
        for name in names {
            // The second time, it finds the progress of the first.
            for _ in 0..2 {
                refused(&sandbox, &format!("{name} {flag} {low}"), 1).says(flag);
            }
            assert_fetches(&sandbox, &format!("{name} {flag} 100000000 --store fresh"), "cp -a ../t .");
            sandbox.sh("rm -rf fresh").ok();
        }
    }
}

#[test]
fn the_default_limits_stop_what_no_real_archive_asks_for() {
    let sandbox = Sandbox::new();
    sandbox
        .sh(r#"echo x >f; tar cf pax.tar -H pax f; tar cf name.tar --transform "s,^,$(printf %0200d 1)," f
               tar cf deep.tar --transform "s,^,$(printf 'a/%.0s' $(seq 1000))," f; lzma <f >f.lzma"#)
        .ok();
    refused(&sandbox, "deep.tar", 1).says("--max-path-depth");
    for (name, flag) in [("pax.tar", "--max-metadata"), ("name.tar", "--max-path-length")] {
        edit_header(&sandbox, name, |header| header.set_size(4 << 30));
        refused(&sandbox, name, 1).says(flag);
    }
    let mut lzma = sandbox.read("f.lzma");
    lzma[1..5].fill(0xff);
    sandbox.write("f.lzma", lzma);
    refused(&sandbox, "f.lzma", 1).says("--max-window");
}

#[test]
fn a_window_that_memory_cannot_hold_is_an_error_and_no_crash() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 1000 | zstd --long=31 >x.zst").ok();
    sandbox.sh("seq 1000 | 7z a -six -m0=PPMd:mem=1500m x.7z").ok();
    for name in ["x.zst", "x.7z"] {
        refused(&sandbox, name, 1).says("not enough memory");
    }
}

#[test]
fn max_size_stops_a_bomb_and_counts_holes() {
    let sandbox = Sandbox::new();
    sandbox.write("bomb.zst", {
        sandbox.sh("head -c 64M /dev/zero | zstd >one").ok();
        sandbox.read("one").repeat(2000)
    });
    sandbox.sh("truncate -s 1T hole; tar cSf hole.tar hole; rm hole").ok();
    for name in ["bomb.zst", "hole.tar"] {
        refused(&sandbox, &format!("{name} --max-size 5M"), 1).says("--max-size");
    }
}

#[test]
fn overlapping_zip_members_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 1000 >a; cp a b; zip -X x.zip a b").ok();
    let mut zip = sandbox.read("x.zip");
    // The last directory entry ends with its offset and a name of one byte.
    let offset = zip.len() - 22 - 5;
    zip[offset..][..4].fill(0);
    sandbox.write("x.zip", zip);
    refused(&sandbox, "x.zip", 3).says("overlaps");
}

#[test]
fn a_page_in_place_of_an_archive_is_quoted() {
    let sandbox = Sandbox::new();
    sandbox.write("x.zip", "<!DOCTYPE html><title>Sign in</title>");
    refused(&sandbox, "x.zip", 1).says("HTML page: Sign in");
}

/// Has bsdtar write `archive` with `count` empty files, whose paths `seq` makes of `pattern`.
fn of_names(sandbox: &Sandbox, archive: &str, pattern: &str, count: u32) {
    sandbox
        .sh(&format!(
            "{{ echo '#mtree'; seq -f './{pattern} type=file mode=644' {count}; }} >list; bsdtar -acf {archive} @list"
        ))
        .ok();
}

#[test]
fn paths_that_imply_a_gigabyte_of_directories_are_refused() {
    let sandbox = Sandbox::new();
    for name in ["x.tar.gz", "x.zip"] {
        of_names(&sandbox, name, &format!("%.0f{}", "/abcdefghijklmno".repeat(250)), 2500);
        refused(&sandbox, name, 1).says("--max-metadata");
    }
}

#[test]
fn a_repeated_path_counts_as_an_entry_each_time() {
    let sandbox = Sandbox::new();
    sandbox.sh(": >f; tar cf x.tar --hard-dereference f f f f").ok();
    refused(&sandbox, "x.tar --max-entries 3", 1).says("--max-entries");
}

#[test]
fn a_tree_that_memory_cannot_hold_is_an_error_and_no_crash() {
    let sandbox = Sandbox::new();
    of_names(&sandbox, "x.tar.gz", &format!("%.0f{}", "/a".repeat(24)), 40_000);
    // A lower cap than elsewhere, so that a debug build reaches it soon.
    sandbox
        .sh("ulimit -d 130000; snapdir --jobs 2 fetch x.tar.gz")
        .exits(1)
        .says("not enough memory")
        .says("--max-entries");
}

#[test]
#[ignore = "needs root, to mount a tmpfs"]
fn a_bomb_stops_before_the_disk_is_full() {
    let sandbox = Sandbox::new();
    sandbox.sh("yes | head -c 16M | zstd >one; for n in $(seq 100); do cat one; done >large.zst; mkdir small mnt").ok();
    (0..600).for_each(|n| sandbox.write(&format!("small/{n}"), snapdir_testkit::noise(n, 40_000)));
    sandbox.sh("tar cf small.tar small").ok();
    for name in ["large.zst", "small.tar"] {
        let script = format!(
            "mount -t tmpfs -o size=16M none mnt; snapdir --store mnt/store fetch {name} || echo exit $?
             head -c 100000 /dev/zero >mnt/room"
        );
        let run = Run::of(sandbox.program("unshare").args(["--mount", "sh", "-ec", &script]));
        run.ok().prints("exit 75").says("almost full");
    }
}

#[test]
fn max_size_counts_hard_links_and_all_sources_together() {
    let sandbox = Sandbox::new();
    sandbox.sh("head -c 1000 /dev/zero >a; ln a b; ln a c; tar cf x.tar a b c").ok();
    for sources in ["x.tar", "a b c"] {
        refused(&sandbox, &format!("{sources} --max-size 2999"), 1).says("--max-size");
        assert_fetches(&sandbox, &format!("{sources} --max-size 3000"), "cp ../[abc] .");
    }
}

#[test]
fn zips_that_were_joined_do_not_pass_for_one_of_them() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 >a; echo 2 >b; zip a.zip a; zip b.zip b; cat a.zip b.zip >x.zip; head -c -30 x.zip >cut.zip").ok();
    for name in ["x.zip", "cut.zip"] {
        refused(&sandbox, name, 3).says("several zips joined");
    }
}
