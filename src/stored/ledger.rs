//! The process's copy of each database's ledger of invalidated tags, and judging entries by it.
//!
//! The copy holds the stamps after the ledger's `mark`. An entry that was born before the mark has to go to
//! a script anyway, to have its birth renewed. Tags are kept as 64-bit hashes: a collision can cost a reload,
//! but never hides an invalidation.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, PoisonError, RwLock, RwLockReadGuard, Weak};

use foldhash::HashMap;
use smallvec::SmallVec;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

/// How many tags one catch-up reads, unless more than that share a stamp.
const PAGE: usize = 2000;
/// After this many catch-ups in a row have found nothing, the next is expected to find nothing too.
const QUIET_AFTER: u32 = 16;

pub fn hash_of(tag: &[u8]) -> u64 {
    static HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
    HASHER.hash_one(tag)
}

/// What decides whether a tagged entry is valid.
#[derive(Debug)]
pub struct Tagged {
    tags: SmallVec<[u64; 2]>,
    epoch: i64,
    birth: i64,
    /// The copy's count of changes when the entry was last found valid.
    judged_at: AtomicI64,
}

impl Tagged {
    /// None for an entry without tags.
    pub(super) fn new(tags: SmallVec<[u64; 2]>, epoch: i64, birth: i64) -> Option<Self> {
        (!tags.is_empty()).then(|| Self { tags, epoch, birth, judged_at: AtomicI64::new(-1) })
    }

    pub(super) fn tags(&self) -> &[u64] {
        &self.tags
    }

    pub(super) fn size(&self) -> usize {
        size_of_val(&*self.tags)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Valid,
    /// By a tag with this stamp.
    Invalidated(i64),
    /// The entry is from another epoch or before the mark, so a script must look.
    Undecided,
}

/// How far the copy had come at some moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// How often it had begun anew.
    restarts: u64,
    /// It had read every tag whose stamp was still no later than this.
    pub(super) upto: i64,
}

/// Why a catch-up did not bring the copy up to date.
#[derive(Clone, Debug)]
pub enum CatchUpError {
    /// Another will bring it closer.
    Behind,
    /// The ledger is lost, out of date or out of reach. A script mends it, or says what is wrong.
    Unreadable,
}

/// The members of the ledger that are not tags.
#[derive(Clone, Copy, Debug)]
pub struct Metadata {
    pub epoch: i64,
    pub last: i64,
    /// The mark.
    pub oldest_birth: i64,
}

/// What a catch-up asks for.
#[derive(Clone, Copy, Debug)]
pub struct PageRequest {
    pub epoch: i64,
    pub after: i64,
    /// The copy's. The page continues only what the copy held when it was asked for.
    restarts: u64,
    pub extent: Extent,
}

#[derive(Clone, Copy, Debug)]
pub enum Extent {
    /// This many tags at most.
    Page(usize),
    /// The same, while another catch-up is reading a page.
    Peek(usize),
    /// All the tags up to this stamp.
    Through(i64),
}

#[derive(Default)]
pub struct LedgerState {
    epoch: i64,
    position: Position,
    oldest_birth: i64,
    stamps: HashMap<u64, i64>,
    changes: i64,
    /// The ledger's last stamp when it was last read to its end. Short of that, a tag may have moved past the pages.
    whole_as_of: i64,
    /// The last stamp whose tags filled a page by themselves.
    crowded_stamp: i64,
    /// How many catch-ups in a row have found nothing new.
    quiet_for: u32,
    /// How many stamps were left when the old ones were last dropped.
    kept: usize,
}

impl LedgerState {
    /// By all that the copy holds. `Valid` is as recent as the last catch-up for which `continues` holds.
    #[inline]
    pub fn judge(&self, entry: &Tagged) -> Verdict {
        if entry.judged_at.load(Relaxed) == self.changes { Verdict::Valid } else { self.judge_anew(entry) }
    }

    #[inline(never)]
    fn judge_anew(&self, entry: &Tagged) -> Verdict {
        if self.epoch == 0 || entry.epoch != self.epoch || entry.birth < self.oldest_birth {
            return Verdict::Undecided;
        }
        let stamps = entry.tags.iter().filter_map(|tag| self.stamps.get(tag).copied());
        if let Some(stamp) = stamps.filter(|&stamp| stamp > entry.birth).min() {
            return Verdict::Invalidated(stamp);
        }
        entry.judged_at.store(self.changes, Relaxed);
        Verdict::Valid
    }

