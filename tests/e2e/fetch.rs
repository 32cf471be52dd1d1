//! The main job: one source becomes a snapshot. The right tree is the one that the archive was made of.

use std::io::Write;
use std::process::Stdio;

use snapdir_testkit::http::{Content, Reply, Server};
use snapdir_testkit::nginx::Nginx;

use crate::support::{Run, SAMPLE_ID, Sandbox};

const OTHER_ID: &str = "1111111111111111111111111111111111111111111111111111111111111111";

/// The sample tree in `v`, and `www/v.tar.gz`.
fn packed() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    sandbox.sh("mkdir www; tar -C v -czf www/v.tar.gz .").ok();
    sandbox
}

fn serve(sandbox: &Sandbox, file: &str) -> Server {
    Server::serving(&Content::new(sandbox.read(file)))
}

#[track_caller]
fn assert_no_snapshot(sandbox: &Sandbox) {
    assert_eq!(sandbox.run(&["list", "--json"]).json()["snapshots"], serde_json::json!([]));
}

#[test]
fn every_format_from_nginx_gives_the_tree_that_was_packed() {
    let sandbox = packed();
    sandbox.write("v/large", snapdir_testkit::noise(1, 3 << 20));
    sandbox
        .sh("chmod 644 v/large; ln -s foo.txt v/link; tar -C v -cf www/v.tar .; (cd v; zip -qry ../www/v.zip .)
             cd www; gzip -kf v.tar; zstd -q v.tar; xz -k0 v.tar; lz4 -q v.tar v.tar.lz4; bzip2 -k1 v.tar")
        .ok();
    let (id, nginx) = (sandbox.run(&["id", "v"]).id(), Nginx::start(&sandbox.path("www")));
    for suffix in ["tar", "tar.gz", "tar.zst", "tar.xz", "tar.lz4", "tar.bz2", "zip"] {
        let (url, store) = (nginx.url(&format!("/v.{suffix}")), format!("store-{suffix}"));
        assert_eq!(sandbox.run(&["fetch", &url, "--store", &store, "-o", suffix]).id(), id, "{suffix}");
        sandbox.assert_same_tree("v", suffix);
    }
}

#[test]
fn a_path_a_file_url_and_standard_input_give_the_same() {
    let sandbox = packed();
    let url = format!("file://{}", sandbox.path("www/v.tar.gz").display());
    assert_eq!(sandbox.run(&["fetch", "www/v.tar.gz"]).id(), SAMPLE_ID);
    assert_eq!(sandbox.run(&["fetch", &url]).id(), SAMPLE_ID);
    assert_eq!(sandbox.sh("cat www/v.tar.gz | snapdir fetch -").id(), SAMPLE_ID);
    assert_eq!(sandbox.sh("cd v; zip -qr ../v.zip .; cat ../v.zip | snapdir fetch -").id(), SAMPLE_ID);
}

#[test]
fn fetching_again_adds_no_object_and_leaves_no_scratch() {
    let sandbox = packed();
    let files = || sandbox.sh("cd ../store; find . -type f -printf '%p %s\\n' | sort").ok().stdout;
    sandbox.run(&["fetch", "www/v.tar.gz"]).id();
    let before = files();
    sandbox.run(&["fetch", "www/v.tar.gz"]).id();
    assert_eq!(files(), before);
    assert!(!before.contains("partial") && !before.contains(".tmp"), "{before}");
}

#[test]
fn redirects_and_a_proxy_from_the_environment_are_followed() {
    let sandbox = packed();
    let content = Content::new(sandbox.read("www/v.tar.gz"));
    let proxy = Server::start(move |request| match &*request.target {
        "http://data.invalid/latest.tar.gz" => Reply::redirect("/files/7"),
        "http://data.invalid/files/7" => content.reply(request),
        _ => Reply::new(404, ""),
    });
    let mut fetch = sandbox.command(&["fetch", "http://data.invalid/latest.tar.gz"]);
    assert_eq!(Run::of(fetch.env("http_proxy", proxy.url("/"))).id(), SAMPLE_ID);
}

#[test]
fn a_single_file_is_named_by_the_flag_the_url_or_the_server() {
    let sandbox = Sandbox::new();
    let server = Server::start(|request| {
        let reply = Reply::new(200, "a,b\n");
        if request.target.ends_with("?named") {
            return reply.header("Content-Disposition", "attachment; filename=\"../server.csv\"");
        }
        reply
    });
    for (target, flags, name) in [
        ("/typed.csv?named", &["--name", "flag.csv"][..], "flag.csv"),
        ("/two%20words.csv?named", &[], "two words.csv"),
        ("/1234?named", &[], "server.csv"),
        ("/1234", &[], "1234"),
        ("/", &[], "download"),
    ] {
        let id = sandbox.run(&[&["fetch", &server.url(target)], flags].concat()).id();
        assert_eq!(sandbox.run(&["cat", &id, name]).ok().stdout, "a,b\n", "{target}");
    }
}

#[test]
fn a_compressed_file_loses_its_suffix_unless_it_is_kept_whole() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir plain whole; echo a,b >plain/x.csv; gzip <plain/x.csv >whole/x.csv.gz").ok();
    let id = |dir| sandbox.run(&["id", dir]).id();
    assert_eq!(sandbox.run(&["fetch", "whole/x.csv.gz"]).id(), id("plain"));
    assert_eq!(sandbox.run(&["fetch", "whole/x.csv.gz", "--no-extract"]).id(), id("whole"));
}

