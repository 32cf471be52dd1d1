//! Tar headers that the tools rarely write, the end of a tar, and its limits.

use std::sync::Arc;

use super::support::{Memory, Shop, assert_fails, noting, read, read_with};
use crate::archive::{self, Chunk, Kind, Note, Options};
use crate::format::Layout;

pub(super) fn seal(header: &mut [u8]) {
    header[148..156].fill(b' ');
    let sum: u32 = header[..512].iter().map(|&byte| u32::from(byte)).sum();
    header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
}

fn header(name: &str, flag: u8, size: u64) -> Vec<u8> {
    let mut header = tar_core::Header::new_gnu();
    header.set_path(name.as_bytes()).unwrap();
    header.set_mode(0o755).unwrap();
    header.set_size(size).unwrap();
    let mut block = header.as_bytes().to_vec();
    block[156] = flag;
    seal(&mut block);
    block
}

fn member(name: &str, flag: u8, data: &[u8]) -> Vec<u8> {
    let mut bytes = [&header(name, flag, data.len() as u64), data].concat();
    bytes.resize(bytes.len().next_multiple_of(512), 0);
    bytes
}

fn pax(flag: u8, records: &[&str]) -> Vec<u8> {
    let record = |text: &&str| {
        (0..).map(|len| (len, format!("{len} {text}\n"))).find(|(len, line)| line.len() == *len)
    };
    let mut block = member(
        "pax",
        flag,
        records.iter().map(|text| record(text).unwrap().1).collect::<String>().as_bytes(),
    );
    block[257..265].copy_from_slice(b"ustar\x0000");
    seal(&mut block);
    block
}

fn posix(mut member: Vec<u8>) -> Vec<u8> {
    member[257..265].copy_from_slice(b"ustar\x0000");
    seal(&mut member);
    member
}

fn tar(members: &[Vec<u8>]) -> Vec<u8> {
    [members.concat(), vec![0; 1024]].concat()
}

