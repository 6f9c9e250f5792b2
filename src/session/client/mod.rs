//! One client's state, which its session and the commands that it runs share.

mod dedicated;
mod inbox;
mod known_scripts;
mod near_backoff;
mod pin;
mod tracking_redirect;
mod transaction;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

pub use dedicated::{DedicatedConnection, DedicatedConnections};
pub use inbox::{Event, Inbox};
pub use near_backoff::NearBackoff;
pub use pin::{PinnedState, Subscription};
pub use tracking_redirect::Redirect;
pub use transaction::{Slots, Step, Transaction, Watch};

use super::cluster::KeyspaceEvents;
use super::commands::Deletions;
use super::context::SessionContext;
use super::registry::Record;
use crate::backend::{Identity, Link, Pool, Readiness, Router, Shape};
use crate::command::Executor;
use crate::leasing::guards::GuardState;
use crate::leasing::{Caller, HeldLeases, WaitState};
use crate::metrics::Gauge;
use crate::resp::{Frame, Protocol};
use crate::tenant::Tenant;

/// Long enough for the rest of a pipeline to arrive.
const PIPELINE_ARRIVAL: Duration = Duration::from_millis(50);

/// `CLIENT REPLY`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    SkipNext,
}

pub struct Client {
    pub context: Rc<SessionContext>,
    pub record: Arc<Record>,
    pub dedicated: Rc<DedicatedConnections>,
    pub pin: PinnedState,
    pub transaction: RefCell<Option<Box<Transaction>>>,
    pub signed_in: Cell<bool>,
    /// It came, was reset or gave larder's password while the back end refused the URL's credentials.
    pub came_too_late: Cell<bool>,
    pub reply_mode: Cell<ReplyMode>,
    /// Whether the running command's reply is to be dropped.
    pub muted: Cell<bool>,
    /// No further request is run, and the connection closes after the last reply.
    pub closing: Cell<bool>,
    /// No command may wait for a load: the client has left, or larder is draining.
    pub must_not_wait: Cell<bool>,
    pub leases: Rc<HeldLeases>,
    pub guards: GuardState,
    pub deletions: Deletions,
    pub keyspace_events: KeyspaceEvents,
    pub near_backoff: NearBackoff,
    tenant: RefCell<Rc<Tenant>>,
    protocol: Cell<Protocol>,
    pipeline_refusal: RefCell<Option<(Frame, Instant)>>,
}

impl Client {
    pub fn new(context: Rc<SessionContext>, record: Arc<Record>) -> Rc<Self> {
        let router = &context.services.router;
        router.recorder.adjust(Gauge::Clients, 1);
        let client = Rc::new(Self {
            dedicated: DedicatedConnections::new(router.clone(), record.clone()),
            pin: PinnedState::default(),
            transaction: RefCell::default(),
            signed_in: Cell::new(false),
            came_too_late: Cell::new(router.backend.keyring.is_home_refused()),
            reply_mode: Cell::new(ReplyMode::On),
            muted: Cell::new(false),
            closing: Cell::new(false),
            must_not_wait: Cell::new(false),
            leases: Rc::default(),
            guards: GuardState::default(),
            deletions: Deletions::default(),
            keyspace_events: KeyspaceEvents::default(),
            near_backoff: NearBackoff::default(),
            tenant: RefCell::new(context.services.tenant(router.backend.home())),
            protocol: Cell::default(),
            pipeline_refusal: RefCell::default(),
            context,
            record,
        });
        client.publish();
        client
    }

    pub fn router(&self) -> &Rc<Router> {
        &self.context.services.router
    }

    pub fn tenant(&self) -> Rc<Tenant> {
        self.tenant.borrow().clone()
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol.get()
    }

    pub fn pool(&self) -> Rc<Pool> {
        self.tenant.borrow().pool(self.protocol()).clone()
    }

    /// Outside a Cluster, the link that it shares with others, if that is open.
    pub fn ready_link(&self) -> Option<Rc<Link>> {
        if let Readiness::Ready(link) = self.pool().readiness(0) { Some(link) } else { None }
    }

    pub fn has_near_cache(&self) -> bool {
        self.tenant.borrow().near().is_some()
    }

