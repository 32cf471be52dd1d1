//! The connection to a host: made once, made again after it drops, and never waited on for ever.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use openssh::Session;
use parking_lot::Mutex;
use snapdir_core::{Level, StoreError};
use tokio::runtime::Runtime;

use super::master::{Config, Master};
use super::process::Process;
use super::{Result, SshAddress, explain};
use crate::OpenOptions;

/// How often a wait looks whether it should end.
pub(super) const POLL: Duration = Duration::from_millis(50);

/// ssh notices a dead network by itself. A command on a live one may be syncing a disk or waiting for gc, so it
/// gets this many stall timeouts.
const COMMAND_PATIENCE: u32 = 10;

/// How long the server may take to notice that a session has ended, and allow another.
const SESSION_LINGER: Duration = Duration::from_secs(3);

/// One login.
pub(super) struct Connection {
    pub(super) address: SshAddress,
    pub(super) options: OpenOptions,
    pub(super) session: Arc<Session>,
    /// `None` if it is a master that the user keeps running.
    master: Option<Mutex<Master>>,
    /// How much the master had printed when it had logged in.
    login_log_bytes: usize,
    broken: AtomicBool,
    runtime: Runtime,
}

impl Connection {
    fn open(address: &SshAddress, options: &OpenOptions) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(StoreError::io("start", "the ssh client"))?;
        let config = Config::read(address, options)?;
        let shared =
            config.control_path().map(|path| Session::resume_mux(path.into(), None)).filter(|session| {
                let check = async { tokio::time::timeout(SESSION_LINGER, session.check()).await };
                matches!(runtime.block_on(check), Ok(Ok(())))
            });
        let (session, master) = match shared {
            Some(session) => {
                options.progress.say(Level::Detail, "using the ssh connection that is already open");
                (session, None)
            }
            None => {
                let master = Master::start(address, options, &config)?;
                (Session::resume_mux(master.socket().into(), None), Some(master))
            }
        };
        Ok(Self {
            address: address.clone(),
            options: options.clone(),
            session: Arc::new(session),
            login_log_bytes: master.as_ref().map_or(0, |master| master.log().len()),
            master: master.map(Mutex::new),
            broken: AtomicBool::new(false),
            runtime,
        })
    }

    pub(super) fn is_alive(&self) -> bool {
        !self.broken.load(Relaxed) && self.master.as_ref().is_none_or(|master| !master.lock().has_ended())
    }

    /// Fails if the work was cancelled, or nothing has moved for too long.
    pub(super) fn keep_waiting(&self, since: Instant) -> Result<()> {
        self.options.progress.check()?;
        let limit = self.options.stall_timeout.saturating_mul(COMMAND_PATIENCE);
        if !limit.is_zero() && since.elapsed() > limit {
            self.broken.store(true, Relaxed);
            return Err(explain::stalled(&self.address, limit.as_secs()));
        }
        Ok(())
    }

    pub(super) fn wait_for<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let (since, mut work) = (Instant::now(), pin!(work));
        loop {
            match self.runtime.block_on(async { tokio::time::timeout(POLL, &mut work).await }) {
                Ok(done) => return Ok(done),
                Err(_) => self.keep_waiting(since)?,
            }
        }
    }

    /// The error for a session that ended without a word.
    pub(super) fn lost(&self) -> StoreError {
        // Ctrl-C reaches ssh as well as us.
        if let Err(interrupted) = self.options.progress.check() {
            return interrupted;
        }
        if !matches!(self.wait_for(self.session.check()), Ok(Ok(()))) {
            self.broken.store(true, Relaxed);
        }
        let log = self.master.as_ref().filter(|_| !self.is_alive()).map(|master| master.lock().log());
        explain::lost(&self.address, log.unwrap_or_default().get(self.login_log_bytes..).unwrap_or_default())
    }
}

/// Starts commands on one host.
pub(super) struct Link {
    pub(super) address: SshAddress,
    pub(super) options: OpenOptions,
    connection: Mutex<Option<Arc<Connection>>>,
}

impl Link {
    pub(super) fn open(address: &SshAddress, options: &OpenOptions) -> Result<Self> {
        let connection = Mutex::new(Some(Arc::new(Connection::open(address, options)?)));
        Ok(Self { address: address.clone(), options: options.clone(), connection })
    }

    fn connection(&self) -> Result<Arc<Connection>> {
        let mut slot = self.connection.lock();
        let connection = match slot.take().filter(|connection| connection.is_alive()) {
            Some(connection) => connection,
            None => Arc::new(Connection::open(&self.address, &self.options)?),
        };
        Ok(Arc::clone(slot.insert(connection)))
    }

    /// Runs `line` in the login shell. A server allows only so many sessions at once: after a refusal this calls
    /// `make_room`, and waits for as long as others of ours are open.
    pub(super) fn start(&self, line: &[u8], make_room: impl Fn()) -> Result<Process> {
        let connection = self.connection()?;
        let (since, mut alone_since) = (Instant::now(), Instant::now());
        loop {
            if let Some(process) = Process::start(&connection, line)? {
                return Ok(process);
            }
            make_room();
            // Each open session holds one reference.
            if Arc::strong_count(&connection.session) > 1 {
                alone_since = Instant::now();
            } else if alone_since.elapsed() > SESSION_LINGER {
                return Err(explain::session_refused(&self.address));
            }
            connection.keep_waiting(since)?;
            std::thread::sleep(POLL);
        }
    }
}
