//! One scope's tracking connections, on the thread that keeps them: when one is opened, and when it is given up.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::{Arc, Once};
use std::time::Duration;

use foldhash::HashMap;
use tokio::task::spawn_local;

use super::canary::{FirstNotice, NO_NOTICES};
use super::connection::Connection;
use super::piggyback::Piggyback;
use super::prefixes::{Prefixes, covering};
use super::{Moment, NearCache, Scope};
use crate::backend::{Link, Node, Pool, Purpose, Router, info_field};
use crate::resp::{Frame, Protocol, command};

/// Tracking costs a server something at every write, so it begins only once this many keys have been admitted.
const ADMISSIONS_BEFORE_TRACKING: usize = 8;
/// It ends when no key has been read into the cache for this long. A copy that is hit is read again much sooner.
const IDLE_AFTER: Duration = Duration::from_secs(60);
/// Of all clients together. Past this, a connection tracks the empty prefix, which they can all share.
const MOST_PREFIXES_ON_A_SERVER: usize = 32;
const PAUSE_AFTER_A_REFUSAL: Duration = Duration::from_secs(60);
const PAUSE_AFTER_A_FAULT: Duration = Duration::from_secs(1);
/// After a burst, a server that keeps evicting the canary gets one connection in this time.
const PAUSE_AFTER_CONNECTING: Duration = Duration::from_millis(50);
const BURST: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Server {
    plan: Rc<RefCell<Prefixes>>,
    /// The last one, which may have been lost.
    connection: RefCell<Option<Rc<Connection>>>,
    last_wanted: Cell<Moment>,
    paused_until: Cell<Moment>,
}

pub struct Tracker {
    pool: Rc<Pool>,
    /// As the URL's user, since others often may not run `INFO`.
    home: Rc<Pool>,
    cache: Arc<NearCache>,
    scope: u64,
    pub piggyback: Rc<Piggyback>,
    servers: RefCell<HashMap<Node, Rc<Server>>>,
    admissions: Cell<usize>,
    is_refused: Cell<bool>,
}

impl Tracker {
    pub fn new(scope: &Scope, home: Rc<Pool>) -> Self {
        let purpose = Purpose::Tracking(Rc::new(FirstNotice::default()));
        Self {
            pool: Pool::new(home.router.clone(), scope.identity.clone(), Protocol::Resp3, purpose),
            home,
            cache: scope.cache.clone(),
            scope: scope.id,
            piggyback: Rc::default(),
            servers: RefCell::default(),
            admissions: Cell::new(0),
            is_refused: Cell::new(false),
        }
    }

    pub fn router(&self) -> &Rc<Router> {
        &self.pool.router
    }

    /// Counts admitted keys. True once there have been enough to begin tracking.
    pub fn is_worthwhile(&self, admitted: usize) -> bool {
        self.admissions.set(self.admissions.get().saturating_add(admitted));
        self.admissions.get() >= ADMISSIONS_BEFORE_TRACKING
    }

    /// How long to do without the near cache, if the back end has just refused this user.
    pub fn take_refusal(&self) -> Option<Duration> {
        self.is_refused.take().then_some(PAUSE_AFTER_A_REFUSAL)
    }

    pub fn connection_to(&self, node: &Node) -> Option<Rc<Connection>> {
        self.servers.borrow().get(node)?.connection.borrow().clone().filter(|connection| connection.is_open())
    }

    /// A connection that hears of as many of these keys as is worthwhile, if of any. They must be the node's.
    pub async fn track(&self, scope: &Arc<Scope>, node: &Node, names: &[&[u8]]) -> Option<Rc<Connection>> {
        let server = self.server(node);
        let now = Moment::now();
        (now >= server.paused_until.get()).then_some(())?;
        if names.iter().any(|name| server.plan.borrow().can_add(name, now)) {
            let room = self.room_on(node).await;
            let mut plan = server.plan.borrow_mut();
            let most = plan.chosen().len() + room;
            for name in names {
                let has_room = plan.chosen().len() < most;
                plan.add(name, has_room, now);
            }
        }
        let key = names.iter().find(|name| covering(server.plan.borrow().chosen(), name).is_some())?;
        self.reach(scope, node, key).await
    }

    /// A connection to the node, whatever it tracks. `key` is any that the scope's user may read.
    pub async fn reach(&self, scope: &Arc<Scope>, node: &Node, key: &[u8]) -> Option<Rc<Connection>> {
        let server = self.server(node);
        server.last_wanted.set(Moment::now());
        self.connect(scope, &server, node, key).await.inspect_err(|error| self.note_failure(&server, error)).ok()
    }

