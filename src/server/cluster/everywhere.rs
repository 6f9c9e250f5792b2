//! Commands that name no key, and may concern every primary.

use bytes::Bytes;
use futures_util::future::join_all;

use super::not_a_cluster;
use crate::resp::{Args, Encode, Frame, Request, command};
use crate::server::Reply;
use crate::server::client::Client;

/// A cursor is a node's own, times this, plus the node's place among the primaries.
const MOST_PRIMARIES: u64 = 1024;

pub async fn run(client: &Client, name: &str, request: &Request) -> Reply {
    let (args, raw) = (request.args(), request.raw());
    let sub = |names: &[&str]| names.iter().any(|name| args.is(1, name));
    let mut out = Vec::new();
    match name {
        "cluster" => return Err(not_a_cluster()),
        "scan" => return scan(client, args, raw).await,
        "flushall" | "flushdb" | "save" | "bgsave" | "bgrewriteaof" => return ask_everywhere(client, raw).await,
        "script" | "function" if sub(&["LOAD", "FLUSH", "DELETE", "RESTORE"]) => {
            return ask_everywhere(client, raw).await;
        }
        "config" if sub(&["SET", "RESETSTAT", "REWRITE"]) => return ask_everywhere(client, raw).await,
        "acl" if sub(&["SAVE"]) => return ask_everywhere(client, raw).await,
        "dbsize" => out.integer(ask_all(client, raw).await?.iter().filter_map(Frame::integer).sum()),
        "randomkey" => {
            let mut keys = ask_all(client, raw).await?;
            fastrand::shuffle(&mut keys);
            return Ok(keys.into_iter().min_by_key(Frame::is_null).unwrap_or_default());
        }
        "script" if sub(&["EXISTS"]) => {
            let mut lists: Vec<_> = ask_all(client, raw).await?.iter().map(Frame::children).collect();
            out.array(args.len() - 2);
            (2..args.len())
                .for_each(|_| out.integer(lists.iter_mut().map(|list| list.take_integer()).min().unwrap_or(0)));
        }
        "keys" | "pubsub" if name == "keys" || sub(&["SHARDCHANNELS"]) => {
            let names: Vec<Frame> = ask_all(client, raw).await?.iter().flat_map(Frame::children).collect();
            out.array(names.len());
            names.iter().for_each(|name| out.raw(&name.0));
        }
        _ => return Ok(client.ask(raw).await),
    }
    Ok(Frame(out.into()))
}

/// Each primary's reply, or the first error.
pub async fn ask_all(client: &Client, request: &Bytes) -> Result<Vec<Frame>, Frame> {
    client.pool().owner(0).await?;
    let (channel, primaries) = (client.channel(), client.pool().primaries());
    join_all(primaries.iter().map(|node| channel.ask_node(node, request))).await.into_iter().map(Frame::ok).collect()
}

/// For a command whose reply is the same everywhere.
pub async fn ask_everywhere(client: &Client, request: &Bytes) -> Reply {
    Ok(ask_all(client, request).await?.into_iter().next().unwrap_or_default())
}

async fn scan(client: &Client, args: Args<'_>, raw: &Bytes) -> Reply {
    let Some(cursor) = std::str::from_utf8(args.at(1)).ok().and_then(|text| text.parse::<u64>().ok()) else {
        return Ok(client.ask(raw).await);
    };
    let (primaries, place) = (client.pool().primaries(), cursor % MOST_PRIMARIES);
    let (mut next, mut keys) = (0, Frame(command::<&[u8]>(&[])));
    if let Some(node) = primaries.get(place as usize) {
        let inner = (cursor / MOST_PRIMARIES).to_string();
        let words: Vec<&[u8]> = [args.at(0), inner.as_bytes()].into_iter().chain(args.skip(2).iter()).collect();
        let mut reply = client.channel().ask_node(node, &command(&words)).await.ok()?.children();
        next = match reply.take_integer().unsigned_abs() {
            0 => (place + 1) % primaries.len() as u64,
            inner => inner.saturating_mul(MOST_PRIMARIES).saturating_add(place),
        };
        keys = reply.take_one();
    }
    let mut out = Vec::new();
    out.array(2);
    out.bulk_text(next);
    out.raw(&keys.0);
    Ok(Frame(out.into()))
}
