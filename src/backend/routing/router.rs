//! One worker thread's view of the back end.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::backend::connecting::handshake::{self, Failure, Greeted, Wanted};
use crate::backend::layout::SLOTS;
use crate::backend::topology::health::Trouble;
use crate::backend::{Backend, Link, Node, Shape, Topology, UNAVAILABLE, is_outage, link, silent, unavailable};
use crate::metrics::{Counter, Recorder};
use crate::resp::Frame;

/// Sentinels need a moment to answer when larder has just started.
const FIRST_DISCOVERY: Duration = Duration::from_secs(1);
/// A node of a Cluster that has handed over its slots redirects what it was sent, which may take it a moment.
const HANDOVER: Duration = Duration::from_millis(1200);

pub struct Router {
    pub backend: Arc<Backend>,
    pub recorder: Recorder,
    topology: RefCell<Arc<Topology>>,
    /// Each with the count of replaced primaries that it has seen.
    links: RefCell<Vec<(Weak<Link>, u64)>>,
    /// The count as of which the links to replaced primaries have been dropped.
    replacements: Cell<u64>,
    started: tokio::time::Instant,
    /// Tells this thread that a server has been reported to be in trouble.
    trouble: Notify,
}

impl Router {
    /// Must be called within a `LocalSet`.
    pub fn start(backend: Arc<Backend>, recorder: Recorder) -> Rc<Self> {
        let mut changes = backend.topology.subscribe();
        let topology = RefCell::new(backend.topology());
        let started = tokio::time::Instant::now();
        let mut replacements = backend.primaries.subscribe();
        let links = RefCell::default();
        let mut reports = backend.health.subscribe();
        let trouble = Notify::new();
        let router = Rc::new(Self { backend, recorder, topology, links, replacements: Cell::new(0), started, trouble });
        let follower = router.clone();
        tokio::task::spawn_local(async move {
            loop {
                tokio::select! {
                                   Ok(()) = changes.changed() => follower.refresh(),
                                   Ok(()) = replacements.changed() => follower.drop_replaced(),
                                   Ok(()) = reports.changed() => follower.trouble.notify_waiters(),
                else => break,
                               }
            }
        });
        router
    }

    pub fn shape(&self) -> Shape {
        self.topology.borrow().shape
    }

    pub fn is_cluster(&self) -> bool {
        self.shape() == Shape::Cluster
    }

    /// Whether the keys of one script must share a slot: on a Cluster, and on a server that hides its shards.
    pub fn is_sharded(&self) -> bool {
        self.is_cluster() || self.backend.abilities().hidden_shards
    }

    pub fn primaries(&self) -> Vec<Node> {
        self.topology.borrow().primaries.clone()
    }

    pub fn a_slot_of(&self, node: &Node) -> u16 {
        (0..SLOTS as u16).find(|&slot| self.topology.borrow().owner(slot) == Some(node)).unwrap_or(0)
    }

    /// The topology as it is now, for a sender that must not see it change.
    pub fn topology(&self) -> Arc<Topology> {
        self.topology.borrow().clone()
    }

    /// Whether a slot's owner neither answers nor refuses.
    pub fn is_silent(&self, slot: u16) -> bool {
        self.known_owner(slot).is_some_and(|node| self.backend.is_silent(&node))
    }

    pub(in crate::backend) fn trouble(&self) -> &Notify {
        &self.trouble
    }

    pub(in crate::backend) fn known_owner(&self, slot: u16) -> Option<Node> {
        self.topology.borrow().owner(slot).cloned()
    }

    pub async fn owner(self: &Rc<Self>, slot: u16) -> Result<Node, Frame> {
        if self.known_owner(slot).is_none() {
            let mut changes = self.backend.topology.subscribe();
            let found = changes.wait_for(|topology| !topology.primaries.is_empty());
            drop(tokio::time::timeout_at(self.started + FIRST_DISCOVERY, found).await);
            self.refresh();
        }
        let missing = || Frame::from_error(format!("{UNAVAILABLE} {}", self.topology.borrow().problem));
        self.known_owner(slot).ok_or_else(missing)
    }

