//! One run of `lua/batch.lua` for all the clients that have a part in a link's next write.
//!
//! Starting a script costs Redis more than most operations do. Operations run in the order in which they were added,
//! but for plain reads: nothing can come between a script's steps, so one joins the earliest `MGET` behind the last step
//! that may have changed its key.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexSet;
use smallvec::SmallVec;

use super::pending_reply::PendingReply;
use crate::backend::scripts::{Call, Ledger, Operation};
use crate::resp::Frame;

/// No client joins a call that has grown this far: it holds Redis up, its reply is in memory whole, and with every
/// client in one call the proxy and Redis would only work in turns.
const MOST_TASKS: usize = 192;
const MOST_BYTES: usize = 256 * 1024;
const KEY_FRAMING: usize = b"$10\r\n\r\n".len();

type Key = SmallVec<[u8; 32]>;

/// One operation that a client adds.
#[derive(Clone, Copy)]
pub enum Task<'a> {
    /// `Operation::Read` of this key.
    Read(&'a [u8]),
    Call(&'a Rc<Call>),
}

enum Step {
    Read(IndexSet<Key, RandomState>),
    Call(Rc<Call>),
}

/// A task's step, and its position within that.
type Place = (usize, usize);

pub struct SharedCall {
    steps: Vec<Step>,
    /// The steps that read, since the last invalidation.
    reads: SmallVec<[usize; 4]>,
    /// For each key that has been written since the first of those, how many of them came before that.
    written: HashMap<Key, usize>,
    tasks: usize,
    size: usize,
    outcome: Rc<Outcome>,
}

impl SharedCall {
    /// `reply_size` carries the size of one task's reply from each call to the next.
    pub fn new(reply: Rc<PendingReply>, reply_size: Rc<Cell<usize>>) -> Self {
        let outcome = Rc::new(Outcome { reply, widths: OnceCell::new(), replies: OnceCell::new(), reply_size });
        Self { steps: Vec::new(), reads: SmallVec::new(), written: HashMap::default(), tasks: 0, size: 0, outcome }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn is_full(&self) -> bool {
        let expected = self.tasks.saturating_mul(self.outcome.reply_size.get());
        self.tasks >= MOST_TASKS || self.size.max(expected) >= MOST_BYTES
    }

    pub fn join<'a>(&mut self, tasks: impl Iterator<Item = Task<'a>>) -> Share {
        let places: SmallVec<_> = tasks.map(|task| self.add(task)).collect();
        self.tasks += places.len();
        Share { places, outcome: self.outcome.clone() }
    }

    fn add(&mut self, task: Task<'_>) -> Place {
        let call = match task {
            Task::Read(key) => return self.add_read(key),
            Task::Call(call) => call,
        };
        match call.operation() {
            Some(Operation::Invalidate) => {
                self.reads.clear();
                self.written.clear();
            }
            Some(Operation::MtSet | Operation::MemoSet) if !self.reads.is_empty() => {
                self.written.insert(Key::from_slice(call.subject()), self.reads.len());
            }
            _ => {}
        }
        self.size += call.size();
        self.steps.push(Step::Call(call.clone()));
        (self.steps.len() - 1, 0)
    }

    fn add_read(&mut self, key: &[u8]) -> Place {
        let earliest = self.written.get(key).copied().unwrap_or(0);
        if earliest == self.reads.len() {
            self.reads.push(self.steps.len());
            let room = if earliest == 0 { 56 } else { 3 };
            self.steps.push(Step::Read(IndexSet::with_capacity_and_hasher(room, RandomState::default())));
        }
        let step = self.reads[earliest];
        let Step::Read(keys) = &mut self.steps[step] else { return (step, 0) };
        let position = keys.get_index_of(key).unwrap_or_else(|| {
            self.size += key.len() + KEY_FRAMING;
            keys.insert_full(Key::from_slice(key)).0
        });
        (step, position)
    }

    /// Gives its operations, and the claim on its reply.
    pub fn close(self) -> (Vec<Rc<Call>>, Rc<PendingReply>) {
        let width_of = |step: &Step| if let Step::Read(keys) = step { keys.len() } else { 1 };
        self.outcome.widths.get_or_init(|| self.steps.iter().map(width_of).collect());
        let calls = self.steps.into_iter().map(|step| match step {
            Step::Call(call) => call,
            Step::Read(keys) => {
                let mut call = Call::new(Operation::Read, 0, Ledger::Wanted);
                keys.iter().for_each(|key| _ = call.key(key));
                call.number("count", keys.len() as i64);
                Rc::new(call)
            }
        });
        (calls.collect(), self.outcome.reply.clone())
    }
}

struct Outcome {
    reply: Rc<PendingReply>,
    /// How many replies each step has. Unset until the call is closed.
    widths: OnceCell<SmallVec<[usize; 4]>>,
    replies: OnceCell<Result<Vec<SmallVec<[Frame; 1]>>, Frame>>,
    reply_size: Rc<Cell<usize>>,
}

impl Outcome {
    fn widths(&self) -> &[usize] {
        self.widths.get().map_or(&[], |widths| widths)
    }

    fn split_reply(&self) -> Result<Vec<SmallVec<[Frame; 1]>>, Frame> {
        let reply = self.reply.take_frames().next().unwrap_or_default().ok()?;
        self.reply_size.set(reply.0.len() / self.widths().iter().sum::<usize>().max(1));
        let mut steps = if self.widths().len() == 1 { Frame::split(reply.0) } else { reply.children() };
        let split = |&width: &usize| match steps.take_one() {
            step if width == 1 || step.is_error() => std::iter::repeat_n(step, width).collect(),
            step => step.children().collect(),
        };
        Ok(self.widths().iter().map(split).collect())
    }
}

/// One client's part in a call.
pub struct Share {
    outcome: Rc<Outcome>,
    places: SmallVec<[Place; 2]>,
}

impl Share {
    pub fn pending_reply(&self) -> &Rc<PendingReply> {
        &self.outcome.reply
    }

    /// Once that is done: the replies to its tasks, or the error that the whole call got.
    pub fn replies(&self) -> Result<impl Iterator<Item = Frame>, Frame> {
        let all = self.outcome.replies.get_or_init(|| self.outcome.split_reply()).as_ref().map_err(Frame::clone)?;
        Ok(self.places.iter().map(|&(step, position)| all[step].get(position).cloned().unwrap_or_default()))
    }

    /// Whether the call had several operations, so that an error may be due to another.
    pub fn had_company(&self) -> bool {
        self.outcome.widths() != [1]
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_read_runs_after_the_changes_that_were_added_before_it_and_before_the_rest(
            tasks in vec((0..8u8, 0..4u8), 1..40),
        ) {
            let mut shared = SharedCall::new(Rc::default(), Rc::default());
            let mut placed = Vec::new();
            for (kind, key) in tasks {
                let operation = [Some(Operation::Invalidate), Some(Operation::MtSet), Some(Operation::MemoSet)]
                    .get(usize::from(kind)).copied().flatten();
                let call = operation.map(|operation| Rc::new(Call::on(operation, &[key], &[], Ledger::Wanted)));
                placed.push((operation, key, shared.add(call.as_ref().map_or(Task::Read(&[key]), Task::Call)).0));
            }
            for (at, &(_, key, step)) in placed.iter().enumerate().filter(|(_, task)| task.0.is_none()) {
                for (other_at, &(operation, other_key, other_step)) in placed.iter().enumerate() {
                    if operation.is_some_and(|operation| operation == Operation::Invalidate || other_key == key) {
                        prop_assert_eq!(other_at < at, other_step < step);
                    }
                }
            }
        }
    }
}
