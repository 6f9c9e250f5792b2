//! Making a new connection act as a given user, and learning what the server is.

use std::io;
use std::time::{Duration, Instant};

use crate::backend::connecting::connection::{Connection, Route, auth_request, timed_out};
use crate::backend::connecting::keyring::home_refused;
use crate::backend::connecting::server_info::ServerInfo;
use crate::backend::topology::primaries::Verdict;
use crate::backend::{Backend, Node, connecting::admission, topology::continuity, unavailable};
use crate::config::Credentials;
use crate::resp::{Frame, Protocol, command};

/// How often a name that leads to a replica is tried, while the primary still answers.
const TRIES_FOR_THE_PRIMARY: usize = 16;
const PAUSE_BETWEEN_TRIES: Duration = Duration::from_millis(20);

/// Whose rights apply, and in which database.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub credentials: Option<Credentials>,
    pub database: u32,
}

impl Identity {
    pub fn user(&self) -> &[u8] {
        self.credentials.as_ref().and_then(|credentials| credentials.user.as_deref()).unwrap_or(b"default")
    }
}

#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    /// None leaves the connection as it opened, for checking passwords on.
    pub identity: Option<&'a Identity>,
    pub protocol: Protocol,
    pub tracking: bool,
    pub dedicated: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    /// A fingerprint of the server's `run_id`, or else of its `master_replid`; see `continuity` if it would not say.
    pub run: u64,
    /// Its replication offset when it was last promoted, or 0. This rises with each promotion.
    pub promotion: u64,
    /// The server's name for this connection, as in `CLIENT ID`.
    pub client_id: i64,
    /// The server was running a script, and answered little.
    pub busy: bool,
    /// Major, minor and patch; zeros if it would not say.
    pub version: (u16, u16, u16),
    /// How long its first answer took.
    pub round_trip: Duration,
}

/// Up to this release, Redis can write a tracking notice into the middle of a reply.
const LAST_WITH_MISPLACED_NOTICES: (u16, u16, u16) = (6, 2, 6);

#[derive(Clone, Debug)]
pub enum Failure {
    /// Something for the operator to mend.
    Unavailable(Frame),
    /// The server stopped being a primary while the connection was being made.
    Deposed(Frame),
    /// The server's own answer to what a client asked for.
    Refused(Frame),
    NoTracking(Frame),
}

impl Failure {
    pub fn reply(&self) -> Frame {
        let (Self::Unavailable(reply) | Self::Deposed(reply) | Self::Refused(reply) | Self::NoTracking(reply)) = self;
        reply.clone()
    }
}

/// A connection that is ready for a link.
pub struct Greeted {
    pub connection: Connection,
    pub facts: Facts,
    /// The count of replaced primaries that it has seen.
    pub seen: u64,
}

pub async fn connect(backend: &Backend, node: &Node, wanted: Wanted<'_>) -> Result<Greeted, Failure> {
    let outcome = tokio::time::timeout(backend.timeout, reach_the_primary(backend, node, wanted)).await;
    let greeted = outcome.unwrap_or_else(|_| Err(timed_out(backend.timeout))).unwrap_or_else(|error| {
        backend.refresh.trigger();
        Err(Failure::Unavailable(unavailable(node, error)))
    })?;
    if let Some(identity) = wanted.identity.filter(|_| !greeted.facts.busy) {
        backend.learn_abilities(node, backend.keyring.current(identity.credentials.as_ref()).as_ref()).await;
    }
    match tracking_hazard(backend, &greeted.facts).filter(|_| wanted.tracking) {
        Some(hazard) => Err(Failure::NoTracking(Frame::from_error(hazard))),
        None => Ok(greeted),
    }
}

/// Why tracking cannot be relied on, though the server offers it.
fn tracking_hazard(backend: &Backend, facts: &Facts) -> Option<String> {
    let (major, minor, patch) = facts.version;
    if major > 0 && facts.version <= LAST_WITH_MISPLACED_NOTICES {
        Some(format!(
            "ERR Redis {major}.{minor}.{patch} can put a tracking notice inside a reply; upgrade to 6.2.7 or later"
        ))
    } else if backend.abilities().hidden_shards {
        Some("ERR the server is sharded behind one address, where a PING does not show that every shard's notices have come".into())
    } else {
        None
    }
}

