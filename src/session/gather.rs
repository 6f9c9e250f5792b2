//! Gathering larder's own commands, and those that come between them, into batches.

use std::rc::Rc;

use smallvec::SmallVec;

use super::batch::{Batch, Hits, Operation, Work};
use super::cluster::LARGEST_SHARED_REQUEST;
use super::coherence::{Change, change_by};
use super::input::{Incoming, Input};
use super::job::Running;
use super::order::{Nature, Route, Step};
use super::pipeline::{Gathering, Pipeline, Started, Stop, forwarded_on, route_of};
use crate::backend::layout::slot_of;
use crate::backend::{Readiness, Shape};
use crate::command::{Command, Execution, Handling, Keys, Replies, Rulebook};
use crate::read::{Query, Read};
use crate::resp::{Args, Encode, RequestLimits, parse_integer};

impl Pipeline {
    pub(super) fn change_by(&self, command: &Command, args: Args<'_>) -> Change {
        change_by(self.client.context.services.process.near.as_deref(), command, args)
    }

    /// Whether a `GET` or `MGET` should try the near cache. Behind a write it could not use it, so it is forwarded.
    pub(super) fn is_cached(&self, incoming: &Incoming<'_>) -> bool {
        let args = incoming.args;
        let Some(near) = &self.client.context.services.process.near else { return false };
        let may_hit = match &self.gathering {
            Some(gathering) => matches!(gathering, Gathering::Batch(_)),
            None => !self.in_flight.order().has_effects(),
        };
        let begins_pipeline = self.gathering.is_none() && !incoming.rest.is_empty();
        may_hit
            && (args.len() == 2 || args.is(0, "MGET"))
            && args.skip(1).iter().all(|key| near.covers(key))
            && incoming.raw.len() <= LARGEST_SHARED_REQUEST
            && !self.client.pin.is_held()
            && self.client.has_near_cache()
            && (!begins_pipeline || self.client.near_backoff.allows_pipeline())
    }

    /// Takes one of larder's commands, or a `GET` or `MGET` that may use the near cache.
    pub(super) fn take_own(&mut self, book: &Rc<Rulebook>, command: &Command, incoming: &Incoming<'_>) -> Started {
        if incoming.raw.len() > LARGEST_SHARED_REQUEST {
            self.wait_for(Step::ALONE)?;
            let execution = Execution::parse(book, &self.client.tenant(), command.handling, &incoming.to_request());
            let source = self.in_flight.spawn(Running::own(&self.client, execution, Replies::new()));
            self.in_flight.push(Step::ALONE, self.command(source, self.change_by(command, incoming.args)));
            return Ok(());
        }
        if self.take_hit(book, command, incoming) { Ok(()) } else { self.add_to_batch(book, command, incoming) }
    }

    /// False unless the request is a near-cache hit, with only others like it before it.
    fn take_hit(&mut self, book: &Rc<Rulebook>, command: &Command, incoming: &Incoming<'_>) -> bool {
        if let Some(gathering) = &mut self.gathering {
            let Gathering::Batch(batch) = gathering else { return false };
            let Some(hits) = batch.hits() else { return false };
            return hits.add(&hits.scope().clone().lookup(), book, command.handling, incoming);
        }
        let (client, order) = (&self.client, self.in_flight.order());
        let may_hit = command.only_reads
            && self.refusal.is_none()
            && order.may_use_copies()
            && (incoming.rest.is_empty() || client.near_backoff.allows_pipeline());
        let begin = || Hits::begin(client.tenant().near()?, book, command.handling, incoming);
        let Some((hits, route)) = may_hit.then(begin).flatten().and_then(|hits| Some((hits, self.ready_route()?)))
        else {
            return false;
        };
        if order.may_send(Step { route, nature: Nature::Copies }) {
            self.gathering =
                Some(Gathering::Batch(Box::new(Batch::of_hits(client.clone(), book.clone(), route, hits))));
        }
        self.gathering.is_some()
    }

