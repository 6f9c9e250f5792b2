//! One of larder's commands, from its request to its reply.
//!
//! It is parsed once. A batch or a transaction may send its first `calls` with those of other commands, and `finish`
//! takes it from there. Without their replies, `finish` sends them itself.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use smallvec::SmallVec;

use super::catalog::Own;
use super::keys::Executor;
use super::memomget::MemoMGet;
use super::rulebook::Rulebook;
use super::table::Handling;
use crate::backend::layout::slot_of;
use crate::backend::{Call, Ledger};
use crate::config::{KeyRule, RuleLabel};
use crate::leasing::{Asked, Store, outage};
use crate::loads::Looking;
use crate::metrics::{Outcome, Pattern};
use crate::patterns::buckets::{BucketDel, BucketGet, BucketSet};
use crate::patterns::explain::Explain;
use crate::patterns::invalidate::{Effect, Invalidation, TagStamp};
use crate::patterns::lease::LeaseChange;
use crate::patterns::memoget::MemoGet;
use crate::patterns::memoset::MemoSet;
use crate::patterns::mtget::MtGet;
use crate::patterns::mtset::MtSet;
use crate::patterns::{Ended, Ending, Lookup, OneCall, Result, quoted};
use crate::read::{Query, Read, Stage};
use crate::resp::{Encode, Frame, Outbox, Protocol, Request, wrong_arity};
use crate::tenant::Tenant;

/// Room for a triple with a token.
const EXPECTED_REPLY_SIZE: usize = 128;

/// One for each of a command's calls, or none.
pub type Replies = SmallVec<[Frame; 1]>;

enum Action {
    /// Needs no back end.
    Reply(Frame),
    OneCall(Box<dyn OneCall>),
    Invalidate(Invalidation),
    /// With the load's end, once that has begun.
    End(Box<dyn Ending>, Option<Box<Store>>),
    Renew(Box<LeaseChange>),
    Custom(Box<Call>),
    MtGet(Bytes, Box<MtGet>, Option<Arc<KeyRule>>),
    /// With its look, if it has missed and is the first to ask.
    MemoGet(Rc<MemoGet>, Option<Box<Looking>>),
    MemoMGet(Box<MemoMGet>),
    BucketGet(Rc<BucketGet>),
}

pub struct Execution {
    action: Action,
    /// What its outcome is counted under.
    pattern: Option<Pattern>,
    label: Option<RuleLabel>,
    /// No call of it was sent before this.
    began: Instant,
    size: usize,
}

impl Execution {
    /// The request's arity has been checked.
    pub fn parse(book: &Rulebook, tenant: &Tenant, handling: Handling, request: &Request) -> Self {
        let pattern = match handling {
            Handling::Own(spec) if let Own::Pattern(pattern) = spec.own => Some(pattern),
            Handling::Custom(_) => Some(Pattern::Custom),
            _ => None,
        };
        let action = match (handling, pattern) {
            (Handling::Custom(index), _) => Ok(Action::Custom(Box::new(custom_call(book, index, request)))),
            (_, Some(Pattern::MtGet | Pattern::MemoGet | Pattern::MemoMGet | Pattern::BucketGet)) => {
                book.query(handling, request).map(|query| read_action(book, request, &query, |_| None))
            }
            (_, Some(pattern)) => parse_action(book, tenant, pattern, request),
            (_, None) => parse_larder(book, request),
        };
        Self::new(book, tenant, pattern, request, action.unwrap_or_else(Action::Reply))
    }

    /// A read that plain commands did not settle.
    pub fn of_read(book: &Rulebook, tenant: &Tenant, pattern: Pattern, read: &Read) -> Self {
        let mut action = read_action(book, &read.request, &read.query, |position| read.hit(position));
        if let (Action::MemoGet(memoget, looking), Stage::NeedsScript) = (&mut action, &read.stage) {
            *looking = tenant.services.process.loads.begin_look(tenant.name_of(memoget.name())).map(Box::new);
        }
        Self::new(book, tenant, Some(pattern), &read.request, action)
    }

