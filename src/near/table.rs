//! The copies of all users and databases, within one size. Eviction resists scans.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use quick_cache::unsync::{Cache, DefaultLifecycle};
use quick_cache::{Equivalent, Weighter};
use smallvec::SmallVec;

use super::admission::{Admission, EndReason};
use super::{CachedEntry, Kind};
use crate::metrics::{Gauge, Recorder};

/// What a copy costs besides its name and content: its own fields, and its place in the tables.
const OVERHEAD: usize = size_of::<CachedEntry>() + 192;
/// The allocator rounds each size up, and is slow to give back what evicted copies leave free.
const BYTES_PER_WASTED: usize = 4;

/// `N` is the name, owned or borrowed; both hash alike.
#[derive(PartialEq, Eq)]
pub struct Key<N> {
    pub scope: u64,
    pub kind: Kind,
    pub name: N,
}

impl<N: AsRef<[u8]>> Hash for Key<N> {
    /// In as few steps as can be, since each hit takes them.
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(self.name.as_ref());
        hasher.write_u64(self.scope << 8 | self.kind as u64);
    }
}

/// A short name is kept in the table itself, which spares each hit a wait for memory.
type OwnedKey = Key<SmallVec<[u8; 32]>>;

impl Equivalent<OwnedKey> for Key<&[u8]> {
    fn equivalent(&self, other: &OwnedKey) -> bool {
        self.scope == other.scope && self.kind == other.kind && *self.name == *other.name
    }
}

struct Resident {
    copy: Arc<CachedEntry>,
    admission: Arc<Admission>,
}

impl Drop for Resident {
    fn drop(&mut self) {
        self.copy.state.end(&self.admission, EndReason::Aged);
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<OwnedKey, Resident> for BySize {
    fn weight(&self, key: &OwnedKey, resident: &Resident) -> u64 {
        let size = key.name.len() + resident.copy.record.size() + OVERHEAD;
        (size + size / BYTES_PER_WASTED) as u64
    }
}

pub struct Entries(Cache<OwnedKey, Resident, BySize, foldhash::fast::RandomState>);

impl Entries {
    #[inline]
    pub fn get(&self, key: &Key<&[u8]>) -> Option<&Arc<CachedEntry>> {
        self.0.get(key).map(|resident| &resident.copy)
    }

    /// Like `get`, but does not count as a use.
    pub fn peek(&self, key: &Key<&[u8]>) -> Option<&Arc<CachedEntry>> {
        self.0.peek(key).map(|resident| &resident.copy)
    }

    pub fn insert(&mut self, key: OwnedKey, copy: CachedEntry, admission: &Arc<Admission>) {
        self.0.insert(key, Resident { copy: Arc::new(copy), admission: admission.clone() });
    }

    pub fn remove(&mut self, key: &Key<&[u8]>) {
        self.0.remove(key);
    }

    /// Removes some of a scope's copies, for a reason that says nothing about their keys.
    pub fn remove_where(&mut self, scope: u64, is_removed: impl Fn(&CachedEntry) -> bool) {
        self.0.retain(|key, resident| {
            let is_removed = key.scope == scope && is_removed(&resident.copy);
            if is_removed {
                resident.copy.state.retire();
            }
            !is_removed
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = &CachedEntry> {
        self.0.iter().map(|(_, resident)| &*resident.copy)
    }
}

/// Any thread reads it, with one lock for a batch of keys.
pub struct Table {
    copies: RwLock<Entries>,
    /// Anything larger would push out too much else.
    pub largest_content: usize,
}

impl Table {
    pub fn new(size: u64) -> Self {
        let cache = Cache::with(size.max(1), BySize, Default::default(), DefaultLifecycle::default());
        Self { copies: RwLock::new(Entries(cache)), largest_content: (size / 8) as usize }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Entries> {
        self.copies.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Entries> {
        self.copies.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Only for the tracking thread, since each thread's share of a gauge is added up.
    pub fn report(&self, recorder: &Recorder) {
        let copies = self.read();
        recorder.set(Gauge::NearBytes, copies.0.weight() as i64);
        recorder.set(Gauge::NearEntries, copies.0.len() as i64);
    }
}
