//! Adding commands to a transaction.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

use super::{QUEUED, Slots, Step, Transaction, word};
use crate::backend::{Expect, Identity, Invocation, Link, Naming};
use crate::command::{Command, ConnectionCommand, Execution, Handling, Keys, Rulebook, is_about_larder};
use crate::config::ClusterTransactions;
use crate::resp::{Args, Encode, Frame, Outbox, Request, parse_integer};
use crate::session::Reply;
use crate::session::client::Client;
use crate::session::presentation;
use crate::upkeep::{Effect, Upkeep, is_failed_voiding};

/// What one of larder's commands costs besides its request.
const STEP_SIZE: usize = 2048;

/// Runs a command that concerns the client's own connection.
pub type Runner = fn(Rc<Client>, ConnectionCommand, &'static str, Request) -> LocalBoxFuture<'static, Reply>;

/// What the stage must be sent for a command.
pub enum Queued {
    AsItIs,
    /// One request, or one for each slot of a command that is split.
    As(Vec<Outbox>),
    /// Nothing: the reply is `QUEUED`.
    Locally,
}

pub fn queue(
    client: &Rc<Client>,
    book: &Rc<Rulebook>,
    command: &Command,
    args: Args<'_>,
    request: impl Fn() -> Request,
    run: Runner,
) -> Result<Queued, Frame> {
    let mut transaction = client.transaction.borrow_mut();
    let Some(transaction) = transaction.as_mut() else { return Ok(Queued::AsItIs) };
    let queued = transaction.add(client, book, command, args, request, run);
    transaction.doomed.set(transaction.doomed.get() || queued.is_err());
    queued
}

/// Sends what `queue` gave, at once. The future gives the client's reply.
pub fn send_to_stage(
    client: &Rc<Client>,
    stage: &Rc<Link>,
    keys: Keys,
    requests: Vec<Outbox>,
) -> impl Future<Output = Reply> + use<> {
    let is_split = client.transaction.borrow().as_ref().is_some_and(|transaction| transaction.slots == Slots::Several);
    let send = |request| {
        if is_split {
            // Some servers refuse a second slot as it is queued, so each is rehearsed in a transaction of its own.
            stage.write(|out| out.raw(&[word("DISCARD"), word("MULTI")].concat()));
            stage.ignore(2);
        }
        stage.write(|out| out.append(request));
        stage.expect(Expect::Replies(1))
    };
    let pending_replies: Vec<_> = requests.into_iter().map(send).collect();
    let node = stage.node.clone();
    let client = client.clone();
    async move {
        for pending_reply in pending_replies {
            let reply = pending_reply.frame().await;
            // A Cluster redirects only a command that it has found nothing else wrong with.
            let is_accepted = reply.0 == QUEUED
                || client.router().is_redirect(&reply, &node)
                || is_split && keys == Keys::Spread && reply.is_error_with("CROSSSLOT");
            if !is_accepted {
                if reply.is_error() && client.router().is_sharded() {
                    super::doom(&client);
                }
                return Ok(reply);
            }
        }
        Ok(Frame(QUEUED))
    }
}

impl Transaction {
    fn add(
        &mut self,
        client: &Rc<Client>,
        book: &Rc<Rulebook>,
        command: &Command,
        args: Args<'_>,
        request: impl Fn() -> Request,
        run: Runner,
    ) -> Result<Queued, Frame> {
        let limit = client.context.services.limits.max_pending_requests_size;
        if self.size > limit {
            return Err(Frame::from_error(format!(
                "ERR the transaction exceeds max-pending-requests-size ({limit} bytes)"
            )));
        } else if let Handling::Connection(ConnectionCommand::Multi | ConnectionCommand::Watch) = command.handling {
            // Refused, but the transaction goes on.
            return Ok(Queued::AsItIs);
        }
        self.commands += 1;
        self.scripts.note(command.name);
        // A server that hides its shards has rules of its own.
        if client.router().is_cluster() {
            self.add_slots(client, command, args)?;
        }
        match command.handling {
            Handling::Own(_) | Handling::Custom(_) => return Ok(self.add_own(book, command, &request())),
            Handling::Connection(
                kind @ (ConnectionCommand::Auth
                | ConnectionCommand::Hello
                | ConnectionCommand::Client
                | ConnectionCommand::Info
                | ConnectionCommand::Command
                | ConnectionCommand::Subscribe
                | ConnectionCommand::Presented
                | ConnectionCommand::Stick),
            ) if kind != ConnectionCommand::Info
                || self.rehearsal.is_some()
                || presentation::is_cluster(client)
                || is_about_larder(args.skip(1)) =>
            {
                let request = request();
                let size = request.raw().len();
                let reply = run(client.clone(), kind, command.name, request);
                self.keep(
                    size,
                    Step::Afterwards(Box::pin(async { reply.await.unwrap_or_else(|error| error).0.into() })),
                );
                return Ok(self.add_stand_in(kind, args));
            }
            Handling::Connection(ConnectionCommand::Select)
                if let Some(database) = parse_integer(args.at(1)).and_then(|number| number.try_into().ok()) =>
            {
                self.tenant = client.context.services.tenant(Identity { database, ..self.tenant.identity().clone() });
                self.keep(0, Step::Select { tenant: self.tenant.clone(), request: request().raw().clone() });
            }
            handling => {
                match handling {
                    Handling::Connection(ConnectionCommand::Distrust) => self.distrusts = true,
                    Handling::Connection(ConnectionCommand::Tunnel) => client.pin.altered.set(true),
                    Handling::Upkeep(effect) if let Some(upkeep) = Upkeep::of(effect, args, &self.tenant) => {
                        let mut voidings = Vec::new();
                        upkeep.write(&mut voidings);
                        self.has_urgent_voidings |= effect != Effect::SetsExpiry;
                        self.size += voidings.len();
                        self.voidings.extend(Frame::split(voidings.into()).map(|request| request.0));
                    }
                    _ => {}
                }
                let kept = self.rehearsal.is_some().then(|| self.with_script_text(client, request()));
                self.add_plain(kept);
            }
        }
        Ok(if self.rehearsal.is_some() { Queued::As(vec![request().raw().clone().into()]) } else { Queued::AsItIs })
    }

    /// Queues a form of the command that does nothing, so that the back end checks its arity and this
    /// user's rights, and aborts the transaction as it would for the real one.
    fn add_stand_in(&mut self, kind: ConnectionCommand, args: Args<'_>) -> Queued {
        let kept = match kind {
            ConnectionCommand::Client | ConnectionCommand::Command => 2,
            ConnectionCommand::Info => 1,
            _ => return Queued::Locally,
        };
        // A space is no valid name, id, address, section or switch.
        let words: Vec<&[u8]> = args.iter().enumerate().map(|(at, word)| if at < kept { word } else { b" " }).collect();
        let stand_in = crate::resp::command(&words);
        self.keep(stand_in.len(), Step::Hidden(stand_in.clone()));
        Queued::As(vec![stand_in.into()])
    }

    /// The shard that will run the transaction may not know a script that the client names by digest.
    fn with_script_text(&mut self, client: &Client, request: Request) -> Bytes {
        // The parts of a split transaction run on different shards.
        let may_be_split = client.context.settings.cluster_transactions == ClusterTransactions::Split;
        match client.pool().follow_scripts(request.args()) {
            Some(script) if may_be_split || self.scripts.is_first_to_carry(&script) => script.with_text(request.raw()),
            _ => request.raw().clone(),
        }
    }

    fn add_plain(&mut self, kept: Option<Bytes>) {
        if !matches!(self.steps.last(), Some(Step::Plain { .. })) {
            self.steps.push(Step::Plain { count: 0, requests: Vec::new() });
        }
        if let Some(Step::Plain { count, requests }) = self.steps.last_mut() {
            let raw = kept.as_deref().unwrap_or_default();
            *count += 1;
            requests.raw(raw);
            self.size += raw.len();
        }
    }

    fn add_own(&mut self, book: &Rulebook, command: &Command, request: &Request) -> Queued {
        let execution = Box::new(Execution::parse(book, &self.tenant, command.handling, request));
        let is_rehearsed = self.rehearsal.is_some();
        // The ledger has a slot of its own, so it is read afterwards.
        let calls = if is_rehearsed && command.name == "tagstamp" { Default::default() } else { execution.calls() };
        let mut scripts = Vec::new();
        for call in calls {
            let naming = self.scripts.naming_of(&call);
            // A rehearsal runs nothing.
            let naming_on_stage = if is_rehearsed { Naming::Digest } else { naming };
            self.stage.encode(&Invocation::of(&[&call]), Some(naming_on_stage), scripts.push_mut(Outbox::default()));
            self.keep(0, Step::Script { call: call.into(), naming });
        }
        self.keep(request.raw().len(), Step::Own { execution, tenant: self.tenant.clone() });
        // A bad argument, say, which Redis too reports only at EXEC.
        if scripts.is_empty() { Queued::Locally } else { Queued::As(scripts) }
    }

    fn keep(&mut self, size: usize, step: Step) {
        self.size += size + STEP_SIZE;
        self.steps.push(step);
    }
}

/// Whether `command` could see the tokens of keys that this transaction has deleted, or ends it.
pub fn must_void_before(client: &Client, command: &Command) -> bool {
    client.transaction.borrow().as_ref().is_some_and(|transaction| match command.handling {
        Handling::Own(_) | Handling::Custom(_) => transaction.has_urgent_voidings,
        Handling::Connection(ConnectionCommand::Select | ConnectionCommand::Exec) => !transaction.voidings.is_empty(),
        _ => false,
    })
}

/// Queues the requests that void deleted keys' tokens. One that the user may not run would abort the
/// transaction, so each is tried first in another, which is discarded.
pub async fn void_deleted(client: Rc<Client>) -> Result<(), Frame> {
    let voidings = client.transaction.borrow_mut().as_mut().map(|transaction| {
        transaction.has_urgent_voidings = false;
        std::mem::take(&mut transaction.voidings)
    });
    let voidings = voidings.unwrap_or_default();
    let trial = match async { client.borrow(&client.any_node().await?).await }.await {
        Ok(trial) => trial,
        Err(_) => {
            super::doom(&client);
            return Ok(());
        }
    };
    let requests = [&word("MULTI")[..], &voidings.concat(), &word("DISCARD")].concat();
    let replies = trial.send(&requests.into(), Expect::Replies(voidings.len() + 2)).frames().await;
    let node = trial.node.clone();
    let discarded = replies.last().is_some_and(|reply| !reply.is_error());
    if discarded {
        trial.give_back();
    }
    let mut transaction = client.transaction.borrow_mut();
    let Some(transaction) = transaction.as_mut() else { return Ok(()) };
    for (voiding, reply) in voidings.into_iter().zip(replies.iter().skip(1)) {
        if !reply.is_error() || client.router().is_redirect(reply, &node) {
            if transaction.rehearsal.is_none() {
                transaction.stage.write(|out| out.shared(&voiding));
                transaction.stage.ignore(1);
            }
            transaction.steps.push(Step::Hidden(voiding));
        } else if is_failed_voiding(reply) {
            transaction.doomed.set(true);
        }
    }
    Ok(())
}
