//! What the clients of one user and database share, within a worker thread.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::backlog::Backlog;
use super::delete_rights::DeleteRights;
use super::equal_replies::EqualReplies;
use super::recent_stores::RecentStores;
use super::stand_in::StandIn;
use crate::backend::{Identity, Pool, Purpose, Router};
use crate::config::{Limits, NearMode, Settings, Target, WhenBackendIsDown};
use crate::loads::{Loads, Marks, Name, Notices, User};
use crate::metrics::{Metrics, Recorder};
use crate::near::{NearCache, Scope};
use crate::resp::Protocol;
use crate::stored::{LedgerCopies, LedgerReader, ShapeHints};

/// Tenants that no client uses are kept, with their connections, until there are this many.
const TENANTS_KEPT: usize = 32;
/// Past that they are kept for this long, since clients with short connections soon come back,
const IDLE_TENANT_LIFE: Duration = Duration::from_secs(60);
/// and past this many, only some are.
const MOST_IDLE_TENANTS: usize = 256;

/// What all threads share.
pub struct ProcessState {
    pub loads: Arc<Loads>,
    pub near: Option<Arc<NearCache>>,
    pub marks: Arc<Marks>,
    pub recent_stores: RecentStores,
    pub when_backend_is_down: Option<WhenBackendIsDown>,
    pub stand_in: StandIn,
    pub(super) backlog: Backlog,
    ledgers: LedgerCopies,
}

impl ProcessState {
    pub fn new(settings: &Settings) -> Arc<Self> {
        // The embedded store is already in this process's memory.
        let is_cached = settings.near_cache != NearMode::Off && settings.backend.target != Target::Embedded;
        Arc::new(Self {
            loads: Arc::default(),
            near: is_cached.then(|| NearCache::new(settings)),
            marks: Arc::default(),
            recent_stores: RecentStores::default(),
            when_backend_is_down: settings.when_backend_is_down,
            stand_in: StandIn::new(settings),
            backlog: Backlog::default(),
            ledgers: LedgerCopies::default(),
        })
    }
}

/// What all of a worker thread's clients share.
pub struct Services {
    pub router: Rc<Router>,
    pub process: Arc<ProcessState>,
    pub limits: Limits,
    pub equal_replies: EqualReplies,
    tenants: RefCell<HashMap<Identity, Rc<Tenant>>>,
    /// The same for the proxy's own store. None in those.
    stand_in: Option<OnceCell<Option<Rc<Self>>>>,
}

impl Services {
    pub fn new(router: Rc<Router>, process: Arc<ProcessState>, limits: Limits) -> Rc<Self> {
        let (equal_replies, tenants) = Default::default();
        Rc::new(Self { router, process, limits, equal_replies, tenants, stand_in: Some(OnceCell::new()) })
    }

    pub fn near(&self) -> Option<&Arc<NearCache>> {
        self.process.near.as_ref().filter(|_| !self.is_stand_in())
    }

    /// A database of the proxy's own store: see `StandIn`.
    pub fn stand_in(&self, database: u32) -> Option<Rc<Tenant>> {
        let services = self.stand_in.as_ref()?.get_or_init(|| {
            let router = Router::start(self.process.stand_in.backend()?.clone(), Metrics::new(false, 0).recorder());
            let (equal_replies, tenants) = Default::default();
            let (process, limits) = (self.process.clone(), self.limits);
            Some(Rc::new(Self { router, process, limits, equal_replies, tenants, stand_in: None }))
        });
        Some(services.as_ref()?.tenant(Identity { credentials: None, database }))
    }

    pub(super) fn is_stand_in(&self) -> bool {
        self.stand_in.is_none()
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
            let ledger = self.process.ledgers.of(identity.database);
            Rc::new(Tenant {
                services: self.clone(),
                last_wanted: Cell::new(Instant::now()),
                pools: [pool(Protocol::Resp2), pool(Protocol::Resp3)],
                scratch: pool(Protocol::Resp2),
                near: self.near().map(|cache| cache.scope(identity, &ledger)),
                ledger: LedgerReader::new(ledger),
                shape_hints: ShapeHints::default(),
                lacks_transactions: Cell::new(false),
                delete_rights: DeleteRights::default(),
                notices: Notices::new(self.router.clone(), identity.clone()),
                user: self.process.loads.user(identity),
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
    pub notices: Rc<Notices>,
    pub user: User,
    pub ledger: LedgerReader,
    pub shape_hints: ShapeHints,
    /// Set once the back end has refused this user `MULTI` or `EXEC`.
    pub lacks_transactions: Cell<bool>,
    pub delete_rights: DeleteRights,
}

impl Tenant {
    pub fn identity(&self) -> &Identity {
        &self.scratch.identity
    }

    pub fn pool(&self, protocol: Protocol) -> &Rc<Pool> {
        &self.pools[usize::from(protocol == Protocol::Resp3)]
    }

    pub fn recorder(&self) -> &Recorder {
        &self.services.router.recorder
    }

    /// None while its copies could not be shown to be current, or invalidations are owed.
    pub fn near(&self) -> Option<&Arc<Scope>> {
        let is_in_trouble = || self.services.router.backend.health.is_any_silent() || self.owes_invalidations();
        self.near.as_ref().filter(|scope| scope.is_usable() && !is_in_trouble())
    }

    pub fn near_despite_outage(&self) -> Option<&Arc<Scope>> {
        self.near.as_ref()
    }

    /// How the table of loads knows one of its keys or series.
    pub fn name_of(&self, name: &[u8]) -> Name {
        self.services.process.loads.name(self.identity().database, name)
    }

    /// Its own database in the proxy's own store.
    pub fn stand_in(&self) -> Option<Rc<Self>> {
        self.services.stand_in(self.services.process.stand_in.database_of(self.identity())?)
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
