//! Stores and lock files that releases wrote. Every later release must open them whole.
//!
//! `tests/fixtures/VERSION` never changes once it is released. To add this version's:
//! `SNAPDIR_KEEP_FIXTURE=1 cargo test --test e2e fixtures`.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use snapdir_testkit::http::{Content, Server};

use crate::support::{Run, SAMPLE_ID, Sandbox, wait_until};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
/// URLs are kept in a store, so they can have no port that changes. The test's server is their proxy.
const SITE: &str = "http://data.invalid";
/// The fetch of `big.tar` was killed after this many bytes, inside its large member.
const CUT: usize = 5 << 20;

/// A sandbox whose `www` is served as `$U`.
struct Lab {
    here: Sandbox,
    proxy: Server,
}

impl Lab {
    /// While the file `stall` exists, nothing past [`CUT`] is sent.
    fn new() -> Self {
        let here = Sandbox::new();
        let (www, stall) = (here.path("www"), here.path("stall"));
        let proxy = Server::start(move |request| {
            let bytes = fs::read(www.join(request.path().rsplit('/').next().unwrap())).unwrap();
            let start = request.range(bytes.len()).map_or(0, |range| range.start);
            let reply = Content::new(bytes).reply_tagged(request, "\"1\"");
            if stall.exists() { reply.stall_after(CUT.saturating_sub(start)) } else { reply }
        });
        Self { here, proxy }
    }

    fn sh(&self, script: &str) -> Run {
        self.here.sh(&format!("export U={SITE} http_proxy={}\n{script}", self.proxy.url("")))
    }
}

/// What the server has. It compresses well, to keep the repository small.
const PUBLISH: &str = r#"mkdir www big; cp -a v1 v2; yes large | head -c 300000 >v2/large
    ln -s foo.txt v2/link; printf x >"v2/$(printf 'Icon\r')"; printf y >"v2/$(printf 'caf\351')"
    for n in 1 2 3; do echo $n >big/a$n; done; yes big | head -c 7000000 >big/b; echo last >big/c
    pack() { tar --sort=name --owner=0 --group=0 --numeric-owner --mtime=@0 -c "$@"; }
    pack -z v1 >www/v1.tar.gz; pack -z v2 >www/v2.tar.gz; pack big >www/big.tar
    cd www; split -n 2 -a 1 v1.tar.gz v1.tar.gz.; echo a,b | gzip -n >table.csv.gz"#;

/// Between them these use every field of a lock file.
const PIN: &str = r#"snapdir pin v1 $U/v1.tar.gz --strip-components 1 --mirror $U/mirror/v1.tar.gz --tag v1
    snapdir pin v2 $U/v2.tar.gz -o data/v2 --tag v2; snapdir tag latest v2
    snapdir pin table $U/table.csv.gz
    snapdir pin part --parts $U/v1.tar.gz.a $U/v1.tar.gz.b --format tar.gz --include a/ --exclude zero \
        --normalize-modes --ignore-zeros --zip-encoding gbk
    printf '%s\n' "$U/v1.tar.gz?v=1 all/" "$U/table.csv.gz t.csv" |
        snapdir pin list --list - --extract --force-format-from-magic
    snapdir pin copy --snapshot v1 --from ../store"#;

/// Writes a fixture into the sandbox's folder `fixture`.
fn write(lab: &Lab) -> PathBuf {
    lab.here.sample("v1");
    lab.sh(PUBLISH).ok();
    lab.sh(&format!("mkdir p; cd p; export SNAPDIR_STORE=../store\n{PIN}")).ok();
    lab.here.write("stall", "");
    let flags = ["--store=store", "--workers=1", "--checkpoint-min-bytes=100K", "--checkpoint-min-secs=0.1"];
    let mut fetch = lab.here.command(&[&["fetch", &format!("{SITE}/big.tar")], &flags[..]].concat());
    let mut fetch = fetch.env("http_proxy", lab.proxy.url("")).spawn().unwrap();
    let saved = "find store/.staging -size +3M | grep -q .; test -f store/.hints/partial/*/checkpoint";
    wait_until("part of the large member is staged", || lab.sh(saved).code == Some(0));
    fetch.kill().unwrap();
    fetch.wait().unwrap();
    lab.sh("mkdir fixture; cp p/snapdir.lock fixture; snapdir --store store list --json >fixture/list.json
            for dir in store www; do tar --sort=name --owner=0 --group=0 --numeric-owner -czf fixture/$dir.tar.gz $dir; done
            ! grep -r \"$PWD\" store fixture")
        .ok();
    lab.here.path("fixture")
}

