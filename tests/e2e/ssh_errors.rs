//! Each way in which a host can fail has its own message, next step and exit code.

use std::fs;

use snapdir_core::ObjectId;

use crate::ssh::Lab;
use crate::support::{Run, SAMPLE_ID};

const PUSH: &[&str] = &["push", "v1", "lab:store"];

#[test]
fn an_unreachable_host_is_a_failure_for_now() {
    let lab = Lab::new();
    // A port that is ours, so that nobody listens on it.
    let holder = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let client = std::net::TcpStream::connect(holder.local_addr().unwrap()).unwrap();
    let closed = format!("ssh://lab:{}/store", client.local_addr().unwrap().port());
    lab.run(&["push", "v1", &closed]).exits(75).says("cannot reach lab").says("refused").says("ssh -p");
    let silent = format!("ssh://lab:{}/store", holder.local_addr().unwrap().port());
    lab.run(&["push", "v1", &silent, "--timeout", "1s"]).exits(75).says("cannot reach lab").says("timed out");
}

#[test]
fn a_refused_key_is_tried_once() {
    let lab = Lab::new();
    fs::write(lab.sshd.path("user_key.pub"), "").unwrap();
    lab.run(PUSH).exits(1).says("authentication to lab failed").says("`ssh lab`");
    assert_eq!(lab.sshd.connections(), 1);
}

#[test]
fn the_policy_on_host_keys_is_never_weakened() {
    let lab = Lab::new();
    let (known, other_key) =
        (lab.sshd.path("known_hosts"), fs::read_to_string(lab.sshd.path("user_key.pub")).unwrap());
    fs::write(&known, format!("[127.0.0.1]:{} {other_key}", lab.sshd.port())).unwrap();
    lab.run(PUSH).exits(1).says("not the one on record");
    fs::write(&known, "").unwrap();
    lab.run(PUSH).exits(1).says("host key of lab is not trusted");
    assert_eq!(fs::read(&known).unwrap(), b"");
}

#[test]
fn a_bad_host_or_configuration_is_refused_before_any_connection() {
    let lab = Lab::new();
    lab.run(&["push", "v1", "ssh://-V/store"]).exits(2).says("cannot start with '-'");
    lab.run(&["push", "v1", "--", "-V:store"]).exits(2).says("cannot start with '-'");
    lab.run(&[PUSH, &["--ssh-config", "absent"]].concat()).exits(1).says("absent").says("--ssh-config");
    Run::of(lab.command(PUSH).env("PATH", "/nonexistent")).exits(1).says("install the OpenSSH client");
    assert_eq!(lab.sshd.connections(), 0);
}

#[test]
fn another_wire_version_is_named() {
    let lab = Lab::new();
    lab.wrap_remote("echo snapdir 9.0.0 wire=2 caps=send-pack; exit");
    lab.run(PUSH).exits(1).says("speaks wire version 2").says("same release");
}

#[test]
fn output_that_is_not_ours_is_named_as_the_cause() {
    let lab = Lab::new();
    lab.wrap_remote("echo Loading modules");
    lab.run(PUSH).exits(1).says("found 'Loading modules'").says("login script");
    let lab = Lab::with_settings("ForceCommand echo This account is closed");
    lab.run(PUSH).exits(1).says("found 'This account is closed'").says("forced command");
    Lab::new().run(&[PUSH, &["--remote-snapdir", "true"]].concat()).exits(1).says("found nothing");
}

#[test]
fn a_full_remote_disk_is_named_and_not_retried() {
    let lab = Lab::new();
    fs::create_dir(lab.sshd.home().join("disk")).unwrap();
    // The mount is private to the command, and goes with it.
    lab.wrap_remote(
        r#"exec unshare -rm sh -ec 'mount -t tmpfs -o size=1m tmpfs "$HOME/disk"; exec "$@"' sh "$BIN" "$@""#,
    );
    let id = lab.stage_noise("d", 4, 2 << 20);
    let run = lab
        .run(&["push", &id, "lab:disk/store"])
        .exits(75)
        .says("remote disk is full")
        .says("free some space");
    assert!(!run.stderr.contains("trying again"), "{}", run.stderr);
}

#[test]
fn an_error_of_the_remote_store_keeps_its_words_and_class() {
    let lab = Lab::new();
    fs::write(lab.sshd.home().join("thesis.tex"), "").unwrap();
    lab.run(&["push", "v1", "lab:~"]).exits(1).says("on lab: ").says("store");
    lab.run(PUSH).ok();
    let store = lab.sshd.home().join("store");
    lab.here.sh(&format!("grep -rl '^bar$' '{}' | xargs sed -i 's/^bar$/baz/'", store.display())).ok();
    lab.run(&["--store", "back", "pull", "lab:store", "v1"])
        .exits(3)
        .says("on lab: ")
        .says("verify --repair");
}

#[test]
fn a_pull_takes_nothing_but_what_it_asked_for() {
    let lab = Lab::new();
    lab.run(PUSH).ok();
    let record =
        |kind, text: &str| format!("{kind} {} {}\n{text}", ObjectId::of(text.as_bytes()), text.len());
    let sample = lab.run(&["manifest", "v"]).ok().stdout;
    let (renamed, escaping) =
        (sample.replace("foo.txt", "foo.exe"), sample.replace("./foo.txt", "./z/../../x"));
    let escaping_id = ObjectId::of(escaping.as_bytes()).to_string();
    for (id, when, records, said) in [
        (SAMPLE_ID, "--manifest-id", record("manifest", &renamed), "expected the manifest dc6023"),
        (SAMPLE_ID, "--manifest-id", record("manifest", &sample).replace("foo.txt", "foo.exe"), "damaged"),
        (&escaping_id, "--manifest-id", record("manifest", &escaping), "the manifest is refused"),
        (SAMPLE_ID, "--manifest-id", String::new(), "found no manifest"),
        (SAMPLE_ID, "auto --quiet", record("obj", "unasked"), "expected the object"),
        (SAMPLE_ID, "auto --quiet", String::new(), "found no object"),
    ] {
        fs::write(lab.sshd.home().join("stream"), format!("SNAPPACK 1\n{records}end\n")).unwrap();
        lab.wrap_remote(&format!(
            "case $* in send-pack*'{when}'*) cat >/dev/null; exec cat \"$HOME/stream\";; esac"
        ));
        lab.run(&["--store", "back", "pull", "lab:store", id, "-o", "out"]).exits(3).says(said);
        lab.run(&["--store", "back", "ls", id]).exits(4);
        assert!(!lab.here.path("out").exists());
    }
}

#[test]
fn a_damaged_object_is_not_pushed() {
    let lab = Lab::new();
    lab.here.sh("mkdir big; seq 500000 >big/x; snapdir stage big --tag big").ok();
    lab.here.damage_loose_objects();
    lab.run(&["push", "big", "lab:store"]).exits(3).says("verify");
    lab.run(&["pull", "lab:store", "big"]).exits(4);
}
