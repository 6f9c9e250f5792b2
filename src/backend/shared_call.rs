//! One run of `lua/batch.lua` for all the clients that have a part in a link's next write.
//!
//! Starting a script costs Redis more than most operations do. The call keeps the place on the link at which it was
//! opened, so whatever a client sends after joining it runs after it. Those who join it pass what was written
//! meanwhile, which is why none of that may be their own.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use super::schedule::{Layout, Place, Schedule};
use super::{Call, Expect, Invocation, Link, PendingReply, Script, Task};
use crate::resp::{Frame, Outbox};

/// No client joins a call or a shared read that has grown this far: it holds Redis up, its reply is in memory whole,
/// and with every client in one call the proxy and Redis would only work in turns.
pub(super) const MOST_TASKS: usize = 192;
pub(super) const MOST_BYTES: usize = 256 * 1024;
/// Enough for what a call has beside its operations.
const HEADING_SIZE: usize = 512;

/// The call that can still be joined.
struct Open {
    schedule: Schedule,
    /// What the link's outbox held when it was opened.
    ahead: Outbox,
    outcome: Rc<Outcome>,
}

/// A link's shared calls.
#[derive(Default)]
pub(super) struct SharedCalls {
    open: RefCell<Option<Open>>,
    /// The size of one operation's reply, in the last call that was answered.
    reply_size: Rc<Cell<usize>>,
}

impl SharedCalls {
    /// Roughly, the bytes that closing the open call will put back in the outbox.
    pub fn unsent_size(&self) -> usize {
        self.open.borrow().as_ref().map_or(0, |open| open.ahead.len() + open.schedule.size)
    }

    fn is_full(&self) -> bool {
        self.open.borrow().as_ref().is_some_and(|Open { schedule, .. }| {
            let expected = schedule.tasks.saturating_mul(self.reply_size.get());
            schedule.tasks >= MOST_TASKS || schedule.size.max(expected) >= MOST_BYTES
        })
    }
}

impl Link {
    /// For an open link to a server that is not sharded, and a client that has nothing else in flight.
    pub fn share_call<'a>(&self, tasks: impl Iterator<Item = Task<'a>>) -> Share {
        if self.shared_calls.is_full() {
            self.close_shared_call();
            // Redis can work on it while the remaining clients are read.
            self.write_now();
        }
        let mut open = self.shared_calls.open.borrow_mut();
        let Open { schedule, outcome, .. } = open.get_or_insert_with(|| {
            let ahead = self.outbox.take();
            let outcome = Outcome {
                reply: self.expect(Expect::Replies(1)),
                layout: RefCell::default(),
                replies: OnceCell::new(),
                reply_size: self.shared_calls.reply_size.clone(),
            };
            self.wake();
            Open { schedule: Schedule::default(), ahead, outcome: Rc::new(outcome) }
        });
        Share { places: schedule.add(tasks), outcome: outcome.clone() }
    }

    /// Writes the call into its place.
    pub(super) fn close_shared_call(&self) {
        let Some(Open { schedule, mut ahead, outcome }) = self.shared_calls.open.take() else { return };
        let calls: Vec<&Call> = schedule.calls().collect();
        let script = Script::for_all_operations();
        ahead.reserve(schedule.size + HEADING_SIZE);
        Invocation { script, calls: &calls }.encode(self, false, self.naming_of(script), &mut ahead);
        outcome.layout.replace(schedule.into_layout());

        // Its own end, and those of the requests behind it, were counted without what is ahead.
        for pending in self.pending.borrow_mut().iter_mut().rev() {
            pending.end += ahead.len() as u64;
            if pending.pending_reply.as_ref().is_some_and(|reply| Rc::ptr_eq(reply, &outcome.reply)) {
                break;
            }
        }
        ahead.append(self.outbox.take());
        self.outbox.replace(ahead);
    }
}

struct Outcome {
    reply: Rc<PendingReply>,
    /// Empty until the call is closed.
    layout: RefCell<Layout>,
    replies: OnceCell<Result<Vec<Frame>, Frame>>,
    reply_size: Rc<Cell<usize>>,
}

impl Outcome {
    fn split_reply(&self) -> Result<Vec<Frame>, Frame> {
        let operations = self.layout.borrow().operations;
        let reply = self.reply.take_frames().next().unwrap_or_default().ok()?;
        self.reply_size.set(reply.0.len() / operations.max(1));
        if operations == 1 {
            return Ok(vec![reply]);
        }
        let mut replies = reply.children();
        Ok((0..operations).map(|_| replies.take_one()).collect())
    }
}

/// One client's part in a call.
pub struct Share {
    outcome: Rc<Outcome>,
    places: Vec<Place>,
}

impl Share {
    /// The replies to its tasks, or the error that the whole call got.
    pub async fn replies(&self) -> Result<impl Iterator<Item = Frame>, Frame> {
        self.outcome.reply.done().await;
        let all = self.outcome.replies.get_or_init(|| self.outcome.split_reply()).as_ref().map_err(Frame::clone)?;
        let layout = self.outcome.layout.borrow();
        Ok(self.places.iter().map(move |&place| layout.reply(place, all)))
    }

    /// Whether the call had several operations, so that an error may be due to another.
    pub fn had_company(&self) -> bool {
        self.outcome.layout.borrow().operations > 1
    }
}