#[test]
fn odd_headers_give_the_tree_that_gnu_tar_extracts() {
    let mut signed = member("t/é", b'0', b"signed checksum");
    signed[148..156].fill(b' ');
    let sum: i32 = signed[..512].iter().map(|&byte| i32::from(byte.cast_signed())).sum();
    signed[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    let data = tar(&[
        member("a label", b'V', b""),
        member("t/", b'0', b""),
        header("t/sized/", b'5', 4096),
        header("t/old and sized/", 0, 1024),
        signed,
        member("././@LongLink", b'L', b"t/first\0"),
        member("././@LongLink", b'L', b"t/second\0junk"),
        member("t/short", b'7', b"contiguous"),
        pax(b'x', &[" path=t/by pax", "size=3", "mtime=-5.5", "uid=7", "VENDOR.key=a=b\nc"]),
        posix([header("t/short", b'0', 0), member("", b'0', b"abc").split_off(512)].concat()),
        member("t/twice", b'0', b"old"),
        member("t/twice", b'Q', b"new, and of an unknown type"),
        pax(b'g', &["path=t/global"]),
        posix(member("t/ignored", b'0', b"named by the global header")),
    ]);
    let shop = Shop::new(0);
    shop.write("x.tar", &data);
    shop.run("rm -r t; tar -xpf x.tar");
    assert_eq!(read("x", &data).unwrap(), shop.tree("t"));
}

#[test]
fn the_data_that_a_directory_or_a_pax_hard_link_states_may_be_there_or_not() {
    let mut link = header("link", b'1', 600);
    link[157] = b'a';
    let link = [pax(b'x', &["mtime=1"]), posix(link)].concat();
    let shop = Shop::new(0);
    for (tool, data) in [("tar", vec![]), ("bsdtar", vec![b'x'; 1024])] {
        let (first, dir) = (member("a", b'0', &[b'x'; 600]), header("dir/", b'0', 600));
        let archive = tar(&[first, link.clone(), data.clone(), dir, data, member("dir/last", b'0', b"here")]);
        shop.write("x.tar", &archive);
        shop.run(&format!("rm -rf a link dir; {tool} -xpf x.tar; cmp a link"));
        let mut tree = read("x.tar", &archive).unwrap();
        assert_eq!(tree.remove("link").unwrap().0, Kind::HardLink(b"a".to_vec()));
        assert_eq!(tree, shop.tree("a").into_iter().chain(shop.tree("dir")).collect());
    }
}

#[test]
fn links_and_special_files_are_told_apart() {
    let shop = Shop::new(10);
    let tree = read("x.tar", &shop.run("mkfifo pipe; ln text same; tar c text same pipe")).unwrap();
    assert_eq!(
        (&tree["same"].0, &tree["pipe"].0),
        (&Kind::HardLink(b"text".to_vec()), &Kind::Special("FIFO"))
    );
}

#[test]
fn sizes_over_8_gib_and_holes_need_no_memory() {
    let shop = Shop::new(0);
    shop.run("truncate -s 9G big; echo end >>big");
    for format in ["gnu", "pax"] {
        let input = Arc::new(Memory::new(&shop.run(&format!("tar -cS -H {format} big"))));
        let mut members =
            archive::open(Layout::Tar(None), input, &Options::default()).unwrap().open(0, None).unwrap();
        assert_eq!(members.next_member().unwrap().unwrap().size, Some((9 << 30) + 4));
        assert_eq!(members.next_chunk().unwrap(), Some(Chunk::Hole(9 << 30)));
        assert_eq!(members.next_chunk().unwrap(), Some(Chunk::Data("end\n".into())));
        assert_eq!(members.next_chunk().unwrap(), None);

        let start = Arc::new(Memory::new(&shop.run(&format!("head -c 2048 <(tar -c -H {format} big)"))));
        let mut members =
            archive::open(Layout::Tar(None), start, &Options::default()).unwrap().open(0, None).unwrap();
        assert_eq!(members.next_member().unwrap().unwrap().size, Some((9 << 30) + 4));
    }
}

#[test]
fn a_missing_end_marker_is_a_warning_only_if_nothing_can_have_been_cut() {
    let shop = Shop::new(0);
    let bare = member("a", b'0', b"whole");
    shop.write("bare", &bare);
    for input in [Memory::new(&bare), Memory::piped(&shop.run("gzip <bare"))] {
        let (options, notes) = noting();
        assert_eq!(read_with("x", input, &options).unwrap().len(), 1);
        assert!(matches!(&notes.lock()[..], [Note::Warning(text)] if text.contains("no end marker")));
    }
    for data in [bare, shop.run("lz4 -l <bare")] {
        assert_fails(read_with("x", Memory::piped(&data), &Options::default()), "may be truncated");
    }
    assert_fails(read("x.tar", b""), "truncated");
    assert_fails(read("x.tar", &tar(&[pax(b'x', &["path=a"])])), "no member follows");
}

#[test]
fn nothing_after_the_end_marker_goes_unnoticed() {
    let shop = Shop::new(100);
    let joined = shop.run("tar cz text; tar cz noise");
    assert_fails(read("x.tgz", &joined), "--ignore-zeros");
    let options = Options { ignore_zeros: true, ..Options::default() };
    assert_eq!(read_with("x.tgz", Memory::new(&joined), &options).unwrap().len(), 2);

    for script in ["tar c text; echo signature", "tar cz text; echo signature"] {
        let (options, notes) = noting();
        assert_eq!(read_with("x", Memory::new(&shop.run(script)), &options).unwrap(), shop.tree("text"));
        assert!(matches!(&notes.lock()[..], [Note::Warning(text)] if text.contains("ignored data")));
    }

    let mut zeroed = tar(&[member("a", b'0', b"1"), member("b", b'0', b"2")]);
    zeroed[1024..1536].fill(0);
    assert_fails(read("x.tar", &zeroed), "zeros in place of a header");
}

#[test]
fn stale_headers_that_fill_the_last_record_are_no_members() {
    let shop = Shop::new(0);
    let members: Vec<_> = (0..12).map(|number| member(&format!("t/{number}"), b'0', b"data")).collect();
    let whole = tar(&[&[member("t/", b'5', b"")], &members[..]].concat());
    let stale = &whole[whole.len() - 10240..10240];
    // The first stale block is a header in one case, and data in the other.
    for stale in [stale, &[&stale[512..], &[7; 512]].concat()] {
        let data = [&whole, stale].concat();
        shop.write("x.tar", &data);
        shop.run("rm -r t; tar -xpf x.tar");
        let (options, notes) = noting();
        assert_eq!(read_with("x", Memory::new(&data), &options).unwrap(), shop.tree("t"));
        assert!(matches!(&notes.lock()[..], [Note::Warning(text)] if text.contains("ignored data")));
    }
    let mut joined = [whole, tar(&[member("more", b'0', b"data")])].concat();
    joined.resize(2 * 10240, 0);
    assert_fails(read("x.tar", &joined), "--ignore-zeros");
}

#[test]
fn the_sparse_forms_of_star_give_the_file_that_gnu_tar_extracts() {
    let runs = b"00000002000 00000001000 00000010000 00000001000 00000020000 00000000000 ";
    let shop = Shop::new(0);
    for in_header in [true, false] {
        let mut head = posix(header("holes", b'S', if in_header { 1024 } else { 1536 }));
        head[452..464].copy_from_slice(b"00000020000 ");
        head[476..500].copy_from_slice(b"14000000000 14000000000 ");
        if !in_header {
            head.resize(1024, 0);
        }
        head[if in_header { 356 } else { 512 }..][..runs.len()].copy_from_slice(runs);
        seal(&mut head);
        let data = tar(&[head, snapdir_testkit::noise(1, 1024), member("after", b'0', b"more")]);
        shop.write("x.tar", &data);
        assert_eq!(shop.run("tar -xpf x.tar; stat -c %s holes"), b"8192\n");
        let tree = shop.tree("holes").into_iter().chain(shop.tree("after")).collect();
        assert_eq!(read("x.tar", &data).unwrap(), tree);
    }
}

#[test]
fn a_sparse_map_must_fit_its_data() {
    for map in ["0,4,2,4", "0,4,98,4", "0,4", "0,4,8,8"] {
        let records = ["GNU.sparse.size=100", &format!("GNU.sparse.map={map}")];
        assert_fails(
            read("x.tar", &tar(&[pax(b'x', &records), member("a", b'0', b"12345678")])),
            "sparse map",
        );
    }
}

#[test]
fn oversized_metadata_is_refused_before_it_is_read() {
    assert_fails(read("x.tar", &header("pax", b'x', 1 << 40)), "--max-metadata");
    assert_fails(read("x.tar", &header("name", b'L', 1 << 40)), "--max-path-length");
    let deep = format!("path={}", "a/".repeat(300));
    assert_fails(read("x.tar", &tar(&[pax(b'x', &[&deep]), member("a", b'0', b"")])), "--max-path-depth");
    let map = [
        pax(b'x', &["GNU.sparse.major=1", "GNU.sparse.realsize=1"]),
        member("a", b'0', &b"99999999999\n".repeat(50)),
    ];
    assert_fails(read("x.tar", &tar(&map)), "--max-metadata");
}
