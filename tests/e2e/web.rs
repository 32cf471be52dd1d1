//! A store behind nginx, which lists nothing.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use snapdir_core::{ObjectId, StreamStore};
use snapdir_stores::{OpenOptions, open};
use snapdir_testkit::http::{Content, Reply, Server};
use snapdir_testkit::nginx::Nginx;

use crate::support::bucket::write_noise;
use crate::support::{SAMPLE_ID, Sandbox};

/// A sandbox that has pushed the sample, as `v1`, to the folder `site/store`.
fn publisher() -> Sandbox {
    let here = Sandbox::new();
    here.sample("v");
    here.sh("snapdir stage v --tag v1; snapdir push v1 site/store").ok();
    here
}

#[test]
fn a_published_store_can_be_pulled_listed_and_read() {
    let (there, here) = (publisher(), Sandbox::new());
    let nginx = Nginx::start(&there.path("site"));
    let url = &nginx.url("/store/");
    here.run(&["ls", "v1", "--store", url]).ok().prints("foo.txt");
    assert_eq!(here.run(&["cat", SAMPLE_ID, "a/two words", "--store", url]).ok().stdout, "bar\n");
    here.run(&["verify", "v1", "--store", url]).ok().prints("0 problems");
    here.run(&["checkout", "v1", "direct", "--store", url]).ok();
    here.run(&["pull", url, "v1", "--include", "foo.txt"]).ok().says("1 object");
    assert_eq!(here.run(&["pull", url, "v1", "-o", "pulled"]).id(), SAMPLE_ID);
    for dir in ["direct", "pulled"] {
        here.assert_same_tree(dir, there.path("v").to_str().unwrap());
    }
}

#[test]
fn a_pin_whose_source_is_gone_is_restored_from_a_web_store() {
    let (there, here) = (publisher(), Sandbox::new());
    there.sh("tar -cf v.tar -C v .; snapdir pin data v.tar").ok();
    here.write("snapdir.lock", there.read("snapdir.lock"));
    let nginx = Nginx::start(&there.path("site"));
    here.run(&["restore"]).exits(4);
    here.run(&["restore", "--from", &nginx.url("/store")]).ok();
    here.assert_same_tree("data", there.path("v").to_str().unwrap());
}

#[test]
fn a_pull_moves_only_what_is_missing_and_few_requests_do() {
    let (there, here) = (Sandbox::new(), Sandbox::new());
    write_noise(&there, "t", 0..8000, 500);
    write_noise(&there, "t", 0..2, 5 << 20);
    there.sh("snapdir stage t --tag a; echo changed >t/500-00077; snapdir stage t --tag b").ok();
    let nginx = Nginx::start(&there.store());
    here.run(&["pull", &nginx.url("/"), "a"]).ok();
    assert!(nginx.log().len() < 20, "{:?}", nginx.log());

    let (before, manifest) = (nginx.bytes_sent(), there.run(&["manifest", "t"]).ok().stdout.len() as u64);
    here.run(&["pull", &nginx.url("/"), "b", "-o", "out"]).ok().says("1 object");
    let sent = nginx.bytes_sent() - before;
    assert!(sent < manifest + manifest * 3 / 4, "{sent} bytes for a manifest of {manifest}");
    here.assert_same_tree("out", there.path("t").to_str().unwrap());
}

#[test]
fn a_large_object_comes_by_several_ranges_and_is_checked_as_one() {
    let there = Sandbox::new();
    write_noise(&there, "t", 0..1, (76 << 20) + 1);
    let id = there.run(&["stage", "t"]).id();
    for (directives, requests) in [("", 11), ("max_ranges 0;", 2)] {
        let nginx = Nginx::with(&there.store(), directives);
        assert_eq!(Sandbox::new().run(&["pull", &nginx.url("/"), &id]).id(), id);
        assert_eq!(
            nginx.log().iter().filter(|request| request.target.contains(".objects")).count(),
            requests
        );
    }
    there
        .sh("cd ../store/.objects/*/*/*; chmod u+w *; printf junk | dd of=$(ls) bs=1 seek=30M conv=notrunc")
        .ok();
    let nginx = Nginx::start(&there.store());
    Sandbox::new().run(&["pull", &nginx.url("/"), &id]).exits(3);
}

#[test]
fn a_manifest_that_is_here_already_still_finds_its_objects_there() {
    let (there, here) = (publisher(), Sandbox::new());
    let nginx = Nginx::start(&there.path("site"));
    here.run(&["pull", &nginx.url("/store"), SAMPLE_ID]).ok();
    here.sh("rm -f ../store/.packs/*").ok();
    here.run(&["pull", &nginx.url("/store"), SAMPLE_ID, "--include", "foo.txt"]).ok().says("1 object");
}

#[test]
fn damage_on_the_server_is_refused() {
    for harm in [
        "sed -i s/bar/baz/ .packs/*.pack",
        "truncate -s 90 .packs/*.pack",
        "rm -f .packs/*.pack",
        "sed -i s/foo.txt/foo.exe/ .manifests/*/*/*/*",
        "printf junk | dd of=$(echo .locators/*) bs=1 seek=60 conv=notrunc",
    ] {
        let (there, here) = (publisher(), Sandbox::new());
        there.sh(&format!("cd site/store; chmod -R u+w .; {harm}")).ok();
        let nginx = Nginx::start(&there.path("site"));
        here.run(&["pull", &nginx.url("/store"), "v1"]).exits(3);
        assert_eq!(here.run(&["list", "--json"]).json()["snapshots"], serde_json::json!([]), "{harm}");
    }
}

