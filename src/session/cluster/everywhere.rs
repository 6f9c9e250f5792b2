//! Commands that name no key, and may concern every primary.

use bytes::Bytes;
use futures_util::future::join_all;
use indexmap::IndexSet;

use super::not_a_cluster;
use crate::backend::{ScanPosition, is_unavailable};
use crate::resp::{Args, Encode, Frame, Request, command, parse_integer};
use crate::session::Reply;
use crate::session::client::Client;

/// The commands that read or empty the whole key space.
pub const SPANNING_ALL_SLOTS: [&str; 6] = ["dbsize", "flushall", "flushdb", "keys", "randomkey", "scan"];

/// How one reply is made of every primary's.
#[derive(Clone, Copy)]
enum Merging {
    /// They are all the same.
    First,
    Sum,
    Least,
    /// Entries whose second element is their time, with this many at most.
    Newest(usize),
    /// Entries with an age, as `ACL LOG` has them.
    Youngest(usize),
    /// The figures of several nodes make no whole.
    Impossible,
}

fn merging(name: &str, args: Args<'_>) -> Option<Merging> {
    let sub = |names: &[&str]| names.iter().any(|name| args.is(1, name));
    // A negative count means all.
    let count = || parse_integer(args.at(2)).map_or(10, |count| count.try_into().unwrap_or(usize::MAX));
    Some(match name {
        "flushall" | "flushdb" | "save" | "bgsave" | "bgrewriteaof" => Merging::First,
        "script" | "function" if sub(&["LOAD", "FLUSH", "DELETE", "RESTORE"]) => Merging::First,
        "config" if sub(&["SET", "RESETSTAT", "REWRITE"]) => Merging::First,
        "module" if sub(&["LOAD", "LOADEX", "UNLOAD"]) => Merging::First,
        "acl" if sub(&["SAVE"]) || sub(&["LOG"]) && args.is(2, "RESET") => Merging::First,
        "acl" if sub(&["LOG"]) => Merging::Youngest(count()),
        "memory" if sub(&["PURGE"]) => Merging::First,
        "memory" if sub(&["STATS", "DOCTOR", "MALLOC-STATS"]) => Merging::Impossible,
        "slowlog" | "commandlog" if sub(&["RESET"]) => Merging::First,
        "slowlog" | "commandlog" if sub(&["LEN"]) => Merging::Sum,
        "slowlog" | "commandlog" if sub(&["GET"]) => Merging::Newest(count()),
        "latency" if sub(&["RESET"]) => Merging::Sum,
        "latency" if sub(&["LATEST", "HISTORY", "HISTOGRAM", "GRAPH", "DOCTOR"]) => Merging::Impossible,
        "dbsize" => Merging::Sum,
        "lastsave" => Merging::Least,
        _ => return None,
    })
}

/// A script that is loaded in a transaction is there for that transaction.
pub fn needs_every_shard(name: &str, args: Args<'_>) -> bool {
    SPANNING_ALL_SLOTS.contains(&name) || merging(name, args).is_some() && !(name == "script" && args.is(1, "LOAD"))
}

/// The refusal of a command whose name has this many words.
pub fn one_nodes_affair(args: Args<'_>, words: usize) -> Frame {
    let name = String::from_utf8_lossy(&args.iter().take(words).collect::<Vec<_>>().join(&b' ')).to_uppercase();
    Frame::from_error(format!(
        "ERR {name} would reach only one node of the Cluster behind larder. Send it to each node"
    ))
}

async fn merge(client: &Client, merging: Merging, request: &Request) -> Reply {
    if matches!(merging, Merging::Impossible) && client.router().primaries().len() > 1 {
        return Err(one_nodes_affair(request.args(), 2));
    }
    let replies = ask_all(client, request.raw()).await?;
    let numbers = replies.iter().filter_map(Frame::integer);
    let first_entries = |count: usize, rank: fn(&Frame) -> Option<f64>| {
        let mut entries: Vec<Frame> = replies.iter().flat_map(Frame::children).collect();
        entries.sort_by(|a, b| rank(a).unwrap_or(0.0).total_cmp(&rank(b).unwrap_or(0.0)));
        entries.truncate(count);
        Frame::build(|out| {
            out.array(entries.len());
            entries.iter().for_each(|entry| out.raw(&entry.0));
        })
    };
    Ok(match merging {
        Merging::First | Merging::Impossible => replies.first().cloned().unwrap_or_default(),
        Merging::Sum => Frame::build(|out| out.integer(numbers.fold(0, i64::saturating_add))),
        Merging::Least => Frame::build(|out| out.integer(numbers.min().unwrap_or(0))),
        Merging::Newest(count) => first_entries(count, |entry| Some(-(entry.children().nth(1)?.integer()? as f64))),
        Merging::Youngest(count) => first_entries(count, |entry| entry.field("age-seconds")?.string().parse().ok()),
    })
}

