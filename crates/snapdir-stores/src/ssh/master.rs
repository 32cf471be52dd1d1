//! The one ssh process that logs in, and whose connection all sessions share.
//!
//! It is the system's client with the user's configuration, so prompts, agents, jump hosts and the host-key policy
//! work as they do for `ssh`. It ends when this process does, however that ends.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use snapdir_core::{Level, StoreError};
use snapdir_util::escape;
use tempfile::TempDir;

use super::{Result, SshAddress, explain};
use crate::OpenOptions;

/// Its input ends without a line only if we were killed. `$1` is ssh and `$2` the folder of its socket.
const WATCHDOG: &str = r#"read -r line || { kill "$1"; rm -rf -- "$2"; }"#;

/// A socket's path has at most 104 bytes on some systems, and ssh adds to ours.
const MAX_TEMP_DIR_BYTES: usize = 50;

/// What ssh says and then outlives by this long is a banner or an instruction, not its reason to fail.
const BANNER_DELAY: Duration = Duration::from_millis(100);

fn ssh(address: &SshAddress, options: &OpenOptions, arguments: impl FnOnce(&mut Command)) -> Command {
    let mut command = Command::new("ssh");
    if let Some(file) = &options.ssh_config {
        command.arg("-F").arg(file);
    }
    command.args(address.port.map(|port| format!("-p{port}")));
    arguments(&mut command);
    command.arg("--").arg(address.login()).stdin(Stdio::null());
    command
}

/// The user's configuration for a host, as `ssh -G` works it out.
pub(super) struct Config(String);

impl Config {
    pub(super) fn read(address: &SshAddress, options: &OpenOptions) -> Result<Self> {
        let output = ssh(address, options, |ssh| _ = ssh.arg("-G")).output().map_err(explain::no_client)?;
        if !output.status.success() {
            return Err(explain::bad_config(&output.stderr));
        }
        Ok(Self(String::from_utf8_lossy(&output.stdout).into_owned()))
    }

    fn get(&self, key: &str) -> Option<&str> {
        let value = self.0.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' '));
        value.filter(|value| !["none", "no", "0"].contains(value))
    }

    /// Where the user's own master would listen.
    pub(super) fn control_path(&self) -> Option<&Path> {
        self.get("controlpath").map(Path::new)
    }

    /// What a session without a shell needs, and time limits where the user has set none.
    fn overrides(&self, stall: Duration) -> Vec<String> {
        let mut overrides = Vec::from(
            ["ControlPersist=no", "ClearAllForwardings=yes", "PermitLocalCommand=no"].map(String::from),
        );
        overrides
            .extend(self.get("forkafterauthentication").map(|_| "ForkAfterAuthentication=no".to_owned()));
        // A lock file can name any host, which must not get to act as the user.
        overrides.push("ForwardAgent=no".to_owned());
        overrides
            .extend(self.get("gssapidelegatecredentials").map(|_| "GSSAPIDelegateCredentials=no".to_owned()));
        // ssh keeps milliseconds in 32 bits.
        let seconds = stall.as_secs().clamp(1, 86_400);
        if !stall.is_zero() && self.get("serveraliveinterval").is_none() {
            // ssh gives up one interval after its last question.
            overrides.push(format!("ServerAliveInterval={}", seconds.div_ceil(4)));
            overrides.push("ServerAliveCountMax=3".to_owned());
        }
        if !stall.is_zero() && self.get("connecttimeout").is_none() {
            // This time also runs while a person answers the prompts of a jump host.
            let jumps = self.get("proxyjump").or(self.get("proxycommand")).is_some();
            overrides.push(format!("ConnectTimeout={}", if jumps { 5 * seconds } else { seconds }));
        }
        overrides
    }
}

/// A running `ssh -M`.
pub(super) struct Master {
    ssh: Child,
    watchdog: Option<Child>,
    dir: TempDir,
}

