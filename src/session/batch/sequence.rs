//! Making attempt after attempt, until every command of a batch is done.

use std::rc::Rc;

use futures_util::future::{join, join_all};
use indexmap::IndexMap;

use super::Setting;
use super::attempt::{Attempt, Care, plan};
use super::operation::{Operation, pending, reads_of, settle};
use super::requests::{Setback, calls_of, hand_out};
use crate::backend::{Call, Invocation, Link, Readiness, Script};
use crate::patterns::Caller;
use crate::read::{Reading, Stage};
use crate::resp::Frame;
use crate::session::order::Plan;

pub async fn run(setting: &Setting, operations: Vec<&mut Operation>, care: Care) {
    if setting.is_sharded() {
        Box::pin(run_on_shards(setting, operations)).await
    } else {
        run_on_one_link(setting, operations, care).await
    }
}

async fn run_on_one_link(setting: &Setting, mut operations: Vec<&mut Operation>, mut care: Care) {
    while !operations.is_empty() {
        follow_new_load(setting, &mut operations).await;
        match link_of(setting).await {
            Err(error) => {
                for operation in &mut operations {
                    operation.deliver(setting, error.clone());
                }
                settle(&mut operations).await;
            }
            // This was the first contact with the back end.
            Ok(_) if setting.is_sharded() => return Box::pin(run_in_slot(setting, operations)).await,
            Ok(link) => match Attempt::send(setting, &link, &mut operations, care) {
                Some(attempt) => drop(attempt.finish(setting, &mut operations, &mut care).await),
                None => Box::pin(run_first_alone(setting, &mut operations)).await,
            },
        }
        operations.retain(|operation| !operation.is_done());
    }
}

async fn link_of(setting: &Setting) -> Result<Rc<Link>, Frame> {
    match setting.pool.readiness(0) {
        Readiness::Ready(link) => Ok(link),
        _ => Box::pin(setting.pool.any_link()).await,
    }
}

/// Commands of different slots may pass each other. The slots that are only read are read together.
async fn run_on_shards(setting: &Setting, operations: Vec<&mut Operation>) {
    let mut slots = IndexMap::<Option<u16>, Vec<&mut Operation>>::new();
    for operation in operations {
        slots.entry(operation.slot).or_default().push(operation);
    }
    let is_only_read = |slot: &Vec<&mut Operation>| slot.iter().all(|operation| operation.form().is_repeatable());
    let (only_read, written): (Vec<_>, Vec<_>) = slots.into_values().partition(is_only_read);
    let reading = async {
        let mut reads: Vec<_> = only_read.into_iter().flatten().collect();
        if !reads.is_empty() {
            read(setting, &mut reads).await;
            Box::pin(run_on_shards(setting, pending(reads))).await;
        }
    };
    join(reading, join_all(written.into_iter().map(|slot| run_in_slot(setting, slot)))).await;
}

async fn run_in_slot(setting: &Setting, mut operations: Vec<&mut Operation>) {
    let mut care = Care::default();
    // A call stops at the first command that needs the ledger. Offering it all the rest each time would be quadratic.
    let mut most_shared = operations.len();
    while !operations.is_empty() {
        follow_new_load(setting, &mut operations).await;
        match plan(setting, &mut operations, care) {
            Plan::Alone => run_first_alone(setting, &mut operations).await,
            Plan::Send { requests, reads, .. } => match requests.first() {
                None => read(setting, &mut operations[reads]).await,
                Some(first) => {
                    let commands = &mut operations[first.start..first.end.min(first.start + most_shared)];
                    run_call(setting, commands, &mut care).await;
                    most_shared = 2 * commands.iter().filter(|operation| operation.is_done()).count().max(1);
                }
            },
        }
        operations.retain(|operation| !operation.is_done());
    }
}

/// Runs the first of these commands, and as many more as can share its call.
async fn run_call(setting: &Setting, commands: &mut [&mut Operation], care: &mut Care) {
    let mut calls = calls_of(commands);
    // Tagged stores are sure to need the ledger, and can share a snapshot. A read cannot: the snapshot could be
    // older than what the read before it finds.
    let stores = calls.iter().take_while(|call| call.operation().is_some() && !call.tags.is_empty()).count();
    let reply = if stores == 0 {
        invoke(setting, &calls).await
    } else {
        calls.truncate(stores);
        match Caller::background(setting.tenant.clone()).informed_for(&calls).await {
            Ok(first) => invoke(setting, &[&[&first], &calls[1..]].concat()).await,
            Err(error) => error,
        }
    };
    let sent = calls.len();
    match Setback::check(&reply, sent > 1) {
        Err(refusal @ Setback::RefusedCall) => care.heed(refusal),
        _ => hand_out(setting, &mut commands[..sent], &reply),
    }
    settle(&mut commands[..sent]).await;
}

async fn invoke(setting: &Setting, calls: &[&Call]) -> Frame {
    let script = match calls {
        [first, ..] if first.operation().is_none() => first.script(),
        _ => Script::for_operations(calls.iter().filter_map(|call| call.operation())),
    };
    setting.pool.invoke(&Invocation { script, calls }).await
}

/// Only a command with none behind it is held up for that.
async fn follow_new_load(setting: &Setting, operations: &mut [&mut Operation]) {
    if let [only] = operations
        && let Some(follower) = only.follow_new_load(setting)
        && Box::pin(follower.finds_a_value(&setting.pool.router.recorder)).await
    {
        reads_of([&mut **only]).into_iter().for_each(|read| read.stage = Stage::Unread);
    }
}

async fn run_first_alone(setting: &Setting, operations: &mut [&mut Operation]) {
    if let Some(first) = operations.first_mut() {
        first.run_alone(setting).await;
    }
}

async fn read(setting: &Setting, operations: &mut [&mut Operation]) {
    let mut reads = reads_of(operations.iter_mut().map(|operation| &mut **operation));
    Reading::run(&setting.tenant, &setting.pool, setting.recency, &mut reads).await;
}
