//! Reading through to an origin for a range of a series.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::task::JoinHandle;

use super::http::FetchError;
use super::{Leases, Loader, failure, not_stored, outcome_of};
use crate::config::SeriesRule;
use crate::metrics::OriginResult;
use crate::patterns::buckets::{Bucket, BucketGet, Coverage, Gap, Grid, Lives, Replacing};
use crate::patterns::tags::Tags;
use crate::patterns::{Caller, Result};
use crate::units::Time;

/// Each bucket that was loaded and accepted, by its start. Some may not be cached, as under `open = 0`.
type Loaded = Vec<(i64, Rc<Bucket>)>;

/// The whole range if it can be had in time, never with a token, and whether this caller had to load.
pub async fn get(
    loader: &Rc<Loader>,
    caller: &Caller,
    read: &BucketGet<'_>,
    rule: &Arc<SeriesRule>,
) -> Result<(Coverage, bool)> {
    let (deadline, grid) = (caller.deadline(read.wait), read.grid);
    let (mut buckets, mut loaded) = (vec![None; grid.count], false);
    let mut rest = read.clone();
    loop {
        let coverage = rest.look(&caller.loading(), deadline).await?;
        let load = start(loader, caller, &rest, rule, &coverage.gaps);
        for (bucket, cached) in buckets[grid.position(rest.grid.start)..].iter_mut().zip(coverage.buckets) {
            *bucket = cached.or(bucket.take());
        }
        let Some(load) = load else { break };
        loaded = true;
        let Some(fresh) = outcome_of(load, caller, read.series, deadline).await? else { break };
        for (start, bucket) in fresh {
            buckets[grid.position(start)] = Some(bucket);
        }
        // What is left was another caller's, or was invalidated while it loaded.
        let (first, last) = (buckets.iter().position(Option::is_none), buckets.iter().rposition(Option::is_none));
        let Some((first, last)) = first.zip(last) else { break };
        rest.grid = grid.part(first..last + 1);
    }
    let mut gaps: Vec<Gap> = Vec::new();
    for position in (0..grid.count).filter(|&position| buckets[position].is_none()) {
        match gaps.last_mut().filter(|gap| gap.positions.end == position) {
            Some(gap) => gap.positions.end += 1,
            None => gaps.push(Gap { positions: position..position + 1, token: None }),
        }
    }
    Ok((Coverage { buckets, gaps }, loaded))
}

/// Loads the buckets that would expire within the read's horizon, and waits for that.
pub async fn warm(loader: &Rc<Loader>, caller: &Caller, read: &BucketGet<'_>, rule: &Arc<SeriesRule>) -> Result<()> {
    let Some(load) = start(loader, caller, read, rule, &read.look(caller, None).await?.gaps) else { return Ok(()) };
    load.await.map_or(Ok(()), |outcome| outcome.map(drop))
}

/// None if no gap is this caller's.
fn start(
    loader: &Rc<Loader>,
    caller: &Caller,
    read: &BucketGet<'_>,
    rule: &Arc<SeriesRule>,
    gaps: &[Gap],
) -> Option<JoinHandle<Result<Loaded>>> {
    let (mut tokens, mut parts) = (Vec::new(), Vec::new());
    for gap in gaps {
        let Some(token) = &gap.token else { continue };
        let step = rule.buckets_per_request.unwrap_or(gap.positions.len()).max(1);
        let part =
            |first: usize| (read.grid.part(first..gap.positions.end.min(first.saturating_add(step))), token.clone());
        parts.extend(gap.positions.clone().step_by(step).map(part));
        tokens.push(token.clone());
    }
    if tokens.is_empty() {
        return None;
    }
    let (caller, series) = (Caller::background(caller.tenant.clone()), Bytes::copy_from_slice(read.series));
    let leases = Leases { caller: caller.clone(), name: series.clone(), tokens, length: read.lease };
    let (own, rule) = (loader.clone(), rule.clone());
    Some(loader.start(leases, async move { load_all(&own, &caller, &series, &rule, parts).await }))
}

/// After a failure no further request is made, but those in flight are finished and stored.
async fn load_all(
    loader: &Loader,
    caller: &Caller,
    series: &[u8],
    rule: &SeriesRule,
    parts: Vec<(Grid, Bytes)>,
) -> std::result::Result<Loaded, FetchError> {
    let failed = &Cell::new(false);
    let loads = stream::iter(parts).map(|(grid, token)| async move {
        if failed.get() {
            return Ok(Vec::new());
        }
        load(loader, caller, series, rule, grid, &token).await.inspect_err(|_| failed.set(true))
    });
    let outcomes: Vec<_> = loads.buffer_unordered(rule.concurrency.max(1)).collect().await;
    Ok(outcomes.into_iter().collect::<std::result::Result<Vec<_>, _>>()?.concat())
}

async fn load(
    loader: &Loader,
    caller: &Caller,
    series: &[u8],
    rule: &SeriesRule,
    grid: Grid,
    token: &[u8],
) -> std::result::Result<Loaded, FetchError> {
    let namespace = &rule.namespace;
    let origin = namespace.origin.as_ref().ok_or_else(|| failure("the rule has no url"))?;
    let url = namespace.url(series, Some((grid.start, grid.end()))).map_err(failure)?;
    let range = Time::from_seconds(grid.start)..Time::from_seconds(grid.end());
    let fetch = loader.fetcher.records(url, origin, &rule.layout, range);
    let records = loader.request(caller, namespace, fetch, |_| OriginResult::Ok).await?;

    let tags = Tags::default().pack(caller, Some(namespace), series).map_err(not_stored)?;
    let replacing = Replacing { series, grid, token, lives: Lives::of(Some(rule)), tags };
    let replaced = replacing.store(caller, records).await.map_err(not_stored)?;
    let accepted = replaced.buckets.iter().enumerate().filter(|_| replaced.refused == 0);
    Ok(accepted
        .filter_map(|(position, packed)| Some((grid.edge(position), Rc::new(Bucket::unpack(packed)?))))
        .collect())
}
