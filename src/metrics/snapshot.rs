//! All workers' numbers, added up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::shard::{OutcomeTallies, Shard, Tally};
use super::{Counter, Gauge, Histogram, OriginResult, Outcome, Pattern, Timer, lock};

#[derive(Debug, Default)]
pub struct Snapshot {
    pub commands: u64,
    pub outcomes: Outcomes,
    /// By the rule's text, so rules that read the same share one entry.
    pub rules: BTreeMap<Arc<str>, RuleTotals>,
    counters: [u64; Counter::COUNT],
    gauges: [i64; Gauge::COUNT],
    timers: [Histogram; Timer::COUNT],
}

impl Snapshot {
    pub fn counter(&self, counter: Counter) -> u64 {
        self.counters[counter as usize]
    }

    /// Shards are read one after another, so a sum can dip below zero for a moment; that reads as zero.
    pub fn gauge(&self, gauge: Gauge) -> u64 {
        self.gauges[gauge as usize].try_into().unwrap_or(0)
    }

    pub fn timer(&self, timer: Timer) -> &Histogram {
        &self.timers[timer as usize]
    }

    pub fn origin_requests(&self) -> u64 {
        self.rules.values().map(RuleTotals::origin_requests).sum()
    }

    pub(super) fn absorb(&mut self, shard: &Shard) {
        self.commands += shard.commands.get();
        self.outcomes.absorb(&shard.outcomes);
        add_each(&mut self.counters, &shard.counters);
        for (total, share) in self.gauges.iter_mut().zip(&shard.gauges) {
            *total = total.saturating_add(share.load(Relaxed));
        }
        for (total, share) in self.timers.iter_mut().zip(&shard.timers) {
            add_each(&mut total.counts, &share.buckets);
            total.sum += share.sum.get();
        }
        for share in lock(&shard.rules).iter() {
            let total = self.rules.entry(Arc::clone(&share.text)).or_default();
            total.outcomes.absorb(&share.outcomes);
            add_each(&mut total.origin, &share.origin);
        }
    }
}

#[derive(Debug, Default)]
pub struct RuleTotals {
    pub outcomes: Outcomes,
    origin: [u64; OriginResult::COUNT],
}

impl RuleTotals {
    pub fn origin(&self, result: OriginResult) -> u64 {
        self.origin[result as usize]
    }

    pub fn origin_requests(&self) -> u64 {
        self.origin.iter().sum()
    }
}

/// How often each command ended in each way.
#[derive(Debug, Default)]
pub struct Outcomes([[u64; Outcome::COUNT]; Pattern::COUNT]);

impl Outcomes {
    /// Every pair, with those that never happened.
    pub fn iter(&self) -> impl Iterator<Item = (Pattern, Outcome, u64)> {
        Pattern::ALL.into_iter().flat_map(move |pattern| {
            Outcome::ALL.map(|outcome| (pattern, outcome, self.0[pattern as usize][outcome as usize]))
        })
    }

    pub fn hits(&self) -> u64 {
        self.reads(Outcome::is_hit)
    }

    pub fn misses(&self) -> u64 {
        self.reads(Outcome::is_miss)
    }

    fn reads(&self, wanted: fn(Outcome) -> bool) -> u64 {
        self.iter().filter(|&(pattern, outcome, _)| pattern.is_read() && wanted(outcome)).map(|(.., count)| count).sum()
    }

    fn absorb(&mut self, tallies: &OutcomeTallies) {
        add_each(self.0.as_flattened_mut(), tallies.as_flattened());
    }
}

fn add_each(totals: &mut [u64], shares: &[Tally]) {
    for (total, share) in totals.iter_mut().zip(shares) {
        *total = total.wrapping_add(share.get());
    }
}
