use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

use jiff::tz::TimeZone;

use super::calendar::{self, CalendarError};
use super::decimal::{COMMA, Decimal, FixedPoint, has_comma_in_number};
use super::duration::{format_nanos, parse_nanos};
use super::error::excerpt;
use super::{NANO_PLACES, NANOS_PER_SECOND, UnitError, respelling};

const SECOND: i128 = NANOS_PER_SECOND as i128;
const OUT_OF_RANGE: &str = "is outside the years 0000 to 9999";
const NO_OFFSET: &str = "needs an offset right after the time of day: Z for UTC, or one like +01:00";
const NOT_A_TIME: &str = "is not a time; write Unix seconds (1577836800), a date (2020-01-01) \
                          or RFC 3339 (2020-01-01T12:00:00Z)";

/// Nanoseconds since the Unix epoch. A parsed time is within the years 0000 to 9999.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub i128);

impl Time {
    const FIRST: Self = Self::from_seconds(-62_167_219_200);
    const LAST: Self = Self(Self::from_seconds(253_402_300_800).0 - 1);

    pub const fn from_seconds(seconds: i64) -> Self {
        Self(seconds as i128 * SECOND)
    }

    /// This machine's clock.
    pub fn now() -> Self {
        match SystemTime::now().duration_since(UNIX_EPOCH) {
            Ok(after) => Self(after.as_nanos().cast_signed()),
            Err(before) => Self(-before.duration().as_nanos().cast_signed()),
        }
    }

    /// Parses a Unix time, RFC 3339 or a date. Digits past the nanosecond are dropped, toward the past.
    /// A number counts units of `10^unit_places` nanoseconds: 6 for milliseconds.
    pub fn parse_in(text: &[u8], unit_places: u32) -> Result<Self, UnitError> {
        Self::read(text, unit_places, None).map_err(|cause| UnitError::new(text, cause))
    }

    /// The same, with an offset in minutes east of UTC for a date or time of day that has none.
    pub fn parse_local(text: &[u8], unit_places: u32, offset: i64) -> Result<Self, UnitError> {
        Self::read(text, unit_places, Some(offset)).map_err(|cause| UnitError::new(text, cause))
    }

    fn read(text: &[u8], unit_places: u32, assumed_offset: Option<i64>) -> Result<Self, &'static str> {
        if let Some(number) = Decimal::parse(text) {
            let cause = match unit_places {
                _ if number.negative => OUT_OF_RANGE,
                NANO_PLACES => "is past the year 9999: it looks like milliseconds, and seconds are expected",
                _ => "is past the year 9999: it looks like a smaller unit than expected",
            };
            return number.scaled(unit_places).and_then(|nanos| Self::checked(nanos.value)).ok_or(cause);
        }
        match calendar::parse(text, assumed_offset) {
            Ok(nanos) => Self::checked(nanos).ok_or(OUT_OF_RANGE),
            Err(_) if has_comma_in_number(text) => Err(COMMA),
            Err(CalendarError::Malformed) => calendar::parse_rfc2822(text).and_then(Self::checked).ok_or(NOT_A_TIME),
            Err(CalendarError::NoOffset) => Err(NO_OFFSET),
            Err(CalendarError::NoSuchMoment) => Err("names a date or time of day that does not exist"),
        }
    }

    fn checked(nanos: i128) -> Option<Self> {
        Some(Self(nanos)).filter(|time| (Self::FIRST..=Self::LAST).contains(time))
    }

    pub fn floor_seconds(self) -> i64 {
        self.0.div_euclid(SECOND).clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }

    pub fn ceil_seconds(self) -> i64 {
        Self(self.0.saturating_add(SECOND - 1)).floor_seconds()
    }

    /// To a multiple of `step` nanoseconds.
    pub fn round_down(self, step: i128) -> Self {
        Self(self.0 - self.0.rem_euclid(step))
    }

    pub fn round_up(self, step: i128) -> Self {
        Self(self.0.saturating_add(step - 1)).round_down(step)
    }

    /// The day in UTC, as in `2020-01-01`.
    pub fn date(self) -> String {
        self.rfc3339().split('T').next().unwrap_or_default().to_owned()
    }

    /// As in `2020-01-01T00:00:00Z`. A time outside the years 0000 to 9999 is spelled as the nearest one within them.
    pub fn rfc3339(self) -> String {
        calendar::format(self.clamp(Self::FIRST, Self::LAST).0)
    }
}

