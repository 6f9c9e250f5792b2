//! Keyspace notifications from every shard.
//!
//! A Cluster passes published messages between its nodes, but not these. So a subscription that can match them is made
//! on the other primaries too, on connections that pass on nothing else. A client that could miss some is
//! disconnected, as it is when its own connection is lost.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::backend::{Expect, Identity, Listener, Node, Pool, is_unavailable};
use crate::resp::{Frame, Protocol, command};
use crate::session::client::{Client, DedicatedConnection, Inbox, Subscription};
use crate::session::registry::{Record, Signal};

const CHANNELS: [&[u8]; 2] = [b"__keyspace@", b"__keyevent@"];
const BETWEEN_LOOKS_FOR_NEW_SHARDS: Duration = Duration::from_millis(250);

/// Whether it is a pattern, and its text.
type Name = (bool, Vec<u8>);

#[derive(Default)]
pub struct KeyspaceEvents(RefCell<Option<Rc<OtherShards>>>);

struct OtherShards {
    filter: Rc<Filter>,
    connections: Vec<DedicatedConnection>,
    /// The primaries that the client hears, its own connection's among them.
    nodes: Vec<Node>,
    opened_as: (Identity, Protocol),
}

struct Filter {
    /// What the client has been told that it is subscribed to.
    confirmed: RefCell<HashSet<Name>>,
    inbox: Rc<Inbox>,
    record: Arc<Record>,
}

impl Listener for Filter {
    fn push(&self, frame: Frame) {
        let mut parts = frame.children();
        let is_pattern = parts.take_one().text() == b"pmessage";
        let name = parts.take_one();
        let channel = if is_pattern { parts.take_one() } else { name.clone() };
        if can_match(false, channel.text()) && self.confirmed.borrow().contains(&(is_pattern, name.text().to_vec())) {
            self.inbox.push(frame);
        }
    }

    fn closed(&self) {
        self.record.signal(Signal::Kill);
    }
}

/// Whether a channel or a pattern can be that of a keyspace notification.
fn can_match(is_pattern: bool, name: &[u8]) -> bool {
    let special = name.iter().position(|byte| is_pattern && b"*?[\\".contains(byte));
    let literal = &name[..special.unwrap_or(name.len())];
    CHANNELS.iter().any(|start| literal.starts_with(start) || special.is_some() && start.starts_with(literal))
}

fn request(verb: &str, (is_pattern, name): &Name) -> Bytes {
    command(&[[if *is_pattern { "P" } else { "" }, verb].concat().as_bytes(), name])
}

impl KeyspaceEvents {
    /// Runs `on_own_connection`, which subscribes the client to `names`, after doing so on the other shards.
    pub async fn subscribe(
        &self,
        client: &Client,
        kind: Subscription,
        names: impl Iterator<Item = &[u8]>,
        on_own_connection: impl Future<Output = Result<Frame, Frame>>,
    ) -> Result<Frame, Frame> {
        let is_pattern = kind == Subscription::Pattern;
        let names: Vec<Name> =
            names.filter(|name| can_match(is_pattern, name)).map(|name| (is_pattern, name.to_vec())).collect();
        if names.is_empty() {
            return on_own_connection.await;
        }
        let known = self.0.borrow().clone();
        let shards = match known {
            Some(shards) => shards,
            None => OtherShards::open(client).await?,
        };
        shards.subscribe(&names).await?;
        let reply = on_own_connection.await?.ok()?;
        shards.filter.confirmed.borrow_mut().extend(names);
        self.0.replace(Some(shards));
        Ok(reply)
    }

    /// With no names, from all of that kind.
    pub fn unsubscribe(&self, kind: Subscription, names: &[&[u8]]) {
        self.0.borrow_mut().take_if(|shards| {
            let mut confirmed = shards.filter.confirmed.borrow_mut();
            let is_meant = |(is_pattern, name): &Name| {
                *is_pattern == (kind == Subscription::Pattern) && (names.is_empty() || names.contains(&&name[..]))
            };
            for name in confirmed.extract_if(is_meant) {
                for connection in &shards.connections {
                    connection.send(&request("UNSUBSCRIBE", &name), Expect::Confirmations(1));
                }
            }
            confirmed.is_empty()
        });
    }

    /// Call after a command that may have reset the client, or changed its user or protocol.
    pub async fn follow(&self, client: &Client) {
        let is_outdated = |shards: &mut Rc<OtherShards>| {
            !client.pin.is_subscribed() || shards.opened_as != (client.tenant().identity().clone(), client.protocol())
        };
        let outdated = self.0.borrow_mut().take_if(is_outdated);
        let Some(outdated) = outdated.filter(|_| client.pin.is_subscribed()) else { return };
        let names = outdated.filter.confirmed.take();
        let reopened = async {
            let shards = OtherShards::open(client).await?;
            shards.subscribe(&Vec::from_iter(names.clone())).await?;
            shards.filter.confirmed.replace(names);
            Ok::<_, Frame>(shards)
        };
        match reopened.await {
            Ok(shards) => drop(self.0.replace(Some(shards))),
            Err(_) => client.closing.set(true),
        }
    }
}

impl OtherShards {
    /// A shard that is down has no events, so it is left out until it returns.
    async fn open(client: &Client) -> Result<Rc<Self>, Frame> {
        let filter =
            Filter { confirmed: RefCell::default(), inbox: client.pin.inbox.clone(), record: client.record.clone() };
        let filter = Rc::new(filter);
        let mut nodes = vec![client.pinned().await?.node.clone()];
        let mut connections = Vec::new();
        for node in client.router().primaries() {
            if nodes.contains(&node) || client.router().backend.is_silent(&node) {
                continue;
            }
            match client.borrow(&node).await {
                Ok(connection) => {
                    connection.listen(Some(filter.clone()));
                    connection.subscribed.set(client.protocol() == Protocol::Resp2);
                    connections.push(connection);
                    nodes.push(node);
                }
                Err(error) if is_unavailable(&error.0) => {}
                Err(refusal) => return Err(refusal),
            }
        }
        let opened_as = (client.tenant().identity().clone(), client.protocol());
        let shards = Rc::new(Self { filter, connections, nodes, opened_as });
        tokio::task::spawn_local(disconnect_at_a_new_shard(Rc::downgrade(&shards), client.pool()));
        Ok(shards)
    }

    async fn subscribe(&self, names: &[Name]) -> Result<(), Frame> {
        let requests = self.connections.iter().flat_map(|connection| names.iter().map(move |name| (connection, name)));
        let confirmations: Vec<_> = requests
            .map(|(connection, name)| connection.send(&request("SUBSCRIBE", name), Expect::Confirmations(1)))
            .collect();
        for confirmation in confirmations {
            confirmation.frame().await.ok()?;
        }
        Ok(())
    }
}

async fn disconnect_at_a_new_shard(shards: Weak<OtherShards>, pool: Rc<Pool>) {
    let Some((heard, record)) = shards.upgrade().map(|shards| (shards.nodes.clone(), shards.filter.record.clone()))
    else {
        return;
    };
    while shards.strong_count() > 0 {
        for node in pool.router.primaries() {
            let is_unheard = !heard.contains(&node) && !pool.router.backend.is_silent(&node);
            if is_unheard && pool.link(&node).await.is_ok() && shards.strong_count() > 0 {
                return record.signal(Signal::Kill);
            }
        }
        tokio::time::sleep(BETWEEN_LOOKS_FOR_NEW_SHARDS).await;
    }
}
