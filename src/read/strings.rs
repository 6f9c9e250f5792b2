//! Reading a whole batch with one `MGET`, which costs Redis less than half of what `GET`s do.
//!
//! Its null does not tell an absent key from an entry, so such a key is asked for again. That is why it is sent only
//! if the batch before found a short string in every key.

use std::rc::Rc;

use super::parts::{Part, Read, Source};
use super::query::Query;
use crate::backend::{Expect, PendingReply, Pool, Readiness};
use crate::near::Kind;
use crate::resp::{Encode, Frame};
use crate::stored::value::Shape;
use crate::stored::{Content, Value};
use crate::tenant::Tenant;

/// Well within any server's limit on arguments.
const MOST_KEYS: usize = 1000;
/// The reply must be held whole before any of it is used.
const LONGEST_STRING: usize = 8192;

fn unread_keys<'a>(reads: &'a [&mut Read]) -> impl Iterator<Item = (&'a Read, &'a Part, &'a [u8])> {
    reads.iter().flat_map(|read| {
        let unread = read.parts.iter().enumerate().filter(|(_, part)| part.is_unread());
        unread.map(|(position, part)| (&**read, part, read.query.key(read.request.args(), position)))
    })
}

/// None, with nothing sent, if the batch does not suit it.
pub fn send(tenant: &Tenant, pool: &Pool, reads: &[&mut Read]) -> Option<Rc<PendingReply>> {
    let hints = &tenant.shape_hints;
    let wants_values = || reads.iter().all(|read| read.query.kind() == Some(Kind::Value));
    (hints.expects_strings.get() && !pool.router.is_sharded() && wants_values()).then_some(())?;
    let mut count = 0;
    for (read, part, key) in unread_keys(reads) {
        (part.shape.is_none() && !part.needs_note(&read.query) && hints.shape_of(key) == Shape::String)
            .then(|| count += 1)?;
    }
    let Readiness::Ready(link) = (2..=MOST_KEYS).contains(&count).then(|| pool.readiness_unless_silent(0))? else {
        return None;
    };
    link.write(|out| {
        out.array(1 + count);
        out.bulk(b"MGET");
        unread_keys(reads).for_each(|(.., key)| out.bulk(key));
    });
    Some(link.expect(Expect::Replies(1)))
}

/// After an error, which may be about one key only, all stay unread.
pub fn take(reads: &mut [&mut Read], reply: &Frame) {
    let mut strings = reply.children();
    for Read { query, parts, .. } in reads.iter_mut().map(|read| &mut **read) {
        for part in parts.iter_mut().filter(|part| part.is_unread()) {
            part.shape = Some(Shape::String);
            part.source = match strings.next() {
                Some(string) if !string.is_null() => {
                    Source::Redis(Box::new(Content::Value(Value::new(string.bytes(), None)).into()))
                }
                // It would need its script anyway.
                Some(_) if !matches!(query, Query::MtGet { .. }) => Source::Script,
                _ => Source::Unread,
            };
        }
    }
}

/// Call with each batch that Redis has answered.
pub fn learn(tenant: &Tenant, reads: &[&mut Read]) {
    let is_short =
        |part: &Part| part.value().is_some_and(|value| value.len <= LONGEST_STRING) && part.shape != Some(Shape::Entry);
    let mut parts = reads.iter().flat_map(|read| &read.parts);
    if parts.clone().nth(1).is_some() {
        tenant.shape_hints.expects_strings.set(parts.all(is_short));
    }
}
