//! Real nginx over a folder, on a free loopback port, with a log of what it sent.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// The path that [`Nginx::log`] asks for, to know that earlier requests are logged.
const BARRIER: &str = "/.log-barrier";

/// One finished request.
#[derive(Clone, Debug)]
pub struct Logged {
    /// The status.
    pub status: u16,
    /// The bytes of the body that were sent.
    pub bytes: u64,
    /// The serial number of its connection.
    pub connection: u64,
    /// The method.
    pub method: String,
    /// The path and query.
    pub target: String,
}

/// A running nginx, which is ended when this is dropped.
pub struct Nginx {
    child: Child,
    home: TempDir,
    port: u16,
    tls: bool,
}

impl Nginx {
    /// Serves `root`.
    pub fn start(root: &Path) -> Self {
        Self::with(root, "")
    }

    /// Serves `root`, with more directives in the `server` block, such as `limit_rate 1m;`. The zone
    /// `all` is there for `limit_conn`.
    pub fn with(root: &Path, directives: &str) -> Self {
        Self::launch(root, directives, false)
    }

    /// Serves `root` over TLS, under a new self-signed [`certificate`](Self::certificate).
    pub fn tls(root: &Path) -> Self {
        Self::launch(root, "ssl_certificate cert.pem; ssl_certificate_key key.pem;", true)
    }

    fn launch(root: &Path, directives: &str, tls: bool) -> Self {
        let home = tempfile::tempdir().unwrap();
        if tls {
            let made = Command::new("openssl")
                .args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split(' '))
                .args(
                    "-keyout key.pem -out cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
                        .split(' '),
                )
                .current_dir(&home)
                .output();
            assert!(made.expect("openssl must be installed").status.success());
        }
        let program =
            ["/usr/sbin/nginx"].into_iter().find(|path| Path::new(path).exists()).unwrap_or("nginx");
        // Another process may take the port between our finding it and nginx binding it.
        for _ in 0..5 {
            let port = TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr()).unwrap().port();
            let listen = format!("127.0.0.1:{port}{}", if tls { " ssl" } else { "" });
            fs::write(home.path().join("nginx.conf"), configuration(root, &listen, directives)).unwrap();
            let mut child = Command::new(program)
                .args(["-e", "error.log", "-c", "nginx.conf", "-p"])
                .arg(home.path())
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .expect("nginx must be installed");
            // It writes its pid once it listens.
            let ready = || home.path().join("nginx.pid").exists();
            let start = Instant::now();
            while !ready() && child.try_wait().unwrap().is_none() && start.elapsed().as_secs() < 60 {
                std::thread::sleep(Duration::from_millis(10));
            }
            if ready() {
                return Self { child, home, port, tls };
            }
            let _ = child.kill();
            let _ = child.wait();
        }
        panic!(
            "nginx did not start: {}",
            fs::read_to_string(home.path().join("error.log")).unwrap_or_default()
        );
    }

    /// The URL of `path`, which starts with `/`.
    pub fn url(&self, path: &str) -> String {
        format!("http{}://127.0.0.1:{}{path}", if self.tls { "s" } else { "" }, self.port)
    }

    /// The PEM file of a TLS server's certificate.
    pub fn certificate(&self) -> PathBuf {
        self.home.path().join("cert.pem")
    }

    /// The requests that have finished.
    pub fn log(&self) -> Vec<Logged> {
        // nginx logs a request just after its last byte. It has one thread, so a later answer proves that done.
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        std::io::Write::write_all(&mut stream, format!("GET {BARRIER} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
        let _ = std::io::copy(&mut stream, &mut std::io::sink());
        let parse = |line: &str| {
            let mut fields = line.splitn(5, ' ');
            let mut number = || fields.next()?.parse::<u64>().ok();
            let (status, bytes, connection) = (number()? as u16, number()?, number()?);
            Some(Logged {
                status,
                bytes,
                connection,
                method: fields.next()?.to_owned(),
                target: fields.next()?.to_owned(),
            })
        };
        let text = fs::read_to_string(self.home.path().join("access.log")).unwrap();
        text.lines().filter_map(parse).filter(|logged| logged.target != BARRIER).collect()
    }

    /// The bytes of all bodies in the [`log`](Self::log).
    pub fn bytes_sent(&self) -> u64 {
        self.log().iter().map(|logged| logged.bytes).sum()
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// One process that keeps its user, so that it can read private folders and one kill ends it.
fn configuration(root: &Path, listen: &str, directives: &str) -> String {
    let temp =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|name| format!("{name}_temp_path {name};"));
    format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
        http {{
            {}
            log_format counts '$status $body_bytes_sent $connection $request_method $request_uri';
            access_log access.log counts;
            limit_conn_zone $server_port zone=all:1m;
            default_type application/octet-stream; sendfile on; keepalive_requests 1000000;
            server {{ listen {listen}; root {:?}; {directives} }}
        }}",
        temp.join(" "),
        std::path::absolute(root).unwrap(),
    )
}
