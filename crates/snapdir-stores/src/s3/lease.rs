//! How gc and writers keep out of each other's way in a bucket, which has no locks (`spec/store.md`).
//!
//! Each writes a lease and only then lists the others'. Of two that start together, at least one therefore sees the
//! other. Writers never mind each other. A lease that is not renewed expires by the server's clock, and its holder
//! stops all requests well before that by its own.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use snapdir_core::{ErrorClass, Failure, Level, Progress, StoreError, StreamStore};
use snapdir_net::{Bucket, NetError};
use snapdir_util::escape;
use snapdir_util::fs::unique_name;
use snapdir_util::lock::{self, Mode, Outcome};

use super::S3Store;
use crate::file::TEMP;
use crate::layout::Result;
use crate::retry::pause;

const LEASES: &str = ".leases/";
const GC: &str = "gc-";
const WRITER: &str = "writer-";

const RENEWAL: Duration = Duration::from_secs(60);
/// How long a holder relies on a renewal.
const TRUSTED: Duration = Duration::from_secs(10 * 60);
/// How long others respect one.
const EXPIRY: Duration = Duration::from_secs(15 * 60);
/// Time for the server to finish a request that a process sent just before it died.
const SETTLING: Duration = Duration::from_secs(2);
const LONGEST_POLL: Duration = Duration::from_secs(15);

/// A moment by two clocks: the first stands still while the machine sleeps, and the second can be set back.
type Moment = (Instant, SystemTime);

fn now() -> Moment {
    (Instant::now(), SystemTime::now())
}

/// When the last renewal that succeeded was sent. Once that is too long ago, it is over for good.
struct Term(Option<Moment>);

impl Term {
    fn holds(&mut self, now: Moment) -> bool {
        let age = |then: &Moment| (now.0 - then.0).max(now.1.duration_since(then.1).unwrap_or_default());
        self.0.take_if(|then| age(then) >= TRUSTED);
        self.0.is_some()
    }

    fn renew(&mut self, sent: Moment, now: Moment) {
        if self.holds(now) {
            self.0 = Some(sent);
        }
    }
}

/// Someone else's lease.
struct Other {
    path: String,
    age: Duration,
}

pub(super) struct Lease {
    /// The way to the bucket for the holder. Its requests fail once the lease cannot be relied on.
    pub bucket: Bucket,
    unguarded: Bucket,
    path: String,
    term: Arc<Mutex<Term>>,
    renewer: Option<(Sender<()>, JoinHandle<()>)>,
    witness: Option<(PathBuf, File)>,
}

impl Lease {
    /// A writer's lease. It waits for a running gc to end.
    pub(super) fn shared(store: &S3Store, progress: &Progress) -> Result<Self> {
        let (lease, mut delay) = (Self::write(store, WRITER)?, Duration::ZERO);
        while let Some(gc) = lease.others(store, GC, progress)?.iter().find(|other| other.age < EXPIRY) {
            if delay.is_zero() {
                let (store, advice) = (store.location(), gc.advice());
                progress.say(
                    Level::Notice,
                    format_args!("waiting for a gc or repair in {store} to end; {advice}"),
                );
            }
            delay = (delay * 2).clamp(Duration::from_millis(250), LONGEST_POLL);
            pause(delay, progress)?;
        }
        Ok(lease)
    }

    /// The lease of gc. It fails if anyone else has one.
    pub(super) fn exclusive(store: &S3Store, progress: &Progress) -> Result<Self> {
        let lease = Self::write(store, GC)?;
        let others = lease.others(store, "", progress)?;
        if let Some(live) = others.iter().filter(|other| other.age < EXPIRY).min_by_key(|other| other.age) {
            let (store, seconds) = (store.location(), live.age.as_secs());
            let message =
                format!("the store {store} is in use: another command was active there {seconds} s ago");
            let hint = format!("run this again when it has ended; {}", live.advice());
            return Err(Failure::new(ErrorClass::Temporary, message).with_hint(hint).into());
        }
        lease.bucket.delete(&others.into_iter().map(|other| other.path).collect::<Vec<_>>())?;
        Ok(lease)
    }

