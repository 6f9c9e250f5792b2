//! The proxy's own small store, in which the same scripts grant leases while the back end is down.
//!
//! Each user and database has a database of its own there. The first is for the places of `max-loads`.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use crate::backend::{Backend, Identity, Outage};
use crate::config::{EvictionPolicy, MaxMemory, Settings, Target};

const DATABASES: usize = 256;
/// Leases need some room, however small the near cache is.
const SMALLEST: u64 = 8 << 20;
const MOST_ENDED_TAGS: usize = 100_000;

pub struct StandIn {
    settings: Settings,
    /// Started when it is first needed. None if that failed.
    backend: OnceLock<Option<Arc<Backend>>>,
    databases: Mutex<HashMap<Identity, u32>>,
    /// The hashes of the tags that were invalidated during the outage of this number. None stands for all.
    ended_tags: Mutex<(u64, Option<HashSet<u64>>)>,
}

impl StandIn {
    pub fn new(settings: &Settings) -> Self {
        let mut settings = settings.clone();
        settings.backend =
            crate::config::Backend { target: Target::Embedded, credentials: None, database: 0, tls: false };
        settings.maxmemory =
            MaxMemory { size: settings.near_cache_size.max(SMALLEST), policy: EvictionPolicy::AllKeysLru };
        settings.outage_grace = std::time::Duration::ZERO;
        Self { settings, backend: OnceLock::new(), databases: Mutex::default(), ended_tags: Mutex::default() }
    }

    pub fn backend(&self) -> Option<&Arc<Backend>> {
        self.backend.get_or_init(|| Backend::with_databases(&self.settings, DATABASES).ok()).as_ref()
    }

    pub fn is_started(&self) -> bool {
        self.backend.get().is_some()
    }

    /// None once all are taken.
    pub fn database_of(&self, identity: &Identity) -> Option<u32> {
        let mut databases = lock(&self.databases);
        let next = databases.len() + 1;
        databases
            .get(identity)
            .copied()
            .or_else(|| (next < DATABASES).then(|| *databases.entry(identity.clone()).or_insert(next as u32)))
    }

    /// Those of all the users of one of the back end's databases, or of all.
    pub fn databases_for(&self, database: Option<u32>) -> Vec<u32> {
        let databases = lock(&self.databases);
        let of_it = databases.iter().filter(|(identity, _)| database.is_none_or(|it| it == identity.database));
        of_it.map(|(_, &own)| own).collect()
    }

    /// `tags` is None to end all.
    pub fn end_tags(&self, outage: Outage, tags: Option<impl Iterator<Item = u64>>) {
        let mut ended = lock(&self.ended_tags);
        if ended.0 != outage.number {
            *ended = (outage.number, Some(HashSet::new()));
        }
        let joined = ended.1.take().zip(tags).map(|(mut ended, tags)| {
            ended.extend(tags);
            ended
        });
        ended.1 = joined.filter(|ended| ended.len() <= MOST_ENDED_TAGS);
    }

    pub fn has_ended(&self, outage: Outage, tags: &[u64]) -> bool {
        let (number, ended) = &*lock(&self.ended_tags);
        *number == outage.number && tags.iter().any(|tag| ended.as_ref().is_none_or(|ended| ended.contains(tag)))
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
