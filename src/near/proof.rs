//! Showing that some copies were current at a moment that their reader may accept.
//!
//! In `strict`, that is any moment after the request arrived, so each batch waits for a check. In `coherent`
//! and `relaxed`, it is any moment within the window before it, so a recent check will do.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::admission::Ending;
use super::feed::{Check, Feed, Needs};
use super::{Copy, Moment, Scope};
use crate::backend::layout::slot_of;
use crate::stored::Verdict;

/// How old a check may be.
#[derive(Clone, Copy, Debug)]
pub enum Trust {
    /// It must leave after the proof is asked for.
    None,
    /// It must have left within `window`, and after the connection's last write ended.
    Within { window: Duration, last_write: Moment },
}

pub struct Proof {
    checks: SmallVec<[Arc<Check>; 1]>,
    asked: Moment,
}

/// Gathers what some copies need shown.
pub struct ProofRequest<'a> {
    trust: Trust,
    feeds: SmallVec<[(&'a Feed, Needs); 1]>,
}

impl<'a> ProofRequest<'a> {
    pub fn new(trust: Trust) -> Self {
        Self { trust, feeds: SmallVec::new() }
    }

    #[inline]
    pub fn cover(&mut self, name: &[u8], copy: &'a Copy) {
        let needs_slot = copy.feed.is_cluster && !self.trusts(&copy.feed);
        let needs = self.needs_of(&copy.feed);
        if needs_slot {
            needs.slots.entry(slot_of(name)).or_insert_with(|| name.into());
        }
        if let Some(feed) = &copy.ledger_feed {
            self.needs_of(feed).ledger = true;
        }
    }

    pub fn send(self, now: Moment) -> Proof {
        let checks = self.feeds.into_iter().map(|(feed, needs)| match self.trust {
            Trust::Within { window, last_write } if feed.can_cover_all_slots => {
                feed.recent_check(needs.ledger, now.minus(window).max(last_write), now.minus(window / 2))
            }
            _ => feed.next_check(needs),
        });
        Proof { checks: checks.collect(), asked: now }
    }

    fn trusts(&self, feed: &Feed) -> bool {
        matches!(self.trust, Trust::Within { .. }) && feed.can_cover_all_slots
    }

    #[inline]
    fn needs_of(&mut self, feed: &'a Feed) -> &mut Needs {
        let position = self.feeds.iter().position(|(known, _)| std::ptr::eq(*known, feed)).unwrap_or_else(|| {
            self.feeds.push((feed, Needs::default()));
            self.feeds.len() - 1
        });
        &mut self.feeds[position].1
    }
}

impl Proof {
    /// Waits for the checks, and tells whether the same copies may be served.
    pub async fn holds<'a>(&self, scope: &Scope, mut copies: impl Iterator<Item = &'a Copy> + Clone) -> bool {
        let mut positions = SmallVec::<[_; 1]>::new();
        for check in &self.checks {
            let Some(shown) = check.outcome().await else {
                // Where checks keep failing, admission so learns that copies do not pay.
                copies.for_each(|copy| _ = copy.usage.end(&scope.cache.admission, Ending::Changed));
                return false;
            };
            positions.extend(shown.ledger);
        }
        copies.clone().for_each(Copy::prefetch_with_value);
        let ledger = (!positions.is_empty()).then(|| scope.ledger.read());
        let ledger = ledger.filter(|ledger| positions.iter().all(|&position| ledger.continues(position)));
        copies.all(|copy| {
            let is_valid = |tagged| ledger.as_ref().is_some_and(|ledger| ledger.judge(tagged) == Verdict::Valid);
            copy.usage.is_current() && self.asked < copy.expires && copy.record.tagged.as_ref().is_none_or(is_valid)
        })
    }
}

impl Copy {
    /// The shortest time that a proof of it can take.
    pub fn round_trip(&self) -> Duration {
        self.feed.round_trip()
    }
}
