//! Connections to whatever holds the data.
//!
//! One `Backend` knows the topology for the whole process. Each worker thread has a `Pool`, which
//! opens `Channel`s: one per user, database and protocol. A channel has a `Link` to each node.

mod channel;
mod cluster;
mod connection;
mod driver;
mod embedded;
mod handshake;
pub mod layout;
mod link;
mod pool;
mod redirect;
mod script;
mod sentinel;
mod ticket;
mod topology;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use tokio::sync::{Notify, watch};

pub use channel::{Channel, PrivateLink, Purpose, Readiness};
pub use connection::{Stream, auth_request};
pub use handshake::Identity;
pub use link::{Link, Listener};
pub use pool::Pool;
pub(crate) use script::script;
pub use script::{Call, Ledger, Script};
pub use ticket::{Expect, Ticket};
pub use topology::{Node, Shape, Topology};

use crate::config::{self, Credentials, Settings, Target};
use crate::resp::Frame;

/// The shortest time between two questions about the topology, however many failures prompt them.
const QUIET_BETWEEN_POLLS: Duration = Duration::from_millis(50);

pub struct Backend {
    pub settings: config::Backend,
    pub timeout: Duration,
    tls: ArcSwapOption<rustls::ClientConfig>,
    embedded: Option<embedded::Embedded>,
    topology: watch::Sender<Arc<Topology>>,
    /// Asks the watcher to look at the topology now.
    doubt: Notify,
    /// Rises whenever nothing that was read before may be trusted without asking again.
    generation: AtomicU64,
    /// The last credentials that could read a Cluster's slots, since the URL may have none.
    cluster_credentials: ArcSwap<Option<Credentials>>,
    /// Whether the back end refused the last client that had not signed in.
    wants_password: AtomicBool,
}

impl Backend {
    pub fn new(settings: &Settings) -> io::Result<Arc<Self>> {
        let (topology, embedded) = match &settings.backend.target {
            Target::Embedded => (
                Topology::single(Shape::Embedded, Node::Embedded),
                Some(embedded::Embedded::start(settings.maxmemory)?),
            ),
            Target::Server(address) => (Topology::single(Shape::Unknown, Node::at(address.clone())), None),
            Target::Sentinel { .. } => (Topology::no_primary("no Sentinel has answered yet".into()), None),
        };
        Ok(Arc::new(Self {
            settings: settings.backend.clone(),
            timeout: settings.backend_timeout,
            tls: ArcSwapOption::new(settings.backend_tls.clone()),
            embedded,
            topology: watch::Sender::new(Arc::new(topology)),
            doubt: Notify::new(),
            generation: AtomicU64::new(0),
            cluster_credentials: ArcSwap::from_pointee(settings.backend.credentials.clone()),
            wants_password: AtomicBool::new(false),
        }))
    }

    /// Follows failovers and resharding. Never returns.
    pub async fn watch(self: Arc<Self>) {
        if let Target::Sentinel { sentinels, name, credentials } = &self.settings.target {
            return sentinel::watch(&self, sentinels, name, credentials.as_ref()).await;
        }
        let _ = self.topology.subscribe().wait_for(|topology| topology.shape == Shape::Cluster).await;
        cluster::watch(&self).await;
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.topology.borrow().clone()
    }

    /// Who a client is until it signs in.
    pub fn home(&self) -> Identity {
        Identity { credentials: self.settings.credentials.clone(), database: self.settings.database }
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// Empties every near cache, for a change of which Redis sends no notice.
    pub fn distrust_copies(&self) {
        self.generation.fetch_add(1, Ordering::AcqRel);
    }

    pub fn wants_password(&self) -> bool {
        self.wants_password.load(Ordering::Relaxed)
    }

    /// Takes effect on the next connection. Whether TLS is used at all cannot change.
    pub fn renew_tls(&self, tls: Option<Arc<rustls::ClientConfig>>) {
        if tls.is_some() && self.tls.load().is_some() {
            self.tls.store(tls);
        }
    }

    /// `change` gives the next topology, or None to keep the present one.
    fn update(&self, change: impl FnOnce(&Topology) -> Option<Topology>) {
        self.topology.send_if_modified(|current| {
            let Some(next) = change(current).filter(|next| next != &**current) else { return false };
            self.distrust_copies();
            *current = Arc::new(next);
            true
        });
    }

    async fn pause_between_polls(&self, interval: Duration) {
        tokio::time::sleep(QUIET_BETWEEN_POLLS).await;
        let _ = tokio::time::timeout(interval, self.doubt.notified()).await;
    }
}

/// The reply to a command that could not reach the back end, or that it did not answer.
fn unavailable(node: &Node, cause: impl std::fmt::Display) -> Frame {
    Frame::from_error(format!("{UNAVAILABLE} {node}: {cause}"))
}

pub fn is_unavailable(reply: &[u8]) -> bool {
    reply.strip_prefix(b"-").is_some_and(|text| text.starts_with(UNAVAILABLE.as_bytes()))
}

const UNAVAILABLE: &str = "ERR back end unavailable:";
