//! Reading a range that did not hit: a look, and then leases for the client, loads from the origin, or a wait.
//!
//! A reply is made of the latest look, and of the results of loads that are newer than the question.

use std::future::pending;
use std::rc::Rc;
use std::time::Instant;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::keys::Executor;
use crate::leasing::{Asked, Heard, Looked, Waiter};
use crate::metrics::{Counter, Outcome};
use crate::origin::{Load, Product};
use crate::patterns::buckets::BucketGet;
use crate::patterns::{Loaded, Lookup, Result, Span};
use crate::resp::Outbox;

/// One caller's read of one range.
struct RangeRead<'a> {
    executor: &'a Executor,
    read: &'a Rc<BucketGet>,
    looked: Looked,
    /// Whether that look has left buckets to another caller's load.
    is_busy: bool,
    /// The buckets that it need not look for: those of `results`, and of its own `loads`.
    provided: Vec<Span>,
    results: Vec<Loaded>,
    loads: FuturesUnordered<Load<Vec<Product>>>,
    has_loaded: bool,
    /// Whether a change came during one of its own loads.
    is_overtaken: bool,
}

impl Executor {
    pub(super) async fn bucketget(
        &self,
        read: &Rc<BucketGet>,
        asked: Option<Asked>,
        out: &mut Outbox,
    ) -> Result<Outcome> {
        let (caller, deadline) = (&self.caller, self.caller.deadline(read.wait()));
        let looked = caller.look_at(read.clone(), asked).await?;
        let (provided, results, loads) = Default::default();
        let (is_busy, has_loaded, is_overtaken) = (false, false, false);
        let mut range =
            RangeRead { executor: self, read, looked, is_busy, provided, results, loads, has_loaded, is_overtaken };
        range.provide_for_gaps()?;
        let waits = deadline.filter(|_| range.is_busy || !range.loads.is_empty());
        if let Some(deadline) = waits
            && caller.park(deadline, range.wait()).await.transpose()?.is_none()
        {
            range.look_once_more(Instant::now() >= deadline).await?;
        }

        let RangeRead { looked, results, has_loaded, .. } = range;
        let coverage = read.meaning(&looked.answer, &results)?;
        let coverage = if looked.grants.is_empty() { coverage.without_tokens() } else { coverage };
        let outcome = read.reply(&coverage, caller.protocol, out);
        caller.pass_to_client(looked.grants);
        caller
            .recorder()
            .add(Counter::LoadsAvoided, (waits.is_some() && outcome == Outcome::Hit && !has_loaded).into());
        Ok(if has_loaded { Outcome::Miss } else { outcome })
    }
}

impl RangeRead<'_> {
    /// Call after each look. Under a rule with a `url`, its leases start a load.
    fn provide_for_gaps(&mut self) -> Result<()> {
        let (Executor { caller, loader }, gaps) = (self.executor, self.read.gaps(&self.looked.answer)?);
        if let Some(load) = loader.load_gaps(&caller.tenant, self.read, &gaps, &mut self.looked.grants) {
            let own = gaps.iter().filter(|gap| gap.token.is_some());
            self.provided.extend(own.map(|gap| self.read.grid().part(gap.positions.clone()).span()));
            self.loads.push(load);
            self.has_loaded = true;
        }
        // A client with leases of its own does not wait: two callers would wait for each other.
        self.is_busy = self.looked.grants.is_empty() && gaps.iter().any(|gap| gap.token.is_none());
        Ok(())
    }

    async fn wait(&mut self) -> Result<()> {
        let is_first_load = !self.is_busy;
        self.gather().await?;
        // A caller has time for two loads, so it asks once more for what has changed. It does not wait for another's.
        if self.is_overtaken && is_first_load {
            let looked = self.executor.caller.look_at(self.read.clone(), None).await?;
            if self.read.gaps(&looked.answer)?.iter().all(|gap| gap.token.is_some()) {
                (self.looked, self.provided, self.results) = (looked, Vec::new(), Vec::new());
                self.provide_for_gaps()?;
                self.take_own_results().await?;
            }
        }
        Ok(())
    }

    /// Until it has every bucket, or leases for its client.
    async fn gather(&mut self) -> Result<()> {
        let waiter = Waiter::new(&self.executor.caller, &**self.read, None);
        while self.is_busy {
            let rest = Rc::new(self.read.without(self.provided.iter()));
            let failure = async {
                self.take_own_results().await?;
                pending().await
            };
            match tokio::select! { heard = waiter.next(rest, true) => heard, failure = failure => failure }? {
                Heard::Looked(looked) => {
                    self.looked = looked;
                    self.provide_for_gaps()?;
                }
                Heard::Loaded { result, .. } => self.take_result(result),
            }
        }
        self.take_own_results().await
    }

    async fn take_own_results(&mut self) -> Result<()> {
        while let Some(products) = self.loads.next().await {
            for Product { result, is_overtaken, .. } in products? {
                self.is_overtaken |= is_overtaken;
                self.results.push(result);
            }
        }
        Ok(())
    }

    fn take_result(&mut self, result: Loaded) {
        if let Loaded::Buckets(span, _) = &result {
            self.provided.push(span.clone());
            self.results.push(result);
        }
    }

    /// For what has been stored while it waited in vain. Unless it `takes_leases`, its client may have gone.
    async fn look_once_more(&mut self, takes_leases: bool) -> Result<()> {
        let (caller, rest) =
            (&self.executor.caller, Rc::new(self.read.without(self.provided.iter())) as Rc<dyn Lookup>);
        self.looked =
            if takes_leases { caller.look_at(rest, None).await } else { caller.glance(&[rest]).await.swap_remove(0) }?;
        self.provide_for_gaps()
    }
}
