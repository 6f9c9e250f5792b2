//! Reading through to an origin for a range of a series.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::task::JoinHandle;

use super::http::FetchError;
use super::{Leases, Loader, MOST_RELOADS, failure, not_stored, outcome_of};
use crate::config::SeriesRule;
use crate::metrics::OriginResult;
use crate::patterns::buckets::{Bucket, BucketGet, Coverage, Gap, Grid, Lives, Replacing};
use crate::patterns::tags::Tags;
use crate::patterns::{Caller, Result};
use crate::units::Time;

/// Each bucket that was loaded, by its start; some may not be cached, as under `open = 0`. None if any was refused.
type Loaded = Option<Vec<(i64, Rc<Bucket>)>>;

/// The whole range if it can be had in time, never with a token, and whether this caller had to load.
///
/// A reply is made of one look at the whole range and the load that it started. Anything older may have
/// been invalidated since, which only the acceptance of that load rules out.
pub async fn get(
    loader: &Rc<Loader>,
    caller: &Caller,
    read: &BucketGet<'_>,
    rule: &Arc<SeriesRule>,
) -> Result<(Coverage, bool)> {
    let (mut deadline, mut part) = (caller.deadline(read.wait), read.clone());
    let (mut loaded, mut refusals) = (false, 0);
    loop {
        let (whole, last) = (part.grid == read.grid, deadline.is_none());
        let Coverage { mut buckets, gaps } = part.look(&caller.loading(), deadline).await?;
        let mut accepted = false;
        if let Some(load) = start(loader, caller, &part, rule, &gaps) {
            loaded = true;
            match outcome_of(load, caller, read.series, deadline).await? {
                Some(Some(fresh)) => {
                    fresh.into_iter().for_each(|(start, bucket)| buckets[part.grid.position(start)] = Some(bucket));
                    accepted = true;
                }
                Some(None) if refusals < MOST_RELOADS => refusals += 1,
                _ => deadline = None,
            }
        } else if whole {
            return Ok((Coverage { buckets, gaps }, loaded));
        } else if !gaps.is_empty() {
            deadline = None;
        }
        let gaps = gaps_in(&buckets);
        if whole && (last || gaps.is_empty()) {
            return Ok((Coverage { buckets, gaps }, loaded));
        }
        // Another caller's gap is waited for by itself, or a bucket that is never cached would be loaded over and over.
        part.grid = gaps.first().filter(|_| accepted).map_or(read.grid, |gap| part.grid.part(gap.positions.clone()));
    }
}

fn gaps_in(buckets: &[Option<Rc<Bucket>>]) -> Vec<Gap> {
    let mut gaps: Vec<Gap> = Vec::new();
    for position in (0..buckets.len()).filter(|&position| buckets[position].is_none()) {
        match gaps.last_mut().filter(|gap| gap.positions.end == position) {
            Some(gap) => gap.positions.end += 1,
            None => gaps.push(Gap { positions: position..position + 1, token: None }),
        }
    }
    gaps
}

/// Loads the buckets that would expire within the read's horizon. False if some were another caller's, or were refused.
pub async fn warm(loader: &Rc<Loader>, caller: &Caller, read: &BucketGet<'_>, rule: &Arc<SeriesRule>) -> Result<bool> {
    let gaps = read.look(caller, None).await?.gaps;
    let Some(load) = start(loader, caller, read, rule, &gaps) else { return Ok(gaps.is_empty()) };
    Ok(load.await.unwrap_or(Ok(None))?.is_some() && gaps.iter().all(|gap| gap.token.is_some()))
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
    let (own_loader, own_rule) = (loader.clone(), rule.clone());
    let load = async move { load_all(&own_loader, &caller, &series, &own_rule, parts).await };
    Some(loader.start(&rule.namespace, leases, load))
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
            return Ok(None);
        }
        load(loader, caller, series, rule, grid, &token).await.inspect_err(|_| failed.set(true))
    });
    let outcomes: Vec<_> = loads.buffer_unordered(rule.concurrency.max(1)).collect().await;
    let parts = outcomes.into_iter().collect::<std::result::Result<Vec<Loaded>, _>>()?;
    Ok(parts.into_iter().collect::<Option<Vec<_>>>().map(|parts| parts.concat()))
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
    let buckets = replaced
        .buckets
        .iter()
        .enumerate()
        .map(|(position, packed)| Some((grid.edge(position), Rc::new(Bucket::unpack(packed)?))));
    Ok(if replaced.refused == 0 { buckets.collect() } else { None })
}
