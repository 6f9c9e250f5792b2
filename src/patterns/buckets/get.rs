//! `BUCKETGET`.

use std::future::pending;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::grid::{parse_time, parse_width};
use super::{Bucket, Grid};
use crate::backend::layout::{Companion, companion};
use crate::backend::{Call, script};
use crate::config::SeriesRule;
use crate::metrics::{Counter, Outcome};
use crate::patterns::shared::waiters::{Awaited, Subject};
use crate::patterns::{Answer, Caller, Result, WaitOptions, millis};
use crate::resp::{Args, Encode, Frame, Outbox, Protocol};
use crate::units::Time;

/// What a waiter may keep of its first look, to reply with if its wait is cut short.
const MOST_BYTES_KEPT: usize = 16 * 1024;

pub struct Gap {
    pub positions: Range<usize>,
    /// None where another caller is loading.
    pub token: Option<Bytes>,
}

/// What is cached of a grid, by position.
#[derive(Default)]
pub struct Coverage {
    pub buckets: Vec<Option<Rc<Bucket>>>,
    pub gaps: Vec<Gap>,
}

impl Coverage {
    fn size(&self) -> usize {
        let records: usize = self.buckets.iter().flatten().map(|bucket| bucket.size()).sum();
        records + size_of_val(&self.buckets[..]) + size_of_val(&self.gaps[..])
    }
}

#[derive(Clone)]
pub struct BucketGet<'a> {
    pub series: &'a [u8],
    pub grid: Grid,
    pub wait: Duration,
    pub lease: Duration,
    /// A bucket that expires sooner than this counts as missing.
    pub horizon: Duration,
    pub range: Range<Time>,
}

impl<'a> BucketGet<'a> {
    pub fn new(
        series: &'a [u8],
        range: Range<Time>,
        width: i64,
        options: WaitOptions,
        rule: Option<&SeriesRule>,
    ) -> Result<Self> {
        let grid = Grid::covering(range.start, range.end, width, ["from", "to"])?;
        let rule = rule.map(|rule| &rule.namespace);
        Ok(Self { series, grid, wait: options.wait(rule), lease: options.lease(rule), horizon: Duration::ZERO, range })
    }

    pub fn parse(args: Args<'a>, rule: Option<&SeriesRule>) -> Result<Self> {
        let now = Time::now();
        let range = parse_time("from", args.at(2), now)?..parse_time("to", args.at(3), now)?;
        Self::new(args.at(1), range, parse_width(args.at(4))?, WaitOptions::read(args.skip(5))?, rule)
    }

    pub fn reply(&self, coverage: &Coverage, protocol: Protocol, out: &mut Outbox) -> Outcome {
        let (status, outcome): (&[u8], _) = match &coverage.gaps[..] {
            [] => (b"hit", Outcome::Hit),
            gaps if gaps.iter().any(|gap| gap.token.is_some()) => (b"miss", Outcome::Miss),
            _ => (b"busy", Outcome::Busy),
        };
        out.array(3);
        out.bulk(status);
        write_records(coverage.buckets.iter().flatten().map(Rc::as_ref), &self.range, out);
        out.array(coverage.gaps.len());
        for gap in &coverage.gaps {
            out.array(3);
            out.integer(self.grid.edge(gap.positions.start));
            out.integer(self.grid.edge(gap.positions.end));
            out.bulk_or_null(gap.token.as_deref(), protocol);
        }
        outcome
    }

    /// Takes a lease on every gap that is free. If all are another's, waits until the deadline.
    pub async fn look(&self, caller: &Caller, deadline: Option<Instant>) -> Result<Coverage> {
        self.look_until(caller, deadline, pending()).await
    }

