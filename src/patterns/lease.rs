//! `LEASERENEW` and `LEASEABORT`, for keys and for gaps in a series.

use std::time::Duration;

use bytes::Bytes;

use super::arguments::{Options, lease_length, millis};
use super::shapes::{COMPANIONS, Ended, Ending, Lease, Loaded, Result, Rule, Target, Verdict};
use super::token::Token;
use crate::backend::layout::Companion;
use crate::backend::{Call, Ledger, script};
use crate::config::Rules;
use crate::metrics::Outcome;
use crate::resp::{Frame, Request};

pub const DEFAULT_BACKOFF: Duration = Duration::from_secs(1);
/// A message is kept once for each bucket that failed.
const LONGEST_MESSAGE: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// For this long, or for as long as before.
    Renew(Option<Duration>),
    GiveUp,
    /// The load has found no such thing.
    Absent,
    Fail {
        message: Bytes,
        backoff: Duration,
    },
}

pub struct LeaseChange {
    pub lease: Lease,
    pub change: Change,
}

impl LeaseChange {
    pub fn parse_renewal(request: &Request, rules: &Rules) -> Result<Self> {
        let length = request.args().get(3).map(|text| lease_length("duration", text)).transpose()?;
        Ok(Self::of(request, rules, Change::Renew(length)))
    }

    pub fn parse_abort(request: &Request, rules: &Rules) -> Result<Self> {
        let mut options = Options::new(request.args().skip(3), &["ABSENT", "ERROR", "BACKOFF"]);
        let (mut is_absent, mut message, mut backoff) = (false, None, DEFAULT_BACKOFF);
        while let Some(name) = options.name()? {
            match name {
                "ABSENT" => is_absent = true,
                "ERROR" => message = Some(request.share(options.value(name)?)),
                _ => backoff = options.duration(name)?,
            }
        }
        // A back-off follows only a failure, so without one it has nothing to do.
        let change = match (is_absent, message) {
            (true, Some(_)) => return Err(Frame::from_error("ERR syntax error: give ABSENT or ERROR, not both")),
            (true, None) => Change::Absent,
            (false, Some(message)) => Change::Fail { message, backoff },
            (false, None) => Change::GiveUp,
        };
        Ok(Self::of(request, rules, change))
    }

    fn of(request: &Request, rules: &Rules, change: Change) -> Self {
        let (name, token) = (request.share(request.args().at(1)), request.share(request.args().at(2)));
        let rule = match token.first() {
            Some(b'b') => rules.series_rule(&name).cloned().map(Rule::Series),
            _ => rules.key_rule(&name).cloned().map(Rule::Key),
        };
        Self { lease: Lease { name, token, rule }, change }
    }
}

impl Ending for LeaseChange {
    fn lease(&self) -> &Lease {
        &self.lease
    }

    fn call(&self, _: Target) -> Call {
        let (mut call, own_length) = match Token::parse(&self.lease.token) {
            Some(Token::Gap(token)) => {
                let mut call =
                    Call::on(script!("claim_update"), &self.lease.name, &[Companion::Claims], Ledger::Unused);
                call.number("id", token.record).number("serial", token.serial).number("width", token.span.width);
                call.number("start", token.span.labels.start).number("count", token.span.count());
                (call, token.length)
            }
            token => {
                let mut call = Call::on(script!("lease_update"), &self.lease.name, COMPANIONS, Ledger::Unused);
                call.number("holder", if let Some(Token::Key { holder }) = token { holder } else { 0 });
                (call, 0)
            }
        };
        let (change, length, message) = match &self.change {
            Change::Renew(length) => ("renew", length.map_or(own_length, millis), &[][..]),
            Change::GiveUp => ("abort", 0, &[][..]),
            Change::Absent => ("absent", 0, &[][..]),
            Change::Fail { message, backoff } => ("fail", millis(*backoff), shortened(message)),
        };
        call.text("change", change).number("length", length).text("message", message);
        call
    }

    fn result(&self, _: &Ended) -> Option<Loaded> {
        (self.change == Change::Absent && self.lease.token.starts_with(b"k")).then_some(Loaded::Absent)
    }

    fn reply(&self, ended: &Ended) -> (i64, Outcome) {
        if ended.verdict == Verdict::Unheld || ended.leases == 0 { (0, Outcome::Refused) } else { (1, Outcome::Ok) }
    }
}

fn shortened(message: &[u8]) -> &[u8] {
    let continues_a_character = |end: &usize| message.get(*end).is_some_and(|byte| byte & 0xc0 == 0x80);
    let end = (LONGEST_MESSAGE - 3..=LONGEST_MESSAGE).rev().find(|end| !continues_a_character(end));
    &message[..end.unwrap_or(LONGEST_MESSAGE).min(message.len())]
}