/// Decimal seconds without trailing zeros.
impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        FixedPoint { value: self.0, places: NANO_PLACES }.fmt(out)
    }
}

/// A time that may depend on when it is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeSpec {
    At(Time),
    /// A date without a time of day, held as its midnight in UTC.
    Date(Time),
    /// Nanoseconds after now; negative for the past.
    FromNow(i128),
}

impl TimeSpec {
    /// Parses what [`Time::parse_in`] does for seconds, and `now`, `now-30d` or `now+1h`.
    pub fn parse(text: &[u8]) -> Result<Self, UnitError> {
        let shift = match text.split_at_checked(3) {
            Some((word, shift)) if word.eq_ignore_ascii_case(b"now") => shift,
            _ => return Self::absolute(text),
        };
        let (sign, duration) = match shift.trim_ascii_start() {
            [] => return Ok(Self::FromNow(0)),
            [b'+', duration @ ..] => (1, duration),
            [b'-', duration @ ..] => (-1, duration),
            _ => return Err(Self::refuse(text, NOT_A_TIME)),
        };
        let nanos =
            parse_nanos(duration.trim_ascii_start()).map_err(|cause| match respelling::relative_time(text) {
                Some(days) if duration.ends_with(b"M") => {
                    let minutes = excerpt(text).to_lowercase();
                    let remedy = format!("write {days}, or {minutes} for minutes");
                    UnitError::new(text, format_args!("counts in months, which have no fixed length; {remedy}"))
                }
                Some(meant) if !has_comma_in_number(duration) => {
                    UnitError::new(text, format_args!("has a shift that is not a valid duration; write {meant}"))
                }
                _ => UnitError::new(text, format_args!("has a shift that {cause}")),
            })?;
        let shift = sign * nanos.cast_signed();
        Time::checked(Time::now().0 + shift).ok_or_else(|| UnitError::new(text, OUT_OF_RANGE))?;
        Ok(Self::FromNow(shift))
    }

    fn absolute(text: &[u8]) -> Result<Self, UnitError> {
        if let Some(date) = calendar::compact_date(text) {
            let seconds = excerpt(text);
            let cause = format!("looks like a date; write {date} for that, or {seconds}.0 for Unix seconds");
            return Err(UnitError::new(text, cause));
        }
        let time = Time::read(text, NANO_PLACES, None).map_err(|cause| Self::refuse(text, cause))?;
        Ok(if calendar::is_date(text) { Self::Date(time) } else { Self::At(time) })
    }

    fn refuse(text: &[u8], cause: &str) -> UnitError {
        let relative = if cause == NOT_A_TIME { ", or now, now-30d or now+1h" } else { "" };
        let meant = respelling::relative_time(text).map(|meant| format!("; here, {meant}")).unwrap_or_default();
        UnitError::new(text, format_args!("{cause}{relative}{meant}"))
    }

    /// A date means midnight in `zone`.
    pub fn resolve_in(self, now: Time, zone: &TimeZone) -> Time {
        match self {
            Self::Date(date) => Time(calendar::in_zone(date.0, zone)).clamp(Time::FIRST, Time::LAST),
            _ => self.resolve(now),
        }
    }

    /// A date means midnight in UTC.
    pub fn resolve(self, now: Time) -> Time {
        match self {
            Self::At(time) | Self::Date(time) => time,
            Self::FromNow(shift) => Time(now.0.saturating_add(shift)).clamp(Time::FIRST, Time::LAST),
        }
    }
}

impl fmt::Display for TimeSpec {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::At(time) => time.fmt(out),
            Self::Date(date) => out.write_str(&date.date()),
            Self::FromNow(0) => out.write_str("now"),
            Self::FromNow(shift) => {
                write!(out, "now{}{}", if shift < 0 { '-' } else { '+' }, format_nanos(shift.unsigned_abs()))
            }
        }
    }
}
