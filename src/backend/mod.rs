//! Connections to whatever holds the data.
//!
//! One `Backend` knows the topology for the whole process. Each worker thread has a `Router`, which
//! opens `Pool`s: one per user, database and protocol. A pool has a `Link` to each node.

mod abilities;
mod connecting;
pub mod layout;
mod link;
mod routing;
mod scripts;
mod topology;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use tokio::sync::watch;

pub use abilities::missing::MissingAbility;
pub use connecting::connection::{Stream, auth_request, refusal_of_auth};
pub use connecting::handshake::Identity;
pub use connecting::keyring::is_refusal_of_credentials;
pub use connecting::server_info::{Role, ServerInfo, info_field};
pub use link::{Expect, Link, Listener, PendingReply, Share, Task};
pub use routing::client_scripts::ClientScript;
pub use routing::pool::{DedicatedLink, Pool, Purpose, Readiness};
pub use routing::router::Router;
pub use routing::scan_position::ScanPosition;
pub(crate) use scripts::script;
pub use scripts::{Call, Invocation, Ledger, Naming, Operation, Script, random_number, without_comments};
pub use topology::health::Outage;
pub use topology::nodes::{Node, Shape, Topology};

use self::connecting::keyring;
use self::topology::{cluster, continuity, health, memory_limits, primaries, recovery, refresh, sentinel, single};
use crate::config::{self, PasswordFiles, Settings, Target};
use crate::embedded::Embedded;
use crate::resp::Frame;
use crate::units::format_duration;

/// Refused writes cost no more than one round of reconnecting in this time.
const QUIET_BETWEEN_RECHECKS: Duration = Duration::from_millis(500);
/// Even under a shorter `backend-timeout`, a moment's stall disconnects no subscriber.
const SHORTEST_SILENCE: Duration = Duration::from_secs(1);

pub struct Backend {
    pub settings: config::Backend,
    pub timeout: Duration,
    outage_after: Duration,
    pub outage_grace: Duration,
    pub health: health::Health,
    tls: ArcSwapOption<config::BackendTls>,
    embedded: Option<Embedded>,
    topology: watch::Sender<Arc<Topology>>,
    /// Asks the watchers to look at the back end now.
    refresh: refresh::RefreshTrigger,
    /// Rises whenever nothing that was read before may be trusted without asking again.
    generation: AtomicU64,
    primaries: primaries::Primaries,
    /// Rises when the shared links must be opened again, so that their handshakes show what has changed.
    rechecks: AtomicU64,
    last_recheck: Mutex<Option<Instant>>,
    sentinel_checks: sentinel::Checks,
    /// The primaries that neither answer nor refuse.
    silent: ArcSwap<Vec<Node>>,
    pub keyring: keyring::Keyring,
    password_files: PasswordFiles,
    findings: abilities::Findings,
    continuity: continuity::Continuity,
    memory_limits: memory_limits::MemoryLimits,
}

impl Backend {
    pub fn new(settings: &Settings) -> io::Result<Arc<Self>> {
        Self::with_databases(settings, 16)
    }

    /// `databases` is for the embedded store.
    pub fn with_databases(settings: &Settings, databases: usize) -> io::Result<Arc<Self>> {
        let (topology, embedded) = match &settings.backend.target {
            Target::Embedded => (
                Topology::single(Shape::Embedded, Node::Embedded),
                Some(Embedded::start(settings.maxmemory, databases)?),
            ),
            Target::Server(address) => (Topology::single(Shape::Unknown, Node::at(address.clone())), None),
            Target::Sentinel { .. } => (Topology::no_primary("no Sentinel has answered yet".into()), None),
        };
        Ok(Arc::new(Self {
            settings: settings.backend.clone(),
            timeout: settings.backend_timeout,
            // The embedded store is never down, however long a script takes.
            outage_after: if embedded.is_some() { Duration::MAX } else { settings.outage_after },
            outage_grace: settings.outage_grace,
            health: health::Health::default(),
            tls: ArcSwapOption::new(settings.backend_tls.clone()),
            embedded,
            topology: watch::Sender::new(Arc::new(topology)),
            refresh: refresh::RefreshTrigger::default(),
            generation: AtomicU64::new(0),
            primaries: primaries::Primaries::default(),
            rechecks: AtomicU64::new(0),
            last_recheck: Mutex::default(),
            sentinel_checks: sentinel::Checks::new(),
            silent: ArcSwap::default(),
            keyring: keyring::Keyring::new(
                settings.backend.credentials.clone(),
                settings.password_files.backend.clone(),
            ),
            password_files: settings.password_files.clone(),
            findings: abilities::Findings::default(),
            continuity: continuity::Continuity::default(),
            memory_limits: memory_limits::MemoryLimits::default(),
        }))
    }

    /// Follows failovers and resharding. Never returns.
    pub async fn watch(self: Arc<Self>) {
        match &self.settings.target {
            Target::Embedded => std::future::pending().await,
            Target::Server(seed) => {
                tokio::join!(
                    self.watch_as_shaped(Node::at(seed.clone())),
                    self.follow_abilities(),
                    recovery::watch(&self)
                );
            }
            Target::Sentinel { sentinels, name, credentials } => {
                let sentinels = sentinel::watch(&self, sentinels, name, credentials.as_ref());
                tokio::join!(sentinels, single::watch(&self), self.follow_abilities(), recovery::watch(&self));
            }
        }
    }

