//! Spreading work over threads.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Condvar, Mutex};

/// The number of cores that this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Runs `work` on every item, on up to `jobs` threads, the caller's among them. Items are started in order.
/// After the first error no more are started, and that error is returned.
///
/// Each thread has a `State` of its own, for buffers that are worth reusing.
pub fn try_for_each<Item, State: Default, Error: Send>(
    jobs: usize,
    items: impl Iterator<Item = Item> + Send,
    work: impl Fn(&mut State, Item) -> Result<(), Error> + Sync,
) -> Result<(), Error> {
    let threads = jobs.min(items.size_hint().1.unwrap_or(jobs));
    let items = Mutex::new(items);
    let (failed, first_error) = (AtomicBool::new(false), Mutex::new(None));
    let run = || {
        let mut state = State::default();
        while !failed.load(Ordering::Relaxed) {
            let Some(item) = items.lock().next() else { break };
            if let Err(error) = work(&mut state, item) {
                first_error.lock().get_or_insert(error);
                failed.store(true, Ordering::Relaxed);
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads {
            // If the system refuses a thread, the others do its share.
            let _ = std::thread::Builder::new().spawn_scoped(scope, run);
        }
        run();
    });
    first_error.into_inner().map_or(Ok(()), Err)
}

/// Runs `other` on a thread of its own while the caller runs `own`. If the system refuses the thread, neither runs.
pub fn join<Other: Send, Own>(
    other: impl FnOnce() -> Other + Send,
    own: impl FnOnce() -> Own,
) -> std::io::Result<(Other, Own)> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, other)?;
        let own = own();
        Ok((thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), own))
    })
}

/// A bound on what threads hold at once, such as bytes of buffers. What exceeds it is allowed alone.
#[derive(Debug)]
pub struct Budget {
    limit: u64,
    used: Mutex<u64>,
    freed: Condvar,
}

/// A share of a [`Budget`], until it is dropped.
#[derive(Debug)]
pub struct Share<'a>(&'a Budget, u64);

impl Budget {
    /// A budget of `limit` in all.
    pub fn new(limit: u64) -> Self {
        Self { limit, used: Mutex::new(0), freed: Condvar::new() }
    }

    /// Waits until `amount` is free.
    pub fn take(&self, amount: u64) -> Share<'_> {
        let (amount, mut used) = (amount.min(self.limit), self.used.lock());
        self.freed.wait_while(&mut used, |used| *used + amount > self.limit);
        *used += amount;
        Share(self, amount)
    }

    /// Takes `amount` if it is free now.
    pub fn try_take(&self, amount: u64) -> Option<Share<'_>> {
        let (amount, mut used) = (amount.min(self.limit), self.used.lock());
        (*used + amount <= self.limit).then(|| {
            *used += amount;
            Share(self, amount)
        })
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        *self.0.used.lock() -= self.1;
        self.0.freed.notify_all();
    }
}
