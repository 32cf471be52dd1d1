//! A sandbox to run the real binary in: a folder of its own, with its own home and store, and a clean environment.

pub(crate) mod bucket;
pub(crate) mod dataset;
pub(crate) mod mounted;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};

/// The binary under test.
pub(crate) const BIN: &str = env!("CARGO_BIN_EXE_snapdir");

/// The ID of the tree that [`Sandbox::sample`] makes, from `spec/manifest.md`.
pub(crate) const SAMPLE_ID: &str = "dc6023dc0329a212fc19420f44cfd61ce2eb2483108d7076c1d0f7c234c291ea";

const NOBODY: u32 = 65534;

pub(crate) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Commands run in `work/`, beside `home/` and `store/`, with `snapdir` on the `PATH`.
pub(crate) struct Sandbox {
    root: tempfile::TempDir,
    uid: Option<u32>,
}

impl Sandbox {
    pub(crate) fn new() -> Self {
        let root = tempfile::Builder::new().prefix("snapdir-test-").tempdir().unwrap();
        for dir in ["work", "home", "bin"] {
            fs::create_dir(root.path().join(dir)).unwrap();
        }
        std::os::unix::fs::symlink(BIN, root.path().join("bin/snapdir")).unwrap();
        Self { root, uid: None }
    }

    /// A sandbox whose commands are bound by permissions: they run as `nobody` if the tests run as root.
    pub(crate) fn unprivileged() -> Self {
        let mut sandbox = Self::new();
        if is_root() {
            // That user may not be able to reach the build folder.
            sandbox.sh(&format!("rm ../bin/snapdir; ln '{BIN}' ../bin || cp '{BIN}' ../bin")).ok();
            sandbox.sh(&format!("chmod 755 .. ../bin; chown {NOBODY}:{NOBODY} .. . ../home")).ok();
            sandbox.uid = Some(NOBODY);
        }
        sandbox
    }

    /// A path in the folder where commands run.
    pub(crate) fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.path().join("work").join(relative)
    }

    pub(crate) fn home(&self) -> PathBuf {
        self.root.path().join("home")
    }

    /// The store that commands use unless they are given `--store`.
    pub(crate) fn store(&self) -> PathBuf {
        self.root.path().join("store")
    }

    /// Any program, set up to run in the sandbox with its output captured.
    pub(crate) fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let bin = self.root.path().join("bin");
        let mut command = Command::new(program);
        command
            .current_dir(self.path(""))
            .env_clear()
            .env("PATH", format!("{}:{}:/usr/sbin:/sbin", bin.display(), std::env::var("PATH").unwrap()))
            .env("LC_ALL", "C.UTF-8")
            .env("HOME", self.home())
            .env("XDG_DATA_HOME", self.home().join("data"))
            .env("XDG_CACHE_HOME", self.home().join("cache"))
            .env("XDG_CONFIG_HOME", self.home().join("config"))
            .env("SNAPDIR_STORE", self.store())
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        if let Some(uid) = self.uid {
            command.uid(uid).gid(uid);
        }
        command
    }

    /// `snapdir ARGS`, to adjust or spawn.
    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = self.program(self.root.path().join("bin/snapdir"));
        command.args(args);
        command
    }

    /// Runs `snapdir ARGS` to its end.
    pub(crate) fn run(&self, args: &[&str]) -> Run {
        Run::of(&mut self.command(args))
    }

    /// Runs a shell script under umask 022, stopping at the first command that fails.
    pub(crate) fn sh(&self, script: &str) -> Run {
        Run::of(self.program("sh").arg("-ec").arg(format!("umask 022\n{script}")))
    }

    /// Writes a file, and the folders above it.
    pub(crate) fn write(&self, relative: &str, content: impl AsRef<[u8]>) {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub(crate) fn read(&self, relative: &str) -> Vec<u8> {
        fs::read(self.path(relative)).unwrap()
    }

    /// Makes the small tree whose ID is [`SAMPLE_ID`].
    pub(crate) fn sample(&self, dir: &str) {
        self.sh(&format!(
            "mkdir -p '{dir}'; cd '{dir}'; mkdir -p a/empty a.b; echo foo >foo.txt; echo foo >a/copy
             echo bar >'a/two words'; : >a/zero; printf '#!/bin/sh\\n' >a.b/run; chmod 755 a.b/run"
        ))
        .ok();
    }

    /// Changes the first byte of every object that has a file of its own in the store.
    pub(crate) fn damage_loose_objects(&self) {
        let files = self.sh("find ../store/.objects -type f -exec chmod u+w {} ';' -print").ok().stdout;
        assert_ne!(files, "", "there is no loose object");
        for path in files.lines().map(|file| self.path(file)) {
            let mut bytes = fs::read(&path).unwrap();
            bytes[0] ^= 1;
            fs::write(path, bytes).unwrap();
        }
        self.sh("find ../store/.objects -type f -exec chmod u-w {} +").ok();
    }

    /// Asserts that two trees have the same names, kinds, contents and modes, as `diff` and `find` see them.
    #[track_caller]
    pub(crate) fn assert_same_tree(&self, a: &str, b: &str) {
        Run::of(self.program("diff").args(["-r", "--no-dereference", a, b])).ok();
        let modes = |dir| self.sh(&format!("cd '{dir}'; find . -printf '%p %y %m\\n' | LC_ALL=C sort")).ok();
        assert_eq!(modes(a).stdout, modes(b).stdout, "the modes of {a} and {b} differ");
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // Read-only directories would outlive the test.
        if !is_root() {
            let _ = Command::new("chmod").args(["-R", "u+rwX"]).arg(self.root.path()).output();
        }
    }
}

