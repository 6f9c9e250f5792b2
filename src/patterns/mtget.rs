//! `MTGET`.

use super::answer::Answer;
use super::arguments::{Options, invalid};
use super::shapes::{Result, Target};
use super::tags::required;
use crate::backend::layout::{Companion, slot_of};
use crate::backend::{Call, Ledger, Operation};
use crate::config::Namespace;
use crate::metrics::Outcome;
use crate::resp::{Args, Encode, Frame, Outbox, Protocol};
use crate::stored::Value;
use crate::units::Mtime;

/// What it asks about its key.
#[derive(Clone, Copy, Debug)]
pub struct MtGet {
    since: Mtime,
    with_mtime: bool,
}

impl MtGet {
    #[inline(always)]
    pub fn parse(args: Args<'_>) -> Result<Self> {
        let since = Mtime::parse(args.at(2)).map_err(|error| invalid("since (an mtime)", error))?;
        let mut options = Options::new(args.skip(3), &["WITHMTIME"]);
        let mut with_mtime = false;
        while options.name()?.is_some() {
            with_mtime = true;
        }
        Ok(Self { since, with_mtime })
    }

    pub fn needs_mtime(self) -> bool {
        self.with_mtime || !self.since.is_zero()
    }

    pub fn call(self, key: &[u8], rule: Option<&Namespace>) -> Call {
        let required = required(rule, key, Target::Backend);
        if self.needs_mtime() || !required.is_empty() {
            let mut call = Call::on(Operation::ReadTimed, key, &[Companion::Note], Ledger::Wanted);
            call.value("required", &required);
            return call;
        }
        let mut call = Call::new(Operation::Read, slot_of(key), Ledger::Wanted);
        call.key(key).number("count", 1);
        call
    }

    /// The key's value if it is valid, though it may be stale.
    pub fn meaning(reply: Frame) -> Result<Option<Value>> {
        let answer = Answer::new(reply)?;
        let (bytes, about) = (answer.part(0).bytes(), answer.part(1));
        match answer.status() {
            b"hit" => Ok(Some(Value::new(bytes, None))),
            b"string" => Ok(Value::noted(bytes, about.text()).content.into_value()),
            b"entry" => {
                Ok(Some(Value { stale: answer.number(2) == 1, ..Value::new(bytes, Mtime::from_stored(about.text())) }))
            }
            b"none" | b"needs" => Ok(None),
            _ => Err(answer.unexpected()),
        }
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

pub(super) fn write_mtime(mtime: Option<Mtime>, protocol: Protocol, out: &mut Outbox) {
    match mtime {
        Some(mtime) => out.bulk_text(mtime),
        None => out.null(protocol),
    }
}