#[test]
fn a_name_that_disagrees_with_the_bytes_is_an_error_with_two_ways_out() {
    let sandbox = packed();
    sandbox.sh("cp www/v.tar.gz v.tar.xz; cp www/v.tar.gz nameless").ok();
    let refusal = sandbox.run(&["fetch", "v.tar.xz"]).exits(1).says("tar.xz").says("tar.gz");
    refusal.says("--format").says("--force-format-from-magic");
    assert_eq!(sandbox.run(&["fetch", "v.tar.xz", "--format", "tar.gz"]).id(), SAMPLE_ID);
    assert_eq!(sandbox.run(&["fetch", "v.tar.xz", "--force-format-from-magic"]).id(), SAMPLE_ID);
    sandbox.run(&["fetch", "v.tar.xz", "--format", "tar.gz", "--force-format-from-magic"]).exits(2);
    assert_eq!(sandbox.run(&["fetch", "nameless"]).id(), SAMPLE_ID);
}

#[test]
fn a_truncated_or_damaged_archive_commits_no_manifest() {
    let sandbox = packed();
    let whole = sandbox.read("www/v.tar.gz");
    let mut wrong_crc = whole.clone();
    wrong_crc[whole.len() - 6] ^= 1;
    for bytes in [&whole[..whole.len() / 2], &whole[..whole.len() - 1], &wrong_crc] {
        sandbox.write("bad.tar.gz", bytes);
        sandbox.run(&["fetch", "bad.tar.gz", "-o", "out"]).exits(3).says("bad.tar.gz");
    }
    assert_no_snapshot(&sandbox);
    assert!(!sandbox.path("out").exists());
}

#[test]
fn a_wrong_id_shows_both_and_commits_nothing() {
    let sandbox = packed();
    let run = sandbox.run(&["fetch", "www/v.tar.gz", "--id", OTHER_ID, "--tag", "v", "-o", "out"]);
    run.exits(3).says(OTHER_ID).says(SAMPLE_ID);
    assert_no_snapshot(&sandbox);
    assert!(!sandbox.path("out").exists());
}

#[test]
fn an_id_that_the_store_has_makes_no_request() {
    let sandbox = packed();
    let server = serve(&sandbox, "www/v.tar.gz");
    sandbox.run(&["stage", "v"]).id();
    let typed = format!("{} ", SAMPLE_ID.to_uppercase());
    let run = sandbox.run(&["fetch", &server.url("/v.tar.gz"), "--id", &typed, "-o", "out"]);
    assert_eq!(run.says("was not contacted").id(), SAMPLE_ID);
    assert_eq!(server.connections(), 0);
    sandbox.assert_same_tree("v", "out");
}

#[test]
fn an_unusable_destination_fails_before_any_request() {
    let sandbox = packed();
    let server = serve(&sandbox, "www/v.tar.gz");
    for dir in ["v/foo.txt/out", &"n".repeat(255)] {
        assert_ne!(sandbox.run(&["fetch", &server.url("/v.tar.gz"), "-o", dir]).code, Some(0));
    }
    assert_eq!(server.connections(), 0);
}

