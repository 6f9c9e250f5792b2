//! Picking out the replies to guarded reads, however they were served, and holding back those that missed.
//!
//! A reply that missed was right when it was read, so it can always be sent as it is. It is replaced by a later read
//! only while no other request has followed it, which that read could otherwise see or be seen by.

mod in_flight;

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::timeout_at;

use in_flight::GuardedRead;
pub use in_flight::GuardedReads;

use super::client::Client;
use super::cluster::{LARGEST_SHARED_REQUEST, spread};
use super::input::Incoming;
use super::job::Running;
use super::pipeline::{Gathering, Pipeline};
use super::replies::Audience;
use crate::backend::layout::slot_of;
use crate::command::{Command, Handling, Rulebook};
use crate::leasing::Caller;
use crate::leasing::guards::{self, Miss, Write};
use crate::resp::{Args, Frame, Outbox, Request};
use crate::upkeep::Effect;

impl Pipeline {
    /// Call once the command has been taken.
    pub(super) fn note_guarded_keys(&mut self, book: &Rulebook, command: &Command, incoming: &Incoming<'_>) {
        if !command.only_reads {
            note_writes(&self.client, book, command, incoming.args);
        } else if matches!(command.handling, Handling::Get)
            && self.audience == Audience::Client
            && incoming.raw.len() <= LARGEST_SHARED_REQUEST
            && incoming.args.skip(1).iter().any(|key| book.rules.guard_of(key).is_some())
        {
            let unfinished = self.in_flight.commands() + self.gathering.as_ref().map_or(0, Gathering::commands);
            self.in_flight.guarded.add(&self.client, unfinished, incoming.args, incoming.raw);
        }
    }
}

fn note_writes(client: &Client, book: &Rulebook, command: &Command, args: Args<'_>) {
    if !matches!(command.handling, Handling::Upkeep(effect) if effect != Effect::Renames) {
        let is_guarded = |key: &&[u8]| key.len() <= LARGEST_SHARED_REQUEST && book.rules.guard_of(key).is_some();
        for key in command.written_keys(args).filter(is_guarded) {
            client.guards.note_write(client.tenant(), key, write_by(client, command, args));
        }
    }
}

fn write_by(client: &Client, command: &Command, args: Args<'_>) -> Write {
    let needs_a_value = |at| ["XX", "IFEQ", "IFDEQ"].iter().any(|condition| args.is(at, condition));
    match command.name {
        _ if client.transaction.borrow().is_some() => Write::Possible,
        "set" if !(3..args.len()).any(needs_a_value) => Write::Fill,
        "setex" | "psetex" | "setnx" | "getset" | "mset" => Write::Fill,
        _ => Write::Possible,
    }
}

impl GuardedRead {
    /// The job that gives the reply, unless the read missed nothing.
    pub fn hold(self, client: &Rc<Client>, reply: &Frame) -> Option<Running> {
        let misses = self.misses(client, reply);
        let (marks, database) = (&client.context.services.process.marks, client.tenant().identity().database);
        for (key, _) in
            self.found(reply).filter(|(_, value)| marks.has_unfilled() && value.kind() == b'$' && !value.is_null())
        {
            marks.note_filled(marks.id_of(database, key));
        }
        // A second read would be outside any state that the connection has on the back end.
        if misses.is_empty() || client.has_state() || client.pin.watch.borrow().is_some() {
            return None;
        }
        let client = client.clone();
        let reply = reply.clone();
        Some(Running::waiting(self.request.raw().len(), |wait_state| {
            if self.is_last(&client) && !client.must_not_wait.get() {
                client.guards.begin_wait(wait_state.clone());
            } else {
                wait_state.interrupt();
            }
            let caller = Caller { protocol: client.protocol(), wait_state, ..Caller::background(client.tenant()) };
            async move { self.later_reply(&client, &caller, misses).await.unwrap_or(reply).0.into() }
        }))
    }

    /// None if the first one stands.
    async fn later_reply(&self, client: &Client, caller: &Caller, misses: Vec<Miss>) -> Option<Frame> {
        let waited = guards::settle(caller, &client.guards, misses).await.filter(|_| self.is_last(client))?;
        let later = timeout_at(waited.time_to_reply().into(), read_again(caller, &self.request)).await.ok()?;
        if later.is_error() && !later.is_error_with("WRONGTYPE") || !self.is_last(client) {
            return None;
        }
        waited.conclude(caller, &client.guards, &self.misses(client, &later));
        Some(later)
    }

    fn is_last(&self, client: &Client) -> bool {
        self.last_of == Some(client.guards.arrivals())
    }

    fn misses(&self, client: &Client, reply: &Frame) -> Vec<Miss> {
        let book = client.context.rulebook();
        let miss = |(key, _)| Some(Miss { guard: book.rules.guard_of(key)?, key: Bytes::copy_from_slice(key) });
        self.found(reply).filter(|(_, value)| value.is_null()).filter_map(miss).collect()
    }

    /// Each key, with what the reply says of it.
    fn found(&self, reply: &Frame) -> impl Iterator<Item = (&[u8], Frame)> {
        let values = if reply.kind() == b'*' { reply.children() } else { Frame::split(reply.0.clone()) };
        self.request.args().skip(1).iter().zip(values)
    }
}

async fn read_again(caller: &Caller, request: &Request) -> Frame {
    let pool = caller.pool();
    if request.args().len() == 2 || !pool.router.is_cluster() {
        return pool.ask(slot_of(request.args().at(1)), request.raw()).await;
    }
    let (parts, merge) = spread::by_slot("mget", request.args());
    let replies = join_all(parts.iter().map(|(slot, part)| pool.ask(*slot, part))).await;
    let mut out = Outbox::default();
    merge.write(&mut replies.into_iter(), &mut out);
    Frame(out.into_bytes())
}