    /// The pinned connections, if there are any, must have been told already.
    pub fn switch(&self, tenant: Rc<Tenant>, protocol: Protocol) {
        self.tenant.replace(tenant);
        self.protocol.set(protocol);
        self.pin.mark_subscribed(protocol);
    }

    /// Sends a request that names no key and leaves no state.
    pub async fn ask(&self, request: &Bytes) -> Frame {
        self.pool().ask_any(request).await
    }

    /// Like `ask`, for the few requests that Redis answers while a script runs. `SELECT` is not one of them.
    pub async fn ask_despite_script(&self, request: &Bytes, protocol: Protocol) -> Result<Frame, Frame> {
        let tenant = self.context.services.tenant(Identity { database: 0, ..self.tenant().identity().clone() });
        let connection = self.dedicated.take(tenant.pool(protocol).clone(), &self.router().owner(0).await?).await?;
        let reply = connection.ask(request).await;
        connection.give_back();
        reply.ok()
    }

    /// Makes sure that it is known whether the back end is a Cluster.
    pub async fn discover(&self) -> Result<(), Frame> {
        if self.router().shape() == Shape::Unknown {
            self.pool().any_link().await?;
        }
        Ok(())
    }

    pub fn executor(&self, wait_state: Rc<WaitState>) -> Executor {
        let (tenant, protocol, leases) = (self.tenant(), self.protocol(), Some(self.leases.clone()));
        let caller = Caller { tenant, protocol, is_in_transaction: false, wait_state, leases };
        Executor { caller, loader: self.context.loader.clone() }
    }

    /// Whether larder itself demands a password of this client.
    pub fn is_guarded(&self) -> bool {
        let settings = &self.context.settings;
        settings.password.is_some() || settings.protected_mode && !self.record.endpoints.same_host
    }

    pub fn is_admitted(&self) -> bool {
        if self.came_too_late.get() {
            self.came_too_late.set(self.router().backend.keyring.is_home_refused());
        }
        (self.signed_in.get() || !self.is_guarded()) && !self.came_too_late.get()
    }

    pub fn must_sign_in(&self) -> bool {
        !self.signed_in.get()
            && (self.is_guarded() || self.came_too_late.get() && self.router().backend.wants_password())
    }

    /// Redis closes the connections of a user that is deleted.
    pub fn is_revoked(&self) -> bool {
        self.signed_in.get() && self.tenant.borrow().is_revoked()
    }

    /// In RESP2, a subscriber may do little else.
    pub fn is_only_listening(&self) -> bool {
        self.protocol() == Protocol::Resp2 && self.pin.is_subscribed()
    }

    /// `SELECT`, `AUTH`, `HELLO`, `MULTI` or `WATCH` has failed for a reason of larder's own, such as a connection that
    /// it could not open. What was sent behind it must fail too: it would run in the wrong database, as the wrong
    /// user, or outside its transaction. Gives the error back.
    pub fn refuse_pipeline(&self, error: Frame) -> Frame {
        // Redis says the same to a client that can do nothing until it signs in, which it may be about to.
        let is_locked_out = error.is_error_with("NOAUTH") && self.ready_link().is_none();
        if !is_locked_out {
            self.pipeline_refusal.replace(Some((error.clone(), Instant::now() + PIPELINE_ARRIVAL)));
        }
        error
    }

    pub fn pipeline_refusal(&self) -> Option<Frame> {
        self.pipeline_refusal.borrow().as_ref().map(|(error, _)| error.clone())
    }

    pub fn end_pipeline_refusal(&self) {
        self.pipeline_refusal.take();
    }

    /// Call when a request arrives with none before it.
    pub fn end_old_pipeline_refusal(&self) {
        self.pipeline_refusal.borrow_mut().take_if(|(_, until)| Instant::now() >= *until);
    }

    /// Brings what `CLIENT LIST` shows up to date.
    pub fn publish(&self) {
        let tenant = self.tenant.borrow();
        let mut details = self.record.details();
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
        self.context.clients.remove(self.record.id);
        self.router().recorder.adjust(Gauge::Clients, -1);
    }
}
