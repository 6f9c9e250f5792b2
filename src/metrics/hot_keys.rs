//! Finds the keys that are read most, from a sample.
//!
//! A sampled read stands for all the reads since the previous sample. Scores decay exponentially, so a score divided by
//! the time constant estimates the key's present reads per second.

use std::cell::Cell;
use std::hash::BuildHasher;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::quality::FixedState;

use super::lock;

/// The time between samples that the sampler aims for. Reads further apart than this are all sampled.
const SAMPLE_SPACING: Duration = Duration::from_micros(500);
/// The longest run of reads without a sample. It is short, so that a quiet spell after a burst is noticed.
const MAX_GAP: u32 = 128;
const TIME_CONSTANT: Duration = Duration::from_secs(15);
const DECAY_STEP: Duration = Duration::from_millis(100);
const FORGOTTEN_BELOW: f64 = 0.25;
/// Far more keys are tracked than listed, so that a rising key is sampled again before it is trimmed.
const MIN_TRACKED: usize = 256;
/// How much of a key is kept, and shown.
pub const MAX_KEY_BYTES: usize = 256;

/// Chooses which reads to sample.
pub struct Sampler {
    gap: Cell<u32>,
    countdown: Cell<u32>,
    last_sample: Cell<Instant>,
}

impl Sampler {
    pub fn new() -> Self {
        Self { gap: Cell::new(1), countdown: Cell::new(1), last_sample: Cell::new(Instant::now()) }
    }

    /// Counts one read. After `true`, call [`Self::restart`].
    #[inline]
    pub fn is_due(&self) -> bool {
        self.countdown.set(self.countdown.get() - 1);
        self.countdown.get() == 0
    }

    /// Returns how many reads this sample stands for, and picks the next gap: at random, since a fixed one could fall
    /// in step with a client's loop.
    pub fn restart(&self, now: Instant) -> u32 {
        let reads = self.gap.get();
        let elapsed = now.duration_since(self.last_sample.replace(now));
        let reads_per_spacing = (SAMPLE_SPACING * reads).div_duration_f64(elapsed) as u32;
        // The gap grows in steps, so that two reads in one pipeline do not hide the next hundred.
        let longest = reads_per_spacing.clamp(1, MAX_GAP).min(reads * 4);
        self.gap.set(fastrand::u32(longest.div_ceil(2)..=longest));
        self.countdown.set(self.gap.get());
        reads
    }
}

#[derive(Clone, Debug)]
pub struct HotKey {
    /// The key, or the start of a long one.
    pub prefix: Box<[u8]>,
    /// The whole key's length.
    pub length: usize,
    score: f64,
}

impl HotKey {
    pub fn reads_per_second(&self) -> f64 {
        self.score / TIME_CONSTANT.as_secs_f64()
    }
}

/// One worker's candidates, by a hash of the whole key, which tells apart long keys that start alike.
#[derive(Default)]
pub struct KeyScores {
    keys: HashMap<u64, HotKey>,
    tracked: usize,
    decayed_at: Option<Instant>,
}

impl KeyScores {
    pub fn new(listed: usize) -> Self {
        Self { tracked: listed.saturating_mul(4).max(MIN_TRACKED), ..Self::default() }
    }

    pub fn add(&mut self, key: &[u8], reads: u32, now: Instant) {
        self.decay(now);
        if self.keys.len() / 2 >= self.tracked {
            self.trim();
        }
        let entry = self.keys.entry(FixedState::default().hash_one(key)).or_insert_with(|| HotKey {
            prefix: key[..key.len().min(MAX_KEY_BYTES)].into(),
            length: key.len(),
            score: 0.0,
        });
        entry.score += f64::from(reads);
    }

    fn decay(&mut self, now: Instant) {
        let elapsed = now.duration_since(*self.decayed_at.get_or_insert(now));
        if elapsed >= DECAY_STEP {
            let factor = (-elapsed.div_duration_f64(TIME_CONSTANT)).exp();
            self.keys.retain(|_, key| {
                key.score *= factor;
                key.score >= FORGOTTEN_BELOW
            });
            self.decayed_at = Some(now);
        }
    }

