//! A real `sshd` on loopback, with throwaway keys, a home folder of its own and a client configuration to match.
//!
//! The test listens and starts `sshd -i` for each connection, as inetd would. No daemon can outlive it, no port is
//! raced for, and every byte passes through here, where it can be counted, cut off or held up.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

const SSHD: &str = "/usr/sbin/sshd";

#[derive(Clone, Copy)]
enum Fault {
    Cut,
    Stall,
    Pause,
}

#[derive(Default)]
struct Traffic {
    bytes: AtomicU64,
    connections: AtomicU64,
    open: AtomicU64,
    /// The next fault, and the count of bytes at which it comes.
    fault: Mutex<Option<(Fault, u64)>>,
    paused: AtomicBool,
    closed: AtomicBool,
}

/// The server. With [`config`](Self::config), the host [`Sshd::HOST`] leads to it, as the user who runs the tests.
pub struct Sshd {
    dir: tempfile::TempDir,
    port: u16,
    traffic: Arc<Traffic>,
}

impl Sshd {
    /// Its alias in the client configuration.
    pub const HOST: &str = "lab";

    /// Starts a server on whose `PATH` the program `snapdir` is that name.
    pub fn start(snapdir: impl AsRef<Path>) -> Self {
        Self::with_settings(snapdir, "")
    }

