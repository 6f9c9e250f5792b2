//! One user's and database's part of the near cache, as the threads that serve clients use it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, RwLockReadGuard};

use indexmap::IndexMap;
use tokio::sync::Notify;

use super::admission::Ending;
use super::table::{Copies, Key};
use super::{Copy, Detail, Kind, Moment, NearCache, lock};
use crate::backend::Identity;
use crate::stored::value::Shape;
use crate::stored::{LedgerCopy, Verdict};

/// Redis keeps each tracked name, so a longer one would take more than the budget allows for.
const LONGEST_NAME: usize = 512;
const MOST_WANTED: usize = 4096;

/// What is asked for a key, and how it was stored if a read has just found it.
pub(super) type Wanted = IndexMap<(Kind, Box<[u8]>), (Detail, Option<Shape>)>;

pub struct Scope {
    pub cache: Arc<NearCache>,
    pub(super) id: u64,
    pub(super) identity: Identity,
    pub(super) ledger: Arc<LedgerCopy>,
    /// The keys that have been admitted and not yet read.
    pub(super) wanted: Mutex<Wanted>,
    /// Wakes the task that fills them, also when the scope ends.
    pub(super) work: Arc<Notify>,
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
            is_refused: AtomicBool::new(false),
            is_awake: AtomicBool::new(false),
        }
    }

    pub fn is_usable(&self) -> bool {
        !self.is_refused.load(Relaxed)
    }

    /// `generation` is the back end's.
    pub fn lookup(&self, now: Moment, generation: u64) -> Lookup<'_> {
        Lookup { scope: self, copies: self.cache.table.read(), now, generation }
    }

    /// Counts a read that a copy could have answered. `found` is given if the read found a value.
    pub fn note_miss(self: &Arc<Self>, kind: Kind, name: &[u8], detail: Detail, found: Option<Shape>, now: Moment) {
        let admission = &self.cache.admission;
        if name.len() <= LONGEST_NAME && admission.admits(admission.hash_of(name), now) {
            self.want(kind, name, detail, found);
        }
    }

    pub fn note_hit(self: &Arc<Self>, kind: Kind, name: &[u8], copy: &Copy, now: Moment) {
        copy.usage.count_hit();
        if now >= copy.renewal_due && copy.usage.begin_renewal() {
            self.want(kind, name, copy.detail, copy.record.tagged.as_ref().map(|_| Shape::Entry));
        }
    }

    pub(super) fn key<N>(&self, kind: Kind, name: N) -> Key<N> {
        Key { scope: self.id, kind, name }
    }

    pub(super) fn want(self: &Arc<Self>, kind: Kind, name: &[u8], detail: Detail, found: Option<Shape>) {
        let mut wanted = lock(&self.wanted);
        if wanted.len() < MOST_WANTED {
            let known = wanted.entry((kind, name.into())).or_default();
            *known = (known.0.with(detail), found);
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
    }
}

/// The copies, held still for one batch of keys.
pub struct Lookup<'a> {
    scope: &'a Scope,
    copies: RwLockReadGuard<'a, Copies>,
    now: Moment,
    generation: u64,
}

impl Lookup<'_> {
    /// What the table holds for a key, which may be out of date.
    pub fn find(&self, kind: Kind, name: &[u8]) -> Option<&Arc<Copy>> {
        self.copies.get(&self.scope.key(kind, name))
    }

    /// Keeps a copy that nothing is known against, which still needs a proof. `Err` says what the ledger has against one.
    pub fn vet<'a>(&self, found: Option<&'a Arc<Copy>>) -> Result<Option<&'a Arc<Copy>>, Verdict> {
        let is_current = |copy: &&Arc<Copy>| copy.usage.is_current() && copy.generation == self.generation;
        let Some(copy) = found.filter(is_current) else { return Ok(None) };
        let admission = &self.scope.cache.admission;
        if self.now >= copy.expires {
            copy.usage.end(admission, Ending::Aged);
            return Ok(None);
        }
        match copy.record.tagged.as_ref().map_or(Verdict::Valid, |tagged| self.scope.ledger.read().judge(tagged)) {
            Verdict::Valid => Ok(Some(copy)),
            verdict => {
                copy.usage.end(admission, Ending::Changed);
                Err(verdict)
            }
        }
    }
}