#[test]
fn a_manifest_above_the_limit_is_refused_by_its_length() {
    let there = publisher();
    there.sh("cd site/store/.manifests/*/*/*; chmod u+w *; truncate -s 5G *").ok();
    let nginx = Nginx::start(&there.path("site"));
    there.run(&["ls", "v1", "--store", &nginx.url("/store")]).exits(1).says("5.0 GiB").says("limit");
}

#[test]
fn a_reader_follows_objects_that_gc_moves() {
    let there = Sandbox::new();
    write_noise(&there, "t", 0..9, 1000);
    there.sh("snapdir stage t --tag old; rm t/*[1-8]").ok();
    let id = there.run(&["stage", "t"]).id().parse().unwrap();
    let nginx = Nginx::start(&there.store());
    let store: Box<dyn StreamStore> = open(&nginx.url("").parse().unwrap(), &OpenOptions::default()).unwrap();
    let ids = store.require_manifest(&id).unwrap().objects();
    store.read_objects(&ids, &mut |_, _, _| Ok(())).unwrap();
    there.sh("snapdir rm old; snapdir gc").ok().prints("rewrote 1 segment");
    store.read_objects(&ids, &mut |_, _, _| Ok(())).unwrap();
    assert!(nginx.log().iter().any(|request| request.status == 404 && request.target.ends_with(".pack")));
}

#[test]
fn wrong_bytes_get_a_second_look_before_they_count_as_damage() {
    let (there, here) = (publisher(), Sandbox::new());
    let (site, is_first) = (there.path("site/store"), AtomicBool::new(true));
    let server = Server::start(move |request| {
        let Ok(mut bytes) = fs::read(site.join(&request.path()[1..])) else { return Reply::new(404, "") };
        if request.path().ends_with(".pack") && is_first.swap(false, Relaxed) {
            bytes.fill(0);
        }
        Content::new(bytes).reply(request)
    });
    assert_eq!(here.run(&["pull", &server.url(""), "v1"]).id(), SAMPLE_ID);
    assert_eq!(server.requests().iter().filter(|request| request.path().ends_with(".pack")).count(), 2);
}

#[test]
fn a_store_without_a_marker_is_read_by_id() {
    let (there, here) = (Sandbox::new(), Sandbox::new());
    there.sample("v");
    there.sh("mkdir -p ../store/.objects; snapdir stage v").ok();
    let nginx = Nginx::start(&there.store());
    assert_eq!(here.run(&["pull", &nginx.url(""), SAMPLE_ID]).id(), SAMPLE_ID);
}

#[test]
fn what_a_web_server_cannot_do_is_said() {
    let there = publisher();
    let directives = "location /app { return 200 '<!doctype html>'; } location /strict/. { deny all; }";
    let nginx = Nginx::with(&there.path("site"), directives);
    let url = &nginx.url("/store");
    there.run(&["push", "v1", url]).exits(2).says("read-only");
    there.run(&["tag", "x", "v1", "--store", url]).exits(2).says("read-only");
    there.run(&["gc", "--store", url]).exits(2).says("web server");
    there.run(&["list", "--store", url]).exits(2).says("lists nothing");
    there.run(&["pull", url, &SAMPLE_ID[..8]]).exits(2).says("whole ID");
    there.run(&["pull", url, "v2"]).exits(4).says("no snapshot 'v2'");
    there.run(&["pull", url, &ObjectId::of(b"").to_string()]).exits(4).says("no snapshot");
    there.run(&["pull", &nginx.url("/stoer"), "v1"]).exits(4).says("start with a dot");
    there.run(&["pull", &nginx.url("/strict"), "v1"]).exits(1).says("403").says("start with a dot");
    there.run(&["pull", &nginx.url("/app"), "v1"]).exits(1).says("web page");
}

#[test]
fn credentials_come_from_a_header_netrc_or_the_url_and_are_not_recorded() {
    let (there, here) = (publisher(), Sandbox::new());
    // This is ada:secret.
    let nginx = Nginx::with(
        &there.path("site"),
        "if ($http_authorization != 'Basic YWRhOnNlY3JldA==') { return 401; }",
    );
    let (url, header) = (&nginx.url("/store"), "Authorization: Basic YWRhOnNlY3JldA==");
    here.run(&["pull", url, "v1"]).exits(1).says("401");
    here.run(&["ls", "v1", "--store", url, "-H", header]).ok();
    here.run(&["pull", url, "v1", "--include", "foo.txt", "-H", header]).ok();
    let run = here.run(&["pull", "-v", &url.replace("//", "//ada:secret@"), "v1"]).ok();
    assert!(!run.stderr.contains("secret"));
    here.sh("! grep -r -e secret -e YWRh ../store ../home").ok();
    fs::write(here.home().join(".netrc"), "machine 127.0.0.1 login ada password secret\n").unwrap();
    here.run(&["cat", "v1", "foo.txt", "--store", url]).ok();
}

#[test]
fn a_header_does_not_follow_a_redirect_to_another_origin() {
    let (there, here) = (publisher(), Sandbox::new());
    let nginx = Nginx::with(&there.path("site"), "if ($http_x_token) { return 400; }");
    let base = nginx.url("");
    let front = Server::start(move |request| match request.header("x-token") {
        Some("1") => Reply::redirect(&format!("{base}{}", request.path())),
        _ => Reply::new(401, ""),
    });
    assert_eq!(here.run(&["pull", &front.url("/store"), "v1", "-H", "X-Token: 1"]).id(), SAMPLE_ID);
}

#[test]
fn a_private_authority_is_trusted_only_when_named() {
    let (there, here) = (publisher(), Sandbox::new());
    let nginx = Nginx::tls(&there.path("site"));
    let ls = ["ls", "v1", "--store", &nginx.url("/store")];
    here.run(&ls).exits(1).says("--ca-cert");
    here.run(&[&ls[..], &["--ca-cert", nginx.certificate().to_str().unwrap()]].concat()).ok();
}
