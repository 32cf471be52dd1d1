//! What is written for other programs: `export`, `completions` and the man pages.

use snapdir_testkit::{Sshd, noise};

use crate::support::{BIN, Sandbox};

fn with_awkward_names() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    sandbox.write("v/big", noise(1, 300_001));
    sandbox
        .sh(r#"cd v; long=$(printf '%0120d' 7); mkdir $long; echo deep >$long/$long; ln -s $long//./$long/ link
               : >$(printf '%098d' 1); for name in - '* x' ' x' 'a\b' "$(printf 'a\nb')" "$(printf 'a\rb')" "$(printf 'caf\351')"
               do echo "$name" >"./$name"; done; chmod 4711 foo.txt; chmod 1750 a; chmod 700 .
               snapdir stage . --tag v1"#)
        .ok();
    sandbox
}

#[test]
fn gnu_tar_extracts_the_same_tree_and_the_bytes_depend_on_the_snapshot_alone() {
    let sandbox = with_awkward_names();
    assert_eq!(
        sandbox
            .sh("snapdir export v1 >a.tar; mkdir out; tar -xpf a.tar -C out --warning=no-timestamp")
            .ok()
            .stderr,
        ""
    );
    sandbox.assert_same_tree("v", "out");
    sandbox
        .sh("export SNAPDIR_STORE=loose; snapdir init --pack-threshold 0; snapdir stage out --tag again
             umask 077; TZ=Asia/Tokyo snapdir export again | cmp - a.tar")
        .ok();
}

#[test]
fn each_tool_accepts_its_list_in_a_checkout() {
    let sandbox = with_awkward_names();
    sandbox.run(&["checkout", "v1", "out"]).ok();
    let files: usize = sandbox.sh("find v -type f -printf x").ok().stdout.len();
    for (tool, left_out) in [("sha256sum", 0), ("md5sum", 0), ("b3sum", 1)] {
        let checked = sandbox
            .sh(&format!("snapdir export v1 --format {tool} >{tool}; cd out; {tool} -c ../{tool}"))
            .ok();
        assert_eq!(checked.stdout.matches(": OK\n").count(), files - left_out, "{tool}");
        assert_eq!(checked.stderr.lines().count(), left_out, "{}", checked.stderr);
    }
}

#[test]
fn damage_fails_an_export() {
    let sandbox = with_awkward_names();
    sandbox.damage_loose_objects();
    sandbox.sh("snapdir export v1 >a.tar").exits(3);
    assert_ne!(sandbox.sh("tar -tf a.tar").code, Some(0));
    assert_eq!(sandbox.run(&["export", "v1", "--format", "md5sum"]).exits(3).stdout, "");
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = r#"snapdir completions bash >script
        bash -c '. ./script; COMP_WORDS=(snapdir checkout --kee); COMP_CWORD=2; _snapdir snapdir --kee checkout; echo $COMPREPLY'"#;
    assert_eq!(Sandbox::new().sh(script).ok().stdout, "--keep-setuid\n");
}

#[test]
fn every_visible_command_gets_a_man_page_with_examples() {
    let sandbox = Sandbox::new();
    sandbox.run(&["man", "pages"]).ok();
    sandbox
        .sh("cat pages/snapdir-checkout.1")
        .prints("keep\\-setuid")
        .prints("EXAMPLES")
        .prints("\\-\\-store");
    assert!(sandbox.path("pages/snapdir.1").exists() && !sandbox.path("pages/snapdir-man.1").exists());
}

#[test]
fn a_store_behind_ssh_gives_the_same_tar_lists_and_checkout() {
    let (sandbox, sshd) = (with_awkward_names(), Sshd::start(BIN));
    let remote = format!(
        "--ssh-config {} --store {}:{}",
        sshd.config().display(),
        Sshd::HOST,
        sandbox.store().display()
    );
    for format in ["tar", "sha256sum"] {
        let export = format!("snapdir export v1 --format {format}");
        sandbox.sh(&format!("{export} >here; {export} {remote} >there; cmp here there")).ok();
    }
    sandbox.sh(&format!("snapdir checkout v1 out --keep-setuid --jobs 16 {remote}")).ok();
    sandbox.assert_same_tree("v", "out");
}
