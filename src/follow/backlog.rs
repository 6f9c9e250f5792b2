//! What has been read from the stream and is not yet finished with, and so how far the stream may be confirmed.
//!
//! Postgres streams a commit once it is on disk, and shows it to other sessions later: much later, if it waits for a
//! synchronous replica. A loader would store the old row again after an early invalidation. So each transaction's tags
//! wait here until a snapshot shows it, while those of later transactions pass.

use std::collections::VecDeque;
use std::mem::take;
use std::time::{Duration, Instant};

use smallvec::{SmallVec, smallvec};

use super::postgres::{Lsn, Snapshot, Xid};
use super::tags::Tags;

/// In bytes, for the tags that are kept from one round to the next.
const MOST_KEPT: usize = 24 << 20;
/// Repeats are merged into this many batches for each `repeat-after`.
const REPEAT_BATCHES: u32 = 10;

pub struct Backlog {
    /// The end of the last whole transaction, or a later position with nothing before it.
    received: Lsn,
    /// The transaction that is being read. It has committed, so its tags need not wait for its end.
    open: Option<Transaction>,
    waiting: Vec<Transaction>,
    repeat_after: Option<Duration>,
    repeats: VecDeque<Repeat>,
}

struct Transaction {
    /// All these must have ended.
    xids: SmallVec<[Xid; 1]>,
    /// A reader that starts here gets it again. Zero if none would.
    replay_from: Lsn,
    tags: Tags,
}

struct Repeat {
    due: Instant,
    replay_from: Lsn,
    tags: Tags,
}

impl Backlog {
    pub fn new(start: Lsn, repeat_after: Option<Duration>) -> Self {
        Self { received: start, open: None, waiting: Vec::new(), repeat_after, repeats: VecDeque::new() }
    }

    pub fn begin(&mut self, xid: Xid) {
        self.open = Some(Transaction { xids: smallvec![xid], replay_from: self.received, tags: Tags::default() });
    }

    /// Those of the transaction that is being read.
    pub fn tags(&mut self) -> Option<&mut Tags> {
        self.open.as_mut().map(|open| &mut open.tags)
    }

    pub fn commit(&mut self, end: Lsn) {
        self.waiting.extend(self.open.take().filter(|transaction| !transaction.tags.is_empty()));
        self.skip_to(end);
    }

    /// Postgres has sent all that committed before `position`.
    pub fn skip_to(&mut self, position: Lsn) {
        if self.open.is_none() {
            self.received = self.received.max(position);
        }
    }

