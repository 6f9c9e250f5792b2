//! RFC 3339 dates and times, and the near misses that databases and languages print.
//!
//! The fields are split here because jiff's parser refuses digits past the nanosecond, and its timestamps end a day
//! before the year 9999 does.

use jiff::SignedDuration;
use jiff::civil::{DateTime, datetime};
use jiff::tz::{AmbiguousOffset, TimeZone, TimeZoneDatabase};

use super::decimal::Digits;
use super::{NANOS_PER_SECOND, UnitError};

const EPOCH: DateTime = datetime(1970, 1, 1, 0, 0, 0, 0);

pub enum CalendarError {
    Malformed,
    NoOffset,
    NoSuchMoment,
}

use CalendarError::{Malformed, NoOffset, NoSuchMoment};

/// Nanoseconds since the epoch, from a date alone or with a time of day and an offset.
/// `assumed_offset`, in minutes east of UTC, is for a text that has none.
pub fn parse(text: &[u8], assumed_offset: Option<i64>) -> Result<i128, CalendarError> {
    let mut fields = Fields(text);
    let year = i16::from(fields.pair()?) * 100 + i16::from(fields.pair()?);
    let month = fields.pair_after(b'-')?;
    let day = fields.pair_after(b'-')?;
    let [mut hour, mut minute, mut second] = [0; 3];
    let mut nanos = 0;
    let mut offset = assumed_offset.unwrap_or(0);
    if fields.skip(b"Tt ") {
        hour = fields.pair()?;
        minute = fields.pair_after(b':')?;
        if fields.skip(b":") {
            second = fields.pair()?;
            nanos = fields.fraction()?;
        }
        offset = if fields.0.is_empty() { assumed_offset.ok_or(NoOffset)? } else { fields.zone()? };
    }
    if !fields.0.is_empty() {
        return Err(Malformed);
    }
    // Unix time has no leap second, so it repeats the one before.
    let second = if second == 60 { 59 } else { second };
    let local = DateTime::new(year, month, day, hour, minute, second, nanos).map_err(|_| NoSuchMoment)?;
    Ok((local.duration_since(EPOCH) - SignedDuration::from_mins(offset)).as_nanos())
}

/// As `Fri, 01 Mar 2024 12:00:00 GMT`, which mail, HTTP and Flask's JSON use.
pub fn parse_rfc2822(text: &[u8]) -> Option<i128> {
    jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok().map(jiff::Timestamp::as_nanosecond)
}

/// Minutes east of UTC, from `UTC`, `Z` or `+01:00`.
pub fn parse_offset(text: &[u8]) -> Result<i64, UnitError> {
    let mut fields = Fields(text);
    let offset = fields.zone().ok().filter(|_| fields.0.is_empty());
    offset.ok_or_else(|| UnitError::new(text, "is not UTC or a fixed offset, such as +01:00"))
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

/// The text not yet read.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn skip(&mut self, any_of: &[u8]) -> bool {
        let found = self.0.first().is_some_and(|byte| any_of.contains(byte));
        self.0 = &self.0[usize::from(found)..];
        found
    }

    fn pair(&mut self) -> Result<i8, CalendarError> {
        let [tens @ b'0'..=b'9', ones @ b'0'..=b'9', rest @ ..] = self.0 else { return Err(Malformed) };
        self.0 = rest;
        Ok(((tens - b'0') * 10 + (ones - b'0')).cast_signed())
    }

    fn pair_after(&mut self, separator: u8) -> Result<i8, CalendarError> {
        if self.skip(&[separator]) { self.pair() } else { Err(Malformed) }
    }

    /// The nanoseconds of an optional `.digits`.
    fn fraction(&mut self) -> Result<i32, CalendarError> {
        if !self.0.starts_with(b".") {
            return Ok(0);
        }
        let (digits, rest) = Digits::split(self.0).ok_or(Malformed)?;
        self.0 = rest;
        digits.times(NANOS_PER_SECOND).and_then(|nanos| nanos.try_into().ok()).ok_or(Malformed)
    }

    /// An offset, perhaps after a space, and any name of its zone: `+0000 UTC` is Go's, `+01:00[Europe/Paris]` Java's.
    fn zone(&mut self) -> Result<i64, CalendarError> {
        self.skip(b" ");
        if self.0.eq_ignore_ascii_case(b"UTC") || self.0.eq_ignore_ascii_case(b"GMT") {
            self.0 = b"";
            return Ok(0);
        }
        let offset = self.offset()?;
        match self.0 {
            [b'[', .., b']'] => self.0 = b"",
            [b' ', name @ ..] if name.len() > 2 && name.iter().all(u8::is_ascii_uppercase) => self.0 = b"",
            _ => {}
        }
        Ok(offset)
    }

    /// Minutes east of UTC. `+0100` and `+01` are how `strftime` and PostgreSQL spell `+01:00`.
    fn offset(&mut self) -> Result<i64, CalendarError> {
        if self.skip(b"Zz") {
            return Ok(0);
        }
        let sign = if self.0.starts_with(b"-") { -1 } else { 1 };
        if !self.skip(b"+-") {
            return Err(NoOffset);
        }
        let hours = self.pair()?;
        let minutes = if self.skip(b":") || self.0.first().is_some_and(u8::is_ascii_digit) { self.pair()? } else { 0 };
        if hours > 23 || minutes > 59 {
            return Err(NoSuchMoment);
        }
        Ok(sign * (i64::from(hours) * 60 + i64::from(minutes)))
    }
}
