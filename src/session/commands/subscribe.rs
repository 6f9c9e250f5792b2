//! Subscriptions and `MONITOR`, which run on a client's pinned connections.

use crate::backend::Expect;
use crate::backend::layout::slot_of;
use crate::resp::{Encode, Frame, Protocol, Request, command};
use crate::session::Reply;
use crate::session::client::{Client, Subscription};

/// `name` is one of the six commands that subscribe or unsubscribe.
pub async fn change(client: &Client, name: &str, request: &Request) -> Reply {
    let kind = match name {
        "subscribe" | "unsubscribe" => Subscription::Channel,
        "psubscribe" | "punsubscribe" => Subscription::Pattern,
        _ => Subscription::Shard,
    };
    let names = request.args().skip(1).iter();
    let reply = if !client.router().is_cluster() {
        change_on_pin(client, kind, request).await
    } else if kind == Subscription::Shard {
        change_shards(client, name, request).await
    } else if name.contains("unsub") {
        client.keyspace_events.unsubscribe(kind, &names.collect::<Vec<_>>());
        change_on_pin(client, kind, request).await
    } else {
        client.keyspace_events.subscribe(client, kind, names, change_on_pin(client, kind, request)).await
    };
    client.pin.mark_subscribed(client.protocol());
    reply
}

async fn change_on_pin(client: &Client, kind: Subscription, request: &Request) -> Reply {
    let link = client.pinned().await?;
    let mut counts = client.pin.subscriptions.get();
    // With no names it ends all of its kind, and confirms each, or once if there are none.
    let confirmations = if request.args().len() > 1 { request.args().len() - 1 } else { counts[kind as usize].max(1) };
    link.subscribed.set(client.protocol() == Protocol::Resp2);
    let replies = link.send(request.raw(), Expect::Confirmations(confirmations)).frames().await;
    if let Some(total) = replies.last().and_then(|reply| reply.children().nth(2)?.integer()) {
        // Channels and patterns are counted together.
        let others = match kind {
            Subscription::Channel => counts[Subscription::Pattern as usize],
            Subscription::Pattern => counts[Subscription::Channel as usize],
            Subscription::Shard => 0,
        };
        counts[kind as usize] = (total as usize).saturating_sub(others);
        client.pin.subscriptions.set(counts);
    }
    Ok(Frame::build(|out| replies.iter().for_each(|reply| out.raw(&reply.0))))
}

/// Each shard channel is subscribed on its slot's owner, and the confirmations count them all.
async fn change_shards(client: &Client, name: &str, request: &Request) -> Reply {
    let shards = &client.pin.shards;
    let mut channels: Vec<Vec<u8>> = request.args().skip(1).iter().map(<[u8]>::to_vec).collect();
    if channels.is_empty() {
        channels = shards.borrow().keys().cloned().collect();
    }
    let mut out = Vec::new();
    let mut confirm = |channel: Option<&[u8]>| {
        out.header(if client.protocol() == Protocol::Resp3 { b'>' } else { b'*' }, 3);
        out.bulk(name.as_bytes());
        out.bulk_or_null(channel, client.protocol());
        out.integer(shards.borrow().len() as i64);
    };
    if channels.is_empty() {
        confirm(None);
    }
    for channel in &channels {
        let request = &command(&[name.as_bytes(), channel]);
        let attempt = |node, _| async move {
            let link = client.pinned_to(&node).await?;
            link.subscribed.set(client.protocol() == Protocol::Resp2);
            let reply = link.send(request, Expect::Confirmations(1)).frame().await.ok()?;
            shards.borrow_mut().insert(channel.clone(), link);
            Ok(reply)
        };
        let outcome = if name == "ssubscribe" {
            client.router().follow(slot_of(channel), attempt).await
        } else {
            let link = shards.borrow_mut().remove(channel);
            if let Some(link) = link {
                link.send(request, Expect::Confirmations(1)).frame().await
            } else {
                Frame::default()
            }
        };
        let [channels, patterns, _] = client.pin.subscriptions.get();
        client.pin.subscriptions.set([channels, patterns, shards.borrow().len()]);
        outcome.ok()?;
        confirm(Some(channel));
    }
    Ok(Frame(out.into()))
}

pub async fn monitor(client: &Client, request: &Request) -> Reply {
    // Redis ignores a second one.
    if client.pin.monitoring.get() {
        return Ok(Frame::default());
    }
    let mut links = vec![client.pinned().await?];
    for node in client.router().primaries().iter().filter(|_| client.router().is_cluster()) {
        if *node != links[0].node {
            links.push(client.pinned_to(node).await?);
        }
    }
    client.pin.altered.set(true);
    // Lines are dropped until all have agreed, so that none comes before the reply.
    for link in &links {
        link.listen(None);
        link.monitoring.set(true);
    }
    let replies = futures_util::future::join_all(links.iter().map(|link| link.ask(request.raw()))).await;
    for link in &links {
        link.listen(Some(client.pin.inbox.clone()));
    }
    let reply = replies.into_iter().max_by_key(Frame::is_error).unwrap_or_default().ok()?;
    client.pin.monitoring.set(true);
    Ok(reply)
}
