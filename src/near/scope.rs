//! One user's and database's part of the near cache, as the threads that serve clients use it.

use std::cell::OnceCell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, RwLockReadGuard};

use foldhash::HashMap;
use indexmap::IndexMap;
use tokio::sync::Notify;

use super::admission::EndReason;
use super::table::{Entries, Key};
use super::{CachedEntry, Fields, Kind, Moment, NearCache, lock};
use crate::backend::Identity;
use crate::stored::value::Shape;
use crate::stored::{Content, LedgerCopy, LedgerState, Verdict};

/// Names are sent again in checks and touches, where a long one would cost more than its hits save.
const LONGEST_NAME: usize = 512;
const MOST_WANTED: usize = 4096;
const MOST_TOUCHES: usize = 4096;
/// For a user that may not `TOUCH`, a larger value is not worth fetching again.
const LARGEST_TOUCHED_BY_READING: usize = 8192;

/// What is asked for a key, and how it was stored if a read has just found it.
pub(super) type FillQueue = IndexMap<(Kind, Box<[u8]>), (Fields, Option<Shape>)>;

pub struct Scope {
    pub cache: Arc<NearCache>,
    pub(super) id: u64,
    pub(super) identity: Identity,
    pub(super) ledger: Arc<LedgerCopy>,
    /// The keys that have been admitted and not yet read.
    pub(super) wanted: Mutex<FillQueue>,
    /// Wakes the task that fills them, also when the scope ends.
    pub(super) work: Arc<Notify>,
    /// The keys that are being read, and whether each has changed meanwhile: the notice may be newer than the reply.
    pub(super) filling: Mutex<HashMap<Box<[u8]>, bool>>,
    /// The keys of the sampled hits that Redis has not yet been told of.
    pub(super) touches: Mutex<Vec<Box<[u8]>>>,
    pub(super) has_touches: Arc<Notify>,
    pub(super) may_touch: AtomicBool,
    /// Set for a while after the back end refused to track keys for this user.
    pub(super) is_refused: AtomicBool,
    is_awake: AtomicBool,
}

