//! Consecutive commands of one client that include larder's own, run together.
//!
//! A batch is sent as soon as it is gathered. Once it is its connection's first step, it takes the replies and
//! sends again whatever did not run or settle, until each command is done or has begun to wait.

mod attempt;
mod hits;
mod operation;
mod requester;
mod requests;
mod rounds;

use std::rc::Rc;

use smallvec::SmallVec;

pub use hits::Hits;
pub use operation::{Operation, Work};

use super::client::Client;
use super::cluster::LARGEST_SHARED_REQUEST;
use super::coherence::Change;
use super::job::Running;
use super::order::{Nature, Route, Step, Timing};
use crate::backend::Readiness;
use crate::command::Rulebook;
use crate::metrics::Counter;
use crate::near::Validation;
use crate::read::{Ahead, Reading};
use crate::resp::{Outbox, Request};
use attempt::{Attempt, Fallback};
use operation::{pending, reads_of};
use requester::Requester;

/// Room for a typical pipeline, so that the buffers seldom grow.
const EXPECTED_COMMANDS: usize = 16;
const EXPECTED_REPLY_SIZE: usize = 320;

enum Sent {
    Validation(Validation),
    Reading(Reading),
    Attempt(Box<Attempt>),
}

pub struct Batch {
    requester: Requester,
    route: Route,
    /// In place of `operations`, for as long as every command is one.
    hits: Option<Hits>,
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
        let requester = Requester { tenant: client.tenant(), pool: client.pool(), client, book, ahead: Ahead::Writes };
        let operations = Vec::with_capacity(if has_more { EXPECTED_COMMANDS } else { 1 });
        Self { requester, route, hits: None, operations, size: 0, has_effects: false, sent: None }
    }

    pub fn of_hits(client: Rc<Client>, book: Rc<Rulebook>, route: Route, hits: Hits) -> Self {
        Self { hits: Some(hits), ..Self::new(client, book, route, false) }
    }

    pub fn hits(&mut self) -> Option<&mut Hits> {
        self.hits.as_mut()
    }

    /// Makes its hits operations, which other commands can join.
    pub fn give_up_hits(&mut self) {
        if let Some(hits) = self.hits.take() {
            self.size = hits.size();
            self.operations = hits.into_operations(&self.requester.book, self.route);
        }
    }

    pub fn route(&self) -> Route {
        self.route
    }

    pub fn commands(&self) -> usize {
        self.hits.as_ref().map_or(self.operations.len(), Hits::count)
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

    /// `size` is its request's.
    pub fn add(&mut self, operation: Operation, size: usize) {
        let operation = self.operations.push_mut(operation);
        self.size += size;
        if !operation.is_read() {
            self.has_effects = true;
            operation.prepare_call(&self.requester);
        }
    }

    /// Its requests, if they are all Redis's own reads.
    pub fn forwardable(&self) -> Option<impl Iterator<Item = &Request>> {
        let lookups = self.operations.iter().map(Operation::lookup);
        lookups.clone().all(|lookup| lookup.is_some()).then(|| lookups.flatten())
    }

    /// Takes in a later batch of reads, or gives it back. Neither may have been sent.
    pub fn absorb(&mut self, mut later: Box<Self>) -> Result<(), Box<Self>> {
        let slot = later.operations.first().and_then(|first| first.slot);
        if !self.has_room_for(later.size, slot) || !Rc::ptr_eq(&self.requester.book, &later.requester.book) {
            return Err(later);
        }
        self.size += later.size;
        self.operations.append(&mut later.operations);
        Ok(())
    }

    /// Forgets that it was sent. Only for a batch of reads.
    pub fn start_over(&mut self) {
        self.sent = None;
        self.give_up_hits();
        reads_of(&mut self.operations).into_iter().for_each(|read| read.start_over());
    }

    /// Sends what can be sent without waiting.
    pub fn send(&mut self, ahead: Ahead) -> Step {
        if let (Some(hits), Ahead::Nothing { last_write }) = (&self.hits, ahead)
            && let Some(validation) = hits.validate(self.requester.pool.router.backend.generation(), last_write)
        {
            (self.sent, self.requester.ahead) = (Some(Sent::Validation(validation)), ahead);
            return Step { route: self.route, nature: Nature::Copies };
        }
        self.give_up_hits();
        let requester = &mut self.requester;
        let backoff = &requester.client.near_backoff;
        if self.has_effects {
            if self.operations.iter().any(Operation::is_cacheable) {
                backoff.note_mixed_batch();
            }
            if let Readiness::Ready(link) = requester.pool.readiness(0)
                && !requester.is_sharded()
                && !requester.is_in_trouble()
            {
                let attempt = Attempt::send(
                    requester,
                    &link,
                    &mut pending(&mut self.operations),
                    Fallback::of_first_attempt(ahead),
                );
                self.sent = attempt.map(Box::new).map(Sent::Attempt);
            }
            return Step { route: self.route, nature: Nature::Tentative };
        }
        let ahead = if self.operations.len() == 1 || backoff.allows_pipeline() { ahead } else { Ahead::Writes };
        requester.ahead = ahead;
        let reading = Reading::start(&requester.tenant, &requester.pool, ahead, &mut reads_of(&mut self.operations));
        let nature = if reading.as_ref().is_some_and(Reading::is_from_copies) { Nature::Copies } else { Nature::Reads };
        self.sent = reading.map(Sent::Reading);
        Step { route: self.route, nature }
    }

    /// What is not needed for a hit is boxed, since this future is made and moved for every batch.
    pub async fn finish(mut self: Box<Self>) -> Finished {
        if let (Some(hits), Some(Sent::Validation(validation))) = (&self.hits, &self.sent)
            && self.requester.pool.holds_unless_silent(hits.hold(validation)).await
        {
            let mut out = self.outbox();
            hits.reply(&self.requester, &mut out);
            return Finished { pieces: [Piece::Replies(out)].into(), timing: Timing::AsSent };
        }
        self.give_up_hits();
        let requester = &self.requester;
        let mut fallback = Fallback::default();
        let mut timing = Timing::AsSent;
        match self.sent.take() {
            Some(Sent::Reading(reading)) => {
                reading.finish(&requester.tenant, &requester.pool, &mut reads_of(&mut self.operations)).await;
            }
            Some(Sent::Attempt(attempt)) => {
                timing = Box::pin(attempt.finish(requester, &mut pending(&mut self.operations), &mut fallback)).await;
            }
            Some(Sent::Validation(_)) | None => {}
        }
        if !self.operations.iter().all(Operation::is_done) {
            timing = Timing::Late;
            Box::pin(rounds::run(requester, pending(&mut self.operations), fallback)).await;
        }
        Finished { pieces: self.take_pieces(), timing }
    }

    fn outbox(&self) -> Outbox {
        let expected_size = self.commands().min(4 * EXPECTED_COMMANDS) * EXPECTED_REPLY_SIZE;
        Outbox::reusing(&self.requester.client.context.spare_output, expected_size)
    }

    fn take_pieces(&mut self) -> SmallVec<[Piece; 1]> {
        let mut out = self.outbox();
        let Self { requester, operations, .. } = self;
        let count = operations.len();
        let first_held = operations.iter().position(|operation| operation.change == Change::Covered);
        let near_hits = operations.iter().filter(|operation| operation.is_near_hit()).count();
        if requester.tenant.near().is_some() {
            let cacheable = operations.iter().filter(|operation| operation.is_cacheable()).count();
            requester.pool.router.recorder.add(Counter::NearHits, near_hits as u64);
            requester.pool.router.recorder.add(Counter::NearMisses, (cacheable - near_hits) as u64);
            if !matches!(requester.ahead, Ahead::Writes) {
                requester.client.near_backoff.note_hits(near_hits);
            }
        }

        let mut pieces = SmallVec::new();
        for (position, operation) in operations.iter_mut().enumerate() {
            if Some(position) == first_held {
                pieces.extend([Piece::Replies(std::mem::take(&mut out)), Piece::Hold(count - position)]);
            }
            if let Some(waiting) = operation.reply(requester, &mut out) {
                pieces.extend([Piece::Replies(std::mem::take(&mut out)), Piece::Waiting(waiting)]);
            }
        }
        pieces.push(Piece::Replies(out));
        pieces
    }
}