    /// For changes that the stream does not have. Nothing is confirmed until `xids` have ended and this is done.
    pub fn end_everything(&mut self, reason: &str, xids: &[Xid]) {
        self.waiting.push(Transaction { xids: xids.into(), replay_from: 0, tags: Tags::everything(reason) });
    }

    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty() || self.open.as_ref().is_some_and(|open| !open.tags.is_empty())
    }

    pub fn next_repeat(&self) -> Option<Instant> {
        self.repeats.front().map(|repeat| repeat.due)
    }

    /// The tags of the commits that `snapshot` shows. The positions below count them as applied from now on.
    pub fn take_visible(&mut self, snapshot: &Snapshot, now: Instant) -> Tags {
        let (mut visible, mut replay_from) = (Tags::default(), self.received);
        for transaction in self.waiting.iter_mut().chain(&mut self.open) {
            if transaction.xids.iter().all(|&xid| snapshot.has_ended(xid)) {
                replay_from = replay_from.min(transaction.replay_from);
                visible.merge(take(&mut transaction.tags));
            }
        }
        self.waiting.retain(|transaction| !transaction.tags.is_empty());
        if let Some(delay) = self.repeat_after.filter(|_| !visible.is_empty()) {
            match self.repeats.back_mut().filter(|last| last.due >= now + delay) {
                Some(last) => {
                    last.replay_from = last.replay_from.min(replay_from);
                    last.tags.merge(visible.clone());
                }
                None => {
                    let due = now + delay + delay / REPEAT_BATCHES;
                    self.repeats.push_back(Repeat { due, replay_from, tags: visible.clone() });
                }
            }
        }
        self.bound_memory();
        visible
    }

    pub fn take_repeat(&mut self, now: Instant) -> Option<Tags> {
        self.repeats.pop_front_if(|repeat| repeat.due <= now).map(|repeat| repeat.tags)
    }

    fn bound_memory(&mut self) {
        let transactions = self.waiting.iter_mut().chain(&mut self.open).map(|transaction| &mut transaction.tags);
        let mut kept: Vec<_> = transactions.chain(self.repeats.iter_mut().map(|repeat| &mut repeat.tags)).collect();
        kept.sort_unstable_by_key(|tags| tags.size());
        let mut total = 0;
        for tags in kept {
            total += tags.size();
            if total > MOST_KEPT {
                tags.end_everything("too many tags were waiting for a commit to show, or for repeat-after");
            }
        }
    }

    pub fn received(&self) -> Lsn {
        self.received
    }

    /// Every commit before this has been applied once.
    pub fn applied(&self) -> Lsn {
        self.waiting.iter().map(|transaction| transaction.replay_from).fold(self.received, Lsn::min)
    }

    /// Nothing before this is needed again.
    pub fn finished(&self) -> Option<Lsn> {
        let position = self.repeats.iter().map(|repeat| repeat.replay_from).fold(self.applied(), Lsn::min);
        (position > 0).then_some(position)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::config::Effect;

    const DELAY: Duration = Duration::from_millis(100);

    proptest! {
        #![proptest_config(crate::seeded())]

        /// Transaction `n` has the tag `n` and ends at position `n + 1`. Each step commits one, which shows so many
        /// steps later.
        #[test]
        fn each_tag_goes_when_it_shows_and_again_later_and_only_then_is_it_confirmed(
            hidden_for in prop::collection::vec(0..6usize, 1..60),
        ) {
            let (mut backlog, start) = (Backlog::new(1, Some(DELAY)), Instant::now());
            let shows_at = |number: usize| number + hidden_for[number - 1];
            let time = |step: usize| start + Duration::from_millis(7) * step as u32;
            let numbers = |tags: Tags| tags.invalidated.into_iter().map(|tag| usize::from(tag[0])).collect::<Vec<_>>();
            let mut repeated = Vec::new();
            for step in 1..100 {
                let committed = 1..=step.min(hidden_for.len());
                if committed.contains(&step) {
                    backlog.begin(step as Xid);
                    backlog.tags().unwrap().add(Effect::Invalidate, vec![step as u8]);
                    backlog.skip_to(1000);
                    backlog.commit(step as Lsn + 1);
                }
                let hidden = committed.clone().filter(|&number| shows_at(number) > step).map(|it| it.to_string());
                let snapshot = Snapshot::parse(&format!("1:{}:{}", step + 1, hidden.collect::<Vec<_>>().join(",")));
                let mut taken = numbers(backlog.take_visible(&snapshot.unwrap(), time(step)));
                taken.sort_unstable();
                prop_assert_eq!(taken, committed.filter(|&number| shows_at(number) == step).collect::<Vec<_>>());
                for number in backlog.take_repeat(time(step)).map_or(Vec::new(), numbers) {
                    prop_assert!(time(step) >= time(shows_at(number)) + DELAY);
                    repeated.push(number);
                }
                prop_assert!((1..backlog.finished().unwrap() as usize).all(|number| repeated.contains(&number)));
            }
            prop_assert_eq!(backlog.finished(), Some(hidden_for.len() as Lsn + 1));
        }
    }

    #[test]
    fn a_huge_transaction_that_does_not_show_comes_to_stand_for_everything() {
        let mut backlog = Backlog::new(1, None);
        backlog.begin(7);
        (0..30).for_each(|byte| backlog.tags().unwrap().add(Effect::Outdate, vec![byte; 1 << 20]));
        assert!(backlog.take_visible(&Snapshot::parse("7:7:").unwrap(), Instant::now()).is_empty());
        assert_eq!(backlog.tags().unwrap().size(), 0);
        assert!(backlog.take_visible(&Snapshot::parse("8:8:").unwrap(), Instant::now()).everything.is_some());
    }
}
