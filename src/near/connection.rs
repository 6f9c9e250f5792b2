//! One scope's tracking connection to one server: what it listens to, and what it does about a notice.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::{self, Arc};

use super::canary::Canary;
use super::check_queue::CheckQueue;
use super::checker::Checker;
use super::prefixes::{Prefix, Prefixes, covering};
use super::rights::Rights;
use super::{CachedEntry, Moment, Scope};
use crate::backend::layout::LEDGER;
use crate::backend::{Expect, Link, Listener, Router};
use crate::config::NearMode;
use crate::metrics::{Counter, Gauge};
use crate::resp::{Frame, command};

pub struct Connection {
    pub link: Rc<Link>,
    pub queue: Arc<CheckQueue>,
    pub rights: Rights,
    /// None on a Cluster, which has no `SWAPDB`.
    pub canary: Option<Canary>,
    router: Rc<Router>,
    scope: sync::Weak<Scope>,
    /// What should be tracked on this server, which outlasts the connection, and what is.
    plan: Rc<RefCell<Prefixes>>,
    tracked: RefCell<Vec<Arc<Prefix>>>,
    ledger_notices: Cell<u64>,
}

impl Connection {
    /// `key` is any that the scope's user may read.
    pub async fn open(
        link: Rc<Link>,
        router: Rc<Router>,
        scope: &Arc<Scope>,
        plan: Rc<RefCell<Prefixes>>,
        key: &[u8],
    ) -> Result<(Rc<Self>, Checker), Frame> {
        let canary = Canary::plant(&link, router.a_slot_of(&link.node), key).await.inspect_err(|_| link.finish())?;
        // Redis bounds the output that waits for a subscriber, but not for other clients. Without this, the notices
        // for a frozen proxy could fill its memory.
        link.send(&command(&[b"SUBSCRIBE", canary.name()]), Expect::Confirmations(1));
        let is_cluster = router.is_cluster();
        let mut slots = None;
        if is_cluster {
            canary.remove(&link);
            if scope.cache.mode != NearMode::Strict {
                slots = link.ask(&Checker::CLUSTER_SLOTS).await.ok().ok();
            }
        }
        let connection = Rc::new(Self {
            link,
            queue: Arc::new(CheckQueue::new(is_cluster, !is_cluster || slots.is_some())),
            rights: Rights::default(),
            canary: Some(canary).filter(|_| !is_cluster),
            router,
            scope: Arc::downgrade(scope),
            plan,
            tracked: RefCell::default(),
            ledger_notices: Cell::new(0),
        });
        connection.link.listen(Some(Rc::new(Notices(Rc::downgrade(&connection)))));
        Ok((connection.clone(), Checker::new(connection, scope, slots)))
    }

    pub fn is_open(&self) -> bool {
        self.link.is_open() && self.queue.is_open()
    }

    /// Whether it tracks a prefix that has left the plan. Dropping just that could lose the others' notices.
    pub fn is_outdated(&self) -> bool {
        let plan = self.plan.borrow();
        self.tracked.borrow().iter().any(|prefix| !plan.chosen().iter().any(|chosen| Arc::ptr_eq(chosen, prefix)))
    }

    /// Adds the prefixes that are new in the plan.
    pub async fn follow_plan(&self) -> Result<(), Frame> {
        let mut new = self.plan.borrow().chosen().to_vec();
        new.retain(|prefix| self.prefix_of(&prefix.bytes).is_none());
        if new.is_empty() {
            return Ok(());
        }
        let mut words = vec![&b"CLIENT"[..], b"TRACKING", b"ON", b"BCAST"];
        words.extend(new.iter().flat_map(|prefix| [b"PREFIX", &prefix.bytes[..]]));
        self.link.ask(&command(&words)).await.ok().inspect_err(|_| self.close())?;
        if self.is_open() {
            self.router.recorder.adjust(Gauge::NearPrefixes, new.len() as i64);
            self.tracked.borrow_mut().extend(new);
        }
        Ok(())
    }

