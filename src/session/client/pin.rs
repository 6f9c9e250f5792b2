//! A client's state on the back end, and the connections that hold it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use foldhash::HashMap;

use super::{Client, DedicatedConnection, Inbox, Redirect, Watch};
use crate::backend::{Link, Node};
use crate::resp::{Frame, Protocol};

/// An index of `PinnedState::subscriptions`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subscription {
    Channel,
    Pattern,
    Shard,
}

#[derive(Default)]
pub struct PinnedState {
    /// Only on a Cluster can there be several, one for each node.
    dedicated: RefCell<Vec<DedicatedConnection>>,
    pub inbox: Rc<Inbox>,
    pub subscriptions: Cell<[usize; 3]>,
    /// On a Cluster, where each shard channel is subscribed.
    pub shards: RefCell<HashMap<Vec<u8>, Rc<Link>>>,
    pub watching: Cell<bool>,
    /// On a Cluster, `WATCH` has a connection apart, to the owner of its slot.
    pub watch: RefCell<Option<Box<Watch>>>,
    pub monitoring: Cell<bool>,
    pub tracking: Cell<bool>,
    /// Where its invalidations go, if not to itself.
    pub redirect: RefCell<Option<Redirect>>,
    /// The switches that are on, such as `no-evict`.
    modes: RefCell<Vec<String>>,
    /// Has state that larder cannot tell the end of.
    pub stuck: Cell<bool>,
    /// Is no longer as it was lent, so it is closed rather than given back.
    pub altered: Cell<bool>,
}

impl PinnedState {
    /// Where commands go. Of several, one that is subscribed if that limits what may be sent.
    pub fn link(&self) -> Option<Rc<Link>> {
        let dedicated = self.dedicated.borrow();
        dedicated
            .iter()
            .find(|connection| connection.subscribed.get())
            .or(dedicated.first())
            .map(|connection| Rc::clone(connection))
    }

    pub fn links(&self) -> Vec<Rc<Link>> {
        self.dedicated.borrow().iter().map(|connection| Rc::clone(connection)).collect()
    }

    pub fn is_held(&self) -> bool {
        !self.dedicated.borrow().is_empty()
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.get() != [0; 3]
    }

    pub fn set_mode(&self, name: &str, on: bool) {
        let mut modes = self.modes.borrow_mut();
        modes.retain(|mode| mode != name);
        modes.extend(on.then(|| name.to_owned()));
        self.altered.set(true);
    }

    /// Tells each link whether messages may arrive that look like replies.
    pub fn mark_subscribed(&self, protocol: Protocol) {
        let ([channels, patterns, shard_channels], shards) = (self.subscriptions.get(), self.shards.borrow());
        for (index, connection) in self.dedicated.borrow().iter().enumerate() {
            let on_first = channels + patterns > 0 || shard_channels > shards.len();
            let subscribed = index == 0 && on_first || shards.values().any(|link| Rc::ptr_eq(link, connection));
            connection.subscribed.set(subscribed && protocol == Protocol::Resp2);
        }
    }

    /// Has every connection follow a change of user, database or protocol.
    pub async fn tell(&self, request: &Bytes) -> Result<(), Frame> {
        let watch = self.watch.borrow().as_ref().map(|watch| watch.link());
        for link in self.links().into_iter().chain(watch) {
            self.altered.set(true);
            link.ask(request).await.ok()?;
        }
        Ok(())
    }
}

impl Client {
    /// The connection that holds this client's state, which is taken now if there is none.
    pub async fn pinned(&self) -> Result<Rc<Link>, Frame> {
        if let Some(connection) = self.pin.dedicated.borrow().first() {
            return Ok(Rc::clone(connection));
        }
        self.pinned_to(&self.any_node().await?).await
    }

    pub async fn pinned_to(&self, node: &Node) -> Result<Rc<Link>, Frame> {
        if let Some(link) = self.pin.links().into_iter().find(|link| link.node == *node) {
            return Ok(link);
        }
        let connection = self.borrow(node).await?;
        let link = Rc::clone(&connection);
        link.listen(Some(self.pin.inbox.clone()));
        self.pin.dedicated.borrow_mut().push(connection);
        self.record.details().pin.get_or_insert(link.facts.client_id);
        self.record.pinned.notify_waiters();
        Ok(link)
    }

    /// A connection for one command.
    pub async fn borrow(&self, node: &Node) -> Result<DedicatedConnection, Frame> {
        self.dedicated.take(self.pool(), node).await
    }

    /// The primary, or on a Cluster the first that can be reached.
    pub async fn any_node(&self) -> Result<Node, Frame> {
        if self.router().is_cluster() {
            Ok(self.pool().any_link().await?.node.clone())
        } else {
            self.router().owner(0).await
        }
    }

    /// Whether losing the pinned connections would lose something.
    pub fn has_state(&self) -> bool {
        let pin = &self.pin;
        let flags = [&pin.watching, &pin.monitoring, &pin.tracking, &pin.stuck];
        flags.iter().any(|flag| flag.get())
            || pin.is_subscribed()
            || self.transaction.borrow().is_some()
            || !pin.modes.borrow().is_empty()
            || self.record.details().redirected_here > 0
    }

    /// Call only with nothing in flight. True if connections were let go.
    pub fn release_unused_pin(&self) -> bool {
        if !self.pin.is_held() || self.has_state() {
            return false;
        }
        let mut details = self.record.details();
        // Another thread may have begun to redirect since the look above.
        if details.redirected_here > 0 {
            return false;
        }
        details.pin = None;
        drop(details);
        self.pin.inbox.clear();
        let dedicated = self.pin.dedicated.take();
        if !self.pin.altered.take() {
            dedicated.into_iter().for_each(DedicatedConnection::give_back);
        }
        true
    }

    /// Forgets all state, and hangs up.
    pub fn drop_pin(&self) {
        self.forget_state();
        self.pin.altered.set(false);
        self.pin.dedicated.take();
        self.pin.inbox.clear();
        self.record.details().pin = None;
    }

    pub fn forget_state(&self) {
        let pin = &self.pin;
        self.transaction.take();
        pin.watch.take();
        pin.shards.take();
        pin.subscriptions.take();
        pin.redirect.take();
        pin.modes.take();
        [&pin.watching, &pin.monitoring, &pin.tracking, &pin.stuck].iter().for_each(|flag| flag.set(false));
        let mut details = self.record.details();
        (details.redirect, details.queued) = (None, None);
    }
}
