//! `INVALIDATE`, `OUTDATE` and `TAGSTAMP`.

use std::collections::HashSet;

use bytes::Bytes;

use super::shapes::{OneCall, Result};
use super::tags::member;
use crate::backend::{Call, Operation, layout, script};
use crate::config::Limits;
use crate::metrics::Outcome;
use crate::resp::{Encode, Frame, Outbox, Protocol};

/// The most that a tag takes in the ledger: its name, and its places in Redis's two indexes.
const BYTES_PER_TAG: u64 = 250;
/// The ledger may take this part of `maxmemory`.
const SHARE_OF_MEMORY: u64 = 10;

/// From the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    Outdate,
    Invalidate,
    /// Ends every tagged entry of the database.
    Everything,
}

/// How many tags the ledger keeps.
pub fn ledger_bound(limits: &Limits, maxmemory: Option<u64>) -> usize {
    let fitting = maxmemory.map_or(u64::MAX, |bytes| bytes / SHARE_OF_MEMORY / BYTES_PER_TAG);
    limits.max_ledger_tags.min(fitting.try_into().unwrap_or(usize::MAX)).max(1)
}

#[derive(Clone, Debug)]
pub struct Invalidation {
    pub effect: Effect,
    /// Their names in the ledger, packed. There is one at least, unless it ends everything.
    pub members: Bytes,
    pub bound: usize,
}

impl Invalidation {
    pub fn new<'a>(effect: Effect, tags: impl ExactSizeIterator<Item = &'a [u8]>, bound: usize) -> Self {
        let mut members = Vec::with_capacity(64);
        let mut seen = (tags.len() > bound).then(HashSet::new);
        // One more than the ledger keeps raises its floor to this stamp, which then stands for the rest.
        let distinct = tags.filter(|&tag| seen.as_mut().is_none_or(|seen| seen.insert(tag))).take(bound + 1);
        distinct.for_each(|tag| layout::pack(&mut members, &member(tag)));
        Self { effect, members: members.into(), bound }
    }
}

impl OneCall for Invalidation {
    fn call(&self) -> Call {
        let mut call = Call::on_ledger(Operation::Invalidate);
        call.value("tags", &self.members).text("effect", ["outdate", "invalidate", "everything"][self.effect as usize]);
        call.number("bound", self.bound as i64);
        call
    }

    fn reply(&self, reply: Frame, _: Protocol, out: &mut Outbox) -> Result<Outcome> {
        reply_stamp(&reply, out)
    }
}

pub struct TagStamp(Vec<u8>);

impl TagStamp {
    pub fn new(tag: &[u8]) -> Self {
        Self(member(tag))
    }
}

impl OneCall for TagStamp {
    fn call(&self) -> Call {
        let mut call = Call::on_ledger(script!("tagstamp"));
        call.text("tag", &self.0);
        call
    }

    fn reply(&self, reply: Frame, _: Protocol, out: &mut Outbox) -> Result<Outcome> {
        reply_stamp(&reply, out)
    }
}

pub(super) fn spell_stamp(micros: i64) -> String {
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(micros);
    let (seconds, serial) = digits.split_at(digits.len().saturating_sub(6));
    if seconds.is_empty() { format!("0.{serial:0>6}") } else { [seconds, ".", serial].concat() }
}

fn reply_stamp(reply: &Frame, out: &mut Outbox) -> Result<Outcome> {
    out.reserve(32);
    out.bulk(spell_stamp(reply.integer().unwrap_or(0)).as_bytes());
    Ok(Outcome::Ok)
}
