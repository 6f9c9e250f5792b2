//! What to suggest for a duration or a relative time that is spelled as other tools spell them.

use jiff::{SignedDuration, Span};

use super::TimeSpec;
use super::duration::{DAY, LONGEST, format_nanos};

/// Nobody types a longer one, and the work stays small for what the network sends.
const LONGEST_TEXT: usize = 64;

/// For `1y`, `6M`, `3 months` or ISO 8601's `P1DT12H`.
pub fn duration(text: &[u8]) -> Option<String> {
    nanos(short(text)?).map(format_nanos)
}

/// For `now-6M`, `now-1d/d`, `-30d` or `3 weeks ago`.
pub fn relative_time(text: &[u8]) -> Option<String> {
    let shift = short(text)?.split('/').next()?.trim_start_matches(|c| "nowNOW() ".contains(c));
    let (sign, duration) = match shift.strip_prefix('+') {
        Some(duration) => (1, duration),
        None => (-1, shift.strip_prefix('-').or(shift.strip_suffix("ago"))?),
    };
    Some(TimeSpec::FromNow(sign * nanos(duration)?.cast_signed()).to_string())
}

fn short(text: &[u8]) -> Option<&str> {
    str::from_utf8(text).ok().filter(|text| text.len() <= LONGEST_TEXT)
}

/// With months of 30 days and years of 365.
fn nanos(text: &str) -> Option<u128> {
    let text = text.trim();
    let span: Span = text.parse().or_else(|_| text.replace('M', "mo").parse()).ok()?;
    let days = [(span.get_years().into(), 365), (span.get_months(), 30), (span.get_weeks(), 7), (span.get_days(), 1)];
    let days: i128 = days.into_iter().map(|(count, days)| i128::from(count) * days).sum();
    let time = SignedDuration::try_from(span.years(0).months(0).weeks(0).days(0)).ok()?;
    u128::try_from(days * i128::from(DAY) + time.as_nanos()).ok().filter(|&nanos| nanos <= LONGEST)
}
