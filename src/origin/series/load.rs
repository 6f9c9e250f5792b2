//! One load of a series' gaps: asking the origin part by part, and storing each for as long as it may be kept.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::task::JoinHandle;

use crate::config::SeriesRule;
use crate::origin::flights::{Flights, Publisher, Subject};
use crate::origin::http::{FetchError, Records};
use crate::origin::{Leases, Loader, lifetimes, not_stored, origin_of, rule_state};
use crate::patterns::buckets::{Bucket, BucketGet, Gap, Grid, Replacing, pack};
use crate::patterns::tags::Tags;
use crate::patterns::{Caller, Result, Token};
use crate::units::Time;

/// The loads of the rules that [`may_not_keep`] their results.
pub static LEASED: Flights<Part> = Flights::new();

pub fn may_not_keep(rule: &SeriesRule) -> bool {
    rule.open.is_some_and(|open| open.is_zero()) || rule.namespace.obeys_cache_control()
}

/// The buckets of one request, whether or not they were cached.
#[derive(Clone)]
pub struct Part {
    grid: Grid,
    packed: Arc<[Bytes]>,
    /// The ledger's last stamp when its lease was granted.
    pub birth: i64,
}

impl Part {
    /// Puts its buckets in the empty places of another grid's, of the same width.
    pub fn fill(&self, grid: Grid, buckets: &mut [Option<Rc<Bucket>>]) {
        for (position, packed) in self.packed.iter().enumerate() {
            let start = self.grid.edge(position);
            if (grid.start..grid.end()).contains(&start) && buckets[grid.position(start)].is_none() {
                buckets[grid.position(start)] = Bucket::unpack(packed).map(Rc::new);
            }
        }
    }
}

struct LeasedPart {
    grid: Grid,
    token: Bytes,
    publisher: Option<Publisher<Part>>,
}

pub struct SeriesLoad {
    loader: Rc<Loader>,
    caller: Caller,
    series: Bytes,
    rule: Arc<SeriesRule>,
}

impl SeriesLoad {
    pub fn new(loader: &Rc<Loader>, caller: &Caller, series: &[u8], rule: &Arc<SeriesRule>) -> Self {
        let caller = Caller::background(caller.tenant.clone());
        Self { loader: loader.clone(), caller, series: Bytes::copy_from_slice(series), rule: rule.clone() }
    }

    /// None if no gap is this caller's. The task gives None if any bucket was refused.
    pub fn start(self, read: &BucketGet<'_>, gaps: &[Gap]) -> Option<JoinHandle<Result<Option<Vec<Part>>>>> {
        let tokens: Vec<_> = gaps.iter().filter_map(|gap| gap.token.clone()).collect();
        if tokens.is_empty() {
            return None;
        }
        let subject = may_not_keep(&self.rule).then(|| Subject::series(&self.caller, &self.series, read.grid.width));
        let mut parts = Vec::new();
        for gap in gaps {
            let Some(token) = &gap.token else { continue };
            parts.extend(self.split(read.grid.part(gap.positions.clone())).map(|grid| LeasedPart {
                grid,
                token: token.clone(),
                publisher: subject.clone().map(|subject| LEASED.begin(subject, grid.start..grid.end())),
            }));
        }
        let leases = Leases { caller: self.caller.clone(), name: self.series.clone(), tokens, length: read.lease };
        let loader = self.loader.clone();
        let rule = self.rule.clone();
        Some(loader.start(&rule.namespace, leases, async move {
            Ok(self.for_each(parts, |part| self.load(part)).await?.into_iter().collect())
        }))
    }

    pub async fn without_storing(self, grid: Grid) -> std::result::Result<Vec<Part>, FetchError> {
        let fetch =
            async |grid| Ok(Part { grid, packed: pack(grid, self.fetch(grid).await?.records).into(), birth: 0 });
        self.for_each(self.split(grid).collect(), fetch).await
    }

    /// One grid for each request.
    fn split(&self, gap: Grid) -> impl Iterator<Item = Grid> + use<> {
        let step = self.rule.buckets_per_request.unwrap_or(gap.count).max(1);
        (0..gap.count).step_by(step).map(move |first| gap.part(first..gap.count.min(first + step)))
    }

    /// After a failure no further part is begun, but those in flight are finished.
    async fn for_each<P, T, F>(&self, parts: Vec<P>, load: impl Fn(P) -> F) -> std::result::Result<Vec<T>, FetchError>
    where
        F: Future<Output = std::result::Result<T, FetchError>>,
    {
        let failures = RefCell::new(Vec::new());
        let loads = stream::iter(parts).take_while(|_| std::future::ready(failures.borrow().is_empty())).map(load);
        let keep = |outcome: std::result::Result<T, FetchError>| {
            std::future::ready(outcome.map_err(|error| failures.borrow_mut().push(error)).ok())
        };
        let results = loads.buffer_unordered(self.rule.concurrency.max(1)).filter_map(keep).collect().await;
        // The leases back off as one, so the longest wish counts. Among equals this takes the first.
        failures.into_inner().into_iter().rev().max_by_key(FetchError::backoff).map_or(Ok(results), Err)
    }

    /// None if any bucket was refused.
    async fn load(&self, part: LeasedPart) -> std::result::Result<Option<Part>, FetchError> {
        let LeasedPart { grid, token, mut publisher } = part;
        let Self { caller, series, rule, .. } = self;
        let fetched = self.fetch(grid).await?;
        let lives = lifetimes::of_series(rule, &fetched);
        let tags = Tags::default().pack(caller, Some(&rule.namespace), series).map_err(not_stored)?;
        publisher.iter_mut().for_each(Publisher::close);
        let replacing = Replacing { series, grid, token: &token, lives, tags };
        let replaced = replacing.store(caller, fetched.records).await.map_err(not_stored)?;
        if replaced.refused > 0 {
            return Ok(None);
        }
        let birth = if let Some(Token::Gap(token)) = Token::parse(&token) { token.birth.stamp } else { 0 };
        let part = Part { grid, packed: replaced.buckets.into(), birth };
        publisher.inspect(|publisher| publisher.publish(part.clone()));
        Ok(Some(part))
    }

    async fn fetch(&self, grid: Grid) -> std::result::Result<Records, FetchError> {
        let namespace = &self.rule.namespace;
        let request_for =
            |range: &Range<Time>| namespace.request(&self.series, Some(range), None).map_err(FetchError::new);
        let range = Time::from_seconds(grid.start)..Time::from_seconds(grid.end());
        let fetch = self.loader.fetcher.records(request_for, origin_of(namespace)?, &self.rule.layout, range, None);
        self.loader
            .request(&self.caller, namespace, fetch, |fetched| rule_state::note_records(&self.rule, fetched))
            .await
    }
}
