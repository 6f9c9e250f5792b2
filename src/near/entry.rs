//! One key's copy.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;

use super::Moment;
use super::admission::{Admission, EndReason};
use super::check_queue::CheckQueue;
use super::clock::AtomicMoment;
use super::prefixes::Prefix;
use crate::stored::{Content, Labels, Record};

/// Redis's LFU counter grows with the logarithm of a key's reads, so a sample of the hits keeps its rank.
const HITS_PER_SAMPLE: u32 = 8;
const VERY_POPULAR_FROM: u32 = 1024;
const HITS_PER_SAMPLE_IF_VERY_POPULAR: u32 = 256;
/// Redis's LRU clock ticks this often.
const LONGEST_BETWEEN_SAMPLES: Duration = Duration::from_secs(1);
/// More would tell admission nothing new.
const MOST_HITS_INHERITED: u32 = 128;
const CACHE_LINE: usize = 64;
/// The processor reads ahead by itself in a longer value.
const MOST_LINES_PREFETCHED: usize = 6;

/// How a key is read. Each has its own rights in Redis, and its own view of the wrong type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Value,
    Bucket,
    Get,
    MultiGet,
}

impl Kind {
    pub(super) const ALL: [Self; 4] = [Self::Value, Self::Bucket, Self::Get, Self::MultiGet];
}

/// What a key's readers need of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fields {
    pub bytes: bool,
    pub mtime: bool,
}

impl Fields {
    pub const BYTES: Self = Self { bytes: true, mtime: false };

    pub(super) fn with(self, other: Self) -> Self {
        Self { bytes: self.bytes || other.bytes, mtime: self.mtime || other.mtime }
    }
}

pub struct CachedEntry {
    pub record: Record,
    /// The record's bytes as a whole reply, of which they are a part.
    pub bulk_reply: Option<Bytes>,
    /// What was asked for.
    pub fields: Fields,
    /// The connection that hears of changes to it, and if it has tags, the one to the ledger's server.
    pub(super) queue: Arc<CheckQueue>,
    pub(super) ledger_queue: Option<Arc<CheckQueue>>,
    /// The tracked prefixes that its hits pay for: its own, and the ledger's.
    pub(super) prefixes: [Option<Arc<Prefix>>; 2],
    pub(super) generation: u64,
    pub(super) expires: Moment,
    pub(super) key_expires: Moment,
    /// After this, a hit has the key read again, so that the copy is replaced before it expires.
    pub(super) renewal_due: Moment,
    pub(super) state: EntryState,
}

impl CachedEntry {
    /// Whether it has what the rule with this serial number requires of its key, which is worked out only once.
    #[inline]
    pub fn meets(&self, rule: u64, required: impl FnOnce() -> Labels) -> bool {
        if self.state.rule_met.load(Ordering::Relaxed) == rule {
            return true;
        }
        let required = required();
        // A string's source is in its note, which is read with its mtime.
        let is_known = self.fields.mtime || required.source.is_none();
        let meets = is_known && (matches!(self.record.content, Content::Nothing) || self.record.meets(&required));
        if meets {
            self.state.rule_met.store(rule, Ordering::Relaxed);
        }
        meets
    }
}

/// These have the processor fetch a copy from memory. Done for a whole batch in one loop, the waits overlap.
impl CachedEntry {
    #[inline]
    pub fn prefetch(&self) {
        black_box(self.state.is_current() ^ self.record.tagged.is_some() ^ self.bulk_reply.is_some());
    }

    #[inline]
    pub fn prefetch_value(&self) {
        let bytes = self.bulk_reply.as_deref().unwrap_or_default();
        black_box(
            (0..MOST_LINES_PREFETCHED).map_while(|line| bytes.get(line * CACHE_LINE)).fold(0, |all, it| all ^ it),
        );
    }
}

/// The part of a copy that changes.
pub(super) struct EntryState {
    /// The key's hash, for admission.
    hash: u64,
    /// Set once it may not be served: it has changed, or a notice could no longer reach it.
    retired: AtomicBool,
    /// Set once one of its tags is known to have been invalidated.
    invalidated: AtomicBool,
    hits: AtomicU32,
    hits_at_last_sample: AtomicU32,
    sample_due: AtomicMoment,
    renewing: AtomicBool,
    rule_met: AtomicU64,
}

impl EntryState {
    /// `hits` are those of the copy that it renews.
    pub fn new(hash: u64, hits: u32, now: Moment) -> Self {
        let hits = hits.min(MOST_HITS_INHERITED);
        Self {
            hash,
            retired: false.into(),
            invalidated: false.into(),
            hits: hits.into(),
            hits_at_last_sample: hits.into(),
            sample_due: AtomicMoment::new(now.plus(LONGEST_BETWEEN_SAMPLES)),
            renewing: false.into(),
            rule_met: u64::MAX.into(),
        }
    }

    #[inline]
    pub fn is_current(&self) -> bool {
        !self.retired.load(Ordering::Acquire)
    }

    pub fn is_invalidated(&self) -> bool {
        self.invalidated.load(Ordering::Relaxed)
    }

    pub fn note_invalidated(&self) {
        self.invalidated.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub fn hits(&self) -> u32 {
        self.hits.load(Ordering::Relaxed)
    }

    /// True if this hit is to be sampled. Threads may lose each other's counts, which is cheaper than to agree.
    #[inline]
    pub fn count_hit(&self, now: Moment) -> bool {
        let hits = self.hits().wrapping_add(1);
        self.hits.store(hits, Ordering::Relaxed);
        let interval = if hits < VERY_POPULAR_FROM { HITS_PER_SAMPLE } else { HITS_PER_SAMPLE_IF_VERY_POPULAR };
        hits.is_multiple_of(interval) || now >= self.sample_due.get()
    }

    /// Gives how many hits the sample stands for.
    pub fn take_sample(&self, now: Moment) -> u32 {
        self.sample_due.set(now.plus(LONGEST_BETWEEN_SAMPLES));
        let hits = self.hits();
        hits.saturating_sub(self.hits_at_last_sample.swap(hits, Ordering::Relaxed))
    }

    /// True for the first caller.
    pub fn begin_renewal(&self) -> bool {
        !self.renewing.swap(true, Ordering::Relaxed)
    }

    /// Ends it for a reason that says nothing about its key. True for the first caller.
    pub fn retire(&self) -> bool {
        !self.retired.swap(true, Ordering::AcqRel)
    }

    /// Ends it, and tells admission how it did. True if it was current and had not paid.
    pub fn end(&self, admission: &Admission, reason: EndReason) -> bool {
        self.retire() && !admission.review(self.hash, self.hits(), reason)
    }
}
