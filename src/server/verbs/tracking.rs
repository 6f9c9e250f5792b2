//! A client's own `CLIENT TRACKING`, which runs on its pinned connection.

use std::pin::pin;

use crate::resp::{Args, Encode, Frame, Request, command, parse_integer};
use crate::server::Reply;
use crate::server::client::Client;
use crate::server::registry::Signal;

pub async fn switch(client: &Client, request: &Request) -> Reply {
    let args = request.args();
    let on = args.is(2, "ON");
    if on && client.pool().is_cluster() {
        return Err(Frame::from_error("ERR CLIENT TRACKING is not supported in front of a Cluster"));
    }
    // Before any other client is asked to pin, so that two that redirect to each other cannot both wait.
    let link = client.pinned().await?;
    let mut words: Vec<Vec<u8>> = args.iter().map(<[u8]>::to_vec).collect();
    let mut redirect = None;
    for position in redirects(args) {
        if let Some(id) = parse_integer(args.at(position)) {
            words[position] = connection_of(client, id).await?.to_string().into_bytes();
            redirect = Some(id);
        }
    }
    let reply = link.ask(&command(&words)).await.ok()?;
    client.pin.tracking.set(on);
    // Redis goes on remembering what a connection read, so it cannot be lent again.
    client.pin.altered.set(true);
    client.record.details().redirect = redirect.filter(|_| on);
    Ok(reply)
}

/// The positions of the ids after `REDIRECT`. A prefix may itself be that word.
fn redirects(args: Args<'_>) -> impl Iterator<Item = usize> {
    let next = move |&at: &usize| Some(at + 1 + usize::from(args.is(at, "PREFIX") || args.is(at, "REDIRECT")));
    let options = std::iter::successors(Some(3), next).take_while(move |at| at + 1 < args.len());
    options.filter(move |&at| args.is(at, "REDIRECT")).map(|at| at + 1)
}

/// The back end's id for a connection that another client keeps from now on.
async fn connection_of(client: &Client, id: i64) -> Result<i64, Frame> {
    let missing = || Frame::from_error("ERR The client ID you want redirect to does not exist");
    let record = client.worker.proxy.clients.get(id).ok_or_else(missing)?;
    let mut pinned = pin!(record.pinned.notified());
    pinned.as_mut().enable();
    record.details().pin_kept = true;
    if record.details().pin.is_none() {
        record.signal(Signal::Pin);
        let _ = tokio::time::timeout(client.pool().backend.timeout, pinned).await;
    }
    record.details().pin.ok_or_else(missing)
}

/// `GETREDIR`, `TRACKINGINFO` and `CACHING`, with the back end's ids turned into the proxy's.
pub async fn ask(client: &Client, request: &Request) -> Reply {
    let Some(link) = client.pin.link() else { return Ok(client.ask(request.raw()).await) };
    let reply = link.ask(request.raw()).await.ok()?;
    let Some(redirect) = client.record.details().redirect else { return Ok(reply) };
    let fields: Vec<Frame> = reply.children().collect();
    Ok(match reply.kind() {
        b':' => Frame::build(|out| out.integer(redirect)),
        b'*' | b'%' => Frame::build(|out| {
            out.map(fields.len() / 2, client.protocol());
            for field in fields.chunks_exact(2) {
                out.raw(&field[0].0);
                if field[0].text() == b"redirect" { out.integer(redirect) } else { out.raw(&field[1].0) }
            }
        }),
        _ => reply,
    })
}
