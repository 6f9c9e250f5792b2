//! What one proxy knows of guards, across its threads: the marks that it has in Redis, and the keys that nobody fills.

use std::cell::Cell;
use std::hash::BuildHasher;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use quick_cache::sync::Cache;
use tokio::sync::Notify;

/// What a mark takes in Redis besides its key's name.
pub const MARK_SIZE: usize = 200;
/// All of a proxy's marks together, so that a scan of absent keys cannot push real ones out.
const PROXY_BUDGET: usize = 2 << 20;
/// One connection's, so that such a scan leaves room for the other clients' guards.
pub const CONNECTION_BUDGET: usize = PROXY_BUDGET / 8;
const UNFILLED_KEPT: usize = 65_536;
const UNGUARDED_FOR: Duration = Duration::from_secs(60);

/// Stands for a database and a key. If two ever shared one, a key would go unguarded or be looked at for nothing.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyId(u64);

/// A way to reach the task that follows one of this proxy's marks.
#[derive(Default)]
pub struct Follower {
    wake: Notify,
    is_dismissed: AtomicBool,
}

impl Follower {
    /// The key may have been filled.
    pub fn ask_to_look(&self) {
        self.wake.notify_one();
    }

    /// The mark has been removed.
    pub fn dismiss(&self) {
        self.is_dismissed.store(true, Ordering::Release);
        self.wake.notify_one();
    }

    pub fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(Ordering::Acquire)
    }

    pub async fn woken(&self) {
        self.wake.notified().await;
    }
}

pub struct Marks {
    hasher: std::hash::RandomState,
    live: Mutex<HashMap<KeyId, Arc<Follower>>>,
    spent: AtomicUsize,
    /// When each key's guard ran out.
    unfilled: Cache<KeyId, Instant>,
}

impl Default for Marks {
    fn default() -> Self {
        Self {
            hasher: std::hash::RandomState::new(),
            live: Mutex::default(),
            spent: AtomicUsize::new(0),
            unfilled: Cache::new(UNFILLED_KEPT),
        }
    }
}

impl Marks {
    pub fn id_of(&self, database: u32, key: &[u8]) -> KeyId {
        KeyId(self.hasher.hash_one((database, key)))
    }

    /// Room for one more mark, counted against the proxy and against `connection`'s total.
    pub fn reserve(self: &Arc<Self>, connection: &Rc<Cell<usize>>, key: &[u8]) -> Option<Room> {
        let size = MARK_SIZE + key.len();
        if connection.get() + size > CONNECTION_BUDGET {
            return None;
        }
        let within_budget = |spent| Some(spent + size).filter(|&spent| spent <= PROXY_BUDGET);
        self.spent.fetch_update(Ordering::Relaxed, Ordering::Relaxed, within_budget).ok()?;
        connection.set(connection.get() + size);
        Some(Room { marks: self.clone(), connection: connection.clone(), size })
    }

    pub fn add(&self, id: KeyId) -> Arc<Follower> {
        let follower = Arc::<Follower>::default();
        self.live().insert(id, follower.clone());
        follower
    }

    /// Leaves a later mark of the same key alone.
    pub fn remove(&self, id: KeyId, follower: &Arc<Follower>) {
        let mut live = self.live();
        if live.get(&id).is_some_and(|latest| Arc::ptr_eq(latest, follower)) {
            live.remove(&id);
        }
    }

    /// None unless this proxy made the key's mark.
    pub fn follower(&self, id: KeyId) -> Option<Arc<Follower>> {
        self.live().get(&id).cloned()
    }

    pub fn note_unfilled(&self, id: KeyId) {
        self.unfilled.insert(id, Instant::now());
    }

    pub fn note_filled(&self, id: KeyId) {
        self.unfilled.remove(&id);
    }

    /// Spares hits the hash while every key is guarded.
    pub fn has_unfilled(&self) -> bool {
        !self.unfilled.is_empty()
    }

    pub fn was_left_unfilled(&self, id: KeyId) -> bool {
        self.unfilled.get(&id).is_some_and(|ran_out| ran_out.elapsed() < UNGUARDED_FOR)
    }

    fn live(&self) -> MutexGuard<'_, HashMap<KeyId, Arc<Follower>>> {
        self.live.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A share of the budgets, which is given back when this is dropped.
pub struct Room {
    marks: Arc<Marks>,
    connection: Rc<Cell<usize>>,
    size: usize,
}

impl Drop for Room {
    fn drop(&mut self) {
        self.marks.spent.fetch_sub(self.size, Ordering::Relaxed);
        self.connection.set(self.connection.get() - self.size);
    }
}
