//! Consecutive commands of one client that include larder's own, run together.
//!
//! A batch is sent as soon as it is gathered. Once it is its connection's first step, it takes the replies and
//! sends again whatever did not run or settle, until each command is done or has begun to wait.

mod attempt;
mod operation;
mod requests;
mod sequence;

use std::rc::Rc;

use smallvec::SmallVec;

pub use operation::Operation;

use super::client::Client;
use super::cluster::LARGEST_SHARED_REQUEST;
use super::coherence::Change;
use super::job::Running;
use super::order::{Nature, Route, Step, Timing};
use crate::backend::{Pool, Readiness};
use crate::command::Rulebook;
use crate::metrics::Counter;
use crate::patterns::Tenant;
use crate::read::{Reading, Recency};
use crate::resp::{Outbox, Request};
use attempt::{Attempt, Care};
use operation::{pending, reads_of, settle};

/// Room for a typical pipeline, so that the buffers seldom grow.
const EXPECTED_COMMANDS: usize = 16;
const EXPECTED_REPLY_SIZE: usize = 320;

/// Whose commands they are.
pub struct Setting {
    client: Rc<Client>,
    book: Rc<Rulebook>,
    tenant: Rc<Tenant>,
    pool: Rc<Pool>,
    recency: Recency,
}

impl Setting {
    fn is_sharded(&self) -> bool {
        self.pool.router.is_sharded()
    }
}

enum Sent {
    Reading(Reading),
    Attempt(Box<Attempt>),
}

pub struct Batch {
    setting: Setting,
    route: Route,
    operations: Vec<Operation>,
    size: usize,
    has_effects: bool,
    sent: Option<Sent>,
}

/// Part of a batch's replies.
pub enum Piece {
    Replies(Outbox),
    /// What follows must be held back, and is this many replies.
    Hold(usize),
    /// A command that waits for a load.
    Waiting(Running),
}

pub struct Finished {
    pub pieces: SmallVec<[Piece; 1]>,
    pub timing: Timing,
}

impl Batch {
    /// `has_more` says that other requests have arrived behind the first.
    pub fn new(client: Rc<Client>, book: Rc<Rulebook>, route: Route, has_more: bool) -> Self {
        let setting =
            Setting { tenant: client.tenant(), pool: client.pool(), client, book, recency: Recency::AmongWrites };
        let operations = Vec::with_capacity(if has_more { EXPECTED_COMMANDS } else { 1 });
        Self { setting, route, operations, size: 0, has_effects: false, sent: None }
    }

    pub fn route(&self) -> Route {
        self.route
    }

    pub fn commands(&self) -> usize {
        self.operations.len()
    }

    pub fn change(&self) -> Change {
        self.operations.iter().map(|operation| operation.change).max().unwrap_or_default()
    }

    /// Whether a request of this size and slot can be added. One without a slot has a batch to itself.
    pub fn has_room_for(&self, size: usize, slot: Option<u16>) -> bool {
        let can_share = |first: &Operation| first.slot.is_some() && slot.is_some();
        self.operations.first().is_none_or(can_share) && self.size + size <= LARGEST_SHARED_REQUEST
    }

    pub fn ends_with_a_read(&self) -> bool {
        self.operations.last().is_some_and(Operation::is_read)
    }

    pub fn has_slot(&self, slot: Option<u16>) -> bool {
        self.operations.iter().any(|operation| operation.slot == slot)
    }

    pub fn add(&mut self, operation: Operation) {
        let operation = self.operations.push_mut(operation);
        operation.prepare(&self.setting);
        self.size += operation.request().raw().len();
        self.has_effects |= !operation.is_read();
    }

    /// Its requests, if they are all Redis's own reads.
    pub fn forwardable(&self) -> Option<impl Iterator<Item = &Request>> {
        self.operations.iter().all(Operation::is_lookup).then(|| self.operations.iter().map(Operation::request))
    }

    /// Takes in a later batch of reads, or gives it back. Neither may have been sent.
    pub fn absorb(&mut self, mut later: Box<Self>) -> Result<(), Box<Self>> {
        let slot = later.operations.first().and_then(|first| first.slot);
        if !self.has_room_for(later.size, slot) || !Rc::ptr_eq(&self.setting.book, &later.setting.book) {
            return Err(later);
        }
        self.size += later.size;
        self.operations.append(&mut later.operations);
        Ok(())
    }

