//! What must not get into a lock file, and what a cloned one must not make snapdir do.

use snapdir_testkit::http::{Content, Server};
use snapdir_testkit::nginx::Nginx;

use crate::pins::{CLONE, pinned};
use crate::support::Sandbox;

#[test]
fn secrets_and_machine_paths_are_refused_before_any_request() {
    let site = pinned();
    let requests = site.requests(|| {
        for (args, reason) in [
            ("x http://me:hunter2@${U#http://}/a.gz", ".netrc"),
            ("x $U/a.gz?X-Amz-Signature=hunter2", "signed link"),
            ("x $U/a.gz --mirror $U/a.gz?token=hunter2", "--header"),
            ("x $U/a.gz --from $U/store?token=hunter2", "--header"),
            ("$U/a.gz?token=hunter2", "cannot be the name"),
            ("x ../www/a.gz", "--snapshot"),
            ("x -", "--snapshot"),
            ("x $U/a.gz -o ../x", "leads out"),
            ("x $U/a.gz -o .", "own folder"),
            ("x $U/a.gz -o .git/x", "version control"),
            ("x $U/a.gz -o data/x", "overlaps"),
            ("x --snapshot abc", "--from"),
        ] {
            let run = site.sh(&format!("cd p; snapdir pin {args}")).exits(2).says(reason);
            assert!(!run.stderr.contains("hunter2"), "{}", run.stderr);
        }
        site.sh("ls -A p").prints("data\nsnapdir.lock\n")
    });
    assert!(requests.is_empty(), "{requests:?}");
}

#[test]
fn a_file_beside_the_lock_file_can_be_a_source_but_not_through_a_symlink() {
    let site = pinned();
    site.sh("cd p; cp ../www/a.gz .; snapdir pin own $PWD/a.gz; grep '\"url\": \"a.gz\"' snapdir.lock").ok();
    site.sh(&format!("{CLONE} cp ../p/a.gz .; snapdir restore own --offline; cat own/a")).ok().prints("a\n");
    site.sh(&format!("{CLONE} ln -s ../p/a.gz .; snapdir pin --update own")).exits(1).says("is a symlink");
}

#[test]
fn nothing_is_written_through_a_symlink() {
    let site = pinned();
    site.sh("mkdir outside; cd p; snapdir pin deep $U/a.gz -o sub/deep").ok();
    for (link, command) in
        [("sub", "restore --force"), ("data", "restore --force"), ("sub", "pin --update deep -f")]
    {
        site.sh(&format!("{CLONE} ln -s ../outside {link}; snapdir {command}")).exits(1).says("is a symlink");
        assert_eq!(site.sh("ls -A outside; ls -A clone | wc -l").stdout.trim(), "2");
    }
    site.sh(&format!("{CLONE} rm snapdir.lock; ln -s ../p/snapdir.lock .; snapdir unpin deep"))
        .exits(1)
        .says("snapdir.lock is a symlink");
    site.sh(&format!("{CLONE} sed -i 's,sub/deep,../outside,' snapdir.lock; snapdir restore data"))
        .exits(1)
        .says("the pin 'deep': the path '../outside'");
}

#[test]
fn a_conflict_that_git_left_is_named() {
    let site = pinned();
    site.sh("cd p; cp snapdir.lock ../base; snapdir pin x $U/a.gz; mv snapdir.lock ../theirs; cp ../base snapdir.lock
             snapdir pin y $U/b.gz; ! diff3 -m snapdir.lock ../base ../theirs >../merged; mv ../merged snapdir.lock")
        .ok();
    site.sh("cd p; snapdir pin z $U/a.gz").exits(1).says("unresolved merge conflict at line");
}

#[test]
fn headers_and_default_logins_go_only_to_origins_that_the_user_named() {
    let (here, server) = (Sandbox::new(), Server::serving(&Content::new("data")));
    let other = Server::serving(&Content::new("other"));
    here.sh(&format!(
        "mkdir p; cd p; snapdir pin d {} -H 'X-Token: hunter2'; ! grep hunter2 snapdir.lock",
        server.url("/d.txt")
    ))
    .ok();
    let seen = |args: &str| {
        let before = server.requests().len();
        here.sh(&format!("{CLONE} snapdir {args}")).ok();
        let request = server.requests().remove(before);
        (request.header("x-token").is_some(), request.header("authorization").is_some())
    };
    here.sh("echo default login me password hunter2 >~/.netrc").ok();
    for command in ["restore", "pin --update d"] {
        here.sh(&format!("{CLONE} snapdir {command} -H 'X-Token: hunter2'")).exits(2).says("--trust");
        assert_eq!(
            seen(&format!("{command} -H 'X-Token: hunter2' --trust {}", other.url("/"))),
            (false, false)
        );
        assert_eq!(
            seen(&format!("{command} -H 'X-Token: hunter2' --trust {}", server.url("/"))),
            (true, true)
        );
    }
    here.sh("echo machine 127.0.0.1 login me password hunter2 >~/.netrc").ok();
    assert_eq!(seen("restore"), (false, true));
}

#[test]
fn a_web_store_gets_the_header_only_if_the_user_named_it() {
    let site = pinned();
    site.sh("cd p; snapdir push $(snapdir pin --update data) ../www/store").ok();
    let guarded = Nginx::with(&site.here.path("www"), "if ($http_x_token != hunter2) { return 401; }");
    let store = guarded.url("/store");
    let from = |args: &str| {
        let restore = format!("{CLONE} snapdir restore --json -H 'X-Token: hunter2' {args}");
        site.sh(&restore).ok().json()["pins"][0]["from"].take()
    };
    assert_eq!(from(&format!("--from {store}")), "remote");
    site.sh(&format!("cd p; snapdir pin --update data --from {store}")).ok();
    assert_eq!(from(&format!("--trust {store}")), "remote");
    assert_eq!(from("--trust $U"), "sources");
}
