//! Zip and 7z as they are published. The right tree always comes from a real tool's own extraction.

use std::os::unix::fs::FileExt;

use snapdir_testkit::http::{Content, Reply, Server};
use snapdir_testkit::noise;

use crate::archives::{assert_fetches, id_of, sandbox};
use crate::support::Sandbox;

#[test]
fn every_zip_form_gives_the_tree_that_its_tool_extracts() {
    let sandbox = sandbox();
    for (name, make, extract) in [
        ("plain.zip", "zip -ry $out t", "unzip"),
        ("zip64.zip", "zip -ry -fz $out t", "unzip"),
        ("streamed.zip", "zip -ry - t | cat >$out", "unzip"),
        ("no-dirs.zip", "zip -ryD $out t", "unzip"),
        ("bsd.zip", "bsdtar -acf $out t", "unzip"),
        ("among.zip", "cat t/noise plain.zip t/d/two* >$out", "! unzip -q"),
        ("script.zip", "cat t/d/numbers plain.zip >$out", "! unzip -q"),
        ("bzip2.zip", "zip -ry -Z bzip2 $out t", "unzip"),
        ("deflate64.zip", "7z a -snl -mm=Deflate64 $out t", "unzip"),
        ("lzma.zip", "7z a -snl -mm=LZMA $out t", "bsdtar -xpf"),
        ("xz.zip", "7z a -snl -mm=xz $out t", "bsdtar -xpf"),
    ] {
        sandbox.sh(&format!("out={name}; {make}")).ok();
        assert_fetches(&sandbox, name, &format!("{extract} ../{name}"));
    }
    sandbox.run(&["fetch", "among.zip"]).says("data before the zip").says("data after the zip");
    assert_fetches(&sandbox, "- <plain.zip", "unzip ../plain.zip");
    sandbox.sh("cat plain.zip | snapdir fetch -").prints(&id_of(&sandbox, "unzip ../plain.zip"));
}

#[test]
fn a_zip_member_may_be_zstd() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 5000 >a; zstd <a >a.zst; zip -X plain.zip a; mv a.zst a; zip -X0 x.zip a").ok();
    // No tool at hand writes it, so a stored member is given the method, CRC and size of its content.
    let (plain, mut zip) = (sandbox.read("plain.zip"), sandbox.read("x.zip"));
    for method in [8, zip.len() - 22 - 47 + 10] {
        zip[method] = 93;
        zip[method + 6..][..4].copy_from_slice(&plain[14..18]);
        zip[method + 14..][..4].copy_from_slice(&plain[22..26]);
    }
    sandbox.write("x.zip", zip);
    assert_fetches(&sandbox, "x.zip", "7z x ../x.zip");
}

#[test]
fn a_zip_may_have_more_than_65535_entries() {
    let sandbox = Sandbox::new();
    // Names in an mtree file need no files on disk.
    sandbox.sh("{ echo '#mtree'; seq -f './%.0f type=dir mode=755' 65600; } >list; bsdtar -acf x.zip @list; bsdtar -cf x.tar @list").ok();
    let id = sandbox.run(&["fetch", "x.zip"]).id();
    assert_eq!(sandbox.run(&["fetch", "x.tar"]).id(), id);
    sandbox.run(&["ls", &id]).ok().prints("65600");
}

#[test]
fn split_archives_are_read_through_parts() {
    let sandbox = sandbox();
    sandbox.sh("zip -ry -s 100k x t; 7z a -snl -v100k y.zip t; 7z a -snl -v100k z.7z t").ok();
    for parts in ["x.z0* x.zip", "y.zip.0*", "z.7z.0*"] {
        assert_fetches(&sandbox, &format!("--parts {parts}"), "cp -a ../t .");
    }
    sandbox.run(&["fetch", "x.zip"]).exits(1).says("--parts");
    sandbox.sh("snapdir fetch --parts x.zip x.z0*").says("out of order: x.zip is before x.z01");
    sandbox.sh("touch p1 p2 p10; snapdir fetch --parts p*").says("out of order: p10 is before p2");
    for first in ["y.zip.001", "z.7z.001"] {
        sandbox.run(&["fetch", first]).exits(3).says("--parts");
    }
}

