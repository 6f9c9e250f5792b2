//! What the clients of one user and database share, within a worker thread.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::LeaseRegistry;
use super::equal_replies::EqualReplies;
use super::new_loads::NewLoads;
use super::waiters::Waiters;
use crate::backend::{Identity, Pool, Purpose, Router};
use crate::config::{Limits, NearMode, Settings, Target};
use crate::near::{NearCache, Scope};
use crate::patterns::guards::Marks;
use crate::patterns::upkeep::{DeleteRights, RecentStores};
use crate::resp::Protocol;
use crate::stored::{Guesses, LedgerCopies, LedgerReader};

/// Tenants that no client uses are kept, with their connections, until there are this many.
const TENANTS_KEPT: usize = 32;
/// Past that they are kept for this long, since clients with short connections soon come back,
const IDLE_TENANT_LIFE: Duration = Duration::from_secs(60);
/// and past this many, only some are.
const MOST_IDLE_TENANTS: usize = 256;

/// What all threads share.
#[derive(Clone)]
pub struct ProcessState {
    pub lease_registry: Arc<LeaseRegistry>,
    pub near: Option<Arc<NearCache>>,
    marks: Arc<Marks>,
    new_loads: Arc<NewLoads>,
    recent_stores: Arc<RecentStores>,
    ledgers: Arc<LedgerCopies>,
}

impl ProcessState {
    pub fn new(settings: &Settings) -> Self {
        // The embedded store is already in this process's memory.
        let is_cached = settings.near_cache != NearMode::Off && settings.backend.target != Target::Embedded;
        Self {
            lease_registry: Arc::default(),
            near: is_cached.then(|| NearCache::new(settings)),
            marks: Arc::default(),
            new_loads: Arc::default(),
            recent_stores: Arc::default(),
            ledgers: Arc::default(),
        }
    }
}

/// What all of a worker thread's clients share.
pub struct Services {
    pub router: Rc<Router>,
    pub lease_registry: Arc<LeaseRegistry>,
    pub near: Option<Arc<NearCache>>,
    pub marks: Arc<Marks>,
    pub new_loads: Arc<NewLoads>,
    pub limits: Limits,
    pub recent_stores: Arc<RecentStores>,
    pub equal_replies: EqualReplies,
    ledgers: Arc<LedgerCopies>,
    tenants: RefCell<HashMap<Identity, Rc<Tenant>>>,
}

impl Services {
    pub fn new(router: Rc<Router>, process: ProcessState, limits: Limits) -> Rc<Self> {
        let ProcessState { lease_registry, near, marks, new_loads, recent_stores, ledgers } = process;
        Rc::new(Self {
            router,
            lease_registry,
            near,
            marks,
            new_loads,
            limits,
            recent_stores,
            ledgers,
            equal_replies: EqualReplies::default(),
            tenants: RefCell::default(),
        })
    }

    pub fn tenant(self: &Rc<Self>, identity: Identity) -> Rc<Tenant> {
        let mut tenants = self.tenants.borrow_mut();
        if tenants.len() >= TENANTS_KEPT && !tenants.contains_key(&identity) {
            // At random, so that users who come in turn are not each dropped just before their own.
            let count = tenants.len();
            let is_likely_back = |tenant: &Tenant| {
                tenant.last_wanted.get().elapsed() < IDLE_TENANT_LIFE && fastrand::usize(..count) < MOST_IDLE_TENANTS
            };
            tenants.retain(|_, tenant| Rc::strong_count(tenant) > 1 || is_likely_back(tenant));
        }
        let new_tenant = |identity: &Identity| {
            let pool = |protocol| Pool::new(self.router.clone(), identity.clone(), protocol, Purpose::Commands);
            let ledger = self.ledgers.of(identity.database);
            Rc::new(Tenant {
                services: self.clone(),
                last_wanted: Cell::new(Instant::now()),
                pools: [pool(Protocol::Resp2), pool(Protocol::Resp3)],
                scratch: pool(Protocol::Resp2),
                near: self.near.as_ref().map(|cache| cache.scope(identity, &ledger)),
                ledger: LedgerReader::new(ledger),
                guesses: Guesses::default(),
                lacks_transactions: Cell::new(false),
                delete_rights: DeleteRights::default(),
                waiters: Waiters::new(self.router.clone(), identity.clone()),
            })
        };
        let tenant = tenants.entry(identity).or_insert_with_key(new_tenant);
        tenant.last_wanted.set(Instant::now());
        tenant.clone()
    }
}

pub struct Tenant {
    pub services: Rc<Services>,
    last_wanted: Cell<Instant>,
    /// For trying `SELECT` on: its database is never relied on.
    pub scratch: Rc<Pool>,
    pools: [Rc<Pool>; 2],
    near: Option<Arc<Scope>>,
    pub(in crate::patterns) waiters: Rc<Waiters>,
    pub ledger: LedgerReader,
    pub guesses: Guesses,
    /// Set once the back end has refused this user `MULTI` or `EXEC`.
    pub lacks_transactions: Cell<bool>,
    pub(in crate::patterns) delete_rights: DeleteRights,
}

impl Tenant {
    pub fn identity(&self) -> &Identity {
        &self.scratch.identity
    }

    pub fn pool(&self, protocol: Protocol) -> &Rc<Pool> {
        &self.pools[usize::from(protocol == Protocol::Resp3)]
    }

    pub fn near(&self) -> Option<&Arc<Scope>> {
        self.near.as_ref().filter(|scope| scope.is_usable())
    }

    pub fn end_new_load(&self, key: &[u8], has_value: bool) {
        self.services.new_loads.end(self.identity().database, key, has_value);
    }

    fn all_pools(&self) -> impl Iterator<Item = &Rc<Pool>> {
        self.pools.iter().chain([&self.scratch])
    }

    /// Whether the back end has stopped accepting this user's password.
    pub fn is_revoked(&self) -> bool {
        self.all_pools().any(|pool| pool.is_revoked())
    }

    pub fn forget_failures(&self) {
        self.all_pools().for_each(|pool| pool.forget_failures());
    }
}
