//! Watching a back end that has one primary, so that a proxy follows a failover even if its clients only read.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use crate::backend::connecting::connection::Route;
use crate::backend::connecting::server_info::{Role, ServerInfo};
use crate::backend::topology::primaries::Verdict;
use crate::backend::topology::watch_connection::WatchConnection;
use crate::backend::{Backend, Node, connecting::admission, topology::continuity};
use crate::resp::{Frame, command};

const INTERVAL: Duration = Duration::from_secs(1);
/// Attempts overlap, so that one that hangs on a frozen server delays no other.
const ATTEMPTS_AT_ONCE: usize = 4;
const LONGEST_ATTEMPT: Duration = Duration::from_secs(3);

pub async fn watch(backend: &Backend) {
    let latest_met = &Cell::new(None);
    let ask_the_primary = async {
        loop {
            if let Some(node) = backend.topology().primaries.first()
                && let Ok(Ok(Some((kept, _, seen)))) = timeout(LONGEST_ATTEMPT, meet(backend, node, Route::Usual)).await
            {
                tokio::select! {
                    () = keep_asking(backend, node, kept, seen, latest_met) => {}
                    () = backend.primaries.replaced(node, seen) => {}
                    () = backend.deposed(node) => {}
                }
            }
            sleep(INTERVAL / 2).await;
        }
    };
    let try_the_name = every_second(|turn| async move {
        if let Some(node) = backend.topology().primaries.first()
            && let Ok(Some((mut watch, server, seen))) = meet(backend, node, Route::Searching(turn)).await
        {
            latest_met.set(lua_address(backend, node, &mut watch, &server).await.map(|address| (address, seen)));
        }
    });
    tokio::join!(ask_the_primary, try_the_name);
}

/// For finding out where a name leads now, which only a new connection shows.
pub async fn every_second<F: Future<Output = ()>>(mut attempt: impl FnMut(usize) -> F) {
    let turns = stream::iter(0..).then(|turn| async move {
        sleep(INTERVAL).await;
        turn
    });
    turns.map(|turn| timeout(LONGEST_ATTEMPT, attempt(turn))).buffer_unordered(ATTEMPTS_AT_ONCE).count().await;
}

/// A connection to the node's present server, what that says of itself, and the count of replacements that it has seen.
async fn meet(backend: &Backend, node: &Node, route: Route) -> io::Result<Option<(WatchConnection, ServerInfo, u64)>> {
    let (mut watch, answer) = WatchConnection::open(backend, node, route, command(&["INFO"])).await?;
    if answer.is_error() {
        return Ok(None);
    }
    let server = described_by(&answer);
    Ok(match admission::judge(backend, node, &mut watch.connection, watch.began, server).await? {
        Verdict::Current(seen) | Verdict::Successor(seen) => Some((watch, server, seen)),
        Verdict::Outdated | Verdict::Replica => None,
    })
}

/// Ends when the server has changed, is gone, or has been silent for `backend-timeout`. `latest_met` is the Lua
/// address that a new connection last found, with the count of replacements that it had seen.
async fn keep_asking(
    backend: &Backend,
    node: &Node,
    mut kept: WatchConnection,
    seen: u64,
    latest_met: &Cell<Option<(Bytes, u64)>>,
) {
    backend.silent.store(Arc::default());
    let mut timer = backend.refresh.timer();
    let mut server = ServerInfo::default();
    // `SCRIPT FLUSH` changes the address, so a new connection may have found any of the last few.
    let mut addresses = Vec::new();
    while backend.primaries.confirm(node, seen, &server, Instant::now() + 2 * INTERVAL + backend.longest_silence()) {
        // A replica refuses every write, and each refusal raises doubt.
        sleep(INTERVAL / 10).await;
        timer.pause(INTERVAL - INTERVAL / 10).await;
        let met = latest_met.take().filter(|(_, met_after)| !backend.primaries.is_replaced(node, *met_after));
        let asking = async {
            let server = described_by(&kept.ask_again().await?);
            io::Result::Ok((server, lua_address(backend, node, &mut kept, &server).await))
        };
        match timeout(backend.longest_silence(), asking).await {
            Ok(Ok((answer, address))) => {
                server = answer;
                backend.note_maxmemory(node, &server);
                if server.role == Some(Role::Replica) {
                    backend.continuity.note_demotion(node);
                }
                let Some(address) = address else { continue };
                addresses.truncate(ATTEMPTS_AT_ONCE);
                addresses.insert(0, address);
                if met.is_some_and(|(met, _)| !addresses.contains(&met)) {
                    break;
                }
            }
            Ok(Err(_)) => {
                backend.primaries.confirm(node, seen, &ServerInfo::default(), Instant::now());
                return;
            }
            Err(_) => {
                backend.silent.store(Arc::new(vec![node.clone()]));
                return backend.leave_silent(node);
            }
        }
    }
    tracing::info!(%node, "the server's role or run has changed, so its connections are dropped");
    backend.leave(node);
}

/// What tells one primary from another, if they name no run.
async fn lua_address(
    backend: &Backend,
    node: &Node,
    watch: &mut WatchConnection,
    server: &ServerInfo,
) -> Option<Bytes> {
    if server.run != 0 || server.role != Some(Role::Primary) {
        return None;
    }
    watch.ask_aside(backend, node, continuity::address_request(backend)).await.map(|address| address.0)
}

/// The answer is `INFO`'s or `HELLO`'s.
fn described_by(answer: &Frame) -> ServerInfo {
    ServerInfo::read(answer, answer)
}