    /// The prefix by which it hears of this key.
    pub fn prefix_of(&self, name: &[u8]) -> Option<Arc<Prefix>> {
        covering(&self.tracked.borrow(), name).cloned()
    }

    /// How often the ledger has been heard to change. None unless every change would be heard of.
    pub fn ledger_notices(&self) -> Option<u64> {
        let is_tracked = !self.queue.is_cluster && covering(&self.tracked.borrow(), LEDGER).is_some();
        is_tracked.then(|| self.ledger_notices.get())
    }

    /// Closes the connection if the canary has gone. A passing error, such as `BUSY`, only leaves that unknown.
    pub fn finds_canary(&self, reply: &Frame) -> bool {
        if reply.integer() == Some(0) || reply.is_error_with("NOPERM") {
            self.close();
        }
        reply.integer() == Some(1)
    }

    /// Hangs up, and drops the copies that were read here.
    pub fn close(&self) {
        if let Some(canary) = self.canary.as_ref().filter(|_| self.link.is_open()) {
            canary.remove(&self.link);
        }
        self.link.finish();
        self.retire_copies();
        if let Some(scope) = self.scope.upgrade() {
            scope.cache.table.write().remove_where(scope.id, |copy| Arc::ptr_eq(&copy.queue, &self.queue));
            scope.cache.table.report(&self.router.recorder);
        }
    }

    /// Ends the hits that rely on this connection. Their copies stay, as the last that is known of their keys.
    pub fn retire_copies(&self) {
        if !self.queue.is_open() {
            return;
        }
        self.queue.close();
        self.router.recorder.adjust(Gauge::NearPrefixes, -(self.tracked.take().len() as i64));
        let Some(scope) = self.scope.upgrade() else { return };
        let relies =
            |copy: &&CachedEntry| copy.ledger_queue.iter().chain([&copy.queue]).any(|it| Arc::ptr_eq(it, &self.queue));
        scope.cache.table.read().iter().filter(relies).for_each(|copy| _ = copy.state.retire());
    }

    /// A null stands for all keys.
    fn hear(&self, scope: &Scope, names: &Frame) {
        let recorder = &self.router.recorder;
        let mut noisy = None;
        if names.is_null() {
            scope.forget_all();
            self.hear_of_ledger(scope);
        }
        for name in names.children() {
            let name = name.text();
            if name == LEDGER {
                self.hear_of_ledger(scope);
            }
            scope.cache.note_write(name);
            scope.forget(name, |was_wasted| {
                recorder.add(Counter::NearTurnedAway, was_wasted.into());
                recorder.add(Counter::NearInvalidations, 1);
            });
            noisy = noisy.or_else(|| covering(&self.tracked.borrow(), name).filter(|prefix| !prefix.spend()).cloned());
        }
        scope.cache.table.report(recorder);
        if let Some(prefix) = noisy {
            tracing::debug!(node = %self.link.node, "a prefix is written more often than it is hit, so it is given up");
            recorder.add(Counter::NearPrefixesDropped, 1);
            self.plan.borrow_mut().ban(&prefix, Moment::now());
            self.close();
        }
    }

    fn hear_of_ledger(&self, scope: &Scope) {
        self.ledger_notices.set(self.ledger_notices.get() + 1);
        scope.ledger.note_change();
    }
}

struct Notices(Weak<Connection>);

impl Listener for Notices {
    fn push(&self, frame: Frame) {
        let mut parts = frame.children();
        if let Some(connection) = self.0.upgrade().filter(|_| parts.take_one().text() == b"invalidate")
            && let Some(scope) = connection.scope.upgrade()
        {
            connection.hear(&scope, &parts.take_one());
        }
    }

    fn closed(&self) {
        self.0.upgrade().inspect(|connection| connection.retire_copies());
    }
}
