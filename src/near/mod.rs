//! The near cache: copies of what Redis holds, shared by all threads.
//!
//! A read that finds no copy goes to Redis as any other does, and is counted by `admission`. A key that is
//! read often enough is then read once more by `fill`, in the background, on a `connection` that tracks one of
//! its `prefixes`. Redis sends a notice there when the key changes, ahead of the reply to any request that leaves
//! afterwards. So a reply to a request that left after time T proves the copies current as of T: see `validation`.

mod admission;
mod batch_size;
mod canary;
mod check_queue;
mod checker;
mod clock;
mod connection;
mod entry;
mod fill;
mod piggyback;
mod prefixes;
mod request;
mod rights;
mod scope;
mod table;
mod touch;
mod tracker;
mod validation;

use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::mpsc;

pub use canary::try_notices;
pub use clock::Moment;
pub use entry::{CachedEntry, Fields, Kind};
pub use scope::{Lookup, Scope};
pub use validation::{MaxAge, Validation, ValidationRequest};

use crate::backend::{Identity, Pool, Purpose, Router};
use crate::config::{NearMode, Settings};
use crate::resp::Protocol;
use crate::stored::LedgerCopy;
use admission::Admission;
use table::Table;
use tracker::Tracker;

/// How long `relaxed` trusts a check.
const RELAXED_WINDOW: Duration = Duration::from_secs(1);
/// How many hits make up for a fill and its notice, where each hit still takes a round trip, and where it does not.
const HITS_THAT_PAY: u32 = 8;
const TRUSTED_HITS_THAT_PAY: u32 = 2;

pub struct NearCache {
    pub mode: NearMode,
    /// How long a check is trusted, unless the mode is `strict`.
    pub window: Duration,
    prefixes: Vec<Vec<u8>>,
    table: Table,
    admission: Arc<Admission>,
    scopes: Mutex<HashMap<Identity, Weak<Scope>>>,
    /// Scopes that have their first key to fill.
    awakened: mpsc::UnboundedSender<Weak<Scope>>,
    awakening: Mutex<Option<mpsc::UnboundedReceiver<Weak<Scope>>>>,
}

impl NearCache {
    pub fn new(settings: &Settings) -> Arc<Self> {
        let mode = settings.near_cache;
        let hits_that_pay = if mode == NearMode::Strict { HITS_THAT_PAY } else { TRUSTED_HITS_THAT_PAY };
        let (awakened, awakening) = mpsc::unbounded_channel();
        Arc::new(Self {
            mode,
            window: if mode == NearMode::Relaxed { RELAXED_WINDOW } else { settings.near_cache_window },
            prefixes: settings.cache_prefixes.clone(),
            table: Table::new(settings.near_cache_size),
            admission: Arc::new(Admission::new(settings.near_cache_size, hits_that_pay)),
            scopes: Mutex::default(),
            awakened,
            awakening: Mutex::new(Some(awakening)),
        })
    }

    /// Keeps the process's tracking connections, on this thread.
    pub async fn serve(self: Arc<Self>, router: Rc<Router>) {
        let Some(mut awakening) = lock(&self.awakening).take() else { return };
        let home = Pool::new(router.clone(), router.backend.home(), Protocol::Resp2, Purpose::Commands);
        while let Some(scope) = awakening.recv().await {
            if let Some(tracker) = scope.upgrade().map(|scope| Rc::new(Tracker::new(&scope, home.clone()))) {
                tokio::task::spawn_local(fill::serve(scope.clone(), tracker.clone()));
                tokio::task::spawn_local(touch::serve(scope, tracker));
            }
        }
    }

    /// The part of the cache that one user sees in one database.
    pub fn scope(self: &Arc<Self>, identity: &Identity, ledger: &Arc<LedgerCopy>) -> Arc<Scope> {
        let mut scopes = lock(&self.scopes);
        scopes.get(identity).and_then(Weak::upgrade).unwrap_or_else(|| {
            let scope = Arc::new(Scope::new(self.clone(), identity.clone(), ledger.clone()));
            scopes.retain(|_, scope| scope.strong_count() > 0);
            scopes.insert(identity.clone(), Arc::downgrade(&scope));
            scope
        })
    }

    /// Whether a key or series is under a `cache-prefix`.
    pub fn covers(&self, key: &[u8]) -> bool {
        self.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    /// Drops every user's copy of a key, so that not even `Scope::last_known` gives it.
    pub fn forget(&self, database: u32, name: &[u8]) {
        let scopes = self.scopes();
        scopes.iter().filter(|scope| scope.identity.database == database).for_each(|scope| scope.forget(name, drop));
    }

    pub fn forget_all(&self) {
        self.scopes().iter().for_each(|scope| scope.forget_all());
    }

    fn scopes(&self) -> Vec<Arc<Scope>> {
        lock(&self.scopes).values().filter_map(Weak::upgrade).collect()
    }

    /// Tells admission that a command through this proxy may change the key.
    pub fn note_write(&self, key: &[u8]) {
        self.admission.note_write(self.admission.hash_of(key));
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
