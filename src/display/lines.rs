//! The words of a progress report, as one plain line or fitted to a terminal.

use snapdir_util::{count, human_bytes};

use super::Activity;
use super::meter::Reading;

const BAR_WIDTHS: std::ops::RangeInclusive<usize> = 10..=50;

fn amount(verb: &str, done: u64, total: Option<u64>) -> String {
    let total = total.map(|total| format!(" of {}", human_bytes(total))).unwrap_or_default();
    format!("{verb} {}{total}", human_bytes(done))
}

fn rate(bytes: u64) -> String {
    format!("{}/s", human_bytes(bytes))
}

fn eta(seconds: u64) -> String {
    match seconds {
        0..60 => format!("ETA {seconds}s"),
        60..3600 => format!("ETA {}m{:02}s", seconds / 60, seconds % 60),
        _ => format!("ETA {}h{:02}m", seconds / 3600, seconds / 60 % 60),
    }
}

/// Rows of phrases, the most telling first in each.
fn rows(activity: Activity, now: &Reading) -> Vec<Vec<String>> {
    let items = |noun| match now.files_total {
        Some(total) => format!("{} of {}", now.files, count(total, noun)),
        None => count(now.files, noun),
    };
    let content =
        |verb, noun| vec![amount(verb, now.bytes, now.bytes_total), items(noun), rate(now.bytes_rate)];
    let transfer = |verb, last: Option<String>| {
        let row = [amount(verb, now.transferred, now.transfer_total), rate(now.transfer_rate)];
        row.into_iter().chain(last).collect()
    };
    match activity {
        Activity::Fetch => {
            let connections = (now.connections > 0).then(|| count(now.connections, "connection"));
            vec![transfer("downloaded", connections), content("extracted", "file")]
        }
        Activity::Transfer(verb) => vec![transfer(verb, Some(items("object")))],
        Activity::Local(verb) => vec![content(verb, "file")],
        Activity::Objects(verb) => vec![content(verb, "object")],
    }
}

/// One line for a log.
pub(super) fn plain(activity: Activity, now: &Reading) -> String {
    let rows = rows(activity, now).into_iter().map(|row| row.join(", "));
    let text = rows.chain(now.eta_seconds.map(eta)).collect::<Vec<_>>().join("; ");
    now.percent.map(|percent| format!("{percent}% ")).unwrap_or_default() + &text
}

/// Lines that are all narrower than `columns`.
pub(super) fn fitted(activity: Activity, now: &Reading, columns: usize) -> String {
    let width = columns.saturating_sub(1);
    let mut lines = Vec::new();
    if let Some(percent) = now.percent {
        let room = width.saturating_sub("100% [] ETA 00m00s".len()).min(*BAR_WIDTHS.end());
        let bar = format!("[{:-<room$}] ", "#".repeat(room * percent as usize / 100));
        let bar = if BAR_WIDTHS.contains(&room) { &bar } else { "" };
        lines.push(format!("{percent:>3}% {bar}{}", now.eta_seconds.map(eta).unwrap_or_default()));
    }
    for mut row in rows(activity, now) {
        while row.len() > 1 && row.join(", ").len() > width {
            row.pop();
        }
        lines.push(row.join(", "));
    }
    lines.iter().map(|line| line.get(..width).unwrap_or(line)).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn halfway() -> Reading {
        Reading {
            percent: Some(50),
            eta_seconds: Some(65),
            transferred: 1 << 30,
            transfer_total: Some(2 << 30),
            transfer_rate: 16 << 20,
            connections: 4,
            bytes: 3 << 30,
            bytes_rate: 48 << 20,
            files: 1234,
            ..Reading::default()
        }
    }

    #[test]
    fn a_plain_line_says_everything() {
        assert_eq!(
            plain(Activity::Fetch, &halfway()),
            "50% downloaded 1.0 GiB of 2.0 GiB, 16.0 MiB/s, 4 connections; \
             extracted 3.0 GiB, 1234 files, 48.0 MiB/s; ETA 1m05s"
        );
    }

    #[test]
    fn no_line_wraps_however_narrow_the_terminal() {
        for columns in 1..120 {
            let text = fitted(Activity::Fetch, &halfway(), columns);
            assert!(text.lines().all(|line| line.len() < columns), "{columns}: {text}");
        }
        assert!(fitted(Activity::Fetch, &halfway(), 80).contains("4 connections"));
    }
}
