//! Deciding how each request runs, and starting it.

use std::rc::Rc;
use std::time::Instant;

use futures_util::FutureExt;

use super::client::ReplyMode;
use super::coherence::Change;
use super::input::{Incoming, Input};
use super::order::Step;
use super::pipeline::{Pipeline, Started, Stop, forwarded_on};
use super::replies::Audience;
use super::transaction::{self, Queued};
use super::{commands, presentation};
use crate::command::{Command, ConnectionCommand, Execution, Handling, Rulebook};
use crate::leasing::outage;
use crate::metrics::Counter;
use crate::resp::{Args, Frame, RequestLimits, error_reply};

impl Pipeline {
    /// Starts as many requests as may run now. True if anything changed.
    pub fn dispatch(&mut self, input: &mut Input) -> bool {
        let client = self.client.clone();
        client.guards.end_wait();
        let limits = &client.context.services.limits;
        let is_backed_up = self.replies.unread_bytes() > limits.max_unread_replies_size || self.replies.is_full();
        let room = if is_backed_up { 0 } else { self.in_flight.room() };
        if room == 0 || !self.is_open() {
            return false;
        }
        client.closing.set(client.closing.get() || client.is_revoked());
        let limits = RequestLimits { max_argument_size: limits.max_argument_size, must_sign_in: client.must_sign_in() };
        let book = client.context.rulebook();
        let mut count = 0;
        let mut last = "";
        let mut previous = None::<Command>;
        self.now = Instant::now();
        while count < room && self.is_open() && !client.closing.get() {
            let incoming = match input.next(limits) {
                Ok(Some(incoming)) => incoming,
                Ok(None) => break,
                Err(error) => {
                    client.router().recorder.add(Counter::ProtocolErrors, 1);
                    self.give_up(&error.to_string());
                    break;
                }
            };
            // Only the name decides what one of larder's commands is, and a pipeline mostly repeats it.
            let command = previous
                .filter(|command| matches!(command.handling, Handling::Own(_)) && incoming.args.is(0, command.name))
                .unwrap_or_else(|| presentation::adopt(&client, book.command(incoming.args)));
            previous = Some(command);
            let mode = client.reply_mode.get();
            let audience = if mode == ReplyMode::On { Audience::Client } else { Audience::Nobody };
            if self.audience != audience {
                self.send_gathered();
                self.audience = audience;
            }
            match self.take(&book, &command, &incoming) {
                Ok(()) if book.rules.has_guards() => self.note_guarded_keys(&book, &command, &incoming),
                Ok(()) => {}
                Err(Stop::Wait) => break,
                Err(Stop::Refuse(error)) => self.answer(error.0),
            }
            if mode == ReplyMode::SkipNext {
                client.reply_mode.set(ReplyMode::On);
            }
            input.consume();
            (self.refusal, self.has_ended_grace) = (None, false);
            (count, last) = (count + 1, command.name);
            if mode == ReplyMode::On && !input.is_empty() {
                count += self.forward_run(&book, input, room - count, limits, &mut last);
                count += self.hit_run(&book, &command, input, room - count, limits);
                count += self.read_run(&book, &command, input, room - count, limits);
            }
        }
        self.send_gathered();
        if book.rules.has_guards() && input.is_empty() {
            let unfinished = self.in_flight.commands();
            self.in_flight.guarded.note_end_of_input(unfinished, client.guards.arrivals());
        }
        if count > 1 {
            client.near_backoff.count_pipeline();
        }
        if count > 0 {
            client.router().recorder.commands(count as u64);
            let mut details = client.record.details();
            details.last_command = Some((last, self.now));
            (details.unrun_bytes, details.unread_bytes) = (input.len(), self.replies.unread_bytes());
            details.queued = client.transaction.borrow().as_ref().map(|transaction| transaction.commands);
        }
        count > 0 || client.closing.get()
    }

    /// Sends an error after the replies so far, and closes the connection.
    pub fn give_up(&mut self, error: &str) {
        self.send_gathered();
        self.audience = Audience::Client;
        self.answer(error_reply(error));
        self.client.closing.set(true);
    }

