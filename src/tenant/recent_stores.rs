//! Which keys this proxy has lately stored, and so may have an mtime.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::fast::RandomState;

/// At least this many distinct keys are remembered, and at most twice as many.
const KEYS_PER_GENERATION: usize = 100_000;

#[derive(Default)]
struct Generations {
    newer: HashSet<u64, RandomState>,
    older: HashSet<u64, RandomState>,
}

/// It keeps only hashes, since taking one key for another costs no more than a needless script.
#[derive(Default)]
pub struct RecentStores {
    /// Spares the hash and the lock to an application that stores nothing with larder's commands.
    is_used: AtomicBool,
    hasher: RandomState,
    generations: Mutex<Generations>,
}

impl RecentStores {
    pub fn add(&self, key: &[u8]) {
        let hash = self.hasher.hash_one(key);
        let Generations { newer, older } = &mut *self.lock();
        if newer.len() == KEYS_PER_GENERATION {
            std::mem::swap(newer, older);
            newer.clear();
        }
        if newer.is_empty() {
            self.is_used.store(true, Ordering::Release);
        }
        newer.insert(hash);
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.is_used.load(Ordering::Acquire) && {
            let hash = self.hasher.hash_one(key);
            let generations = self.lock();
            generations.newer.contains(&hash) || generations.older.contains(&hash)
        }
    }

    fn lock(&self) -> MutexGuard<'_, Generations> {
        self.generations.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_hundred_thousand_stores_are_always_remembered_and_old_ones_forgotten() {
        let stores = RecentStores::default();
        for number in 0..250_000u32 {
            stores.add(&number.to_be_bytes());
            assert!(stores.has(&number.saturating_sub(100_000).to_be_bytes()), "{number}");
        }
        assert!(!stores.has(&0u32.to_be_bytes()));
    }
}