    pub fn position(&self) -> Position {
        self.position
    }

    /// Whether the copy still holds all that it held at `position`.
    pub fn continues(&self, position: Position) -> bool {
        self.position.restarts == position.restarts
    }

    /// Whether the ledger has not changed for a while. Its last stamp was then the copy's.
    pub fn is_quiet(&self) -> bool {
        self.quiet_for >= QUIET_AFTER
    }

    pub(super) fn wanted(&self) -> PageRequest {
        let after = self.position.upto;
        let extent = if self.crowded_stamp > after { Extent::Through(self.crowded_stamp) } else { Extent::Page(PAGE) };
        PageRequest { epoch: self.epoch, after, restarts: self.position.restarts, extent }
    }

    /// The position, if the copy holds every stamp of the ledger that these facts describe.
    pub(super) fn covering(&self, facts: Metadata) -> Result<Position, CatchUpError> {
        if self.epoch == facts.epoch && self.whole_as_of.max(self.oldest_birth) >= facts.last {
            Ok(self.position)
        } else {
            Err(CatchUpError::Behind)
        }
    }

    /// Whether `stamp` had been issued by the time of `position`.
    pub fn knew(&self, stamp: i64, position: Position) -> bool {
        self.continues(position) && stamp <= position.upto
    }
}

#[derive(Default)]
pub struct LedgerCopy {
    state: RwLock<LedgerState>,
    /// Held by the one catch-up, of all threads', that is reading a page.
    paging: Arc<AsyncMutex<()>>,
}

impl LedgerCopy {
    pub fn read(&self) -> RwLockReadGuard<'_, LedgerState> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Call on learning that the ledger has changed, so that the next catch-up reads it.
    pub fn note_change(&self) {
        self.state.write().unwrap_or_else(PoisonError::into_inner).quiet_for = 0;
    }

    /// None while another catch-up is reading a page.
    pub(super) fn begin_page(&self) -> Option<OwnedMutexGuard<()>> {
        self.paging.clone().try_lock_owned().ok()
    }

    pub(super) async fn page_ended(&self) {
        drop(self.paging.lock().await);
    }

    /// Takes in a page of tags, oldest first, and the facts that were read after it. Catch-ups may end in any order.
    pub(super) fn apply(
        &self,
        wanted: PageRequest,
        page: &[(u64, i64)],
        facts: Metadata,
    ) -> Result<Position, CatchUpError> {
        let state = &mut *self.state.write().unwrap_or_else(PoisonError::into_inner);
        // With the same epoch before and after it, the page is from this very ledger.
        let is_continued = wanted.epoch == facts.epoch && wanted.after <= facts.last;
        if state.epoch != facts.epoch || wanted.epoch == facts.epoch && !is_continued {
            let position = Position { restarts: state.position.restarts + 1, upto: 0 };
            *state = LedgerState { epoch: facts.epoch, position, changes: state.changes + 1, ..LedgerState::default() };
        }
        if facts.oldest_birth > state.oldest_birth {
            state.oldest_birth = facts.oldest_birth;
            state.position.upto = state.position.upto.max(facts.oldest_birth);
            state.changes += 1;
        }
        let is_next = is_continued && wanted.restarts == state.position.restarts;
        let newest = page.last().map_or(0, |&(_, stamp)| stamp);
        let (is_whole, reached) = match wanted.extent {
            Extent::Page(limit) | Extent::Peek(limit) if page.len() < limit => (is_next, newest),
            // A full page may end among the tags of one stamp.
            Extent::Page(_) | Extent::Peek(_) => (false, newest - 1),
            Extent::Through(stamp) => (is_next && stamp >= facts.last, stamp),
        };
        if is_next {
            for &(tag, stamp) in page {
                let known = state.stamps.entry(tag).or_insert(stamp);
                *known = stamp.max(*known);
            }
            state.position.upto = state.position.upto.max(reached);
            state.changes += i64::from(!page.is_empty());
            if matches!(wanted.extent, Extent::Page(limit) if page.len() == limit && page[0].1 == newest) {
                state.crowded_stamp = newest;
            }
        }
        if is_whole {
            state.whole_as_of = state.whole_as_of.max(reached).max(wanted.after);
        }
        let is_unchanged = is_whole && [wanted.after, state.position.upto] == [facts.last; 2];
        state.quiet_for = if is_unchanged { state.quiet_for.saturating_add(1) } else { 0 };
        if state.stamps.len() > 2 * state.kept + PAGE {
            let oldest_birth = state.oldest_birth;
            state.stamps.retain(|_, stamp| *stamp > oldest_birth);
            state.kept = state.stamps.len();
        }
        if is_whole { Ok(state.position) } else { state.covering(facts) }
    }
}

