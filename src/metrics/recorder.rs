//! The hot path: how a worker writes to its shard.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::hot_keys::Sampler;
use super::shard::{RuleTallies, Shard};
use super::{Counter, Gauge, OriginResult, Outcome, Pattern, Timer, histogram, lock};
use crate::config::RuleLabel;

/// `Send`, but neither `Sync` nor `Clone`: that is what gives a shard its single writer.
pub struct Recorder {
    shard: Arc<Shard>,
    enabled: bool,
    /// The shard's rules, indexed by id.
    rules: RefCell<Vec<Option<Arc<RuleTallies>>>>,
    sampler: Option<Sampler>,
}

impl Recorder {
    pub(super) fn new(shard: Arc<Shard>, enabled: bool, sample_keys: bool) -> Self {
        Self { shard, enabled, rules: RefCell::default(), sampler: sample_keys.then(Sampler::new) }
    }

    /// Counts requests received, larder's own and forwarded ones.
    #[inline]
    pub fn commands(&self, count: u64) {
        if self.enabled {
            self.shard.commands.add(count);
        }
    }

    /// Call once for each of larder's own commands.
    #[inline]
    pub fn outcome(&self, pattern: Pattern, outcome: Outcome, rule: Option<&RuleLabel>) {
        if self.enabled {
            self.shard.outcomes[pattern as usize][outcome as usize].add(1);
            if let Some(rule) = rule {
                self.with_rule(rule, |tallies| tallies.outcomes[pattern as usize][outcome as usize].add(1));
            }
        }
    }

    #[inline]
    pub fn add(&self, counter: Counter, amount: u64) {
        if self.enabled {
            self.shard.counters[counter as usize].add(amount);
        }
    }

    /// Changes this worker's share of a gauge.
    #[inline]
    pub fn adjust(&self, gauge: Gauge, delta: i64) {
        self.set(gauge, self.shard.gauges[gauge as usize].load(Relaxed).saturating_add(delta));
    }

    /// Replaces this worker's share of a gauge.
    #[inline]
    pub fn set(&self, gauge: Gauge, value: i64) {
        self.shard.gauges[gauge as usize].store(value, Relaxed);
    }

    /// Records `count` observations at once, since requests are timed by the batch.
    #[inline]
    pub fn latency(&self, timer: Timer, elapsed: Duration, count: u64) {
        if self.enabled {
            let seconds = elapsed.as_secs_f64();
            let tallies = &self.shard.timers[timer as usize];
            tallies.buckets[histogram::bucket_of(seconds)].add(count);
            tallies.sum.add(seconds * count as f64);
        }
    }

    pub fn origin(&self, rule: &RuleLabel, result: OriginResult) {
        if self.enabled {
            self.with_rule(rule, |tallies| tallies.origin[result as usize].add(1));
        }
    }

    /// Call on every read. Most calls only count down to the next sample.
    #[inline]
    pub fn key(&self, key: &[u8]) {
        if let Some(sampler) = &self.sampler
            && sampler.is_due()
        {
            self.sample(sampler, key);
        }
    }

    #[cold]
    fn sample(&self, sampler: &Sampler, key: &[u8]) {
        let now = Instant::now();
        lock(&self.shard.keys).add(key, sampler.restart(now), now);
    }

    #[inline]
    fn with_rule(&self, rule: &RuleLabel, record: impl FnOnce(&RuleTallies)) {
        if let Some(Some(tallies)) = self.rules.borrow().get(rule.id) {
            return record(tallies);
        }
        record(&self.register(rule));
    }

    #[cold]
    fn register(&self, rule: &RuleLabel) -> Arc<RuleTallies> {
        let tallies = Arc::new(RuleTallies { text: Arc::clone(&rule.text), ..RuleTallies::default() });
        lock(&self.shard.rules).push(Arc::clone(&tallies));
        let mut rules = self.rules.borrow_mut();
        if rules.len() <= rule.id {
            rules.resize(rule.id + 1, None);
        }
        rules[rule.id] = Some(Arc::clone(&tallies));
        tallies
    }
}
