//! Spreading a loop over threads.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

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
