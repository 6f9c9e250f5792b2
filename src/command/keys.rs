//! Reading a key that did not hit: a look, and then a lease for the client, a load from the origin, or a wait.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use tokio::time::timeout_at;

use crate::config::KeyRule;
use crate::leasing::{Asked, Caller, Grant, Heard, Looked, Waiter};
use crate::loads::Looking;
use crate::metrics::{Counter, Outcome};
use crate::origin::{Load, Loader, Product};
use crate::patterns::memoget::{Found, MemoGet};
use crate::patterns::mtget::MtGet;
use crate::patterns::{Loaded, Lookup, Result, WaitOptions};
use crate::resp::{Frame, Outbox};
use crate::stored::Value;

/// What a command runs with.
pub struct Executor {
    pub caller: Caller,
    pub loader: Rc<Loader>,
}

/// One caller's read of one key.
pub(super) struct KeyRead {
    pub read: Rc<MemoGet>,
    pub found: Found,
    /// The lease whose token is in `found`.
    grants: Vec<Grant>,
    /// Its own load from the origin.
    load: Option<Load<Product>>,
    waiter: Option<Waiter>,
    /// How many loads it has begun, and how many results it has been handed.
    loads: u8,
    pub results: u8,
    has_waited: bool,
    /// Whether another look could find what it has.
    pub is_kept: bool,
}

impl KeyRead {
    pub fn new(read: Rc<MemoGet>, found: Found) -> Self {
        let (grants, load, waiter) = Default::default();
        Self { read, found, grants, load, waiter, loads: 0, results: 0, has_waited: false, is_kept: true }
    }

    pub fn has_token(&self) -> bool {
        !self.grants.is_empty()
    }

    /// Takes what a look has found. Under a rule with a `url`, its lease starts a load.
    pub fn take(&mut self, executor: &Executor, mut looked: Looked) -> Result<()> {
        let caller = &executor.caller;
        self.found = Found::meaning(&looked.answer)?;
        if let Some(load) = executor.loader.load_key(&caller.tenant, &self.read, &self.found, &mut looked.grants) {
            self.found = self.found.without_token();
            if self.found == Found::Busy {
                (self.load, self.loads) = (Some(load), self.loads.saturating_add(1));
            }
        } else if self.found == Found::Busy && self.waiter.is_none() && caller.may_wait(self.read.wait()) {
            self.waiter = Some(Waiter::new(caller, &*self.read, Some(&looked)));
        }
        self.grants = looked.grants;
        Ok(())
    }

    /// Waits while the key is busy. Unless it `takes_lease`, that also ends when nobody is loading the key.
    pub async fn wait(&mut self, executor: &Executor, takes_lease: bool) -> Result<()> {
        let is_first_load = !std::mem::replace(&mut self.has_waited, true) && self.load.is_some();
        if let Some(waiter) = self.waiter.as_ref().filter(|_| self.load.is_none()) {
            match waiter.next(self.read.clone(), takes_lease).await? {
                Heard::Looked(looked) => self.take(executor, looked)?,
                Heard::Loaded { result, is_kept } => self.take_result(result, is_kept),
            }
        }
        // A caller has time for two loads, so it asks once more for what has changed. It does not wait for another's.
        if self.finish_load().await? && is_first_load {
            let looked = executor.caller.look_at(self.read.clone(), None).await?;
            if !matches!(looked.answer.status(), b"busy" | b"free") {
                self.take(executor, looked)?;
                self.finish_load().await?;
            }
        }
        Ok(())
    }

    /// Whether it had a load of its own, and that was overtaken.
    async fn finish_load(&mut self) -> Result<bool> {
        let Some(load) = &mut self.load else { return Ok(false) };
        let product = load.await;
        self.load = None;
        let Product { result, is_kept, is_overtaken, .. } = product?;
        self.take_result(result, is_kept);
        Ok(is_overtaken)
    }

    fn take_result(&mut self, result: Loaded, is_kept: bool) {
        (self.found, self.is_kept, self.results) = (result.into(), is_kept, self.results.saturating_add(1));
    }

    /// Writes its triple, which hands the client any lease.
    pub fn reply(&mut self, caller: &Caller, out: &mut Outbox) -> Outcome {
        let outcome = self.found.reply(caller.protocol, out);
        let outcome = self.count(caller, outcome);
        caller.pass_to_client(self.grants.drain(..));
        outcome
    }

