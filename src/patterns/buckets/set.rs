//! `BUCKETSET`.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::grid::{Grid, parse_time, read_zone};
use super::records::{self, Record};
use crate::backend::{Call, script};
use crate::config::{Lifetime, Limits, SeriesRule};
use crate::metrics::Outcome;
use crate::patterns::arguments::{Options, duration, invalid, millis, quoted};
use crate::patterns::shapes::{Ended, Ending, Lease, Loaded, Result, Rule, Span, Target, Verdict};
use crate::patterns::tags::{Tags, with_source};
use crate::patterns::token::Token;
use crate::resp::{Args, Request};
use crate::units::Time;

/// How long buckets are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lives {
    pub open: Duration,
    pub closed: Lifetime,
    pub settle: Duration,
}

impl Lives {
    const NONE: Self = Self { open: Duration::ZERO, closed: Lifetime::For(Duration::ZERO), settle: Duration::ZERO };

    pub fn of(rule: Option<&SeriesRule>) -> Self {
        Self {
            open: rule.and_then(|rule| rule.open).unwrap_or(Duration::from_mins(10)),
            closed: rule.and_then(|rule| rule.closed).unwrap_or(Lifetime::For(Duration::from_hours(30 * 24))),
            settle: rule.and_then(|rule| rule.settle).unwrap_or(Duration::from_mins(1)),
        }
    }
}

pub struct BucketSet {
    lease: Lease,
    grid: Grid,
    lives: Lives,
    tags: Bytes,
    /// Each bucket's records, packed.
    buckets: Arc<[Bytes]>,
}

impl BucketSet {
    pub fn parse(request: &Request, rule: Option<&Arc<SeriesRule>>, limits: &Limits) -> Result<Self> {
        let args = request.args();
        let (mut lives, mut tags) = (Lives::of(rule.map(Arc::as_ref)), Tags::default());
        let (mut zone, mut pairs) = (None, args.skip(args.len()));
        let mut options = Options::new(args.skip(6), &["ZONE", "OPEN", "CLOSED", "SETTLE", "TAG", "RECORDS"]);
        while let Some(name) = options.name()? {
            match name {
                "ZONE" => zone = Some(read_zone(&mut options)?),
                "OPEN" => lives.open = options.duration(name)?,
                "SETTLE" => lives.settle = options.duration(name)?,
                "TAG" => tags.add(options.value(name)?),
                "CLOSED" => match options.value(name)? {
                    never if never.eq_ignore_ascii_case(b"NEVER") => lives.closed = Lifetime::Forever,
                    text => lives.closed = Lifetime::For(duration(name, text)?),
                },
                _ => pairs = options.take_rest(),
            }
        }
        let (grid, range) = Grid::parse(args, ["start", "end"], zone.as_ref(), rule.map(Arc::as_ref))?;
        for (name, bound) in [("start", range.start), ("end", range.end)] {
            let aligned = grid.width().start_of(grid.width().number_at(bound.floor_seconds()));
            if bound != Time::from_seconds(aligned) {
                return Err(invalid(
                    name,
                    format!("{bound} is not aligned to the width: its bucket begins at {aligned}"),
                ));
            }
        }
        let buckets = records::pack(&grid, parse_records(request, pairs, &grid)?);
        let tags = tags.pack(rule.map(|rule| &rule.namespace), args.at(1), limits)?;
        Token::parse_or_star(args.at(5))?;
        let (name, token) = (request.share(args.at(1)), request.share(args.at(5)));
        Ok(Self { lease: Lease { name, token, rule: rule.cloned().map(Rule::Series) }, grid, lives, tags, buckets })
    }

    /// Every record must lie within the grid.
    pub fn from_origin(lease: Lease, grid: Grid, lives: Lives, records: Vec<Record>, limits: &Limits) -> Result<Self> {
        let rule = lease.rule.as_ref().map(Rule::namespace);
        let tags = Tags::default().pack(rule, &lease.name, limits)?;
        let tags = with_source(&tags, rule.and_then(|rule| rule.source()), Target::Backend);
        Ok(Self { buckets: records::pack(&grid, records), lease, grid, lives, tags })
    }

    pub fn loaded(&self) -> Loaded {
        Loaded::Buckets(self.grid.span(), self.buckets.clone())
    }
}

impl Ending for BucketSet {
    fn lease(&self) -> &Lease {
        &self.lease
    }

    fn call(&self, target: Target) -> Call {
        // A reply cannot say that buckets are stale, so an outage keeps none.
        let is_kept = target == Target::Backend;
        let Lives { open, closed, settle } = if is_kept { self.lives } else { Lives::NONE };
        let closed = if let Lifetime::For(life) = closed { millis(life) } else { -1 };
        let mut ends = String::new();
        (1..=self.grid.count()).for_each(|position| _ = write!(ends, "{} ", self.grid.edge(position)));
        let mut call = self.grid.call(script!("bucketset"), &self.lease.name);
        call.tags(&self.tags).number("open", millis(open)).number("closed", closed);
        call.number("settle", millis(settle)).text("ends", ends);

        // A token for anything else is as good as one that was never granted.
        let token = Token::parse(&self.lease.token);
        let [id, serial, from, to, granted, epoch, birth] = match &token {
            Some(Token::Gap(it)) if it.span.width == self.grid.width().id() => {
                [it.record, it.serial, it.span.labels.start, it.span.labels.end, it.granted, it.epoch, it.birth]
            }
            _ => [0; 7],
        };
        match token {
            Some(_) => call.number("id", id),
            None => call.text("id", "*"),
        };
        call.number("serial", serial).number("from", from).number("to", to).number("granted", granted);
        call.number("epoch", epoch).number("birth", birth);
        let nothing = Bytes::new();
        self.buckets.iter().for_each(|bucket| _ = call.unnamed(if is_kept { bucket } else { &nothing }));
        call
    }

    fn span(&self) -> Option<Span> {
        Some(self.grid.span())
    }

    /// Those who wait read for themselves what was stored.
    fn result(&self, ended: &Ended) -> Option<Loaded> {
        (ended.number < self.grid.count() as i64).then(|| self.loaded())
    }

    fn reply(&self, ended: &Ended) -> (i64, Outcome) {
        (ended.number, if ended.verdict == Verdict::Accepted { Outcome::Stored } else { Outcome::Refused })
    }
}

fn parse_records(request: &Request, pairs: Args<'_>, grid: &Grid) -> Result<Vec<Record>> {
    if !pairs.len().is_multiple_of(2) {
        return Err(invalid("RECORDS", "they come last, as pairs of a time and a payload, and one has no payload"));
    }
    let (std::ops::Range { start, end }, now) = (grid.range(), Time::now());
    let mut records = Vec::with_capacity(pairs.len() / 2);
    for index in (0..pairs.len()).step_by(2) {
        let time = parse_time("record time", pairs.at(index), now, grid.width())?;
        if time < start || time > end {
            let cause = format!("{} is outside the range [{start}, {end})", quoted(pairs.at(index)));
            return Err(invalid("record time", cause));
        } else if time < end {
            records.push((time, request.share(pairs.at(index + 1))));
        }
    }
    Ok(records)
}
