//! One `MGET` for all the clients that have a part in a link's next write, which names each key once.
//!
//! It goes at the end of that write, so it follows whatever its clients have sent. A read that one of them sends
//! later must not pass it: that read joins it, or closes it first.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use foldhash::fast::RandomState;
use indexmap::IndexSet;
use smallvec::SmallVec;

use super::shared_call::{MOST_BYTES, MOST_TASKS};
use super::{Link, PendingReply};
use crate::resp::{Encode, Frame};

/// The `MGET` that can still be joined.
struct Open {
    keys: IndexSet<SmallVec<[u8; 32]>, RandomState>,
    /// How many were asked for, which is more than are named.
    reads: usize,
    key_bytes: usize,
    outcome: Rc<Outcome>,
}

impl Open {
    fn position_of(&mut self, key: &[u8]) -> usize {
        self.reads += 1;
        self.keys.get_index_of(key).unwrap_or_else(|| {
            self.key_bytes += key.len();
            self.keys.insert_full(SmallVec::from_slice(key)).0
        })
    }
}

/// A link's shared reads.
#[derive(Default)]
pub(super) struct SharedReads {
    open: RefCell<Option<Open>>,
    /// The size of one value, in the last that was answered.
    value_size: Rc<Cell<usize>>,
}

impl SharedReads {
    /// Roughly, the bytes that closing the open one will add to the outbox.
    pub fn unsent_size(&self) -> usize {
        self.open.borrow().as_ref().map_or(0, |open| open.key_bytes + open.keys.len())
    }

    fn is_full(&self) -> bool {
        self.open.borrow().as_ref().is_some_and(|open| {
            let expected = open.keys.len().saturating_mul(self.value_size.get());
            open.reads >= MOST_TASKS || open.key_bytes.max(expected) >= MOST_BYTES
        })
    }
}

impl Link {
    pub fn has_shared_read(&self) -> bool {
        self.shared_reads.open.borrow().is_some()
    }

    /// For an open link to a server that is not sharded. There must be at least one key.
    pub fn share_read<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> ReadShare {
        if self.shared_reads.is_full() {
            self.close_shared_read();
            // Redis can work on it while the remaining clients are read.
            self.write_now();
        }
        let mut open = self.shared_reads.open.borrow_mut();
        let open = open.get_or_insert_with(|| {
            let value_size = self.shared_reads.value_size.clone();
            let outcome = Outcome { reply: Rc::default(), values: OnceCell::new(), value_size };
            let keys = IndexSet::with_capacity_and_hasher(MOST_TASKS / 2, RandomState::default());
            self.wake();
            Open { keys, reads: 0, key_bytes: 0, outcome: Rc::new(outcome) }
        });
        ReadShare { positions: keys.map(|key| open.position_of(key)).collect(), outcome: open.outcome.clone() }
    }

    /// Puts it before whatever is written from now on.
    pub fn close_shared_read(&self) {
        let Some(Open { keys, outcome, .. }) = self.shared_reads.open.take() else { return };
        self.add_awaited(outcome.reply.clone(), 1, |out| {
            out.array(1 + keys.len());
            out.bulk(b"MGET");
            keys.iter().for_each(|key| out.bulk(key));
        });
    }
}

struct Outcome {
    reply: Rc<PendingReply>,
    values: OnceCell<Result<Vec<Frame>, Frame>>,
    value_size: Rc<Cell<usize>>,
}

impl Outcome {
    fn split_reply(&self) -> Result<Vec<Frame>, Frame> {
        let reply = self.reply.take_frames().next().unwrap_or_default().ok()?;
        let values: Vec<_> = reply.children().collect();
        self.value_size.set(reply.0.len() / values.len().max(1));
        Ok(values)
    }
}

/// One client's part in an `MGET`.
pub struct ReadShare {
    outcome: Rc<Outcome>,
    positions: Vec<usize>,
}

impl ReadShare {
    /// The string that each of its keys holds, if any, or the error that the whole `MGET` got.
    pub async fn strings(&self) -> Result<impl Iterator<Item = Option<Frame>>, Frame> {
        self.outcome.reply.done().await;
        let all = self.outcome.values.get_or_init(|| self.outcome.split_reply()).as_ref().map_err(Frame::clone)?;
        Ok(self.positions.iter().map(|&position| all.get(position).filter(|value| !value.is_null()).cloned()))
    }
}