pub async fn run(client: &Client, name: &str, request: &Request) -> Reply {
    let args = request.args();
    let raw = request.raw();
    if let Some(merging) = merging(name, args) {
        return merge(client, merging, request).await;
    }
    let sub = |names: &[&str]| names.iter().any(|name| args.is(1, name));
    let mut out = Vec::new();
    match name {
        "cluster" => return Err(not_a_cluster()),
        "scan" => return scan(client, args, raw).await,
        "randomkey" => {
            let mut keys = ask_all(client, raw).await?;
            fastrand::shuffle(&mut keys);
            return Ok(keys.into_iter().min_by_key(Frame::is_null).unwrap_or_default());
        }
        "script" if sub(&["EXISTS"]) => {
            let mut lists: Vec<_> = ask_all(client, raw).await?.iter().map(Frame::children).collect();
            out.array(args.len() - 2);
            for digest in args.skip(2).iter() {
                let holders = lists.iter_mut().map(|list| list.take_integer()).filter(|&held| held == 1).count();
                let can_be_sent = holders > 0 && client.pool().client_script(digest).is_some();
                out.integer((holders == lists.len() || can_be_sent).into());
            }
        }
        "keys" | "pubsub" if name == "keys" || sub(&["CHANNELS", "SHARDCHANNELS"]) => {
            let lists = if name == "keys" { ask_all(client, raw).await? } else { ask_the_living(client, raw).await? };
            let names: IndexSet<Bytes> = lists.iter().flat_map(Frame::children).map(|name| name.0).collect();
            out.array(names.len());
            names.iter().for_each(|name| out.raw(name));
        }
        "pubsub" if sub(&["NUMPAT"]) => {
            out.integer(ask_the_living(client, raw).await?.iter().filter_map(Frame::integer).sum())
        }
        "pubsub" if sub(&["NUMSUB", "SHARDNUMSUB"]) => {
            let mut lists: Vec<_> = ask_the_living(client, raw).await?.iter().map(Frame::children).collect();
            out.array(2 * (args.len() - 2));
            for channel in args.skip(2).iter() {
                out.bulk(channel);
                out.integer(lists.iter_mut().filter_map(|list| list.nth(1)?.integer()).sum());
            }
        }
        _ => return Ok(client.ask(raw).await),
    }
    Ok(Frame(out.into()))
}

/// Each primary's reply, or the first error.
pub async fn ask_all(client: &Client, request: &Bytes) -> Result<Vec<Frame>, Frame> {
    client.router().owner(0).await?;
    let pool = client.pool();
    let primaries = client.router().primaries();
    join_all(primaries.iter().map(|node| pool.ask_node(node, request))).await.into_iter().map(Frame::ok).collect()
}

/// For a question about connections, of which a shard that is down has none.
async fn ask_the_living(client: &Client, request: &Bytes) -> Result<Vec<Frame>, Frame> {
    let router = client.router();
    let pool = client.pool();
    let mut primaries = router.primaries();
    let first = client.any_node().await?;
    primaries.retain(|node| *node == first || !router.backend.is_silent(node));
    let replies = join_all(primaries.iter().map(|node| pool.ask_node(node, request))).await;
    let answered = primaries.iter().zip(replies).filter(|(node, reply)| **node == first || !is_unavailable(&reply.0));
    answered.map(|(_, reply)| reply.ok()).collect()
}

/// For a command whose reply is the same everywhere.
pub async fn ask_everywhere(client: &Client, request: &Bytes) -> Reply {
    Ok(ask_all(client, request).await?.into_iter().next().unwrap_or_default())
}

async fn scan(client: &Client, args: Args<'_>, raw: &Bytes) -> Reply {
    let primaries = client.router().primaries();
    let Some(number) = parse_cursor(args.at(1)).filter(|_| primaries.len() > 1) else {
        return Ok(client.ask(raw).await);
    };
    let unknown = || Frame::from_error("ERR invalid cursor: it is another proxy's, or too old");
    let ScanPosition { place, cursor } = ScanPosition::decode(number).ok_or_else(unknown)?;
    let mut next = ScanPosition { place: 0, cursor: 0 };
    let mut keys = Frame(command::<&[u8]>(&[]));
    if let Some(node) = primaries.get(place as usize) {
        let cursor = cursor.to_string();
        let words: Vec<&[u8]> = [args.at(0), cursor.as_bytes()].into_iter().chain(args.skip(2).iter()).collect();
        let mut reply = client.pool().ask_node(node, &command(&words)).await.ok()?.children();
        next = match parse_cursor(reply.take_one().text()) {
            Some(0) => ScanPosition { place: (place + 1) % primaries.len() as u64, cursor: 0 },
            Some(cursor) => ScanPosition { place, cursor },
            None => return Err(Frame::from_error(format!("ERR {node} gave a cursor that is not a 64-bit number"))),
        };
        keys = reply.take_one();
    }
    Ok(Frame::build(|out| {
        out.array(2);
        out.bulk_text(next.encode());
        out.raw(&keys.0);
    }))
}

fn parse_cursor(text: &[u8]) -> Option<u64> {
    std::str::from_utf8(text).ok()?.parse().ok()
}
