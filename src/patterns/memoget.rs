//! `MEMOGET`, and `MEMOMGET`, which is one for each of its keys.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::answer::Answer;
use super::arguments::{WaitOptions, invalid, millis, quoted};
use super::shapes::{COMPANIONS, Loaded, Lookup, Question, Result, Rule, Span, Terms};
use super::tags::required;
use crate::backend::layout::Companion;
use crate::backend::{Call, Ledger, Operation};
use crate::config::{KeyRule, Namespace};
use crate::metrics::Outcome;
use crate::resp::{Args, Encode, Frame, Outbox, Protocol, parse_integer};

const MOST_KEYS: usize = 10_000;
/// Where the keys begin among the arguments of a `MEMOMGET`.
pub const FIRST_KEY: usize = 2;

pub fn parse_one(args: Args<'_>) -> Result<WaitOptions> {
    WaitOptions::read(args.skip(2))
}

/// Gives the keys' positions in the request, and the options.
pub fn parse_many(args: Args<'_>) -> Result<(Range<usize>, WaitOptions)> {
    let count = parse_integer(args.at(1)).and_then(|count| usize::try_from(count).ok());
    let Some(count @ 1..=MOST_KEYS) = count else {
        return Err(invalid("numkeys", format!("{} is not a number from 1 to {MOST_KEYS}", quoted(args.at(1)))));
    };
    let end = FIRST_KEY + count;
    if end > args.len() {
        return Err(invalid("numkeys", format!("it is {count}, but only {} arguments follow", args.len() - FIRST_KEY)));
    }
    Ok((FIRST_KEY..end, WaitOptions::read(args.skip(end))?))
}

pub struct MemoGet {
    key: Bytes,
    rule: Option<Arc<KeyRule>>,
    options: WaitOptions,
    /// A value that expires sooner than this is due for a refresh.
    horizon: Duration,
}

impl MemoGet {
    pub fn new(key: Bytes, options: WaitOptions, rule: Option<&Arc<KeyRule>>) -> Self {
        Self { key, rule: rule.cloned(), options, horizon: Duration::ZERO }
    }

    pub fn with_horizon(self, horizon: Duration) -> Self {
        Self { horizon, ..self }
    }

    pub fn wait(&self) -> Duration {
        self.options.wait(self.namespace())
    }

    /// Its rule, if that has larder do the loading.
    pub fn rule_with_url(&self) -> Option<&Arc<KeyRule>> {
        self.rule.as_ref().filter(|rule| rule.namespace.origin.is_some())
    }

    pub fn namespace(&self) -> Option<&Namespace> {
        self.rule.as_ref().map(|rule| &rule.namespace)
    }
}

impl Lookup for MemoGet {
    fn name(&self) -> &Bytes {
        &self.key
    }

    fn rule(&self) -> Option<Rule> {
        self.rule.clone().map(Rule::Key)
    }

    fn lease(&self) -> Duration {
        self.options.lease(self.namespace())
    }

    fn question(&self) -> Question {
        Question { channel: Companion::Lease, span: Span::KEY, detail: self.horizon.as_millis() as u64 }
    }

    fn call(&self, terms: Terms) -> Call {
        let mut call = Call::on(Operation::MemoGet, &self.key, COMPANIONS, Ledger::Wanted);
        call.optional("holder", terms.holder).lease(terms.holder.map_or(0, |_| millis(self.lease())));
        call.value("required", &required(self.namespace(), &self.key, terms.target));
        call.optional("horizon", self.rule_with_url().map(|_| millis(self.horizon)));
        call.optional("waiting_since", terms.waiting_since);
        call
    }
}

/// What one key's triple says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    Hit(Bytes),
    Stale(Bytes),
    /// A stale value, a token, and what the origin said of that value, for a conditional request.
    Refresh {
        value: Bytes,
        token: Bytes,
        validators: Bytes,
    },
    Miss {
        token: Bytes,
    },
    Busy,
    Absent,
    /// Only in a `MEMOMGET`, whose other keys go on.
    Failed(Bytes),
}

impl Found {
    pub fn meaning(answer: &Answer) -> Result<Self> {
        let bytes = |position| answer.part(position).bytes();
        Ok(match answer.status() {
            b"hit" => Self::Hit(bytes(0)),
            b"stale" | b"due" => Self::Stale(bytes(0)),
            b"refresh" => Self::Refresh { value: bytes(0), token: bytes(1), validators: bytes(2) },
            b"miss" => Self::Miss { token: bytes(1) },
            b"busy" | b"free" | b"needs" => Self::Busy,
            b"absent" => Self::Absent,
            _ => return Err(answer.unexpected()),
        })
    }

    /// Fails for an error that is not about one key alone.
    pub fn of_error(error: Frame) -> Result<Self> {
        let of_key =
            error.text().strip_prefix(b"LOADFAILED ").or(error.is_error_with("WRONGTYPE").then(|| error.text()));
        of_key.map(|message| Self::Failed(Bytes::copy_from_slice(message))).ok_or(error.clone())
    }

    /// Also keeps what the same key is told if it is named again: a token is given once.
    pub fn reply(&mut self, protocol: Protocol, out: &mut Outbox) -> Outcome {
        let (status, outcome, value, token): (&[u8], _, _, _) = match &*self {
            Self::Hit(value) => return reply_hit(value, protocol, out),
            Self::Stale(value) => (b"stale", Outcome::Stale, Some(value), None),
            Self::Refresh { value, token, .. } => (b"stale", Outcome::Stale, Some(value), Some(&token[..])),
            Self::Miss { token } => (b"miss", Outcome::Miss, None, Some(&token[..])),
            Self::Busy => (b"busy", Outcome::Busy, None, None),
            Self::Absent => (b"absent", Outcome::Absent, None, None),
            Self::Failed(message) => (b"failed", Outcome::Error, Some(message), None),
        };
        out.array(3);
        out.bulk(status);
        match value {
            Some(value) => out.shared_bulk(value),
            None => out.null(protocol),
        }
        out.bulk_or_null(token, protocol);
        if token.is_some() {
            *self = self.without_token();
        }
        outcome
    }

    /// What the others are told while the holder of its token loads.
    pub fn without_token(&self) -> Self {
        if let Self::Refresh { value, .. } = self { Self::Stale(value.clone()) } else { Self::Busy }
    }
}

impl From<Loaded> for Found {
    fn from(loaded: Loaded) -> Self {
        if let Loaded::Value(value) = loaded { Self::Hit(value) } else { Self::Absent }
    }
}

pub fn reply_hit(value: &Bytes, protocol: Protocol, out: &mut Outbox) -> Outcome {
    reply_hit_with(|out| out.shared_bulk(value), protocol, out)
}

#[inline]
pub fn reply_hit_with(write_value: impl FnOnce(&mut Outbox), protocol: Protocol, out: &mut Outbox) -> Outcome {
    out.raw(b"*3\r\n$3\r\nhit\r\n");
    write_value(out);
    out.null(protocol);
    Outcome::Hit
}