    fn take(&mut self, book: &Rc<Rulebook>, command: &Command, incoming: &Incoming<'_>) -> Started {
        let client = &self.client;
        let kind = if let Handling::Connection(kind) = command.handling { Some(kind) } else { None };
        if kind == Some(ConnectionCommand::Browser) {
            tracing::warn!(client = client.record.endpoints.remote, "closed a connection that spoke HTTP");
            client.closing.set(true);
            return Ok(());
        }
        self.end_grace(command, incoming.args)?;
        let client = &self.client;
        // One of larder's commands meets the same failure by itself, and its rule may have an answer to it.
        let is_own = || matches!(command.handling, Handling::Own(_)) && !client.has_state();
        let refusal = self.refusal.take_if(|_| !is_own()).or_else(|| client.pipeline_refusal());
        if let Some(error) = refusal.filter(|_| kind != Some(ConnectionCommand::Quit)) {
            transaction::doom(client);
            if matches!(command.handling, Handling::Own(_))
                && command.sweeps()
                && client.is_admitted()
                && incoming.args.len() > 1
            {
                let tenant = client.tenant();
                Execution::parse(book, &tenant, command.handling, &incoming.to_request()).fail(&tenant, &error);
            }
            return Err(error.into());
        } else if !client.is_admitted()
            && !matches!(
                kind,
                Some(
                    ConnectionCommand::Auth
                        | ConnectionCommand::Hello
                        | ConnectionCommand::Quit
                        | ConnectionCommand::Reset
                )
            )
            && !commands::is_diagnosing(client, incoming.args)
        {
            return Err(commands::not_admitted(client).into());
        } else if client.pin.is_held()
            && client.pin.stuck.get()
            && let Some(link) = client.pin.link().filter(|link| link.tunnel.get())
        {
            link.write(|out| incoming.write_to(out));
            return Ok(());
        }
        if let Err(error) = book.check_arity(command, incoming.args) {
            transaction::doom(client);
            return Err(error.into());
        }
        let always = matches!(kind, Some(ConnectionCommand::Quit | ConnectionCommand::Reset));
        if client.transaction.borrow().is_some() && !always {
            return self.take_in_transaction(book, command, incoming);
        } else if client.is_only_listening() && !always && kind != Some(ConnectionCommand::Subscribe) {
            return self.take_from_subscriber(command, incoming);
        }
        match command.handling {
            Handling::Own(_) | Handling::Custom(_) => self.take_own(book, command, incoming),
            Handling::Get if self.is_cached(incoming) => self.take_own(book, command, incoming),
            Handling::Connection(kind) if kind != ConnectionCommand::Block => {
                self.take_connection_command(kind, command, incoming)
            }
            _ => self.forward(book, command, incoming),
        }
    }

    /// During an outage, stops before a write until what the proxy serves in its grace has heard of it.
    fn end_grace(&mut self, command: &Command, args: Args<'_>) -> Started {
        let ends_a_load = command.name == "memoset" && args.at(2) != b"*";
        if !outage::has_grace_now(&self.client.context.services)
            || self.has_ended_grace
            || ends_a_load
            || !self.client.is_admitted()
        {
            return Ok(());
        }
        let keys: Vec<_> = command.written_keys(args).map(<[u8]>::to_vec).collect();
        let is_flush = matches!(command.name, "flushall" | "flushdb" | "swapdb");
        if keys.is_empty() && !is_flush {
            return Ok(());
        }
        self.has_ended_grace = true;
        self.prepare(outage::end_grace_of_keys(self.client.tenant(), (!is_flush).then_some(keys)).map(Ok));
        Err(Stop::Wait)
    }

    fn take_connection_command(
        &mut self,
        kind: ConnectionCommand,
        command: &Command,
        incoming: &Incoming<'_>,
    ) -> Started {
        self.wait_for(Step::ALONE)?;
        self.client.release_unused_pin();
        self.start_connection_command(kind, command, incoming);
        Ok(())
    }

    fn start_connection_command(&mut self, kind: ConnectionCommand, command: &Command, incoming: &Incoming<'_>) {
        self.send_gathered();
        // The command decides whether it gets a reply, since it may be the one that turns them on.
        self.client.muted.set(std::mem::replace(&mut self.audience, Audience::Client) == Audience::Nobody);
        let change = if kind == ConnectionCommand::Exec { self.queued_change } else { Change::None };
        self.queued_change = Change::None;
        let mut started =
            self.spawn(change, commands::run(self.client.clone(), kind, command.name, incoming.to_request()));
        started.began.take_if(|_| kind == ConnectionCommand::Wait);
        self.in_flight.push(Step::ALONE, started);
    }

    /// The back end words the refusal of its own commands, and answers `PING` in its own way.
    fn take_from_subscriber(&mut self, command: &Command, incoming: &Incoming<'_>) -> Started {
        match (command.handling, self.client.pin.link()) {
            (Handling::Own(_) | Handling::Custom(_), _) | (_, None) => {
                let name = String::from_utf8_lossy(incoming.args.at(0)).to_lowercase();
                let allowed =
                    "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
                Err(Frame::from_error(format!("ERR Can't execute '{name}': {allowed}")).into())
            }
            (_, Some(link)) => self.send(link, incoming, Change::None),
        }
    }

    fn take_in_transaction(&mut self, book: &Rc<Rulebook>, command: &Command, incoming: &Incoming<'_>) -> Started {
        let client = self.client.clone();
        let stage = transaction::stage(&client).ok_or(Stop::Wait)?;
        if !self.in_flight.order().may_send(forwarded_on(&stage)) {
            return Err(Stop::Wait);
        }
        self.prepare_deletion(command, incoming.args)?;
        if transaction::must_void_before(&client, command) {
            self.prepare(transaction::void_deleted(client));
            return Err(Stop::Wait);
        } else if let Handling::Connection(kind @ (ConnectionCommand::Exec | ConnectionCommand::Discard)) =
            command.handling
        {
            // These follow on the same link, so they need not wait, unless the stage only rehearses.
            if transaction::is_rehearsed(&client) {
                self.wait_for(Step::ALONE)?;
            }
            self.start_connection_command(kind, command, incoming);
            return Ok(());
        }
        self.queued_change = self.queued_change.max(self.change_by(command, incoming.args));
        match transaction::queue(&client, book, command, incoming.args, || incoming.to_request(), commands::run)? {
            Queued::AsItIs => return self.send(stage, incoming, Change::None),
            Queued::Locally => self.answer(transaction::QUEUED),
            Queued::As(request) => {
                self.send_gathered();
                let queued =
                    self.spawn(Change::None, transaction::send_to_stage(&client, &stage, command.keys, request));
                self.in_flight.push(forwarded_on(&stage), queued);
            }
        }
        Ok(())
    }
}