    /// After a hit, gathers those of the same command that follow, with none of the checks that the first has passed
    /// for them. Gives their number.
    pub(super) fn hit_run(
        &mut self,
        book: &Rulebook,
        command: &Command,
        input: &mut Input,
        most: usize,
        limits: RequestLimits,
    ) -> usize {
        let Some(Gathering::Batch(batch)) = &mut self.gathering else { return 0 };
        let is_get = matches!(command.handling, Handling::Get);
        let Some(hits) = batch.hits().filter(|_| !(is_get && book.rules.has_guards())) else { return 0 };
        let scope = hits.scope().clone();
        let lookup = scope.lookup();
        // A request that begins as the one before has its command and its number of arguments.
        let mut beginning = SmallVec::<[u8; 32]>::new();
        input.take_run(most, limits, |incoming| {
            if beginning.is_empty() || !incoming.raw.starts_with(&beginning) {
                if !incoming.args.is(0, command.name) || book.check_arity(command, incoming.args).is_err() {
                    return false;
                }
                beginning = SmallVec::from_slice(&incoming.raw[..incoming.place_of(0).end]);
            }
            // Only keys under a `cache-prefix` have the copies that a `GET` looks for.
            hits.add(&lookup, book, command.handling, incoming)
        })
    }

    /// After one of larder's reads, gathers those of the same command that follow, with none of the checks that the
    /// first has passed for them. Gives their number.
    pub(super) fn read_run(
        &mut self,
        book: &Rulebook,
        command: &Command,
        input: &mut Input,
        most: usize,
        limits: RequestLimits,
    ) -> usize {
        let Some(Gathering::Batch(batch)) = &mut self.gathering else { return 0 };
        if !matches!(command.handling, Handling::Own(_)) || !command.only_reads || !batch.ends_with_a_read() {
            return 0;
        }
        input.take_run(most, limits, |incoming| {
            let args = incoming.args;
            if !args.is(0, command.name) || book.check_arity(command, args).is_err() {
                return false;
            }
            let slot = slot_of_keys(command, args, batch.route());
            let fits = batch.has_room_for(incoming.raw.len(), slot);
            let Some(Ok((read, tally))) = fits.then(|| book.read(command.handling, incoming.to_request(), slot)) else {
                return false;
            };
            batch.add(Operation::new(*command, Work::Read(read, Some(tally)), slot, Change::None), incoming.raw.len());
            true
        })
    }

    /// Lets one of Redis's commands join the batch that is being gathered, so that it need not wait for it.
    /// None if it is to be forwarded.
    pub(super) fn join_batch(
        &mut self,
        book: &Rc<Rulebook>,
        command: &Command,
        incoming: &Incoming<'_>,
    ) -> Option<Started> {
        let Some(Gathering::Batch(batch)) = &mut self.gathering else { return None };
        batch.give_up_hits();
        let is_sharded = batch.route() == Route::Shards;
        if !is_sharded && self.forward_batch() {
            return None;
        }
        let Some(Gathering::Batch(batch)) = &self.gathering else { return None };
        // These do the same inside a transaction, and lose no script.
        let is_plain = matches!(command.handling, Handling::Forward | Handling::Get | Handling::Upkeep(_))
            && (matches!(command.keys, Keys::Only | Keys::Spread | Keys::At(1))
                || matches!(command.name, "ping" | "echo"));
        let slot = slot_of_keys(command, incoming.args, batch.route());
        // In a slot of its own it runs beside the others. A run of them in one slot is better forwarded.
        let fits_shards = || {
            (command.keys == Keys::Only || incoming.args.len() == 2) && (command.only_reads || !batch.has_slot(slot))
        };
        let fits = is_plain && batch.has_room_for(incoming.raw.len(), slot) && (!is_sharded || fits_shards());
        // A `GET` that comes this way has no use for the near cache.
        let handling = if matches!(command.handling, Handling::Get) { Handling::Forward } else { command.handling };
        (fits && !self.client.pin.is_held())
            .then(|| self.add_to_batch(book, &Command { handling, ..*command }, incoming))
    }