/// One copy for each database that is in use.
#[derive(Default)]
pub struct LedgerCopies(Mutex<HashMap<u32, Weak<LedgerCopy>>>);

impl LedgerCopies {
    pub fn of(&self, database: u32) -> Arc<LedgerCopy> {
        let mut copies = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        copies.get(&database).and_then(Weak::upgrade).unwrap_or_else(|| {
            let copy = Arc::default();
            copies.retain(|_, copy| copy.strong_count() > 0);
            copies.insert(database, Arc::downgrade(&copy));
            copy
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// A ledger as Redis holds it, with one stamp for each tag.
    struct Model {
        facts: Metadata,
        stamps: HashMap<u64, i64>,
    }

    impl Model {
        fn page(&self, wanted: PageRequest) -> Vec<(u64, i64)> {
            let mut page: Vec<_> = self.stamps.iter().map(|(&tag, &stamp)| (tag, stamp)).collect();
            page.retain(|&(_, stamp)| stamp > wanted.after);
            page.sort_by_key(|&(tag, stamp)| (stamp, tag));
            match wanted.extent {
                Extent::Page(limit) | Extent::Peek(limit) => page.truncate(limit),
                Extent::Through(last) => page.retain(|&(_, stamp)| stamp <= last),
            }
            page
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn what_was_invalidated_before_a_catch_up_is_never_valid_after_it(
            events in vec((0..10u8, vec(0..8u64, 1..5), 0..4usize), 0..80),
        ) {
            let copy = LedgerCopy::default();
            let facts = Metadata { epoch: 1, last: 1, oldest_birth: 1 };
            let mut model = Model { facts, stamps: HashMap::default() };
            let mut in_flight = Vec::new();
            for (event, tags, pick) in events {
                match event {
                    0..=2 => {
                        model.facts.last += 1;
                        model.stamps.extend(tags.iter().map(|&tag| (tag, model.facts.last)));
                    }
                    3 if pick == 0 => {
                        let facts = Metadata { epoch: model.facts.epoch + 1, last: 1, oldest_birth: 1 };
                        model = Model { facts, stamps: HashMap::default() };
                    }
                    3 if pick == 1 => model.facts.oldest_birth = model.facts.oldest_birth.max(model.facts.last - 3),
                    3..=6 => {
                        let mut wanted = copy.read().wanted();
                        wanted.extent = [Extent::Peek(2), Extent::Page(3), Extent::Page(6), wanted.extent][pick];
                        in_flight.push((wanted, model.page(wanted), model.facts, model.stamps.clone()));
                    }
                    _ if in_flight.is_empty() => {}
                    _ => {
                        let (wanted, page, facts, stamps) = in_flight.remove(pick % in_flight.len());
                        if copy.apply(wanted, &page, facts).is_err() {
                            continue;
                        }
                        for (tag, stamp) in stamps {
                            let tags = [tag].into_iter().collect();
                            let entry = Tagged { tags, epoch: facts.epoch, birth: stamp - 1, judged_at: (-1).into() };
                            prop_assert_ne!(copy.read().judge(&entry), Verdict::Valid);
                        }
                    }
                }
            }
            let caught_up = (0..2).any(|_| {
                let wanted = copy.read().wanted();
                copy.apply(wanted, &model.page(wanted), model.facts).is_ok()
            });
            prop_assert!(caught_up);
        }
    }
}