    fn write(store: &S3Store, role: &str) -> Result<Self> {
        let path = format!("{LEASES}{role}{}", unique_name());
        let witness = witness_path(store, &path).and_then(|at| {
            let file = lock::open(&at).ok()?;
            if lock::attempt(&file, Mode::Exclusive) == Outcome::Held {
                return Some((at, file));
            }
            std::fs::remove_file(at).ok().and(None)
        });
        let term = Arc::new(Mutex::new(Term(Some(now()))));
        let (checked, name) = (term.clone(), store.location());
        let bucket = store.bucket.guarded(move || {
            checked.lock().holds(now()).then_some(()).ok_or_else(|| {
                NetError::new(
                    ErrorClass::Temporary,
                    format!("the lease on {name} could not be renewed in time"),
                )
            })
        });
        let unguarded = store.bucket.clone();
        let mut lease = Self { bucket, unguarded, path, term, renewer: None, witness };
        lease.bucket.put(&lease.path, Vec::new())?;
        let (stop, stopped) = channel();
        let (bucket, path, term) = (lease.bucket.clone(), lease.path.clone(), lease.term.clone());
        let thread = std::thread::Builder::new().name("lease".into()).spawn(move || {
            while stopped.recv_timeout(RENEWAL) == Err(RecvTimeoutError::Timeout) {
                let sent = now();
                if bucket.put(&path, Vec::new()).is_ok() {
                    term.lock().renew(sent, now());
                }
            }
        });
        lease.renewer = Some((stop, thread.map_err(StoreError::io("start", "a thread"))?));
        Ok(lease)
    }

    /// The other leases of `role`. Those of processes that are known to be dead are removed instead.
    fn others(&self, store: &S3Store, role: &str, progress: &Progress) -> Result<Vec<Other>> {
        let listed = self.bucket.list(LEASES)?;
        let Some(now) = listed.iter().find(|item| item.path == self.path).map(|own| own.modified) else {
            let message =
                format!("the server of {} does not list an object that it has just stored", store.location());
            let hint = "writing needs a server whose listings are strongly consistent, as Amazon S3's are";
            return Err(Failure::new(ErrorClass::Failed, message).with_hint(hint).into());
        };
        let (mut others, mut dead, start) = (Vec::new(), Vec::new(), format!("{LEASES}{role}"));
        for item in listed.into_iter().filter(|item| item.path != self.path && item.path.starts_with(&start))
        {
            let is_free = |at: &PathBuf| {
                File::open(at).is_ok_and(|file| lock::attempt(&file, Mode::Shared) == Outcome::Held)
            };
            match witness_path(store, &item.path).filter(is_free) {
                Some(witness) => dead.push((item.path, witness)),
                None => {
                    let age = now.duration_since(item.modified).unwrap_or_default();
                    others.push(Other { path: item.path, age });
                }
            }
        }
        if !dead.is_empty() {
            pause(SETTLING, progress)?;
            let (paths, witnesses): (Vec<_>, Vec<_>) = dead.into_iter().unzip();
            self.bucket.delete(&paths)?;
            witnesses.into_iter().for_each(|witness| _ = std::fs::remove_file(witness));
        }
        Ok(others)
    }
}

impl Other {
    fn advice(&self) -> String {
        let minutes = EXPIRY.saturating_sub(self.age).as_secs().div_ceil(60);
        format!("if it was killed, its lease {} expires in {minutes} min", escape(self.path.as_bytes()))
    }
}

/// The local file that the holder of a lease keeps locked. Its name has the kernel's boot ID, since a cache may be
/// shared with machines that do not see each other's locks.
fn witness_path(store: &S3Store, lease: &str) -> Option<PathBuf> {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let name = lease.strip_prefix(LEASES).filter(|name| !name.contains('/'))?;
    Some(store.cache().ok()?.folder(TEMP).ok()?.join(format!("{name}-{}", boot.trim())))
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.term.lock().0 = None;
        if let Some((stop, thread)) = self.renewer.take() {
            drop(stop);
            let _ = thread.join();
        }
        // Neither a cancellation nor a server that is gone may hold this up for long. One that stays behind expires.
        let removed =
            self.unguarded.hurried().and_then(|bucket| bucket.delete(std::slice::from_ref(&self.path)));
        if let (Ok(()), Some((witness, _))) = (removed, &self.witness) {
            let _ = std::fs::remove_file(witness);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_term_ends_by_either_clock_and_no_late_renewal_revives_it() {
        let start = now();
        let after = |awake: Duration, wall: Duration| (start.0 + awake, start.1 + wall);
        let mut term = Term(Some(start));
        term.renew(after(RENEWAL, RENEWAL), after(RENEWAL * 2, RENEWAL * 2));
        assert!(term.holds(after(TRUSTED, TRUSTED)));
        assert!(!term.holds(after(TRUSTED + RENEWAL, Duration::ZERO)));

        let (mut term, woken) = (Term(Some(start)), after(RENEWAL, TRUSTED));
        term.renew(woken, woken);
        assert!(!term.holds(woken) && !term.holds(start));
    }
}