fn unpack(fixture: &Path) -> Lab {
    let (lab, from) = (Lab::new(), fixture.display());
    lab.sh(&format!(
        "tar -xf '{from}/store.tar.gz'; tar -xf '{from}/www.tar.gz'; ln -s work/store ../store
         mkdir p want; cp '{from}/snapdir.lock' p; for name in v1.tar.gz v2.tar.gz big.tar; do tar -xf www/$name -C want; done"
    ))
    .ok();
    lab
}

/// Says whether the unfinished fetch went on. A release may drop hints that it cannot read, if it says so.
fn assert_store_opens_whole(fixture: &Path) -> bool {
    let lab = unpack(fixture);
    let here = &lab.here;
    here.sh("ls store/.packs/*.pack store/.objects/*/*/*/*; snapdir verify").ok();
    let then: Value = serde_json::from_slice(&fs::read(fixture.join("list.json")).unwrap()).unwrap();
    let now = here.run(&["list", "--json"]).ok().json();
    let [then, now] = [&then, &now].map(|list| list["snapshots"].as_array().unwrap());
    assert_eq!((then.len(), now.len()), (5, 5));
    for old in then {
        let new = now.iter().find(|new| new["id"] == old["id"]).unwrap();
        old.as_object().unwrap().iter().for_each(|(field, value)| assert_eq!(new[field], *value, "{field}"));
    }
    assert_eq!(here.run(&["checkout", "v1", "v1"]).id(), SAMPLE_ID);

    // However old the unfinished fetch has become, this keeps it.
    here.run(&["gc", "--older-than", "9999w"]).ok().says("of unfinished work");
    let fetch = lab.sh("snapdir fetch $U/big.tar -o big --json").ok();
    let resumed = lab.proxy.bytes_sent() < CUT as u64;
    let fetch = if resumed { fetch } else { fetch.says(r#"{"message":"#) };
    assert_eq!(fetch.json()["outcome"], if resumed { "resumed" } else { "downloaded" });
    here.assert_same_tree("want/big", "big/big");
    assert_eq!(lab.sh("snapdir fetch $U/v2.tar.gz --json").ok().json()["outcome"], "unchanged");

    here.sh("snapdir rm v1; snapdir gc --older-than 0; snapdir verify; snapdir checkout latest v2").ok();
    here.assert_same_tree("want/v2", "v2/v2");
    resumed
}

fn assert_lock_file_opens_whole(fixture: &Path) {
    let lab = unpack(fixture);
    lab.sh("cp -r p q; cd q; snapdir restore --offline; snapdir status").ok();
    assert!(lab.proxy.requests().is_empty());
    let restored = lab.sh("cd p; snapdir --store ../new restore --json").ok().json();
    let from: Vec<_> = restored["pins"].as_array().unwrap().iter().map(|pin| &pin["from"]).collect();
    assert_eq!(from, ["remote", "sources", "sources", "sources", "store", "sources"]);
    lab.here.assert_same_tree("p", "q");
    for (want, got) in [("v1", "v1"), ("v1", "copy"), ("v2", "data/v2/v2"), ("v1", "list/all/v1")] {
        lab.here.assert_same_tree(&format!("want/{want}"), &format!("p/{got}"));
    }
    let rest = lab.sh("cd p; cat table/table.csv list/t.csv; find part -type f | sort").ok();
    assert_eq!(rest.stdout, "a,b\na,b\npart/v1/a/copy\npart/v1/a/two words\n");
    assert_eq!(lab.sh("cd p; snapdir --store ../newer pin --update v1").id(), SAMPLE_ID);
}

fn released() -> Vec<PathBuf> {
    let all: Vec<_> = fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!all.is_empty());
    all
}

#[test]
fn the_store_of_every_release_opens_whole_and_its_unfinished_fetch_ends() {
    for fixture in released() {
        assert_store_opens_whole(&fixture);
    }
}

#[test]
fn the_lock_file_of_every_release_restores_from_its_store_and_from_its_sources() {
    released().iter().for_each(|fixture| assert_lock_file_opens_whole(fixture));
}

#[test]
fn this_version_writes_a_fixture_that_opens_whole() {
    let lab = Lab::new();
    let fixture = write(&lab);
    assert!(assert_store_opens_whole(&fixture), "the fetch started again");
    assert_lock_file_opens_whole(&fixture);
    if std::env::var_os("SNAPDIR_KEEP_FIXTURE").is_some() {
        lab.sh(&format!(
            "mkdir -p '{FIXTURES}'; cd '{FIXTURES}'; mkdir {0}; cp \"$OLDPWD\"/fixture/* {0}",
            env!("CARGO_PKG_VERSION")
        ))
        .ok();
    }
}
