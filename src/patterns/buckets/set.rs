//! `BUCKETSET` and `BUCKETDEL`.

use std::time::Duration;

use bytes::Bytes;

use super::Grid;
use super::grid::{parse_time, parse_width};
use super::records::{self, Record};
use crate::backend::script;
use crate::config::{Lifetime, SeriesRule};
use crate::metrics::Outcome;
use crate::patterns::shared::arguments::{Options, duration, invalid, quoted};
use crate::patterns::shared::token::GapToken;
use crate::patterns::tags::Tags;
use crate::patterns::{Caller, Result, Token, millis};
use crate::resp::{Args, Encode, Outbox, Request};
use crate::units::Time;

/// How long buckets are kept.
#[derive(Clone, Copy)]
pub struct Lives {
    pub open: Duration,
    pub closed: Lifetime,
    pub settle: Duration,
}

impl Lives {
    pub fn of(rule: Option<&SeriesRule>) -> Self {
        Self {
            open: rule.and_then(|rule| rule.open).unwrap_or(Duration::from_mins(10)),
            closed: rule.and_then(|rule| rule.closed).unwrap_or(Lifetime::For(Duration::from_hours(30 * 24))),
            settle: rule.and_then(|rule| rule.settle).unwrap_or(Duration::from_mins(1)),
        }
    }
}

pub struct Replacing<'a> {
    pub series: &'a [u8],
    pub grid: Grid,
    pub token: &'a [u8],
    pub lives: Lives,
    pub tags: Bytes,
}

pub struct Replaced {
    pub stored: i64,
    pub refused: i64,
    /// Each bucket's records, packed.
    pub buckets: Vec<Bytes>,
}

impl Replacing<'_> {
    /// Every record must lie within the grid.
    pub async fn store(&self, caller: &Caller, records: Vec<Record>) -> Result<Replaced> {
        let token = Token::parse_or_star(self.token)?.map(|token| match token {
            Token::Gap(token) if token.width == self.grid.width => token,
            _ => GapToken::default(),
        });
        let buckets = records::pack(self.grid, records);
        let closed = if let Lifetime::For(life) = self.lives.closed { millis(life) } else { -1 };
        let mut call = self.grid.call(script!("bucketset"), self.series)?;
        call.value("tags", &self.tags).number("open", millis(self.lives.open)).number("closed", closed);
        call.number("settle", millis(self.lives.settle));
        call.tags = self.tags.clone();
        match token {
            Some(token) => call.number("id", token.record),
            None => call.text("id", "*"),
        };
        let GapToken { serial, start, end, granted, birth, .. } = token.unwrap_or_default();
        call.number("serial", serial).number("from", start).number("to", end).number("granted", granted);
        call.number("epoch", birth.epoch).number("birth", birth.stamp);
        for bucket in &buckets {
            call.unnamed(bucket);
        }
        caller.tenant.services.lease_registry.finished(self.token, self.grid.count as i64);
        let mut answer = caller.run(&call.into()).await?;
        if answer.status() != b"stored" {
            return Err(answer.unexpected());
        }
        Ok(Replaced { stored: answer.rest.take_integer(), refused: answer.rest.take_integer(), buckets })
    }
}

pub async fn set(caller: &Caller, request: &Request, rule: Option<&SeriesRule>, out: &mut Outbox) -> Result<Outcome> {
    let args = request.args();
    let now = Time::now();
    let start = parse_time("start", args.at(2), now)?;
    let end = parse_time("end", args.at(3), now)?;
    let width = parse_width(args.at(4))?;
    for (name, bound) in [("start", start), ("end", end)] {
        let aligned = bound.floor_seconds().div_euclid(width) * width;
        if bound != Time::from_seconds(aligned) {
            return Err(invalid(name, format!("{bound} is not aligned to the width: its bucket begins at {aligned}")));
        }
    }
    let grid = Grid::covering(start, end, width, ["start", "end"])?;

    let mut lives = Lives::of(rule);
    let mut tags = Tags::default();
    let mut records = Vec::new();
    let mut options = Options::new(args.skip(6), &["OPEN", "CLOSED", "SETTLE", "TAG", "RECORDS"]);
    while let Some(name) = options.name()? {
        match name {
            "OPEN" => lives.open = options.duration(name)?,
            "SETTLE" => lives.settle = options.duration(name)?,
            "TAG" => tags.add(options.value(name)?),
            "CLOSED" => match options.value(name)? {
                never if never.eq_ignore_ascii_case(b"NEVER") => lives.closed = Lifetime::Forever,
                text => lives.closed = Lifetime::For(duration(name, text)?),
            },
            _ => records = parse_records(request, options.take_rest(), start, end, now)?,
        }
    }
    let tags = tags.pack(caller, rule.map(|rule| &rule.namespace), args.at(1))?;
    let replaced =
        Replacing { series: args.at(1), grid, token: args.at(5), lives, tags }.store(caller, records).await?;
    out.integer(replaced.stored);
    Ok(if replaced.refused == 0 { Outcome::Stored } else { Outcome::Refused })
}

fn parse_records(request: &Request, pairs: Args<'_>, start: Time, end: Time, now: Time) -> Result<Vec<Record>> {
    if !pairs.len().is_multiple_of(2) {
        return Err(invalid("RECORDS", "they come last, as pairs of a time and a payload, and one has no payload"));
    }
    let mut records = Vec::with_capacity(pairs.len() / 2);
    for index in (0..pairs.len()).step_by(2) {
        let time = parse_time("record time", pairs.at(index), now)?;
        if time < start || time > end {
            return Err(invalid(
                "record time",
                format!("{} is outside the range [{start}, {end})", quoted(pairs.at(index))),
            ));
        } else if time < end {
            records.push((time, request.share(pairs.at(index + 1))));
        }
    }
    Ok(records)
}

pub async fn delete(caller: &Caller, args: Args<'_>, out: &mut Outbox) -> Result<Outcome> {
    let now = Time::now();
    let from = parse_time("from", args.at(2), now)?;
    let to = parse_time("to", args.at(3), now)?;
    let grid = Grid::covering(from, to, parse_width(args.at(4))?, ["from", "to"])?;
    let mut answer = caller.run(&grid.call(script!("bucketdel"), args.at(1))?.into()).await?;
    if answer.status() != b"deleted" {
        return Err(answer.unexpected());
    }
    out.integer(answer.rest.take_integer());
    Ok(Outcome::Ok)
}
