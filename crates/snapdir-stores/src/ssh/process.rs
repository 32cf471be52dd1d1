//! One command on a host. Its input and output block like a pipe's, but heed cancellation, the stall timeout and
//! the rate limit, and its output starts after whatever a login script printed.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use openssh::{Child, Session};
use snapdir_core::StoreError;

use super::link::{Connection, POLL};
use super::shell::MARKER;
use super::{Result, SshAddress, explain};

/// The most that a login script may print, and that is kept of stderr.
const MAX_NOISE_BYTES: usize = 1 << 20;

/// Our end of the input or output. It is a socket because a pipe has no timeout.
struct Wire {
    socket: UnixStream,
    connection: Arc<Connection>,
}

impl Wire {
    /// Also returns the end for ssh.
    fn pair(connection: &Arc<Connection>) -> io::Result<(Self, OwnedFd)> {
        let (socket, theirs) = UnixStream::pair()?;
        socket.set_read_timeout(Some(POLL))?;
        socket.set_write_timeout(Some(POLL))?;
        Ok((Self { socket, connection: Arc::clone(connection) }, theirs.into()))
    }

    /// `step` moves at most as many bytes as it is told, of the `wanted`.
    fn transfer(
        &self,
        wanted: usize,
        mut step: impl FnMut(&UnixStream, usize) -> io::Result<usize>,
    ) -> io::Result<usize> {
        use io::ErrorKind::{Interrupted, TimedOut, WouldBlock};
        let (options, since) = (&self.connection.options, Instant::now());
        let limit = options.rate_limit.as_ref();
        let moved = loop {
            self.connection.keep_waiting(since)?;
            match step(&self.socket, limit.map_or(wanted, |limit| limit.step().min(wanted))) {
                Err(error) if matches!(error.kind(), Interrupted | TimedOut | WouldBlock) => {}
                other => break other?,
            }
        };
        let paced = limit.map(|limit| limit.acquire(moved as u64, || options.progress.is_cancelled()));
        paced.transpose().map_err(|_| StoreError::Interrupted)?;
        Ok(moved)
    }
}

impl Read for Wire {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.transfer(out.len(), |mut socket, len| socket.read(&mut out[..len]))
    }
}

/// A running command. Dropping it closes its input and output.
pub(super) struct Process {
    child: Option<Child<Arc<Session>>>,
    input: Option<Wire>,
    output: BufReader<Wire>,
    past_marker: bool,
    stderr: Option<JoinHandle<Vec<u8>>>,
    connection: Arc<Connection>,
}

fn keep_tail(mut stream: impl Read) -> Vec<u8> {
    let mut tail = Vec::new();
    while stream.by_ref().take(MAX_NOISE_BYTES as u64).read_to_end(&mut tail).is_ok_and(|len| len > 0) {
        tail.drain(..tail.len().saturating_sub(MAX_NOISE_BYTES));
    }
    tail
}

impl Process {
    /// `None` if the server refuses another session.
    pub(super) fn start(connection: &Arc<Connection>, line: &[u8]) -> Result<Option<Self>> {
        let pipes = || Ok((Wire::pair(connection)?, Wire::pair(connection)?, io::pipe()?));
        let ((input, stdin), (output, stdout), (errors, stderr)) =
            pipes().map_err(StoreError::io("start", "an ssh session"))?;
        let mut command = Arc::clone(&connection.session).arc_raw_command(OsStr::from_bytes(line));
        let child =
            connection.wait_for(command.stdin(stdin).stdout(stdout).stderr(OwnedFd::from(stderr)).spawn())?;
        let Ok(child) = child else {
            let lost = connection.lost();
            return if connection.is_alive() { Ok(None) } else { Err(lost) };
        };
        let stderr = std::thread::Builder::new().spawn(|| keep_tail(errors));
        Ok(Some(Self {
            child: Some(child),
            input: Some(input),
            output: BufReader::new(output),
            past_marker: false,
            stderr: Some(stderr.map_err(StoreError::io("start", "an ssh session"))?),
            connection: Arc::clone(connection),
        }))
    }

    pub(super) fn address(&self) -> &SshAddress {
        &self.connection.address
    }

    pub(super) fn is_connected(&self) -> bool {
        self.connection.is_alive()
    }

    pub(super) fn close_input(&mut self) {
        self.input = None;
    }

    /// The command's own output.
    pub(super) fn output(&mut self) -> Result<&mut dyn BufRead> {
        let (mut noise, marker) = (Vec::new(), format!("{MARKER}\n"));
        while !self.past_marker {
            let room = MAX_NOISE_BYTES - noise.len();
            match self.output.by_ref().take(room as u64).read_until(b'\n', &mut noise) {
                Ok(0) => {
                    let failed = if noise.is_empty() { self.finish().err() } else { None };
                    return Err(failed.unwrap_or_else(|| explain::foreign_output(self.address(), &noise)));
                }
                Ok(_) => self.past_marker = noise.ends_with(marker.as_bytes()),
                Err(error) => return Err(self.explain_io(error)),
            }
        }
        Ok(&mut self.output)
    }

    /// The next line of output, with its LF.
    pub(super) fn read_line(&mut self, max_bytes: u64) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        match self.output()?.take(max_bytes).read_until(b'\n', &mut line) {
            Ok(_) if line.ends_with(b"\n") => Ok(line),
            Ok(len) if len as u64 == max_bytes => Err(explain::foreign_output(self.address(), &line)),
            // A program that ends well without an answer is not snapdir, and would do the same again.
            Ok(_) => self.finish().and_then(|()| Err(explain::foreign_output(self.address(), &line))),
            Err(error) => Err(self.explain_io(error)),
        }
    }

    /// Closes the input, passes over the rest of the output, and waits for success.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.close_input();
        let rest = &mut self.output.by_ref().take(MAX_NOISE_BYTES as u64);
        let passed = io::copy(rest, &mut io::sink()).map_err(StoreError::io("read from", "ssh"))?;
        if passed == MAX_NOISE_BYTES as u64 {
            return Err(explain::foreign_output(self.address(), b"output without end"));
        }
        let Some(child) = self.child.take() else { return Err(self.connection.lost()) };
        let code = match self.connection.wait_for(child.wait())? {
            Ok(status) if status.success() => return Ok(()),
            Ok(status) => status.code().unwrap_or(1),
            Err(openssh::Error::Remote(error)) if error.kind() == io::ErrorKind::NotFound => 127,
            Err(_) => return Err(self.connection.lost()),
        };
        let since = Instant::now();
        while self.stderr.as_ref().is_some_and(|thread| !thread.is_finished()) {
            self.connection.keep_waiting(since)?;
            std::thread::sleep(POLL / 50);
        }
        let stderr = self.stderr.take().and_then(|thread| thread.join().ok()).unwrap_or_default();
        Err(explain::command_failed(self.address(), code, &stderr))
    }

    /// The reason why the command stopped reading or writing before its time.
    pub(super) fn why_it_ended(&mut self) -> StoreError {
        self.finish().err().unwrap_or_else(|| self.connection.lost())
    }

    fn explain_io(&mut self, error: io::Error) -> StoreError {
        error.downcast().unwrap_or_else(|_| self.why_it_ended())
    }
}

/// Errors carry the [`StoreError`] that explains them.
impl Write for Process {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let input = self.input.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        let written = input.transfer(bytes.len(), |mut socket, len| socket.write(&bytes[..len]));
        written.map_err(|error| {
            self.close_input();
            self.explain_io(error).into()
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
