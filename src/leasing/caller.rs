//! On whose behalf a command runs, and whether it may wait.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::end::Store;
use super::grant::HeldLeases;
use crate::backend::{Call, Pool};
use crate::metrics::{Gauge, Recorder, Timer};
use crate::patterns::lease::LeaseChange;
use crate::patterns::{Ended, Result};
use crate::resp::{Frame, Protocol};
use crate::tenant::Tenant;

/// What a running command and its client's session tell each other.
#[derive(Default)]
pub struct WaitState {
    is_parked: Cell<bool>,
    is_interrupted: Cell<bool>,
    interruption: Notify,
}

impl WaitState {
    /// Whether the commands behind this one may run.
    pub fn is_parked(&self) -> bool {
        self.is_parked.get()
    }

    /// Ends the command's wait, now or when it begins.
    pub fn interrupt(&self) {
        self.is_interrupted.set(true);
        self.interruption.notify_one();
    }
}

#[derive(Clone)]
pub struct Caller {
    pub tenant: Rc<Tenant>,
    pub protocol: Protocol,
    /// Nothing waits there.
    pub is_in_transaction: bool,
    pub wait_state: Rc<WaitState>,
    /// None when there is no client.
    pub leases: Option<Rc<HeldLeases>>,
}

impl Caller {
    /// For work that no client's session waits on.
    pub fn background(tenant: Rc<Tenant>) -> Self {
        Self { tenant, protocol: Protocol::Resp2, is_in_transaction: false, wait_state: Rc::default(), leases: None }
    }

    pub fn recorder(&self) -> &Recorder {
        self.tenant.recorder()
    }

    pub fn pool(&self) -> &Rc<Pool> {
        self.tenant.pool(self.protocol)
    }

    pub async fn run(&self, call: Call) -> Frame {
        self.tenant.run(self.protocol, call.into()).await
    }

    /// When a wait that starts now must end. None if the command may not wait.
    pub fn deadline(&self, wait: Duration) -> Option<Instant> {
        self.may_wait(wait).then(|| Instant::now() + wait)
    }

    pub fn may_wait(&self, wait: Duration) -> bool {
        !wait.is_zero() && !self.is_in_transaction
    }

    /// `reply` is that to the renewal's call, if that has been sent.
    pub async fn renew(&self, renewal: &LeaseChange, reply: Option<Frame>) -> Result<Ended> {
        let (ended, loading) = Store::renew(&self.tenant, self.protocol, renewal, reply).await?;
        self.leases.iter().zip(loading).for_each(|(leases, loading)| leases.follow(loading));
        Ok(ended)
    }

    /// Waits for something, while the commands behind this one go ahead. None if the deadline or an interruption
    /// came first.
    pub async fn park<T>(&self, deadline: Instant, awaited: impl Future<Output = T>) -> Option<T> {
        if self.wait_state.is_interrupted.get() {
            return None;
        }
        self.wait_state.is_parked.set(true);
        self.recorder().adjust(Gauge::Waiters, 1);
        let _counted = Parked { recorder: self.recorder(), since: Instant::now() };
        tokio::select! {
            biased;
            result = awaited => Some(result),
            () = self.wait_state.interruption.notified() => None,
            () = tokio::time::sleep_until(deadline.into()) => None,
        }
    }
}

/// Counts a waiter for as long as it lives.
struct Parked<'a> {
    recorder: &'a Recorder,
    since: Instant,
}

impl Drop for Parked<'_> {
    fn drop(&mut self) {
        self.recorder.adjust(Gauge::Waiters, -1);
        self.recorder.latency(Timer::Wait, self.since.elapsed(), 1);
    }
}
