//! `--include` and `--exclude` on `fetch`.

use snapdir_testkit::http::{Content, Server};
use snapdir_testkit::noise;

use crate::archives::{assert_fetches, sandbox};
use crate::support::Sandbox;

#[test]
fn a_subset_is_the_same_tree_from_every_format() {
    let sandbox = sandbox();
    sandbox.sh("tar czf x.tgz t; zip -ry x t; 7z a -snl x t").ok();
    for name in ["x.tgz", "x.zip", "x.7z"] {
        for (options, prune) in [
            ("--include numbers", "find t ! -name t ! -name d ! -name numbers -delete"),
            ("--include t/d/", "rm -f t/noise t/zero t/link"),
            ("--exclude d", "rm -r t/d"),
            ("--include 'n*' --exclude noise", "find t ! -name t ! -name d ! -name numbers -delete"),
            ("--strip-components 1 --include /d --exclude 'two *'", "mv t/d .; rm -rf t d/two*"),
        ] {
            assert_fetches(&sandbox, &format!("{name} {options}"), &format!("cp -a ../t .; {prune}"));
        }
    }
}

#[test]
fn a_hard_link_gets_its_content_when_its_target_is_left_out() {
    let sandbox = sandbox();
    sandbox.sh("ln t/noise big; ln t/d/two* small; tar czf x.tgz t big small").ok();
    assert_fetches(&sandbox, "x.tgz --exclude t -o out", "cp -p ../big ../small .");
    sandbox.sh("cmp big out/big; cat x.tgz | snapdir --store piped fetch - --include big -o again; cmp big again/big").ok();
}

#[test]
fn a_pattern_that_matches_nothing_is_an_error() {
    let sandbox = sandbox();
    sandbox.sh("tar cf x.tar t; zip -ry x t").ok();
    for name in ["x.tar", "x.zip"] {
        for flag in ["--include", "--exclude"] {
            sandbox.run(&["fetch", name, flag, "noise", flag, "*.typo"]).exits(4).says("*.typo");
        }
    }
}

#[test]
fn only_the_wanted_members_of_a_zip_and_folders_of_a_7z_are_downloaded() {
    let sandbox = Sandbox::new();
    (0..8).for_each(|n| sandbox.write(&format!("t/{n}"), noise(n, 2 << 20)));
    sandbox.sh("chmod -R u=rwX,go=rX t; zip -r0 x t; 7z a -mx0 -ms=off x t").ok();
    for name in ["x.zip", "x.7z"] {
        let server = Server::serving(&Content::new(sandbox.read(name)));
        assert_fetches(
            &sandbox,
            &format!("{} --include '[35]'", server.url(&format!("/{name}"))),
            "mkdir t; cp ../t/[35] t",
        );
        // Two members, and the ends of the file, where the format and the index are looked for.
        assert!(server.bytes_sent() < 7 << 20, "{name}: {} bytes", server.bytes_sent());
    }
}

#[test]
fn directories_of_a_zip_that_are_left_out_cost_no_request_and_parents_keep_their_modes() {
    let sandbox = Sandbox::new();
    (0..100).for_each(|n| sandbox.write(&format!("t/{n}/data"), noise(n, 100 << 10)));
    sandbox.sh("chmod -R u=rwX,go= t; zip -r0 x t").ok();
    let server = Server::serving(&Content::new(sandbox.read("x.zip")));
    let args = format!("{} --include t/50/data", server.url("/x.zip"));
    assert_fetches(&sandbox, &args, "mkdir -m700 t; cp -a ../t/50 t");
    assert!(server.requests().len() < 10, "{} requests", server.requests().len());
}

#[test]
fn patterns_are_read_as_git_reads_them_but_for_braces() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("mkdir -p t/a/b t/c; cd t; touch a/x.txt a/b/y.txt c/a dot. .top é e 1 'sp ' 'a[1].txt' A.TXT '{e,1}'
             tar cf ../x.tar .; git init -q --bare ../git")
        .ok();
    for pattern in [
        "*.txt",
        "*.",
        ".*",
        "?",
        "??",
        "[[:digit:]]",
        "[!e]",
        r"sp\ ",
        r"a\[1\].txt",
        "a/",
        "/a",
        "a/*",
        "**/b",
        "a/**/y.txt",
        r"\{e,1\}",
    ] {
        let git =
            format!("git --git-dir git --work-tree t ls-files -zoi -x '{pattern}' | tr '\\0' '\\n' | sort");
        let ours = format!("snapdir ls $(snapdir fetch x.tar --include '{pattern}') | grep -v /$ | sort");
        assert_eq!(sandbox.sh(&ours).ok().stdout, sandbox.sh(&git).ok().stdout, "{pattern}");
    }
    assert_fetches(&sandbox, "x.tar --include '{e,1}'", "touch e 1");
}
