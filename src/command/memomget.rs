//! Running a `MEMOMGET` that is not all hits.
//!
//! It looks at the keys that did not hit, waits for the busy ones without taking a lease, and looks at all again. So the
//! leases that a loader gives up pass on together, and no value is served that was invalidated during the wait.

use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use indexmap::IndexMap;

use super::keys::{Executor, KeyRead};
use crate::leasing::{Asked, Looked, Place};
use crate::metrics::{Outcome, Pattern};
use crate::patterns::memoget::{Found, MemoGet};
use crate::patterns::{Lookup, Result};
use crate::resp::{Encode, Outbox};

/// A value that is gone again by each next look is served as it was loaded.
const MOST_RESULTS: u8 = 2;

pub(super) struct MemoMGet {
    /// The distinct ones.
    keys: Vec<KeyRead>,
    /// Which of them stands at each position.
    order: Vec<usize>,
}

impl MemoMGet {
    /// Each key comes with its value, if that has hit.
    pub fn new(reads: impl Iterator<Item = (MemoGet, Option<Bytes>)>) -> Self {
        let mut keys = IndexMap::new();
        let place = |(read, hit): (MemoGet, Option<Bytes>)| {
            let entry = keys.entry(read.name().clone());
            let index = entry.index();
            entry.or_insert_with(|| KeyRead::new(read.into(), hit.map_or(Found::Busy, Found::Hit)));
            index
        };
        let order = reads.map(place).collect();
        Self { keys: keys.into_values().collect(), order }
    }

    pub fn lookups(&self) -> impl Iterator<Item = &Rc<MemoGet>> {
        self.keys.iter().map(|key| &key.read)
    }

    /// `asked` is empty, or has the replies to the calls of all its `lookups`.
    pub async fn run(&mut self, executor: &Executor, asked: Vec<Asked>, out: &mut Outbox) -> Result<Outcome> {
        let caller = &executor.caller;
        let deadline = caller.deadline(self.lookups().map(|read| read.wait()).max().unwrap_or_default());
        self.look(executor, |key| key.found == Found::Busy, asked, None).await?;
        let is_open =
            |key: &KeyRead| key.is_kept && key.results < MOST_RESULTS && !matches!(key.found, Found::Failed(_));
        while let Some(deadline) = deadline.filter(|&deadline| Instant::now() < deadline)
            && self.keys.iter().any(|key| key.found == Found::Busy)
            && !self.keys.iter().any(KeyRead::has_token)
        {
            let Some(place) = caller.park(deadline, self.wait(executor)).await.transpose()? else {
                // Its client may have gone, so this look takes no lease.
                let (keys, lookups) = select(&mut self.keys, is_open);
                take_all(executor, keys, caller.glance(&lookups).await)?;
                break;
            };
            self.look(executor, is_open, Vec::new(), place).await?;
        }

        out.array(self.order.len());
        self.keys.iter().for_each(|key| caller.recorder().key(key.read.name()));
        for &at in &self.order {
            let key = &mut self.keys[at];
            let outcome = key.reply(caller, out);
            caller.recorder().outcome(Pattern::MemoMGet, outcome, key.read.namespace().map(|rule| &rule.label));
        }
        Ok(Outcome::Ok)
    }

    async fn look(
        &mut self,
        executor: &Executor,
        is_wanted: impl Fn(&KeyRead) -> bool,
        asked: Vec<Asked>,
        place: Option<Place>,
    ) -> Result<()> {
        let caller = &executor.caller;
        // The client loads all its keys in one place under `max-loads`. larder makes a request for each.
        let needs_own_place =
            |key: &KeyRead| key.read.rule_with_url().is_some_and(|rule| rule.namespace.max_loads.is_some());
        if !asked.is_empty() {
            let (keys, lookups) = select(&mut self.keys, |_| true);
            let each = lookups.into_iter().zip(asked).map(|(lookup, asked)| caller.look_at(lookup, Some(asked)));
            return take_all(executor, keys, join_all(each).await);
        }
        let (keys, lookups) = select(&mut self.keys, |key| is_wanted(key) && needs_own_place(key));
        take_all(executor, keys, join_all(lookups.into_iter().map(|lookup| caller.look_at(lookup, None))).await)?;
        let (keys, lookups) = select(&mut self.keys, |key| is_wanted(key) && !needs_own_place(key));
        take_all(executor, keys, caller.look_now(&lookups, Vec::new(), place).await)
    }

    /// Until no key is being loaded, or one is free for the client to load. Under `max-loads` that takes a place.
    async fn wait(&mut self, executor: &Executor) -> Result<Option<Place>> {
        let wait_for_one = async |key: &mut KeyRead| {
            if let Err(error) = key.wait(executor, key.read.rule_with_url().is_some()).await {
                key.found = Found::of_error(error)?;
            }
            Result::Ok((key.found == Found::Busy).then(|| key.read.clone()))
        };
        let busy = self.keys.iter_mut().filter(|key| key.found == Found::Busy);
        let mut waits: FuturesUnordered<_> = busy.map(&wait_for_one).collect();
        while let Some(ended) = waits.next().await {
            let Some(free) = ended? else { continue };
            drop(waits);
            let Some(place) = Place::wait_for_lookup(executor.caller.tenant.clone(), &*free) else { return Ok(None) };
            return Ok(Some(place.await));
        }
        Ok(None)
    }
}

fn select(keys: &mut [KeyRead], is_wanted: impl Fn(&KeyRead) -> bool) -> (Vec<&mut KeyRead>, Vec<Rc<dyn Lookup>>) {
    let wanted = keys.iter_mut().filter(|key| is_wanted(key));
    wanted.map(|key| (key.read.clone() as Rc<dyn Lookup>, key)).map(|(lookup, key)| (key, lookup)).unzip()
}

fn take_all(executor: &Executor, keys: Vec<&mut KeyRead>, all: Vec<Result<Looked>>) -> Result<()> {
    for (key, looked) in keys.into_iter().zip(all) {
        if let Err(error) = looked.and_then(|looked| key.take(executor, looked)) {
            key.found = Found::of_error(error)?;
        }
    }
    Ok(())
}
