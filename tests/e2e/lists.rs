//! One snapshot of many downloads, from nginx.

use std::collections::HashSet;

use rustix::process::Signal;
use snapdir_testkit::http::{Content, Reply, Server};
use snapdir_testkit::nginx::Nginx;
use snapdir_testkit::noise;

use crate::support::{Run, Sandbox, signal, wait_until};

/// A sandbox whose folder `www` is served. `$U` stands for its URL in scripts.
pub(crate) struct Site {
    pub(crate) here: Sandbox,
    pub(crate) nginx: Nginx,
}

impl Site {
    /// Runs `script` in `www`.
    pub(crate) fn of(script: &str) -> Self {
        let here = Sandbox::new();
        here.sh(&format!("mkdir www; cd www; {script}")).ok();
        Self { nginx: Nginx::start(&here.path("www")), here }
    }

    pub(crate) fn sh(&self, script: &str) -> Run {
        self.here.sh(&format!("U={}\n{script}", self.nginx.url("")))
    }

    /// The targets of the requests that `work` makes, sorted.
    pub(crate) fn requests(&self, work: impl FnOnce() -> Run) -> Vec<String> {
        let before = self.nginx.log().len();
        work();
        let mut targets: Vec<_> =
            self.nginx.log().into_iter().skip(before).map(|logged| logged.target).collect();
        targets.sort();
        targets
    }
}

const FILES: &str = "mkdir sub; echo a >a.txt; echo b | gzip >b.gz; echo c >'sub/two words.txt'";
const ARCHIVES: &str = "mkdir -p t/d u/d; echo 1 >t/d/one; echo 2 >u/d/two
    tar -czf t.tar.gz -C t .; (cd u; zip -qr ../u.zip .); echo x,y | gzip >x.csv.gz";

#[test]
fn several_urls_or_a_list_of_one_are_kept_as_published() {
    let site = Site::of(FILES);
    let id = site.sh("snapdir fetch $U/a.txt $U/b.gz -o out; cmp out/b.gz www/b.gz").id();
    assert_eq!(site.sh("mkdir both; cp www/a.txt www/b.gz both; snapdir id both").id(), id);
    site.sh("echo $U/b.gz | snapdir fetch --list - -o one; cmp one/b.gz www/b.gz").ok();
}

