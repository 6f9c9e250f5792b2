//! Running one of larder's commands to its reply.

use std::rc::Rc;
use std::sync::Arc;

use super::{Handling, Own, Rulebook, explain};
use crate::backend::layout::slot_of;
use crate::backend::{Call, Ledger};
use crate::config::{KeyRule, Namespace, SeriesRule};
use crate::metrics::{Counter, Outcome, Pattern};
use crate::origin::{self, Loader};
use crate::patterns::buckets::{self, BucketGet};
use crate::patterns::lease::Change;
use crate::patterns::memo::{self, MemoGet};
use crate::patterns::mtime::{self, MtGet};
use crate::patterns::{Caller, Result, quoted, tags};
use crate::resp::{Args, Encode, Frame, Outbox, Request, wrong_arity};

pub struct Executor {
    pub caller: Caller,
    pub rulebook: Rc<Rulebook>,
    pub loader: Rc<Loader>,
}

impl Executor {
    /// The request's arity has been checked.
    pub async fn run(self, handling: Handling, request: Request) -> Outbox {
        let mut out = Outbox::default();
        let mut namespace = None;
        let (pattern, outcome) = match handling {
            Handling::Own(spec) => match spec.own {
                Own::Pattern(Pattern::MemoMGet) => {
                    // It counts each key's outcome itself.
                    let outcome = Box::pin(self.memomget(request.args(), &mut out)).await;
                    (outcome.is_err().then_some(Pattern::MemoMGet), outcome)
                }
                Own::Pattern(pattern) => {
                    (Some(pattern), self.pattern(pattern, &request, &mut namespace, &mut out).await)
                }
                Own::Larder => (None, Box::pin(self.larder(request.args(), &mut out)).await),
            },
            Handling::Custom(index) => (Some(Pattern::Custom), Box::pin(self.custom(index, &request, &mut out)).await),
            _ => (None, Err(not_a_pattern())),
        };
        if let Some(pattern) = pattern {
            let label = namespace.map(|namespace| &namespace.label);
            self.caller.recorder().outcome(pattern, *outcome.as_ref().unwrap_or(&Outcome::Error), label);
        }
        // One key's value is shared as it is.
        if self.caller.wait_state.is_parked() && !matches!(pattern, Some(Pattern::MemoGet | Pattern::MtGet)) {
            out = self.caller.tenant.services.equal_replies.share(out);
        }
        outcome.map_or_else(|error| error.0.into(), |_| out)
    }

