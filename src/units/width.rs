//! How a series is cut into buckets, which go by their numbers: 0 is the one that holds the Unix epoch.

use std::fmt;

use jiff::civil::{Date, date};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use sha1::{Digest, Sha1};

use super::calendar::in_zone;
use super::time::Time;
use super::{UnitError, parse_duration};

const DAY: i64 = 86_400;
const EPOCH: Date = date(1970, 1, 1);
/// The epoch was a Thursday.
const DAYS_SINCE_MONDAY: i64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CalendarUnit {
    Day,
    Week,
    Month,
}

/// The calendar repeats every 400 years.
const MONTHS_PER_CYCLE: i64 = 4800;
const DAYS_PER_CYCLE: i64 = 146_097;
const CALENDAR_UNITS: [(&str, CalendarUnit); 3] =
    [("1d", CalendarUnit::Day), ("1w", CalendarUnit::Week), ("1mo", CalendarUnit::Month)];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Width {
    Seconds(i64),
    /// From one local midnight to another.
    Calendar(CalendarUnit, TimeZone),
}

impl Width {
    /// `zone` counts only for the widths that a calendar has.
    pub fn parse(text: &[u8], zone: Option<&TimeZone>) -> Result<Self, UnitError> {
        let unit = CALENDAR_UNITS.iter().find(|(name, _)| name.as_bytes() == text).map(|&(_, unit)| unit);
        match (unit, zone) {
            (Some(unit), Some(zone)) => Ok(Self::Calendar(unit, zone.clone())),
            (Some(CalendarUnit::Month), None) => Ok(Self::Calendar(CalendarUnit::Month, TimeZone::UTC)),
            _ if text.ends_with(b"mo") => Err(UnitError::new(text, "is not 1mo, which is the only width in months")),
            _ => {
                let width = parse_duration(text)?;
                let seconds = i64::try_from(width.as_secs()).ok().filter(|&it| it > 0 && width.subsec_nanos() == 0);
                let refusal = || UnitError::new(text, "is not a whole number of seconds, 1s or more");
                seconds.map(Self::Seconds).ok_or_else(refusal)
            }
        }
    }

    pub fn zone(&self) -> Option<&TimeZone> {
        if let Self::Calendar(_, zone) = self { Some(zone) } else { None }
    }

    /// How scripts and tokens name it: by its seconds, or for a calendar by a negative number.
    pub fn id(&self) -> i64 {
        match self {
            Self::Seconds(seconds) => *seconds,
            Self::Calendar(..) => {
                Sha1::digest(self.to_string())[..6].iter().fold(-1, |id, &byte| id * 256 - i64::from(byte)) / 2
            }
        }
    }

    /// How names, scripts and tokens spell a bucket: by its start, or in a calendar by its number.
    pub fn label_of(&self, number: i64) -> i64 {
        number * if let Self::Seconds(seconds) = self { *seconds } else { 1 }
    }

    /// In Unix seconds.
    pub fn start_of(&self, number: i64) -> i64 {
        let (unit, zone) = match self {
            Self::Seconds(seconds) => return number * seconds,
            Self::Calendar(unit, zone) => (unit, zone),
        };
        let days = match unit {
            CalendarUnit::Day => number,
            CalendarUnit::Week => 7 * number - DAYS_SINCE_MONDAY,
            CalendarUnit::Month => {
                let first = EPOCH.saturating_add(number.rem_euclid(MONTHS_PER_CYCLE).months());
                number.div_euclid(MONTHS_PER_CYCLE) * DAYS_PER_CYCLE + first.duration_since(EPOCH).as_secs() / DAY
            }
        };
        Time(in_zone(Time::from_seconds(days * DAY).0, zone)).floor_seconds()
    }

    /// The number of the bucket that holds this second.
    pub fn number_at(&self, seconds: i64) -> i64 {
        let unit = match self {
            Self::Seconds(width) => return seconds.div_euclid(*width),
            Self::Calendar(unit, _) => unit,
        };
        let in_utc = match unit {
            CalendarUnit::Day => seconds.div_euclid(DAY),
            CalendarUnit::Week => (seconds.div_euclid(DAY) + DAYS_SINCE_MONDAY).div_euclid(7),
            CalendarUnit::Month => {
                let date = TimeZone::UTC.to_datetime(Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX));
                (i64::from(date.year()) - 1970) * 12 + i64::from(date.month()) - 1
            }
        };
        // No zone is a whole day from UTC, but one may have skipped a day.
        (in_utc - 1..=in_utc + 2).rfind(|&number| self.start_of(number) <= seconds).unwrap_or(in_utc - 2)
    }
}

/// As in a bucket's name.
impl fmt::Display for Width {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Seconds(seconds) => seconds.fmt(out),
            Self::Calendar(unit, zone) => {
                write!(out, "{}@{}", CALENDAR_UNITS[*unit as usize].0, zone.iana_name().unwrap_or("UTC"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::units::parse_zone;

    const ZONES: [&str; 6] =
        ["UTC", "Europe/Berlin", "Asia/Kolkata", "America/Sao_Paulo", "Pacific/Apia", "Pacific/Kiritimati"];

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn each_second_is_within_its_bucket(
            zone in select(&ZONES[..]),
            (text, _) in select(&CALENDAR_UNITS[..]),
            seconds in prop_oneof![-62_167_219_200..253_402_300_800i64, 1_325_000_000..1_325_500_000i64, Just(253_402_300_799)],
        ) {
            let width = Width::parse(text.as_bytes(), Some(&parse_zone(zone.as_bytes()).unwrap())).unwrap();
            let number = width.number_at(seconds);
            prop_assert!((width.start_of(number)..width.start_of(number + 1)).contains(&seconds));
            prop_assert!((-(1 << 53)..0).contains(&width.id()));
        }
    }
}
