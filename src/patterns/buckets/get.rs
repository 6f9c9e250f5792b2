//! `BUCKETGET`.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;

use super::grid::{Grid, read_zone};
use crate::backend::layout::Companion;
use crate::backend::{Call, script};
use crate::config::{Namespace, SeriesRule};
use crate::metrics::Outcome;
use crate::patterns::answer::Answer;
use crate::patterns::arguments::{Options, WaitOptions, millis};
use crate::patterns::shapes::{Loaded, Lookup, Question, Result, Rule, Span, Terms};
use crate::patterns::tags::required;
use crate::resp::{Encode, Frame, Outbox, Protocol, Request};
use crate::stored::{Bucket, Content};
use crate::units::{Time, Width};

#[derive(Clone)]
pub struct BucketGet {
    series: Bytes,
    rule: Option<Arc<SeriesRule>>,
    grid: Grid,
    range: Range<Time>,
    options: WaitOptions,
    /// A bucket that expires sooner than this counts as missing.
    horizon: Duration,
    /// As `lua/bucketget.lua` takes it: the buckets that the caller has or will get in another way.
    in_hand: Vec<u8>,
}

impl BucketGet {
    pub fn parse(request: &Request, rule: Option<&Arc<SeriesRule>>) -> Result<Self> {
        let args = request.args();
        let (mut options, mut zone) = (WaitOptions::default(), None);
        let mut given = Options::new(args.skip(5), &["ZONE", "WAIT", "LEASE"]);
        while let Some(name) = given.name()? {
            match name {
                "ZONE" => zone = Some(read_zone(&mut given)?),
                _ => options.read_one(name, &mut given)?,
            }
        }
        let (grid, range) = Grid::parse(args, ["from", "to"], zone.as_ref(), rule.map(Arc::as_ref))?;
        let series = request.share(args.at(1));
        Ok(Self { series, rule: rule.cloned(), grid, range, options, horizon: Duration::ZERO, in_hand: Vec::new() })
    }

    /// For a warm job.
    pub fn ahead(
        series: Bytes,
        rule: &Arc<SeriesRule>,
        range: Range<Time>,
        width: Width,
        horizon: Duration,
    ) -> Result<Self> {
        let grid = Grid::covering(&series, &range, width, ["from", "to"])?;
        let options = WaitOptions::default();
        Ok(Self { series, rule: Some(rule.clone()), grid, range, options, horizon, in_hand: Vec::new() })
    }

