//! Trying what a server can do.

use std::io;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::{Abilities, Clock};
use crate::backend::connecting::connection::Connection;
use crate::backend::layout::{self, Companion, LEDGER, SLOTS};
use crate::backend::{Backend, Node, Shape};
use crate::config::Credentials;
use crate::resp::{Frame, command};

/// The only limit that a service is known to set, counting the command's name.
const FEW_ARGUMENTS: usize = 3999;
const ASK_THE_TIME: &[u8] = b"return redis.pcall('TIME').err and 0 or 1";

#[derive(PartialEq, Eq)]
pub enum Extent {
    Whole,
    /// This user may not try everything.
    Partial,
}

/// Reads and writes no key. It has a connection to itself, since a server may hang up on a request that is too long.
pub async fn try_out(
    backend: &Backend,
    node: &Node,
    credentials: Option<&Credentials>,
    abilities: &mut Abilities,
) -> io::Result<Extent> {
    let mut connection = Connection::signed_in(backend, node, credentials).await?;
    let topology = backend.topology();
    let is_cluster = topology.shape == Shape::Cluster;
    let slot = (0..SLOTS as u16).find(|&slot| topology.owner(slot) == Some(node)).unwrap_or(0);
    let marker = layout::prefix(Companion::Marker, slot);

    let mut keys: Vec<&[u8]> = Vec::new();
    let mut told = about_the_server(connection.ask_one(eval(&keys, 0)).await?)?;
    if told.is_error_with("ERR") {
        // Some services refuse a script that names no key.
        keys.push(if is_cluster { &marker } else { LEDGER });
        told = about_the_server(connection.ask_one(eval(&keys, 0)).await?)?;
    }
    if is_denial(&told) {
        return Ok(Extent::Partial);
    } else if told.is_error() {
        *abilities = Abilities { scripts: false, ..Abilities::default() };
        return Ok(Extent::Whole);
    }
    abilities.scripts = true;

    let lacks_time = told.integer() == Some(0);
    let across = (!is_cluster).then(|| eval(&[LEDGER, &marker], 0));
    let [across, time] = connection.ask([across, lacks_time.then(|| command(&["TIME"]))]).await?;
    let across = about_the_server(across)?;
    let heard = backend.findings.heard_cross_slot.swap(false, Ordering::Relaxed);
    abilities.hidden_shards = if is_denial(&across) { abilities.hidden_shards || heard } else { across.is_error() };
    if !is_denial(&time) {
        abilities.clock = lacks_time.then(|| Clock::from_reply(&time).unwrap_or_else(Clock::of_this_machine));
    }

    let is_limited = match connection.ask_one(eval(&keys, FEW_ARGUMENTS)).await {
        Ok(reply) => about_the_server(reply)?.is_error(),
        // It is only a refusal if the server is still there.
        Err(_) => {
            Connection::signed_in(backend, node, credentials).await?.ask_one(eval(&keys, 0)).await?;
            true
        }
    };
    abilities.most_arguments = is_limited.then_some(FEW_ARGUMENTS);
    Ok(if is_denial(&across) || is_denial(&time) { Extent::Partial } else { Extent::Whole })
}

fn eval(keys: &[&[u8]], padding: usize) -> Bytes {
    let count = keys.len().to_string();
    let mut words = [&[b"EVAL", ASK_THE_TIME, count.as_bytes()], keys].concat();
    words.resize(words.len() + padding, b"0");
    command(&words)
}

fn is_denial(reply: &Frame) -> bool {
    reply.is_error_with("NOPERM") || reply.is_error_with("NOAUTH")
}

/// Fails for an error that will pass, and so says nothing of what the server can do.
fn about_the_server(reply: Frame) -> io::Result<Frame> {
    let passing = ["BUSY", "LOADING", "MASTERDOWN", "CLUSTERDOWN", "TRYAGAIN", "MOVED", "ASK", "OOM", "READONLY"];
    if passing.iter().any(|code| reply.is_error_with(code)) { Err(io::Error::other(reply.string())) } else { Ok(reply) }
}