    /// The caller that had to load counts as a miss, whatever it is told.
    fn count(&self, caller: &Caller, outcome: Outcome) -> Outcome {
        let is_answered = matches!(self.found, Found::Hit(_) | Found::Absent);
        let is_spared = self.has_waited && is_answered || matches!(self.found, Found::Stale(_)) && !self.has_token();
        caller.recorder().add(Counter::LoadsAvoided, (is_spared && self.loads == 0).into());
        if self.loads > 0 && !matches!(outcome, Outcome::Absent | Outcome::Error) { Outcome::Miss } else { outcome }
    }
}

impl Executor {
    pub(super) async fn memoget(
        &self,
        read: Rc<MemoGet>,
        asked: Option<Asked>,
        looking: Option<Looking>,
        out: &mut Outbox,
    ) -> Result<Outcome> {
        Ok(self.get(read, asked, looking).await?.reply(&self.caller, out))
    }

    async fn get(&self, read: Rc<MemoGet>, asked: Option<Asked>, looking: Option<Looking>) -> Result<KeyRead> {
        let (caller, mut key) = (&self.caller, KeyRead::new(read.clone(), Found::Busy));
        let deadline = caller.deadline(read.wait());
        let quick_end = (asked.is_none() && looking.is_none())
            .then(|| Waiter::end_of_quick_load(&caller.tenant, caller.leases.as_deref(), read.name()))
            .flatten()
            .filter(|&end| Some(end) <= deadline);
        if let Some(end) = quick_end
            && let Ok(Some(result)) = Box::pin(timeout_at(end.into(), Waiter::new(caller, &*read, None).result())).await
        {
            return Ok(KeyRead { found: result.into(), has_waited: true, ..key });
        }
        key.take(self, caller.look_at(read, asked).await?)?;
        key.has_waited = quick_end.is_some() && key.found != Found::Busy;
        drop(looking);
        if let Some(deadline) = deadline.filter(|_| key.found == Found::Busy) {
            Box::pin(caller.park(deadline, key.wait(self, true))).await.transpose()?;
        }
        Ok(key)
    }

    /// `reply` is that to its call.
    pub(super) async fn mtget(
        &self,
        key: &Bytes,
        mtget: MtGet,
        rule: Option<&Arc<KeyRule>>,
        reply: Frame,
        out: &mut Outbox,
    ) -> Result<Outcome> {
        let (caller, read) = (&self.caller, MemoGet::new(key.clone(), WaitOptions::default(), rule));
        let (found, key) = match MtGet::meaning(reply) {
            Ok(Some(value)) if !value.stale => (Some(value), None),
            found if read.rule_with_url().is_none() => (found.map(|_| None)?, None),
            found => self.read_through(read.into(), mtget, found).await.map(|(found, key)| (found, Some(key)))?,
        };
        let (outcome, spared) = mtget.reply(found.as_ref(), caller.protocol, out);
        caller.recorder().add(Counter::BytesSaved, spared as u64);
        Ok(key.map_or(outcome, |key| key.count(caller, outcome)))
    }

    /// For an `MTGET` that has `found` nothing fresh, under a rule with a `url`.
    async fn read_through(
        &self,
        read: Rc<MemoGet>,
        mtget: MtGet,
        found: Result<Option<Value>>,
    ) -> Result<(Option<Value>, KeyRead)> {
        let (caller, began) = (&self.caller, Instant::now());
        let asked = found.as_ref().err().map(|error| Asked { reply: error.clone(), at: began });
        let key = self.get(read.clone(), asked, None).await?;
        let value = match (&key.found, found.ok().flatten()) {
            // This look came after the transaction and saw the commands behind this one, so it only started the load.
            (_, found) if caller.is_in_transaction => found,
            (Found::Stale(_), Some(stale)) => Some(stale),
            (Found::Hit(bytes) | Found::Stale(bytes), _) => {
                let timed = MtGet::meaning(caller.run(mtget.call(read.name(), read.namespace())).await).ok().flatten();
                timed.filter(|timed| timed.bytes.as_ref() == Some(bytes)).or(Some(Value::new(bytes.clone(), None)))
            }
            // `missing` would make the client drop its copy of something that the origin has.
            (Found::Busy, _) if began.elapsed() >= read.wait() => {
                return Err(Frame::from_error("LOADFAILED no load of the key ended in time; ask again"));
            }
            _ => None,
        };
        Ok((value, key))
    }
}
