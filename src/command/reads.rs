//! larder's commands as reads that may need no script.

use std::rc::Rc;
use std::sync::Arc;

use super::{Handling, Own, Rulebook};
use crate::backend::Call;
use crate::config::Namespace;
use crate::metrics::{Outcome, Pattern, Recorder};
use crate::patterns::buckets::BucketGet;
use crate::patterns::memo::MemoGet;
use crate::patterns::memo_many;
use crate::patterns::mtime::MtGet;
use crate::read::{Query, Read};
use crate::resp::Args;

/// What a read's outcome is counted under.
#[derive(Clone, Copy)]
pub struct Tally {
    pattern: Pattern,
    /// The id of its rule's label.
    rule: Option<usize>,
}

impl Rulebook {
    /// None for a command that always needs its pattern, if only to word an error.
    pub fn query(&self, handling: Handling, args: Args<'_>) -> Option<(Query, Tally)> {
        let pattern = match handling {
            Handling::Own(spec) if let Own::Pattern(pattern) = spec.own => pattern,
            Handling::Get => Pattern::CachedGet,
            _ => return None,
        };
        let (query, namespace): (_, Option<&Namespace>) = match pattern {
            Pattern::MtGet => {
                let namespace = self.rules.key_rule(args.at(1)).map(|rule| &rule.namespace);
                let loads = namespace.is_some_and(|namespace| namespace.origin.is_some());
                (Query::Modified { since: MtGet::parse(args).ok()?.since, loads }, namespace)
            }
            Pattern::MemoGet => {
                let rule = self.rules.key_rule(args.at(1)).map(Arc::as_ref);
                MemoGet::parse(args, rule).ok()?;
                (Query::Memo, rule.map(|rule| &rule.namespace))
            }
            Pattern::MemoMGet => (Query::MemoMany(memo_many::parse(args).ok()?.0.len()), None),
            Pattern::BucketGet => {
                let rule = self.rules.series_rule(args.at(1)).map(Arc::as_ref);
                (Query::buckets(BucketGet::parse(args, rule).ok()?)?, rule.map(|rule| &rule.namespace))
            }
            Pattern::CachedGet if args.is(0, "GET") => (Query::Get, None),
            Pattern::CachedGet => (Query::MultiGet, None),
            _ => return None,
        };
        Some((query, Tally { pattern, rule: namespace.map(|namespace| self.remember(&namespace.label)) }))
    }

    /// The first call that a read's pattern would make. None if only the pattern can take its reply.
    pub fn first_call(&self, read: &Read) -> Option<Rc<Call>> {
        let args = read.request.args();
        match read.query {
            Query::Modified { since, .. } => Some(MtGet { key: args.at(1), since }.call_in(read.slot?)),
            Query::Memo => Some(MemoGet::parse(args, self.rules.key_rule(args.at(1)).map(Arc::as_ref)).ok()?.call()),
            _ => None,
        }
    }

    pub fn count(&self, read: &Read, tally: Tally, outcome: Outcome, recorder: &Recorder) {
        let args = read.request.args();
        if let Query::MemoMany(count) = read.query {
            for key in args.skip(memo_many::FIRST_KEY).iter().take(count) {
                recorder.key(key);
                recorder.outcome(tally.pattern, outcome, self.rules.key_rule(key).map(|rule| &rule.namespace.label));
            }
            return;
        }
        recorder.key(args.at(1));
        let labels = self.labels.borrow();
        recorder.outcome(tally.pattern, outcome, tally.rule.and_then(|id| labels[id].as_ref()));
    }
}
