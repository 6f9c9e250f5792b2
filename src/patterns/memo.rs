//! One load per miss: `MEMOGET` and `MEMOSET`.

use std::future::pending;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::shared::arguments::{Expiry, Options, invalid};
use super::shared::token::KeyToken;
use super::shared::waiters::{Awaited, Subject};
use super::tags::Tags;
use super::{Answer, COMPANIONS, Caller, Result, Token, WaitOptions, digest, millis};
use crate::backend::layout::{Companion, companion};
use crate::backend::{Call, Code, Intent, Ledger, LookTerms, Operation, script};
use crate::config::KeyRule;
use crate::metrics::{Counter, Outcome};
use crate::resp::{Args, Encode, Outbox, Protocol, Request};

pub struct Grant {
    pub token: Bytes,
    /// What the origin said about the stale value, for a conditional refresh.
    pub validators: Bytes,
}

pub enum Look {
    Hit(Bytes),
    Stale(Bytes, Option<Grant>),
    Miss(Grant),
    Busy,
    Absent,
}

impl Look {
    pub fn reply(&self, protocol: Protocol, out: &mut Outbox) -> Outcome {
        let (status, outcome, value, grant): (&[u8], _, _, _) = match self {
            Self::Hit(value) => return reply_hit(|out| out.shared_bulk(value), protocol, out),
            Self::Stale(value, grant) => (b"stale", Outcome::Stale, Some(value), grant.as_ref()),
            Self::Miss(grant) => (b"miss", Outcome::Miss, None, Some(grant)),
            Self::Busy => (b"busy", Outcome::Busy, None, None),
            Self::Absent => (b"absent", Outcome::Absent, None, None),
        };
        out.array(3);
        out.bulk(status);
        match value {
            Some(value) => out.shared_bulk(value),
            None => out.null(protocol),
        }
        out.bulk_or_null(grant.map(|grant| &grant.token[..]), protocol);
        outcome
    }
}

pub fn reply_hit(write_value: impl FnOnce(&mut Outbox), protocol: Protocol, out: &mut Outbox) -> Outcome {
    out.raw(b"*3\r\n$3\r\nhit\r\n");
    write_value(out);
    out.null(protocol);
    Outcome::Hit
}

#[derive(Clone, Copy)]
pub struct MemoGet<'a> {
    pub key: &'a [u8],
    pub wait: Duration,
    /// Zero for a look that takes none.
    pub lease: Duration,
    /// A value that expires sooner than this is due for a refresh.
    pub horizon: Duration,
    /// Whether larder loads this key itself.
    pub loads: bool,
}

impl<'a> MemoGet<'a> {
    pub fn new(key: &'a [u8], options: WaitOptions, rule: Option<&KeyRule>) -> Self {
        let rule = rule.map(|rule| &rule.namespace);
        let loads = rule.is_some_and(|rule| rule.origin.is_some());
        Self { key, wait: options.wait(rule), lease: options.lease(rule), horizon: Duration::ZERO, loads }
    }

    pub fn parse(args: Args<'a>, rule: Option<&KeyRule>) -> Result<Self> {
        Ok(Self::new(args.at(1), WaitOptions::read(args.skip(2))?, rule))
    }

    /// One look, which takes the lease if that is free.
    pub fn call(&self) -> Rc<Call> {
        let mut call = Call::on(Operation::MemoGet, self.key, COMPANIONS, Ledger::Wanted);
        let terms =
            LookTerms { lease_millis: millis(self.lease), horizon_millis: millis(self.horizon), loads: self.loads };
        call.random("id").number("length", terms.lease_millis).flag("loads", terms.loads);
        call.number("horizon", terms.horizon_millis).intent = Intent::Look(terms);
        call.into()
    }

    /// Asks Redis, and waits until the deadline while another caller loads.
    pub async fn look(&self, caller: &Caller, deadline: Option<Instant>) -> Result<Look> {
        self.look_until(caller, deadline, pending()).await
    }

    /// The same, but `stop` can end the wait too. Dropping the look instead could lose a lease that is being granted.
    pub async fn look_until(
        &self,
        caller: &Caller,
        deadline: Option<Instant>,
        stop: impl Future<Output = ()>,
    ) -> Result<Look> {
        let call = self.call();
        let mut answer = caller.run(&call).await?;
        let mut avoided = answer.status() == b"stale";
        if let Some(deadline) = deadline.filter(|_| answer.status() == b"busy") {
            tokio::select! {
                biased;
                later = Box::pin(caller.wait(self.subject(), call, deadline)) => answer = later?.unwrap_or(answer),
                () = stop => {}
            }
            avoided = matches!(answer.status(), b"hit" | b"stale" | b"absent");
        }
        caller.recorder().add(Counter::LoadsAvoided, avoided.into());
        self.read(caller, answer)
    }

    /// Waits, taking no lease, for as long as another caller loads. True if that load came to nothing.
    pub async fn becomes_free(self, caller: &Caller) -> bool {
        let read = Self { lease: Duration::ZERO, ..self };
        matches!(caller.enrol(read.subject(), read.call()).await, Some(Ok(answer)) if answer.status() == b"free")
    }

