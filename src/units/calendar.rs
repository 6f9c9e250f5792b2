//! RFC 3339 dates and times, and the near misses that databases and languages print.
//!
//! jiff reads the clock time and the offset apart, because its timestamps end a day before the year 9999 does.

use jiff::SignedDuration;
use jiff::civil::{DateTime, datetime};
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::{AmbiguousOffset, TimeZone, TimeZoneDatabase};

use super::decimal::split_while;
use super::{NANO_PLACES, UnitError};

const EPOCH: DateTime = datetime(1970, 1, 1, 0, 0, 0, 0);
const DATE_LENGTH: usize = "2020-01-01".len();
static PARSER: DateTimeParser = DateTimeParser::new();

pub enum CalendarError {
    Malformed,
    NoOffset,
    NoSuchMoment,
}

use CalendarError::{Malformed, NoOffset, NoSuchMoment};

/// Nanoseconds since the epoch, from a date alone or with a time of day and an offset.
/// `assumed_offset`, in minutes east of UTC, is for a text that has none.
pub fn parse(text: &[u8], assumed_offset: Option<i64>) -> Result<i128, CalendarError> {
    if !text.first().is_some_and(u8::is_ascii_digit) {
        return Err(Malformed);
    }
    let clock = text.get(DATE_LENGTH + 1..).unwrap_or_default();
    let (_, zone) = split_while(clock, |byte| byte.is_ascii_digit() || b":.,".contains(byte));
    let local = &text[..text.len() - zone.len()];
    // jiff refuses digits past the nanosecond.
    let point = local.iter().position(|byte| b".,".contains(byte)).unwrap_or(local.len());
    let (local, dropped) = local.split_at(local.len().min(point + 1 + NANO_PLACES as usize));
    if !dropped.iter().all(u8::is_ascii_digit) {
        return Err(Malformed);
    }
    let local = PARSER.parse_datetime(local).map_err(|error| refusal(&error))?;
    let offset = match zone {
        [] if is_date(text) => assumed_offset.unwrap_or(0),
        [] => assumed_offset.ok_or(NoOffset)?,
        _ => offset(zone)?,
    };
    Ok((local.duration_since(EPOCH) - SignedDuration::from_mins(offset)).as_nanos())
}

/// Whether a text that parses as a time is a date alone.
pub fn is_date(text: &[u8]) -> bool {
    matches!(text, [_, _, _, _, b'-', _, _, b'-', _, _])
}

/// The date that eight digits spell, as in `20240301`.
pub fn compact_date(text: &[u8]) -> Option<impl std::fmt::Display> {
    (text.len() == 8).then(|| PARSER.parse_date(text).ok())?
}

fn refusal(error: &jiff::Error) -> CalendarError {
    if error.is_range() { NoSuchMoment } else { Malformed }
}

/// Minutes east of UTC. A zone's name may follow: `+0000 UTC` is Go's spelling, and `+01:00[Europe/Paris]` Java's.
fn offset(text: &[u8]) -> Result<i64, CalendarError> {
    let (offset, name) = split_while(text.trim_ascii_start(), |byte| !b" [".contains(byte));
    match name {
        [] | [b'[', .., b']'] => {}
        [b' ', name @ ..] if name.len() > 2 && name.iter().all(u8::is_ascii_uppercase) => {}
        _ => return Err(Malformed),
    }
    if ["Z", "UTC", "GMT"].iter().any(|utc| offset.eq_ignore_ascii_case(utc.as_bytes())) {
        return Ok(0);
    }
    if !matches!(offset, [b'+' | b'-', ..]) {
        return Err(NoOffset);
    }
    let offset = PARSER.parse_time_zone(offset).and_then(|zone| zone.to_fixed_offset());
    let seconds = i64::from(offset.map_err(|error| refusal(&error))?.seconds());
    if seconds % 60 == 0 && seconds.abs() < 86_400 { Ok(seconds / 60) } else { Err(NoSuchMoment) }
}

/// As `Fri, 01 Mar 2024 12:00:00 GMT`, which mail, HTTP and Flask's JSON use.
pub fn parse_rfc2822(text: &[u8]) -> Option<i128> {
    jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok().map(jiff::Timestamp::as_nanosecond)
}

/// Minutes east of UTC, from `UTC`, `Z` or `+01:00`.
pub fn parse_offset(text: &[u8]) -> Result<i64, UnitError> {
    offset(text).map_err(|_| UnitError::new(text, "is not UTC or a fixed offset, such as +01:00"))
}

/// A zone by its IANA name, in any case, from the database that is built into the binary.
pub fn parse_zone(text: &[u8]) -> Result<TimeZone, UnitError> {
    let zone = str::from_utf8(text).ok().and_then(|name| TimeZoneDatabase::bundled().get(name).ok());
    zone.filter(|zone| !zone.is_unknown())
        .ok_or_else(|| UnitError::new(text, "is not a time zone; write its IANA name, such as Europe/Berlin or UTC"))
}

/// When the zone's clocks first show what those of UTC show at `nanos`, or else jump past it.
pub fn in_zone(nanos: i128, zone: &TimeZone) -> i128 {
    let (AmbiguousOffset::Unambiguous { offset }
    | AmbiguousOffset::Gap { before: offset, .. }
    | AmbiguousOffset::Fold { before: offset, .. }) = zone.to_ambiguous_timestamp(civil(nanos)).offset();
    nanos - SignedDuration::from_secs(offset.seconds().into()).as_nanos()
}

fn civil(nanos: i128) -> DateTime {
    EPOCH.saturating_add(SignedDuration::from_nanos_i128(nanos))
}

/// Spells a moment of the years 0000 to 9999 in UTC.
pub fn format(nanos: i128) -> String {
    format!("{}Z", civil(nanos))
}
