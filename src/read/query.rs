//! What a read asks, and of which keys.

use std::rc::Rc;

use crate::metrics::Outcome;
use crate::near::{Fields, Kind};
use crate::patterns::WaitOptions;
use crate::patterns::buckets::BucketGet;
use crate::patterns::memoget::{self, FIRST_KEY};
use crate::patterns::mtget::MtGet;
use crate::resp::{Args, Encode, Outbox, Protocol};
use crate::stored::{Content, Value};

/// A longer range would push much else out of the near cache, and is seldom hot.
const MOST_BUCKETS_COPIED: usize = 2048;

/// A command that reads, parsed. Its keys are still in its request.
pub enum Query {
    /// With `loads`, a rule has larder load what is missing.
    MtGet {
        mtget: MtGet,
        loads: bool,
    },
    MemoGet(WaitOptions),
    /// Of this many keys.
    MemoMGet(usize, WaitOptions),
    BucketGet(Rc<BucketGet>),
    /// `GET` and `MGET` under a `cache-prefix`.
    Get,
    MultiGet,
    /// Any other of Redis's own reads, which is among these only to keep its place.
    Other,
}

impl Query {
    /// Whether the request is Redis's own, and could be forwarded as it is.
    pub fn is_forwardable(&self) -> bool {
        matches!(self, Self::Get | Self::MultiGet | Self::Other)
    }

    /// None for a read that the near cache never answers.
    #[inline]
    pub(super) fn kind(&self) -> Option<Kind> {
        match self {
            Self::MtGet { .. } | Self::MemoGet(_) | Self::MemoMGet(..) => Some(Kind::Value),
            Self::BucketGet(read) => (read.grid().count() <= MOST_BUCKETS_COPIED).then_some(Kind::Bucket),
            Self::Get => Some(Kind::Get),
            Self::MultiGet => Some(Kind::MultiGet),
            Self::Other => None,
        }
    }

    #[inline]
    pub(super) fn needs_mtime(&self) -> bool {
        matches!(self, Self::MtGet { mtget, .. } if mtget.needs_mtime())
    }

    /// What a copy would need, to answer the same read again.
    pub(super) fn fields_wanted(&self, content: Option<&Content>, needs_note: bool) -> Fields {
        match (self, content) {
            (Self::MtGet { mtget, .. }, Some(Content::Value(value))) if mtget.holds(value) => {
                Fields { bytes: false, mtime: true }
            }
            _ => Fields { mtime: needs_note, ..Fields::BYTES },
        }
    }

    /// Whether a key that holds this needs no lease and no load.
    #[inline]
    pub(super) fn is_answered_by(&self, content: &Content) -> bool {
        match (self, content) {
            (Self::MtGet { loads, .. }, Content::Nothing) => !loads,
            (Self::MtGet { mtget, .. }, Content::Value(value)) => value.bytes.is_some() || mtget.holds(value),
            (Self::MemoGet(_) | Self::MemoMGet(..), Content::Value(value)) => value.bytes.is_some(),
            (Self::BucketGet(_), Content::Bucket(_)) => true,
            _ => self.is_forwardable(),
        }
    }

    /// Writes the reply for one key, whose content answers it. Also gives how many bytes the client was spared.
    #[inline]
    pub(super) fn reply_for_key(&self, content: &Content, protocol: Protocol, out: &mut Outbox) -> (Outcome, usize) {
        match (self, content) {
            (Self::MtGet { mtget, .. }, Content::Value(value)) => mtget.reply(Some(value), protocol, out),
            (Self::MtGet { mtget, .. }, _) => mtget.reply(None, protocol, out),
            (_, Content::Value(Value { bytes: Some(bytes), .. })) => (memoget::reply_hit(bytes, protocol, out), 0),
            (_, Content::Text(text)) => {
                out.shared_bulk(text);
                (Outcome::Hit, 0)
            }
            _ => {
                out.null(protocol);
                (Outcome::Missing, 0)
            }
        }
    }

    pub(super) fn key_count(&self, args: Args<'_>) -> usize {
        match self {
            Self::BucketGet(read) => read.grid().count(),
            Self::MemoMGet(count, _) => *count,
            Self::MultiGet => args.len() - 1,
            _ => 1,
        }
    }

    /// For a query that names its keys, as all but `BucketGet` do.
    pub fn key<'a>(&self, args: Args<'a>, position: usize) -> &'a [u8] {
        args.at(position + if matches!(self, Self::MemoMGet(..)) { FIRST_KEY } else { 1 })
    }

    /// Calls `visit` with each key's position and name.
    #[inline]
    pub(super) fn for_each_key(&self, args: Args<'_>, mut visit: impl FnMut(usize, &[u8])) {
        match self {
            Self::BucketGet(read) => read.grid().for_each_name(args.at(1), visit),
            _ => (0..self.key_count(args)).for_each(|position| visit(position, self.key(args, position))),
        }
    }
}
