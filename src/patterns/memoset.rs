//! `MEMOSET`, and the two ways in which a load from an origin ends.

use std::sync::Arc;

use bytes::Bytes;

use super::arguments::Options;
use super::new_value::NewValue;
use super::shapes::{COMPANIONS, Ended, Ending, Lease, Loaded, Result, Rule, Target, Verdict};
use super::tags::with_source;
use super::token::Token;
use crate::backend::{Call, Ledger, Operation, script};
use crate::config::{KeyRule, Limits};
use crate::metrics::Outcome;
use crate::resp::Request;

pub struct MemoSet {
    lease: Lease,
    value: NewValue,
    /// Set for what larder has loaded: what the origin said, for a conditional request.
    validators: Option<Bytes>,
}

impl MemoSet {
    pub fn parse(request: &Request, rule: Option<&Arc<KeyRule>>, limits: &Limits) -> Result<Self> {
        let args = request.args();
        let options = Options::new(args.skip(4), &["EX", "PX", "JITTER", "STALE", "MTIME", "TAG"]);
        let (value, _) = NewValue::parse(request, args.at(3), options, rule.map(Arc::as_ref), limits)?;
        Token::parse_or_star(args.at(2))?;
        let (name, token) = (request.share(args.at(1)), request.share(args.at(2)));
        Ok(Self { lease: Lease { name, token, rule: rule.cloned().map(Rule::Key) }, value, validators: None })
    }

    pub fn from_origin(lease: Lease, value: NewValue, validators: Bytes) -> Self {
        Self { lease, value, validators: Some(validators) }
    }
}

impl Ending for MemoSet {
    fn lease(&self) -> &Lease {
        &self.lease
    }

    fn call(&self, target: Target) -> Call {
        let value = match target {
            Target::Backend => &self.value,
            Target::StandIn { grace, .. } if !grace.is_zero() => &self.value.kept_for(grace),
            Target::StandIn { .. } => return call_to_keep_nothing(&self.lease, 0, &Bytes::new(), false),
        };
        let mut call = Call::on(Operation::MemoSet, &self.lease.name, COMPANIONS, Ledger::Wanted);
        value.add_to(&mut call, self.validators.as_ref().and(source_of(&self.lease)), target);
        value.add_mtime_to(call.value("token", &self.lease.token));
        call.text("validators", self.validators.as_deref().unwrap_or_default());
        call
    }

    fn result(&self, _: &Ended) -> Option<Loaded> {
        Some(Loaded::Value(self.value.bytes.clone()))
    }

    fn keeps_its_result(&self) -> bool {
        true
    }

    fn reply(&self, ended: &Ended) -> (i64, Outcome) {
        if ended.verdict == Verdict::Unstored { (0, Outcome::Refused) } else { (1, Outcome::Stored) }
    }
}

/// An origin has no such thing, or a value that may not be kept. Any older value is dropped.
pub struct KeepNothing {
    pub lease: Lease,
    pub result: Loaded,
    /// For how many milliseconds it is noted that there is no such thing.
    pub ttl: i64,
    pub tags: Bytes,
}

impl Ending for KeepNothing {
    fn lease(&self) -> &Lease {
        &self.lease
    }

    fn call(&self, target: Target) -> Call {
        let ttl = if target == Target::Backend { self.ttl } else { 0 };
        let tags = with_source(&self.tags, source_of(&self.lease), target);
        call_to_keep_nothing(&self.lease, ttl, &tags, self.result == Loaded::Absent)
    }

    fn result(&self, _: &Ended) -> Option<Loaded> {
        Some(self.result.clone())
    }

    fn reply(&self, _: &Ended) -> (i64, Outcome) {
        (0, Outcome::Absent)
    }
}

fn source_of(lease: &Lease) -> Option<&[u8]> {
    lease.rule.as_ref()?.namespace().source()
}

fn call_to_keep_nothing(lease: &Lease, ttl: i64, tags: &Bytes, is_absent: bool) -> Call {
    let mut call = Call::on(script!("absence"), &lease.name, COMPANIONS, Ledger::Wanted);
    call.number("ttl", ttl).tags(tags).value("token", &lease.token).flag("is_absent", is_absent);
    call
}
