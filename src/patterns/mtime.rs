//! If-modified-since: `MTGET` and `MTSET`.

use super::arguments::{Expiry, Options, invalid};
use super::tags::Tags;
pub use super::value::Value;
use super::value::{self, COMPANIONS, digest};
use super::{Caller, Proof, Result};
use crate::backend::{Call, Ledger, script};
use crate::config::KeyRule;
use crate::metrics::Outcome;
use crate::resp::{Args, Encode, Outbox, Protocol, Request};
use crate::units::Mtime;

fn write_mtime(mtime: Option<Mtime>, protocol: Protocol, out: &mut Outbox) {
    match mtime {
        Some(mtime) => out.bulk_text(mtime),
        None => out.null(protocol),
    }
}

pub struct MtGet<'a> {
    pub key: &'a [u8],
    since: Mtime,
    with_mtime: bool,
}

impl<'a> MtGet<'a> {
    pub fn parse(args: Args<'a>) -> Result<Self> {
        let since = Mtime::parse(args.at(2)).map_err(|error| invalid("since (an mtime)", error))?;
        let (mut options, mut with_mtime) = (Options::new(args.skip(3), &["WITHMTIME"]), false);
        while options.name()?.is_some() {
            with_mtime = true;
        }
        Ok(Self { key: args.at(1), since, with_mtime })
    }

    pub async fn read(&self, caller: &Caller) -> Result<Option<Value>> {
        value::read(caller, self.key, |value| self.holds(value)).await
    }

    /// Replies from the near cache, or writes nothing. Absence is a reply only if nothing would be loaded.
    pub fn reply_from_copy(
        &self,
        proof: &mut Proof,
        loads: bool,
        protocol: Protocol,
        out: &mut Outbox,
    ) -> Option<(Outcome, usize)> {
        let found = value::copy(proof, self.key)?;
        let usable = found.map_or(!loads, |value| value.bytes.is_some() || self.holds(value));
        usable.then(|| self.reply(found, protocol, out))
    }

    /// Also gives how many bytes the client was spared.
    pub fn reply(&self, found: Option<&Value>, protocol: Protocol, out: &mut Outbox) -> (Outcome, usize) {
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
    fn holds(&self, value: &Value) -> bool {
        !self.since.is_zero() && value.mtime.is_some_and(|mtime| mtime <= self.since)
    }
}

pub async fn set(caller: &Caller, request: &Request, rule: Option<&KeyRule>, out: &mut Outbox) -> Result<Outcome> {
    let args = request.args();
    let (key, value) = (args.at(1), request.share(args.at(2)));
    let given =
        (args.at(3) != b"*").then(|| Mtime::parse(args.at(3))).transpose().map_err(|error| invalid("mtime", error))?;
    let (mut expiry, mut tags, mut with_mtime) = (Expiry::default(), Tags::default(), false);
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

    let mut call = Call::on(script!("mtset"), key, COMPANIONS, Ledger::Wanted);
    call.value(&value).number(ttl).number(stale).value(&tags).tags = tags.clone();
    call.arg(given.map(|given| given.stored()).as_ref().map_or(&b"*"[..], |stored| stored)).arg(digest(&value));
    let mut answer = caller.run(&call).await?;
    match answer.status() {
        b"stored" if with_mtime => write_mtime(Mtime::from_stored(answer.rest.take_one().text()), caller.protocol, out),
        b"stored" => out.simple(b"OK"),
        b"refused" => {
            out.null(caller.protocol);
            return Ok(Outcome::Refused);
        }
        _ => return Err(answer.unexpected()),
    }
    Ok(Outcome::Stored)
}
