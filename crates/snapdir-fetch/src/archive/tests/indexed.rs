//! Zip and 7z: their indexes, names, units and subsets.

use std::sync::Arc;

use super::support::{Memory, Shop, assert_fails, find, node, noting, read, read_as, read_with};
use crate::archive::{self, Chunk, Kind, Limits, Note, Options};
use crate::format::Layout;

/// A stored zip from a Windows tool, with `extra` on every directory entry.
fn zip(members: &[(&[u8], &[u8])], extra: &[u8]) -> Vec<u8> {
    let (mut data, mut directory) = (Vec::new(), Vec::new());
    for &(name, content) in members {
        let len = (content.len() as u32).to_le_bytes();
        let crc = crc32fast::hash(content).to_le_bytes();
        let common = [&[20, 0][..], &[0; 8], &crc, &len, &len, &(name.len() as u16).to_le_bytes()].concat();
        let (extra_len, offset) = ((extra.len() as u16).to_le_bytes(), (data.len() as u32).to_le_bytes());
        directory
            .extend([b"PK\x01\x02\x14\0", &common[..], &extra_len, &[0; 10], &offset, name, extra].concat());
        data.extend([b"PK\x03\x04", &common[..], &[0; 2], name, content].concat());
    }
    let count = (members.len() as u16).to_le_bytes();
    let (len, offset) = ((directory.len() as u32).to_le_bytes(), (data.len() as u32).to_le_bytes());
    [&data[..], &directory, b"PK\x05\x06\0\0\0\0", &count, &count, &len, &offset, &[0; 2]].concat()
}

fn names(data: &[u8], options: &Options) -> Vec<String> {
    read_with("x.zip", Memory::new(data), options).unwrap().into_keys().collect()
}

#[test]
fn zip_names_are_decoded_by_the_stated_rules() {
    let (options, notes) = noting();
    assert_eq!(names(&zip(&[(b"a\\b", b""), ("é".as_bytes(), b"")], b""), &options), ["a/b", "é"]);
    let field = [b"up\x08\0\x01", &crc32fast::hash(b"?").to_le_bytes()[..], "語".as_bytes()].concat();
    assert_eq!(names(&zip(&[(b"?", b""), (b"renamed", b"")], &field), &options), ["renamed", "語"]);
    assert_eq!(*notes.lock(), []);

    let shop = Shop::new(0);
    let upper: Vec<u8> = (0x80..=0xff).collect();
    shop.write("name", &upper);
    let wanted = String::from_utf8(shop.run("iconv -f CP437 -t UTF-8 name")).unwrap();
    assert_eq!(names(&zip(&[(&upper, b"")], b""), &options), [wanted]);
    assert!(matches!(&notes.lock()[..], [Note::Warning(text)] if text.contains("--zip-encoding")));

    // The second byte of this character is a backslash.
    let data = zip(&[(&shop.run("printf '表\\\\示' | iconv -t SHIFT_JIS"), b"")], b"");
    let options = Options { zip_encoding: Some("Shift-JIS".parse().unwrap()), ..Options::default() };
    assert_eq!(names(&data, &options), ["表/示"]);
}

#[test]
fn the_last_of_two_names_in_the_directory_wins_as_in_unzip() {
    let mut data = zip(&[(b"a", b"first"), (b"a", b"again")], b"");
    let shop = Shop::new(0);
    for _ in 0..2 {
        shop.write("x.zip", &data);
        assert_eq!(
            read("x.zip", &data).unwrap()["a"],
            node(Kind::File, 0o644, &shop.run("unzip -qo x.zip; cat a"))
        );
        let directory = find(&data, b"PK\x01\x02");
        data[directory..][..2 * 47].rotate_left(47);
    }
}

#[test]
fn the_entry_count_may_wrap_without_zip64() {
    let names: Vec<_> = (0..65_540).map(|n| n.to_string()).collect();
    let data = zip(&names.iter().map(|name| (name.as_bytes(), &b""[..])).collect::<Vec<_>>(), b"");
    let archive = archive::open(Layout::Zip, Arc::new(Memory::new(&data)), &Options::default()).unwrap();
    assert_eq!(archive.units(), 65_540_usize.div_ceil(512));
    let options =
        Options { limits: Limits { max_entries: 65_539, ..Limits::default() }, ..Options::default() };
    assert_fails(read_with("x.zip", Memory::new(&data), &options), "--max-entries");
}

#[test]
fn the_size_of_a_deflated_member_may_wrap_without_zip64() {
    // Blocks that end in a full flush can be repeated.
    let (zeros, mut blocks) = (vec![0; 1 << 20], Vec::with_capacity(1 << 20));
    let mut deflate = flate2::Compress::new(flate2::Compression::best(), false);
    deflate.compress_vec(&zeros, &mut blocks, flate2::FlushCompress::Full).unwrap();
    let (mut one, mut crc) = (crc32fast::Hasher::new(), crc32fast::Hasher::new());
    one.update(&zeros);
    (0..4097).for_each(|_| crc.combine(&one));
    let mut data = zip(&[(b"a", &[&blocks.repeat(4097)[..], b"\x03\0"].concat())], b"");
    let method = data.len() - 22 - 47 + 10;
    data[method] = 8;
    data[method + 6..][..4].copy_from_slice(&crc.finalize().to_le_bytes());
    data[method + 14..][..4].copy_from_slice(&(1_u32 << 20).to_le_bytes());

    let archive = archive::open(Layout::Zip, Arc::new(Memory::new(&data)), &Options::default()).unwrap();
    let (mut members, mut len) = (archive.open(0, None).unwrap(), 0);
    assert_eq!(members.next_member().unwrap().unwrap().size, None);
    while let Some(Chunk::Data(data)) = members.next_chunk().unwrap() {
        len += data.len() as u64;
    }
    assert_eq!(len, 4097 << 20);
}

