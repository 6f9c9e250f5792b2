//! The invalidations that may not have reached Redis. They are repeated before anything else reads that ledger.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::backend::{Identity, layout};
use crate::patterns::invalidate::{Effect, Invalidation};

/// For each user and database. Past this, every tagged entry is ended in their place.
const MOST_TAGS: usize = 10_000;

/// Each has the number of the latest failure that it stands for.
#[derive(Default)]
struct Owed {
    tags: HashMap<Vec<u8>, (Effect, u64)>,
    everything: Option<u64>,
}

#[derive(Default)]
struct State {
    owed: HashMap<Identity, Owed>,
    failures: u64,
}

#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    size: AtomicUsize,
    /// Held while repeating, since each repeat costs the reloads once more.
    pub turn: tokio::sync::Mutex<()>,
}

impl Backlog {
    /// How many tags are owed. Ending everything counts as one.
    pub fn size(&self) -> usize {
        self.size.load(Ordering::Acquire)
    }

    pub fn add(&self, identity: &Identity, failed: &Invalidation) {
        self.change(|state| {
            state.failures += 1;
            let owed = state.owed.entry(identity.clone()).or_default();
            for member in layout::unpack(&failed.members).take(MOST_TAGS + 1) {
                let known = owed.tags.entry(member.to_vec()).or_insert((failed.effect, 0));
                *known = (known.0.max(failed.effect), state.failures);
            }
            if failed.effect == Effect::Everything || owed.everything.is_some() || owed.tags.len() > MOST_TAGS {
                *owed = Owed { tags: HashMap::new(), everything: Some(state.failures) };
            }
        });
    }

    pub fn debtors(&self) -> Vec<Identity> {
        self.lock().owed.keys().cloned().collect()
    }

    /// What this user owes, and the number to `settle` it by.
    pub fn owed_by(&self, identity: &Identity, bound: usize) -> (Vec<Invalidation>, u64) {
        let state = self.lock();
        let of_effect = |effect| {
            let owed = state.owed.get(identity)?;
            let tags = owed.tags.iter().filter(|(_, (owed, _))| *owed == effect);
            let members = layout::packed(tags.map(|(member, _)| &member[..]));
            let is_owed = !members.is_empty() || effect == Effect::Everything && owed.everything.is_some();
            is_owed.then_some(Invalidation { effect, members, bound })
        };
        (
            [Effect::Everything, Effect::Invalidate, Effect::Outdate].into_iter().filter_map(of_effect).collect(),
            state.failures,
        )
    }

    /// What has failed since `owed_by` stays owed.
    pub fn settle(&self, identity: &Identity, up_to: u64) {
        self.change(|state| {
            let Some(owed) = state.owed.get_mut(identity) else { return };
            owed.tags.retain(|_, (_, failure)| *failure > up_to);
            owed.everything.take_if(|failure| *failure <= up_to);
            state.owed.retain(|_, owed| !owed.tags.is_empty() || owed.everything.is_some());
        });
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.lock();
        change(&mut state);
        self.size.store(state.owed.values().map(|owed| owed.tags.len().max(1)).sum(), Ordering::Release);
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USER: &Identity = &Identity { credentials: None, database: 0 };

    fn fail(backlog: &Backlog, effect: Effect, tags: &[&str]) {
        backlog.add(USER, &Invalidation::new(effect, tags.iter().map(|tag| tag.as_bytes()), 100_000));
    }

    fn owed(backlog: &Backlog) -> Vec<(Effect, bytes::Bytes)> {
        backlog.owed_by(USER, 1).0.into_iter().map(|owed| (owed.effect, owed.members)).collect()
    }

    #[test]
    fn a_tag_that_fails_again_during_its_repeat_stays_owed_with_its_strongest_effect() {
        let backlog = Backlog::default();
        fail(&backlog, Effect::Invalidate, &["a", "b"]);
        let (_, up_to) = backlog.owed_by(USER, 1);
        fail(&backlog, Effect::Outdate, &["a", "c"]);
        backlog.settle(USER, up_to);
        assert_eq!(owed(&backlog), [(Effect::Invalidate, "2:#a".into()), (Effect::Outdate, "2:#c".into())]);
    }

    #[test]
    fn past_the_bound_everything_is_owed() {
        let backlog = Backlog::default();
        (0..=MOST_TAGS).for_each(|number| fail(&backlog, Effect::Outdate, &[&number.to_string()]));
        assert_eq!(owed(&backlog), [(Effect::Everything, "".into())]);
        backlog.settle(USER, backlog.owed_by(USER, 1).1);
        assert_eq!(backlog.size(), 0);
    }
}