    /// Takes up the latest topology, and hangs up on the servers that are primaries no longer.
    pub(in crate::backend) fn refresh(self: &Rc<Self>) {
        let next = self.backend.topology();
        let previous = self.topology.replace(next.clone());
        if Arc::ptr_eq(&previous, &next) || previous.shape == Shape::Unknown {
            return;
        }
        for node in previous.primaries.iter().filter(|node| !next.primaries.contains(node)) {
            if next.shape != Shape::Cluster || self.backend.is_silent(node) {
                self.hang_up_on(node);
                continue;
            }
            let router = self.clone();
            let node = node.clone();
            tokio::task::spawn_local(async move {
                tokio::time::sleep(HANDOVER).await;
                if !router.primaries().contains(&node) {
                    router.hang_up_on(&node);
                }
            });
        }
    }

    fn hang_up_on(&self, node: &Node) {
        let links = self.links.borrow();
        let links = links.iter().filter_map(|(link, _)| link.upgrade());
        links.filter(|link| link.node == *node).for_each(|link| link.finish());
    }

    /// Hangs up every link, of whatever kind, to a primary that has been replaced.
    pub(in crate::backend) fn drop_replaced(&self) {
        let primaries = &self.backend.primaries;
        let count = primaries.replacements();
        if self.replacements.replace(count) == count {
            return;
        }
        for (link, seen) in self.links.borrow().iter() {
            link.upgrade().filter(|link| primaries.is_replaced(&link.node, *seen)).inspect(|link| link.finish());
        }
    }

    pub(in crate::backend) async fn open(
        self: &Rc<Self>,
        node: &Node,
        wanted: Wanted<'_>,
    ) -> Result<Rc<Link>, Failure> {
        // A handshake with a frozen primary must not outlast the failover.
        let backend = &self.backend;
        let before = backend.topology();
        let was_primary = before.shape != Shape::Unknown && before.primaries.contains(node);
        let began = Instant::now();
        let outcome = loop {
            let outcome = tokio::select! {
                outcome = handshake::connect(backend, node, wanted) => outcome,
                () = backend.deposed(node), if was_primary => {
                    Err(Failure::Deposed(unavailable(node, "it is no longer the primary")))
                }
                never = self.report_silence(node) => never,
            };
            self.drop_replaced();
            if !outcome.as_ref().is_ok_and(|greeted| backend.primaries.is_replaced(node, greeted.seen)) {
                break outcome;
            }
        };
        self.refresh();
        match &outcome {
            Ok(_) => backend.health.note_connection(node),
            Err(Failure::Unavailable(error) | Failure::Deposed(error)) => {
                self.recorder.add(Counter::BackendErrors, 1);
                let trouble = match began.elapsed() {
                    took if took >= backend.timeout => Trouble::TimedOut,
                    took if took >= backend.outage_after => Trouble::Silent,
                    _ => Trouble::Refusing,
                };
                if is_outage(error) { backend.health.report(node, trouble, error) } else { log_refusal(error) }
            }
            Err(_) => {}
        }
        let Greeted { connection, facts, seen } = outcome?;
        let link = Rc::new(Link::new(self.backend.clone(), node.clone(), facts));
        let mut links = self.links.borrow_mut();
        if links.len() == links.capacity() {
            links.retain(|(link, _)| link.strong_count() > 0);
        }
        links.push((Rc::downgrade(&link), seen));
        let (router, driven) = (self.clone(), link.clone());
        let is_shared = !wanted.dedicated;
        tokio::task::spawn_local(async move { link::drive(driven, is_shared, &router.recorder, connection).await });
        Ok(link)
    }

    /// Runs beside a handshake, and never returns.
    async fn report_silence<T>(&self, node: &Node) -> T {
        let outage_after = self.backend.outage_after;
        tokio::time::sleep(outage_after).await;
        if self.backend.health.has_reached_the_backend() {
            self.backend.health.report(node, Trouble::Silent, &silent(node, outage_after));
        }
        std::future::pending().await
    }
}

/// Once in a while, however many threads meet it.
fn log_refusal(error: &Frame) {
    static LOGGED: Mutex<Option<Instant>> = Mutex::new(None);
    let mut logged = LOGGED.lock().unwrap_or_else(PoisonError::into_inner);
    if logged.is_none_or(|logged| logged.elapsed() > Duration::from_mins(1)) {
        *logged = Some(Instant::now());
        tracing::warn!("{}", error.string().trim_start_matches("ERR "));
    }
}