#[test]
fn overlapping_zip_members_are_refused() {
    let mut data = zip(&[(b"a", b"same"), (b"b", b"same")], b"");
    let second_offset = find(&data, b"PK\x01\x02") + 47 + 42;
    data[second_offset] = 0;
    assert_fails(read("x.zip", &data), "overlaps");
}

#[test]
fn a_truncated_zip_does_not_pass_for_one_that_it_stores() {
    let data = zip(&[(b"inner.zip", &zip(&[(b"a", b"1")], b"")), (b"b", b"2")], b"");
    assert_fails(read("x.zip", &data[..data.len() - 30]), "truncated");
}

#[test]
fn a_zip_is_found_among_other_data_and_without_a_length() {
    let shop = Shop::new(400_000);
    for script in [
        "zip -qry a t; cat noise a.zip noise",
        "zip -qry -fz b t; cat noise b.zip",
        "cat noise a.zip >c.zip; zip -qA c.zip; cat c.zip",
        "zip -qry - t | cat",
        "bsdtar --format zip -cf - t",
        r"cp a.zip d.zip; printf 'PK\5\6 is in this long comment' | zip -qz d.zip; cat d.zip",
    ] {
        let tree = read_with("x.zip", Memory::piped(&shop.run(script)), &Options::default());
        assert_eq!(tree.expect(script), shop.tree("t"), "{script}");
    }
}

#[test]
fn a_split_zip_needs_all_its_parts() {
    let shop = Shop::new(400_000);
    shop.run("zip -qry -s 64k split t");
    let parts: Vec<_> =
        ["z01", "z02", "z03", "z04", "zip"].map(|suffix| shop.run(&format!("cat split.{suffix}"))).into();
    let input = Memory {
        parts: parts.iter().map(|part| part.len() as u64).collect(),
        ..Memory::new(&parts.concat())
    };
    assert_eq!(read_with("split.z01", input, &Options::default()).unwrap(), shop.tree("t"));
    assert_fails(read("split.z01", &parts[0]), "--parts");
    assert_fails(read("split.zip", &parts[4]), "--parts");
}

#[test]
fn unwanted_members_are_never_read() {
    let shop = Shop::new(2_000_000);
    let directories_and = |path: &str| {
        let mut tree = shop.tree("t");
        tree.retain(|name, (kind, ..)| name == path || *kind == Kind::Dir);
        tree
    };
    for (layout, script) in [(Layout::Zip, "zip -1ry out t"), (Layout::SevenZ, "7z a -mx1 -ms=off out.7z t")]
    {
        let input = Arc::new(Memory::new(&shop.make(script)));
        let options = Options { wanted: Some(Arc::new(|path, _| path == b"t/noise")), ..Options::default() };
        assert_eq!(read_as(layout, input.clone(), &options).unwrap(), directories_and("t/noise"));
        assert!(
            input.reads.lock().iter().map(|read| read.end - read.start).sum::<u64>() < 600_000,
            "{script}"
        );
    }
    for path in ["t/noise", "t/d/text"] {
        let options =
            Options { wanted: Some(Arc::new(move |name, _| name == path.as_bytes())), ..Options::default() };
        assert_eq!(
            read_with("x", Memory::new(&shop.make("7z a -mx1 out.7z t")), &options).unwrap(),
            directories_and(path)
        );
    }
}

#[test]
fn empty_archives_and_odd_7z_names_are_read() {
    let shop = Shop::new(0);
    assert_eq!(read("x", &zip(&[], b"")).unwrap().len(), 0);
    assert_eq!(read("x", &shop.make("mkdir none; cd none; 7z a ../out.7z; cd ..")).unwrap().len(), 0);
    let data = shop.make(r"echo 1 >$'t/caf\351'; echo 2 >'t/a\b'; echo 3 >t/語; 7z a -snl out.7z t");
    assert_eq!(read("x", &data).unwrap(), shop.tree("t"));
}

#[test]
fn encryption_and_missing_methods_are_refused_by_name() {
    let shop = Shop::new(1000);
    for (script, words) in [
        ("zip -P secret out text", "zip encryption (in text) is not supported"),
        ("7z a -psecret -mem=AES256 out.zip text", "AES encryption (in text) is not supported"),
        ("7z a -mm=PPMd out.zip text", "PPMd (in text) is not supported"),
        ("7z a -psecret out.7z text", "AES encryption is not supported"),
        ("7z a -psecret -mhe out.7z text", "AES encryption is not supported"),
        ("7z a -m0=Deflate64 out.7z text", "not supported; use --no-extract"),
    ] {
        assert_fails(read("x", &shop.make(script)), words);
    }
}

#[test]
fn stated_sizes_are_checked_against_the_limits_at_once() {
    let shop = Shop::new(3_000_000);
    let (zip, sevenz) = (shop.make("zip -1ry out t"), shop.make("7z a -mx1 -md=4m out.7z t"));
    for (limits, flag, inputs) in [
        (Limits { max_size: Some(1000), ..Limits::default() }, "--max-size", &[&zip, &sevenz][..]),
        (Limits { max_entries: 3, ..Limits::default() }, "--max-entries", &[&zip, &sevenz]),
        (Limits { max_index: 0, ..Limits::default() }, "--max-index", &[&zip, &sevenz]),
        (Limits { max_window: 1 << 20, ..Limits::default() }, "--max-window", &[&sevenz]),
    ] {
        let options = Options { limits, ..Options::default() };
        inputs.iter().for_each(|data| assert_fails(read_with("x", Memory::new(data), &options), flag));
    }
}
