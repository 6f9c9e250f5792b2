//! The names by which a series' request gives its range: `{start}`, `{end_ms}`, `{start_date}` and so on.

use std::ops::Range;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::units::{Time, TimeSpec};

const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;

/// Each spelling of the start, and then of the end.
pub(super) const NAMES: [&str; 12] = [
    "start",
    "end",
    "start_rfc3339",
    "end_rfc3339",
    "start_ms",
    "end_ms",
    "start_us",
    "end_us",
    "start_ns",
    "end_ns",
    "start_date",
    "end_date",
];

/// The smallest step that a name can express, in nanoseconds.
fn step(name: &str) -> i128 {
    match name.split_once('_').map(|(_, spelling)| spelling) {
        Some("ms") => 1_000_000,
        Some("us") => 1_000,
        Some("ns") => 1,
        Some("date") => DAY,
        _ => SECOND,
    }
}

/// The start rounds down and the end up. Dates are in `zone`, or else in UTC.
pub(super) fn value(name: &str, range: &Range<Time>, zone: Option<&TimeZone>) -> String {
    let step = step(name);
    let rounded = if step == DAY { dates(range, zone) } else { round_outward(range, step, None) };
    let time = if name.starts_with("start") { rounded.start } else { rounded.end };
    match name.split_once('_').map(|(_, spelling)| spelling) {
        Some("rfc3339") => time.rfc3339(),
        Some("date") => time.date(),
        _ => (time.0 / step).to_string(),
    }
}

/// To multiples of `step`, or for a day to midnights in `zone`.
pub(super) fn round_outward(range: &Range<Time>, step: i128, zone: Option<&TimeZone>) -> Range<Time> {
    let Some(local) = zone.filter(|_| step == DAY) else {
        return range.start.round_down(step)..range.end.round_up(step);
    };
    let midnight = |date| TimeSpec::Date(date).resolve_in(date, local);
    let dates = dates(range, zone);
    midnight(dates.start)..midnight(dates.end)
}

/// The range's first local date and the one after its last, each held as its midnight in UTC.
fn dates(range: &Range<Time>, zone: Option<&TimeZone>) -> Range<Time> {
    let date = |nanos: i128| {
        let offset =
            zone.zip(Timestamp::from_nanosecond(nanos).ok()).map(|(zone, time)| zone.to_offset(time).seconds());
        Time(nanos + i128::from(offset.unwrap_or(0)) * SECOND).round_down(DAY)
    };
    // By the last moment, since clocks may skip the midnight at which the range ends.
    date(range.start.0)..Time(date(range.end.0 - 1).0 + DAY)
}

/// The shortest range, in nanoseconds, that a request with these names can ask for.
pub(super) fn resolution(used: &[&str]) -> Result<i128, String> {
    let finest = |bound: &str| {
        let steps = used.iter().filter(|name| name.starts_with(bound)).map(|name| step(name));
        steps.min().ok_or_else(|| {
            format!(
                "the URL or body of a series needs {{{bound}}} or {{{bound}_rfc3339}}, \
                 or the same with _ms, _us, _ns or _date"
            )
        })
    };
    Ok(finest("start")?.max(finest("end")?))
}
