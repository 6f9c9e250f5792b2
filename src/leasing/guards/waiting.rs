//! A read's wait for the keys that other connections are loading.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use futures_util::future::join_all;
use tokio::time::timeout_at;

use super::miss::{Action, Miss};
use super::state::GuardState;
use crate::leasing::caller::Caller;
use crate::leasing::wait::Waiter;
use crate::metrics::Counter;

/// Redis counts a mark's life in whole milliseconds.
const ROUNDING: Duration = Duration::from_millis(2);
/// How long the second read may take once the guards have run out, before the first one's reply is sent instead.
const LAST_READ: Duration = Duration::from_millis(250);
/// Keys that were missed together are mostly filled together, so after a wait the rest are looked at all at once.
/// Only this often, since each time costs Redis a script for every key that is left.
const MOST_SWEEPS: usize = 3;

pub(super) struct Awaited {
    miss: Miss,
    /// When its guard runs out.
    ends: Instant,
    deadline: Instant,
    /// When its mark was found to be gone.
    ended: Cell<Option<Instant>>,
}

impl Awaited {
    pub(super) fn new(miss: Miss, read_at: Instant, ends: Instant) -> Self {
        Self { deadline: ends.min(read_at + miss.guard), miss, ends, ended: Cell::new(None) }
    }

    fn is_open(&self) -> bool {
        self.ended.get().is_none() && Instant::now() < self.deadline
    }

    fn has_run_out(&self) -> bool {
        self.ended.get().unwrap_or_else(Instant::now) + ROUNDING >= self.ends
    }

    async fn wait(&self, caller: &Caller) {
        let waiter = Waiter::new(caller, &self.miss, None);
        if timeout_at(self.deadline.into(), waiter.next(Rc::new(self.miss.clone()), false)).await.is_ok() {
            self.ended.set(Some(Instant::now()));
        }
    }

    async fn look(&self, caller: &Caller, reader: u64) {
        if self.miss.ask(caller, Action::Look { reader }).await.is_none_or(|answer| answer.status() != b"busy") {
            self.ended.set(Some(Instant::now()));
        }
    }
}

/// A wait that is over, after which the keys are read again.
pub struct Waited {
    keys: Vec<Awaited>,
    deadline: Instant,
}

pub(super) async fn wait_for_all(caller: &Caller, reader: u64, keys: Vec<Awaited>) -> Waited {
    let deadline = keys.iter().map(|key| key.deadline).max().unwrap_or_else(Instant::now);
    if !keys.is_empty() && caller.park(deadline, wait_in_turn(caller, reader, &keys)).await.is_none() {
        // A further request has ended the wait.
        caller.recorder().add(Counter::GuardNullsLetThrough, keys.iter().filter(|key| key.is_open()).count() as u64);
    }
    Waited { keys, deadline }
}

/// From the last key, which a loader is likely to fill last.
async fn wait_in_turn(caller: &Caller, reader: u64, keys: &[Awaited]) {
    for (round, key) in keys.iter().rev().filter(|key| key.is_open()).enumerate() {
        key.wait(caller).await;
        if round < MOST_SWEEPS {
            join_all(keys.iter().filter(|key| key.is_open()).map(|key| key.look(caller, reader))).await;
        }
    }
}

impl Waited {
    pub fn time_to_reply(&self) -> Instant {
        self.deadline.max(Instant::now() + LAST_READ)
    }

    /// Learns from what the second read still missed.
    pub fn conclude(self, caller: &Caller, reader: &GuardState, misses: &[Miss]) {
        let marks = &caller.tenant.services.process.marks;
        let missing: HashSet<&[u8]> = misses.iter().map(|miss| &miss.key[..]).collect();
        let mut saved_a_load = false;
        for key in &self.keys {
            let id = key.miss.id(caller);
            if !missing.contains(&key.miss.key[..]) {
                saved_a_load = true;
                marks.follower(id).inspect(|follower| follower.ask_to_look());
            } else if key.has_run_out() {
                marks.note_unfilled(id);
            }
        }
        if saved_a_load {
            reader.woken.set(Some(Instant::now()));
            caller.recorder().add(Counter::LoadsAvoided, 1);
            caller.recorder().add(Counter::GuardLoadsSaved, 1);
        }
    }
}
