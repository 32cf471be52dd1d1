//! Everything that goes to stderr: messages, errors and progress. A message is printed above the progress.
//!
//! Nothing is drawn until a counter moves, which leaves the terminal to ssh while it asks for a password.

mod lines;
mod meter;

use std::io::{self, IsTerminal, Write};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use console::{Term, style};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use parking_lot::Mutex;
use serde_json::json;
use snapdir_core::{Diagnose, Failure, Level, Progress};

use crate::cli::Global;
use crate::exit;
use meter::{Meter, Reading};

const TERMINAL_PERIOD: Duration = Duration::from_millis(200);
const PLAIN_PERIOD: Duration = Duration::from_secs(2);

/// What the counters are counting.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Activity {
    /// Bytes are downloaded, and files extracted from them.
    Fetch,
    /// Objects move between stores. The word says how: "sent", "received".
    Transfer(&'static str),
    /// Files are worked through. The word says how: "hashed", "written".
    Local(&'static str),
    /// Like `Local`, for objects.
    Objects(&'static str),
}

#[derive(Default)]
struct Screen {
    bar: Option<ProgressBar>,
    /// An error is the last thing that a run says.
    closed: bool,
}

impl Screen {
    fn print(&self, line: &str) {
        let print = || drop(io::stderr().write_all(format!("{line}\n").as_bytes()));
        match &self.bar {
            _ if self.closed => {}
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    fn clear(&mut self) {
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
    }
}

pub(crate) struct Display {
    quiet: bool,
    verbose: bool,
    json: bool,
    /// Whether stderr is a terminal on which lines can be drawn over.
    live: bool,
    screen: Mutex<Screen>,
}

impl Display {
    pub(crate) fn new(global: &Global) -> Self {
        let capable =
            io::stderr().is_terminal() && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
        console::set_colors_enabled_stderr(
            capable && std::env::var_os("NO_COLOR").is_none_or(|v| v.is_empty()),
        );
        let Global { quiet, verbose, json, .. } = *global;
        Self { quiet, verbose, json, live: capable && !json, screen: Mutex::default() }
    }

    pub(crate) fn say(&self, level: Level, text: &str) {
        let name = match level {
            Level::Warning => "warning",
            Level::Notice if !self.quiet => "notice",
            Level::Detail if self.verbose && !self.quiet => "detail",
            _ => return,
        };
        let line = match level {
            _ if self.json => json!({ "message": { "level": name, "text": text } }).to_string(),
            Level::Warning => format!("{} {text}", style("warning:").for_stderr().yellow().bold()),
            _ => text.to_owned(),
        };
        self.screen.lock().print(&line);
    }

    pub(crate) fn fail(&self, failure: &Failure) {
        let (hint, (code, class)) = (failure.hint(), exit::classify(failure.class()));
        let text = if self.json {
            json!({ "error": { "class": class, "code": code, "message": failure.to_string(), "hint": hint } })
                .to_string()
        } else {
            let label = style("hint:").for_stderr().cyan().bold();
            let hints: String =
                hint.unwrap_or_default().lines().map(|line| format!("\n{label} {line}")).collect();
            format!("{} {failure}{hints}", style("error:").for_stderr().red().bold())
        };
        let mut screen = self.screen.lock();
        screen.clear();
        screen.print(&text);
        screen.closed = true;
    }

    fn draw(&self, activity: Activity, reading: &Reading) {
        let mut screen = self.screen.lock();
        if self.json {
            screen.print(&json!({ "progress": reading }).to_string());
        } else if !self.live {
            screen.print(&lines::plain(activity, reading));
        } else if !screen.closed {
            let text = lines::fitted(activity, reading, Term::stderr().size().1.into());
            let bar = screen.bar.get_or_insert_with(|| {
                let style = ProgressStyle::with_template("{msg}").unwrap_or(ProgressStyle::default_spinner());
                let target = ProgressDrawTarget::term_like(Box::new(Term::buffered_stderr()));
                ProgressBar::with_draw_target(None, target).with_style(style)
            });
            if bar.message() != text {
                bar.set_message(text);
            }
        }
    }
}

/// Progress is shown for as long as this lives.
pub(crate) struct Shown(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Shown {
    pub(crate) fn start(display: &Arc<Display>, progress: &Arc<Progress>, activity: Activity) -> Self {
        if display.quiet {
            return Self(None);
        }
        let (display, progress) = (Arc::clone(display), Arc::clone(progress));
        let period = if display.live { TERMINAL_PERIOD } else { PLAIN_PERIOD };
        let (stop, stopped) = mpsc::channel();
        let (start, mut meter) = (Instant::now(), Meter::new(activity));
        let thread = std::thread::Builder::new().spawn(move || {
            while stopped.recv_timeout(period) == Err(mpsc::RecvTimeoutError::Timeout) {
                if let Some(reading) = meter.read(&progress, start.elapsed()) {
                    display.draw(activity, &reading);
                }
            }
            display.screen.lock().clear();
        });
        Self(thread.ok().map(|thread| (stop, thread)))
    }
}

impl Drop for Shown {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