    /// The same, but `stop` can end the wait too. Dropping the look instead could lose a lease that is being granted.
    pub async fn look_until(
        &self,
        caller: &Caller,
        deadline: Option<Instant>,
        stop: impl Future<Output = ()>,
    ) -> Result<Coverage> {
        if self.grid.count == 0 {
            return Ok(Coverage::default());
        }
        let call = self.call(self.lease)?;
        let answer = caller.run(&call).await?;
        let busy = answer.status() == b"busy";
        let coverage = self.read(caller, answer)?;
        let Some(deadline) = deadline.filter(|_| busy) else { return Ok(coverage) };

        let kept = Some(coverage).filter(|coverage| coverage.size() <= MOST_BYTES_KEPT);
        let awaited = Awaited::Buckets { width: self.grid.width, start: self.grid.start, end: self.grid.end() };
        let topic = companion(Companion::Claims, self.series);
        let subject = Subject { key: self.series.to_vec(), topic, detail: [millis(self.horizon), 0, 0], awaited };
        let later = tokio::select! {
            biased;
            later = caller.wait(subject, call, deadline) => later?,
            () = stop => None,
        };
        let answer = match (later, kept) {
            (Some(answer), _) => answer,
            // Some of the gaps may have been filled meanwhile.
            _ if Instant::now() >= deadline => caller.run(&self.call(self.lease)?).await?,
            (None, Some(coverage)) => return Ok(coverage),
            // Its client may have gone, and would leave a lease to run out.
            (None, None) => caller.run(&self.call(Duration::ZERO)?).await?,
        };
        caller.recorder().add(Counter::LoadsAvoided, (answer.status() == b"hit").into());
        self.read(caller, answer)
    }

    fn call(&self, lease: Duration) -> Result<Rc<Call>> {
        let mut call = self.grid.call(script!("bucketget"), self.series)?;
        call.number("length", millis(lease)).number("horizon", millis(self.horizon));
        Ok(call.into())
    }

    fn read(&self, caller: &Caller, mut answer: Answer) -> Result<Coverage> {
        match answer.status() {
            b"hit" | b"miss" | b"busy" => {}
            b"needs" => {
                let gaps = vec![Gap { positions: 0..self.grid.count, token: None }];
                return Ok(Coverage { buckets: vec![None; self.grid.count], gaps });
            }
            _ => return Err(answer.unexpected()),
        }
        let [_, stored, gaps] = [(); 3].map(|()| answer.rest.take_one());
        let mut coverage = Coverage::default();
        for stored in stored.children() {
            if stored.text().is_empty() {
                coverage.buckets.push(None);
                continue;
            }
            let damaged = || Frame::from_error("ERR a bucket of this series is damaged: drop it with BUCKETDEL");
            let (bucket, _) = Bucket::from_stored(stored.text()).ok_or_else(damaged)?;
            coverage.buckets.push(Some(Rc::new(bucket)));
        }
        for gap in gaps.children() {
            let mut parts = gap.children();
            // Lua counts from one.
            let positions = (parts.take_integer() as usize).saturating_sub(1)..parts.take_integer() as usize;
            let token = Some(Bytes::copy_from_slice(parts.take_one().text())).filter(|token| !token.is_empty());
            if let Some(token) = &token {
                caller.note_grant(token, self.series, self.lease, positions.len() as i64);
            }
            coverage.gaps.push(Gap { positions, token });
        }
        Ok(coverage)
    }
}

/// The reply for a range whose buckets are all cached.
pub fn reply_hit<'a>(buckets: impl Iterator<Item = &'a Bucket> + Clone, range: &Range<Time>, out: &mut Outbox) {
    out.raw(b"*3\r\n$3\r\nhit\r\n");
    write_records(buckets, range, out);
    out.array(0);
}

fn write_records<'a>(buckets: impl Iterator<Item = &'a Bucket> + Clone, range: &Range<Time>, out: &mut Outbox) {
    let cached = buckets.map(|bucket| (bucket, bucket.within(range)));
    out.array(cached.clone().map(|(_, positions)| positions.len()).sum());
    cached.for_each(|(bucket, positions)| bucket.write(positions, out));
}
