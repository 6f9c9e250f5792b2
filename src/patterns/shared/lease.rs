//! `LEASERENEW` and `LEASEABORT`, for keys and for gaps in a series.

use std::time::Duration;

use super::COMPANIONS;
use super::arguments::{Options, lease_length};
use super::{Answer, Caller, Result, Token, millis};
use crate::backend::layout::Companion;
use crate::backend::{Call, Ledger, script};
use crate::metrics::Outcome;
use crate::resp::{Args, Encode, Outbox};

pub const DEFAULT_BACKOFF: Duration = Duration::from_secs(1);
/// A message is kept once for each bucket that failed.
const LONGEST_MESSAGE: usize = 1024;

#[derive(Clone, Copy)]
pub enum Change<'a> {
    /// For this long, or for as long as before.
    Renew(Option<Duration>),
    GiveUp,
    Fail {
        message: &'a [u8],
        backoff: Duration,
    },
}

impl<'a> Change<'a> {
    pub fn parse_renewal(args: Args<'a>) -> Result<Self> {
        Ok(Self::Renew(args.get(3).map(|text| lease_length("duration", text)).transpose()?))
    }

    pub fn parse_abort(args: Args<'a>) -> Result<Self> {
        let mut options = Options::new(args.skip(3), &["ERROR", "BACKOFF"]);
        let mut message = None;
        let mut backoff = None;
        while let Some(name) = options.name()? {
            match name {
                "ERROR" => message = Some(options.value(name)?),
                _ => backoff = Some(options.duration(name)?),
            }
        }
        // A back-off follows only a failure, so without one it has nothing to do.
        Ok(message.map_or(Self::GiveUp, |message| Self::Fail { message, backoff: backoff.unwrap_or(DEFAULT_BACKOFF) }))
    }

    pub async fn reply(self, caller: &Caller, args: Args<'_>, out: &mut Outbox) -> Result<Outcome> {
        let held = self.apply(caller, args.at(1), args.at(2)).await?;
        out.integer(held.into());
        Ok(if held { Outcome::Ok } else { Outcome::Refused })
    }

    /// Whether the token is the latest holder's.
    pub async fn apply(self, caller: &Caller, key: &[u8], text: &[u8]) -> Result<bool> {
        let token = Token::parse(text);
        let is_gap = matches!(token, Some(Token::Gap(_)));
        let (mut call, own_length) = match token {
            Some(Token::Gap(token)) => {
                let mut call = Call::on(script!("claim_update"), key, &[Companion::Claims], Ledger::Unused);
                call.number("id", token.record).number("serial", token.serial).number("width", token.width);
                call.number("start", token.start).number("count", token.buckets());
                (call, token.length)
            }
            token => {
                let mut call = Call::on(script!("lease_update"), key, COMPANIONS, Ledger::Unused);
                call.number("holder", if let Some(Token::Key(token)) = token { token.holder } else { 0 });
                (call, 0)
            }
        };
        let (change, length, message) = match self {
            Self::Renew(length) => ("renew", length.map_or(own_length, millis), &[][..]),
            Self::GiveUp => ("abort", 0, &[][..]),
            Self::Fail { message, backoff } => ("abort", millis(backoff), shortened(message)),
        };
        call.text("change", change).number("length", length).text("message", message);
        let reply = caller.run_once(&call.into()).await?.integer().unwrap_or(0);
        let held = reply > 0;
        let lease_registry = &caller.tenant.services.lease_registry;
        match self {
            Self::Renew(_) if held => {
                // For a gap the script counts the buckets that are still held, and for a key it gives the length.
                let (length, parts) = if is_gap { (length, reply) } else { (reply, 1) };
                let length = Duration::from_millis(length.unsigned_abs());
                if !lease_registry.renewed(text, length) {
                    caller.note_grant(text, key, length, parts);
                }
            }
            _ => {
                lease_registry.finished(text, i64::MAX);
                caller.tenant.end_new_load(key, false);
            }
        }
        Ok(held)
    }
}

fn shortened(message: &[u8]) -> &[u8] {
    let continues_a_character = |end: &usize| message.get(*end).is_some_and(|byte| byte & 0xc0 == 0x80);
    let end = (LONGEST_MESSAGE - 3..=LONGEST_MESSAGE).rev().find(|end| !continues_a_character(end));
    &message[..end.unwrap_or(LONGEST_MESSAGE).min(message.len())]
}

/// Gives up the leases in an answer that nobody is left to receive.
pub(in crate::patterns) async fn give_up_all(caller: &Caller, key: &[u8], answer: Answer) {
    let parts: Vec<_> = answer.rest.collect();
    let gaps = parts.get(2).into_iter().flat_map(|gaps| gaps.children()).filter_map(|gap| gap.children().last());
    for token in gaps.chain(parts.get(1).cloned()).filter(|token| Token::parse(token.text()).is_some()) {
        let _ = Change::GiveUp.apply(caller, key, token.text()).await;
    }
}
