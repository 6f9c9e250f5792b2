//! On a Cluster the ledger has a slot of its own, so a script elsewhere is handed a copy of what it needs.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use indexmap::IndexMap;

use super::{Caller, Result};
use crate::backend::layout::{pack, unpack};
use crate::backend::{Call, Ledger, script};

/// A key may be given other tags between a snapshot and its use.
pub const MOST_SNAPSHOTS: usize = 16;
/// A snapshot starts with the ledger's epoch, floor, last stamp and mark. Tags and their stamps follow.
const FACTS: usize = 4;
/// How long a lease waits for a ledger whose shard has been silent already.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

fn packed<'a>(items: impl IntoIterator<Item = &'a [u8]>) -> Bytes {
    let mut list = Vec::new();
    items.into_iter().for_each(|item| pack(&mut list, item));
    list.into()
}

fn distinct<'a>(lists: impl IntoIterator<Item = &'a [u8]>) -> BTreeSet<&'a [u8]> {
    lists.into_iter().flat_map(unpack).collect()
}

/// A snapshot, from which each call is given only its own tags.
pub struct Stamps {
    facts: Vec<Bytes>,
    by_tag: HashMap<Bytes, Bytes>,
}

impl Stamps {
    pub fn of<'a>(&self, lists: impl IntoIterator<Item = &'a [u8]>) -> Bytes {
        let pairs = distinct(lists).into_iter().filter_map(|tag| self.by_tag.get_key_value(tag));
        packed(self.facts.iter().chain(pairs.flat_map(<[_; 2]>::from)).map(|item| &item[..]))
    }
}

impl Caller {
    pub(in crate::patterns) async fn snapshot(&self, tags: &[u8], may_start_ledger: bool) -> Result<Bytes> {
        let mut call = Call::on_ledger(script!("snapshot"));
        call.text("tags", tags).flag("may_start", may_start_ledger);
        // Without the ledger's shard a lease can still be granted. Its token stores no tagged value.
        let lost = || packed([&b"0"[..]; FACTS]);
        let dispensable = tags.is_empty() && self.pool().router.is_silent(call.slot);
        let reply = tokio::select! {
            reply = self.pool().run(&call) => reply,
            () = async { tokio::time::sleep(LONGEST_WAIT).await }, if dispensable => return Ok(lost()),
        };
        match reply.ok() {
            Ok(snapshot) => Ok(snapshot.bytes()),
            Err(error) if tags.is_empty() && !error.is_error_with("NOPERM") => Ok(lost()),
            Err(error) => Err(error),
        }
    }

    /// A transaction cannot ask later, so each call is given the stamps of the tags that it stores, and of those
    /// that its key has now. What the transaction itself stores is born after the snapshot, and needs none.
    pub async fn inform_for_transaction(&self, calls: &mut [Call]) -> Result<()> {
        let mut calls: Vec<_> = calls.iter_mut().filter(|call| matches!(call.ledger, Ledger::Wanted)).collect();
        if calls.is_empty() {
            return Ok(());
        }
        let questions: IndexMap<Vec<u8>, Rc<Call>> =
            calls.iter().map(|call| (call.key_list().to_vec(), call.same_keys(script!("tags_of")).into())).collect();
        let found = try_join_all(questions.values().map(|question| self.run_once(question))).await?;
        let given: Vec<Bytes> = calls.iter().map(|call| call.tags.clone()).collect();
        let lists = found.iter().map(|tags| tags.text()).chain(given.iter().map(|tags| &tags[..]));
        let stamps = self.stamps(lists, calls.iter().any(|call| call.may_start_ledger)).await?;
        for (call, given) in calls.iter_mut().zip(&given) {
            let held = questions.get_index_of(call.key_list()).map_or(&[][..], |index| found[index].text());
            call.ledger = Ledger::TransactionSnapshot(stamps.of([held, given]));
        }
        Ok(())
    }

    /// The first of some calls that share a request, with a snapshot of the tags that they all store.
    pub async fn informed_for(&self, calls: &[&Call]) -> Result<Call> {
        let tags = packed(distinct(calls.iter().map(|call| &call.tags[..])));
        Ok(calls[0].with_snapshot(self.snapshot(&tags, calls[0].may_start_ledger).await?))
    }

    /// One snapshot for many calls. `lists` are packed tags.
    pub(in crate::patterns) async fn stamps(
        &self,
        lists: impl IntoIterator<Item = &[u8]>,
        may_start_ledger: bool,
    ) -> Result<Stamps> {
        let snapshot = self.snapshot(&packed(distinct(lists)), may_start_ledger).await?;
        let items: Vec<Bytes> = unpack(&snapshot).map(|item| snapshot.slice_ref(item)).collect();
        let (facts, pairs) = items.split_at(FACTS.min(items.len()));
        let by_tag = pairs.chunks_exact(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect();
        Ok(Stamps { facts: facts.to_vec(), by_tag })
    }
}