async fn reach_the_primary(backend: &Backend, node: &Node, wanted: Wanted<'_>) -> io::Result<Result<Greeted, Failure>> {
    let mut route = Route::Usual;
    for _ in 0..TRIES_FOR_THE_PRIMARY {
        let began = backend.primaries.replacements();
        let attempt = async {
            let mut connection = Connection::open(backend, node, route).await?;
            let greeting = greet(backend, node, &mut connection, wanted).await?;
            io::Result::Ok((connection, greeting))
        };
        // An attempt on a frozen server must not outlast its replacement.
        let (mut connection, greeting) = tokio::select! {
            outcome = attempt => outcome?,
            () = backend.primaries.replaced(node, began) => continue,
        };
        let (server, mut facts) = match greeting {
            Err(failure) => return Ok(Err(failure)),
            Ok(None) => return Ok(Ok(Greeted { connection, facts: Facts::default(), seen: began })),
            Ok(Some(greeting)) => greeting,
        };
        match admission::judge(backend, node, &mut connection, began, server).await? {
            Verdict::Current(seen) | Verdict::Successor(seen) => {
                if let Some(identity) = wanted.identity.filter(|_| facts.run == 0 && !facts.busy) {
                    match continuity::examine_ledger(backend, node, &mut connection, identity.database).await? {
                        Ok(run) => facts.run = run,
                        Err(refusal) => return Ok(Err(Failure::Refused(refusal))),
                    }
                } else if facts.run != 0 {
                    continuity::attest_run(backend, node, &mut connection, &facts).await?;
                }
                return Ok(Ok(Greeted { connection, facts, seen }));
            }
            Verdict::Outdated => route = Route::Usual,
            Verdict::Replica => {
                route = Route::LastKnown;
                tokio::time::sleep(PAUSE_BETWEEN_TRIES).await;
            }
        }
    }
    Err(io::Error::other("new connections lead to a replica, while the primary still answers on the old ones"))
}

/// None for a connection that does not sign in, and so learns nothing.
async fn greet(
    backend: &Backend,
    node: &Node,
    connection: &mut Connection,
    wanted: Wanted<'_>,
) -> io::Result<Result<Option<(ServerInfo, Facts)>, Failure>> {
    let Some(identity) = wanted.identity else { return Ok(Ok(None)) };
    let home = backend.keyring.home();
    let guest = identity.credentials.as_ref().filter(|&credentials| !backend.keyring.is_home(Some(credentials)));
    let selection = (identity.database != 0).then(|| command(&["SELECT", &identity.database.to_string()]));
    let greeting = Some(command(&["HELLO", &wanted.protocol.number().to_string()]));
    let tracking = wanted.tracking.then(|| command(&["CLIENT", "TRACKING", "ON"]));
    let asked = Instant::now();
    // INFO and SELECT are asked as the URL's user first, since clients' users often may not run them.
    let [home_auth, mut info, mut select, mut hello, mut tracked] = connection
        .ask([
            home.as_ref().map(auth_request),
            Some(command(&["INFO"])),
            selection.clone(),
            greeting.clone().filter(|_| guest.is_none()),
            tracking.clone().filter(|_| guest.is_none()),
        ])
        .await?;
    let round_trip = asked.elapsed();
    backend.keyring.note_home_attempt(node, &home_auth, if info.is_error_with("NOAUTH") { &info } else { &hello });
    if let Some(guest) = guest {
        // Since 7.2, Redis sends no reply to a failed AUTH that follows other requests in one write.
        let info_again = info.is_error().then(|| command(&["INFO"]));
        let selection = selection.filter(|_| select.is_error());
        let [guest_auth, guest_info, guest_select, guest_hello, guest_tracked] =
            connection.ask([Some(auth_request(guest)), info_again, selection, greeting, tracking]).await?;
        if guest_auth.is_error() {
            return Ok(Err(Failure::Refused(guest_auth)));
        }
        info = info.ok().unwrap_or(guest_info);
        select = select.ok().unwrap_or(guest_select);
        hello = guest_hello;
        tracked = guest_tracked;
    }

    let locked_out = hello.is_error_with("NOAUTH") || info.is_error_with("NOAUTH");
    if guest.is_none() && home_auth.is_error() {
        return Err(io::Error::other(home_refused(&home_auth)));
    } else if locked_out {
        return Ok(Err(Failure::Refused(Frame::from_error("NOAUTH Authentication required."))));
    } else if select.is_error_with("BUSY") {
        return Ok(Err(Failure::Refused(select)));
    } else if select.is_error() {
        return Err(io::Error::other(format!("cannot select database {}: {}", identity.database, select.string())));
    }
    guest.or(home.as_ref()).into_iter().for_each(|credentials| backend.keyring.note_accepted(credentials));
    let busy = info.is_error_with("BUSY");
    if busy && !wanted.dedicated {
        return Ok(Err(Failure::Refused(info)));
    } else if wanted.tracking && (hello.is_error() || tracked.is_error()) {
        return Ok(Err(Failure::NoTracking(if hello.is_error() { hello } else { tracked })));
    } else if wanted.protocol == Protocol::Resp3 && hello.is_error() {
        return Ok(Err(Failure::Refused(hello)));
    }

    let server = ServerInfo::read(&info, &hello);
    let client_id = hello.field("id").and_then(|id| id.integer()).unwrap_or(0);
    let facts =
        Facts { run: server.run, promotion: server.promotion, client_id, busy, version: server.version, round_trip };
    Ok(Ok(Some((server, facts))))
}