    fn new(book: &Rulebook, tenant: &Tenant, pattern: Option<Pattern>, request: &Request, action: Action) -> Self {
        let name = request.args().at(1);
        if matches!(action, Action::MtGet(..) | Action::MemoGet(..) | Action::BucketGet(_)) {
            tenant.recorder().key(name);
        }
        let label = pattern.and_then(|pattern| book.namespace_of(pattern, name)).map(|rule| rule.label.clone());
        Self { action, pattern, label, began: Instant::now(), size: request.raw().len() }
    }

    /// Its first call, for a batch to send at once. None if it must do its own sending.
    pub fn call(&mut self, tenant: &Tenant) -> Option<Call> {
        match &mut self.action {
            Action::End(ending, store) => _ = store.get_or_insert_with(|| Box::new(Store::begin(tenant, &**ending))),
            // Its lease takes a second call, which the commands behind it must not pass.
            Action::MemoGet(read, _) if read.namespace().is_some_and(|rule| rule.max_loads.is_some()) => return None,
            Action::BucketGet(read) if read.namespace().is_some_and(|rule| rule.max_loads.is_some()) => return None,
            Action::MemoMGet(_) => return None,
            _ => {}
        }
        self.calls().pop()
    }

    /// Its first calls, as a transaction queues them.
    pub fn calls(&self) -> SmallVec<[Call; 1]> {
        let call = match &self.action {
            Action::Reply(_) => None,
            Action::OneCall(command) => Some(command.call()),
            Action::Invalidate(invalidation) => Some(invalidation.call()),
            Action::End(ending, _) => Store::call(&**ending),
            Action::Renew(renewal) => Store::call(&**renewal),
            Action::Custom(call) => Some(Call::clone(call)),
            Action::MtGet(key, mtget, rule) => Some(mtget.call(key, rule.as_ref().map(|rule| &rule.namespace))),
            Action::MemoGet(read, _) => Some(Asked::call(&**read)),
            Action::MemoMGet(many) => return many.lookups().map(|read| Asked::call(&**read)).collect(),
            Action::BucketGet(read) => Some(Asked::call(&**read)),
        };
        call.into_iter().collect()
    }

    /// Of its request, which it keeps in memory.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Call if it has failed with `error` and will not be finished.
    pub fn fail(self, tenant: &Rc<Tenant>, error: &Frame) {
        if let Action::Invalidate(invalidation) = self.action {
            tenant.owe(&invalidation, error);
            let tenant = tenant.clone();
            tokio::task::spawn_local(async move { outage::end_grace_of_tags(&tenant, &invalidation).await });
        }
    }

    /// Gives its reply, unless the reply to its `call` leaves something to send or to wait for.
    pub fn finish_at_once(&mut self, tenant: &Tenant, protocol: Protocol, reply: &Frame) -> Option<Outbox> {
        let mut out = Outbox::default();
        let outcome = match &mut self.action {
            Action::End(ending, store)
                if ending.lease().rule.as_ref().is_none_or(|rule| rule.namespace().max_loads.is_none()) =>
            {
                let ended = Ended::read(reply.clone()).ok()?;
                store.take()?.tell_waiters(tenant, &**ending, &ended);
                Ok(reply_ended(&**ending, &ended, &mut out))
            }
            Action::Invalidate(_) if outage::has_grace_now(&tenant.services) => return None,
            Action::OneCall(_) | Action::Invalidate(_) | Action::Custom(_) => {
                self.reply_to(tenant, protocol, reply.clone(), &mut out)
            }
            _ => return None,
        };
        Some(self.conclude(tenant, outcome, out))
    }

