//! How a name and the first bytes decide the layout.

use std::sync::Arc;

use super::support::{Memory, Shop, assert_fails, noting};
use crate::archive::{Options, Result};
use crate::format::{self, Format};
use crate::input::Input;

fn detect(name: &str, data: &[u8], options: &Options) -> Result<String> {
    let input: Arc<dyn Input> = Arc::new(Memory::piped(data));
    format::detect(Some(name), &input, options).map(|layout| layout.to_string())
}

#[test]
fn the_name_and_the_bytes_decide_together() {
    let shop = Shop::new(1000);
    for (name, script, wanted, notices) in [
        ("X.TGZ", "tar cz t", "tar.gz", 0),
        ("x.tzst", "tar c t | pzstd", "tar.zst", 0),
        ("x.gz", "tar cz t", "tar.gz", 0),
        ("x.csv.gz", "gzip <text", "gzip", 0),
        ("x.bin", "xz <text", "xz", 0),
        ("x", "tar c -H v7 text", "tar", 0),
        ("x", "tar c -H pax text | lzma", "tar.lzma", 0),
        ("x.lzma", "lzma <text", "lzma", 0),
        ("x", "tar c -T /dev/null", "tar", 0),
        ("x.tar.gz", "bsdtar czf - -T /dev/null", "tar.gz", 0),
        ("x.tar", "head -c 1024 /dev/zero", "tar", 0),
        ("x", "cp text BZh91AY\\&SY; tar c BZh*", "tar", 0),
        ("x.tar.gz", "tar c t", "tar", 1),
        ("x.tar", "tar cJ t", "tar.xz", 1),
        ("x.NPZ", "zip -q - text", "raw", 0),
        ("x.bam", "bgzip <text", "raw", 0),
        ("x", "zip -q - text", "zip", 0),
    ] {
        let (options, notes) = noting();
        assert_eq!(detect(name, &shop.run(script), &options).unwrap(), wanted, "{name}: {script}");
        assert_eq!(notes.lock().len(), notices, "{name}: {script}");
    }
}

#[test]
fn a_file_that_only_resembles_an_archive_is_kept_whole() {
    let noise = snapdir_testkit::noise(5, 3000);
    let text_with_magic = [&[b'a'; 257][..], b"ustar  \0"].concat();
    for start in [
        &b"\x1f\x8b"[..],
        b"\x1f\x8b\x08\0",
        b"\x1f\x9d\x90",
        b"BZh9",
        b"PK",
        b"\x5d\0\0",
        b"P*M\x18",
        b"Rar!",
        &text_with_magic,
    ] {
        assert_eq!(detect("x", &[start, &noise].concat(), &Options::default()).unwrap(), "raw", "{start:?}");
    }
    for (name, len) in [("x", 0), ("x", 1024), ("x", 20_480), ("x.img", 10_240)] {
        assert_eq!(detect(name, &vec![0; len], &Options::default()).unwrap(), "raw");
    }
}

#[test]
fn a_conflict_names_both_formats_and_can_be_settled() {
    let data = Shop::new(10).run("tar c t | zstd");
    for words in ["name says tar.gz", "bytes say tar.zst", "--format NAME", "--force-format-from-magic"] {
        assert_fails(detect("x.tar.gz", &data, &Options::default()), words);
    }
    for options in [
        Options { format_from_magic: true, ..Options::default() },
        Options { hash_given: true, ..Options::default() },
        Options { format: "zstd".parse().ok(), ..Options::default() },
    ] {
        assert_eq!(detect("x.tar.gz", &data, &options).unwrap(), "tar.zst");
    }
}

#[test]
fn a_page_in_place_of_an_archive_is_described() {
    for (page, words) in [
        ("\n<!DOCTYPE html><html><title>\n Sign in\u{9b}</title>", "an HTML page: Sign in"),
        ("<?xml version=\"1.0\"?><Error><Message>Access Denied</Message>", "an XML document: Access Denied"),
        ("{\"status\": \"preparing\"}", "a JSON document"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "a Git LFS pointer"),
        ("Too many requests\n", "plain text: Too many requests"),
    ] {
        for name in ["x.tar.gz", "x.zip", "x.csv.xz", "x.7z", "x.rar"] {
            assert_fails(detect(name, page.as_bytes(), &Options::default()), words);
        }
        assert_eq!(detect("x.html", page.as_bytes(), &Options::default()).unwrap(), "raw");
    }
}

#[test]
fn formats_that_cannot_be_extracted_are_refused_by_name() {
    let shop = Shop::new(1000);
    for name in ["x", "x.tar.Z", "x.tar.gz"] {
        let data = shop.run("bsdtar -cZf - t");
        assert_fails(
            detect(name, &data, &Options::default()),
            ".Z (compress) format is not supported; use --no-extract",
        );
    }
    assert_fails(detect("x.rar", b"Rar!\x1a\x07\x01\0....", &Options::default()), "RAR");
}

#[test]
fn format_names_round_trip_and_suffixes_come_off() {
    for name in Format::NAMES {
        assert_eq!(name.parse::<Format>().unwrap().to_string(), *name);
    }
    assert_eq!("TGZ".parse::<Format>().unwrap().to_string(), "tar.gz");
    assert!("zip.gz".parse::<Format>().is_err());
    assert_eq!(
        ["x.csv.GZ", ".gz", "...gz", "x.zip"].map(format::without_codec_suffix),
        ["x.csv", ".gz", "...gz", "x.zip"]
    );
    assert_eq!(["x.1.tar.gz", "x.tgz", "x.npz"].map(format::without_archive_suffix), ["x.1", "x", "x.npz"]);
}
