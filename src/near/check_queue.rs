//! A tracking connection, as any thread sees it: somewhere to ask for a check.
//!
//! A *check* is a request on that connection. Once it has come back, every notice that was due when it left
//! has been heard. `checker` says what else it shows.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use tokio::sync::Notify;

use super::{Moment, lock};
use crate::stored::Position;

/// What a check must show.
#[derive(Default)]
pub struct CheckRequest {
    /// On a Cluster, slots that the node must own, each with one of its tracked keys.
    pub slots: BTreeMap<u16, Box<[u8]>>,
    /// That the node owns all the slots that it did.
    pub all_slots: bool,
    pub ledger: bool,
}

/// What a check that passed has shown.
#[derive(Clone, Copy)]
pub struct CheckResult {
    pub ledger: Option<Position>,
}

#[derive(Default)]
pub struct Check {
    outcome: OnceLock<Option<CheckResult>>,
    ended: Notify,
}

impl Check {
    /// None if it failed.
    pub async fn outcome(&self) -> Option<CheckResult> {
        loop {
            if let Some(outcome) = self.outcome.get() {
                return *outcome;
            }
            let ended = self.ended.notified();
            if self.outcome.get().is_none() {
                ended.await;
            }
        }
    }
}

/// A check that has not ended. Dropping it fails it.
#[derive(Default)]
pub struct OpenCheck {
    check: Arc<Check>,
    pub needs: CheckRequest,
    /// How many batches have asked for it.
    pub askers: usize,
}

impl Drop for OpenCheck {
    fn drop(&mut self) {
        let _ = self.check.outcome.set(None);
        self.check.ended.notify_waiters();
    }
}

/// The latest checks of one sort that covered all slots, each with the time at which it left.
#[derive(Default)]
struct Latest {
    sent: Option<(Moment, Arc<Check>)>,
    passed: Option<(Moment, Arc<Check>)>,
}

#[derive(Default)]
struct State {
    is_closed: bool,
    next: Option<OpenCheck>,
    any: Latest,
    with_ledger: Latest,
}

impl State {
    fn join_next(&mut self, needs: CheckRequest) -> Arc<Check> {
        if self.is_closed {
            return OpenCheck::default().check.clone();
        }
        let next = self.next.get_or_insert_default();
        if !needs.slots.is_empty() {
            next.needs.slots.extend(needs.slots);
        }
        next.needs.all_slots |= needs.all_slots;
        next.needs.ledger |= needs.ledger;
        next.askers += 1;
        next.check.clone()
    }

    fn sorts_of(&mut self, check: &OpenCheck) -> impl Iterator<Item = &mut Latest> {
        let count = usize::from(check.needs.all_slots) * (1 + usize::from(check.needs.ledger));
        [&mut self.any, &mut self.with_ledger].into_iter().take(count)
    }
}

pub struct CheckQueue {
    pub is_cluster: bool,
    /// Whether one check can cover all slots. On a Cluster, that takes the right to `CLUSTER SLOTS`.
    pub can_cover_all_slots: bool,
    /// The shortest time that a check has taken, in microseconds.
    round_trip: AtomicU64,
    state: Mutex<State>,
    asked: Notify,
}

impl CheckQueue {
    pub fn new(is_cluster: bool, can_cover_all_slots: bool) -> Self {
        let round_trip = AtomicU64::new(u64::MAX);
        Self { is_cluster, can_cover_all_slots, round_trip, state: Mutex::default(), asked: Notify::new() }
    }

    pub fn round_trip(&self) -> Duration {
        Duration::from_micros(self.round_trip.load(Relaxed))
    }

    /// A check that leaves after this call. All who ask before it does share it.
    pub fn next_check(&self, needs: CheckRequest) -> Arc<Check> {
        let mut state = lock(&self.state);
        if state.next.is_none() {
            self.asked.notify_one();
        }
        state.join_next(needs)
    }

    /// A check of all slots that left after `oldest`, if possible one that is back. Unless one has left since
    /// `due`, another is sent for the hits to come.
    pub fn recent_check(&self, ledger: bool, oldest: Moment, due: Moment) -> Arc<Check> {
        let needs = || CheckRequest { all_slots: true, ledger, ..CheckRequest::default() };
        let state = lock(&self.state);
        let latest = if ledger { &state.with_ledger } else { &state.any };
        let usable = [&latest.passed, &latest.sent].into_iter().flatten().find(|(left, _)| *left > oldest);
        let usable = usable.map(|(_, check)| check.clone());
        let is_due = latest.sent.as_ref().is_none_or(|(left, _)| *left < due);
        drop(state);
        let next = is_due.then(|| self.next_check(needs()));
        usable.or(next).unwrap_or_else(|| self.next_check(needs()))
    }

    /// Waits until a check is asked for. False once the queue is closed.
    pub async fn is_asked(&self) -> bool {
        loop {
            match &*lock(&self.state) {
                State { is_closed: true, .. } => return false,
                State { next: Some(_), .. } => return true,
                _ => {}
            }
            self.asked.notified().await;
        }
    }

    /// Takes the check that is asked for, which must not have been written before `now`.
    pub fn take_next(&self, now: Moment) -> Option<OpenCheck> {
        let mut state = lock(&self.state);
        let next = state.next.take()?;
        state.sorts_of(&next).for_each(|latest| latest.sent = Some((now, next.check.clone())));
        Some(next)
    }

    pub fn pass(&self, open: OpenCheck, left: Moment, result: CheckResult) {
        self.note_round_trip(left);
        let mut state = lock(&self.state);
        if !state.is_closed {
            let _ = open.check.outcome.set(Some(result));
            state.sorts_of(&open).for_each(|latest| latest.passed = Some((left, open.check.clone())));
        }
    }

    pub fn note_round_trip(&self, left: Moment) {
        self.round_trip.fetch_min(Moment::now().since(left).as_micros() as u64, Relaxed);
    }

    pub fn is_open(&self) -> bool {
        !lock(&self.state).is_closed
    }

    /// Fails every check from now on.
    pub fn close(&self) {
        let ended = std::mem::replace(&mut *lock(&self.state), State { is_closed: true, ..State::default() });
        drop(ended);
        self.asked.notify_one();
    }
}
