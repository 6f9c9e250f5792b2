//! The shapes that commands share.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::answer::Answer;
use crate::backend::Call;
use crate::backend::layout::Companion;
use crate::config::{KeyRule, Namespace, SeriesRule};
use crate::metrics::Outcome;
use crate::resp::{Frame, Outbox, Protocol};

/// The error is the reply that the client gets.
pub type Result<T> = std::result::Result<T, Frame>;

/// The keys of a script about a key's lease, after the key itself. One that only stores needs the first three.
pub(super) const COMPANIONS: &[Companion] = &[Companion::Note, Companion::Lease, Companion::Fence, Companion::Unkept];

/// A command that one call settles.
pub trait OneCall {
    fn call(&self) -> Call;

    /// `reply` is no error.
    fn reply(&self, reply: Frame, protocol: Protocol, out: &mut Outbox) -> Result<Outcome>;
}

/// A read that may be granted a lease, or be told to wait for another's.
pub trait Lookup {
    /// The key or series.
    fn name(&self) -> &Bytes;

    fn rule(&self) -> Option<Rule>;

    /// The length of the lease that it would take.
    fn lease(&self) -> Duration;

    fn question(&self) -> Question;

    fn call(&self, terms: Terms) -> Call;
}

/// A command that brings a load, or a part of one, to its end.
pub trait Ending {
    fn lease(&self) -> &Lease;

    fn call(&self, target: Target) -> Call;

    /// The buckets that it is about, if not all of its token's.
    fn span(&self) -> Option<Span> {
        None
    }

    /// What those who wait for the load may be given.
    fn result(&self, ended: &Ended) -> Option<Loaded>;

    /// Whether Redis holds that result once the token is accepted.
    fn keeps_its_result(&self) -> bool {
        false
    }

    fn reply(&self, ended: &Ended) -> (i64, Outcome);
}

#[derive(Clone)]
pub enum Rule {
    Key(Arc<KeyRule>),
    Series(Arc<SeriesRule>),
}

impl Rule {
    pub fn namespace(&self) -> &Namespace {
        match self {
            Self::Key(rule) => &rule.namespace,
            Self::Series(rule) => &rule.namespace,
        }
    }
}

/// A token, or `*`, and what it is for.
#[derive(Clone)]
pub struct Lease {
    pub name: Bytes,
    pub token: Bytes,
    pub rule: Option<Rule>,
}

/// Where a call is to run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Target {
    #[default]
    Backend,
    /// In the proxy's own store, during the outage of this number. It keeps a value for `grace`.
    StandIn { outage: u64, grace: Duration },
}

/// What differs between one lookup's calls.
#[derive(Clone, Copy, Debug, Default)]
pub struct Terms {
    /// Who is to hold a lease. None takes none.
    pub holder: Option<i64>,
    /// Set once the caller waits: the server's time, in microseconds, when it was first told to.
    pub waiting_since: Option<i64>,
    pub target: Target,
}

/// Lookups of one name with the same question can share an answer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    /// Its channel is named as this companion is.
    pub channel: Companion,
    pub span: Span,
    /// Stands for whatever else the answer depends on.
    pub detail: u64,
}

impl Question {
    /// Whether what is loaded for this span answers it. A plain read under a guard has to read for itself.
    pub fn awaits(&self, span: &Span) -> bool {
        self.channel != Companion::Guard && self.span.overlaps(span)
    }
}

/// Some buckets, as `Width::id` and `Width::label_of` spell them. A key is one bucket of no width.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Span {
    pub width: i64,
    pub labels: Range<i64>,
}

impl Span {
    pub const KEY: Self = Self { width: 0, labels: 0..1 };

    pub fn count(&self) -> i64 {
        (self.labels.end - self.labels.start) / self.width.max(1)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.width == other.width && self.labels.start < other.labels.end && other.labels.start < self.labels.end
    }
}

/// What a load has found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Loaded {
    Value(Bytes),
    Absent,
    /// Each bucket's records, packed.
    Buckets(Span, Arc<[Bytes]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The token was good.
    Accepted,
    /// An `OUTDATE` overtook the load, whose result is stored as a stale value.
    Outdated,
    /// The load is over, and nothing is stored.
    Unstored,
    /// Nothing has happened, since the token is not the latest holder's.
    Unheld,
}

/// How an `Ending` went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ended {
    pub verdict: Verdict,
    /// Of how many keys or buckets the token held the lease.
    pub leases: i64,
    /// How many buckets were stored, or a renewed lease's length.
    pub number: i64,
}

impl Ended {
    pub const UNSTORED: Self = Self { verdict: Verdict::Unstored, leases: 0, number: 0 };

    pub fn read(reply: Frame) -> Result<Self> {
        let answer = Answer::new(reply)?;
        let verdict = match answer.status() {
            b"stored" => Verdict::Accepted,
            b"outdated" => Verdict::Outdated,
            b"refused" | b"held" => Verdict::Unstored,
            b"unheld" => Verdict::Unheld,
            _ => return Err(answer.unexpected()),
        };
        Ok(Self { verdict, leases: answer.number(0), number: answer.number(1) })
    }
}