    pub async fn finish(mut self, executor: Executor, replies: Replies) -> Outbox {
        let (tenant, mut out) = (&executor.caller.tenant, Outbox::default());
        out.reserve(EXPECTED_REPLY_SIZE);
        let outcome = self.run(&executor, replies, &mut out).await;
        // One key's value is shared as it is.
        if executor.caller.wait_state.is_parked() && matches!(self.action, Action::MemoMGet(_) | Action::BucketGet(_)) {
            out = tenant.services.equal_replies.share(out);
        }
        self.conclude(tenant, outcome, out)
    }

    fn conclude(&self, tenant: &Tenant, outcome: Result<Outcome>, out: Outbox) -> Outbox {
        // A `MEMOMGET` has counted each key's outcome.
        if let Some(pattern) = self.pattern.filter(|_| outcome.is_err() || !matches!(self.action, Action::MemoMGet(_)))
        {
            tenant.recorder().outcome(pattern, *outcome.as_ref().unwrap_or(&Outcome::Error), self.label.as_ref());
        }
        outcome.map_or_else(|error| error.0.into(), |_| out)
    }

    /// What may wait or call again is boxed, so that the future of a command that does neither is small.
    async fn run(&mut self, executor: &Executor, replies: Replies, out: &mut Outbox) -> Result<Outcome> {
        let (caller, at) = (&executor.caller, self.began);
        let (tenant, protocol) = (&caller.tenant, caller.protocol);
        let mut asked = replies.into_iter().map(|reply| Asked { reply, at });
        match &mut self.action {
            Action::MemoGet(read, looking) => {
                return Box::pin(executor.memoget(read.clone(), asked.next(), looking.take().map(|it| *it), out)).await;
            }
            Action::MemoMGet(many) => return Box::pin(many.run(executor, asked.collect(), out)).await,
            Action::BucketGet(read) => return Box::pin(executor.bucketget(read, asked.next(), out)).await,
            Action::End(ending, store) => {
                let store = store.take().map_or_else(|| Store::begin(tenant, &**ending), |store| *store);
                let store = if caller.is_in_transaction { store.after_transaction() } else { store };
                let ended =
                    Box::pin(store.finish(tenant, protocol, &**ending, asked.next().map(|it| it.reply))).await?;
                return Ok(reply_ended(&**ending, &ended, out));
            }
            Action::Renew(renewal) => {
                let ended = Box::pin(caller.renew(renewal, asked.next().map(|it| it.reply))).await?;
                return Ok(reply_ended(&**renewal, &ended, out));
            }
            _ => {}
        }
        let reply = match (asked.next(), &self.action) {
            (Some(Asked { reply, .. }), _) => reply,
            (None, Action::Reply(reply)) => reply.clone(),
            (None, _) => Box::pin(async { caller.run(self.calls().swap_remove(0)).await }).await,
        };
        match &self.action {
            Action::MtGet(key, mtget, rule) => {
                return Box::pin(executor.mtget(key, **mtget, rule.as_ref(), reply, out)).await;
            }
            Action::Invalidate(invalidation) => Box::pin(outage::end_grace_of_tags(tenant, invalidation)).await,
            _ => {}
        }
        self.reply_to(tenant, protocol, reply, out)
    }

    /// For a command that one call settles.
    fn reply_to(&self, tenant: &Tenant, protocol: Protocol, reply: Frame, out: &mut Outbox) -> Result<Outcome> {
        match &self.action {
            Action::OneCall(command) => command.reply(reply.ok()?, protocol, out),
            Action::Invalidate(invalidation) => {
                invalidation.reply(reply.ok().inspect_err(|error| tenant.owe(invalidation, error))?, protocol, out)
            }
            _ => reply.ok().map(|reply| out.shared(&reply.0)).map(|()| Outcome::Ok),
        }
    }
}

fn reply_ended(ending: &dyn Ending, ended: &Ended, out: &mut Outbox) -> Outcome {
    let (number, outcome) = ending.reply(ended);
    out.integer(number);
    outcome
}

