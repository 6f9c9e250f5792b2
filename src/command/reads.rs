//! larder's commands as reads that may need no script.

use std::rc::Rc;

use super::catalog::Own;
use super::rulebook::Rulebook;
use super::table::Handling;
use crate::backend::Call;
use crate::config::Namespace;
use crate::metrics::{Outcome, Pattern, Recorder};
use crate::near::{Kind, Lookup};
use crate::patterns::buckets::BucketGet;
use crate::patterns::mtget::MtGet;
use crate::patterns::tags::required;
use crate::patterns::{Result, Target, memoget};
use crate::read::{Hit, Query, Read, Stage};
use crate::resp::{Args, Frame, Request};
use crate::stored::Labels;

/// What a read's outcome is counted under.
#[derive(Clone, Copy)]
pub struct Tally {
    pub pattern: Pattern,
    /// The id of its rule's label.
    rule: Option<usize>,
}

impl Rulebook {
    /// Gives the request back for a command that is no such read, or has an error to word.
    #[inline]
    pub fn read(
        &self,
        handling: Handling,
        request: Request,
        slot: Option<u16>,
    ) -> std::result::Result<(Read, Tally), Request> {
        let Some(pattern) = pattern_read_by(handling) else { return Err(request) };
        let Ok(query) = self.query(handling, &request) else { return Err(request) };
        let mut read = Read::new(request, query, slot);
        let rule = self.namespace_of(pattern, read.request.args().at(1));
        match &mut read.query {
            Query::MtGet { loads, .. } => *loads = rule.is_some_and(|rule| rule.origin.is_some()),
            Query::BucketGet(range) if range.grid().count() == 0 => read.stage = Stage::NeedsScript,
            _ => {}
        }
        match read.query {
            Query::MemoMGet(count, _) => (0..count).for_each(|position| {
                let rule = self.namespace_of(Pattern::MemoGet, read.query.key(read.request.args(), position));
                require(&mut read, Some(position), rule);
            }),
            _ => require(&mut read, None, rule),
        }
        Ok((read, Tally { pattern, rule: rule.map(|rule| self.remember(&rule.label)) }))
    }

    /// Gives `keep` the command as a hit, if it reads one key, of which the near cache has a copy that meets its rule.
    #[inline(always)]
    pub fn hit<T>(
        &self,
        lookup: &Lookup<'_>,
        handling: Handling,
        args: Args<'_>,
        keep: impl FnOnce(Hit, Tally) -> T,
    ) -> Option<T> {
        let (pattern, key) = (pattern_read_by(handling)?, args.get(1)?);
        let kind = match pattern {
            Pattern::MtGet | Pattern::MemoGet => Kind::Value,
            Pattern::CachedGet if args.len() == 2 && args.is(0, "GET") => Kind::Get,
            _ => return None,
        };
        let copy = lookup.find(kind, key)?;
        let (mut tally, mut loads) = (Tally { pattern, rule: None }, false);
        if let Some(rule) = self.namespace_of(pattern, key) {
            copy.meets(rule.serial, || Labels::new(&required(Some(rule), key, Target::Backend))).then_some(())?;
            (tally.rule, loads) = (Some(self.remember(&rule.label)), rule.origin.is_some());
        }
        let copy = copy.clone();
        let query = match pattern {
            Pattern::MtGet => Query::MtGet { mtget: MtGet::parse(args).ok()?, loads },
            Pattern::MemoGet => Query::MemoGet(memoget::parse_one(args).ok()?),
            _ => Query::Get,
        };
        Some(keep(Hit::new(query, copy), tally))
    }

    pub(super) fn query(&self, handling: Handling, request: &Request) -> Result<Query> {
        let args = request.args();
        Ok(match if let Handling::Own(spec) = handling { Some(spec.own) } else { None } {
            Some(Own::Pattern(Pattern::MtGet)) => Query::MtGet { mtget: MtGet::parse(args)?, loads: false },
            Some(Own::Pattern(Pattern::MemoGet)) => Query::MemoGet(memoget::parse_one(args)?),
            Some(Own::Pattern(Pattern::MemoMGet)) => {
                memoget::parse_many(args).map(|(keys, options)| Query::MemoMGet(keys.len(), options))?
            }
            Some(Own::Pattern(Pattern::BucketGet)) => {
                Query::BucketGet(Rc::new(BucketGet::parse(request, self.rules.series_rule(args.at(1)))?))
            }
            Some(_) => return Err(Frame::default()),
            None if args.is(0, "GET") => Query::Get,
            None => Query::MultiGet,
        })
    }

    /// The call of an `MTGET` that one call is sure to settle.
    pub fn only_call(&self, read: &Read) -> Option<Call> {
        let (Query::MtGet { mtget, loads: false }, key) = (&read.query, read.request.args().at(1)) else { return None };
        Some(mtget.call(key, self.namespace_of(Pattern::MtGet, key)))
    }

    pub fn count(&self, read: &Read, tally: Tally, outcome: Outcome, recorder: &Recorder) {
        let args = read.request.args();
        if let Query::MemoMGet(count, _) = read.query {
            for key in args.skip(memoget::FIRST_KEY).iter().take(count) {
                recorder.key(key);
                recorder.outcome(tally.pattern, outcome, self.rules.key_rule(key).map(|rule| &rule.namespace.label));
            }
            return;
        }
        self.count_key(args.at(1), tally, outcome, recorder);
    }

    #[inline(always)]
    pub fn count_key(&self, key: &[u8], tally: Tally, outcome: Outcome, recorder: &Recorder) {
        recorder.key(key);
        self.with_label(tally.rule, |label| recorder.outcome(tally.pattern, outcome, label));
    }
}

#[inline]
fn pattern_read_by(handling: Handling) -> Option<Pattern> {
    match handling {
        Handling::Own(spec) if let (Own::Pattern(pattern), false) = (spec.own, spec.writes) => Some(pattern),
        Handling::Get => Some(Pattern::CachedGet),
        _ => None,
    }
}

/// Of the key at `position`, or of all.
fn require(read: &mut Read, position: Option<usize>, rule: Option<&Namespace>) {
    if rule.is_some_and(|rule| rule.has_tags() || rule.source().is_some()) {
        let name = read.query.key(read.request.args(), position.unwrap_or(0));
        read.require(position, &required(rule, name, Target::Backend));
    }
}