    /// Like [`start`](Self::start), with lines of `sshd_config` that go before the defaults.
    pub fn with_settings(snapdir: impl AsRef<Path>, settings: &str) -> Self {
        assert!(Path::new(SSHD).exists(), "these tests need {SSHD}: install openssh-server");
        // Root's sshd wants this folder, which otherwise its service creates.
        let _ = fs::create_dir_all("/run/sshd");
        let dir = tempfile::Builder::new().prefix("snapdir-sshd-").tempdir().unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { dir, port: listener.local_addr().unwrap().port(), traffic: Arc::default() };
        server.write_files(snapdir.as_ref(), settings);
        let (root, traffic) = (server.dir.path().to_owned(), Arc::clone(&server.traffic));
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !traffic.closed.load(SeqCst)) {
                let (root, traffic) = (root.clone(), Arc::clone(&traffic));
                traffic.connections.fetch_add(1, SeqCst);
                traffic.open.fetch_add(1, SeqCst);
                thread::spawn(move || attend(&client, &root, &traffic));
            }
        });
        server
    }

    fn write_files(&self, snapdir: &Path, settings: &str) {
        for key in ["host_key", "user_key"] {
            let mut keygen = Command::new("ssh-keygen");
            keygen.args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(self.path(key));
            assert!(keygen.status().expect("these tests need ssh-keygen: install openssh-client").success());
        }
        fs::create_dir(self.home()).unwrap();
        fs::create_dir(self.path("bin")).unwrap();
        std::os::unix::fs::symlink(snapdir, self.path("bin/snapdir")).unwrap();
        let (dir, port, host) = (self.dir.path().display(), self.port, Self::HOST);
        let host_key = fs::read_to_string(self.path("host_key.pub")).unwrap();
        fs::write(self.path("known_hosts"), format!("[127.0.0.1]:{port} {host_key}")).unwrap();
        let server = format!(
            "{settings}\nHostKey {dir}/host_key\nAuthorizedKeysFile {dir}/user_key.pub\nStrictModes no\nUsePAM no\n\
             PasswordAuthentication no\nKbdInteractiveAuthentication no\nPermitUserRC no\n\
             SetEnv HOME={dir}/home PATH={dir}/bin:/usr/bin:/bin\n"
        );
        fs::write(self.path("sshd_config"), server).unwrap();
        let client = format!(
            "Host {host}\nPort {port}\nHost *\nHostName 127.0.0.1\nIdentityFile {dir}/user_key\nIdentitiesOnly yes\n\
             IdentityAgent none\nUserKnownHostsFile {dir}/known_hosts\nGlobalKnownHostsFile /dev/null\n\
             StrictHostKeyChecking yes\nKexAlgorithms curve25519-sha256\n"
        );
        fs::write(self.config(), client).unwrap();
    }

    /// One of its files: `user_key`, `user_key.pub` (the authorized keys), `known_hosts`, `log`, `bin/snapdir`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The file for `ssh -F` or `--ssh-config`. Every host name in it means 127.0.0.1.
    pub fn config(&self) -> PathBuf {
        self.path("ssh_config")
    }

    /// Puts `lines` in front of the client configuration, where they win.
    pub fn configure_client(&self, lines: &str) {
        fs::write(self.config(), format!("{lines}\n{}", fs::read_to_string(self.config()).unwrap())).unwrap();
    }

    /// `$HOME` for the commands that it runs.
    pub fn home(&self) -> PathBuf {
        self.path("home")
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The bytes that have passed, in both directions.
    pub fn bytes(&self) -> u64 {
        self.traffic.bytes.load(SeqCst)
    }

    /// The connections that it has accepted.
    pub fn connections(&self) -> u64 {
        self.traffic.connections.load(SeqCst)
    }

    /// Whether every connection has ended.
    pub fn is_idle(&self) -> bool {
        self.traffic.open.load(SeqCst) == 0
    }

    /// Cuts a connection, once, after this many more bytes.
    pub fn cut_after(&self, bytes: u64) {
        self.plan(Fault::Cut, bytes);
    }

    /// Makes a connection fall silent for good, once, after this many more bytes.
    pub fn stall_after(&self, bytes: u64) {
        self.plan(Fault::Stall, bytes);
    }

    /// Holds the traffic up, once, after this many more bytes and until [`resume`](Self::resume).
    pub fn pause_after(&self, bytes: u64) {
        self.plan(Fault::Pause, bytes);
    }

    /// Whether the traffic is being held up.
    pub fn is_paused(&self) -> bool {
        self.traffic.paused.load(SeqCst)
    }

    /// Lets it go on.
    pub fn resume(&self) {
        self.traffic.paused.store(false, SeqCst);
    }

    fn plan(&self, fault: Fault, bytes: u64) {
        *self.traffic.fault.lock().unwrap() = Some((fault, self.bytes() + bytes));
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        self.traffic.closed.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn attend(client: &TcpStream, root: &Path, traffic: &Traffic) {
    let (server, theirs) = UnixStream::pair().unwrap();
    let mut sshd = Command::new(SSHD)
        .args(["-i", "-f"])
        .arg(root.join("sshd_config"))
        .arg("-E")
        .arg(root.join("log"))
        .stdin(OwnedFd::from(theirs.try_clone().unwrap()))
        .stdout(OwnedFd::from(theirs))
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let _ = client.set_nodelay(true);
    let stalled = AtomicBool::new(false);
    let hang_up = || drop((client.shutdown(Shutdown::Both), server.shutdown(Shutdown::Both)));
    thread::scope(|scope| {
        scope.spawn(|| {
            forward(&server, client, traffic, &stalled);
            hang_up();
        });
        forward(client, &server, traffic, &stalled);
        hang_up();
    });
    let _ = sshd.wait();
    traffic.open.fetch_sub(1, SeqCst);
}

fn forward(mut from: impl Read, mut to: impl Write, traffic: &Traffic, stalled: &AtomicBool) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        let total = traffic.bytes.fetch_add(len as u64, SeqCst) + len as u64;
        match traffic.fault.lock().unwrap().take_if(|(_, at)| *at <= total) {
            Some((Fault::Cut, _)) => return,
            Some((Fault::Stall, _)) => stalled.store(true, SeqCst),
            Some((Fault::Pause, _)) => traffic.paused.store(true, SeqCst),
            None => {}
        }
        while traffic.paused.load(SeqCst) && !traffic.closed.load(SeqCst) {
            thread::sleep(Duration::from_millis(2));
        }
        if !stalled.load(SeqCst) && to.write_all(&buffer[..len]).is_err() {
            return;
        }
    }
}
