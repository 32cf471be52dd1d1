//! `push`, `pull` and `--store` over a real sshd: what works, and the set-up that the other ssh tests share.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use snapdir_testkit::{Sshd, noise};

use crate::support::{BIN, Run, SAMPLE_ID, Sandbox, wait_until};

/// What upstream snapdir 1.12.1 says of itself.
pub(crate) const UPSTREAM_GREETING: &str =
    "snapdir 1.12.1 wire=1 caps=objects-needed,send-pack,receive-pack,snappack-zstd";

/// A sandbox whose store holds the sample as `v1`, and the host `lab`.
pub(crate) struct Lab {
    pub(crate) here: Sandbox,
    pub(crate) sshd: Sshd,
}

impl Lab {
    pub(crate) fn new() -> Self {
        Self::with_settings("")
    }

    pub(crate) fn with_settings(settings: &str) -> Self {
        let here = Sandbox::new();
        here.sample("v");
        here.run(&["stage", "v", "--tag", "v1"]).ok();
        Self { here, sshd: Sshd::with_settings(BIN, settings) }
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = self.here.command(args);
        command.env("SNAPDIR_SSH_CONFIG", self.sshd.config());
        command
    }

    pub(crate) fn run(&self, args: &[&str]) -> Run {
        Run::of(&mut self.command(args))
    }