    /// Forgets that it was sent. Only for a batch of reads.
    pub fn start_over(&mut self) {
        self.sent = None;
        reads_of(&mut self.operations).into_iter().for_each(|read| read.start_over());
    }

    /// Sends what can be sent without waiting.
    pub fn send(&mut self, recency: Recency) -> Step {
        let setting = &mut self.setting;
        let backoff = &setting.client.near_backoff;
        if self.has_effects {
            if self.operations.iter().any(Operation::is_cacheable) {
                backoff.note_mixed_batch();
            }
            if let Readiness::Ready(link) = setting.pool.readiness(0)
                && !setting.is_sharded()
            {
                let attempt =
                    Attempt::send(setting, &link, &mut pending(&mut self.operations), Care::of_first_attempt(recency));
                self.sent = attempt.map(Box::new).map(Sent::Attempt);
            }
            return Step { route: self.route, nature: Nature::Tentative };
        }
        let recency =
            if self.operations.len() == 1 || backoff.allows_pipeline() { recency } else { Recency::AmongWrites };
        setting.recency = recency;
        let reading = Reading::start(&setting.tenant, &setting.pool, recency, &mut reads_of(&mut self.operations));
        let nature = if reading.as_ref().is_some_and(Reading::is_from_copies) { Nature::Copies } else { Nature::Reads };
        self.sent = reading.map(Sent::Reading);
        Step { route: self.route, nature }
    }

    /// What is not needed for a hit is boxed, since this future is made and moved for every batch.
    pub async fn finish(mut self: Box<Self>) -> Finished {
        let setting = &self.setting;
        let mut care = Care::default();
        let mut timing = Timing::AsSent;
        match self.sent.take() {
            Some(Sent::Reading(reading)) => {
                reading.finish(&setting.tenant, &setting.pool, &mut reads_of(&mut self.operations)).await;
            }
            Some(Sent::Attempt(attempt)) => {
                timing = Box::pin(attempt.finish(setting, &mut pending(&mut self.operations), &mut care)).await;
            }
            None => {}
        }
        if !self.operations.iter().all(Operation::is_done) {
            timing = Timing::Late;
            Box::pin(sequence::run(setting, pending(&mut self.operations), care)).await;
        }
        let failed = self.operations.iter_mut().filter_map(|it| it.pass_on_outage(setting).then_some(it));
        settle(&mut failed.collect::<Vec<_>>()).await;
        Finished { pieces: self.take_pieces(), timing }
    }

    fn take_pieces(&mut self) -> SmallVec<[Piece; 1]> {
        let Self { setting, operations, .. } = self;
        let count = operations.len();
        let first_held = operations.iter().position(|operation| operation.change == Change::Covered);
        let near_hits = operations.iter().filter(|operation| operation.is_near_hit()).count();
        if setting.tenant.near().is_some() {
            let cacheable = operations.iter().filter(|operation| operation.is_cacheable()).count();
            setting.pool.router.recorder.add(Counter::NearHits, near_hits as u64);
            setting.pool.router.recorder.add(Counter::NearMisses, (cacheable - near_hits) as u64);
            if !matches!(setting.recency, Recency::AmongWrites) {
                setting.client.near_backoff.note_hits(near_hits);
            }
        }

        let mut pieces = SmallVec::new();
        let expected_size = count.min(4 * EXPECTED_COMMANDS) * EXPECTED_REPLY_SIZE;
        let mut out = Outbox::reusing(&setting.client.context.spare_output, expected_size);
        for (position, operation) in operations.iter_mut().enumerate() {
            if Some(position) == first_held {
                pieces.extend([Piece::Replies(std::mem::take(&mut out)), Piece::Hold(count - position)]);
            }
            if let Some(waiting) = operation.reply(setting, &mut out) {
                pieces.extend([Piece::Replies(std::mem::take(&mut out)), Piece::Waiting(waiting)]);
            }
        }
        pieces.push(Piece::Replies(out));
        pieces
    }
}
