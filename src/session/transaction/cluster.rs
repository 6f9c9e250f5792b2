//! `WATCH` and `EXEC` on a Cluster, where a transaction keeps to one slot unless it is split.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::{Slots, Step, Transaction, split, word};
use crate::backend::layout::slot_of;
use crate::backend::{Call, Expect, Invocation, Link, Listener, is_unavailable};
use crate::command::{Command, Keys};
use crate::config::ClusterTransactions;
use crate::resp::{Args, Encode, Frame, Request};
use crate::session::Reply;
use crate::session::client::{Client, DedicatedConnection, Watch};
use crate::session::cluster::{cross_slot, refusal_in_transaction, spread};
use crate::session::registry::{Record, Signal};

struct Disconnect(Arc<Record>);

impl Listener for Disconnect {
    fn push(&self, _: Frame) {}

    fn closed(&self) {
        self.0.signal(Signal::Kill);
    }
}

/// For a connection that holds a client's `WATCH` or `MULTI`, until the loan ends.
pub fn disconnect_if_lost(client: &Client, connection: &DedicatedConnection) {
    connection.listen(Some(Rc::new(Disconnect(client.record.clone()))));
}

impl Transaction {
    /// Refuses a command whose keys this transaction cannot take in.
    pub(super) fn add_slots(&mut self, client: &Client, command: &Command, args: Args<'_>) -> Result<(), Frame> {
        if matches!(command.name, "invalidate" | "outdate") {
            return Err(cross_slot());
        }
        refusal_in_transaction(client, command, args).map_or(Ok(()), Err)?;
        let mut slots = self.slots;
        let mut add = |key| {
            let own = Slots::One(slot_of(key));
            slots = if slots == Slots::None || slots == own { own } else { Slots::Several };
        };
        match command.keys {
            Keys::Unknown => {}
            _ if command.name == "memomget" => spread::memomget_keys(args).for_each(add),
            Keys::Spread => spread::keys(command.name, args).for_each(add),
            _ => command.first_key(args).into_iter().for_each(&mut add),
        }
        if slots == Slots::Several && client.pin.watch.borrow().is_some() {
            return Err(cross_slot());
        } else if slots == Slots::Several && client.context.settings.cluster_transactions == ClusterTransactions::Refuse
        {
            let remedy = b"; cluster-transactions = split runs a transaction for each slot";
            return Err(Frame::from_error([cross_slot().text(), remedy].concat()));
        }
        self.slots = slots;
        Ok(())
    }
}

pub async fn watch(client: &Client, request: &Request) -> Reply {
    let slot = slot_of(request.args().at(1));
    let earlier = client.pin.watch.borrow().as_ref().map(|watch| (watch.link(), watch.slot, watch.asking));
    if let Some((link, watched_slot, asking)) = earlier {
        if slot != watched_slot && client.router().is_cluster() {
            return Err(cross_slot());
        }
        link.allow_import(asking);
        let reply = link.ask(request.raw()).await;
        if !client.router().is_redirect(&reply, &link.node) {
            return Ok(reply);
        }
        client.pin.watch.borrow_mut().iter_mut().for_each(|watch| watch.broken = true);
        return Ok(Frame::ok_reply());
    }
    let taken = &RefCell::new(None);
    let attempt = |node, asking| async move {
        let connection = client.borrow(&node).await.map_err(|error| client.refuse_pipeline(error))?;
        connection.allow_import(asking);
        let reply = connection.ask(request.raw()).await;
        if reply.is_error() {
            connection.give_back()
        } else {
            disconnect_if_lost(client, &connection);
            drop(taken.replace(Some(Box::new(Watch { connection, slot, asking, broken: false }))))
        }
        Ok(reply)
    };
    let reply = client.router().follow(slot, attempt).await;
    client.pin.watch.replace(taken.take());
    reply.ok()
}

/// Gives the back end's reply to `EXEC`.
pub(super) async fn exec(client: &Client, transaction: &Transaction, watch: Option<Box<Watch>>) -> Reply {
    let call_of = |step: &Step| if let Step::Script { call, .. } = step { Some(call.clone()) } else { None };
    let mut calls: Vec<Rc<Call>> = transaction.steps.iter().filter_map(call_of).collect();
    transaction.tenant.inform_transaction(&mut calls).await?;
    let steps = &transaction.steps[..];
    let calls = &calls[..];
    let Some(watch) = watch else {
        let attempt = |node, asking| async move {
            let connection = client.borrow(&node).await?;
            let reply = perform(client, &connection, asking, steps, calls).await;
            connection.give_back();
            Ok(reply)
        };
        let slot = match transaction.slots {
            Slots::None => client.router().a_slot_of(&transaction.stage.node),
            Slots::One(slot) => slot,
            Slots::Several => return split::exec(client, steps, calls).await,
        };
        return Ok(client.router().follow(slot, attempt).await);
    };
    if ![Slots::None, Slots::One(watch.slot)].contains(&transaction.slots) {
        return Err(cross_slot());
    } else if !watch.connection.is_open() {
        client.closing.set(true);
        return Ok(Frame::default());
    }
    let reply =
        if watch.broken { None } else { Some(perform(client, &watch.connection, watch.asking, steps, calls).await) };
    // A watch cannot follow its keys, so their move counts as a change, and the client tries again.
    let Some(reply) = reply.filter(|reply| !client.router().is_redirect(reply, &watch.connection.node)) else {
        let mut null = Vec::new();
        null.null_array(client.protocol());
        return Ok(Frame(null.into()));
    };
    if !client.pin.altered.get() {
        watch.connection.give_back();
    }
    Ok(reply)
}

/// Gives the reply to `EXEC`, or the redirection that made it abort.
async fn perform(client: &Client, link: &Link, asking: bool, steps: &[Step], calls: &[Rc<Call>]) -> Frame {
    let mut calls = calls.iter();
    let mut replies = 2;
    link.allow_import(asking);
    link.write(|out| {
        out.raw(&word("MULTI"));
        for step in steps {
            match step {
                Step::Plain { requests, .. } => out.raw(requests),
                Step::Hidden(request) | Step::Select { request, .. } => out.shared(request),
                Step::Script { naming, .. } => {
                    calls.next().into_iter().for_each(|call| link.encode(&Invocation::of(&[call]), Some(*naming), out))
                }
                Step::Own { .. } | Step::Afterwards(_) => continue,
            }
            replies += if let Step::Plain { count, .. } = step { *count } else { 1 };
        }
        out.raw(&word("EXEC"));
    });
    let mut replies = link.expect(Expect::Replies(replies)).frames().await;
    let last = replies.pop().unwrap_or_default();
    let redirect = replies.into_iter().find(|reply| client.router().is_redirect(reply, &link.node));
    redirect.filter(|_| last.is_error() && !is_unavailable(&last.0)).unwrap_or(last)
}