impl Scope {
    pub(super) fn new(cache: Arc<NearCache>, identity: Identity, ledger: Arc<LedgerCopy>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            cache,
            id: NEXT_ID.fetch_add(1, Relaxed),
            identity,
            ledger,
            wanted: Mutex::default(),
            work: Arc::default(),
            filling: Mutex::default(),
            touches: Mutex::default(),
            has_touches: Arc::default(),
            may_touch: AtomicBool::new(true),
            is_refused: AtomicBool::new(false),
            is_awake: AtomicBool::new(false),
        }
    }

    pub fn is_usable(&self) -> bool {
        !self.is_refused.load(Relaxed)
    }

    pub fn lookup(&self) -> Lookup<'_> {
        Lookup { scope: self, copies: self.cache.table.read() }
    }

    /// `generation` is the back end's.
    pub fn screening(&self, now: Moment, generation: u64) -> Screening<'_> {
        Screening { scope: self, ledger: OnceCell::new(), now, generation }
    }

    /// Counts a read that a copy could have answered. `found` is given if the read found a value.
    pub fn note_miss(self: &Arc<Self>, kind: Kind, name: &[u8], fields: Fields, found: Option<Shape>, now: Moment) {
        let admission = &self.cache.admission;
        if name.len() <= LONGEST_NAME && admission.admits(admission.hash_of(name), now) {
            self.want(kind, name, fields, found);
        }
    }

    #[inline]
    pub fn note_hit(self: &Arc<Self>, kind: Kind, name: &[u8], copy: &CachedEntry, now: Moment) {
        if copy.state.count_hit(now) {
            self.sample_hit(kind, name, copy, now);
        }
    }

    #[cold]
    fn sample_hit(self: &Arc<Self>, kind: Kind, name: &[u8], copy: &CachedEntry, now: Moment) {
        let hits = copy.state.take_sample(now);
        copy.prefixes.iter().flatten().for_each(|prefix| prefix.earn(hits));
        if now >= copy.renewal_due && copy.state.begin_renewal() {
            return self.want(kind, name, copy.fields, copy.record.tagged.as_ref().map(|_| Shape::Entry));
        }
        let size = match &copy.record.content {
            Content::Nothing => return,
            Content::Value(value) => value.len,
            _ => copy.record.size(),
        };
        let mut touches = lock(&self.touches);
        if touches.len() < MOST_TOUCHES && (size <= LARGEST_TOUCHED_BY_READING || self.may_touch.load(Relaxed)) {
            if touches.is_empty() {
                self.has_touches.notify_one();
            }
            touches.push(name.into());
        }
    }

    /// The last copy of a key, however old, unless it is known to be wrong. Nothing proves it current.
    pub fn last_known(&self, kind: Kind, name: &[u8]) -> Option<Arc<CachedEntry>> {
        let copy = self.cache.table.read().peek(&self.key(kind, name))?.clone();
        let verdict = copy.record.tagged.as_ref().map(|tagged| self.ledger.read().judge(tagged));
        let is_invalidated = copy.state.is_invalidated() || matches!(verdict, Some(Verdict::Invalidated(_)));
        (!is_invalidated && Moment::now() < copy.key_expires).then_some(copy)
    }

    /// Drops what is held of a key that has changed. `dropped` is called for each copy, with true if it had not paid.
    pub(super) fn forget(&self, name: &[u8], mut dropped: impl FnMut(bool)) {
        if let Some(has_changed) = lock(&self.filling).get_mut(name) {
            *has_changed = true;
        }
        // Most notices are for keys that have no copy, and must not hold up the readers.
        let copies = self.cache.table.read();
        let held =
            Kind::ALL.map(|kind| Some(self.key(kind, name)).and_then(|key| Some((copies.peek(&key)?.clone(), key))));
        drop(copies);
        for (copy, key) in held.into_iter().flatten() {
            dropped(copy.state.end(&self.cache.admission, EndReason::Changed));
            self.cache.table.write().remove(&key);
        }
    }

    pub(super) fn forget_all(&self) {
        lock(&self.filling).values_mut().for_each(|has_changed| *has_changed = true);
        self.cache.table.write().remove_where(self.id, |_| true);
    }

    pub(super) fn key<N>(&self, kind: Kind, name: N) -> Key<N> {
        Key { scope: self.id, kind, name }
    }

    pub(super) fn want(self: &Arc<Self>, kind: Kind, name: &[u8], fields: Fields, found: Option<Shape>) {
        let mut wanted = lock(&self.wanted);
        if wanted.len() < MOST_WANTED {
            let known = wanted.entry((kind, name.into())).or_default();
            *known = (known.0.with(fields), found);
        }
        drop(wanted);
        self.work.notify_one();
        if !self.is_awake.swap(true, Relaxed) {
            let _ = self.cache.awakened.send(Arc::downgrade(self));
        }
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        self.work.notify_one();
        self.has_touches.notify_one();
    }
}

/// The copies, held still for one batch of keys.
pub struct Lookup<'a> {
    scope: &'a Scope,
    copies: RwLockReadGuard<'a, Entries>,
}

impl Lookup<'_> {
    /// What the table holds for a key, which may be out of date.
    #[inline]
    pub fn find(&self, kind: Kind, name: &[u8]) -> Option<&Arc<CachedEntry>> {
        self.copies.get(&self.scope.key(kind, name))
    }
}

/// What is known against copies, held still for one batch of keys.
pub struct Screening<'a> {
    scope: &'a Scope,
    ledger: OnceCell<RwLockReadGuard<'a, LedgerState>>,
    now: Moment,
    generation: u64,
}

impl Screening<'_> {
    /// True if nothing is known against the copy, which must still be validated. `Err` is the ledger's verdict.
    #[inline]
    pub fn admits(&self, copy: &CachedEntry) -> Result<bool, Verdict> {
        let admission = &self.scope.cache.admission;
        if !copy.state.is_current() || copy.generation != self.generation {
            return Ok(false);
        } else if self.now >= copy.expires {
            copy.state.end(admission, EndReason::Aged);
            return Ok(false);
        }
        let Some(tagged) = &copy.record.tagged else { return Ok(true) };
        match self.ledger.get_or_init(|| self.scope.ledger.read()).judge(tagged) {
            Verdict::Valid => Ok(true),
            verdict => {
                if verdict != Verdict::Undecided {
                    copy.state.note_invalidated();
                }
                copy.state.end(admission, EndReason::Changed);
                Err(verdict)
            }
        }
    }
}
