//! The loads that this proxy's own clients have just begun.
//!
//! When a popular key misses, its other readers come within the same millisecond. Each would run a script only to be
//! told to wait, and then subscribe and look again. So they first give the one who came before them a moment to store
//! the value. That only delays their own look, and Redis still decides who loads.

use std::hash::BuildHasher;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use crate::metrics::{Counter, Recorder, Timer};

/// For how long a load counts as new.
const MOMENT: Duration = Duration::from_millis(5);
/// A load that has to share its place is forgotten, which costs its followers a script each.
const PLACES: usize = 512;

struct Load {
    /// Of its database and key.
    hash: u64,
    began: Instant,
    followers: Vec<oneshot::Sender<()>>,
}

pub struct NewLoads {
    places: Box<[Mutex<Option<Load>>]>,
    hasher: foldhash::fast::RandomState,
}

impl Default for NewLoads {
    fn default() -> Self {
        Self { places: (0..PLACES).map(|_| Mutex::default()).collect(), hasher: Default::default() }
    }
}

/// A claim on the end of another reader's load.
pub struct Follower {
    stored: oneshot::Receiver<()>,
    since: Instant,
    until: Instant,
}

impl Follower {
    pub const LONGEST_WAIT: Duration = MOMENT;

    /// False if the load came to nothing, or is no longer new. The wait that follows is then the one that is counted.
    pub async fn finds_a_value(self, recorder: &Recorder) -> bool {
        let is_stored = matches!(tokio::time::timeout_at(self.until.into(), self.stored).await, Ok(Ok(())));
        if is_stored {
            recorder.add(Counter::LoadsAvoided, 1);
            recorder.latency(Timer::Wait, self.since.elapsed(), 1);
        }
        is_stored
    }
}

impl NewLoads {
    /// For a reader that has found no value. None if it is the first, whose own load then counts as begun.
    pub fn follow(&self, database: u32, key: &[u8], now: Instant) -> Option<Follower> {
        let (hash, mut place) = self.place_of(database, key);
        let Some(load) = place.as_mut().filter(|load| load.hash == hash && now < load.began + MOMENT) else {
            *place = Some(Load { hash, began: now, followers: Vec::new() });
            return None;
        };
        let (sender, stored) = oneshot::channel();
        load.followers.push(sender);
        Some(Follower { stored, since: now, until: load.began + MOMENT })
    }

    pub fn end(&self, database: u32, key: &[u8], has_value: bool) {
        let (hash, mut place) = self.place_of(database, key);
        if let Some(load) = place.take_if(|load| load.hash == hash).filter(|_| has_value) {
            load.followers.into_iter().for_each(|follower| _ = follower.send(()));
        }
    }

    fn place_of(&self, database: u32, key: &[u8]) -> (u64, MutexGuard<'_, Option<Load>>) {
        let hash = self.hasher.hash_one((database, key));
        (hash, self.places[hash as usize % PLACES].lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::Metrics;

    #[tokio::test]
    async fn later_readers_hear_how_the_first_ones_load_ended() {
        let loads = NewLoads::default();
        let metrics = Metrics::new(true, 0);
        let recorder = metrics.recorder();
        let now = Instant::now();
        for has_value in [true, false] {
            assert!(loads.follow(0, b"k", now).is_none());
            let followers = [(); 2].map(|()| loads.follow(0, b"k", now).unwrap());
            loads.end(1, b"k", !has_value);
            loads.end(0, b"other", !has_value);
            loads.end(0, b"k", has_value);
            for follower in followers {
                assert_eq!(follower.finds_a_value(&recorder).await, has_value);
            }
        }
        assert_eq!(metrics.snapshot().counter(Counter::LoadsAvoided), 2);
    }

    #[tokio::test]
    async fn a_load_that_never_ends_is_followed_only_while_it_is_new() {
        let loads = NewLoads::default();
        let recorder = Metrics::new(true, 0).recorder();
        let now = Instant::now();
        assert!(loads.follow(0, b"k", now).is_none());
        assert!(!loads.follow(0, b"k", now + MOMENT / 2).unwrap().finds_a_value(&recorder).await);
        assert!(loads.follow(0, b"k", now + MOMENT).is_none());
    }
}
