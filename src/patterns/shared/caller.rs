//! On whose behalf a pattern runs, and how its scripts reach the back end.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::sync::Notify;

use super::lease_registry::{Place, place};
use super::snapshot::MOST_SNAPSHOTS;
use super::{HeldLeases, Result, Tenant};
use crate::backend::{Call, PendingReply, Pool};
use crate::metrics::{Gauge, Recorder, Timer};
use crate::resp::{Frame, Frames, Protocol};

#[derive(Clone)]
pub enum Delivery {
    /// Nothing that depends on the command is sent until it has finished or parked.
    Awaited,
    /// Its first call travels with the commands around it, and the rest is awaited.
    Batched(Rc<Deferred>),
    /// Awaited, and too large for a shared link.
    Dedicated,
    /// Inside `MULTI`.
    Queued(Rc<Deferred>),
}

/// A command's first call, which its batch or transaction sends for it, and the reply to that.
#[derive(Default)]
pub struct Deferred {
    pub call: RefCell<Option<Rc<Call>>>,
    pub reply: PendingReply,
}

/// What a running command and its client's session tell each other.
#[derive(Default)]
pub struct WaitState {
    parked: Cell<bool>,
    interrupted: Cell<bool>,
    interruption: Notify,
}

impl WaitState {
    /// Whether the commands behind this one may run.
    pub fn is_parked(&self) -> bool {
        self.parked.get()
    }

    /// Ends the command's wait, now or when it begins.
    pub fn interrupt(&self) {
        self.interrupted.set(true);
        self.interruption.notify_one();
    }
}

/// A script's reply: a status word, and what follows it.
#[derive(Clone)]
pub struct Answer {
    status: Frame,
    pub rest: Frames,
}

impl Answer {
    /// A bare value, which spares Redis a table, is the same as `hit` and that value. A bare number is a status.
    pub fn new(reply: Frame) -> Self {
        if reply.kind() == b'$' {
            return Self { status: Frame(Bytes::from_static(b"+hit\r\n")), rest: Frame::split(reply.0) };
        } else if reply.kind() == b':' {
            return Self { status: reply, rest: Frame::split(Bytes::new()) };
        }
        let mut rest = reply.children();
        Self { status: rest.take_one(), rest }
    }

    pub fn status(&self) -> &[u8] {
        self.status.text()
    }

    /// The error for a status that the command has no reply for.
    pub fn unexpected(mut self) -> Frame {
        match self.status.text() {
            b"failed" => Frame::from_error([b"LOADFAILED ", self.rest.take_one().text()].concat()),
            b"needs" => Frame::from_error("TRYAGAIN the key's tags changed while the command ran"),
            _ => Frame::from_error("ERR a script gave a reply that larder does not know"),
        }
    }
}

#[derive(Clone)]
pub struct Caller {
    pub tenant: Rc<Tenant>,
    pub protocol: Protocol,
    pub delivery: Delivery,
    pub wait_state: Rc<WaitState>,
    /// None when larder itself is the loader.
    pub leases: Option<Rc<HeldLeases>>,
}

impl Caller {
    /// For work that no client's session waits on.
    pub fn background(tenant: Rc<Tenant>) -> Self {
        Self { tenant, protocol: Protocol::Resp2, delivery: Delivery::Awaited, wait_state: Rc::default(), leases: None }
    }

    /// The same caller, with larder as the holder of any lease that it is granted.
    pub fn loading(&self) -> Self {
        Self { leases: None, ..self.clone() }
    }

    pub fn recorder(&self) -> &Recorder {
        &self.tenant.services.router.recorder
    }

    pub fn pool(&self) -> &Rc<Pool> {
        self.tenant.pool(self.protocol)
    }

    /// When a wait that starts now must end. None if the command may not wait.
    pub fn deadline(&self, wait: Duration) -> Option<Instant> {
        (!wait.is_zero() && !matches!(self.delivery, Delivery::Queued(_))).then(|| Instant::now() + wait)
    }

