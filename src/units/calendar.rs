//! RFC 3339 dates and times.
//!
//! The fields are split here because jiff's parser refuses digits past the nanosecond, and its timestamps end a day
//! before the year 9999 does.

use jiff::SignedDuration;
use jiff::civil::{DateTime, datetime};

use super::NANOS_PER_SECOND;
use super::decimal::Digits;

const EPOCH: DateTime = datetime(1970, 1, 1, 0, 0, 0, 0);

pub enum CalendarError {
    Malformed,
    NoOffset,
    NoSuchMoment,
}

use CalendarError::{Malformed, NoOffset, NoSuchMoment};

/// Nanoseconds since the epoch, from a date alone or with a time of day and an offset.
pub fn parse(text: &[u8]) -> Result<i128, CalendarError> {
    let mut fields = Fields(text);
    let year = i16::from(fields.pair()?) * 100 + i16::from(fields.pair()?);
    let (month, day) = (fields.pair_after(b'-')?, fields.pair_after(b'-')?);
    let (mut hour, mut minute, mut second, mut nanos, mut offset) = (0, 0, 0, 0, 0);
    if fields.skip(b"Tt ") {
        (hour, minute) = (fields.pair()?, fields.pair_after(b':')?);
        if fields.skip(b":") {
            (second, nanos) = (fields.pair()?, fields.fraction()?);
        }
        offset = fields.offset()?;
    }
    if !fields.0.is_empty() {
        return Err(Malformed);
    }
    // Unix time has no leap second, so it repeats the one before.
    let second = if second == 60 { 59 } else { second };
    let local = DateTime::new(year, month, day, hour, minute, second, nanos).map_err(|_| NoSuchMoment)?;
    Ok((local.duration_since(EPOCH) - SignedDuration::from_mins(offset)).as_nanos())
}

/// Spells a moment of the years 0000 to 9999 in UTC.
pub fn format(nanos: i128) -> String {
    format!("{}Z", EPOCH.saturating_add(SignedDuration::from_nanos_i128(nanos)))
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
        let minutes = if self.skip(b":") || !self.0.is_empty() { self.pair()? } else { 0 };
        if hours > 23 || minutes > 59 {
            return Err(NoSuchMoment);
        }
        Ok(sign * (i64::from(hours) * 60 + i64::from(minutes)))
    }
}
