//! The snapdir at the other end: what it can do, and asking it questions.
//!
//! One that has `serve` is asked in a session that stays open. Any other is asked through the plumbing alone.

use std::io::{BufWriter, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashbrown::HashSet;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use snapdir_core::{Diagnose, ErrorClass, Failure, Level, ObjectId, StoreError};
use snapdir_pack::{PackFormat, WIRE_VERSION};
use snapdir_util::escape;

use super::link::Link;
use super::process::Process;
use super::protocol::{MAX_HASHES, Refusal, Request};
use super::shell::Commands;
use super::{Result, SERVE_CAP, SshAddress, explain};
use crate::OpenOptions;
use crate::retry::with_retries;

/// Room for the names of a million snapshots.
const MAX_ANSWER_BYTES: u64 = 256 << 20;
const MAX_GREETING_BYTES: u64 = 4096;

pub(super) struct Peer {
    /// The line that `version --capabilities` printed.
    greeting: String,
    commands: Commands,
    server: Mutex<Option<Process>>,
    holders: AtomicUsize,
    pub(super) link: Link,
}

fn field<'a>(greeting: &'a str, name: &str) -> Option<&'a str> {
    greeting.split_whitespace().find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
}

/// Reads and checks the line of capabilities.
fn read_greeting(process: &mut Process) -> Result<String> {
    let line = process.read_line(MAX_GREETING_BYTES)?;
    let greeting = escape(line.trim_ascii());
    let problem = match field(&greeting, "wire") {
        _ if !greeting.starts_with("snapdir ") => {
            return Err(explain::foreign_output(process.address(), &line));
        }
        Some(wire) if wire.parse() == Ok(WIRE_VERSION) => return Ok(greeting),
        Some(wire) => format!("speaks wire version {wire}"),
        None => "names no wire version".to_owned(),
    };
    let host = process.address().login();
    let message = format!("the snapdir on {host} {problem}, and this one speaks version {WIRE_VERSION}");
    let hint = "install the same release at both ends, or name another program with --remote-snapdir PATH";
    Err(Failure::new(ErrorClass::Failed, message).with_hint(hint).into())
}

/// Sends one hash a line, and ends the input.
pub(super) fn send_ids(process: &mut Process, ids: &[ObjectId]) -> Result<()> {
    let mut out = BufWriter::with_capacity(256 << 10, &mut *process);
    let sent = ids.iter().try_for_each(|id| out.write_all(&id.hex()).and_then(|()| out.write_all(b"\n")));
    sent.and_then(|()| out.flush()).map_err(StoreError::io("write to", "ssh"))?;
    drop(out);
    process.close_input();
    Ok(())
}

impl Peer {
    /// A first login that fails is not retried: most often the address is wrong.
    pub(super) fn connect(address: &SshAddress, options: &OpenOptions) -> Result<Self> {
        let link = Link::open(address, options)?;
        let commands = Commands::new(address, options.remote_snapdir.as_deref());
        let (process, greeting) = with_retries(options.retry, &options.progress, |_| {
            let mut process = link.start(&commands.greeting(), || ())?;
            read_greeting(&mut process).map(|greeting| (process, greeting))
        })?;
        options.progress.say(Level::Detail, format_args!("{} has {greeting}", address.login()));
        let peer = Self { greeting, commands, server: Mutex::default(), holders: AtomicUsize::new(0), link };
        *peer.server.lock() = peer.can(SERVE_CAP).then_some(process);
        Ok(peer)
    }

    pub(super) fn can(&self, capability: &str) -> bool {
        field(&self.greeting, "caps").is_some_and(|caps| caps.split(',').any(|name| name == capability))
    }

    /// An error for something that this peer cannot do.
    pub(super) fn lacks(&self, what: &str, otherwise: &str) -> StoreError {
        let version = self.greeting.split(" wire=").next().unwrap_or_default();
        let message = format!("the program on {} ({version}) {what}", self.link.address.login());
        let hint = format!("{otherwise}copy this snapdir there and name it with --remote-snapdir PATH");
        Failure::new(ErrorClass::Failed, message).with_hint(hint).into()
    }

    /// The best form of stream between us.
    pub(super) fn format(&self) -> PackFormat {
        match (self.can("snappack-zstd"), &self.link.options.rate_limit) {
            (false, _) => PackFormat::Plain,
            (true, Some(_)) => PackFormat::Zstd,
            (true, None) => PackFormat::Adaptive,
        }
    }

    /// Starts a plumbing command, whose name is the first of `words`.
    pub(super) fn run(&self, words: &[&str]) -> Result<Process> {
        if let Some(name) = words.first().filter(|name| !self.can(name)) {
            return Err(self.lacks(&format!("has no command {name}"), ""));
        }
        // Where the server allows one session only, data goes before the hold on gc. A commit still checks.
        self.link.start(&self.commands.plumbing(words), || drop(self.server.try_lock().map(|mut s| s.take())))
    }

