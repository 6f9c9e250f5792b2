//! `WAIT` and `WAITAOF`.
//!
//! They count only the writes of the connection that they are sent on, and the client's went down a
//! shared one. Replication keeps its order, so one more write on the waiting connection stands for them.

use futures_util::future::try_join_all;

use crate::backend::layout::{Companion, prefix};
use crate::backend::{Expect, Node};
use crate::resp::{Frame, Request, command};
use crate::server::Reply;
use crate::server::client::Client;

/// On a Cluster, the reply of the primary with the fewest acknowledgements.
pub async fn wait(client: &Client, request: &Request) -> Reply {
    client.pool().owner(0).await?;
    let primaries = client.pool().primaries();
    let replies = try_join_all(primaries.iter().map(|node| wait_on(client, node, request))).await?;
    let counts = |reply: &Frame| {
        reply.integer().into_iter().chain(reply.children().filter_map(|count| count.integer())).collect::<Vec<_>>()
    };
    Ok(replies.into_iter().min_by_key(counts).unwrap_or_default())
}

async fn wait_on(client: &Client, node: &Node, request: &Request) -> Reply {
    let loan = client.borrow(node).await?;
    let marker = prefix(Companion::Marker, client.pool().a_slot_of(node));
    let write = [command(&[b"SET", &marker[..], b"", b"PX", b"1000"]), command(&[b"DEL", &marker[..]])].concat();
    if loan.send(&write.into(), Expect::Replies(2)).frames().await.first().is_some_and(Frame::is_error) {
        // A user without rights to larder's keys may still have channels.
        loan.ask(&command(&[b"PUBLISH", &marker[..], b""])).await;
    }
    let reply = loan.send(request.raw(), Expect::Blocking).frame().await;
    loan.give_back();
    reply.ok()
}