    /// Waits for something about `key`, while the commands behind this one go ahead. None if the
    /// deadline or an interruption came first.
    pub async fn park<T>(&self, key: &[u8], deadline: Instant, awaited: impl Future<Output = T>) -> Option<T> {
        if self.wait_state.interrupted.get() {
            return None;
        }
        self.wait_state.parked.set(true);
        let _counted = Parked::begin(self, key);
        tokio::select! {
            biased;
            result = awaited => Some(result),
            () = self.wait_state.interruption.notified() => None,
            () = tokio::time::sleep_until(deadline.into()) => None,
        }
    }

    pub(in crate::patterns) fn note_grant(&self, token: &[u8], key: &[u8], length: Duration, parts: i64) {
        let lease = self.tenant.services.lease_registry.granted(
            token,
            place(self.tenant.identity().database, key),
            length,
            parts,
        );
        if let Some(leases) = &self.leases {
            leases.add(lease, length);
        }
    }

    /// Runs a script that needs no snapshot of the ledger.
    pub async fn run_once(&self, call: &Rc<Call>) -> Result<Frame> {
        self.send(call).await.ok()
    }

    /// Runs scripts that may pass each other, all at once. In a transaction there can be only one.
    pub async fn run_each(&self, calls: Vec<Rc<Call>>) -> Vec<Result<Frame>> {
        if let [only] = &calls[..] {
            return vec![self.run_once(only).await];
        }
        self.await_turn().await;
        join_all(calls.iter().map(|call| async { self.pool().run(call).await.ok() })).await
    }

    /// For a command that does its own sending: waits until those before it in its batch have run.
    pub async fn await_turn(&self) {
        if let Delivery::Batched(deferred) = &self.delivery {
            deferred.reply.done().await;
        }
    }

    /// Runs a script, and on a Cluster runs it again with the snapshot of the ledger that it asks for.
    pub async fn run(&self, call: &Rc<Call>) -> Result<Answer> {
        let mut answer = Answer::new(self.run_once(call).await?);
        let mut tags = Vec::new();
        for _ in 0..MOST_SNAPSHOTS {
            if answer.status() != b"needs" || matches!(self.delivery, Delivery::Queued(_)) {
                break;
            }
            tags.extend_from_slice(answer.rest.take_one().text());
            let snapshot = Box::pin(self.snapshot(&tags, call.may_start_ledger)).await?;
            let informed = Rc::new(call.with_snapshot(snapshot));
            answer = Answer::new(self.run_once(&informed).await?);
        }
        Ok(answer)
    }

    async fn send(&self, call: &Rc<Call>) -> Frame {
        match &self.delivery {
            Delivery::Batched(deferred) | Delivery::Queued(deferred) if !deferred.reply.is_done() => {
                deferred.call.replace(Some(call.clone()));
                deferred.reply.frame().await
            }
            Delivery::Dedicated => Box::pin(self.pool().run_dedicated(call)).await,
            _ => Box::pin(self.pool().run(call)).await,
        }
    }
}

/// Counts a waiter for as long as it lives.
struct Parked<'a> {
    caller: &'a Caller,
    place: Place,
    since: Instant,
}

impl<'a> Parked<'a> {
    fn begin(caller: &'a Caller, key: &[u8]) -> Self {
        let parked = Self { caller, place: place(caller.tenant.identity().database, key), since: Instant::now() };
        parked.count(1);
        parked
    }

    fn count(&self, change: i8) {
        self.caller.recorder().adjust(Gauge::Waiters, change.into());
        self.caller.tenant.services.lease_registry.count_waiter(&self.place, change.into());
    }
}

impl Drop for Parked<'_> {
    fn drop(&mut self) {
        self.count(-1);
        self.caller.recorder().latency(Timer::Wait, self.since.elapsed(), 1);
    }
}
