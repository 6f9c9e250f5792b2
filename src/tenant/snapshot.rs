//! On a Cluster the ledger has a slot of its own, so a script elsewhere is handed a copy of what it needs.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use indexmap::IndexMap;

use super::services::Tenant;
use crate::backend::layout::{pack, packed, unpack};
use crate::backend::{Call, Ledger, script};
use crate::patterns::{Answer, Result};
use crate::resp::{Frame, Protocol};

const FACTS: [&[u8]; 4] = [b"epoch", b"last", b"mark", b"floor"];
/// How long a lease waits for a ledger whose shard has been silent already.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

/// How a script's operations read a snapshot, as `lua/lib/ledger.lua` spells it.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Reader {
    Ordered = b's',
    Unordered = b'u',
    Transaction = b't',
}

/// Some of the ledger's members, with their scores.
#[derive(Default)]
pub(super) struct Snapshot(HashMap<Bytes, Bytes>);

impl Snapshot {
    /// For one call, with only the members of these packed lists.
    pub fn of<'a>(&self, reader: Reader, lists: impl IntoIterator<Item = &'a [u8]>) -> Bytes {
        let mut text = vec![reader as u8];
        for (member, score) in
            FACTS.into_iter().chain(distinct(lists)).filter_map(|member| self.0.get_key_value(member))
        {
            pack(&mut text, member);
            pack(&mut text, score);
        }
        text.into()
    }
}

fn distinct<'a>(lists: impl IntoIterator<Item = &'a [u8]>) -> BTreeSet<&'a [u8]> {
    lists.into_iter().flat_map(unpack).collect()
}

/// The members that a call's reply asks for, packed.
pub(super) fn needs_in(call: &Call, reply: &Frame) -> Option<Bytes> {
    let is_asking = reply.0.starts_with(b"*2\r\n$5\r\nneeds\r\n") && !matches!(call.ledger(), Ledger::Unused);
    is_asking.then(|| Answer::new(reply.clone()).ok())?.map(|answer| answer.part(0).bytes())
}

impl Tenant {
    /// `lists` are packed members.
    pub(super) async fn snapshot(
        self: &Rc<Self>,
        protocol: Protocol,
        lists: impl IntoIterator<Item = &[u8]>,
    ) -> Result<Snapshot> {
        let wanted = packed(distinct(lists));
        let mut call = Call::on_ledger(script!("snapshot"));
        call.value("wanted", &wanted);
        // Without the ledger's shard a lease can still be granted. Its token stores no tagged value.
        let lost = || Snapshot(FACTS.into_iter().map(|fact| (Bytes::from_static(fact), "0".into())).collect());
        let is_dispensable = wanted.is_empty() && self.services.router.is_silent(call.slot());
        let reply = tokio::select! {
            reply = self.invoke(protocol, vec![call.into()]) => reply,
            () = async { tokio::time::sleep(LONGEST_WAIT).await }, if is_dispensable => return Ok(lost()),
        };
        let pairs = match reply.ok() {
            Ok(pairs) => pairs.bytes(),
            Err(error) if wanted.is_empty() && !error.is_error_with("NOPERM") => return Ok(lost()),
            Err(error) => return Err(error),
        };
        let mut items = unpack(&pairs).map(|item| pairs.slice_ref(item));
        Ok(Snapshot(std::iter::from_fn(|| items.next().zip(items.next())).collect()))
    }

    /// Gives the first of some stores that share a request a snapshot of the tags that they all store.
    pub async fn inform_stores(self: &Rc<Self>, protocol: Protocol, calls: &mut [Rc<Call>]) -> Result<()> {
        let lists = || calls.iter().map(|call| &call.needed_tags()[..]);
        let snapshot = self.snapshot(protocol, lists()).await?.of(Reader::Ordered, lists());
        calls[0] = calls[0].with_snapshot(snapshot).into();
        Ok(())
    }

    /// A transaction cannot ask later, so each call is given the stamps of the tags that it stores, and of those
    /// that its key has now. What the transaction itself stores is born after the snapshot, and needs none.
    pub async fn inform_transaction(self: &Rc<Self>, calls: &mut [Rc<Call>]) -> Result<()> {
        let mut calls: Vec<_> = calls.iter_mut().filter(|call| matches!(call.ledger(), Ledger::Wanted)).collect();
        if calls.is_empty() {
            return Ok(());
        }
        let questions: IndexMap<Vec<u8>, Rc<Call>> =
            calls.iter().map(|call| (call.key_list().to_vec(), call.same_keys(script!("tags_of")).into())).collect();
        let ask = async |question: &Rc<Call>| self.run(Protocol::Resp2, question.clone()).await.ok();
        let found = try_join_all(questions.values().map(ask)).await?;
        let lists = found.iter().map(Frame::text).chain(calls.iter().map(|call| &call.needed_tags()[..]));
        let snapshot = self.snapshot(Protocol::Resp2, lists).await?;
        for call in &mut calls {
            let held = questions.get_index_of(call.key_list()).map_or(&[][..], |index| found[index].text());
            **call = call.with_snapshot(snapshot.of(Reader::Transaction, [held, call.needed_tags()])).into();
        }
        Ok(())
    }
}