    /// Forwards the batch if it holds only `GET`s and `MGET`s: with another command behind them, no copy would serve.
    fn forward_batch(&mut self) -> bool {
        let Some(Gathering::Batch(batch)) = &self.gathering else { return false };
        let (Some(requests), Some(link)) = (batch.forwardable(), self.client.ready_link()) else { return false };
        if !self.in_flight.order().may_send(forwarded_on(&link)) {
            return false;
        }
        link.write(|out| requests.for_each(|request| out.shared(request.raw())));
        self.client.near_backoff.note_mixed_batch();
        self.gathering = Some(Gathering::Forwarded { link, count: batch.commands(), change: Change::None });
        true
    }

    fn add_to_batch(&mut self, book: &Rc<Rulebook>, command: &Command, incoming: &Incoming<'_>) -> Started {
        let route = match &mut self.gathering {
            Some(Gathering::Batch(batch)) => {
                batch.give_up_hits();
                batch.route()
            }
            _ => self.batch_route()?,
        };
        let slot = slot_of_keys(command, incoming.args, route);
        let read = match command.handling {
            Handling::Forward if command.only_reads => Ok((Read::new(incoming.to_request(), Query::Other, slot), None)),
            handling => book.read(handling, incoming.to_request(), slot).map(|(read, tally)| (read, Some(tally))),
        };
        let step = Step { route, nature: if read.is_ok() { Nature::Reads } else { Nature::Tentative } };
        let joins =
            |batch: &Batch| batch.has_room_for(incoming.raw.len(), slot) && self.in_flight.order().may_send(step);
        if !matches!(&self.gathering, Some(Gathering::Batch(batch)) if joins(batch)) {
            self.wait_for(step)?;
            let batch = Batch::new(self.client.clone(), book.clone(), route, !incoming.rest.is_empty());
            self.gathering = Some(Gathering::Batch(Box::new(batch)));
        }
        let change = self.change_by(command, incoming.args);
        let work = match (read, command.handling) {
            (Ok((read, tally)), _) => Work::Read(read, tally),
            (Err(request), handling @ (Handling::Own(_) | Handling::Custom(_))) => {
                Work::Own(Execution::parse(book, &self.client.tenant(), handling, &request))
            }
            (Err(request), _) => Work::Write(request),
        };
        if let Some(Gathering::Batch(batch)) = &mut self.gathering {
            batch.add(Operation::new(*command, work, slot, change), incoming.raw.len());
        }
        Ok(())
    }

    fn ready_route(&self) -> Option<Route> {
        let router = Some(self.client.router()).filter(|router| router.shape() != Shape::Unknown)?;
        if router.is_sharded() {
            return Some(Route::Shards);
        }
        let Readiness::Ready(link) = self.client.pool().readiness_unless_silent(0) else { return None };
        Some(route_of(&link))
    }

    fn batch_route(&mut self) -> Result<Route, Stop> {
        let has_failed = self.refusal.take().is_some();
        if let Some(route) = self.ready_route() {
            return Ok(route);
        }
        // Without a back end the commands still run, since the proxy may grant leases by itself.
        let pool = self.client.pool();
        match pool.readiness_unless_silent(0) {
            Readiness::Ready(_) | Readiness::MustConnect if !has_failed => {
                self.prepare(async move { pool.unless_silent(&[0], pool.any_link()).await?.map(drop) });
                Err(Stop::Wait)
            }
            _ => Ok(Route::Link(0)),
        }
    }
}

/// None for a command whose keys have no one slot, which nothing may pass.
fn slot_of_keys(command: &Command, args: Args<'_>, route: Route) -> Option<u16> {
    if route != Route::Shards {
        return Some(0);
    }
    let slot = slot_of(command.first_key(args)?);
    let (first, count) = match command.keys {
        Keys::Spread => (1, args.len()),
        Keys::Counted(at) => (at + 1, parse_integer(args.at(at))?.try_into().ok()?),
        _ => return Some(slot),
    };
    args.skip(first).iter().take(count).skip(1).all(|key| slot_of(key) == slot).then_some(slot)
}
