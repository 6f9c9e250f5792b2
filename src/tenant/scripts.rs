//! Running larder's scripts. None waits for a server that is silent.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use indexmap::IndexMap;

use super::services::Tenant;
use super::snapshot::{Reader, Snapshot, needs_in};
use crate::backend::{Call, Invocation, Ledger, Shape};
use crate::patterns::lease::{Change, LeaseChange};
use crate::patterns::{Answer, Ending, Lease, Target};
use crate::resp::{Frame, Protocol};

/// A key may be given other tags between a snapshot and its use.
const MOST_SNAPSHOTS: usize = 16;
/// Redis serves nobody else during a call, and some servers take only 3,999 arguments.
const MOST_CALLS_TOGETHER: usize = 300;
/// A larger request has a connection to itself.
const LARGEST_SHARED: usize = 1 << 20;

impl Tenant {
    /// Runs a call to its reply, with whatever snapshots of the ledger that takes on a Cluster.
    pub async fn run(self: &Rc<Self>, protocol: Protocol, call: Rc<Call>) -> Frame {
        let reply = self.invoke(protocol, vec![call.clone()]).await;
        self.inform(protocol, &call, reply).await
    }

    /// Runs a call again for as long as its reply asks for a snapshot.
    pub async fn inform(self: &Rc<Self>, protocol: Protocol, call: &Call, mut reply: Frame) -> Frame {
        let mut members = Vec::new();
        for _ in 0..MOST_SNAPSHOTS {
            let Some(needed) = needs_in(call, &reply) else { break };
            members.extend_from_slice(&needed);
            reply = match Box::pin(self.snapshot(protocol, [&members[..]])).await {
                Ok(snapshot) => {
                    let informed = call.with_snapshot(snapshot.of(Reader::Ordered, [&members[..]]));
                    self.invoke(protocol, vec![informed.into()]).await
                }
                Err(error) => error,
            };
        }
        reply
    }

    /// Runs operations that may pass each other, with one snapshot for all that need one.
    pub async fn run_all(self: &Rc<Self>, protocol: Protocol, calls: &[Call]) -> Vec<Frame> {
        let pool = self.pool(protocol);
        if pool.router.shape() == Shape::Unknown {
            let _ = pool.any_link().await;
        }
        let mut replies = vec![Frame::default(); calls.len()];
        let mut members = vec![Vec::new(); calls.len()];
        let mut open: Vec<usize> = (0..calls.len()).collect();
        let mut snapshot = Snapshot::default();
        for _ in 0..=MOST_SNAPSHOTS {
            let mut slots = IndexMap::<u16, Vec<usize>>::new();
            let is_sharded = pool.router.is_sharded();
            open.iter()
                .for_each(|&at| slots.entry(if is_sharded { calls[at].slot() } else { 0 }).or_default().push(at));
            let groups: Vec<&[usize]> = slots.values().flat_map(|slot| slot.chunks(MOST_CALLS_TOGETHER)).collect();
            let invocations = groups.iter().map(|group| {
                let mut together: Vec<Rc<Call>> = group.iter().map(|&at| calls[at].clone().into()).collect();
                if is_sharded {
                    let lists = group.iter().map(|&at| &members[at][..]);
                    together[0] = together[0].with_snapshot(snapshot.of(Reader::Unordered, lists)).into();
                }
                self.invoke(protocol, together)
            });
            for (group, reply) in groups.iter().zip(join_all(invocations).await) {
                group.iter().zip(replies_of(&reply, group.len())).for_each(|(&at, own)| replies[at] = own);
            }
            open.retain(|&at| {
                needs_in(&calls[at], &replies[at]).map(|it| members[at].extend_from_slice(&it)).is_some()
            });
            if open.is_empty() {
                break;
            }
            match self.snapshot(protocol, open.iter().map(|&at| &members[at][..])).await {
                Ok(taken) => snapshot = taken,
                Err(error) => {
                    open.iter().for_each(|&at| replies[at] = error.clone());
                    break;
                }
            }
        }
        replies
    }

    /// Sends calls of one slot as one request. Whatever reads the ledger comes after the invalidations that are owed.
    pub async fn invoke(self: &Rc<Self>, protocol: Protocol, calls: Vec<Rc<Call>>) -> Frame {
        let reads_ledger = |call: &Rc<Call>| match call.ledger() {
            Ledger::Wanted => !self.services.router.is_sharded(),
            ledger => matches!(ledger, Ledger::Here),
        };
        if self.owes_invalidations()
            && calls.iter().any(reads_ledger)
            && let Err(error) = Box::pin(self.repeat_invalidations()).await
        {
            return error;
        }
        self.send(protocol, calls).await
    }

    pub(super) async fn send(self: &Rc<Self>, protocol: Protocol, calls: Vec<Rc<Call>>) -> Frame {
        let (pool, slot) = (self.pool(protocol), calls.first().map_or(0, |call| call.slot()));
        // A user's script may take its time, as it could on Redis.
        let slots = if calls.iter().all(|call| call.script().is_own()) { &[slot][..] } else { &[] };
        if let Some(error) = slots.iter().find_map(|&slot| pool.silence(slot)) {
            return error;
        }
        let (sender, sent) = (pool.clone(), calls.clone());
        let mut sending = Box::pin(async move {
            let calls: Vec<&Call> = sent.iter().map(Rc::as_ref).collect();
            let is_large = calls.iter().any(|call| call.size() > LARGEST_SHARED);
            let invocation = Invocation::of(&calls);
            if is_large { sender.invoke_dedicated(&invocation).await } else { sender.invoke(&invocation).await }
        });
        pool.unless_silent(slots, &mut sending).await.unwrap_or_else(|error| {
            if calls.iter().any(|call| call.may_lease()) {
                let count = calls.len();
                self.give_up_late(async move { calls.into_iter().zip(replies_of(&sending.await, count)).collect() });
            }
            error
        })
    }

    /// Gives up the leases in replies that come after their callers were told of an outage.
    pub fn give_up_late(self: &Rc<Self>, replies: impl Future<Output = Vec<(Rc<Call>, Frame)>> + 'static) {
        let tenant = self.clone();
        tokio::task::spawn_local(async move {
            for (call, reply) in replies.await.into_iter().filter(|(call, _)| call.may_lease()) {
                for token in Answer::new(reply).iter().flat_map(Answer::tokens) {
                    let lease = Lease { name: Bytes::copy_from_slice(call.subject()), token, rule: None };
                    let abort = LeaseChange { lease, change: Change::GiveUp }.call(Target::Backend);
                    tenant.pool(Protocol::Resp2).invoke(&Invocation::of(&[&abort])).await;
                }
            }
        });
    }
}

/// The replies of the `count` calls of one request. On a Cluster the script may have stopped before the last.
pub fn replies_of(reply: &Frame, count: usize) -> impl Iterator<Item = Frame> + use<> {
    let is_whole = count == 1 || reply.is_error();
    let each = (!is_whole).then(|| reply.children());
    std::iter::repeat_n(reply.clone(), if is_whole { count } else { 0 }).chain(each.into_iter().flatten())
}