    async fn pattern<'a>(
        &'a self,
        pattern: Pattern,
        request: &Request,
        namespace: &mut Option<&'a Namespace>,
        out: &mut Outbox,
    ) -> Result<Outcome> {
        let caller = &self.caller;
        let args = request.args();
        let rules = &self.rulebook.rules;
        let (key_rule, series_rule) = match pattern {
            Pattern::MtGet | Pattern::MtSet | Pattern::MemoGet | Pattern::MemoSet => (rules.key_rule(args.at(1)), None),
            Pattern::BucketGet | Pattern::BucketSet | Pattern::BucketDel => (None, rules.series_rule(args.at(1))),
            _ => (None, None),
        };
        *namespace = key_rule.map(|rule| &rule.namespace).or(series_rule.map(|rule| &rule.namespace));
        if matches!(pattern, Pattern::MtGet | Pattern::MemoGet | Pattern::BucketGet) {
            caller.recorder().key(args.at(1));
        }
        // Each is boxed, so that a command's future is no larger than that command needs.
        match pattern {
            Pattern::MtGet => Box::pin(self.mtget(args, key_rule, out)).await,
            Pattern::MemoGet => Box::pin(self.memoget(args, key_rule, out)).await,
            Pattern::BucketGet => Box::pin(self.bucketget(args, series_rule, out)).await,
            Pattern::MtSet => Box::pin(mtime::set(caller, request, key_rule.map(Arc::as_ref), out)).await,
            Pattern::MemoSet => Box::pin(memo::set(caller, request, key_rule.map(Arc::as_ref), out)).await,
            Pattern::LeaseRenew => Box::pin(Change::parse_renewal(args)?.reply(caller, args, out)).await,
            Pattern::LeaseAbort => Box::pin(Change::parse_abort(args)?.reply(caller, args, out)).await,
            Pattern::Invalidate => Box::pin(tags::invalidate(caller, args, out)).await,
            Pattern::TagStamp => Box::pin(tags::stamp(caller, args, out)).await,
            Pattern::BucketSet => Box::pin(buckets::set(caller, request, series_rule.map(Arc::as_ref), out)).await,
            Pattern::BucketDel => Box::pin(buckets::delete(caller, args, out)).await,
            Pattern::MemoMGet | Pattern::CachedGet | Pattern::Outdate | Pattern::Custom => Err(not_a_pattern()),
        }
    }

    async fn mtget(&self, args: Args<'_>, rule: Option<&Arc<KeyRule>>, out: &mut Outbox) -> Result<Outcome> {
        let caller = &self.caller;
        let read = MtGet::parse(args)?;
        let (found, loaded) = match rule.filter(|rule| rule.namespace.origin.is_some()) {
            Some(rule) => Box::pin(origin::keys::get_with_mtime(&self.loader, caller, &read, rule)).await?,
            None => (read.read(caller).await?.filter(|value| !value.stale), false),
        };
        let (outcome, spared) = read.since.reply(found.as_ref(), caller.protocol, out);
        caller.recorder().add(Counter::BytesSaved, spared as u64);
        Ok(counted(outcome, loaded))
    }

    async fn memoget(&self, args: Args<'_>, rule: Option<&Arc<KeyRule>>, out: &mut Outbox) -> Result<Outcome> {
        let caller = &self.caller;
        let read = MemoGet::parse(args, rule.map(Arc::as_ref))?;
        let (look, loaded) = match rule.filter(|rule| rule.namespace.origin.is_some()) {
            Some(rule) => Box::pin(origin::keys::get(&self.loader, caller, &read, rule)).await?,
            None => (read.look(caller, caller.deadline(read.wait)).await?, false),
        };
        Ok(counted(look.reply(caller.protocol, out), loaded))
    }

    async fn bucketget(&self, args: Args<'_>, rule: Option<&Arc<SeriesRule>>, out: &mut Outbox) -> Result<Outcome> {
        let caller = &self.caller;
        let read = BucketGet::parse(args, rule.map(Arc::as_ref))?;
        let (coverage, loaded) = match rule.filter(|rule| rule.namespace.origin.is_some()) {
            Some(rule) => Box::pin(origin::series::get(&self.loader, caller, &read, rule)).await?,
            None => (read.look(caller, caller.deadline(read.wait)).await?, false),
        };
        Ok(counted(read.reply(&coverage, caller.protocol, out), loaded))
    }

    async fn custom(&self, index: usize, request: &Request, out: &mut Outbox) -> Result<Outcome> {
        let args = request.args().skip(1);
        let keys = self.rulebook.rules.commands[index].keys;
        let slot = if keys == 0 { 0 } else { slot_of(args.at(0)) };
        let mut call = Call::new(self.rulebook.scripts[index].clone(), slot, Ledger::Unused);
        for (position, arg) in args.iter().enumerate() {
            if position < keys {
                call.key(arg)
            } else {
                call.unnamed(&request.share(arg))
            };
        }
        out.shared(&self.caller.run_once(&call.into()).await?.0);
        Ok(Outcome::Ok)
    }

    async fn larder(&self, args: Args<'_>, out: &mut Outbox) -> Result<Outcome> {
        if args.is(1, "HELP") {
            let lines = [
                "LARDER <subcommand>. Subcommands are:",
                "EXPLAIN <key>",
                "    Say why a read of the key would hit or miss.",
            ];
            out.array(lines.len());
            lines.iter().for_each(|line| out.simple(line.as_bytes()));
        } else if !args.is(1, "EXPLAIN") {
            return Err(Frame::from_error(format!("ERR unknown subcommand {}. Try LARDER HELP.", quoted(args.at(1)))));
        } else if args.len() != 3 {
            return Err(wrong_arity("larder|explain"));
        } else {
            explain::explain(&self.caller, args.at(2), &self.rulebook.rules, out).await?;
        }
        Ok(Outcome::Ok)
    }
}

/// The caller that had to load counts as a miss, whatever it is told.
pub(super) fn counted(outcome: Outcome, loaded: bool) -> Outcome {
    if loaded && outcome != Outcome::Absent { Outcome::Miss } else { outcome }
}

fn not_a_pattern() -> Frame {
    Frame::from_error("ERR this command is not one of larder's own")
}