    async fn watch_as_shaped(&self, seed: Node) {
        let mut changes = self.topology.subscribe();
        loop {
            let shape = self.topology().shape;
            tokio::select! {
                () = single::watch(self), if shape == Shape::Standalone => {}
                () = cluster::watch(self, &seed), if shape == Shape::Cluster => {}
                _ = changes.wait_for(|topology| topology.shape != shape) => {}
            }
            self.silent.store(Arc::default());
        }
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.topology.borrow().clone()
    }

    fn is_cluster(&self) -> bool {
        self.topology.borrow().shape == Shape::Cluster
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
        self.settings.credentials.is_none() && self.keyring.is_home_refused()
    }

    /// Takes effect on the next connection. Whether TLS is used at all cannot change.
    pub fn renew_tls(&self, tls: Option<Arc<config::BackendTls>>) {
        if tls.is_some() && self.tls.load().is_some() {
            self.tls.store(tls);
        }
    }

    /// The server may have been demoted, or a script may only have said so. A handshake tells which.
    fn heard_read_only(&self) {
        self.refresh.trigger();
        if !self.topology().primaries.iter().all(|node| self.primaries.role(node) == Some(Role::Replica)) {
            self.recheck();
        }
    }

    fn recheck(&self) {
        let mut last = self.last_recheck.lock().unwrap_or_else(PoisonError::into_inner);
        if last.is_none_or(|last| last.elapsed() > QUIET_BETWEEN_RECHECKS) {
            *last = Some(Instant::now());
            self.rechecks.fetch_add(1, Ordering::Relaxed);
            self.distrust_copies();
        }
    }

    /// Rises when this identity's links that hold no client's state should be opened again.
    fn reopenings(&self, identity: &Identity) -> u64 {
        let renewals = self.keyring.renewals();
        let is_renewed = renewals > 0 && self.keyring.is_home(identity.credentials.as_ref());
        self.rechecks.load(Ordering::Relaxed) + if is_renewed { renewals } else { 0 }
    }

    /// For when another server, or the same in another role, has taken an address.
    fn distrust_server(&self) {
        self.distrust_copies();
        self.doubt_abilities();
    }

    /// Drops every connection to a node.
    fn leave(&self, node: &Node) {
        self.primaries.vacate(node);
        self.distrust_server();
    }

    /// How long a primary may leave larder's own questions unanswered.
    fn longest_silence(&self) -> Duration {
        self.timeout.max(SHORTEST_SILENCE)
    }

    /// A subscriber or a blocked client would otherwise wait for ever on a connection that the network has lost.
    fn leave_silent(&self, node: &Node) {
        tracing::warn!(%node, "no answer within backend-timeout, so its connections are dropped");
        self.leave(node);
    }

    /// Drops every connection, for a back end that has nothing in common with the last.
    fn start_over(&self, next: Topology) {
        let previous = self.topology();
        self.update(|_| Some(next));
        previous.primaries.iter().for_each(|node| self.leave(node));
        if let Target::Server(seed) = &self.settings.target {
            self.leave(&Node::at(seed.clone()));
        }
    }

    fn is_named_in_url(&self, node: &Node) -> bool {
        matches!((&self.settings.target, node), (Target::Server(seed), Node::Server(address)) if *seed == **address)
    }

    /// Completes once the topology no longer has this node as a primary.
    async fn deposed(&self, node: &Node) {
        let _ = self.topology.subscribe().wait_for(|topology| !topology.primaries.contains(node)).await;
    }

    /// Whether a primary neither answers nor refuses.
    pub fn is_silent(&self, node: &Node) -> bool {
        self.silent.load().contains(node)
    }

    /// `change` gives the next topology, or None to keep the present one.
    fn update(&self, change: impl FnOnce(&Topology) -> Option<Topology>) {
        self.topology.send_if_modified(|current| {
            let Some(next) = change(current).filter(|next| next != &**current) else { return false };
            self.distrust_copies();
            let former = current.primaries.iter().filter(|node| !next.primaries.contains(node));
            former.filter(|_| current.shape == next.shape).for_each(|node| self.continuity.note_demotion(node));
            *current = Arc::new(next);
            true
        });
    }
}

/// The reply to a command that could not reach the back end, or that it did not answer.
fn unavailable(node: &Node, cause: impl std::fmt::Display) -> Frame {
    Frame::from_error(format!("{UNAVAILABLE} {node}: {cause}"))
}

fn silent(node: &Node, outage_after: Duration) -> Frame {
    unavailable(node, format_args!("no reply within outage-after ({})", format_duration(outage_after)))
}

/// Whether an error says that the back end is down. One that refuses larder's password is not.
pub fn is_outage(error: &Frame) -> bool {
    is_unavailable(&error.0) && !is_refusal_of_credentials(error)
        || ["LOADING", "CLUSTERDOWN", "MASTERDOWN"].iter().any(|code| error.is_error_with(code))
}

pub fn is_unavailable(reply: &[u8]) -> bool {
    reply.strip_prefix(b"-").is_some_and(|text| text.starts_with(UNAVAILABLE.as_bytes()))
}

/// Redis 6 wraps a script's error in one of its own.
fn is_read_only(error: &[u8]) -> bool {
    memchr::memmem::find(error, b"-READONLY ").is_some()
}

const UNAVAILABLE: &str = "ERR back end unavailable:";
