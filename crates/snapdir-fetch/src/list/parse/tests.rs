use snapdir_core::{Diagnose, ErrorClass};
use snapdir_testkit::mutate;

use super::*;
use crate::{Origin, Source};

const SHA: &str = "b5bb9d8014a0f9b1d61e21e796d78dccdf1352f23cd32812f4850b878ae4944c";
const MD5: &str = "d3b07384d113edec49eaa6238ad5ff00";

/// Puts the hashes in place of `$S` and `$M`, and their upper-case forms in place of `$US` and `$UM`.
fn filled(text: &str) -> String {
    let text = text.replace("$US", &SHA.to_uppercase()).replace("$UM", &MD5.to_uppercase());
    text.replace("$S", SHA).replace("$M", MD5)
}

/// `URL|folder|path|sha256|md5`
fn shown(source: &Source) -> String {
    let path = source.path.as_ref().map(ToString::to_string).unwrap_or_default();
    let (sha256, md5) = (source.digests.sha256().unwrap_or(""), source.digests.md5().unwrap_or(""));
    format!("{source}|{}|{path}|{sha256}|{md5}", source.folder)
}

fn based(text: &str) -> Result<Vec<Source>, Failure> {
    Checksums::parse(filled(text).as_bytes())?.sources(&"http://h/d/".parse().unwrap())
}

#[track_caller]
fn assert_refused(error: &Failure, start: &str) {
    assert!(error.to_string().starts_with(start), "{error}");
    assert_eq!(error.class(), ErrorClass::Usage);
}

#[test]
fn a_line_gives_its_url_path_and_digests() {
    for (line, expected) in [
        ("http://h/a", "http://h/a|.|||"),
        ("\u{200b} http://h/a?x=1#top\u{a0}", "http://h/a?x=1|.|||"),
        ("http://h/a\t\tdir/two  words.txt\t", "http://h/a|.|dir/two  words.txt||"),
        ("http://h/a *b SHA256:$US md5=$UM", "http://h/a|.|b|$S|$M"),
        ("http://h/a sha256: $S", "http://h/a|.||$S|"),
        ("http://h/a md5:$M b c", "http://h/a|.|b c||$M"),
        ("http://h/a track #1.wav # live", "http://h/a|.|track #1.wav||"),
        ("http://h/a md5:$M #old", "http://h/a|.|||$M"),
        ("http://h/a #old", "http://h/a|.|||"),
        ("\"http://h/a b\" \"x # $M\" md5:$M", "http://h/a%20b|.|x # $M||$M"),
        ("http://h/a 'tis 12:30.txt", "http://h/a|.|'tis 12:30.txt||"),
        (r"http://h/a .\train\a.txt", "http://h/a|.|train/a.txt||"),
        ("http://h/a train/", "http://h/a|train|train||"),
        ("http://h/w_1,h_2/a;md5=$M", "http://h/w_1,h_2/a;md5=$M|.|||"),
        ("URL\tFile name\nhttp://h/a\tb", "http://h/a|.|b||"),
        ("http://h/a .", "http://h/a|.|.||"),
        ("file:///data/a%20b", "/data/a b|.|||"),
    ] {
        let sources = parse_list(filled(line).as_bytes()).unwrap();
        assert_eq!(shown(&sources[0]), filled(expected), "{line}");
    }
}

#[test]
fn a_bad_line_is_refused_with_its_number() {
    for (line, start) in [
        ("url size", "'url' is not a URL"),
        ("URL,Path", "this is a row of a CSV file"),
        ("\"http://h/a\";\"b\"", "this is a row of a CSV file"),
        ("http://h/a?v=1,b,md5:$M", "this is a row of a CSV file"),
        ("http://h/a /data/b", "'/data/b' is no path inside"),
        (r"http://h/a C:\data\b", "'C:/data/b' is no path inside"),
        ("http://h/a ~/b", "'~/b' is no path inside"),
        ("-", "'-' is not a URL"),
        ("$S  a.txt", "'b5bb"),
        ("http://h/a ../b", "the path '../b' is refused"),
        ("http://h/a $S", "the URL is followed by a hash"),
        ("http://h/a b $M", "the URL is followed by a hash"),
        ("http://h/a http://h/b", "the URL is followed by a second URL"),
        ("http://h/a\tb\t1234", "the URL is followed by a further column"),
        ("http://h/a b sha256:$M", "'d3b0"),
        ("http://h/a b sha512:$S$S", "this hash is neither"),
        ("http://h/a b md5:$M c", "'c' follows the path"),
        ("path\turl", "these are the headings of other columns"),
        ("<!DOCTYPE html>", "this is a web page"),
    ] {
        let error = parse_list(filled(&format!("# list\r\n\r\n{line}\r\n")).as_bytes()).unwrap_err();
        assert_refused(&error, &format!("line 3: {start}"));
    }
    assert_refused(&parse_list(b"# caf\xe9\nhttp://h/a caf\xe9").unwrap_err(), "line 2: this is not UTF-8");
    assert_refused(&parse_list(b"# nothing\n").unwrap_err(), "it names no download");
}