#[test]
fn legacy_zip_names_are_cp437_unless_told_otherwise() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("echo 1 >a; name=$(printf 日本 | iconv -t SHIFT_JIS); cp a $name; LC_ALL=C zip x.zip $name")
        .ok();
    let named = |encoding| format!("cp ../a $(printf 日本 | iconv -t SHIFT_JIS | iconv -f {encoding})");
    assert_fetches(&sandbox, "x.zip", &named("CP437")).says("--zip-encoding");
    assert_fetches(&sandbox, "x.zip --zip-encoding shift-jis", &named("SHIFT_JIS"));
    assert_fetches(&sandbox, "x.zip --zip-encoding raw", "bsdtar -xpf ../x.zip || unzip ../x.zip");
}

#[test]
fn every_7z_form_gives_the_tree_that_7zip_extracts() {
    let sandbox = sandbox();
    for options in [
        "-m0=LZMA",
        "-m0=LZMA2 -ms=off",
        "-mf=BCJ",
        "-mf=BCJ2",
        "-mf=BCJ2 -ms=off",
        "-mx0",
        "-m0=PPMd",
        "-m0=BZip2",
        "-m0=Deflate",
    ] {
        sandbox.sh(&format!("rm -f x.7z; 7z a -snl {options} x.7z t")).ok();
        assert_fetches(&sandbox, "x.7z", "7z x -snl ../x.7z");
    }
}

#[test]
fn a_7z_may_follow_a_program_and_nothing_after_it_goes_unnoticed() {
    let sandbox = sandbox();
    sandbox
        .sh(r"7z a -snl -ms=off x t; cat x.7z x.7z >joined.7z; cat x.7z t/noise >signed.7z
              { printf 'MZ7z\274\257\047\034'; cat t/noise t/noise x.7z; } >x.exe")
        .ok();
    assert_fetches(&sandbox, "x.exe", "cp ../x.exe .");
    assert_fetches(&sandbox, "x.exe --format 7z", "7z x -snl ../x.exe");
    assert_fetches(&sandbox, "signed.7z", "7z x -snl ../signed.7z").says("data after the 7z");
    sandbox.run(&["fetch", "joined.7z"]).exits(3).says("joined");
}

/// A zip as DOS tools write it, of empty members that are deflated. Each has a name and an extra field.
fn dos_zip(members: &[(&[u8], &[u8])]) -> Vec<u8> {
    let (mut data, mut directory) = (Vec::new(), Vec::new());
    for (name, extra) in members {
        let lengths = [name.len(), extra.len()].map(|len| (len as u16).to_le_bytes()).concat();
        let shared = [b"\x14\0\0\0\x08\0\0\0\x21\0\0\0\0\0\x02\0\0\0\0\0\0\0", &lengths[..]].concat();
        let offset = (data.len() as u32).to_le_bytes();
        directory.extend([b"PK\x01\x02\x14\0", &shared[..], &[0; 10], &offset, name, extra].concat());
        data.extend([b"PK\x03\x04", &shared[..], name, extra, b"\x03\0"].concat());
    }
    let count = (members.len() as u16).to_le_bytes();
    let place = [directory.len(), data.len()].map(|len| (len as u32).to_le_bytes()).concat();
    [&data[..], &directory, b"PK\x05\x06\0\0\0\0", &count, &count, &place, b"\0\0"].concat()
}

#[test]
fn zips_from_windows_and_java_give_the_tree_that_unzip_extracts() {
    let sandbox = Sandbox::new();
    // The field's version, the CRC-32 of the name `a`, and the name that replaces it.
    let unicode_path = [b"up\x08\0\x01", &0xe8b7_be43_u32.to_le_bytes()[..], "語".as_bytes()].concat();
    sandbox.write("x.zip", dos_zip(&[(b"deflated/", b""), (br"d\e\f.txt", b""), (b"a", &unicode_path)]));
    // unzip warns of the backslashes.
    assert_fetches(
        &sandbox,
        "x.zip",
        "unzip ../x.zip || test $? = 1; test -f d/e/f.txt -a -f 語 -a -d deflated",
    );
}

#[test]
fn a_7z_goes_on_from_the_folders_that_are_done() {
    let sandbox = Sandbox::new();
    (0..8).for_each(|n| sandbox.write(&format!("t/{n}"), noise(n, 1 << 20)));
    sandbox.sh("7z a -mx1 -ms=off x t").ok();
    let content = Content::new(sandbox.read("x.7z"));
    let outage = sandbox.path("outage");
    sandbox.write("outage", "");
    let server = Server::start(move |request| {
        let range = request.range(content.bytes().len()).unwrap_or_default();
        if range.contains(&(15 << 19)) && outage.exists() {
            Reply::new(403, "")
        } else {
            content.reply(request)
        }
    });
    let fetch =
        format!("{} --workers 1 --jobs 1 --chunk-size 256KiB --no-adaptive-chunk-size", server.url("/x.7z"));
    sandbox.sh(&format!("snapdir fetch {fetch}")).exits(1).says("403");
    sandbox.sh("rm outage").ok();
    let before = server.bytes_sent();
    assert_fetches(&sandbox, &fetch, "7z x ../x.7z").says("resuming");
    assert!(server.bytes_sent() - before < 2 << 20, "{} bytes", server.bytes_sent() - before);
}

#[test]
fn a_7z_member_without_a_name_is_named_after_the_archive() {
    let sandbox = sandbox();
    sandbox.sh("tar cf t.tar t; 7z a -si x.tar.7z <t.tar").ok();
    assert_fetches(&sandbox, "x.tar.7z", "7z x ../x.tar.7z");
}

#[test]
fn a_zip_member_named_slash_leaves_the_root_alone() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 >a; : >_; chmod 600 _; zip x.zip _ a; printf '@ _\\n@=/\\n' | zipnote -w x.zip").ok();
    assert_fetches(&sandbox, "x.zip", "unzip ../x.zip || test $? = 2");
}

