//! Asking the servers that are down whether they are back, since nothing else is sent to one that is silent.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::backend::connecting::connection::{Connection, Route, auth_request};
use crate::backend::topology::health::Trouble;
use crate::backend::{Backend, Node, unavailable};
use crate::resp::command;

const INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_ATTEMPT: Duration = Duration::from_secs(1);

/// Never returns.
pub async fn watch(backend: &Backend) {
    let mut reports = backend.health.subscribe();
    loop {
        let _ = reports.wait_for(|()| backend.health.count_down() > 0).await;
        join_all(backend.health.nodes_down().iter().map(|node| timeout(LONGEST_ATTEMPT, try_node(backend, node))))
            .await;
        sleep(INTERVAL).await;
    }
}

async fn try_node(backend: &Backend, node: &Node) {
    if !backend.topology().primaries.contains(node) {
        backend.health.forget(node);
        return;
    }
    let ping = async {
        let requests = [backend.keyring.home().as_ref().map(auth_request), Some(command(&["PING"]))];
        Connection::open(backend, node, Route::Usual).await?.ask(requests).await
    };
    match ping.await {
        Ok([_, reply]) if reply.is_error_with("LOADING") => backend.health.report(node, Trouble::Refusing, &reply),
        Ok(_) => backend.health.note_recovery(node),
        Err(error) => backend.health.report(node, Trouble::Refusing, &unavailable(node, error)),
    }
}
