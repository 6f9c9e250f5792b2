//! One load of a key: asking the origin, and storing its answer for as long as that may be kept.

use std::rc::Rc;

use bytes::Bytes;

use super::http::{Content, FetchError, Validators};
use super::lifetimes::{self, KeyLife};
use super::loader::{Leases, Load, Loader, Product, not_stored, origin_of};
use super::rule_state;
use crate::config::KeyRule;
use crate::leasing::Grant;
use crate::patterns::memoget::{Found, MemoGet};
use crate::patterns::memoset::{KeepNothing, MemoSet};
use crate::patterns::tags::Tags;
use crate::patterns::{Lease, Loaded, Lookup, NewValue, Timing};
use crate::tenant::Tenant;

impl Loader {
    /// Takes the lease from `grants`, if the key's rule has a `url`. `found` is what came with that lease.
    pub fn load_key(
        self: &Rc<Self>,
        tenant: &Rc<Tenant>,
        read: &MemoGet,
        found: &Found,
        grants: &mut Vec<Grant>,
    ) -> Option<Load<Product>> {
        let rule = read.rule_with_url()?;
        let lease = grants.pop()?.deliver()?;
        let stale = if let Found::Refresh { value, validators, .. } = found {
            Some((value.clone(), Validators::unpack(validators)))
        } else {
            None
        };
        let leases = Leases { tenant: tenant.clone(), held: vec![lease.clone()], length: read.lease() };
        let (loader, tenant, own_rule) = (self.clone(), tenant.clone(), rule.clone());
        Some(self.start(
            &rule.namespace,
            leases,
            async move { loader.fetch_key(&tenant, &own_rule, lease, stale).await },
        ))
    }

    async fn fetch_key(
        &self,
        tenant: &Rc<Tenant>,
        rule: &KeyRule,
        lease: Lease,
        stale: Option<(Bytes, Validators)>,
    ) -> Result<Product, FetchError> {
        let (namespace, (stale, known)) = (&rule.namespace, stale.unzip());
        let (request, known) =
            (namespace.request(&lease.name, None, None).map_err(FetchError::new)?, known.unwrap_or_default());
        let fetch = self.fetcher.value(&request, origin_of(namespace)?, rule, &known);
        let fetched = self.request(tenant, namespace, fetch, |fetched| rule_state::note_value(rule, fetched)).await?;
        let result = match &fetched.content {
            Content::Value(body) => Loaded::Value(body.clone()),
            Content::NotModified => {
                Loaded::Value(stale.ok_or_else(|| FetchError::new("the origin answered 304 unasked"))?)
            }
            Content::Absent => Loaded::Absent,
        };

        let mut tags = Tags::default();
        fetched.validators.tags().for_each(|tag| tags.add(tag));
        let tags = tags.pack(Some(namespace), &lease.name, &tenant.services.limits).map_err(not_stored)?;
        match (&result, lifetimes::of_key(rule, &fetched)) {
            (Loaded::Value(bytes), Some(KeyLife { ttl, stale })) => {
                let value = NewValue { bytes: bytes.clone(), ttl, stale, tags, timing: Timing::NowIfChanged };
                let store =
                    MemoSet::from_origin(lease, value.with_jitter(rule.jitter), fetched.validators.pack().into());
                Product::store(tenant, &store, result).await
            }
            (_, life) => {
                let ttl = life.map_or(0, |life| life.ttl);
                Product::store(tenant, &KeepNothing { lease, result: result.clone(), ttl, tags }, result).await
            }
        }
    }
}