/// A finished command. Its assertions can be chained, and show all of its output when they fail.
#[derive(Debug)]
pub(crate) struct Run {
    command: String,
    /// `None` if a signal ended it.
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Run {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output =
            command.output().unwrap_or_else(|e| panic!("cannot run {:?}: {e}", command.get_program()));
        Self::new(format!("{:?}", command.get_args().collect::<Vec<_>>()), &output)
    }

    /// Waits for a command that was spawned.
    pub(crate) fn wait(child: Child) -> Self {
        Self::new("a spawned command".to_owned(), &child.wait_with_output().unwrap())
    }

    fn new(command: String, output: &Output) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self {
            command,
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    fn expect(self, holds: bool, what: &str) -> Self {
        let Self { command, code, stdout, stderr } = &self;
        assert!(holds, "expected {what} of {command}\nexit: {code:?}\nstdout:\n{stdout}\nstderr:\n{stderr}");
        self
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub(crate) fn exits(self, code: i32) -> Self {
        let holds = self.code == Some(code);
        self.expect(holds, &format!("exit code {code}"))
    }

    /// Asserts that stderr holds `text`.
    #[track_caller]
    pub(crate) fn says(self, text: &str) -> Self {
        let holds = self.stderr.contains(text);
        self.expect(holds, &format!("{text:?} on stderr"))
    }

    /// Asserts that stdout holds `text`.
    #[track_caller]
    pub(crate) fn prints(self, text: &str) -> Self {
        let holds = self.stdout.contains(text);
        self.expect(holds, &format!("{text:?} on stdout"))
    }

    /// Asserts success with an ID and nothing else on stdout, and gives the ID.
    #[track_caller]
    pub(crate) fn id(self) -> String {
        let holds = self.stdout.strip_suffix('\n').is_some_and(snapdir_core::is_hex64);
        self.ok().expect(holds, "just an ID on stdout").stdout.trim_end().to_owned()
    }

    /// Stdout as one JSON document.
    #[track_caller]
    pub(crate) fn json(self) -> serde_json::Value {
        let parsed = serde_json::from_str(&self.stdout);
        self.expect(parsed.is_ok(), "JSON on stdout");
        parsed.unwrap()
    }

    /// The error that `--json` puts on the last line of stderr.
    #[track_caller]
    pub(crate) fn json_error(self) -> serde_json::Value {
        let parsed =
            serde_json::from_str::<serde_json::Value>(self.stderr.lines().last().unwrap_or_default());
        self.expect(parsed.is_ok(), "JSON on stderr");
        parsed.unwrap()["error"].take()
    }
}

/// Sends a signal to a command that a test spawned.
pub(crate) fn signal(child: &Child, signal: Signal) {
    rustix::process::kill_process(Pid::from_child(child), signal).unwrap();
}

/// Polls until `condition` holds, for far longer than even a loaded machine needs.
#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}
