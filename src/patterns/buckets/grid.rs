//! A run of buckets.

use std::ops::Range;
use std::sync::Arc;

use jiff::tz::TimeZone;

use crate::backend::layout::{BucketNames, Companion};
use crate::backend::{Call, Ledger, Script};
use crate::config::SeriesRule;
use crate::patterns::arguments::{Options, invalid, quoted};
use crate::patterns::shapes::{Result, Span};
use crate::patterns::token::MOST_BUCKETS;
use crate::resp::{Args, Frame};
use crate::units::{Time, TimeSpec, Width, parse_zone};

/// Every bucket's name holds the series', so a long one is multiplied.
const MOST_NAME_BYTES: usize = 64 << 20;

/// In a calendar, a bare date is its local midnight.
pub(super) fn parse_time(name: &str, text: &[u8], now: Time, width: &Width) -> Result<Time> {
    let time = TimeSpec::parse(text).map_err(|error| invalid(name, error))?;
    Ok(time.resolve_in(now, width.zone().unwrap_or(&TimeZone::UTC)))
}

pub(super) fn read_zone(options: &mut Options<'_>) -> Result<TimeZone> {
    parse_zone(options.value("ZONE")?).map_err(|error| invalid("ZONE", error))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grid {
    width: Width,
    /// The first bucket's number.
    first: i64,
    count: usize,
}

impl Grid {
    /// Reads the series, range and width that a command begins with. `names` are the range's two, for errors.
    pub(super) fn parse(
        args: Args<'_>,
        names: [&str; 2],
        zone: Option<&TimeZone>,
        rule: Option<&SeriesRule>,
    ) -> Result<(Self, Range<Time>)> {
        let width = Width::parse(args.at(4), zone.or(rule.and_then(|rule| rule.zone.as_ref())));
        let width = width.map_err(|error| invalid("width", error))?;
        if zone.is_some() && width.zone().is_none() {
            return Err(invalid("width", format!("with ZONE it is 1d, 1w or 1mo, not {}", quoted(args.at(4)))));
        }
        let now = Time::now();
        let range = parse_time(names[0], args.at(2), now, &width)?..parse_time(names[1], args.at(3), now, &width)?;
        Ok((Self::covering(args.at(1), &range, width, names)?, range))
    }

    /// The buckets that overlap the range.
    pub fn covering(series: &[u8], range: &Range<Time>, width: Width, names: [&str; 2]) -> Result<Self> {
        let Range { start: from, end: to } = *range;
        if from > to {
            return Err(invalid("range", format!("{} ({from}) is after {} ({to})", names[0], names[1])));
        }
        let first = width.number_at(from.floor_seconds());
        let count = if from == to { 0 } else { width.number_at(to.ceil_seconds() - 1) + 1 - first };
        if count > MOST_BUCKETS {
            let cause = format!("it covers {count} buckets, and the most is {MOST_BUCKETS}: use a larger width");
            return Err(invalid("range", cause));
        } else if series.len().saturating_mul(count as usize) > MOST_NAME_BYTES {
            return Err(Frame::from_error("ERR invalid series: its name is too long for this many buckets"));
        }
        Ok(Self { width, first, count: count as usize })
    }

    pub fn width(&self) -> &Width {
        &self.width
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Where the bucket at this position begins, in Unix seconds. One past the last gives the end.
    pub fn edge(&self, position: usize) -> i64 {
        self.width.start_of(self.first + position as i64)
    }

    pub fn range(&self) -> Range<Time> {
        Time::from_seconds(self.edge(0))..Time::from_seconds(self.edge(self.count))
    }

    pub fn part(&self, positions: Range<usize>) -> Self {
        Self { width: self.width.clone(), first: self.first + positions.start as i64, count: positions.len() }
    }

    pub fn span(&self) -> Span {
        Span { width: self.width.id(), labels: self.label(0)..self.label(self.count) }
    }

    /// The position here of each bucket of a span of the same width, if it has one.
    pub fn positions_of(&self, span: &Span) -> impl Iterator<Item = Option<usize>> + use<> {
        let (first, count) = (span.labels.start / span.width.max(1) - self.first, self.count);
        (first..first + span.count()).map(move |position| usize::try_from(position).ok().filter(|&it| it < count))
    }

    /// Calls `visit` with each bucket's position and name.
    pub fn for_each_name(&self, series: &[u8], mut visit: impl FnMut(usize, &[u8])) {
        let mut names = BucketNames::new(series, &self.width.to_string());
        (0..self.count).for_each(|position| visit(position, names.starting(self.label(position))));
    }

    pub(super) fn call(&self, script: Arc<Script>, series: &[u8]) -> Call {
        let mut call = Call::on(script, series, &[Companion::Claims], Ledger::Wanted);
        self.for_each_name(series, |_, name| _ = call.key(name));
        call.number("width", self.width.id()).number("start", self.label(0)).number("count", self.count as i64);
        call
    }

    fn label(&self, position: usize) -> i64 {
        self.width.label_of(self.first + position as i64)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_grid_is_exactly_the_buckets_that_overlap(from in -4000..4000i128, length in 0..4000i128, width in 1..9i64) {
            let at = |hundredths: i128| Time(hundredths * 10_000_000);
            let (from, to) = (at(from), at(from + length));
            let overlaps = |start: &i64| from < to && Time::from_seconds(*start) < to && from < Time::from_seconds(start + width);
            let model: Vec<i64> = (-100..100).map(|index| index * width).filter(overlaps).collect();
            let grid = Grid::covering(b"s", &(from..to), Width::Seconds(width), ["from", "to"]).unwrap();
            prop_assert_eq!((0..grid.count).map(|position| grid.edge(position)).collect::<Vec<_>>(), model);
        }
    }
}
