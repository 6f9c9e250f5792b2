//! How long what an origin answered may be kept, by its own word and its rule's.
//!
//! An answer rests on several responses, if it took redirects or pages, and lasts as long as the shortest-lived.

use std::time::Duration;

use super::http::{Content, Fetched, Freshness, Records};
use crate::config::{CacheControl, KeyRule, Lifetime, Namespace, SeriesRule};
use crate::patterns::buckets::Lives;
use crate::patterns::millis;

/// In milliseconds, where 0 is none: a value without a `ttl` never expires. An absence has a `ttl` and no `stale`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyLife {
    pub ttl: i64,
    pub stale: i64,
}

/// None if the value or absence may not be kept at all.
pub fn of_key(rule: &KeyRule, fetched: &Fetched) -> Option<KeyLife> {
    let is_absent = fetched.content == Content::Absent;
    let (own_ttl, own_stale) = if is_absent { (Some(rule.absent), None) } else { (rule.ttl, rule.stale) };
    // Each response's ends of freshness and of life.
    let ends = heeded(&rule.namespace, &fetched.freshness, own_ttl.is_some()).filter_map(|said| {
        let fresh = said.fresh.or(own_ttl)?;
        let stale = said.stale.or(own_stale).filter(|_| !is_absent).unwrap_or_default();
        Some((fresh, fresh.saturating_add(stale)))
    });
    match ends.reduce(|one, other| (one.0.min(other.0), one.1.min(other.1))) {
        None => Some(KeyLife { ttl: 0, stale: 0 }),
        Some((_, Duration::ZERO)) => None,
        Some((fresh, life)) => Some(KeyLife { ttl: millis(fresh).max(1), stale: millis(life - fresh) }),
    }
}

/// For the buckets of one request. Both lives are zero if they may not be kept at all.
pub fn of_series(rule: &SeriesRule, fetched: &Records) -> Lives {
    let own = Lives::of(Some(rule));
    let said = || heeded(&rule.namespace, &fetched.freshness, true).map(|said| said.fresh);
    // The origin need not know that a range is still filling, so it can only shorten `open`.
    let open = said().flatten().fold(own.open, Duration::min);
    let closed = said().map(|fresh| fresh.map_or(own.closed, Lifetime::For)).reduce(shorter).unwrap_or(own.closed);
    // A bucket is closed only if it had settled when the answer was made, which a cache may have held since.
    let age = fetched.freshness.iter().map(|said| said.age).max().unwrap_or_default();
    Lives {
        open,
        closed: if fetched.is_doubtful { shorter(closed, Lifetime::For(open)) } else { closed },
        settle: own.settle.saturating_add(age),
    }
}

/// What the rule's `cache-control` takes from each response.
fn heeded(rule: &Namespace, responses: &[Freshness], has_own_lifetime: bool) -> impl Iterator<Item = Freshness> {
    let setting = rule.origin.as_ref().map(|origin| origin.cache_control);
    responses.iter().map(move |&said| match setting {
        Some(CacheControl::Obey) => said,
        Some(CacheControl::Unset) if said.forbids_storing || !has_own_lifetime => said,
        _ => Freshness::default(),
    })
}

fn shorter(one: Lifetime, other: Lifetime) -> Lifetime {
    match (one, other) {
        (Lifetime::For(one), Lifetime::For(other)) => Lifetime::For(one.min(other)),
        (Lifetime::Forever, life) | (life, Lifetime::Forever) => life,
    }
}
