//! Making attempt after attempt, until every command of a batch is done.

use std::rc::Rc;

use futures_util::future::{join, join_all};
use indexmap::IndexMap;

use super::attempt::{Attempt, Fallback, plan};
use super::operation::{Operation, deliver_all, pending, reads_of, settle};
use super::requester::Requester;
use super::requests::Rejection;
use crate::backend::{Call, Link, Readiness};
use crate::read::Reading;
use crate::resp::Frame;
use crate::session::order::Plan;
use crate::tenant::replies_of;

pub async fn run(requester: &Requester, operations: Vec<&mut Operation>, fallback: Fallback) {
    if requester.is_sharded() {
        Box::pin(run_on_shards(requester, operations)).await
    } else {
        run_on_one_link(requester, operations, fallback).await
    }
}

async fn run_on_one_link(requester: &Requester, mut operations: Vec<&mut Operation>, mut fallback: Fallback) {
    while !operations.is_empty() {
        let link = if must_run_alone(requester, &operations) { None } else { link_of(requester).await };
        // This was the first contact with the back end.
        if requester.is_sharded() {
            return Box::pin(run_in_slot(requester, operations)).await;
        }
        match link.and_then(|link| Attempt::send(requester, &link, &mut operations, fallback)) {
            Some(attempt) => _ = attempt.finish(requester, &mut operations, &mut fallback).await,
            None => run_first_alone(requester, &mut operations).await,
        }
        operations.retain(|operation| !operation.is_done());
    }
}

/// None in any trouble, which each command must meet by itself.
async fn link_of(Requester { pool, .. }: &Requester) -> Option<Rc<Link>> {
    match pool.readiness(0) {
        Readiness::Ready(link) => Some(link),
        _ => Box::pin(pool.unless_silent(&[0], pool.any_link())).await.ok()?.ok(),
    }
}

/// Only a command with none behind it is held up for another's load.
fn must_run_alone(requester: &Requester, operations: &[&mut Operation]) -> bool {
    matches!(operations, [only] if only.follows_quick_load(requester))
        || !requester.is_sharded() && requester.is_in_trouble()
}

/// Commands of different slots may pass each other. The slots that are only read are read together.
async fn run_on_shards(requester: &Requester, operations: Vec<&mut Operation>) {
    let mut slots = IndexMap::<Option<u16>, Vec<&mut Operation>>::new();
    for operation in operations {
        slots.entry(operation.slot).or_default().push(operation);
    }
    let is_only_read = |slot: &Vec<&mut Operation>| slot.iter().all(|operation| operation.form().is_repeatable());
    let (only_read, written): (Vec<_>, Vec<_>) = slots.into_values().partition(is_only_read);
    let reading = async {
        let mut reads: Vec<_> = only_read.into_iter().flatten().collect();
        if !reads.is_empty() {
            read(requester, &mut reads).await;
            Box::pin(run_on_shards(requester, pending(reads))).await;
        }
    };
    join(reading, join_all(written.into_iter().map(|slot| run_in_slot(requester, slot)))).await;
}

async fn run_in_slot(requester: &Requester, mut operations: Vec<&mut Operation>) {
    let mut fallback = Fallback::default();
    // A call stops at the first command that needs the ledger. Offering it all the rest each time would be quadratic.
    let mut most_shared = operations.len();
    while !operations.is_empty() {
        let plan = if must_run_alone(requester, &operations) {
            Plan::Alone
        } else {
            plan(requester, &mut operations, fallback)
        };
        match plan {
            Plan::Alone => run_first_alone(requester, &mut operations).await,
            Plan::Send { requests, reads, .. } => match requests.first() {
                None => read(requester, &mut operations[reads]).await,
                Some(first) => {
                    let commands = &mut operations[first.start..first.end.min(first.start + most_shared)];
                    let calls = commands.iter().filter_map(|operation| operation.call().cloned()).collect();
                    match run_calls(requester, calls).await {
                        Ok(replies) => _ = deliver_all(requester, commands, replies).await,
                        Err(rejection) => fallback.after(rejection),
                    }
                    most_shared = 2 * commands.iter().filter(|operation| operation.is_done()).count().max(1);
                }
            },
        }
        operations.retain(|operation| !operation.is_done());
    }
}

/// Runs the first of these calls, and as many more as can share its request.
async fn run_calls(requester: &Requester, mut calls: Vec<Rc<Call>>) -> Result<Vec<Frame>, Rejection> {
    let (tenant, protocol) = (&requester.tenant, requester.client.protocol());
    // Tagged stores are sure to need the ledger, and can share a snapshot. A read cannot: the snapshot could be
    // older than what the read before it finds.
    let stores = calls.iter().take_while(|call| call.operation().is_some() && !call.needed_tags().is_empty()).count();
    if stores > 0 {
        calls.truncate(stores);
        if let Err(error) = tenant.inform_stores(protocol, &mut calls).await {
            return Ok(vec![error; stores]);
        }
    }
    let reply = tenant.invoke(protocol, calls.clone()).await;
    if let Some(rejection @ Rejection::OfCall) = Rejection::of(&reply, calls.len() > 1) {
        return Err(rejection);
    }
    let mut replies: Vec<Frame> = replies_of(&reply, calls.len()).collect();
    if let Some(last) = replies.pop() {
        replies.push(tenant.inform(protocol, &calls[replies.len()], last).await);
    }
    Ok(replies)
}

async fn run_first_alone(requester: &Requester, operations: &mut [&mut Operation]) {
    if let Some(first) = operations.get_mut(..1) {
        first[0].start_alone(requester);
        settle(first).await;
    }
}

async fn read(requester: &Requester, operations: &mut [&mut Operation]) {
    let mut reads = reads_of(operations.iter_mut().map(|operation| &mut **operation));
    Reading::run(&requester.tenant, &requester.pool, requester.ahead, &mut reads).await;
}