/// Writes a zip without Zip64 whose numbers wrap, as macOS does. Its members are holes of these sizes, named by
/// their index, and then `last`, which holds `hi`.
fn wrapped_zip(sandbox: &Sandbox, sizes: &[u64]) {
    let file = std::fs::File::create(sandbox.path("x.zip")).unwrap();
    let holes = sizes.iter().enumerate().map(|(index, &size)| (index.to_string(), size, "", 0));
    let (mut directory, mut at) = (Vec::new(), 0);
    for (name, size, content, crc) in holes.chain([("last".to_owned(), 2, "hi", 0xd893_2aac)]) {
        let numbers = [crc, size as u32, size as u32, name.len() as u32].map(u32::to_le_bytes).concat();
        let (shared, name) = ([b"\x14\0\0\0\0\0\0\0\x21\0", &numbers[..]].concat(), name.as_bytes());
        file.write_all_at(&[b"PK\x03\x04", &shared[..], name, content.as_bytes()].concat(), at).unwrap();
        directory
            .extend([b"PK\x01\x02\x14\0", &shared[..], &[0; 10], &(at as u32).to_le_bytes(), name].concat());
        at += 30 + name.len() as u64 + size;
    }
    let count = (sizes.len() as u16 + 1).to_le_bytes();
    let place = [directory.len() as u32, at as u32].map(u32::to_le_bytes).concat();
    file.write_all_at(&[&directory[..], b"PK\x05\x06\0\0\0\0", &count, &count, &place, b"\0\0"].concat(), at)
        .unwrap();
}

#[test]
fn the_offsets_of_a_zip_may_pass_4_gib_without_zip64() {
    let sandbox = Sandbox::new();
    for sizes in [&[3 << 30; 3][..], &[5 << 30], &[1, 9 << 30, 2, 3, 4 << 30, 3 << 30]] {
        wrapped_zip(&sandbox, sizes);
        assert_fetches(&sandbox, "x.zip --include last", "printf hi >last");
    }
}
