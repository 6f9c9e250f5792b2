//! One load of a series' gaps: asking the origin part by part, and storing each for as long as it may be kept.

use std::cell::RefCell;
use std::future::ready;
use std::ops::Range;
use std::rc::Rc;

use futures_util::{StreamExt, stream};

use super::http::FetchError;
use super::loader::{Leases, Load, Loader, Product, not_stored, origin_of};
use super::{lifetimes, rule_state};
use crate::config::SeriesRule;
use crate::leasing::Grant;
use crate::patterns::buckets::{BucketGet, BucketSet, Gap, Grid};
use crate::patterns::{Lease, Lookup};
use crate::tenant::Tenant;
use crate::units::Time;

impl Loader {
    /// Takes the leases from `grants`, if the series' rule has a `url`. They are those of the gaps that have a token.
    pub fn load_gaps(
        self: &Rc<Self>,
        tenant: &Rc<Tenant>,
        read: &BucketGet,
        gaps: &[Gap],
        grants: &mut Vec<Grant>,
    ) -> Option<Load<Vec<Product>>> {
        let rule = read.rule_with_url().filter(|_| !grants.is_empty())?;
        let held: Vec<Lease> = grants.drain(..).filter_map(Grant::deliver).collect();
        let mut parts = Vec::new();
        for (Gap { positions, .. }, lease) in gaps.iter().filter(|gap| gap.token.is_some()).zip(&held) {
            let step = rule.buckets_per_request.unwrap_or(positions.len()).max(1);
            let part = |first: usize| (read.grid().part(first..positions.end.min(first + step)), lease.clone());
            parts.extend(positions.clone().step_by(step).map(part));
        }
        let leases = Leases { tenant: tenant.clone(), held, length: read.lease() };
        let (loader, tenant, own_rule) = (self.clone(), tenant.clone(), rule.clone());
        Some(self.start(&rule.namespace, leases, async move { loader.fetch_parts(&tenant, &own_rule, parts).await }))
    }

    /// After a failure no further part is begun, but those in flight are finished.
    async fn fetch_parts(
        &self,
        tenant: &Rc<Tenant>,
        rule: &SeriesRule,
        parts: Vec<(Grid, Lease)>,
    ) -> Result<Vec<Product>, FetchError> {
        // Under `max-loads` the whole has one place.
        let at_once = if rule.namespace.max_loads.is_some() { 1 } else { rule.concurrency.max(1) };
        let failures = RefCell::new(Vec::new());
        let parts = stream::iter(parts).take_while(|_| ready(failures.borrow().is_empty()));
        let loads = parts.map(|(grid, lease)| self.fetch_part(tenant, rule, grid, lease)).buffer_unordered(at_once);
        let products =
            loads.filter_map(|it| ready(it.map_err(|error| failures.borrow_mut().push(error)).ok())).collect().await;
        // The leases back off as one, so the longest wish counts. Among equals this takes the first.
        failures.into_inner().into_iter().rev().max_by_key(FetchError::backoff).map_or(Ok(products), Err)
    }

    async fn fetch_part(
        &self,
        tenant: &Rc<Tenant>,
        rule: &SeriesRule,
        grid: Grid,
        lease: Lease,
    ) -> Result<Product, FetchError> {
        let (namespace, zone) = (&rule.namespace, grid.width().zone().or(rule.zone.as_ref()));
        let request_for =
            |range: &Range<Time>| namespace.request(&lease.name, Some(range), zone).map_err(FetchError::new);
        let fetch = self.fetcher.records(request_for, origin_of(namespace)?, &rule.layout, grid.range(), zone);
        let fetched = self.request(tenant, namespace, fetch, |fetched| rule_state::note_records(rule, fetched)).await?;
        let lives = lifetimes::of_series(rule, &fetched);
        let store =
            BucketSet::from_origin(lease, grid, lives, fetched.records, &tenant.services.limits).map_err(not_stored)?;
        Product::store(tenant, &store, store.loaded()).await
    }
}