impl Master {
    /// Logs in, which may ask a person questions on the terminal.
    pub(super) fn start(address: &SshAddress, options: &OpenOptions, config: &Config) -> Result<Self> {
        let is_usable = |dir: &PathBuf| {
            let text = dir.to_str().unwrap_or("%");
            text.len() <= MAX_TEMP_DIR_BYTES
                && !text.contains(['%', '$'])
                && dir.is_absolute()
                && dir.is_dir()
        };
        let parent = Some(std::env::temp_dir()).filter(is_usable).unwrap_or_else(|| "/tmp".into());
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let dir = tempfile::Builder::new().prefix("snapdir-ssh-").permissions(private).tempdir_in(&parent);
        let dir = dir.map_err(StoreError::io("create a folder in", &parent))?;
        let log = File::create(dir.path().join("log")).map_err(StoreError::io("write to", dir.path()))?;

        let mut command = ssh(address, options, |ssh| {
            ssh.args(["-N", "-T", "-x", "-o", "ControlMaster=yes", "-S"]).arg(dir.path().join("socket"));
            ssh.args(config.overrides(options.stall_timeout).iter().flat_map(|setting| ["-o", setting]));
        });
        options.progress.say(Level::Detail, escape(format!("running {command:?}").as_bytes()));
        let ssh = command.stdout(Stdio::null()).stderr(log).spawn().map_err(explain::no_client)?;
        let mut master = Self { ssh, watchdog: None, dir };
        master.watchdog = Some(master.start_watchdog().map_err(StoreError::io("run", "/bin/sh"))?);
        master.wait_for_login(address, options)?;
        Ok(master)
    }

    fn start_watchdog(&self) -> io::Result<Child> {
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", WATCHDOG, "snapdir-ssh-watchdog", &self.ssh.id().to_string()])
            .arg(self.dir.path());
        // In a group of its own it survives a signal to ours.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
    }

    fn wait_for_login(&mut self, address: &SshAddress, options: &OpenOptions) -> Result<()> {
        let (mut shown, mut unshown_since) = (0, None);
        let start = Instant::now();
        loop {
            // ssh listens only once it has logged in.
            let (ready, ended) = (self.socket().exists(), self.has_ended());
            options.progress.check()?;
            let log = self.log();
            if ended {
                return Err(explain::login_failed(address, &log));
            }
            let unshown = log.get(shown..).unwrap_or_default();
            if !unshown.is_empty()
                && (ready || unshown_since.get_or_insert_with(Instant::now).elapsed() > BANNER_DELAY)
            {
                explain::lines(unshown).for_each(|line| options.progress.say(Level::Notice, line));
                (shown, unshown_since) = (log.len(), None);
            }
            if ready {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(if start.elapsed().as_secs() < 2 { 2 } else { 20 }));
        }
    }

    pub(super) fn socket(&self) -> PathBuf {
        self.dir.path().join("socket")
    }

    /// All that ssh has printed.
    pub(super) fn log(&self) -> Vec<u8> {
        fs::read(self.dir.path().join("log")).unwrap_or_default()
    }

    pub(super) fn has_ended(&mut self) -> bool {
        let ended = !matches!(self.ssh.try_wait(), Ok(None));
        // From now on its process ID may be another's.
        if let Some(mut watchdog) = self.watchdog.take_if(|_| ended) {
            let _ = watchdog.stdin.take().map(|mut input| input.write_all(b"\n"));
            let _ = watchdog.wait();
        }
        ended
    }
}

impl Drop for Master {
    fn drop(&mut self) {
        // Asked nicely, ssh restores the terminal and ends its proxy.
        if !self.has_ended() {
            let _ = kill_process(Pid::from_child(&self.ssh), Signal::TERM);
        }
        let asked = Instant::now();
        while !self.has_ended() {
            if asked.elapsed() > Duration::from_secs(1) {
                let _ = self.ssh.kill();
            }
            std::thread::sleep(Duration::from_micros(500));
        }
    }
}
