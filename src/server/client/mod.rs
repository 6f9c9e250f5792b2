//! One client's state, which its session and the commands that it runs share.

mod inbox;
mod loan;
mod pin;
mod redirect;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

pub use inbox::{Event, Inbox};
pub use loan::{Loan, Loans};
pub use pin::{Pin, Subscription};
pub use redirect::Redirect;

use super::registry::Record;
use super::transaction::Transaction;
use super::worker::Worker;
use crate::backend::{Channel, Identity, Pool, Shape};
use crate::command::{Executor, Rulebook};
use crate::metrics::Gauge;
use crate::patterns::{Caller, Delivery, HeldLeases, Tenant, Turn};
use crate::resp::{Frame, Protocol};

/// Long enough for the rest of a pipeline to arrive.
const FALLOUT: Duration = Duration::from_millis(50);

/// `CLIENT REPLY`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    SkipNext,
}

pub struct Client {
    pub worker: Rc<Worker>,
    pub record: Arc<Record>,
    pub loans: Rc<Loans>,
    pub pin: Pin,
    pub transaction: RefCell<Option<Box<Transaction>>>,
    pub signed_in: Cell<bool>,
    pub reply_mode: Cell<ReplyMode>,
    /// Whether the running command's reply is to be dropped.
    pub muted: Cell<bool>,
    /// No further request is run, and the connection closes after the last reply.
    pub closing: Cell<bool>,
    pub leases: Rc<HeldLeases>,
    tenant: RefCell<Rc<Tenant>>,
    protocol: Cell<Protocol>,
    fallout: RefCell<Option<(Frame, Instant)>>,
}

impl Client {
    pub fn new(worker: Rc<Worker>, record: Arc<Record>) -> Rc<Self> {
        let pool = &worker.services.pool;
        pool.recorder.adjust(Gauge::Clients, 1);
        let client = Rc::new(Self {
            loans: Loans::new(pool.clone(), record.clone()),
            pin: Pin::default(),
            transaction: RefCell::default(),
            signed_in: Cell::new(false),
            reply_mode: Cell::new(ReplyMode::On),
            muted: Cell::new(false),
            closing: Cell::new(false),
            leases: Rc::default(),
            tenant: RefCell::new(worker.services.tenant(pool.backend.home())),
            protocol: Cell::default(),
            fallout: RefCell::default(),
            worker,
            record,
        });
        client.publish();
        client
    }

    pub fn pool(&self) -> &Rc<Pool> {
        &self.worker.services.pool
    }

    pub fn tenant(&self) -> Rc<Tenant> {
        self.tenant.borrow().clone()
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol.get()
    }

    pub fn channel(&self) -> Rc<Channel> {
        self.tenant.borrow().channel(self.protocol()).clone()
    }

    /// The pinned connections, if there are any, must have been told already.
    pub fn switch(&self, tenant: Rc<Tenant>, protocol: Protocol) {
        self.tenant.replace(tenant);
        self.protocol.set(protocol);
        self.pin.mark_subscribed(protocol);
    }

    /// Sends a request that names no key and leaves no state.
    pub async fn ask(&self, request: &Bytes) -> Frame {
        self.channel().ask_any(request).await
    }

    /// Like `ask`, for the few requests that Redis answers while a script runs. `SELECT` is not one of them.
    pub async fn ask_despite_script(&self, request: &Bytes, protocol: Protocol) -> Result<Frame, Frame> {
        let tenant = self.worker.services.tenant(Identity { database: 0, ..self.tenant().identity().clone() });
        let loan = self.loans.take(tenant.channel(protocol).clone(), &self.pool().owner(0).await?).await?;
        let reply = loan.ask(request).await;
        loan.give_back();
        reply.ok()
    }

    /// Makes sure that it is known whether the back end is a Cluster.
    pub async fn discover(&self) -> Result<(), Frame> {
        if self.pool().shape() == Shape::Unknown {
            self.channel().any_link().await?;
        }
        Ok(())
    }

    pub fn executor(&self, rulebook: Rc<Rulebook>, delivery: Delivery, turn: Rc<Turn>) -> Executor {
        let (tenant, protocol, leases) = (self.tenant(), self.protocol(), Some(self.leases.clone()));
        Executor {
            caller: Caller { tenant, protocol, delivery, turn, leases },
            rulebook,
            loader: self.worker.loader.clone(),
        }
    }

    /// Whether larder itself demands a password of this client.
    pub fn is_guarded(&self) -> bool {
        let settings = &self.worker.proxy.settings;
        settings.password.is_some() || settings.protected_mode && !self.record.endpoints.same_host
    }

    pub fn is_admitted(&self) -> bool {
        self.signed_in.get() || !self.is_guarded()
    }

    pub fn must_sign_in(&self) -> bool {
        !self.signed_in.get() && (self.is_guarded() || self.pool().backend.wants_password())
    }

    /// Redis closes the connections of a user that is deleted.
    pub fn is_revoked(&self) -> bool {
        self.signed_in.get() && self.tenant.borrow().is_revoked()
    }

    /// In RESP2, a subscriber may do little else.
    pub fn is_only_listening(&self) -> bool {
        self.protocol() == Protocol::Resp2 && self.pin.is_subscribed()
    }

    /// `SELECT`, `AUTH` or `MULTI` did not reach the back end. What was sent behind it must fail too:
    /// it would run in the wrong database, as the wrong user, or outside its transaction.
    pub fn begin_fallout(&self, error: Frame) {
        self.fallout.replace(Some((error, Instant::now() + FALLOUT)));
    }

    pub fn fallout(&self) -> Option<Frame> {
        self.fallout.borrow().as_ref().map(|(error, _)| error.clone())
    }

    /// Call when a request arrives with none before it.
    pub fn end_fallout_if_old(&self) {
        self.fallout.borrow_mut().take_if(|(_, until)| Instant::now() >= *until);
    }

    /// Brings what `CLIENT LIST` shows up to date.
    pub fn publish(&self) {
        let (tenant, mut details) = (self.tenant.borrow(), self.record.details());
        tenant.identity().user().clone_into(&mut details.user);
        details.database = tenant.identity().database;
        details.protocol = self.protocol();
        details.subscriptions = self.pin.subscriptions.get();
        details.monitoring = self.pin.monitoring.get();
        details.tracking = self.pin.tracking.get();
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.worker.proxy.clients.remove(self.record.id);
        self.pool().recorder.adjust(Gauge::Clients, -1);
    }
}
