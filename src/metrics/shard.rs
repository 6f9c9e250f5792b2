//! One worker's numbers: written by that worker alone, read by anyone.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, Mutex};

use super::histogram::BUCKETS;
use super::hot_keys::KeyScores;
use super::{Counter, Gauge, OriginResult, Outcome, Pattern, Timer};

/// A number with a single writer, which can therefore add with a plain load and store.
#[derive(Default)]
pub struct Tally(AtomicU64);

impl Tally {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A [`Tally`] of seconds. It is a float because a busy proxy would overflow 64 bits of nanoseconds within a year.
#[derive(Default)]
pub struct Seconds(AtomicU64);

impl Seconds {
    #[inline]
    pub fn add(&self, seconds: f64) {
        self.0.store((self.get() + seconds).to_bits(), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }
}

pub type OutcomeTallies = [[Tally; Outcome::COUNT]; Pattern::COUNT];

#[derive(Default)]
pub struct TimerTallies {
    pub buckets: [Tally; BUCKETS],
    pub sum: Seconds,
}

#[derive(Default)]
#[repr(align(128))]
pub struct RuleTallies {
    pub text: Arc<str>,
    pub outcomes: OutcomeTallies,
    pub origin: [Tally; OriginResult::COUNT],
}

/// Aligned so that no two workers write to the same pair of cache lines.
#[derive(Default)]
#[repr(align(128))]
pub struct Shard {
    pub commands: Tally,
    pub counters: [Tally; Counter::COUNT],
    pub gauges: [AtomicI64; Gauge::COUNT],
    pub timers: [TimerTallies; Timer::COUNT],
    pub outcomes: OutcomeTallies,
    /// The worker locks this only when it first meets a rule.
    pub rules: Mutex<Vec<Arc<RuleTallies>>>,
    /// The worker locks this only for a sampled read.
    pub keys: Mutex<KeyScores>,
}

impl Shard {
    pub fn new(hot_keys: usize) -> Self {
        Self { keys: Mutex::new(KeyScores::new(hot_keys)), ..Self::default() }
    }
}
