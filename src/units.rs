//! Sizes, rates and durations as people write them. Each function is a clap `value_parser`.

use std::time::Duration;

/// The number at the front of `text`, times what `unit` makes of the rest. Exact, and rounded down.
fn scaled(text: &str, unit: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase();
    let (number, rest) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(unit(rest.trim_start())?.into())? / divisor).try_into().ok()
}

fn bytes_in(unit: &str) -> Option<u64> {
    let power = |letter: &u8| b"kmgtp".iter().position(|known| known == letter).map(|at| at as u32 + 1);
    match unit.strip_suffix('b').unwrap_or(unit).as_bytes() {
        [] => Some(1),
        [letter] => Some(1000u64.pow(power(letter)?)),
        [letter, b'i'] => Some(1024u64.pow(power(letter)?)),
        _ => None,
    }
}

/// Bytes: `4096`, `10M`, `10MB` or `1.5GiB`. K is 1000 and Ki is 1024.
pub(crate) fn size(text: &str) -> Result<u64, &'static str> {
    scaled(text, bytes_in).ok_or("expected a size such as 4096, 10M or 1.5GiB (K is 1000, Ki is 1024)")
}

/// Bytes a second, more than none: a size, with or without `/s`.
pub(crate) fn rate(text: &str) -> Result<u64, &'static str> {
    scaled(text, |unit| bytes_in(unit.strip_suffix("/s").unwrap_or(unit)))
        .filter(|&rate| rate > 0)
        .ok_or("expected bytes a second, above zero, such as 10M, 10MB/s or 1.5GiB/s (K is 1000, Ki is 1024)")
}

/// Seconds, or a number with a unit: `0.5`, `250ms`, `30m`, `12h`, `7d`, `2w`.
pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let micros_in = |unit: &str| match unit {
        "ms" => Some(1_000),
        "" | "s" | "sec" | "second" | "seconds" => Some(1_000_000),
        "m" | "min" | "minute" | "minutes" => Some(60_000_000),
        "h" | "hour" | "hours" => Some(3_600_000_000),
        "d" | "day" | "days" => Some(86_400_000_000),
        "w" | "week" | "weeks" => Some(604_800_000_000),
        _ => None,
    };
    let micros =
        scaled(text, micros_in).ok_or("expected seconds, or a time such as 250ms, 30m, 12h or 7d")?;
    Ok(Duration::from_micros(micros))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn k_is_1000_and_ki_is_1024() {
        assert_eq!(size("0"), Ok(0));
        assert_eq!(size("256 KiB"), Ok(262_144));
        assert_eq!(size("18446744073709551615"), Ok(u64::MAX));
        assert_eq!(rate("10M"), Ok(10_000_000));
        assert_eq!(rate("10MB/s"), Ok(10_000_000));
        assert_eq!(rate("1.5GiB/s"), Ok(1_610_612_736));
    }

    #[test]
    fn a_bare_duration_is_seconds() {
        assert_eq!(duration("0.5"), Ok(Duration::from_millis(500)));
        assert_eq!(duration("12h"), Ok(Duration::from_secs(43_200)));
        assert_eq!(duration("7d"), Ok(Duration::from_secs(604_800)));
    }

    #[test]
    fn nonsense_and_overflow_are_refused() {
        for text in ["", ".", "-1", "1.2.3", "M", "1X", "1e3", "1Mbit", "99999P", "1M/s", "1é"] {
            assert!(size(text).is_err(), "{text}");
        }
        assert!(rate("0").is_err());
        assert!(duration("9999999999999w").is_err());
    }
}