    /// Makes `snapdir` on the host a script that runs `script` and then the real program, which is `$BIN`.
    pub(crate) fn wrap_remote(&self, script: &str) {
        let path = self.sshd.path("bin/snapdir");
        fs::remove_file(&path).unwrap();
        // A file that this process wrote could still be open in a child of another test, and refuse to run.
        self.here.write("wrapper", format!("#!/bin/sh\nBIN='{BIN}'\n{script}\nexec \"$BIN\" \"$@\"\n"));
        Run::of(self.here.program("cp").arg("wrapper").arg(&path)).ok();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// Stages `files` incompressible files of `size` bytes in `dir`.
    pub(crate) fn stage_noise(&self, dir: &str, files: usize, size: usize) -> String {
        (0..files)
            .for_each(|n| self.here.write(&format!("{dir}/{size}-{n}"), noise((size + n) as u64, size)));
        self.here.run(&["stage", dir]).id()
    }
}

#[test]
fn a_snapshot_goes_there_and_back_with_one_login_for_each_command() {
    let lab = Lab::new();
    lab.here.sh("ln -s foo.txt v/link; echo x >'v/two\nlines'").ok();
    lab.stage_noise("v", 3, 900_000);
    let id = lab.run(&["stage", "v", "--tag", "v2"]).id();
    assert_eq!(lab.run(&["push", "v2", "lab:store"]).says("sent 9 objects").id(), id);
    assert_eq!(lab.run(&["--store", "back", "pull", "lab:store", "v2", "-o", "out"]).id(), id);
    lab.here.assert_same_tree("v", "out");
    assert_eq!(lab.sshd.connections(), 2);
    lab.run(&["--store", "back", "list"]).ok().prints("v2").prints("lab:store");
    wait_until("ssh has hung up", || lab.sshd.is_idle());
}

#[test]
fn only_what_is_missing_crosses_the_wire() {
    let lab = Lab::new();
    let first = lab.stage_noise("d", 20, 100_000);
    lab.run(&["push", &first, "lab:store", "--dry-run"]).ok().prints("would send 20 objects (1.9 MiB)");
    assert!(!lab.sshd.home().join("store").exists());
    lab.run(&["push", &first, "lab:store"]).ok();
    lab.run(&["--store", "back", "pull", "lab:store", &first]).ok();
    lab.here.write("d/100000-7", noise(0, 100_000));
    let second = lab.run(&["stage", "d"]).id();
    let (push, pull) = (["push", &second, "lab:store"], ["--store", "back", "pull", "lab:store", &second]);
    for (args, said, most) in [
        (&push[..], "sent 1 object ", 120_000),
        (&push, "nothing to send", 20_000),
        (&pull, "received 1 object ", 120_000),
        (&pull, "nothing to receive", 20_000),
    ] {
        let before = lab.sshd.bytes();
        lab.run(args).ok().says(said);
        assert!(lab.sshd.bytes() - before < most, "{said}: {} bytes", lab.sshd.bytes() - before);
    }
}

#[test]
fn a_push_takes_one_stream_and_passes_on_a_source_that_is_a_url() {
    let (lab, url) = (Lab::new(), "https://example.org/it's.tar");
    lab.here.sh(&format!("snapdir send-pack v1 | snapdir --store from receive-pack --source \"{url}\"")).ok();
    lab.wrap_remote("echo $1 >>\"$HOME/calls\"");
    lab.run(&["--store", "from", "push", SAMPLE_ID, "lab:store", "--tag", "named"]).ok();
    assert_eq!(fs::read_to_string(lab.sshd.home().join("calls")).unwrap(), "version\nserve\nreceive-pack\n");
    lab.run(&["--store", "lab:store", "list", "--json"]).ok().prints(url).prints("named");
}

#[test]
fn text_is_compressed_and_the_limit_counts_the_bytes_on_the_wire() {
    let lab = Lab::new();
    lab.here.write("short/text", "0123456789".repeat(150_000));
    lab.here.write("long/text", "0123456789".repeat(900_000));
    for (dir, limit) in [("short", &[][..]), ("long", &["--max-bandwidth", "50K"])] {
        let id = lab.run(&["stage", dir]).id();
        lab.run(&[&["push", &id, "lab:store"], limit].concat()).ok();
        lab.run(&[&["--store", "back", "pull", "lab:store", &id], limit].concat()).ok();
    }
    assert!(lab.sshd.bytes() < 100_000, "{} bytes", lab.sshd.bytes());
    let (id, start) = (lab.stage_noise("d", 1, 500_000), std::time::Instant::now());
    lab.run(&["push", &id, "lab:store", "--max-bandwidth", "500K"]).ok();
    assert!(start.elapsed().as_millis() > 800);
}

#[test]
fn a_remote_store_can_be_read_and_written_in_place() {
    let lab = Lab::new();
    let url = format!("ssh://127.0.0.1:{}{}/store", lab.sshd.port(), lab.sshd.home().display());
    let run = |args: &[&str]| lab.run(&[&["--store", &url], args].concat());
    assert_eq!(run(&["stage", "v", "--tag", "far"]).id(), SAMPLE_ID);
    run(&["list"]).ok().prints("far").prints(&SAMPLE_ID[..8]);
    run(&["ls", "dc6023", "a"]).ok().prints("two words");
    assert_eq!(run(&["cat", "far", "a/two words"]).ok().stdout, "bar\n");
    run(&["checkout", "far", "out"]).ok();
    lab.here.assert_same_tree("v", "out");
    run(&["ls", "fat"]).exits(4).says("did you mean the tag 'far'");
    run(&["ls", &"0".repeat(64)]).exits(4).says("no snapshot");
}

#[test]
fn remote_paths_stay_text_and_start_from_the_home_folder() {
    let lab = Lab::new();
    // Not even a login script that changes folder moves them.
    fs::write(lab.sshd.home().join(".bashrc"), "cd \"$HOME/../bin\"").unwrap();
    let odd = "it's a \"store\" $(echo x) `echo y` $HOME; * \\ !";
    for (remote, folder) in [
        (format!("lab:{odd}"), odd),
        ("lab:~/tilde".into(), "tilde"),
        ("ssh://lab/~/-dash".into(), "-dash"),
        ("lab:".into(), ".local/share/snapdir"),
    ] {
        lab.run(&["push", "v1", &remote]).ok();
        let store = lab.sshd.home().join(folder);
        lab.run(&["--store", store.to_str().unwrap(), "ls", "v1"]).ok();
    }
}

#[test]
fn the_remote_program_can_be_named() {
    let lab = Lab::new();
    fs::rename(lab.sshd.path("bin/snapdir"), lab.sshd.home().join("my snapdir")).unwrap();
    lab.run(&["push", "v1", "lab:store"]).exits(1).says("no snapdir to run on lab").says("--remote-snapdir");
    lab.run(&["push", "v1", "lab:store", "--remote-snapdir", "~/my snapdir"]).ok();
    let mut pull = lab.here.command(&["pull", "lab:store", "v1", "--ssh-config"]);
    Run::of(pull.arg(lab.sshd.config()).env("SNAPDIR_REMOTE_BIN", lab.sshd.home().join("my snapdir"))).ok();
}

#[test]
fn a_login_script_that_prints_does_no_harm() {
    let lab = Lab::with_settings(
        r#"ForceCommand printf 'Welcome\nend'; echo noise >&2; eval "$SSH_ORIGINAL_COMMAND""#,
    );
    lab.run(&["push", "v1", "lab:store"]).ok();
    assert_eq!(lab.run(&["--store", "back", "pull", "lab:store", "v1"]).id(), SAMPLE_ID);
}

#[test]
fn a_server_that_allows_one_session_at_a_time_works() {
    let lab = Lab::with_settings("MaxSessions 1");
    lab.run(&["push", "v1", "lab:store"]).ok();
    assert_eq!(lab.run(&["--store", "back", "pull", "lab:store", "v1"]).id(), SAMPLE_ID);
    assert_eq!(lab.sshd.connections(), 2);
}

#[test]
fn a_jump_host_an_agent_and_settings_for_shells_are_honoured() {
    let lab = Lab::new();
    let (port, socket) = (lab.sshd.port(), lab.sshd.path("agent"));
    let mut agent = lab.here.program("ssh-agent").arg("-Da").arg(&socket).spawn().unwrap();
    wait_until("the agent listens", || socket.exists());
    let added =
        Run::of(lab.here.program("ssh-add").arg(lab.sshd.path("user_key")).env("SSH_AUTH_SOCK", &socket));
    fs::remove_file(lab.sshd.path("user_key")).unwrap();
    lab.sshd.configure_client(&format!(
        "IdentityAgent {}\nHost inner\nPort {port}\nProxyJump lab\nRequestTTY force\nRemoteCommand sleep 9\n\
         ForkAfterAuthentication yes\nControlPersist 600",
        socket.display()
    ));
    let pushed = lab.run(&["push", "v1", "inner:store"]);
    agent.kill().and_then(|()| agent.wait()).unwrap();
    added.ok();
    pushed.ok();
    assert_eq!(lab.sshd.connections(), 2);
    wait_until("ssh has hung up", || lab.sshd.is_idle());
}

#[test]
fn a_master_that_the_user_keeps_open_is_used_and_left_running() {
    let lab = Lab::new();
    lab.sshd.configure_client(&format!("ControlPath {}-%p", lab.sshd.path("master").display()));
    let mut master =
        lab.here.program("ssh").arg("-F").arg(lab.sshd.config()).args(["-MN", "lab"]).spawn().unwrap();
    wait_until("the master listens", || lab.sshd.path(&format!("master-{}", lab.sshd.port())).exists());
    let runs =
        [lab.run(&["push", "v1", "lab:store"]), lab.run(&["--store", "back", "pull", "lab:store", "v1"])];
    master.kill().and_then(|()| master.wait()).unwrap();
    assert_eq!(runs.map(Run::id), [SAMPLE_ID; 2]);
    assert_eq!(lab.sshd.connections(), 1);
}

#[test]
fn ssh_can_ask_questions_on_the_terminal() {
    let lab = Lab::new();
    Run::of(
        lab.here
            .program("ssh-keygen")
            .args(["-p", "-a1", "-N", "sesame", "-f"])
            .arg(lab.sshd.path("user_key")),
    )
    .ok();
    fs::write(lab.sshd.path("known_hosts"), "").unwrap();
    lab.sshd.configure_client("StrictHostKeyChecking ask");
    let mut script = lab.here.program("timeout");
    script.args(["120", "script", "-qec", "snapdir push v1 lab:store", "/dev/null"]).stdin(Stdio::piped());
    let mut terminal = script.env("SNAPDIR_SSH_CONFIG", lab.sshd.config()).spawn().unwrap();
    let mut keyboard = terminal.stdin.take().unwrap();
    for (question, answer) in [("continue connecting", "yes\n"), ("Enter passphrase", "sesame\n")] {
        let mut screen = Vec::new();
        while !String::from_utf8_lossy(&screen).contains(question) {
            let read = terminal.stdout.as_mut().unwrap().take(1).read_to_end(&mut screen).unwrap();
            assert_eq!(read, 1, "no '{question}' in {}", String::from_utf8_lossy(&screen));
        }
        keyboard.write_all(answer.as_bytes()).unwrap();
    }
    Run::wait(terminal).ok().prints(SAMPLE_ID);
}

#[test]
fn a_peer_with_just_the_plumbing_gets_what_it_can_read() {
    let lab = Lab::new();
    lab.wrap_remote(&format!(
        "echo \"$*\" >>\"$HOME/calls\"
         case $* in version*) echo {UPSTREAM_GREETING}; exit;; serve* | *--source* | *'format auto'*) exit 2;; esac"
    ));
    lab.run(&["push", "v1", "lab:store"]).ok().says("keeps no tags");
    lab.run(&["push", SAMPLE_ID, "lab:store"]).ok().says("nothing to send");
    lab.run(&["--store", "back", "pull", "lab:store", "v1"]).exits(1).says("whole ID");
    lab.run(&["--store", "back", "pull", "lab:store", SAMPLE_ID, "-o", "out"]).ok();
    lab.here.assert_same_tree("v", "out");

    lab.here.sh("ln -s foo.txt v/link").ok();
    let id = lab.run(&["stage", "v"]).id();
    fs::remove_file(lab.sshd.home().join("calls")).unwrap();
    lab.run(&["push", &id, "lab:store"]).exits(1).says("lacks the manifest extensions");
    assert!(!fs::read_to_string(lab.sshd.home().join("calls")).unwrap().contains("receive-pack"));
}