#[test]
fn stripping_gives_the_tree_below_and_says_what_it_drops() {
    let sandbox = packed();
    sandbox.sh("echo x >README; tar -cf top.tar v README").ok();
    let run = sandbox.run(&["fetch", "top.tar", "--strip-components", "1", "--tag", "v"]);
    assert_eq!(run.says("README").id(), SAMPLE_ID);
    sandbox.sh("tar -cf dot.tar ./v").ok();
    assert_eq!(sandbox.run(&["fetch", "dot.tar", "--strip-components", "1"]).says("'./'").id(), SAMPLE_ID);
    sandbox.run(&["cat", "v", "foo.txt"]).ok().prints("foo");
    sandbox.run(&["fetch", "top.tar", "--strip-components", "9"]).exits(1).says("--strip-components 9");
}

#[test]
fn an_entry_that_would_leave_the_tree_is_named() {
    let sandbox = packed();
    sandbox
        .sh("(cd v/a; tar -Pcf ../../dots.tar ../foo.txt)
             ln -s v link; tar -cf through.tar link; tar -rf through.tar link/foo.txt")
        .ok();
    sandbox.run(&["fetch", "dots.tar"]).exits(1).says("../foo.txt");
    sandbox.run(&["fetch", "through.tar"]).exits(1).says("link/foo.txt").says("symlink");
    assert_no_snapshot(&sandbox);
}

#[test]
fn wrong_guesses_say_what_to_type() {
    let sandbox = packed();
    sandbox.run(&["fetch"]).exits(2).says("snapdir fetch https://");
    sandbox.run(&["fetch", "v"]).exits(2).says("snapdir stage v");
    sandbox.run(&["fetch", "example.org/v.tar.gz"]).exits(4).says("https://example.org/v.tar.gz");
    sandbox.run(&["fetch", "www/v.tar.gz", "out"]).exits(2).says("-o out");
    sandbox.run(&["fetch", "www/v.tar.gz", "v"]).exits(2).says("-o v");
    sandbox.run(&["fetch", "www/v.tar.gz", "--id", "dc6023"]).exits(2).says("64 hex digits");
    sandbox.run(&["fetch", "www/v.tar.gz", "--name", "../x"]).exits(2).says("-o DIR");
}

#[test]
fn json_says_how_the_snapshot_came() {
    let sandbox = packed();
    let server = serve(&sandbox, "www/v.tar.gz");
    let fetch = || sandbox.run(&["fetch", "--json", &server.url("/v.tar.gz")]).ok().json();
    let result = |outcome, downloaded| serde_json::json!({"id": SAMPLE_ID, "size": 22, "files": 5, "outcome": outcome, "downloaded": downloaded});
    assert_eq!(fetch(), result("downloaded", sandbox.read("www/v.tar.gz").len()));
    assert_eq!(fetch(), result("unchanged", 0));
}

#[test]
fn bytes_of_a_local_file_that_are_read_again_count_once() {
    let sandbox = crate::archives::sandbox();
    sandbox.sh("tar cf x.tar t; zip -ry0 x t; 7z a -mx0 -ms=off x t").ok();
    for name in ["x.tar", "x.zip", "x.7z"] {
        let result = sandbox.run(&["fetch", "--json", name]).ok().json();
        assert_eq!(result["downloaded"], sandbox.read(name).len(), "{name}");
    }
}

#[test]
fn a_slow_fetch_reports_in_plain_lines_unless_it_is_quiet() {
    let sandbox = packed();
    let start = |flags: &[&str]| {
        let mut child =
            sandbox.command(&[&["fetch", "-"], flags].concat()).stdin(Stdio::piped()).spawn().unwrap();
        child.stdin.as_ref().unwrap().write_all(&sandbox.read("www/v.tar.gz")).unwrap();
        (child.stderr.take().unwrap(), child)
    };
    let ((silence, quiet), (lines, loud)) = (start(&["--quiet"]), start(&[]));
    let mut lines = std::io::BufRead::lines(std::io::BufReader::new(lines));
    for line in lines.by_ref().take(2).map(Result::unwrap) {
        assert!(
            line.contains("downloaded") && line.contains("extracted") && !line.contains('\x1b'),
            "{line}"
        );
    }
    assert_eq!([Run::wait(loud).id(), Run::wait(quiet).id()], [SAMPLE_ID; 2]);
    assert_eq!(std::io::read_to_string(silence).unwrap(), "");
}
