//! Ending a transaction.

use std::rc::Rc;

use super::{Step, Transaction, aborted, cluster, word};
use crate::backend::is_outage;
use crate::command::Replies;
use crate::resp::{Encode, Frame, Outbox, Request, command};
use crate::session::Reply;
use crate::session::client::Client;

pub async fn discard(client: &Client, request: &Request) -> Reply {
    let Some(stage) = super::stage(client) else { return Ok(client.ask(request.raw()).await) };
    let reply = stage.ask(request.raw()).await.ok()?;
    client.pin.watch.take();
    if let Some(connection) = end(client).and_then(|transaction| transaction.rehearsal) {
        connection.give_back();
    }
    Ok(reply)
}

pub async fn exec(client: &Client, request: &Request) -> Reply {
    let Some(stage) = super::stage(client) else { return Ok(client.ask(request.raw()).await) };
    let owing =
        client.transaction.borrow().iter().flat_map(|transaction| &transaction.steps).find_map(|step| match step {
            Step::Own { tenant, .. } if tenant.owes_invalidations() => Some(tenant.clone()),
            _ => None,
        });
    if let Some(tenant) = owing
        && tenant.repeat_invalidations().await.is_err()
    {
        super::doom(client);
    }
    let doomed = client.transaction.borrow().as_ref().is_some_and(|transaction| transaction.doomed.get());
    // With arguments, EXEC is refused, and that ends the transaction.
    let malformed = request.args().len() > 1;
    let discards = (doomed || super::is_rehearsed(client)) && !malformed;
    let mut reply = stage.ask(&if discards { word("DISCARD") } else { request.raw().clone() }).await;
    let Some(mut transaction) = end(client) else { return Ok(reply) };
    let watch = client.pin.watch.take();
    if discards && reply.is_error() {
        // This user may not DISCARD, so the stage is still in its transaction.
        stage.ask(&command(&["EXEC", "refused"])).await;
        client.pin.altered.set(true);
    } else if let Some(connection) = transaction.rehearsal.take() {
        connection.give_back();
    }
    if doomed && !malformed {
        return Err(aborted());
    } else if discards {
        reply = cluster::exec(client, &transaction, watch).await.unwrap_or_else(|error| error);
    }
    if transaction.distrusts {
        client.router().backend.distrust_copies();
    }
    if is_outage(&reply) {
        for step in transaction.steps {
            if let Step::Own { execution, tenant } = step {
                execution.fail(&tenant, &reply);
            }
        }
        return Ok(reply);
    } else if reply.kind() != b'*'
        || reply.is_null()
        || transaction.steps.iter().all(|step| matches!(step, Step::Plain { .. }))
    {
        return Ok(reply);
    }
    Ok(reshape(client, *transaction, &reply).await)
}

fn end(client: &Client) -> Option<Box<Transaction>> {
    client.pin.watching.set(false);
    client.record.details().queued = None;
    client.transaction.take()
}

async fn reshape(client: &Client, transaction: Transaction, reply: &Frame) -> Frame {
    let mut results = reply.children();
    let (mut out, mut replies) = (Outbox::default(), Replies::new());
    let muted = client.muted.take();
    client.pin.inbox.holding_messages.set(true);
    out.array(transaction.commands);
    for step in transaction.steps {
        match step {
            Step::Plain { count, .. } => results.by_ref().take(count).for_each(|result| out.shared(&result.0)),
            Step::Hidden(_) => drop(results.next()),
            Step::Script { .. } => replies.push(results.take_one()),
            Step::Own { execution, tenant } => {
                let mut executor = client.executor(Rc::default());
                (executor.caller.tenant, executor.caller.is_in_transaction) = (tenant, true);
                out.append(execution.finish(executor, std::mem::take(&mut replies)).await);
            }
            Step::Select { tenant, .. } => {
                let result = results.take_one();
                if !result.is_error() {
                    client.pin.altered.set(true);
                    client.switch(tenant, client.protocol());
                }
                out.shared(&result.0);
            }
            Step::Afterwards(command) => match command.await {
                // CLIENT REPLY OFF, which has no reply to fill its place with.
                reply if reply.is_empty() => out.simple(b"OK"),
                reply => out.append(reply),
            },
        }
    }
    client.pin.inbox.holding_messages.set(false);
    client.muted.set(muted);
    Frame(out.into_bytes())
}
