//! `LARDER EXPLAIN`: why a read of a key would hit or miss.

use std::time::Duration;

use crate::backend::{Call, Ledger, layout, script};
use crate::config::Rules;
use crate::patterns::tags::{display, spell_stamp};
use crate::patterns::{COMPANIONS, Caller, Result};
use crate::resp::{Encode, Frame, Outbox};
use crate::units::{Mtime, format_duration};

pub async fn explain(caller: &Caller, key: &[u8], rules: &Rules, out: &mut Outbox) -> Result<()> {
    let mut call = Call::on(script!("explain"), key, COMPANIONS, Ledger::Wanted);
    call.may_start_ledger = false;
    let mut answer = caller.run(&call.into()).await?;
    if answer.status() != b"facts" {
        return Err(answer.unexpected());
    }
    let facts = answer.rest.take_one();
    let text = |name| facts.field(name).map(|fact| fact.text().to_vec());
    let number = |name| facts.field(name).and_then(|fact| fact.integer());
    let span = |name| Some(format_duration(Duration::from_millis(number(name)?.try_into().ok()?)).into_bytes());
    let key_rule = rules.key_rule(key).map(|rule| &rule.namespace);
    let series_rule = rules.series_rule(key).filter(|_| key_rule.is_none()).map(|rule| &rule.namespace);
    let (status, reason) = verdict(&facts, series_rule.is_some());
    let lease = number("lease").map(|_| match (facts.field("error"), facts.field("voided")) {
        (Some(_), _) => "backing off",
        (_, Some(_)) => "held, with a void token",
        _ => "held",
    });

    let fields: [(&str, Option<Vec<u8>>); 13] = [
        ("status", Some(status.into())),
        ("reason", Some(reason.into())),
        ("holds", text("type").or(text("kind"))),
        ("bytes", text("size")),
        ("mtime", text("mtime").and_then(|stored| Some(Mtime::from_stored(&stored)?.to_string().into()))),
        ("fresh-for", span("fresh").or(span("ttl")).filter(|_| status == "fresh")),
        ("expires-in", span("ttl")),
        ("invalidated-by", text("tag").map(|member| display(&member).to_vec())),
        ("invalidated-at", number("stamp").map(|stamp| spell_stamp(stamp).into())),
        ("lease", lease.map(Into::into)),
        ("lease-ends-in", span("lease")),
        ("load-error", text("error")),
        ("rule", key_rule.or(series_rule).map(|rule| rule.label.text.as_bytes().to_vec())),
    ];
    out.array(2 * fields.len() + 2);
    for (name, value) in fields {
        out.bulk(name.as_bytes());
        out.bulk_or_null(value.as_deref(), caller.protocol);
    }
    let tags = text("tags").unwrap_or_default();
    out.bulk(b"tags");
    out.array(layout::unpack(&tags).count());
    layout::unpack(&tags).for_each(|member| out.bulk(display(member)));
    Ok(())
}

fn verdict(facts: &Frame, is_series: bool) -> (&'static str, &'static str) {
    let fact = |name| facts.field(name).unwrap_or_default();
    match (fact("kind").text(), fact("invalid").text()) {
        (b"nothing", _) if is_series => ("series", "it names a series, whose buckets have keys of their own"),
        (b"nothing", _) => {
            ("missing", "the key does not exist: it was never stored, or has expired or been deleted or evicted")
        }
        (b"foreign", _) => ("wrongtype", "the key holds something that is neither a string nor larder's"),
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
