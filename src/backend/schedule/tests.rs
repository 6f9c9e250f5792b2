//! A schedule's replies, beside those of the same operations run one at a time.

use std::collections::HashMap;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::backend::Ledger;
use crate::resp::{Encode, Frame};

const OPERATIONS: &[Operation] = &[
    Operation::Read,
    Operation::Read,
    Operation::ReadTimed,
    Operation::MtSet,
    Operation::MtSet,
    Operation::MemoSet,
    Operation::MemoGet,
    Operation::MemoGet,
];

#[derive(Clone, Copy, Debug)]
struct Step {
    operation: Operation,
    key: u8,
    /// What it stores, and that value's mtime. A lower one than the key's is refused.
    version: u8,
}

/// A look takes no lease, or one of two lengths.
fn terms_of(version: u8) -> LookTerms {
    LookTerms { lease_millis: (version % 3).into(), horizon_millis: 0, loads: false }
}

/// A server that holds one version for each key. An odd one is stale.
#[derive(Debug, Default, PartialEq)]
struct Model {
    versions: HashMap<u8, u8>,
    leases: HashMap<u8, i64>,
}

impl Model {
    fn run(&mut self, Step { operation, key, version }: Step) -> Frame {
        let held = self.versions.get(&key).copied();
        Frame::build(|out| match (operation, held) {
            (Operation::MtSet, Some(held)) if held > version => out.error(b"refused"),
            (Operation::MtSet | Operation::MemoSet, _) => {
                self.versions.insert(key, version);
                self.leases.remove(&key);
                out.bulk(&[version]);
            }
            (Operation::MemoGet, held) if held.is_none_or(|held| held % 2 == 1) => {
                self.look(key, held, terms_of(version).lease_millis, out);
            }
            (_, None) => out.simple(b"none"),
            (Operation::ReadTimed, Some(held)) => {
                out.array(4);
                [&b"entry"[..], &[held], &[held]].iter().for_each(|word| out.bulk(word));
                out.integer(0);
            }
            (_, Some(held)) => out.bulk(&[held]),
        })
    }

    fn look(&mut self, key: u8, stale: Option<u8>, lease_millis: i64, out: &mut impl Encode) {
        let left = self.leases.get(&key).copied();
        let is_granted = left.is_none() && lease_millis > 0;
        if is_granted {
            self.leases.insert(key, lease_millis);
        }
        out.array(1 + usize::from(stale.is_some() || left.is_some()));
        match (stale, left) {
            (Some(value), _) => {
                out.bulk(if is_granted { b"refresh" } else { b"stale" });
                out.bulk(&[value]);
            }
            (None, Some(left)) => {
                out.bulk(b"busy");
                out.integer(left);
            }
            (None, None) => out.bulk(if is_granted { b"miss" } else { b"free" }),
        }
    }
}

/// The version travels as a second key, so that the schedule's calls can be read back.
fn call_of(step: Step) -> Call {
    let mut call = Call::on(step.operation, &[step.key], &[], Ledger::Wanted);
    call.key(&[step.version]);
    call.intent = match step.operation {
        Operation::MtSet => Intent::Store(vec![step.version].into()),
        Operation::MemoGet => Intent::Look(terms_of(step.version)),
        _ => Intent::Other,
    };
    call
}

fn steps_of(call: &Call) -> Vec<Step> {
    let operation = call.operation().unwrap();
    let words: Vec<u8> = Frame::split(call.key_list().to_vec().into()).map(|word| word.text()[0]).collect();
    let width = if operation == Operation::Read { 1 } else { 2 };
    words.chunks(width).map(|words| Step { operation, key: words[0], version: words[width - 1] }).collect()
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn the_replies_are_those_of_one_order_that_keeps_each_clients_own(
        clients in vec(vec((select(OPERATIONS), b'a'..b'e', b'0'..=b'9'), 1..10), 1..8),
    ) {
        let mut schedule = Schedule::default();
        let mut added = Vec::new();
        for client in clients {
            let steps: Vec<_> = client.into_iter().map(|(operation, key, version)| Step { operation, key, version }).collect();
            let calls: Vec<_> = steps.iter().copied().map(call_of).map(Rc::new).collect();
            let places = schedule.add(calls.iter().zip(&steps).map(|(call, step)| match step.operation {
                Operation::Read => Task::Read(call.subject()),
                operation => Task::Call(operation, call),
            }));
            let stage_of = |place: &Place| schedule.stages.iter().rposition(|stage| stage.first_series <= place.series);
            prop_assert!(places.iter().map(stage_of).is_sorted());
            added.extend(places.into_iter().zip(steps).map(|(place, step)| (stage_of(&place), place, step)));
        }

        let mut server = Model::default();
        let replies: Vec<_> = schedule.calls().flat_map(steps_of).map(|step| server.run(step)).collect();
        let layout = schedule.into_layout();
        let mut one_at_a_time = Model::default();
        added.sort_by_key(|&(stage, ..)| stage);
        for (_, place, step) in added {
            prop_assert_eq!(layout.reply(place, &replies), one_at_a_time.run(step), "{:?}", step);
        }
        prop_assert_eq!(server, one_at_a_time);
    }
}
