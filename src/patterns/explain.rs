//! `LARDER EXPLAIN`: why a read of a key would hit or miss.

use std::time::Duration;

use bytes::Bytes;

use super::answer::Answer;
use super::invalidate::spell_stamp;
use super::shapes::{COMPANIONS, OneCall, Result, Rule, Target};
use super::tags::{display, required};
use crate::backend::{Call, Ledger, layout, script};
use crate::config::Rules;
use crate::metrics::Outcome;
use crate::resp::{Encode, Frame, Outbox, Protocol};
use crate::units::{Mtime, format_duration};

pub struct Explain {
    key: Bytes,
    rule: Option<Rule>,
}

impl Explain {
    pub fn new(key: Bytes, rules: &Rules) -> Self {
        let of_series = || rules.series_rule(&key).cloned().map(Rule::Series);
        Self { rule: rules.key_rule(&key).cloned().map(Rule::Key).or_else(of_series), key }
    }
}

impl OneCall for Explain {
    fn call(&self) -> Call {
        let rule = self.rule.as_ref().filter(|rule| matches!(rule, Rule::Key(_))).map(Rule::namespace);
        let mut call = Call::on(script!("explain"), &self.key, &COMPANIONS[..3], Ledger::Wanted);
        call.value("required", &required(rule, &self.key, Target::Backend));
        call
    }

    fn reply(&self, reply: Frame, protocol: Protocol, out: &mut Outbox) -> Result<Outcome> {
        let answer = Answer::new(reply)?;
        if answer.status() != b"facts" {
            return Err(answer.unexpected());
        }
        write_facts(&answer.part(0), self.rule.as_ref(), protocol, out);
        Ok(Outcome::Ok)
    }
}

fn write_facts(facts: &Frame, rule: Option<&Rule>, protocol: Protocol, out: &mut Outbox) {
    let text = |name| facts.field(name).map(|fact| fact.text().to_vec());
    let number = |name| facts.field(name).and_then(|fact| fact.integer());
    let span = |name| Some(format_duration(Duration::from_millis(number(name)?.try_into().ok()?)).into_bytes());
    let (status, reason) = verdict(facts, matches!(rule, Some(Rule::Series(_))));
    let lease = number("lease").map(|_| match (facts.field("error"), facts.field("voided")) {
        (Some(_), _) => "backing off",
        (_, Some(_)) => "held, with a void token",
        _ => "held",
    });

    let fields: [(&str, Option<Vec<u8>>); 13] = [
        ("status", Some(status.into())),
        ("reason", Some(reason.into())),
        ("holds", text("kind")),
        ("bytes", text("size")),
        ("mtime", text("mtime").and_then(|stored| Some(Mtime::from_stored(&stored)?.to_string().into()))),
        ("fresh-for", span("fresh").or(span("ttl")).filter(|_| status == "fresh")),
        ("expires-in", span("ttl")),
        ("invalidated-by", text("tag").and_then(|member| Some(display(&member)?.to_vec()))),
        ("invalidated-at", number("stamp").map(|stamp| spell_stamp(stamp).into())),
        ("lease", lease.map(Into::into)),
        ("lease-ends-in", span("lease")),
        ("load-error", text("error")),
        ("rule", rule.map(|rule| rule.namespace().label.text.as_bytes().to_vec())),
    ];
    out.array(2 * fields.len() + 2);
    for (name, value) in fields {
        out.bulk(name.as_bytes());
        out.bulk_or_null(value.as_deref(), protocol);
    }
    let tags = text("tags").unwrap_or_default();
    out.bulk(b"tags");
    let tags: Vec<_> = layout::unpack(&tags).filter_map(display).collect();
    out.array(tags.len());
    tags.iter().for_each(|tag| out.bulk(tag));
}

fn verdict(facts: &Frame, is_series: bool) -> (&'static str, &'static str) {
    let fact = |name| facts.field(name).unwrap_or_default();
    match (fact("kind").text(), fact("invalid").text()) {
        (b"nothing", _) if is_series => ("series", "it names a series, whose buckets have keys of their own"),
        (b"nothing", _) => {
            ("missing", "the key does not exist: it was never stored, or has expired or been deleted or evicted")
        }
        (kind, _) if !matches!(kind, b"string" | b"entry" | b"absence") => {
            ("wrongtype", "the key holds something that is neither a string nor larder's")
        }
        (_, b"rule") => {
            ("invalidated", "it lacks a tag of its rule, or was loaded from another URL than its rule now has")
        }
        (_, b"outdated") => ("stale", "one of its tags was outdated after its load began, and it is within STALE"),
        (_, b"in grace") => ("stale", "Redis restarted or failed over since it was stored, within outage-grace"),
        (_, b"tag") => ("invalidated", "one of its tags was invalidated after its load began"),
        (_, b"floor") => ("invalidated", "it went unread while the ledger of tags filled up and was trimmed"),
        (_, b"epoch") => {
            ("invalidated", "the ledger of tags was lost, or Redis restarted or failed over, since it was stored")
        }
        (b"absence", _) => ("absent", "the origin said that it has no such thing"),
        _ if fact("fresh").integer() == Some(0) => ("stale", "it is past its expiry, but within STALE"),
        _ if facts.field("overwritten").is_some() => {
            ("fresh", "it is valid, but was changed since MTSET wrote it, so MTGET always sends it")
        }
        _ if facts.field("mtime").is_none() => ("fresh", "it is valid, but has no mtime, so MTGET always sends it"),
        _ => ("fresh", "it is valid and has not expired"),
    }
}