/// `hit` gives the value that is already known for the key at a position.
fn read_action(book: &Rulebook, request: &Request, query: &Query, hit: impl Fn(usize) -> Option<Bytes>) -> Action {
    let key = |position| request.share(query.key(request.args(), position));
    let rule = |position| book.rules.key_rule(query.key(request.args(), position));
    match query {
        Query::MtGet { mtget, .. } => Action::MtGet(key(0), Box::new(*mtget), rule(0).cloned()),
        Query::MemoGet(options) => Action::MemoGet(MemoGet::new(key(0), *options, rule(0)).into(), None),
        Query::MemoMGet(count, options) => {
            let reads =
                (0..*count).map(|position| (MemoGet::new(key(position), *options, rule(position)), hit(position)));
            Action::MemoMGet(Box::new(MemoMGet::new(reads)))
        }
        Query::BucketGet(read) => Action::BucketGet(read.clone()),
        Query::Get | Query::MultiGet | Query::Other => Action::Reply(not_its_own()),
    }
}

fn parse_action(book: &Rulebook, tenant: &Tenant, pattern: Pattern, request: &Request) -> Result<Action> {
    let (args, rules, limits) = (request.args(), &*book.rules, &tenant.services.limits);
    let (key_rule, series_rule) = (|| rules.key_rule(args.at(1)), || rules.series_rule(args.at(1)));
    let invalidation = |effect| Invalidation::new(effect, args.skip(1).iter(), tenant.services.ledger_bound());
    Ok(match pattern {
        Pattern::MtSet => {
            tenant.services.process.recent_stores.add(args.at(1));
            Action::OneCall(Box::new(MtSet::parse(request, key_rule().map(Arc::as_ref), limits)?))
        }
        Pattern::MemoSet => Action::End(Box::new(MemoSet::parse(request, key_rule(), limits)?), None),
        Pattern::LeaseRenew => Action::Renew(Box::new(LeaseChange::parse_renewal(request, rules)?)),
        Pattern::LeaseAbort => Action::End(Box::new(LeaseChange::parse_abort(request, rules)?), None),
        Pattern::Invalidate => Action::Invalidate(invalidation(Effect::Invalidate)),
        Pattern::Outdate => Action::Invalidate(invalidation(Effect::Outdate)),
        Pattern::TagStamp => Action::OneCall(Box::new(TagStamp::new(args.at(1)))),
        Pattern::BucketSet => Action::End(Box::new(BucketSet::parse(request, series_rule(), limits)?), None),
        Pattern::BucketDel => Action::OneCall(Box::new(BucketDel::parse(request, series_rule().map(Arc::as_ref))?)),
        _ => return Err(not_its_own()),
    })
}

fn parse_larder(book: &Rulebook, request: &Request) -> Result<Action> {
    const HELP: [&str; 3] =
        ["LARDER <subcommand>. Subcommands are:", "EXPLAIN <key>", "    Say why a read of the key would hit or miss."];
    let args = request.args();
    if args.is(1, "HELP") {
        Ok(Action::Reply(Frame::build(|out| {
            out.array(HELP.len());
            HELP.iter().for_each(|line| out.simple(line.as_bytes()));
        })))
    } else if !args.is(1, "EXPLAIN") {
        Err(Frame::from_error(format!("ERR unknown subcommand {}. Try LARDER HELP.", quoted(args.at(1)))))
    } else if args.len() != 3 {
        Err(wrong_arity("larder|explain"))
    } else {
        Ok(Action::OneCall(Box::new(Explain::new(request.share(args.at(2)), &book.rules))))
    }
}

fn custom_call(book: &Rulebook, index: usize, request: &Request) -> Call {
    let (args, keys) = (request.args().skip(1), book.rules.commands[index].keys);
    let mut call = Call::new(book.script(index), if keys == 0 { 0 } else { slot_of(args.at(0)) }, Ledger::Unused);
    args.iter().take(keys).for_each(|key| _ = call.key(key));
    args.skip(keys).iter().for_each(|arg| _ = call.unnamed(&request.share(arg)));
    call
}

fn not_its_own() -> Frame {
    Frame::from_error("ERR this command is not one of larder's own")
}
