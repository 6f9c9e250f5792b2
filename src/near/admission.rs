//! Deciding which keys are worth a copy.
//!
//! A key is admitted after 2^level reads with no write between them. A copy that is dropped before it has
//! paid for itself raises the key's level, and one that has paid lowers it. So a key that keeps changing
//! soon costs what forwarding does, and is tried again now and then.
//!
//! The table has a fixed size and no lock. A lost update or a forgotten key only delays an admission.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Moment;

const FIRST_LEVEL: u8 = 1;
const HIGHEST_LEVEL: u8 = 6;
const LEVELS_PER_LOSS: u8 = 2;
/// Reads count together if each comes within one or two of these periods of the last.
const PERIOD_SECONDS: u64 = 8;
const PERIODS: u8 = 32;
/// How many keys can share a place in the table.
const WAYS: usize = 4;
/// The table remembers one key for this many bytes of the cache.
const BYTES_PER_KEY: u64 = 512;

/// How a copy ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndReason {
    Changed,
    /// It expired or was evicted.
    Aged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct History {
    /// Part of the key's hash; 0 in a free place.
    fingerprint: u64,
    period: u8,
    level: u8,
    reads: u8,
}

impl History {
    fn load(place: &AtomicU64) -> Self {
        let word = place.load(Relaxed);
        let [.., packed, reads] = word.to_be_bytes();
        Self { fingerprint: word >> 16, period: packed >> 3, level: packed & 7, reads }
    }

    fn store(self, place: &AtomicU64) {
        let counts = u16::from_be_bytes([self.period << 3 | self.level, self.reads]);
        place.store(self.fingerprint << 16 | u64::from(counts), Relaxed);
    }

    fn is_recent(self, period: u8) -> bool {
        period.wrapping_sub(self.period) % PERIODS <= 1
    }
}

pub struct Admission {
    places: Box<[[AtomicU64; WAYS]]>,
    hasher: foldhash::fast::RandomState,
    hits_that_pay: u32,
}

impl Admission {
    pub fn new(cache_size: u64, hits_that_pay: u32) -> Self {
        let keys = (cache_size / BYTES_PER_KEY).clamp(1 << 14, 1 << 24) as usize;
        let places = (0..(keys / WAYS).next_power_of_two()).map(|_| Default::default()).collect();
        Self { places, hasher: Default::default(), hits_that_pay }
    }

    pub fn hash_of(&self, key: &[u8]) -> u64 {
        self.hasher.hash_one(key)
    }

    /// Counts a read that had no copy. True if the key should get one now.
    pub fn admits(&self, hash: u64, now: Moment) -> bool {
        let period = (now.since(Moment::default()).as_secs() / PERIOD_SECONDS % u64::from(PERIODS)) as u8;
        let (place, history) = self.find(hash).unwrap_or_else(|| {
            let history = History { fingerprint: fingerprint_of(hash), period, level: FIRST_LEVEL, reads: 0 };
            (self.least_useful(hash, period), history)
        });
        let reads = if history.is_recent(period) { history.reads + 1 } else { 1 };
        let is_admitted = reads >= 1 << history.level;
        History { period, reads: if is_admitted { 0 } else { reads }, ..history }.store(place);
        is_admitted
    }

    pub fn note_write(&self, hash: u64) {
        if let Some((place, history)) = self.find(hash).filter(|(_, history)| history.reads > 0) {
            History { reads: 0, ..history }.store(place);
        }
    }

    /// Learns from a copy that has ended. False if it did not pay.
    pub fn review(&self, hash: u64, hits: u32, reason: EndReason) -> bool {
        let has_paid = hits >= if reason == EndReason::Changed { self.hits_that_pay } else { 1 };
        if !has_paid {
            self.turn_away(hash);
        } else if let Some((place, history)) = self.find(hash) {
            History { level: history.level.saturating_sub(1 + (hits / 16).min(6) as u8), ..history }.store(place);
        }
        has_paid
    }

    /// Makes a key wait longer for its next copy.
    pub fn turn_away(&self, hash: u64) {
        if let Some((place, history)) = self.find(hash) {
            History { level: (history.level + LEVELS_PER_LOSS).min(HIGHEST_LEVEL), reads: 0, ..history }.store(place);
        }
    }

    fn ways(&self, hash: u64) -> &[AtomicU64; WAYS] {
        &self.places[hash as usize & (self.places.len() - 1)]
    }

    fn find(&self, hash: u64) -> Option<(&AtomicU64, History)> {
        let mut histories = self.ways(hash).iter().map(|place| (place, History::load(place)));
        histories.find(|(_, history)| history.fingerprint == fingerprint_of(hash))
    }

    /// A place that is free or long unread, or else any: a fixed choice would let two keys displace each other for good.
    fn least_useful(&self, hash: u64, period: u8) -> &AtomicU64 {
        let ways = self.ways(hash);
        let is_free = |history: History| history.fingerprint == 0 || !history.is_recent(period);
        ways.iter().find(|place| is_free(History::load(place))).unwrap_or_else(|| &ways[fastrand::usize(..WAYS)])
    }
}

fn fingerprint_of(hash: u64) -> u64 {
    (hash >> 16).max(1)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const KEY: u64 = 0x1234_5678_9abc_def0;

    fn reads_until_admitted(admission: &Admission) -> usize {
        (1..).find(|_| admission.admits(KEY, Moment::default())).unwrap()
    }

    #[test]
    fn a_key_whose_copies_do_not_pay_waits_longer_each_time_until_one_does() {
        let admission = Admission::new(0, 8);
        let waits = [7, 0, 0, 0, 200, 8].map(|hits| {
            let reads = reads_until_admitted(&admission);
            admission.review(KEY, hits, EndReason::Changed);
            reads
        });
        assert_eq!(waits, [2, 8, 32, 64, 64, 1]);
    }

    #[test]
    fn reads_do_not_add_up_across_a_write_or_a_long_pause() {
        let admission = Admission::new(0, 8);
        for minute in 0..4 {
            let now = Moment::default().plus(Duration::from_mins(minute));
            assert!(!admission.admits(KEY, now));
            admission.note_write(KEY);
            assert!(!admission.admits(KEY, now));
        }
    }
}
