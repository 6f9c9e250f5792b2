//! Showing that some copies were current at a moment that their reader may accept.
//!
//! In `strict`, that is any moment after the request arrived, so each batch waits for a check. In `coherent`
//! and `relaxed`, it is any moment within the window before it, so a recent check will do.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::admission::EndReason;
use super::check_queue::{Check, CheckQueue, CheckRequest};
use super::{CachedEntry, Moment, Scope};
use crate::backend::layout::slot_of;
use crate::stored::Verdict;

/// How old a check may be.
#[derive(Clone, Copy, Debug)]
pub enum MaxAge {
    /// It must leave after the validation is asked for.
    Zero,
    /// It must have left within `window`, and after the connection's last write ended.
    Within { window: Duration, last_write: Moment },
}

pub struct Validation {
    checks: SmallVec<[Arc<Check>; 1]>,
    asked: Moment,
}

/// Gathers what some copies need shown.
pub struct ValidationRequest<'a> {
    max_age: MaxAge,
    queues: SmallVec<[(&'a CheckQueue, CheckRequest); 1]>,
}

impl<'a> ValidationRequest<'a> {
    pub fn new(max_age: MaxAge) -> Self {
        Self { max_age, queues: SmallVec::new() }
    }

    #[inline]
    pub fn cover(&mut self, name: &[u8], copy: &'a CachedEntry) {
        // On a single server, all copies come from one connection, which also hears of the ledger.
        let is_covered = |(queue, needs): &(&CheckQueue, CheckRequest)| {
            let is_same = |other: &Arc<CheckQueue>| std::ptr::eq(*queue, &**other);
            !queue.is_cluster
                && is_same(&copy.queue)
                && copy.ledger_queue.as_ref().is_none_or(|it| needs.ledger && is_same(it))
        };
        if !self.queues.first().is_some_and(is_covered) {
            self.add(name, copy);
        }
    }

    #[inline(never)]
    fn add(&mut self, name: &[u8], copy: &'a CachedEntry) {
        let needs_slot = copy.queue.is_cluster && !self.trusts(&copy.queue);
        let needs = self.needs_of(&copy.queue);
        if needs_slot {
            needs.slots.entry(slot_of(name)).or_insert_with(|| name.into());
        }
        if let Some(queue) = &copy.ledger_queue {
            self.needs_of(queue).ledger = true;
        }
    }

    pub fn send(self, now: Moment) -> Validation {
        let checks = self.queues.into_iter().map(|(queue, needs)| match self.max_age {
            MaxAge::Within { window, last_write } if queue.can_cover_all_slots => {
                queue.recent_check(needs.ledger, now.minus(window).max(last_write), now.minus(window / 2))
            }
            _ => queue.next_check(needs),
        });
        Validation { checks: checks.collect(), asked: now }
    }

    fn trusts(&self, queue: &CheckQueue) -> bool {
        matches!(self.max_age, MaxAge::Within { .. }) && queue.can_cover_all_slots
    }

    fn needs_of(&mut self, queue: &'a CheckQueue) -> &mut CheckRequest {
        let position = self.queues.iter().position(|(known, _)| std::ptr::eq(*known, queue)).unwrap_or_else(|| {
            self.queues.push((queue, CheckRequest::default()));
            self.queues.len() - 1
        });
        &mut self.queues[position].1
    }
}

impl Validation {
    /// Waits for the checks, and tells whether the same copies may be served.
    pub async fn holds<'a>(&self, scope: &Scope, mut copies: impl Iterator<Item = &'a CachedEntry> + Clone) -> bool {
        let mut positions = SmallVec::<[_; 1]>::new();
        for check in &self.checks {
            let Some(result) = check.outcome().await else {
                // Where checks keep failing, admission so learns that copies do not pay.
                copies.for_each(|copy| _ = copy.state.end(&scope.cache.admission, EndReason::Changed));
                return false;
            };
            positions.extend(result.ledger);
        }
        copies.clone().for_each(CachedEntry::prefetch_value);
        let ledger = (!positions.is_empty()).then(|| scope.ledger.read());
        let ledger = ledger.filter(|ledger| positions.iter().all(|&position| ledger.continues(position)));
        copies.all(|copy| {
            let is_valid = |tagged| ledger.as_ref().is_some_and(|ledger| ledger.judge(tagged) == Verdict::Valid);
            copy.state.is_current() && self.asked < copy.expires && copy.record.tagged.as_ref().is_none_or(is_valid)
        })
    }
}

impl CachedEntry {
    /// The shortest time that a validation of it can take.
    pub fn round_trip(&self) -> Duration {
        self.queue.round_trip()
    }
}
