//! Durations are read here because jiff's parser refuses `1.5d`, `30s1m` and units in capitals.

use std::time::Duration;

use super::decimal::{COMMA, Digits, FixedPoint, has_comma_in_number, split_while};
use super::error::{UnitError, excerpt};
use super::{NANO_PLACES, NANOS_PER_SECOND, respelling};

const MINUTE: u64 = 60 * NANOS_PER_SECOND;
const HOUR: u64 = 60 * MINUTE;
pub(super) const DAY: u64 = 24 * HOUR;
const WEEK: u64 = 7 * DAY;
/// 10,000 Gregorian years, which span every time that can be spelled.
pub(super) const LONGEST: u128 = 3_652_425 * DAY as u128;

const UNITS: [(&[&str], u64); 8] = [
    (&["s", "sec", "secs", "second", "seconds"], NANOS_PER_SECOND),
    (&["ms", "msec", "msecs", "millis", "millisecond", "milliseconds"], 1_000_000),
    (&["m", "min", "mins", "minute", "minutes"], MINUTE),
    (&["h", "hr", "hrs", "hour", "hours"], HOUR),
    (&["d", "day", "days"], DAY),
    (&["w", "wk", "wks", "week", "weeks"], WEEK),
    (&["us"], 1_000),
    (&["ns"], 1),
];

/// Parses `250ms`, `1.5s`, `1m30s`, `1h 30m`, `5 min` or a bare `0`. Fractions of a nanosecond are dropped.
pub fn parse_duration(text: &[u8]) -> Result<Duration, UnitError> {
    parse_nanos(text).map(Duration::from_nanos_u128).map_err(|cause| UnitError::new(text, cause))
}

/// On failure, gives the cause alone, for a caller that quotes a longer text.
pub(super) fn parse_nanos(text: &[u8]) -> Result<u128, String> {
    let mut rest = text;
    let mut total: u128 = 0;
    loop {
        let (amount, after) = Digits::split(rest).ok_or_else(|| malformed(text))?;
        if after.is_empty() && rest.len() == text.len() {
            return if amount.is_zero() { Ok(0) } else { Err(lacks_unit(text)) };
        }
        let (name, after) = split_while(after.trim_ascii_start(), u8::is_ascii_alphabetic);
        if name == b"M" {
            return Err(minutes_or_months(text));
        }
        let unit = UNITS.iter().find(|(names, _)| names.iter().any(|unit| name.eq_ignore_ascii_case(unit.as_bytes())));
        let &(_, unit) = unit.ok_or_else(|| malformed(text))?;
        total = amount
            .times(unit)
            .and_then(|nanos| nanos.checked_add(total))
            .filter(|&total| total <= LONGEST)
            .ok_or("is longer than 10,000 years")?;
        if after.is_empty() {
            return Ok(total);
        }
        rest = after.trim_ascii_start();
    }
}

fn minutes_or_months(text: &[u8]) -> String {
    let months = respelling::duration(text).map(|days| format!(", or {days} for months")).unwrap_or_default();
    format!("has a capital M, which some mean as months; write {} for minutes{months}", excerpt(text).to_lowercase())
}

fn lacks_unit(number: &[u8]) -> String {
    let number = excerpt(number);
    format!("needs a unit, as in {number}ms or {number}s")
}

fn malformed(text: &[u8]) -> String {
    let cause = match respelling::duration(text) {
        _ if text.starts_with(b"-") => "is negative".to_owned(),
        _ if has_comma_in_number(text) => return COMMA.to_owned(),
        Some(meant) => format!("is not a valid duration: write {meant}"),
        None => "is not a valid duration".to_owned(),
    };
    format!("{cause}; a duration is a number and a unit (ms, s, m, h, d, w), as in 250ms, 1.5s or 1m30s")
}

/// Spells a duration exactly, as [`parse_duration`] reads it: `250ms`, `1m30s`, `30d`, `1w`.
pub fn format_duration(duration: Duration) -> String {
    format_nanos(duration.as_nanos())
}

pub(super) fn format_nanos(nanos: u128) -> String {
    let decimal = |nanos: u128, places, unit| format!("{}{unit}", FixedPoint { value: nanos as i128, places });
    match nanos {
        0 => "0".to_owned(),
        1..1_000 => decimal(nanos, 0, "ns"),
        1_000..1_000_000 => decimal(nanos, 3, "us"),
        1_000_000..1_000_000_000 => decimal(nanos, 6, "ms"),
        // People write 30d, not 4w2d.
        _ if nanos.is_multiple_of(WEEK.into()) => decimal(nanos / u128::from(WEEK), 0, "w"),
        _ => {
            let mut text = String::new();
            let mut rest = nanos;
            for (name, unit) in [("d", u128::from(DAY)), ("h", HOUR.into()), ("m", MINUTE.into())] {
                if rest >= unit {
                    text += &decimal(rest / unit, 0, name);
                    rest %= unit;
                }
            }
            if rest > 0 {
                text += &decimal(rest, NANO_PLACES, "s");
            }
            text
        }
    }
}
