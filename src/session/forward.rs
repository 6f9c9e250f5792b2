//! Passing Redis's own commands on, untouched.

use std::rc::Rc;

use super::cluster::{self, LARGEST_SHARED_REQUEST, Scatter, sets};
use super::coherence::{Change, change_by};
use super::in_flight::{Commands, Source};
use super::input::{Incoming, Input};
use super::order::Step;
use super::pipeline::{Gathering, Pipeline, Started, Stop, forwarded_on};
use crate::backend::{Expect, Link, Readiness, Shape};
use crate::command::{Command, ConnectionCommand, Handling, Keys, Rulebook};
use crate::leasing::outage;
use crate::resp::{Args, RequestLimits};
use crate::upkeep::Placement;

impl Pipeline {
    /// After a forwarded command, gathers the plain ones that follow, with one copy and none of the checks that the
    /// first has passed for them. Gives their number, and sets `last` to the last one's name.
    pub(super) fn forward_run(
        &mut self,
        book: &Rulebook,
        input: &mut Input,
        most: usize,
        limits: RequestLimits,
        last: &mut &'static str,
    ) -> usize {
        let Some(Gathering::Forwarded { link, count, change }) = &mut self.gathering else { return 0 };
        if self.client.transaction.borrow().is_some() || outage::has_grace_now(&self.client.context.services) {
            return 0;
        }
        let recorder = &self.client.router().recorder;
        let near = self.client.context.services.process.near.as_deref();
        let stores = &self.client.context.services.process.recent_stores;
        let mut previous = None::<Command>;
        let has_guards = book.rules.has_guards();
        let is_guarded = |key: &[u8]| has_guards && book.rules.guard_of(key).is_some();
        let mut unfinished = self.in_flight.commands() + *count;
        let guarded = &mut self.in_flight.guarded;
        let is_plain = |args: Args<'_>, raw: &[u8]| {
            previous = previous.filter(|command| args.is(0, command.name)).or_else(|| Command::named(args.at(0)));
            let Some(command @ Command { keys: Keys::Only, .. }) = &previous else { return false };
            unfinished += 1;
            match command.handling {
                Handling::Get => {
                    recorder.key(args.at(1));
                    if is_guarded(args.at(1)) {
                        guarded.add(&self.client, unfinished, args, raw);
                    }
                }
                _ if !command.only_reads && is_guarded(args.at(1)) => return false,
                Handling::Forward if change_by(near, command, args) <= *change => {}
                Handling::Upkeep(effect)
                    if !effect.needs_upkeep(args, stores) && change_by(near, command, args) <= *change => {}
                _ => return false,
            }
            *last = command.name;
            true
        };
        let mut moved = 0;
        link.write(|out| moved = input.move_run(most, limits, out, is_plain));
        *count += moved;
        moved
    }

    pub(super) fn forward(&mut self, book: &Rc<Rulebook>, command: &Command, incoming: &Incoming<'_>) -> Started {
        self.prepare_deletion(command, incoming.args)?;
        if let Some(joined) = self.join_batch(book, command, incoming) {
            return joined;
        }
        let blocks = matches!(command.handling, Handling::Dedicated | Handling::Connection(ConnectionCommand::Block));
        let needs_own_link = blocks || incoming.raw.len() > LARGEST_SHARED_REQUEST;
        let change = self.change_by(command, incoming.args);
        if matches!(command.handling, Handling::Get) {
            self.client.router().recorder.key(incoming.args.at(1));
        }
        if self.client.router().is_cluster() {
            return self.forward_to_cluster(command, incoming, blocks, change);
        }
        let link = match (self.client.pin.link(), &self.gathering) {
            (Some(link), _) if link.is_open() => link,
            // Once all is settled it is released, or else the client is disconnected.
            (Some(_), _) => return Err(Stop::Wait),
            (None, _) if needs_own_link => return self.pin(),
            (None, Some(Gathering::Forwarded { link, .. })) => link.clone(),
            (None, _) => self.shared_link()?,
        };
        if let Some(upkeep) = command.upkeep(incoming.args, || self.client.tenant()) {
            self.wait_for(forwarded_on(&link))?;
            let mut placement = Placement::ALONE;
            link.write(|out| placement = upkeep.write_around(out, |out| incoming.write_to(out)));
            let source = Source::WithUpkeep(link.expect(Expect::Replies(placement.count)), placement);
            self.in_flight.push(forwarded_on(&link), self.command(source, change));
            return Ok(());
        } else if !blocks {
            self.send(link.clone(), incoming, change)?;
            if command.is_script() {
                link.watch_script();
            }
            return Ok(());
        }
        self.wait_for(forwarded_on(&link))?;
        // The hang-up that answers SHUTDOWN is passed on.
        self.client.pin.stuck.set(self.client.pin.stuck.get() || command.name == "shutdown");
        link.write(|out| incoming.write_to(out));
        let reply = link.expect(Expect::Blocking);
        if command.keys == Keys::Unknown {
            self.client.pool().limit_unless_blocking(&link, incoming.args.at(0), &reply);
        }
        let command = self.command(Source::Forwarded(reply), change);
        self.in_flight.push(forwarded_on(&link), Commands { began: None, ..command });
        Ok(())
    }

    /// Writes a request with one prompt reply to `link`.
    pub(super) fn send(&mut self, link: Rc<Link>, incoming: &Incoming<'_>, change: Change) -> Started {
        match &mut self.gathering {
            // A reply that is held begins a step, so that the replies before it are not held with it.
            Some(Gathering::Forwarded { link: gathered, count, change: most })
                if Rc::ptr_eq(gathered, &link) && change <= *most =>
            {
                link.write(|out| incoming.write_to(out));
                *count += 1;
            }
            _ => {
                self.wait_for(forwarded_on(&link))?;
                link.write(|out| incoming.write_to(out));
                self.gathering = Some(Gathering::Forwarded { link, count: 1, change });
            }
        }
        Ok(())
    }

    fn forward_to_cluster(
        &mut self,
        command: &Command,
        incoming: &Incoming<'_>,
        blocks: bool,
        change: Change,
    ) -> Started {
        if blocks
            || !Scatter::can_carry(command, incoming.args)
            || sets::span_slots(&self.client, command.name, incoming.args)
        {
            self.wait_for(Step::ALONE)?;
            let mut started =
                self.spawn(change, cluster::run_alone(self.client.clone(), *command, incoming.to_request(), blocks));
            started.began.take_if(|_| blocks);
            self.in_flight.push(Step::ALONE, started);
            return Ok(());
        }
        let has_same_hold = |most: &Change| change < Change::Covered || *most == Change::Covered;
        if !matches!(&self.gathering, Some(Gathering::Scatter(_, most)) if has_same_hold(most)) {
            self.wait_for(Step::ALONE)?;
            self.gathering = Some(Gathering::Scatter(Box::default(), change));
        }
        if let Some(Gathering::Scatter(scatter, most)) = &mut self.gathering {
            *most = change.max(*most);
            if !scatter.add(&self.client, command, &incoming.to_request()) {
                self.send_gathered();
            }
        }
        Ok(())
    }

    /// Outside a Cluster, the link that this client shares with others.
    fn shared_link(&mut self) -> Result<Rc<Link>, Stop> {
        let pool = self.client.pool();
        match pool.readiness(0) {
            Readiness::Ready(link) if pool.router.shape() != Shape::Unknown => Ok(link),
            Readiness::Failed(error) => Err(error.into()),
            _ => {
                self.prepare(async move { pool.any_link().await.map(drop) });
                Err(Stop::Wait)
            }
        }
    }

    fn pin(&mut self) -> Started {
        if self.is_settled() {
            let client = self.client.clone();
            self.prepare(async move { client.pinned().await.map(drop) });
        }
        Err(Stop::Wait)
    }
}
