//! A batch that so far has only reads of single keys that the near cache holds.
//!
//! Most of what a hit would cost is in making it an `Operation`. So they are kept as they arrived, and become
//! operations only if another command joins them, or if a copy turns out to be out of date.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::operation::{Operation, Work};
use super::requester::Requester;
use crate::backend::layout::slot_of;
use crate::command::{Handling, Rulebook, Tally};
use crate::metrics::Counter;
use crate::near::{Lookup, Moment, Scope, Validation};
use crate::read::Hit;
use crate::resp::{Outbox, RequestLimits, RequestScanner, Scanned};
use crate::session::coherence::Change;
use crate::session::input::Incoming;
use crate::session::order::Route;

const EXPECTED_HITS: usize = 16;
const EXPECTED_REQUEST_SIZE: usize = 64;

pub struct Hits {
    scope: Arc<Scope>,
    requests: Vec<u8>,
    /// Each with its key's place in `requests`.
    hits: Vec<(Hit, Tally, Range<usize>)>,
}

impl Hits {
    /// None unless the request is one.
    pub fn begin(scope: &Arc<Scope>, book: &Rulebook, handling: Handling, incoming: &Incoming<'_>) -> Option<Self> {
        let expected = if incoming.rest.is_empty() { 1 } else { EXPECTED_HITS };
        let (requests, hits) = (Vec::with_capacity(expected * EXPECTED_REQUEST_SIZE), Vec::with_capacity(expected));
        let mut hits = Self { scope: scope.clone(), requests, hits };
        hits.add(&scope.lookup(), book, handling, incoming).then_some(hits)
    }

    pub fn scope(&self) -> &Arc<Scope> {
        &self.scope
    }

    /// False unless the request is one.
    #[inline]
    pub fn add(&mut self, lookup: &Lookup<'_>, book: &Rulebook, handling: Handling, incoming: &Incoming<'_>) -> bool {
        let keep = |hit, tally| {
            let (start, key) = (self.requests.len(), incoming.place_of(1));
            self.hits.push((hit, tally, start + key.start..start + key.end));
        };
        book.hit(lookup, handling, incoming.args, keep)
            .map(|()| self.requests.extend_from_slice(incoming.raw))
            .is_some()
    }

    pub fn count(&self) -> usize {
        self.hits.len()
    }

    /// Of their requests.
    pub fn size(&self) -> usize {
        self.requests.len()
    }

    /// None if a copy will not do.
    pub(super) fn validate(&self, generation: u64, last_write: Moment) -> Option<Validation> {
        let hits = self.hits.iter().map(|(hit, _, key)| (hit, &self.requests[key.clone()]));
        Hit::validate(&self.scope, generation, last_write, hits)
    }

    pub(super) async fn hold(&self, validation: &Validation) -> bool {
        validation.holds(&self.scope, self.hits.iter().map(|(hit, ..)| hit.copy())).await
    }

    /// Once they hold.
    pub(super) fn reply(&self, requester: &Requester, out: &mut Outbox) {
        let (recorder, protocol, now) = (requester.tenant.recorder(), requester.client.protocol(), Moment::now());
        let mut all_spared = 0;
        for (hit, tally, key) in &self.hits {
            let key = &self.requests[key.clone()];
            let (outcome, spared) = hit.serve(&self.scope, key, now, protocol, out);
            requester.book.count_key(key, *tally, outcome, recorder);
            all_spared += spared;
        }
        recorder.add(Counter::BytesSaved, all_spared as u64);
        recorder.add(Counter::NearHits, self.hits.len() as u64);
        requester.client.near_backoff.note_hits(self.hits.len());
    }

    pub(super) fn into_operations(self, book: &Rulebook, route: Route) -> Vec<Operation> {
        let (mut rest, mut scanner) = (Bytes::from(self.requests), RequestScanner::default());
        let mut operations = Vec::with_capacity(self.hits.capacity());
        while let Ok(Scanned::Request(len)) = scanner.scan(&rest, RequestLimits::NONE) {
            let request = scanner.request(rest.split_to(len));
            let command = book.command(request.args());
            let slot = Some(if route == Route::Shards { slot_of(request.args().at(1)) } else { 0 });
            let work = match book.read(command.handling, request, slot) {
                Ok((read, tally)) => Work::Read(read, Some(tally)),
                Err(_) => unreachable!("it has been parsed before"),
            };
            operations.push(Operation::new(command, work, slot, Change::None));
        }
        operations
    }
}