    fn subject(&self) -> Subject {
        let detail = [self.loads.into(), millis(self.horizon), self.lease.is_zero().into()];
        let topic = companion(Companion::Lease, self.key);
        let awaited = if self.horizon.is_zero() { Awaited::AnyValue } else { Awaited::Key };
        Subject { key: self.key.to_vec(), topic, detail, awaited }
    }

    pub(super) fn read(&self, caller: &Caller, answer: Answer) -> Result<Look> {
        let mut rest = answer.rest.clone();
        let value = rest.take_one().bytes();
        let mut grant = || {
            let [token, validators] = [(); 2].map(|()| Bytes::copy_from_slice(rest.take_one().text()));
            caller.note_grant(&token, self.key, self.lease, 1);
            Grant { token, validators }
        };
        Ok(match answer.status() {
            b"hit" => Look::Hit(value),
            b"stale" => Look::Stale(value, None),
            b"refresh" => Look::Stale(value, Some(grant())),
            b"miss" => Look::Miss(grant()),
            b"busy" | b"free" | b"needs" => Look::Busy,
            b"absent" => Look::Absent,
            _ => return Err(answer.unexpected()),
        })
    }
}

/// A value to store. Times are in milliseconds, and 0 is none.
pub struct Storing<'a> {
    pub key: &'a [u8],
    pub token: &'a [u8],
    pub value: Bytes,
    pub ttl: i64,
    pub stale: i64,
    pub tags: Bytes,
}

impl<'a> Storing<'a> {
    fn parse(caller: &Caller, request: &'a Request, rule: Option<&KeyRule>) -> Result<Self> {
        let args = request.args();
        let mut expiry = Expiry::default();
        let mut tags = Tags::default();
        let mut stale = None;
        let mut options = Options::new(args.skip(4), &["EX", "PX", "STALE", "TAG"]);
        while let Some(name) = options.name()? {
            match name {
                "TAG" => tags.add(options.value(name)?),
                "STALE" => stale = Some(options.duration(name)?),
                _ => expiry.read(name, &mut options)?,
            }
        }
        let ttl = expiry.or(rule.and_then(|rule| rule.ttl));
        if ttl == 0 && stale.is_some() {
            return Err(invalid("STALE", "it counts from the expiry, so it needs EX, PX or a rule's ttl"));
        }
        Ok(Self {
            key: args.at(1),
            token: args.at(2),
            value: request.share(args.at(3)),
            ttl,
            stale: stale.or(rule.and_then(|rule| rule.stale)).filter(|_| ttl > 0).map_or(0, millis),
            tags: tags.pack(caller, rule.map(|rule| &rule.namespace), args.at(1))?,
        })
    }

    fn call(&self, code: impl Into<Code>) -> Result<Call> {
        let mut call = Call::on(code, self.key, COMPANIONS, Ledger::Wanted);
        call.random("id").value("value", &self.value).number("ttl", self.ttl).number("stale", self.stale);
        call.value("tags", &self.tags).tags = self.tags.clone();
        // A series' token is as good as one that was never granted.
        let token = Token::parse_or_star(self.token)?.map(|token| match token {
            Token::Key(token) => token,
            Token::Gap(_) => KeyToken::default(),
        });
        match token {
            Some(token) => call.number("holder", token.holder),
            None => call.text("holder", "*"),
        };
        let KeyToken { fence, seen, birth, .. } = token.unwrap_or_default();
        call.number("fence", fence).text("seen", seen).number("epoch", birth.epoch).number("birth", birth.stamp);
        Ok(call)
    }

    async fn finish(&self, caller: &Caller, call: Rc<Call>) -> Result<bool> {
        caller.tenant.services.recent_stores.add(self.key);
        // Before the reply, so that this connection's waits are not cut short for a lease that is ending.
        caller.tenant.services.lease_registry.finished(self.token, 1);
        let answer = caller.run(&call).await?;
        caller.tenant.end_new_load(self.key, answer.status() == b"1");
        match answer.status() {
            b"1" => Ok(true),
            b"0" => Ok(false),
            _ => Err(answer.unexpected()),
        }
    }

    /// Stores what an origin gave. False if it was refused.
    pub async fn loaded(&self, caller: &Caller, validators: &[u8]) -> Result<bool> {
        let mut call = self.call(script!("loaded"))?;
        call.text("given", "*").text("digest", digest(&self.value)).text("validators", validators);
        self.finish(caller, call.into()).await
    }

    /// Records that an origin has no such thing, for `ttl`. False if that was refused.
    pub async fn absent(&self, caller: &Caller) -> Result<bool> {
        let mut call = self.call(script!("loaded"))?;
        call.text("given", "absent").text("digest", "").text("validators", "");
        self.finish(caller, call.into()).await
    }
}

pub async fn set(caller: &Caller, request: &Request, rule: Option<&KeyRule>, out: &mut Outbox) -> Result<Outcome> {
    let storing = Storing::parse(caller, request, rule)?;
    let call = Rc::new(storing.call(Operation::MemoSet)?);
    let stored = storing.finish(caller, call).await?;
    out.integer(stored.into());
    Ok(if stored { Outcome::Stored } else { Outcome::Refused })
}
