//! What a proxy does by itself: repeating failed invalidations, and keeping the table of loads and its gauges current.

use std::rc::Rc;
use std::time::Duration;

use super::services::{Services, Tenant};
use crate::backend::layout::LEDGER_SLOT;
use crate::backend::{Identity, is_unavailable};
use crate::metrics::Gauge;
use crate::patterns::invalidate::{Invalidation, ledger_bound};
use crate::patterns::{OneCall, Result};
use crate::resp::{Frame, Protocol};

const INTERVAL: Duration = Duration::from_millis(250);

impl Services {
    /// Runs on one thread, and never returns.
    pub async fn keep_house(self: Rc<Self>) {
        let (recorder, process) = (&self.router.recorder, &self.process);
        let gauges = async {
            loop {
                recorder.set(Gauge::LoadsRunning, process.loads.sweep() as i64);
                recorder.set(Gauge::BackendDown, self.router.backend.health.count_down() as i64);
                recorder.set(Gauge::PendingInvalidations, process.backlog.size() as i64);
                tokio::time::sleep(INTERVAL).await;
            }
        };
        let repeats = async {
            loop {
                for identity in process.backlog.debtors() {
                    let _ = self.tenant(identity).repeat_invalidations().await;
                }
                tokio::time::sleep(INTERVAL).await;
            }
        };
        tokio::join!(gauges, repeats);
    }

    /// How many tags the ledger keeps.
    pub fn ledger_bound(&self) -> usize {
        ledger_bound(&self.limits, self.router.backend.maxmemory())
    }
}

impl Tenant {
    /// Keeps an invalidation to be repeated, unless its error shows that Redis will never take it.
    pub fn owe(&self, invalidation: &Invalidation, error: &Frame) {
        if !is_lasting(error) {
            self.services.process.backlog.add(self.identity(), invalidation);
        }
    }

    /// Whether this proxy owes any, in any database.
    pub fn owes_invalidations(&self) -> bool {
        self.services.process.backlog.size() > 0 && !self.services.is_stand_in()
    }

    /// Makes good what is owed in this database, each as the user who sent it.
    pub async fn repeat_invalidations(self: &Rc<Self>) -> Result<()> {
        let backlog = &self.services.process.backlog;
        let is_here = |debtor: &Identity| debtor.database == self.identity().database;
        for debtor in backlog.debtors().into_iter().filter(is_here) {
            let tenant = self.services.tenant(debtor);
            let (pool, slot) = (tenant.pool(Protocol::Resp2), LEDGER_SLOT);
            // Most tries end here while the outage lasts, at little cost.
            let reaching = async {
                pool.silence(slot).map_or(Ok(()), Err)?;
                pool.link(&pool.router.owner(slot).await?).await
            };
            if let Err(error) = pool.unless_silent(&[slot], reaching).await?
                && !is_lasting(&error)
            {
                return Err(error);
            }
            let _turn = backlog.turn.lock().await;
            let (owed, up_to) = backlog.owed_by(tenant.identity(), self.services.ledger_bound());
            for invalidation in &owed {
                match tenant.send(Protocol::Resp2, vec![invalidation.call().into()]).await.ok() {
                    Ok(_) => tracing::info!(effect = ?invalidation.effect, "repeated invalidations that had failed"),
                    Err(error) if is_lasting(&error) => {
                        tracing::warn!(cause = error.string(), "cannot repeat an invalidation")
                    }
                    Err(error) => return Err(error),
                }
            }
            backlog.settle(tenant.identity(), up_to);
        }
        Ok(())
    }
}

/// A replica's refusal lasts too, since a proxy that reaches only replicas must go on serving reads.
fn is_lasting(error: &Frame) -> bool {
    let codes = ["NOPERM", "NOAUTH", "WRONGPASS", "WRONGTYPE", "CROSSSLOT", "READONLY", "ERR"];
    !is_unavailable(&error.0) && codes.iter().any(|code| error.is_error_with(code))
}
