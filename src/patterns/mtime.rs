//! If-modified-since: `MTGET` and `MTSET`.

use std::rc::Rc;

use super::shared::arguments::{Expiry, Options, invalid};
use super::tags::Tags;
use super::{Answer, COMPANIONS, Caller, Result, digest};
use crate::backend::layout::{Companion, slot_of};
use crate::backend::{Call, Intent, Ledger, Operation};
use crate::config::KeyRule;
use crate::metrics::Outcome;
use crate::resp::{Args, Encode, Outbox, Protocol, Request};
pub use crate::stored::Value;
use crate::units::Mtime;

fn write_mtime(mtime: Option<Mtime>, protocol: Protocol, out: &mut Outbox) {
    match mtime {
        Some(mtime) => out.bulk_text(mtime),
        None => out.null(protocol),
    }
}

/// What `MTGET` asks about its key.
#[derive(Clone, Copy, Debug)]
pub struct Since {
    since: Mtime,
    with_mtime: bool,
}

pub struct MtGet<'a> {
    pub key: &'a [u8],
    pub since: Since,
}

impl<'a> MtGet<'a> {
    pub fn parse(args: Args<'a>) -> Result<Self> {
        let since = Mtime::parse(args.at(2)).map_err(|error| invalid("since (an mtime)", error))?;
        let mut options = Options::new(args.skip(3), &["WITHMTIME"]);
        let mut with_mtime = false;
        while options.name()?.is_some() {
            with_mtime = true;
        }
        Ok(Self { key: args.at(1), since: Since { since, with_mtime } })
    }

    /// `slot` is what the call is routed by.
    pub fn call_in(&self, slot: u16) -> Rc<Call> {
        if self.since.needs_mtime() {
            return Call::on(Operation::ReadTimed, self.key, &[Companion::Note], Ledger::Wanted).into();
        }
        let mut call = Call::new(Operation::Read, slot, Ledger::Wanted);
        call.key(self.key);
        call.into()
    }

    /// The key's value if it is valid, though it may be stale.
    pub async fn read(&self, caller: &Caller) -> Result<Option<Value>> {
        Self::value_in(caller.run(&self.call_in(slot_of(self.key))).await?)
    }

    pub fn value_in(mut answer: Answer) -> Result<Option<Value>> {
        let bytes = answer.rest.take_one().bytes();
        let about = answer.rest.take_one();
        let stale = answer.rest.take_integer() == 1;
        match answer.status() {
            b"hit" => Ok(Some(Value::new(bytes, None))),
            b"string" => Ok(Some(Value::noted(bytes, about.text()))),
            b"entry" => Ok(Some(Value { stale, ..Value::new(bytes, Mtime::from_stored(about.text())) })),
            b"none" | b"needs" => Ok(None),
            _ => Err(answer.unexpected()),
        }
    }
}

impl Since {
    pub fn needs_mtime(self) -> bool {
        self.with_mtime || !self.since.is_zero()
    }

    /// Also gives how many bytes the client was spared.
    pub fn reply(self, found: Option<&Value>, protocol: Protocol, out: &mut Outbox) -> (Outcome, usize) {
        let (status, outcome, sent, spared): (&[u8], _, _, _) = match found {
            None => (b"*3\r\n$7\r\nmissing\r\n", Outcome::Missing, None, 0),
            Some(value) if self.holds(value) => (b"*3\r\n$9\r\nunchanged\r\n", Outcome::Unchanged, None, value.len),
            Some(value) => (b"*3\r\n$8\r\nmodified\r\n", Outcome::Modified, value.bytes.as_ref(), 0),
        };
        if self.with_mtime {
            out.raw(status);
        }
        match sent {
            Some(bytes) => out.shared_bulk(bytes),
            None => out.null(protocol),
        }
        if self.with_mtime {
            write_mtime(found.and_then(|value| value.mtime), protocol, out);
        }
        (outcome, spared)
    }

    /// Whether the client already holds this value.
    pub fn holds(self, value: &Value) -> bool {
        !self.since.is_zero() && value.mtime.is_some_and(|mtime| mtime <= self.since)
    }
}

struct MtSet {
    call: Rc<Call>,
    with_mtime: bool,
}

impl MtSet {
    fn parse(caller: &Caller, request: &Request, rule: Option<&KeyRule>) -> Result<Self> {
        let args = request.args();
        let key = args.at(1);
        let value = request.share(args.at(2));
        let given = (args.at(3) != b"*")
            .then(|| Mtime::parse(args.at(3)))
            .transpose()
            .map_err(|error| invalid("mtime", error))?;
        let mut expiry = Expiry::default();
        let mut tags = Tags::default();
        let mut with_mtime = false;
        let mut options = Options::new(args.skip(4), &["EX", "PX", "TAG", "WITHMTIME"]);
        while let Some(name) = options.name()? {
            match name {
                "TAG" => tags.add(options.value(name)?),
                "WITHMTIME" => with_mtime = true,
                _ => expiry.read(name, &mut options)?,
            }
        }
        let ttl = expiry.or(rule.and_then(|rule| rule.ttl));
        let stale = rule.and_then(|rule| rule.stale).filter(|_| ttl > 0).map_or(0, super::millis);
        let tags = tags.pack(caller, rule.map(|rule| &rule.namespace), key)?;

        let mut call = Call::on(Operation::MtSet, key, COMPANIONS, Ledger::Wanted);
        // Only an entry needs the id, and only a plain string's note the digest.
        let is_plain = tags.is_empty() && stale == 0;
        if is_plain {
            call.text("id", "")
        } else {
            call.random("id")
        };
        call.value("value", &value).number("ttl", ttl).number("stale", stale);
        call.value("tags", &tags).tags = tags.clone();
        call.text("given", given.map(|given| given.stored()).as_ref().map_or(&b"*"[..], |stored| stored));
        call.text("digest", is_plain.then(|| digest(&value)).as_ref().map_or(&[][..], |digest| digest));
        call.intent = Intent::Store(value);
        Ok(Self { call: call.into(), with_mtime })
    }
}

pub async fn set(caller: &Caller, request: &Request, rule: Option<&KeyRule>, out: &mut Outbox) -> Result<Outcome> {
    let MtSet { call, with_mtime } = MtSet::parse(caller, request, rule)?;
    caller.tenant.services.recent_stores.add(request.args().at(1));
    let mut answer = caller.run(&call).await?;
    match answer.status() {
        b"hit" if with_mtime => write_mtime(Mtime::from_stored(answer.rest.take_one().text()), caller.protocol, out),
        b"hit" => out.simple(b"OK"),
        b"refused" => {
            out.null(caller.protocol);
            return Ok(Outcome::Refused);
        }
        _ => return Err(answer.unexpected()),
    }
    Ok(Outcome::Stored)
}
