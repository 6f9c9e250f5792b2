//! A lease on its way to whoever will load. One that does not get there is given up.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::end::Store;
use crate::loads::Loading;
use crate::patterns::Lease;
use crate::patterns::lease::{Change, LeaseChange};
use crate::tenant::Tenant;

pub struct Grant {
    tenant: Rc<Tenant>,
    /// None once it has been delivered.
    lease: Option<Lease>,
    loading: Arc<Loading>,
}

impl Grant {
    pub(super) fn new(tenant: Rc<Tenant>, lease: Lease, loading: Arc<Loading>) -> Self {
        Self { tenant, lease: Some(lease), loading }
    }

    /// Whoever takes the lease must end it.
    pub fn deliver(mut self) -> Option<Lease> {
        self.lease.take()
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        let Some(lease) = self.lease.take() else { return };
        let tenant = self.tenant.clone();
        let giving_up = LeaseChange { lease, change: Change::GiveUp };
        tokio::task::spawn_local(async move { drop(Store::run(&tenant, &giving_up).await) });
    }
}

/// The leases that were granted on one client's connection.
#[derive(Default)]
pub struct HeldLeases {
    loading: RefCell<Vec<Arc<Loading>>>,
    /// Those whose replies have not been written. Dropping the connection gives them up.
    undelivered: RefCell<Vec<Grant>>,
}

impl HeldLeases {
    pub fn add(&self, grant: Grant) {
        self.follow(grant.loading.clone());
        self.undelivered.borrow_mut().push(grant);
    }

    pub(super) fn follow(&self, lease: Arc<Loading>) {
        let mut loading = self.loading.borrow_mut();
        if loading.len() == loading.capacity() {
            let now = Instant::now();
            loading.retain(|known| known.remaining(now).is_some() && !Arc::ptr_eq(known, &lease));
            let live = loading.len();
            loading.reserve(live);
        }
        loading.push(lease);
    }

    pub fn any(&self) -> bool {
        let now = Instant::now();
        let mut loading = self.loading.borrow_mut();
        while loading.pop_if(|lease| lease.remaining(now).is_none()).is_some() {}
        !loading.is_empty()
    }

    pub fn has_undelivered(&self) -> bool {
        !self.undelivered.borrow().is_empty()
    }

    pub fn note_delivery(&self) {
        self.undelivered.borrow_mut().drain(..).for_each(|grant| drop(grant.deliver()));
    }
}