#[test]
fn a_list_saved_on_windows_gives_paths_and_checks_hashes() {
    let site = Site::of(FILES);
    let sha256 = site.sh("sha256sum <www/a.txt | cut -c-64 | tr a-f A-F").ok().stdout;
    let list = format!(
        "\u{feff}# data\n\n$U/a.txt\tsha256:{sha256}$U/b.gz?v=1 ./b.gz\n$U/sub/two%20words.txt  sub\\two words.txt\n"
    );
    let list = list.replace("$U", &site.nginx.url("")).replace('\n', "\r\n");
    site.here.write("list", list.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    site.sh("snapdir fetch --list list -o out").ok();
    site.here.assert_same_tree("www", "out");

    site.sh("echo changed >www/a.txt; snapdir fetch --list list")
        .exits(3)
        .says("a.txt: the SHA-256 does not");
    site.sh("printf '%s\\n' $U/a.txt '' oops >bad; snapdir fetch --list bad")
        .exits(2)
        .says("bad: line 3: 'oops'");
}

#[test]
fn the_output_of_sha256sum_and_md5sum_is_a_list() {
    let site = Site::of(&format!(r#"{FILES}; echo d >'back\slash'; echo e >"$(printf 'new\nline')""#));
    let id = site.sh("snapdir id www").id();
    for (n, tool) in
        ["sha256sum", "sha256sum -b", "sha256sum --tag", "md5sum", "md5sum --tag"].iter().enumerate()
    {
        let script = format!(
            "(cd www; find . -type f -exec {tool} {{}} +) >sums
             snapdir fetch --store store{n} --checksums sums --base-url $U"
        );
        assert_eq!(site.sh(&script).id(), id, "{tool}");
    }
    assert_eq!(site.sh("mv sums www; snapdir fetch --checksums $U/sums --base-url $U/").id(), id);
    let subset = || site.sh("snapdir fetch --checksums www/sums --base-url $U --include a.txt").ok();
    assert_eq!(site.requests(subset), ["/a.txt"]);
}

#[test]
fn checksums_check_urls_without_making_a_list_of_one() {
    let site = Site::of(&format!("{ARCHIVES}; sha256sum t.tar.gz u.zip >SUMS"));
    assert_eq!(
        site.sh("snapdir fetch $U/t.tar.gz --checksums $U/SUMS").id(),
        site.sh("snapdir id www/t").id()
    );
    let unlisted =
        || site.sh("snapdir fetch $U/u.zip $U/x.csv.gz --checksums www/SUMS").exits(2).says("'x.csv.gz'");
    assert!(site.requests(unlisted).is_empty());
    site.sh("echo >>www/u.zip; snapdir fetch $U/u.zip --checksums $U/SUMS").exits(3).says("SHA-256");
    site.sh("snapdir fetch $U/u.zip --checksums $U/none").exits(4).says("no checksums");
}

#[test]
fn extract_unpacks_each_archive_into_its_path() {
    let site = Site::of(ARCHIVES);
    let files = |list: &str| {
        let script = format!(
            "printf '%s\\n' {list} | snapdir fetch --list - --extract -fo out >id; cd out; find . -type f | sort"
        );
        site.sh(&script).ok().stdout.replace('\n', " ")
    };
    assert_eq!(files("$U/t.tar.gz $U/u.zip $U/x.csv.gz"), "./t/d/one ./u/d/two ./x.csv ");
    assert_eq!(files(r#""$U/t.tar.gz ." "$U/u.zip ." "$U/x.csv.gz .""#), "./d/one ./d/two ./x.csv ");
    assert_eq!(files(r#""$U/t.tar.gz a/" "$U/u.zip a/" "$U/x.csv.gz a/""#), "./a/d/one ./a/d/two ./a/x.csv ");
    assert_eq!(files(r#""$U/t.tar.gz a/b" "$U/x.csv.gz y""#), "./a/b/d/one ./y ");
    site.sh("cd www; mkdir v; cp t.tar.gz v; md5sum v/* | snapdir fetch --checksums - --base-url $U --extract -o ../v")
        .ok();
    assert_eq!(site.here.read("v/v/t/d/one"), b"1\n");
}

#[test]
fn two_claims_on_one_path_are_an_error_before_any_download_where_that_can_be_known() {
    let site = Site::of(&format!("{ARCHIVES}; cp t.tar.gz t2.tgz"));
    let fetch =
        |list: &str, flags: &str| site.sh(&format!("printf '%s\\n' {list} | snapdir fetch --list - {flags}"));
    fetch("$U/u.zip $U/v/u.zip", "").exits(2).says("(line 2) both claim the path 'u.zip'");
    fetch(r#""$U/u.zip a" "$U/t.tar.gz a/b""#, "").exits(2).says("the path 'a'");
    fetch("$U/t.tar.gz $U/t.zip", "--extract").exits(2).says("the path 't'");
    fetch("$U/t.tar.gz", "--strip-components 1").exits(2).says("--extract");
    assert!(site.nginx.log().is_empty());

    let merged = r#""$U/t.tar.gz ." "$U/t2.tgz .""#;
    fetch(merged, "--extract").exits(1).says("t.tar.gz (line 1) and").says("the path 'd/one'");
    site.sh("tar -czf www/t2.tgz -C www/u .; touch -d tomorrow www/t2.tgz").ok();
    fetch(merged, "--extract").ok();
}

#[test]
fn failures_are_listed_at_the_end_and_only_they_are_tried_again() {
    let site = Site::of("for n in 1 3 4 6; do echo $n >$n.txt; done");
    let fetch = || site.sh("seq -f \"$U/%g.txt\" 6 | snapdir fetch --list -");
    let first = || fetch().exits(4).says("2 of 6 downloads failed").says("/2.txt").says("/5.txt");
    assert_eq!(site.requests(first).len(), 6);
    assert_eq!(site.sh("snapdir list --json").json()["snapshots"], serde_json::json!([]));
    site.sh("echo 2 >www/2.txt; echo 5 >www/5.txt").ok();
    assert_eq!(site.requests(|| fetch().ok()), ["/2.txt", "/5.txt"]);

    let sent = site.nginx.bytes_sent();
    assert_eq!(fetch().id(), site.sh("snapdir id www").id());
    assert_eq!(site.nginx.bytes_sent(), sent, "unchanged files were downloaded again");
}

#[test]
fn a_line_that_was_meant_otherwise_is_named_with_the_way_to_write_it() {
    let site = Site::of(FILES);
    let fetch =
        |line: &str| site.sh(&format!("printf '%s\\n' url $U/b.gz \"{line}\" | snapdir fetch --list -"));
    fetch("$U/sub/two words.txt").exits(4).says("line 3: http").says("write %20");
    fetch("$U/a.txt,first.txt").exits(4).says("line 3: http").says("tabs or spaces");
    fetch("$U/b.gz").exits(2).says("named twice");
    let destination = || site.sh("snapdir fetch $U/a.txt $U/b.gz out").exits(2).says("-o out");
    assert!(site.requests(destination).is_empty());
}

#[test]
fn a_server_that_is_down_does_not_cost_every_file_its_retries() {
    let (here, server) = (Sandbox::new(), Server::start(|_| Reply::new(500, "")));
    let script =
        format!("seq -f '{}' 30 | snapdir fetch --list - --retries 1 --workers 1", server.url("/%g"));
    here.sh(&script).exits(75).says("30 of 30 downloads failed");
    assert_eq!(server.requests().len(), 33);
}

#[test]
fn a_killed_list_goes_on_over_few_connections_with_no_request_for_finished_files() {
    const COUNT: usize = 600;
    let site = Site::of(&format!("for n in $(seq {COUNT}); do echo $n >$n; done"));
    // The limit keeps the first run going until it is killed.
    site.here.write("www/300", noise(1, 1 << 20));
    site.sh(&format!("seq -f \"$U/%g\" {COUNT} >list")).ok();
    let child = site.here.command(&["fetch", "--list", "list", "--max-bandwidth", "50K"]).spawn().unwrap();
    wait_until("half are served", || site.nginx.log().len() > COUNT / 2);
    signal(&child, Signal::KILL);
    assert_eq!(Run::wait(child).code, None);

    assert_eq!(site.sh("snapdir fetch --list list").id(), site.sh("snapdir id www").id());
    let log = site.nginx.log();
    assert!(log.len() <= COUNT + 8, "{} requests", log.len());
    let connections: HashSet<_> = log.iter().map(|logged| logged.connection).collect();
    assert!(connections.len() <= 24, "{} connections", connections.len());
}

#[test]
fn a_partial_file_of_a_list_goes_on_from_its_byte() {
    const SIZE: usize = 24 << 20;
    let (here, content) = (Sandbox::new(), Content::new(noise(2, SIZE)));
    here.write("expected/big", &*content.bytes());
    let is_broken = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(true));
    let broken = is_broken.clone();
    let server = Server::start(move |request| match request.range(SIZE) {
        Some(range) if range.start >= SIZE / 2 && broken.load(std::sync::atomic::Ordering::SeqCst) => {
            Reply::new(500, "")
        }
        _ => content.reply(request),
    });
    let script = format!(
        "echo {} | snapdir fetch --list - --retries 0 --workers 1 --chunk-size 1MiB --no-adaptive-chunk-size",
        server.url("/big")
    );
    here.sh(&script).exits(75);
    is_broken.store(false, std::sync::atomic::Ordering::SeqCst);
    assert_eq!(
        here.sh(&script).id(),
        here.sh("chmod 644 expected/big; chmod 755 expected; snapdir id expected").id()
    );
    assert!(server.bytes_sent() < (SIZE + SIZE / 4) as u64, "{} bytes", server.bytes_sent());
}

#[test]
fn a_file_of_parts_is_read_like_a_list() {
    let site = Site::of(&format!("{ARCHIVES}; split -n 2 t.tar.gz t.tar.gz."));
    let script = "printf '%s\\r\\n' '# pieces' $U/t.tar.gz.aa $U/t.tar.gz.ab | iconv -t UTF-16 >parts
                  snapdir fetch --parts @parts";
    assert_eq!(site.sh(script).id(), site.sh("snapdir id www/t").id());
}
