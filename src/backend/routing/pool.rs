//! The links of one user, database and protocol: a shared one to each node, and dedicated ones that are lent out.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::backend::connecting::handshake::{Failure, Wanted};
use crate::backend::routing::peer::Peer;
use crate::backend::topology::health::Trouble;
use crate::backend::{Identity, Link, Listener, Node, Router, silent};
use crate::resp::{Frame, Protocol};

/// A dedicated link is kept this long for the next client that needs one.
const SPARE_LIFE: Duration = Duration::from_secs(1);

pub enum Purpose {
    Commands,
    /// Redis reports changes to whatever is read.
    Tracking(Rc<dyn Listener>),
    Subscriptions(Rc<dyn Listener>),
    /// Not signed in; only `AUTH` is sent.
    Passwords,
}

pub enum Readiness {
    Ready(Rc<Link>),
    Failed(Frame),
    MustConnect,
}

pub struct Pool {
    pub router: Rc<Router>,
    pub identity: Identity,
    protocol: Protocol,
    purpose: Purpose,
    peers: RefCell<Vec<Peer>>,
    connected: Notify,
    spares: RefCell<Vec<(DedicatedLink, Instant)>>,
    reaping: Cell<bool>,
    tracking_refused: RefCell<Option<(Frame, Instant)>>,
    revoked: Cell<bool>,
}

impl Pool {
    pub fn new(router: Rc<Router>, identity: Identity, protocol: Protocol, purpose: Purpose) -> Rc<Self> {
        Rc::new(Self {
            router,
            identity,
            protocol,
            purpose,
            peers: RefCell::default(),
            connected: Notify::new(),
            spares: RefCell::default(),
            reaping: Cell::new(false),
            tracking_refused: RefCell::default(),
            revoked: Cell::new(false),
        })
    }

    /// Whether the back end has stopped accepting credentials that a client once signed in with.
    pub fn is_revoked(&self) -> bool {
        self.revoked.get()
    }

    /// The back end's last refusal to track keys, and when it came.
    pub fn tracking_refusal(&self) -> Option<(Frame, Instant)> {
        self.tracking_refused.borrow().clone()
    }

    /// The state of the shared link to a slot's owner, without waiting.
    pub fn readiness(&self, slot: u16) -> Readiness {
        self.router.known_owner(slot).map_or(Readiness::MustConnect, |node| self.readiness_of(&node))
    }

    /// The error for one of larder's own commands, which do not wait for a server that is silent.
    pub fn silence(&self, slot: u16) -> Option<Frame> {
        let backend = &self.router.backend;
        let is_stalled = |peer: &Peer| peer.link.as_ref().is_some_and(|link| link.is_stalled());
        let peers = self.peers.borrow();
        if !backend.health.is_any_silent() && !peers.iter().any(is_stalled) {
            return None;
        }
        let node = self.router.known_owner(slot)?;
        let has_stalled = peers.iter().any(|peer| peer.node == node && is_stalled(peer));
        let of_node = backend.health.error_from(Trouble::Silent, &node);
        of_node.or_else(|| has_stalled.then(|| silent(&node, backend.outage_after)))
    }

    /// Like `readiness`, for larder's own commands.
    pub fn readiness_unless_silent(&self, slot: u16) -> Readiness {
        self.silence(slot).map_or_else(|| self.readiness(slot), Readiness::Failed)
    }

    /// Gives up on `work` if the server of one of the slots is silent, now or later.
    pub fn unless_silent<T>(
        &self,
        slots: &[u16],
        work: impl Future<Output = T>,
    ) -> impl Future<Output = Result<T, Frame>> {
        self.unless(|| slots.iter().find_map(|&slot| self.silence(slot)), work)
    }

    /// The same for a question that may have gone to any server. Silence counts as a no.
    pub async fn holds_unless_silent(&self, question: impl Future<Output = bool>) -> bool {
        self.unless(|| self.router.backend.health.is_any_silent().then_some(()), question).await == Ok(true)
    }

    async fn unless<T, E>(&self, trouble: impl Fn() -> Option<E>, work: impl Future<Output = T>) -> Result<T, E> {
        let silence = async {
            loop {
                if let Some(error) = trouble() {
                    return error;
                }
                self.router.trouble().notified().await;
            }
        };
        tokio::select! {
            biased;
            done = work => Ok(done),
            error = silence => Err(error),
        }
    }

    pub async fn link(self: &Rc<Self>, node: &Node) -> Result<Rc<Link>, Frame> {
        loop {
            match self.readiness_of(node) {
                Readiness::Ready(link) => return Ok(link),
                Readiness::Failed(reply) => return Err(reply),
                Readiness::MustConnect => {}
            }
            let connected = self.connected.notified();
            if !self.with_peer(node, |peer| std::mem::replace(&mut peer.connecting, true)) {
                // A task of its own, so that the others still get their link if this caller leaves.
                tokio::task::spawn_local(self.clone().connect(node.clone()));
            }
            connected.await;
        }
    }

    /// The link for a command that names no key: to the first primary that answers.
    pub async fn any_link(self: &Rc<Self>) -> Result<Rc<Link>, Frame> {
        let first = self.router.owner(0).await?;
        let backend = &self.router.backend;
        if !self.router.is_cluster() {
            return self.link(&first).await;
        }
        let mut nodes = self.router.primaries();
        nodes.sort_by_key(|node| (backend.is_silent(node), *node != first));
        let mut outcome = self.link(nodes.first().unwrap_or(&first)).await;
        for node in nodes.iter().skip(1) {
            if outcome.is_err() {
                outcome = self.link(node).await;
            }
        }
        outcome
    }

