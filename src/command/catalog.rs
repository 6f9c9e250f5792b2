//! larder's own commands: what runs them, and what `COMMAND` says of them.

use crate::metrics::Pattern;

pub const FIRST_VERSION: &str = "0.1.0";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Own {
    Pattern(Pattern),
    /// `LARDER` and its subcommands.
    Larder,
}

#[derive(Debug)]
pub struct Spec {
    pub name: &'static str,
    pub own: Own,
    /// As in Redis: the name counts, and a negative number is a minimum.
    pub arity: i64,
    /// Where its first key is; 0 if it has none.
    pub key: usize,
    /// Whether it changes what a reader would get.
    pub writes: bool,
    pub summary: &'static str,
    pub since: &'static str,
    /// Words in lower case are values, `[...]` is optional, `a|b` is a choice, and `...` repeats.
    pub syntax: &'static str,
}

impl Spec {
    /// Whether the argument before its first key says how many there are.
    pub fn has_counted_keys(&self) -> bool {
        self.own == Own::Pattern(Pattern::MemoMGet)
    }

    pub fn accepts(&self, count: usize) -> bool {
        if self.arity < 0 { count as i64 >= -self.arity } else { count as i64 == self.arity }
    }
}

const fn spec(name: &'static str, pattern: Pattern, arity: i64, syntax: &'static str, summary: &'static str) -> Spec {
    let writes = !matches!(pattern, Pattern::MtGet | Pattern::MemoGet | Pattern::BucketGet | Pattern::TagStamp);
    let key = !matches!(pattern, Pattern::Invalidate | Pattern::Outdate | Pattern::TagStamp) as usize;
    Spec { name, own: Own::Pattern(pattern), arity, key, writes, summary, since: FIRST_VERSION, syntax }
}

pub static SPECS: [Spec; 14] = [
    spec("mtget", Pattern::MtGet, -3, "key since [WITHMTIME]", "Get a value if it was modified after a given mtime"),
    spec(
        "mtset",
        Pattern::MtSet,
        -4,
        "key value mtime [EX seconds|PX milliseconds] [TAG tag]... [WITHMTIME]",
        "Store a value with its mtime (* for now), unless the key holds a later one",
    ),
    spec(
        "memoget",
        Pattern::MemoGet,
        -2,
        "key [WAIT duration] [LEASE duration]",
        "Get a value, wait for another caller's load, or take the lease to load it",
    ),
    spec(
        "memoset",
        Pattern::MemoSet,
        -4,
        "key token value [EX seconds|PX milliseconds] [JITTER percent] [STALE duration] [MTIME mtime] [TAG tag]...",
        "Store a loaded value if its token (* for none) is still good, and end the lease",
    ),
    spec("leaserenew", Pattern::LeaseRenew, -3, "key token [duration]", "Restart a lease on a key or a series"),
    spec(
        "leaseabort",
        Pattern::LeaseAbort,
        -3,
        "key token [ABSENT|ERROR message] [BACKOFF duration]",
        "Give up a lease, and tell other callers why",
    ),
    spec("invalidate", Pattern::Invalidate, -2, "tag...", "Invalidate everything that carries one of these tags"),
    spec("tagstamp", Pattern::TagStamp, 2, "tag", "Get the stamp up to which entries with a tag are invalid"),
    spec(
        "bucketget",
        Pattern::BucketGet,
        -5,
        "series from to width [ZONE zone] [WAIT duration] [LEASE duration]",
        "Get the cached records of a time range, and leases on its gaps",
    ),
    spec(
        "bucketset",
        Pattern::BucketSet,
        -6,
        "series start end width token [ZONE zone] [OPEN duration] [CLOSED duration] [SETTLE duration] \
         [TAG tag]... [RECORDS time payload...]",
        "Replace the buckets of a time range",
    ),
    spec(
        "bucketdel",
        Pattern::BucketDel,
        -5,
        "series from to width [ZONE zone]",
        "Drop the buckets that overlap a time range",
    ),
    Spec {
        name: "memomget",
        own: Own::Pattern(Pattern::MemoMGet),
        arity: -3,
        key: 2,
        writes: false,
        since: FIRST_VERSION,
        summary: "Get several values, and the leases to load those that are missing",
        syntax: "numkeys key... [WAIT duration] [LEASE duration]",
    },
    Spec {
        name: "larder",
        own: Own::Larder,
        arity: -2,
        key: 2,
        writes: false,
        since: FIRST_VERSION,
        summary: "Say what a key holds, and why a read of it would hit or miss",
        syntax: "EXPLAIN key",
    },
    Spec {
        since: "0.2.0",
        ..spec("outdate", Pattern::Outdate, -2, "tag...", "Make everything that carries one of these tags stale")
    },
];
