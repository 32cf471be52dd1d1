//! Transfers that are killed, cut off or stalled: the snapshot is absent or whole, and little is sent twice.

use std::fs;
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process};

use crate::ssh::Lab;
use crate::support::{Run, signal, wait_until};

const MIB: u64 = 1 << 20;
const LARGEST_OBJECT: u64 = MIB;
const TOTAL: u64 = 24 * MIB;

/// A lab with a snapshot of packed and loose objects, both here and in `lab:full`.
fn large_lab() -> (Lab, String) {
    let lab = Lab::new();
    lab.stage_noise("d", 192, 64 << 10);
    let id = lab.stage_noise("d", 12, LARGEST_OBJECT as usize);
    lab.run(&["push", &id, lab.sshd.home().join("full").to_str().unwrap()]).ok();
    (lab, id)
}

/// The arguments that copy `id` into the empty store `name` in the host's home.
fn transfer(lab: &Lab, direction: &str, id: &str, name: &str) -> (Vec<String>, String) {
    let store = lab.sshd.home().join(name).to_str().unwrap().to_owned();
    let remote = format!("lab:{name}");
    let args = match direction {
        "push" => vec!["push", id, &remote],
        _ => vec!["--store", &store, "pull", "lab:full", id],
    };
    (args.into_iter().map(str::to_owned).collect(), store)
}

fn spawn(lab: &Lab, args: &[String]) -> Child {
    lab.command(&[]).args(args).spawn().unwrap()
}

fn command_line(pid: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default()).into_owned()
}

/// Every process of a lab, at either end, names its folder.
fn wait_until_no_process_is_left(lab: &Lab) {
    let folder = lab.sshd.path("").display().to_string();
    let is_left = || {
        snapdir_util::fs::list("/proc".as_ref())
            .unwrap()
            .iter()
            .any(|pid| command_line(pid).contains(&folder))
    };
    wait_until("no ssh or remote command is left", || lab.sshd.is_idle() && !is_left());
}

fn assert_whole(lab: &Lab, store: &str, id: &str) {
    lab.run(&["--store", store, "checkout", id, "out"]).ok();
    lab.here.sh("diff -r d out; rm -r out").ok();
}

fn assert_little_was_sent_twice(lab: &Lab, before: u64) {
    let sent = lab.sshd.bytes() - before;
    assert!((TOTAL..TOTAL + 8 * MIB + LARGEST_OBJECT).contains(&sent), "{sent} bytes were sent");
}

fn survives_kills(direction: &str, kill_remote: bool) {
    let (lab, id) = large_lab();
    lab.wrap_remote("case $1 in *-pack) echo $$ >\"$HOME/pid\";; esac");
    let mut rng = fastrand::Rng::with_seed(snapdir_testkit::seed() + u64::from(kill_remote));
    for (round, range) in [MIB..10 * MIB, 10 * MIB..18 * MIB, 18 * MIB..TOTAL].into_iter().enumerate() {
        let (mut args, store) = transfer(&lab, direction, &id, &format!("store{round}"));
        let (before, point) = (lab.sshd.bytes(), rng.u64(range));
        args.push("--retries=0".to_owned());
        lab.sshd.pause_after(point);
        let mut child = spawn(&lab, &args);
        wait_until("enough has passed", || lab.sshd.is_paused() || child.try_wait().unwrap().is_some());
        let pid = fs::read_to_string(lab.sshd.home().join("pid")).unwrap();
        if !kill_remote {
            child.kill().unwrap();
        } else if command_line(pid.trim()).contains(lab.sshd.home().to_str().unwrap()) {
            let _ = kill_process(Pid::from_raw(pid.trim().parse().unwrap()).unwrap(), Signal::KILL);
        }
        lab.sshd.resume();
        let first = Run::wait(child);
        // Near the end, all that is left may already be in the buffers of ssh.
        let got_through = kill_remote && round == 2 && first.code == Some(0);
        assert!(first.code == kill_remote.then_some(75) || got_through, "at {point}: {first:?}");
        wait_until_no_process_is_left(&lab);
        match lab.run(&["--store", &store, "ls", &id]).code {
            Some(0) => assert_whole(&lab, &store, &id),
            code => assert!(code == Some(4) && first.code != Some(0), "{code:?} after {first:?}"),
        }
        assert_eq!(Run::wait(spawn(&lab, &args)).id(), id);
        assert_little_was_sent_twice(&lab, before);
        assert_whole(&lab, &store, &id);
    }
}

#[test]
fn a_push_survives_the_death_of_the_sender() {
    survives_kills("push", false);
}

#[test]
fn a_push_survives_the_death_of_the_receiver() {
    survives_kills("push", true);
}

#[test]
fn a_pull_survives_the_death_of_the_receiver() {
    survives_kills("pull", false);
}

#[test]
fn a_pull_survives_the_death_of_the_sender() {
    survives_kills("pull", true);
}

#[test]
fn a_dropped_or_silent_connection_is_made_again() {
    let (lab, id) = large_lab();
    for (direction, stalls) in [("push", false), ("pull", false), ("push", true), ("pull", true)] {
        let (mut args, store) = transfer(&lab, direction, &id, &format!("{direction}-{stalls}"));
        let (before, logins) = (lab.sshd.bytes(), lab.sshd.connections());
        if stalls {
            lab.sshd.stall_after(16 * MIB)
        } else {
            lab.sshd.cut_after(16 * MIB)
        }
        args.extend(stalls.then(|| "--timeout=4s".to_owned()));
        Run::wait(spawn(&lab, &args)).ok().says("lost the connection to lab").says("trying again");
        assert!(lab.sshd.connections() > logins + 1);
        assert_little_was_sent_twice(&lab, before);
        assert_whole(&lab, &store, &id);
    }
}

#[test]
fn a_command_that_never_answers_times_out() {
    let lab = Lab::new();
    lab.wrap_remote("cat >/dev/null; exit");
    // The user's settings keep ssh itself from taking a busy machine for a dead one.
    lab.sshd.configure_client("ConnectTimeout 100\nServerAliveInterval 100");
    lab.run(&["push", "v1", "lab:store", "--timeout=0.1s", "--retries=0"]).exits(75).says("timed out");
    wait_until_no_process_is_left(&lab);
}

#[test]
fn an_interrupt_or_a_kill_leaves_no_ssh_and_no_socket() {
    let (lab, id) = large_lab();
    let temp = tempfile::tempdir_in("/tmp").unwrap();
    for (sent, code) in [(Signal::INT, Some(130)), (Signal::KILL, None)] {
        // On a silent connection nothing but our own end can make ssh go.
        let stall = lab.sshd.bytes() + 100_000;
        lab.sshd.stall_after(100_000);
        let child = lab
            .command(&["push", &id, "lab:store", "--timeout=0"])
            .env("TMPDIR", temp.path())
            .spawn()
            .unwrap();
        wait_until("the push has stalled", || lab.sshd.bytes() >= stall);
        assert_eq!(temp.path().read_dir().unwrap().count(), 1);
        signal(&child, sent);
        assert_eq!(Run::wait(child).code, code);
        wait_until_no_process_is_left(&lab);
        wait_until("the socket is gone", || temp.path().read_dir().unwrap().count() == 0);
    }
}
