//! Making a Cluster look like one server.

mod everywhere;
mod keyspace_events;
mod scatter;
pub mod sets;
pub mod spread;
mod sweeps;
mod totals;

use std::rc::Rc;

use bytes::Bytes;

pub use everywhere::{ask_all, ask_everywhere};
pub use keyspace_events::KeyspaceEvents;
pub use scatter::Scatter;
pub use totals::with_totals;

use super::Reply;
use super::client::Client;
use crate::backend::layout::slot_of;
use crate::backend::{Expect, Node, is_unavailable};
use crate::command::{Command, Keys};
use crate::resp::{Args, Frame, Request, parse_integer};

/// A larger request has a connection to itself: it would hold others up, and Redis may hang up on it.
pub const LARGEST_SHARED_REQUEST: usize = 1 << 20;

pub fn cross_slot() -> Frame {
    Frame::from_error("CROSSSLOT Keys in request don't hash to the same slot")
}

/// Why a command is not sent, if a Cluster would run it on one shard and call that a success.
fn refusal(client: &Client, command: &Command, args: Args<'_>) -> Option<Frame> {
    strays_from_its_slot(command, args).then(cross_slot).or_else(|| sweeps::refusal(client, command, args))
}

/// The same, for a command in a transaction, which runs on one node.
pub fn refusal_in_transaction(client: &Client, command: &Command, args: Args<'_>) -> Option<Frame> {
    everywhere::needs_every_shard(command.name, args).then(cross_slot).or_else(|| refusal(client, command, args))
}

/// For the one command that a Cluster cannot be left to refuse: Valkey 9.1.0 stores all of an `MSETEX`'s keys on the
/// first one's shard.
fn strays_from_its_slot(command: &Command, args: Args<'_>) -> bool {
    let pairs = || parse_integer(args.at(1)).and_then(|count| usize::try_from(count).ok()).unwrap_or(0);
    command.name == "msetex"
        && args.skip(2).iter().step_by(2).take(pairs()).any(|key| slot_of(key) != slot_of(args.at(2)))
}

pub fn not_a_cluster() -> Frame {
    Frame::from_error("ERR This instance has cluster support disabled")
}

/// Runs a command that blocks, or names no key.
pub async fn run_alone(client: Rc<Client>, command: Command, request: Request, blocks: bool) -> Reply {
    let args = request.args();
    let raw = request.raw();
    refusal(&client, &command, args).map_or(Ok(()), Err)?;
    let script = client.pool().follow_scripts(args);
    let reply = match command.first_key(args) {
        None if let Some(script) = script => client.ask(&script.with_text(raw)).await,
        Some(key) if command.keys == Keys::Unknown => ask_unknown(&client, slot_of(key), &request).await,
        None if command.keys == Keys::Unknown => ask_unknown(&client, 0, &request).await,
        Some(_) if sets::span_slots(&client, command.name, args) => sets::run(&client, command.name, &request).await?,
        Some(key) => ask_dedicated(&client, slot_of(key), raw, Expect::Blocking).await,
        None if matches!(command.name, "script" | "function") && args.is(1, "KILL") => {
            let mut replies = Vec::new();
            for node in client.router().primaries() {
                replies.push(
                    ask_node_dedicated(&client, &node, false, raw, Expect::Replies(1))
                        .await
                        .unwrap_or_else(|error| error),
                );
            }
            replies
                .into_iter()
                .min_by_key(|reply| (reply.is_error(), reply.is_error_with("NOTBUSY")))
                .unwrap_or_default()
        }
        None if command.name == "shutdown" => everywhere::one_nodes_affair(args, 1),
        None if blocks => ask_node_dedicated(&client, &client.any_node().await?, false, raw, Expect::Blocking).await?,
        None => everywhere::run(&client, command.name, &request).await?,
    };
    Ok(if client.dedicated.are_abandoned() && is_unavailable(&reply.0) { Frame::default() } else { reply })
}

async fn ask_unknown(client: &Client, slot: u16, request: &Request) -> Frame {
    let attempt = |node, asking| async move {
        let connection = client.borrow(&node).await?;
        connection.allow_import(asking);
        let reply = connection.send(request.raw(), Expect::Blocking);
        client.pool().limit_unless_blocking(&connection, request.args().at(0), &reply);
        let reply = reply.frame().await;
        connection.give_back();
        Ok(reply)
    };
    client.router().follow(slot, attempt).await
}

async fn ask_dedicated(client: &Client, slot: u16, request: &Bytes, expect: Expect) -> Frame {
    client
        .router()
        .follow(slot, |node, asking| async move { ask_node_dedicated(client, &node, asking, request, expect).await })
        .await
}

async fn ask_node_dedicated(client: &Client, node: &Node, asking: bool, request: &Bytes, expect: Expect) -> Reply {
    let connection = client.borrow(node).await?;
    connection.allow_import(asking);
    let reply = connection.send(request, expect).frame().await;
    connection.give_back();
    Ok(reply)
}
