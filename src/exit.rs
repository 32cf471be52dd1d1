//! How a run ends: the exit code of each class of error, and Ctrl-C.

use std::sync::Arc;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use snapdir_core::{Diagnose, ErrorClass, Failure};

use crate::display::Display;
use crate::{Context, Result, stdout};

/// How long a cancelled command may take to save its progress. A blocked read may never return.
const GRACE: Duration = Duration::from_secs(2);

/// The exit code of a class, and its name in JSON.
pub(crate) fn classify(class: ErrorClass) -> (u8, &'static str) {
    match class {
        ErrorClass::Usage => (2, "usage"),
        ErrorClass::Integrity => (3, "integrity"),
        ErrorClass::NotFound => (4, "not-found"),
        ErrorClass::Changed => (5, "changed"),
        ErrorClass::Temporary => (75, "temporary"),
        ErrorClass::Interrupted => (130, "interrupted"),
        _ => (1, "failed"),
    }
}

/// Shows `failure`, and gives its exit code.
pub(crate) fn report(display: &Display, failure: &Failure) -> u8 {
    display.fail(failure);
    classify(failure.class()).0
}

fn interrupted() -> Failure {
    Failure::new(ErrorClass::Interrupted, "interrupted")
        .with_hint("progress is kept; run the same command again to go on")
}

/// The exit code of a command that has returned.
pub(crate) fn conclude(ctx: &Context, outcome: Result) -> u8 {
    match outcome {
        Ok(()) => ctx.exit_code(),
        // Ctrl-C also reaches ssh and the other end of a pipe, whose errors would only mislead.
        Err(_) if ctx.progress.is_cancelled() => report(&ctx.display, &interrupted()),
        Err(failure) if stdout::reader_left() && failure.class() == ErrorClass::Temporary => ctx.exit_code(),
        Err(failure) => report(&ctx.display, &failure),
    }
}

/// Makes the first SIGINT or SIGTERM cancel the command, and a second one or [`GRACE`] end the process.
pub(crate) fn stop_on_signals(ctx: &Context) {
    let (progress, display) = (Arc::clone(&ctx.progress), Arc::clone(&ctx.display));
    // Without a handler a signal ends the process at once, which every command survives too.
    let Ok(mut signals) = Signals::new([SIGINT, SIGTERM]) else { return };
    std::thread::spawn(move || {
        signals.forever().next();
        progress.cancel();
        let since = Instant::now();
        while since.elapsed() < GRACE {
            std::thread::sleep(Duration::from_millis(25));
            // `timeout` signals its child and then its whole group, which is one request and not two.
            if signals.pending().count() > 0 && since.elapsed() > Duration::from_millis(100) {
                break;
            }
        }
        std::process::exit(report(&display, &interrupted()).into());
    });
}