    /// Asks once. `ids` follow the request.
    fn ask_once<T: DeserializeOwned>(&self, request: &Request, ids: &[ObjectId]) -> Result<T> {
        if !self.can(SERVE_CAP) {
            return Err(
                self.lacks("keeps no tags and cannot list snapshots", "use a snapshot's whole ID, or ")
            );
        }
        let mut slot = self.server.lock();
        let mut server = match slot.take().filter(Process::is_connected) {
            Some(server) => server,
            None => {
                let mut server = self.link.start(&self.commands.greeting(), || ())?;
                read_greeting(&mut server).map(|_| server)?
            }
        };
        let mut message = format!("{}\n", serde_json::json!(request)).into_bytes();
        ids.iter().for_each(|id| message.extend_from_slice(id.as_bytes()));
        server.write_all(&message).map_err(StoreError::io("write to", "ssh"))?;
        let line = server.read_line(MAX_ANSWER_BYTES)?;
        let answer: std::result::Result<T, Refusal> =
            serde_json::from_slice(&line).map_err(|_| explain::foreign_output(&self.link.address, &line))?;
        // A session that failed above is out of step, and stays dropped.
        *slot = Some(server);
        answer.map_err(|refusal| refusal.into_error(&self.link.address))
    }

    /// Asks, again if the connection drops.
    pub(super) fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.retrying(|| self.ask_once(request, &[]))
    }

    pub(super) fn retrying<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        with_retries(self.link.options.retry, &self.link.options.progress, |_| work())
    }

    /// Those of `ids` that are absent. With `writing`, the answer holds against gc while a [`Hold`] lives.
    pub(super) fn missing(&self, ids: &[ObjectId], writing: bool) -> Result<Vec<ObjectId>> {
        let mut missing = Vec::new();
        for batch in ids.chunks(MAX_HASHES) {
            if !self.can(SERVE_CAP) {
                let needed = self.objects_needed(batch)?;
                missing.extend(batch.iter().filter(|id| needed.contains(*id)));
                continue;
            }
            let request = Request::Missing { count: batch.len(), writing };
            let mut done = 0;
            for (start, end) in self.ask_once::<Vec<(usize, usize)>>(&request, batch)? {
                let range = batch.get(start..end).filter(|_| start >= done);
                missing.extend(range.ok_or_else(|| self.nonsense(format!("the range {start}..{end}")))?);
                done = end;
            }
        }
        Ok(missing)
    }

    fn objects_needed(&self, ids: &[ObjectId]) -> Result<HashSet<ObjectId>> {
        let mut process = self.run(&["objects-needed"])?;
        send_ids(&mut process, ids)?;
        let mut text = Vec::new();
        let output = &mut std::io::Read::take(process.output()?, 65 * ids.len() as u64 + 1);
        std::io::copy(output, &mut text).map_err(StoreError::io("read from", "ssh"))?;
        process.finish()?;
        let lines = text.split(|&b| b == b'\n').filter(|line| !line.is_empty());
        lines.map(|line| ObjectId::from_hex(line).ok_or_else(|| self.nonsense(line))).collect()
    }

    /// A command's error as [`StoreError::MissingObject`], if the lack of one of `ids` explains it.
    pub(super) fn name_missing(&self, error: StoreError, ids: &[ObjectId]) -> StoreError {
        let missing =
            (error.class() == ErrorClass::Integrity).then(|| self.missing(ids, false).ok()).flatten();
        match missing.unwrap_or_default().first() {
            Some(&id) => StoreError::MissingObject { store: self.link.address.to_string(), id },
            None => error,
        }
    }

    /// The error for an answer that no snapdir gives.
    pub(super) fn nonsense(&self, answer: impl AsRef<[u8]>) -> StoreError {
        explain::foreign_output(&self.link.address, answer.as_ref())
    }

    /// Keeps the locks that `serve` takes from now on.
    pub(super) fn keep_locks(&self) -> Hold<'_> {
        self.holders.fetch_add(1, Relaxed);
        Hold(self)
    }

    /// Keeps gc away, if the peer has one.
    pub(super) fn hold(&self) -> Result<Hold<'_>> {
        let hold = self.keep_locks();
        if self.can(SERVE_CAP) {
            self.ask_once::<()>(&Request::Hold, &[])?;
        }
        Ok(hold)
    }
}

/// When the last of these is dropped, the peer lets gc run again.
pub(super) struct Hold<'a>(&'a Peer);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        // A session that is gone has let go already, and is not worth a new login.
        let is_served = || self.0.server.lock().as_ref().is_some_and(Process::is_connected);
        if self.0.holders.fetch_sub(1, Relaxed) == 1 && is_served() {
            let _ = self.0.ask_once::<()>(&Request::Release, &[]);
        }
    }
}
