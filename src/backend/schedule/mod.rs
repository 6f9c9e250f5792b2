//! The order in which a shared call runs its operations.
//!
//! A series of one operation costs Redis less than the same number apart, so operations of one kind are put together,
//! as far as each client's order allows. Reads and `MTSET`s are of one kind: nothing can come between the steps of a
//! script, so the reads can all run first, once for each key. A read that was meant to follow a store of its key is then
//! answered with the value that was stored. In the same way, one `MEMOGET` of a key answers for those that follow it.

mod layout;

use std::rc::Rc;

use bytes::Bytes;
use foldhash::HashMap;
use smallvec::SmallVec;

pub use layout::{Layout, Place};

use super::{Call, Intent, LookTerms, Operation};
use layout::{Behind, Store};

/// The series of a stage that reads and stores values, in the order in which they run.
const ON_VALUES: &[Operation] = &[Operation::Read, Operation::ReadTimed, Operation::MtSet];
const ARGUMENT_FRAMING: usize = b"$10\r\n\r\n".len();
const EXPECTED_KEYS: usize = 100;

/// One operation that a client adds.
#[derive(Clone, Copy)]
pub enum Task<'a> {
    /// `Operation::Read` of this key.
    Read(&'a [u8]),
    Call(Operation, &'a Rc<Call>),
}

/// What a stage does with one key.
#[derive(Default)]
struct Uses {
    /// The positions of its reads, without and with the mtime.
    reads: [Option<usize>; 2],
    store: Option<usize>,
    /// The position of its latest `MEMOGET` that is sent.
    look: Option<(usize, LookTerms)>,
}

/// Operations that take effect in the order in which they were added.
struct Stage {
    first_operation: Operation,
    first_series: usize,
    keys: HashMap<SmallVec<[u8; 32]>, usize>,
}

/// Operations of one kind. Each is a call of its own, but all reads without the mtime are one.
#[derive(Default)]
struct Series {
    calls: Vec<Rc<Call>>,
    length: usize,
}

impl Series {
    /// Gives the task's size in bytes.
    fn push(&mut self, task: Task<'_>) -> usize {
        self.length += 1;
        match task {
            Task::Read(key) => {
                if self.calls.is_empty() {
                    self.calls.push(Rc::new(Call::for_reads()));
                }
                Rc::make_mut(&mut self.calls[0]).add_read(key);
                key.len() + ARGUMENT_FRAMING
            }
            Task::Call(_, call) => self.calls.push_mut(call.clone()).size(),
        }
    }
}

#[derive(Default)]
pub struct Schedule {
    stages: Vec<Stage>,
    series: Vec<Series>,
    uses: Vec<Uses>,
    stores: Vec<Store>,
    /// How many were added, which is more than are sent.
    pub tasks: usize,
    /// Of those that are sent, in bytes.
    pub size: usize,
}

impl Schedule {
    /// Adds one client's tasks, each to the first stage that keeps them in their order.
    pub fn add<'a>(&mut self, tasks: impl Iterator<Item = Task<'a>>) -> Vec<Place> {
        let mut stage = 0;
        let place = |task: Task<'a>| {
            let (operation, task) = match task {
                Task::Call(Operation::Read, call) => (Operation::Read, Task::Read(call.subject())),
                Task::Call(operation, _) => (operation, task),
                Task::Read(_) => (Operation::Read, task),
            };
            let offset = ON_VALUES.iter().position(|&it| it == operation);
            stage = self.stage_for(if offset.is_some() { ON_VALUES } else { std::slice::from_ref(&operation) }, stage);
            self.tasks += 1;
            self.append(stage, self.stages[stage].first_series + offset.unwrap_or(0), task)
        };
        tasks.map(place).collect()
    }

    fn stage_for(&mut self, operations: &[Operation], earliest: usize) -> usize {
        let first_operation = operations[0];
        let found = self.stages[earliest..].iter().position(|stage| stage.first_operation == first_operation);
        found.map(|offset| earliest + offset).unwrap_or_else(|| {
            self.stages.push(Stage { first_operation, first_series: self.series.len(), keys: HashMap::default() });
            self.series.extend(operations.iter().map(|_| Series::default()));
            self.stages.len() - 1
        })
    }

    fn append(&mut self, stage: usize, series: usize, task: Task<'_>) -> Place {
        let next = Place { series, position: self.series[series].length, behind: Behind::Nothing };
        let place = match task {
            Task::Read(key) => self.place_read(stage, key, false, next),
            Task::Call(Operation::ReadTimed, call) => self.place_read(stage, call.subject(), true, next),
            Task::Call(_, call) => match &call.intent {
                Intent::Store(value) => self.place_store(stage, call.subject(), value, next),
                Intent::Look(terms) => self.place_look(stage, call.subject(), *terms, next),
                Intent::Other => next,
            },
        };
        if place.position == next.position {
            self.size += self.series[series].push(task);
        }
        place
    }

    fn place_read(&mut self, stage: usize, key: &[u8], with_mtime: bool, next: Place) -> Place {
        let uses = self.uses_of(stage, key);
        let position = *uses.reads[usize::from(with_mtime)].get_or_insert(next.position);
        Place { position, behind: uses.store.map_or(Behind::Nothing, Behind::Store), ..next }
    }

    fn place_store(&mut self, stage: usize, key: &[u8], value: &Bytes, next: Place) -> Place {
        let number = self.stores.len();
        let behind = self.uses_of(stage, key).store.replace(number).map_or(Behind::Nothing, Behind::Store);
        self.stores.push(Store::new(Place { behind, ..next }, value.clone()));
        next
    }

    fn place_look(&mut self, stage: usize, key: &[u8], terms: LookTerms, next: Place) -> Place {
        match &mut self.uses_of(stage, key).look {
            Some((position, latest)) if *latest == terms => {
                Place { position: *position, behind: Behind::Look { lease_millis: terms.lease_millis }, ..next }
            }
            latest => {
                *latest = Some((next.position, terms));
                next
            }
        }
    }

    fn uses_of(&mut self, stage: usize, key: &[u8]) -> &mut Uses {
        let keys = &mut self.stages[stage].keys;
        let index = keys.get(key).copied().unwrap_or_else(|| {
            // A pipeline brings many keys, and growing the table step by step would cost more than filling it.
            keys.reserve(if keys.len() == 3 { EXPECTED_KEYS } else { 1 });
            keys.insert(SmallVec::from_slice(key), self.uses.len());
            self.uses.push(Uses::default());
            self.uses.len() - 1
        });
        &mut self.uses[index]
    }

    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        self.series.iter().flat_map(|series| &series.calls).map(Rc::as_ref)
    }

    /// Keeps only what it takes to sort the replies.
    pub fn into_layout(self) -> Layout {
        Layout::new(self.series.iter().map(|series| series.length), self.stores)
    }
}

#[cfg(test)]
mod tests;