    fn server(&self, node: &Node) -> Rc<Server> {
        let mut servers = self.servers.borrow_mut();
        if !servers.contains_key(node) {
            let primaries = self.router().primaries();
            let gone = servers.extract_if(|known, _| !primaries.contains(known));
            gone.filter_map(|(_, server)| server.connection.take()).for_each(|connection| connection.close());
        }
        servers.entry(node.clone()).or_default().clone()
    }

    async fn connect(
        &self,
        scope: &Arc<Scope>,
        server: &Rc<Server>,
        node: &Node,
        key: &[u8],
    ) -> Result<Rc<Connection>, Frame> {
        let known = server.connection.borrow().clone();
        known.iter().filter(|known| known.is_open() && known.is_outdated()).for_each(|known| known.close());
        let link = self.pool.link(node).await?;
        let connection = match known {
            Some(known) if Rc::ptr_eq(&known.link, &link) => known,
            lost => {
                let earliest = Moment::now().minus(BURST);
                server.paused_until.set(server.paused_until.get().max(earliest).plus(PAUSE_AFTER_CONNECTING));
                let replies_pass_notices = self.replies_may_pass_notices(&link).await;
                let (connection, checker) =
                    Connection::open(link, self.router().clone(), scope, server.plan.clone(), key).await?;
                // Its copies were kept for an outage, which is over.
                lost.inspect(|lost| lost.close());
                server.connection.replace(Some(connection.clone()));
                spawn_local(checker.serve(self.piggyback.clone(), replies_pass_notices));
                spawn_local(close_when_idle(Rc::downgrade(server), Rc::downgrade(&connection)));
                connection
            }
        };
        connection.follow_plan().await.map(|()| connection)
    }

    /// How many more prefixes the server should be given.
    async fn room_on(&self, node: &Node) -> usize {
        let info = self.home.ask_node(node, &command(&["INFO", "stats"])).await.string();
        let tracked = info_field(&info, "tracking_total_prefixes").and_then(|count| count.parse().ok());
        MOST_PREFIXES_ON_A_SERVER.saturating_sub(tracked.unwrap_or(0))
    }

    /// Notices leave at the end of a turn of the server's event loop. The I/O threads of Valkey and of Redis 8 send
    /// replies before that, so a write can be acknowledged, and a later check answered, within one turn. A second
    /// round trip begins another.
    async fn replies_may_pass_notices(&self, link: &Link) -> bool {
        let info = self.home.ask_node(&link.node, &command(&["INFO", "server"])).await.string();
        let hello = link.ask(&command(&["HELLO"])).await;
        // Valkey starts its threads only under load, so its INFO does not tell.
        let is_redis = hello.field("server").is_some_and(|server| server.text() == b"redis");
        if is_redis && ((1..8).contains(&link.facts.version.0) || info_field(&info, "io_threads_active") == Some("0")) {
            return false;
        }
        let threads = self.home.ask_node(&link.node, &command(&["CONFIG", "GET", "io-threads"])).await;
        threads.children().nth(1).and_then(|count| count.integer()) != Some(1)
    }

    fn note_failure(&self, server: &Server, error: &Frame) {
        let is_lasting = self.pool.tracking_refusal().is_some_and(|(refusal, _)| refusal == *error)
            || ["NOPERM", "ERR syntax", "ERR unknown"].iter().any(|code| error.string().starts_with(code))
            || error.string() == NO_NOTICES;
        if is_lasting || error.is_error_with("READONLY") || error.is_error_with("OOM") {
            static SAID: Once = Once::new();
            SAID.call_once(|| tracing::warn!(reply = error.string(), "running without the near cache"));
        }
        self.is_refused.set(is_lasting);
        server.paused_until.set(Moment::now().plus(PAUSE_AFTER_A_FAULT));
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.servers.get_mut().values().filter_map(|server| server.connection.take()).for_each(|it| it.close());
        self.cache.table.write().remove_where(self.scope, |_| true);
        self.cache.table.report(&self.pool.router.recorder);
    }
}

async fn close_when_idle(server: Weak<Server>, connection: Weak<Connection>) {
    loop {
        tokio::time::sleep(IDLE_AFTER / 4).await;
        let Some((server, connection)) = server.upgrade().zip(connection.upgrade().filter(|it| it.is_open())) else {
            return;
        };
        if Moment::now().since(server.last_wanted.get()) > IDLE_AFTER {
            server.plan.take();
            return connection.close();
        }
    }
}
