//! The order in which a shared call runs its operations.
//!
//! A series of one operation costs Redis less than the same number apart, so operations of one kind are put together,
//! as far as each client's order allows. Reads and `MTSET`s are of one kind: nothing can come between the steps of a
//! script, so the reads can all run first, once for each key. A read that was meant to follow a store of its key is then
//! answered with the value that was stored.

use std::cell::OnceCell;

use bytes::Bytes;
use foldhash::HashMap;
use smallvec::SmallVec;

use super::{Call, Operation};
use crate::resp::{Encode, Frame};

/// The series of a stage that reads and stores values, in the order in which they run.
const ON_VALUES: &[Operation] = &[Operation::Read, Operation::ReadTimed, Operation::MtSet];
const EXPECTED_KEYS: usize = 100;

/// One operation that a client adds.
#[derive(Clone, Copy)]
pub enum Task<'a> {
    /// `Operation::Read` of this key.
    Read(&'a [u8]),
    Call(Operation, &'a Call),
}

/// Where an operation's reply is.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    series: usize,
    position: usize,
    /// For a read, the latest store of its key that was meant to come before it.
    store: Option<usize>,
}

/// An `MTSET`.
struct Store {
    /// Its `store` is the one before it, of the same key.
    place: Place,
    value: Bytes,
    /// What a read would give after it, without and with the mtime.
    as_read: [OnceCell<Frame>; 2],
}

/// What a stage does with one key.
#[derive(Default)]
struct Uses {
    /// The positions of its reads, without and with the mtime.
    reads: [Option<usize>; 2],
    store: Option<usize>,
}

/// Operations that take effect in the order in which they were added.
struct Stage {
    first_operation: Operation,
    first_series: usize,
    keys: HashMap<SmallVec<[u8; 32]>, usize>,
}

#[derive(Default)]
pub struct Schedule {
    stages: Vec<Stage>,
    series: Vec<Call>,
    uses: Vec<Uses>,
    stores: Vec<Store>,
    /// How many were added, which is more than are sent.
    pub tasks: usize,
}

impl Schedule {
    /// Adds one client's tasks, each to the first stage that keeps them in their order.
    pub fn add<'a>(&mut self, tasks: impl Iterator<Item = Task<'a>>) -> Vec<Place> {
        let mut stage = 0;
        let place = |task| {
            let operation = if let Task::Call(operation, _) = task { operation } else { Operation::Read };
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
            self.series.extend(operations.iter().map(|&operation| Call::empty_series(operation)));
            self.stages.len() - 1
        })
    }

    fn append(&mut self, stage: usize, series: usize, task: Task<'_>) -> Place {
        let mut place = Place { series, position: self.series[series].operations(), store: None };
        let (key, with_mtime) = match task {
            Task::Read(key) => (key, false),
            Task::Call(Operation::ReadTimed, call) => (call.subject(), true),
            Task::Call(_, call) => {
                if let Some(value) = &call.stored {
                    let number = self.stores.len();
                    place.store = self.uses_of(stage, call.subject()).store.replace(number);
                    self.stores.push(Store { place, value: value.clone(), as_read: Default::default() });
                }
                self.series[series].append(call);
                return Place { store: None, ..place };
            }
        };
        let uses = self.uses_of(stage, key);
        let position = *uses.reads[usize::from(with_mtime)].get_or_insert(place.position);
        let store = uses.store;
        match task {
            _ if position != place.position => {}
            Task::Read(key) => self.series[series].append_key(key),
            Task::Call(_, call) => self.series[series].append(call),
        }
        Place { series, position, store }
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

    /// The series that have anything to do.
    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        self.series.iter().filter(|series| series.operations() > 0)
    }

    pub fn size(&self) -> usize {
        self.series.iter().map(Call::size).sum()
    }

    /// Keeps only what it takes to sort the replies.
    pub fn into_layout(self) -> Layout {
        let mut operations = 0;
        let start_of = |series: &Call| {
            operations += series.operations();
            operations - series.operations()
        };
        Layout { starts: self.series.iter().map(start_of).collect(), stores: self.stores, operations }
    }
}

#[derive(Default)]
pub struct Layout {
    /// Of each series, among the call's replies.
    starts: Vec<usize>,
    stores: Vec<Store>,
    pub operations: usize,
}

impl Layout {
    /// The reply of the task at `place`, given those of the call's operations.
    pub fn reply(&self, place: Place, replies: &[Frame]) -> Frame {
        let reply_at = |place: Place| &replies[self.starts[place.series] + place.position];
        let mut earlier = place.store;
        while let Some(store) = earlier.map(|number| &self.stores[number]) {
            let mtime = reply_at(store.place);
            // Any other reply says that it left the key as it was.
            if mtime.kind() == b'$' {
                let with_mtime = place.series + 1 == store.place.series;
                let read = || store.read(Some(mtime).filter(|_| with_mtime));
                return store.as_read[usize::from(with_mtime)].get_or_init(read).clone();
            }
            earlier = store.place.store;
        }
        reply_at(place).clone()
    }
}

impl Store {
    /// As `lua/operations/read.lua` would put it, or with an mtime `read_timed.lua`.
    fn read(&self, mtime: Option<&Frame>) -> Frame {
        Frame::build(|out| {
            out.reserve(self.value.len() + 96);
            let Some(mtime) = mtime else { return out.bulk(&self.value) };
            out.array(4);
            out.bulk(b"entry");
            out.bulk(&self.value);
            out.raw(&mtime.0);
            out.integer(0);
        })
    }
}

#[cfg(test)]
mod tests;
