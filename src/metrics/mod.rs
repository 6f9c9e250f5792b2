//! What the proxy counts.
//!
//! Each worker thread writes to a shard of its own through a [`Recorder`], so counting takes no lock and shares no
//! cache line. A reader adds the shards up into a [`Snapshot`].

mod histogram;
mod hot_keys;
mod kinds;
mod recorder;
mod shard;
mod snapshot;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

pub use histogram::Histogram;
pub use hot_keys::{HotKey, MAX_KEY_BYTES};
pub use kinds::{Counter, Gauge, OriginResult, Outcome, Pattern, Timer};
pub use recorder::Recorder;
pub use snapshot::{Outcomes, Snapshot};

use shard::Shard;

pub struct Metrics {
    enabled: bool,
    hot_keys: usize,
    shards: Mutex<Vec<Arc<Shard>>>,
}

impl Metrics {
    /// Unless `enabled`, only gauges are kept. `hot_keys` is how many keys to list; zero turns sampling off.
    pub fn new(enabled: bool, hot_keys: usize) -> Arc<Self> {
        Arc::new(Self { enabled, hot_keys: if enabled { hot_keys } else { 0 }, shards: Mutex::default() })
    }

    /// A recorder for one thread. Its shard outlives it, so that totals never go back.
    pub fn recorder(self: &Arc<Self>) -> Recorder {
        let shard = Arc::new(Shard::new(self.hot_keys));
        lock(&self.shards).push(Arc::clone(&shard));
        Recorder::new(shard, self.enabled, self.hot_keys > 0)
    }

    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    pub fn snapshot(&self) -> Snapshot {
        let mut snapshot = Snapshot::default();
        for shard in lock(&self.shards).iter() {
            snapshot.absorb(shard);
        }
        snapshot
    }

    /// The keys read most of late, hottest first, or `None` when sampling is off.
    pub fn hottest_keys(&self) -> Option<Vec<HotKey>> {
        (self.hot_keys > 0).then(|| {
            let shards = lock(&self.shards);
            hot_keys::hottest(shards.iter().map(|shard| &shard.keys), self.hot_keys, Instant::now())
        })
    }

    /// The headline totals, named as in `INFO larder`.
    pub fn info_lines(&self) -> Vec<(&'static str, u64)> {
        let snapshot = self.snapshot();
        let mut lines: Vec<_> = Gauge::ALL.into_iter().map(|gauge| (gauge.name(), snapshot.gauge(gauge))).collect();
        if self.enabled {
            lines.extend([
                ("commands", snapshot.commands),
                ("hits", snapshot.outcomes.hits()),
                ("misses", snapshot.outcomes.misses()),
                ("origin_requests", snapshot.origin_requests()),
            ]);
            lines.extend(Counter::ALL.map(|counter| (counter.name(), snapshot.counter(counter))));
        }
        lines
    }
}

/// Statistics stay usable after a panic elsewhere, so poisoning is ignored.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