#[test]
fn parts_are_urls_or_paths() {
    let parts = parse_parts("\u{feff}# pieces\r\nmy x.aa\r\n\r\n\"x.ab\" # last\r\n".as_bytes()).unwrap();
    assert_eq!(parts, [Origin::Path("my x.aa".into()), Origin::Path("x.ab".into())]);
}

#[test]
fn every_style_of_checksum_names_its_file() {
    let signed = "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n$S  a\n\
                  -----BEGIN PGP SIGNATURE-----\n\niQIz\n=abcd\n-----END PGP SIGNATURE-----\n";
    for (text, expected) in [
        ("$S  a", "a|.||$S|"),
        ("$UM *./sub/a b#1.txt", "sub/a%20b%231.txt|sub|||$M"),
        ("$M\tsub\\a", "sub/a|sub|||$M"),
        ("$M\u{a0} a", "a|.|||$M"),
        (r"\$S  a\\b\nc", "a%5Cb%0Ac|.||$S|"),
        ("SHA256 (a (1) = b) = $S", "a%20%281%29%20%3D%20b|.||$S|"),
        (r"\MD5 (a\nb) = $M", "a%0Ab|.|||$M"),
        ("SHA2-256(a)= $US", "a|.||$S|"),
        ("SHA512 (a) = $S$S\nMD5 (a) = $M\nSHA256 (./a) = $S", "a|.||$S|$M"),
        (signed, "a|.||$S|"),
    ] {
        let sources: Vec<_> = based(text).unwrap().iter().map(shown).collect();
        assert_eq!(sources, [filled(&format!("http://h/d/{expected}"))], "{text}");
    }
}

#[test]
fn a_bad_checksum_is_refused_with_its_number() {
    for (line, start) in [
        ("$S0  b", "'b5bb"),
        ("$S$S  b", "this hash is neither"),
        ("SHA3-256 (b) = $S", "this hash is neither"),
        ("SHA256 (b) = $M", "'d3b0"),
        ("$M$M  a", "one download is given two values"),
        ("$S  ../b", "the path '../b' is refused"),
        ("$S  /home/me/b", "'/home/me/b' is no name"),
        (r"\$S  b\t", "the name has an unknown escape"),
    ] {
        assert_refused(&based(&format!("$S  a\n{line}")).unwrap_err(), &format!("line 2: {start}"));
    }
}

#[test]
fn a_source_gets_the_checksum_of_the_longest_end_of_its_path() {
    let apply = |sums: &str, list: &str| {
        let mut sources = parse_list(list.as_bytes()).unwrap();
        Checksums::parse(filled(sums).as_bytes())?.apply(&mut sources)?;
        Ok::<_, Failure>(sources[0].digests.sha256().is_some())
    };
    assert!(apply("$M  a b\n$S  x/a b", "http://h/v1/x/a%20b").unwrap());
    assert!(!apply("$M  a b\n$S  x/a b", "http://h/v1/xx/a%20b").unwrap());
    assert!(apply("$S  /home/me/a\n$M  b", "http://h/a").unwrap());
    assert!(apply("$M  a\n$S  b", "http://h/get?id=2 b").unwrap());
    assert!(apply("$S", "http://h/a").unwrap() && apply("$S  -", "http://h/a").unwrap());
    assert_refused(&apply("$S  x/a\n$M  y/a", "http://h/a").unwrap_err(), "lines 1 and 2 could both");
    assert_refused(&apply("$S  a", "http://h/a\nhttp://h/b").unwrap_err(), "it has no line for 'b'");
    assert_refused(&apply("$S", "http://h/a\nhttp://h/b").unwrap_err(), "it has no line for 'a'");
}

fn samples(text: &str) -> [Vec<u8>; 2] {
    let text = filled(text);
    [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
}

fn assert_explained(error: &Failure) {
    let message = error.to_string();
    assert!(message.starts_with("line ") || message.starts_with("it "), "{message}");
    assert!(!message.contains(char::is_control), "{message:?}");
}

#[test]
fn mutation_of_a_list_gives_sources_or_a_line_number() {
    let text = "\u{feff}# é\r\nhttp://h/a\t\"b c\" sha256:$S # d\n'http://h/é' *x/ md5:$M\nfile:///a .\n";
    mutate(&samples(text), |bytes| {
        match parse_list(bytes) {
            Ok(sources) => assert!(sources.iter().all(|source| source.parts != [Origin::Stdin])),
            Err(error) => assert_explained(&error),
        }
        parse_parts(bytes).err().inspect(assert_explained);
    });
}

#[test]
fn mutation_of_checksums_never_leaves_the_base_url_or_a_file_unchecked() {
    let base = "http://h/d/".parse().unwrap();
    mutate(&samples("$S  ./a/é\r\n\\$M *b\\nc\nSHA256 (x/./y) = $S\n"), |bytes| {
        match Checksums::parse(bytes).and_then(|sums| sums.sources(&base)) {
            Ok(sources) => sources.iter().for_each(|source| {
                assert!(source.to_string().starts_with("http://h/d/") && !source.digests.is_empty());
            }),
            Err(error) => assert_explained(&error),
        }
    });
}
