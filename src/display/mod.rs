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
    /// The progress lines that are on the terminal now. The cursor is at their end.
    drawn: String,
    /// An error is the last thing that a run says.
    closed: bool,
}

impl Screen {
    /// Replaces the progress lines with `above` and then `progress`, in one write.
    fn update(&mut self, above: &str, progress: String) {
        if self.closed || above.is_empty() && progress == self.drawn {
            return;
        }
        let erase = match self.drawn.split('\n').count() - 1 {
            _ if self.drawn.is_empty() => String::new(),
            0 => "\r\x1b[J".to_owned(),
            rows => format!("\r\x1b[{rows}A\x1b[J"),
        };
        let _ = io::stderr().write_all(format!("{erase}{above}{progress}").as_bytes());
        self.drawn = progress;
    }

    fn print(&mut self, line: &str) {
        self.update(&format!("{line}\n"), self.drawn.clone());
    }

    fn clear(&mut self) {
        self.update("", String::new());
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
        } else {
            // A line that wrapped could not be erased, so there is room for the terminal to echo ^C.
            let columns = usize::from(Term::stderr().size().1).saturating_sub(2);
            screen.update("", lines::fitted(activity, reading, columns));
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