    /// Drops the colder half in one go, which costs a constant time for each sample.
    fn trim(&mut self) {
        let mut keys: Vec<_> = self.keys.drain().collect();
        keys.select_nth_unstable_by(self.tracked, |(_, a), (_, b)| b.score.total_cmp(&a.score));
        keys.truncate(self.tracked);
        self.keys.extend(keys);
    }
}

/// Merges the workers' scores, and returns the top `count`.
pub fn hottest<'a>(workers: impl Iterator<Item = &'a Mutex<KeyScores>>, count: usize, now: Instant) -> Vec<HotKey> {
    let mut merged = HashMap::<u64, HotKey>::default();
    for worker in workers {
        let mut scores = lock(worker);
        scores.decay(now);
        for (&hash, key) in &scores.keys {
            merged.entry(hash).and_modify(|sum| sum.score += key.score).or_insert_with(|| key.clone());
        }
    }
    let mut keys: Vec<_> = merged.into_values().collect();
    keys.sort_unstable_by(|a, b| b.score.total_cmp(&a.score).then_with(|| a.prefix.cmp(&b.prefix)));
    keys.truncate(count);
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One worker, on a clock that the test moves.
    struct Worker {
        sampler: Sampler,
        scores: Mutex<KeyScores>,
        now: Instant,
        samples: usize,
    }

    impl Worker {
        fn new() -> Self {
            fastrand::seed(7);
            Self { sampler: Sampler::new(), scores: Mutex::new(KeyScores::new(10)), now: Instant::now(), samples: 0 }
        }

        fn read(&mut self, key: &[u8], after: Duration) {
            self.now += after;
            if self.sampler.is_due() {
                self.samples += 1;
                lock(&self.scores).add(key, self.sampler.restart(self.now), self.now);
            }
        }

        fn repeat(&mut self, key: &[u8], times: usize, spacing: Duration) {
            (0..times).for_each(|_| self.read(key, spacing));
        }

        fn hottest(&self) -> Vec<HotKey> {
            hottest([&self.scores].into_iter(), 10, self.now)
        }
    }

    const BUSY: Duration = Duration::from_micros(1);
    const QUIET: Duration = Duration::from_millis(10);

    #[test]
    fn a_quiet_worker_samples_every_read_and_a_busy_one_few() {
        let mut worker = Worker::new();
        worker.repeat(b"key", 100, QUIET);
        assert_eq!(worker.samples, 100);
        worker.repeat(b"key", 100_000, BUSY);
        assert!(worker.samples < 1_300, "{} samples", worker.samples);
    }

    #[test]
    fn a_steady_key_shows_its_rate() {
        let mut worker = Worker::new();
        worker.repeat(b"key", 900_000, Duration::from_micros(100));
        let rate = worker.hottest()[0].reads_per_second();
        assert!((9_800.0..10_200.0).contains(&rate), "{rate} reads a second");
    }

    #[test]
    fn an_old_burst_gives_way_to_a_few_hundred_reads() {
        let mut worker = Worker::new();
        worker.repeat(b"old", 100_000, BUSY);
        worker.now += Duration::from_secs(300);
        worker.repeat(b"new", 200, BUSY);
        let keys: Vec<_> = worker.hottest().into_iter().map(|key| key.prefix.into_vec()).collect();
        assert_eq!(keys, [b"new"]);
    }

    #[test]
    fn a_hot_key_stands_out_of_a_scan_in_bounded_memory() {
        let mut worker = Worker::new();
        for serial in 0..400_000_u32 {
            let cold = serial.to_be_bytes();
            worker.read(if serial % 32 == 0 { b"warm" } else { &cold }, BUSY);
            assert!(lock(&worker.scores).keys.len() <= 2 * MIN_TRACKED);
        }
        let keys = worker.hottest();
        assert_eq!((&*keys[0].prefix, keys.len()), (&b"warm"[..], 10));
    }

    #[test]
    fn long_keys_are_cut_but_kept_apart() {
        let mut worker = Worker::new();
        worker.repeat(&[b'k'; 5_000], 2, QUIET);
        worker.repeat(&[b'k'; 6_000], 1, QUIET);
        let lengths: Vec<_> = worker.hottest().iter().map(|key| (key.prefix.len(), key.length)).collect();
        assert_eq!(lengths, [(MAX_KEY_BYTES, 5_000), (MAX_KEY_BYTES, 6_000)]);
    }
}
