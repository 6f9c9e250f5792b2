//! The guarded reads whose replies have not come yet. Most will hit, so each costs only a copy of its request.

use std::collections::VecDeque;

use crate::resp::{Args, Request, RequestLimits, RequestScanner, count_replies_without_nulls};
use crate::session::client::Client;

/// An idle connection keeps no more room than this for requests.
const KEPT_WHEN_IDLE: usize = 4096;

struct Entry {
    /// How many replies the connection gets before this read's.
    place: usize,
    request_len: usize,
}

/// A `GET` or `MGET` with a guarded key.
pub struct GuardedRead {
    pub request: Request,
    /// The arrival that it ended. None if a request has followed it.
    pub last_of: Option<u64>,
}

/// Where a method takes `unfinished`, that is how many commands are in flight or gathered.
#[derive(Default)]
pub struct GuardedReads {
    entries: VecDeque<Entry>,
    requests: VecDeque<u8>,
    /// The replies of the steps that have finished.
    finished: usize,
    /// Those of the first step that have been passed on, if it has a guarded read.
    passed: usize,
    /// The place of the command that ended the input, and the arrival that brought it.
    last: Option<(usize, u64)>,
    /// Whether one may read a key whose guard is off until it is filled, so that a hit is news too.
    has_unfilled: bool,
}

impl GuardedReads {
    /// The read is the last of the unfinished commands.
    pub fn add(&mut self, client: &Client, unfinished: usize, args: Args<'_>, request: &[u8]) {
        let marks = &client.context.services.process.marks;
        let is_unfilled = |key| marks.was_left_unfilled(marks.id_of(client.tenant().identity().database, key));
        self.has_unfilled &= !self.entries.is_empty();
        self.has_unfilled |= marks.has_unfilled() && args.skip(1).iter().any(is_unfilled);
        self.entries.push_back(Entry { place: self.finished + unfinished - 1, request_len: request.len() });
        self.requests.extend(request);
    }

    /// Call when every request of that arrival has been sent.
    pub fn note_end_of_input(&mut self, unfinished: usize, arrival: u64) {
        self.last = (self.finished + unfinished).checked_sub(1).map(|place| (place, arrival));
    }

    /// Whether any is among the next this many commands.
    pub fn any_among(&self, count: usize) -> bool {
        self.entries.front().is_some_and(|entry| entry.place < self.finished + count)
    }

    /// Counts the replies in `pieces`, if none of them can be a miss.
    pub fn skip_hits<'a>(&mut self, pieces: impl IntoIterator<Item = &'a [u8]>) -> bool {
        let count = count_replies_without_nulls(pieces).filter(|_| !self.has_unfilled);
        self.passed += count.unwrap_or(0);
        count.is_some()
    }

    pub fn skip_reply(&mut self) {
        self.passed += 1;
    }

    /// Counts one reply, and gives the read that it answers.
    pub fn next_reply(&mut self) -> Option<GuardedRead> {
        let place = self.finished + self.passed;
        self.passed += 1;
        self.forget_before(place);
        let entry = self.entries.pop_front_if(|entry| entry.place == place)?;
        let raw: Vec<u8> = self.requests.drain(..entry.request_len).collect();
        let mut scanner = RequestScanner::default();
        scanner.scan(&raw, RequestLimits::NONE).ok()?;
        let last_of = self.last.filter(|&(last, _)| last == place).map(|(_, arrival)| arrival);
        Some(GuardedRead { request: scanner.request(raw.into()), last_of })
    }

    pub fn finish_step(&mut self, count: usize) {
        self.finished += count;
        self.passed = 0;
        if !self.entries.is_empty() {
            self.forget_before(self.finished);
        }
    }

    pub fn shrink(&mut self) {
        if self.requests.capacity() > KEPT_WHEN_IDLE && self.entries.is_empty() {
            self.requests.shrink_to(0);
            self.entries.shrink_to(0);
        }
    }

    fn forget_before(&mut self, place: usize) {
        let mut len = 0;
        while let Some(entry) = self.entries.pop_front_if(|entry| entry.place < place) {
            len += entry.request_len;
        }
        self.requests.drain(..len);
    }
}