    pub async fn borrow(&self, node: &Node) -> Result<DedicatedLink, Frame> {
        if let Some(link) = self.spare(node) {
            return Ok(link);
        } else if let Readiness::Failed(reply) = self.readiness_of(node)
            && !reply.is_error_with("BUSY")
        {
            return Err(reply);
        }
        let reopenings = self.reopenings();
        self.open(node, true).await.map(|link| DedicatedLink { link, reopenings })
    }

    /// Takes back a link that is idle and in the state that it was lent in.
    pub fn give_back(self: &Rc<Self>, link: DedicatedLink) {
        link.listen(None);
        if !link.is_idle() || link.facts.busy {
            return;
        }
        self.spares.borrow_mut().push((link, Instant::now()));
        if self.reaping.replace(true) {
            return;
        }
        let pool = self.clone();
        tokio::task::spawn_local(async move {
            while !pool.spares.borrow().is_empty() {
                tokio::time::sleep(SPARE_LIFE / 4).await;
                pool.spares.borrow_mut().retain(|(_, since)| since.elapsed() < SPARE_LIFE);
            }
            pool.reaping.set(false);
        });
    }

    fn reopenings(&self) -> u64 {
        self.router.backend.reopenings(&self.identity)
    }

    fn spare(&self, node: &Node) -> Option<DedicatedLink> {
        self.router.drop_replaced();
        let mut spares = self.spares.borrow_mut();
        let current = |link: &DedicatedLink| link.is_open() && link.reopenings == self.reopenings();
        let position = spares.iter().rposition(|(link, _)| link.node == *node && current(link))?;
        Some(spares.remove(position).0)
    }

    fn readiness_of(&self, node: &Node) -> Readiness {
        self.router.drop_replaced();
        self.with_peer(node, |peer| {
            peer.choose_link(self.reopenings());
            match (&peer.link, &peer.failure) {
                (Some(link), _) if link.is_open() && !link.is_stalled() => Readiness::Ready(link.clone()),
                _ if let Some(error) = self.router.backend.health.error_from(Trouble::TimedOut, node) => {
                    Readiness::Failed(error)
                }
                (Some(link), _) if link.is_open() => Readiness::Ready(link.clone()),
                // A Cluster's nodes disagree for a moment after a failover, so the new primary can seem deposed.
                (_, Some((Failure::Deposed(_), _))) if self.router.primaries().contains(node) => Readiness::MustConnect,
                (_, Some((failure, until))) if Instant::now() < *until => Readiness::Failed(failure.reply()),
                _ => Readiness::MustConnect,
            }
        })
    }

    fn with_peer<T>(&self, node: &Node, visit: impl FnOnce(&mut Peer) -> T) -> T {
        let mut peers = self.peers.borrow_mut();
        let position = peers.iter().position(|peer| peer.node == *node).unwrap_or_else(|| {
            peers.push(Peer::new(node.clone()));
            peers.len() - 1
        });
        visit(&mut peers[position])
    }

    async fn connect(self: Rc<Self>, node: Node) {
        let reopenings = self.reopenings();
        let link = self.open(&node, false).await.ok();
        if let (Some(link), Purpose::Tracking(listener) | Purpose::Subscriptions(listener)) = (&link, &self.purpose) {
            link.listen(Some(listener.clone()));
            link.subscribed.set(matches!(self.purpose, Purpose::Subscriptions(_)));
        }
        self.with_peer(&node, |peer| {
            peer.link = link;
            peer.reopenings = reopenings;
            peer.connecting = false;
        });
        self.connected.notify_waiters();
    }

    async fn open(&self, node: &Node, dedicated: bool) -> Result<Rc<Link>, Frame> {
        let wanted = Wanted {
            identity: (!matches!(self.purpose, Purpose::Passwords)).then_some(&self.identity),
            protocol: self.protocol,
            tracking: matches!(self.purpose, Purpose::Tracking(_)),
            dedicated,
        };
        let outcome = self.router.open(node, wanted).await;
        self.revoked.set(matches!(&outcome, Err(Failure::Refused(reply)) if reply.is_error_with("WRONGPASS")));
        if let Err(Failure::NoTracking(reply)) = &outcome {
            self.tracking_refused.replace(Some((reply.clone(), Instant::now())));
        }
        self.with_peer(node, |peer| peer.note_attempt(outcome.as_ref().err()));
        outcome.map_err(|failure| failure.reply())
    }

    /// Lets credentials that have just been accepted be tried at once.
    pub fn forget_failures(&self) {
        self.revoked.set(false);
        self.peers.borrow_mut().iter_mut().for_each(|peer| peer.failure = None);
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.peers
            .get_mut()
            .iter()
            .flat_map(|peer| peer.link.iter().chain(&peer.standby))
            .for_each(|link| link.finish());
    }
}

/// A link that one client has to itself. Dropping it hangs up.
pub struct DedicatedLink {
    link: Rc<Link>,
    reopenings: u64,
}

impl Deref for DedicatedLink {
    type Target = Rc<Link>;

    fn deref(&self) -> &Rc<Link> {
        &self.link
    }
}

impl Drop for DedicatedLink {
    fn drop(&mut self) {
        self.link.finish();
    }
}
