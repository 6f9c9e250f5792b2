//! `MTSET`.

use bytes::Bytes;

use super::answer::Answer;
use super::arguments::Options;
use super::mtget::write_mtime;
use super::new_value::{NewValue, Timing};
use super::shapes::{COMPANIONS, OneCall, Result, Target};
use crate::backend::{Call, Ledger, Operation};
use crate::config::{KeyRule, Limits};
use crate::metrics::Outcome;
use crate::resp::{Encode, Frame, Outbox, Protocol, Request};
use crate::units::Mtime;

pub struct MtSet {
    key: Bytes,
    value: NewValue,
    with_mtime: bool,
}

impl MtSet {
    pub fn parse(request: &Request, rule: Option<&KeyRule>, limits: &Limits) -> Result<Self> {
        let args = request.args();
        let timing = Timing::parse("mtime", args.at(3))?;
        let options = Options::new(args.skip(4), &["EX", "PX", "TAG", "WITHMTIME"]);
        let (value, with_mtime) = NewValue::parse(request, args.at(2), options, rule, limits)?;
        Ok(Self { key: request.share(args.at(1)), value: NewValue { timing, ..value }, with_mtime })
    }
}

impl OneCall for MtSet {
    fn call(&self) -> Call {
        let mut call = Call::on(Operation::MtSet, &self.key, &COMPANIONS[..3], Ledger::Wanted);
        self.value.add_to(&mut call, None, Target::Backend);
        self.value.add_mtime_to(&mut call);
        call
    }

    fn reply(&self, reply: Frame, protocol: Protocol, out: &mut Outbox) -> Result<Outcome> {
        if reply.kind() != b'$' {
            let answer = Answer::new(reply)?;
            (answer.status() == b"refused").then(|| out.null(protocol)).ok_or_else(|| answer.unexpected())?;
            return Ok(Outcome::Refused);
        } else if self.with_mtime {
            write_mtime(Mtime::from_stored(reply.text()), protocol, out);
        } else {
            out.raw(b"+OK\r\n");
        }
        Ok(Outcome::Stored)
    }
}