    /// The same read, by a caller that needs no lease on these buckets and does not wait for them.
    pub fn without<'a>(&self, spans: impl Iterator<Item = &'a Span>) -> Self {
        let mut in_hand = Vec::new();
        for position in spans.flat_map(|span| self.grid.positions_of(span)).flatten() {
            in_hand.resize(in_hand.len().max(position + 1), b'0');
            in_hand[position] = b'1';
        }
        Self { in_hand, ..self.clone() }
    }

    pub fn grid(&self) -> &Grid {
        &self.grid
    }

    pub fn range(&self) -> &Range<Time> {
        &self.range
    }

    pub fn wait(&self) -> Duration {
        self.options.wait(self.namespace())
    }

    /// Its rule, if that has larder do the loading.
    pub fn rule_with_url(&self) -> Option<&Arc<SeriesRule>> {
        self.rule.as_ref().filter(|rule| rule.namespace.origin.is_some())
    }

    pub fn namespace(&self) -> Option<&Namespace> {
        self.rule.as_ref().map(|rule| &rule.namespace)
    }

    /// The gaps that a look has found.
    pub fn gaps(&self, answer: &Answer) -> Result<Vec<Gap>> {
        match answer.status() {
            b"hit" | b"miss" | b"busy" | b"free" => {}
            b"needs" => return Ok(vec![Gap { positions: 0..self.grid.count(), token: None }]),
            _ => return Err(answer.unexpected()),
        }
        let gap = |gap: Frame| {
            let mut parts = gap.children();
            // Lua counts from one.
            let positions = (parts.take_integer() as usize).saturating_sub(1)..parts.take_integer() as usize;
            Gap { positions, token: Some(Bytes::copy_from_slice(parts.take_one().text())).filter(|it| !it.is_empty()) }
        };
        Ok(answer.part(2).children().map(gap).collect())
    }

    /// What a look has found, with `results` in the places that it left empty.
    pub fn meaning(&self, answer: &Answer, results: &[Loaded]) -> Result<Coverage> {
        let gaps = self.gaps(answer)?;
        let damaged = || Frame::from_error("ERR a bucket of this series is damaged: drop it with BUCKETDEL");
        let mut buckets = Vec::with_capacity(self.grid.count());
        for stored in answer.part(1).children() {
            buckets.push(match Bucket::from_stored(stored.text()).map(|record| record.content) {
                Some(Content::Bucket(bucket)) => Some(bucket),
                _ if stored.text().is_empty() => None,
                _ => return Err(damaged()),
            });
        }
        buckets.resize_with(self.grid.count(), || None);
        for result in results {
            let Loaded::Buckets(span, packed) = result else { continue };
            for (position, packed) in self.grid.positions_of(span).zip(packed.iter()) {
                if let Some(place @ None) = position.map(|position| &mut buckets[position]) {
                    *place = Bucket::unpack(packed);
                }
            }
        }
        Ok(Coverage { buckets, gaps })
    }

    pub fn reply(&self, coverage: &Coverage, protocol: Protocol, out: &mut Outbox) -> Outcome {
        let (status, outcome): (&[u8], _) = match &coverage.gaps[..] {
            [] => (b"hit", Outcome::Hit),
            gaps if gaps.iter().any(|gap| gap.token.is_some()) => (b"miss", Outcome::Miss),
            _ => (b"busy", Outcome::Busy),
        };
        out.array(3);
        out.bulk(status);
        write_records(coverage.buckets.iter().flatten(), &self.range, out);
        out.array(coverage.gaps.len());
        for gap in &coverage.gaps {
            out.array(3);
            out.integer(self.grid.edge(gap.positions.start));
            out.integer(self.grid.edge(gap.positions.end));
            out.bulk_or_null(gap.token.as_deref(), protocol);
        }
        outcome
    }
}

impl Lookup for BucketGet {
    fn name(&self) -> &Bytes {
        &self.series
    }

    fn rule(&self) -> Option<Rule> {
        self.rule.clone().map(Rule::Series)
    }

    fn lease(&self) -> Duration {
        self.options.lease(self.namespace())
    }

    fn question(&self) -> Question {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let detail = HASHER.hash_one((self.horizon, &self.in_hand));
        Question { channel: Companion::Claims, span: self.grid.span(), detail }
    }

    fn call(&self, terms: Terms) -> Call {
        let mut call = self.grid.call(script!("bucketget"), &self.series);
        call.optional("id", terms.holder).lease(terms.holder.map_or(0, |_| millis(self.lease())));
        call.value("required", &required(self.namespace(), &self.series, terms.target));
        call.number("horizon", millis(self.horizon)).text("in_hand", &self.in_hand);
        call.flag("is_waiting", terms.waiting_since.is_some());
        call
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Gap {
    pub positions: Range<usize>,
    /// None where another caller is loading.
    pub token: Option<Bytes>,
}

/// What is known of a grid, by position.
pub struct Coverage {
    buckets: Vec<Option<Bucket>>,
    gaps: Vec<Gap>,
}

impl Coverage {
    /// For a caller that gets no token: every bucket that it lacks is in a gap that another is loading.
    pub fn without_tokens(mut self) -> Self {
        let mut end = 0;
        let runs = self.buckets.chunk_by(|one, next| one.is_none() == next.is_none()).filter_map(|run| {
            end += run.len();
            run[0].is_none().then(|| Gap { positions: end - run.len()..end, token: None })
        });
        self.gaps = runs.collect();
        self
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
