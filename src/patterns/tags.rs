//! Group invalidation: `INVALIDATE`, `TAGSTAMP`, and the tags on an entry.

use std::collections::HashSet;
use std::rc::Rc;

use bytes::Bytes;

use super::shared::arguments::invalid;
use super::{Caller, Result, digest};
use crate::backend::{Call, Operation, layout, script};
use crate::config::Namespace;
use crate::metrics::Outcome;
use crate::resp::{Args, Encode, Outbox};

/// A longer tag is stored as its start and its digest, so that the ledger's size has a bound.
const LONGEST_TAG_STORED: usize = 100;

/// A tag's name in the ledger, where the `#` sets it apart from the ledger's own facts.
fn member(tag: &[u8]) -> Vec<u8> {
    if tag.len() <= LONGEST_TAG_STORED {
        [b"#", tag].concat()
    } else {
        [b"#", &tag[..LONGEST_TAG_STORED - 40], b"...", &digest(tag)].concat()
    }
}

pub fn display(member: &[u8]) -> &[u8] {
    member.get(1..).unwrap_or_default()
}

pub fn spell_stamp(micros: i64) -> String {
    format!("{}.{:06}", micros / 1_000_000, micros % 1_000_000)
}

#[derive(Default)]
pub struct Tags(Vec<Vec<u8>>);

impl Tags {
    pub fn add(&mut self, tag: &[u8]) {
        self.0.push(member(tag));
    }

    /// Adds the rule's tags for `name`, and packs them for a script.
    pub fn pack(mut self, caller: &Caller, rule: Option<&Namespace>, name: &[u8]) -> Result<Bytes> {
        rule.iter().flat_map(|rule| rule.tags(name)).for_each(|tag| self.add(&tag));
        self.0.sort_unstable();
        self.0.dedup();
        let most = caller.tenant.services.limits.max_tags;
        if self.0.len() > most {
            return Err(invalid("TAG", format!("{} tags on one entry are more than max-tags ({most})", self.0.len())));
        }
        let mut packed = Vec::new();
        self.0.iter().for_each(|member| layout::pack(&mut packed, member));
        Ok(packed.into())
    }
}

pub async fn invalidate(caller: &Caller, args: Args<'_>, out: &mut Outbox) -> Result<Outcome> {
    let mut tags = Vec::new();
    let bound = caller.tenant.services.limits.max_ledger_tags;
    let named = args.skip(1).iter();
    if named.len() <= bound {
        named.for_each(|tag| layout::pack(&mut tags, &member(tag)));
    } else {
        // One more than the ledger keeps raises its floor to this stamp, which then stands for the rest.
        let mut seen = HashSet::new();
        named.filter(|&tag| seen.insert(tag)).take(bound + 1).for_each(|tag| layout::pack(&mut tags, &member(tag)));
    }
    let mut call = Call::on_ledger(Operation::Invalidate);
    call.value("tags", &tags.into()).number("bound", bound as i64);
    reply_stamp(caller, &call.into(), out).await
}

pub async fn stamp(caller: &Caller, args: Args<'_>, out: &mut Outbox) -> Result<Outcome> {
    reply_stamp(caller, &stamp_call(args.at(1)), out).await
}

/// Whether none of the tags has been invalidated after the stamp `birth`.
pub async fn are_valid_since(caller: &Caller, tags: &[Vec<u8>], birth: i64) -> Result<bool> {
    for tag in tags {
        if caller.run_once(&stamp_call(tag)).await?.integer().is_none_or(|stamp| stamp > birth) {
            return Ok(false);
        }
    }
    Ok(true)
}

fn stamp_call(tag: &[u8]) -> Rc<Call> {
    let mut call = Call::on_ledger(script!("tagstamp"));
    call.text("tag", member(tag));
    call.into()
}

async fn reply_stamp(caller: &Caller, call: &Rc<Call>, out: &mut Outbox) -> Result<Outcome> {
    out.bulk(spell_stamp(caller.run_once(call).await?.integer().unwrap_or(0)).as_bytes());
    Ok(Outcome::Ok)
}
