//! Tokens, as the scripts spell them. One carries all that is needed to finish its load anywhere.

use super::arguments::{invalid, quoted};
use super::shapes::{Result, Span};
use crate::resp::parse_integer;

/// The most that one command, and so one token, covers.
pub const MOST_BUCKETS: i64 = 10_000;
/// The holders that a proxy names in its own store have one digit fewer than this.
const SMALLEST_HOLDER: i64 = 10i64.pow(14);
/// As in `lua/bucketget.lua`.
const SERIALS_PER_REPLY: i64 = 16_384;

/// Names the lease of a reply's first key. Those of the others follow it.
pub fn new_holder() -> i64 {
    fastrand::i64(SMALLEST_HOLDER / SERIALS_PER_REPLY + 10..10 * SMALLEST_HOLDER / SERIALS_PER_REPLY - 10)
        * SERIALS_PER_REPLY
}

/// The same holder, in the proxy's own store.
pub fn stand_in_holder(holder: i64) -> i64 {
    holder / SERIALS_PER_REPLY / 10 * SERIALS_PER_REPLY + holder % SERIALS_PER_REPLY
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GapToken {
    pub record: i64,
    pub serial: i64,
    pub span: Span,
    /// In milliseconds: the server's time at the grant, and the lease's length.
    pub granted: i64,
    pub length: i64,
    /// The ledger's epoch and last stamp at the grant.
    pub epoch: i64,
    pub birth: i64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Token {
    /// Only its scripts read the rest.
    Key {
        holder: i64,
    },
    Gap(GapToken),
}

impl Token {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut parts = text.split(|&byte| byte == b'.');
        let kind = parts.next()?;
        let mut next = || parts.next();
        // Anything longer would be inexact in Lua.
        let number = |text: Option<&[u8]>| parse_integer(text?).filter(|number| number.unsigned_abs() < 1 << 53);
        let positive = |text: Option<&[u8]>, least: i64| number(text).filter(|&number| number >= least);
        let token = match kind {
            b"k" => return Some(Self::Key { holder: number(next())? }),
            b"b" => Self::Gap(GapToken {
                record: number(next())?,
                serial: positive(next(), 1)?,
                span: Some(Span { width: number(next())?, labels: number(next())?..number(next())? })
                    .filter(|span| span.width != 0 && (1..=MOST_BUCKETS).contains(&span.count()))?,
                granted: number(next())?,
                length: positive(next(), 1)?,
                epoch: positive(next(), 0)?,
                birth: positive(next(), 0)?,
            }),
            _ => return None,
        };
        next().is_none().then_some(token)
    }

    /// None for `*`.
    pub fn parse_or_star(text: &[u8]) -> Result<Option<Self>> {
        let malformed = || invalid("token", format!("{} is neither * nor a token that larder gave", quoted(text)));
        let is_whole = |token: &Self| {
            let is_plain =
                text.iter().fold(true, |so_far, byte| so_far & matches!(byte, b'0'..=b'9' | b'a'..=b'k' | b'.'));
            matches!(token, Self::Gap(_))
                || is_plain && text.len() <= 120 && memchr::memchr_iter(b'.', text).count() == 5
        };
        if text == b"*" { Ok(None) } else { Self::parse(text).filter(is_whole).map(Some).ok_or_else(malformed) }
    }

    pub fn span(&self) -> Span {
        if let Self::Gap(token) = self { token.span.clone() } else { Span::KEY }
    }

    /// Names the load that it is a part of: the same for all the tokens of one reply.
    pub fn load(&self) -> i64 {
        match self {
            Self::Key { holder } => holder / SERIALS_PER_REPLY,
            Self::Gap(token) => token.record + token.serial / SERIALS_PER_REPLY,
        }
    }

    /// Whether a proxy granted it by itself, during an outage.
    pub fn is_from_stand_in(&self) -> bool {
        let (Self::Key { holder: id } | Self::Gap(GapToken { record: id, .. })) = self;
        (SMALLEST_HOLDER / 10..SMALLEST_HOLDER).contains(id)
    }
}
