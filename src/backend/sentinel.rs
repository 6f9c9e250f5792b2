//! Asking the Sentinels which server is the primary.

use std::cell::RefCell;
use std::io;
use std::time::Duration;

use futures_util::future::join_all;

use super::connection::Connection;
use super::{Backend, Node, Shape, Topology};
use crate::config::{Address, Credentials};
use crate::resp::command;

const INTERVAL: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(1);

/// Each Sentinel is asked on its own, so that a frozen one delays nothing. Of their latest answers,
/// the one with the highest configuration epoch wins.
pub async fn watch(backend: &Backend, sentinels: &[Address], name: &str, credentials: Option<&Credentials>) {
    let answers = &RefCell::new(vec![None; sentinels.len()]);
    let watchers = sentinels.iter().enumerate().map(|(index, address)| async move {
        let sentinel = Node::at(address.clone());
        let mut connection = None;
        loop {
            let asking = ask(backend, &sentinel, name, credentials, connection.take());
            match tokio::time::timeout(PATIENCE, asking).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
                Ok((epoch, primary, kept)) => {
                    connection = Some(kept);
                    answers.borrow_mut()[index] = Some((epoch, primary));
                    elect(backend, &answers.borrow());
                }
                Err(error) => {
                    // Its last answer still outranks an older one's, but only until it answers again.
                    let problem = format!("Sentinel {sentinel} gave no primary for '{name}': {error}");
                    backend.update(|current| current.primaries.is_empty().then(|| Topology::no_primary(problem)));
                }
            }
            backend.pause_between_polls(INTERVAL).await;
        }
    });
    join_all(watchers).await;
}

fn elect(backend: &Backend, answers: &[Option<(i64, Node)>]) {
    let Some((_, primary)) = answers.iter().flatten().max_by_key(|(epoch, _)| *epoch) else { return };
    if backend.topology().primaries.first() != Some(primary) {
        tracing::info!(%primary, "following the primary that Sentinel names");
        backend.update(|_| Some(Topology::single(Shape::Sentinel, primary.clone())));
    }
}

async fn ask(
    backend: &Backend,
    sentinel: &Node,
    name: &str,
    credentials: Option<&Credentials>,
    connection: Option<Connection>,
) -> io::Result<(i64, Node, Connection)> {
    let mut connection = match connection {
        Some(connection) => connection,
        None => Connection::signed_in(backend, sentinel, credentials).await?,
    };
    // The epoch is read first, so that it is never newer than the address.
    let questions = ["MASTER", "GET-MASTER-ADDR-BY-NAME"].map(|question| Some(command(&["SENTINEL", question, name])));
    let [state, address] = connection.ask(questions).await?;
    let mut address = address.ok().map_err(|error| io::Error::other(error.string()))?.children();
    let (host, port) = (address.take_one().string(), address.take_one().integer());
    let port =
        port.and_then(|port| u16::try_from(port).ok()).ok_or_else(|| io::Error::other("it knows no such name"))?;
    let epoch = state.field("config-epoch").and_then(|epoch| epoch.integer()).unwrap_or(0);
    Ok((epoch, sentinel.neighbour(&host, port), connection))
}
