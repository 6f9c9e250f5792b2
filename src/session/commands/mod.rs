//! The commands that concern a client's own connection. Each runs with nothing else in flight.

mod access;
mod client;
mod clients;
mod consents;
mod deletions;
mod filter;
mod hello;
mod info;
mod subscribe;
mod tracking;
mod wait;

use std::rc::Rc;

use futures_util::future::LocalBoxFuture;

pub use access::{is_diagnosing, not_admitted};
pub use clients::unblock_own;
pub use deletions::Deletions;

use super::client::{Client, ReplyMode};
use super::{Reply, cluster, presentation, transaction};
use crate::backend::{Identity, auth_request, is_unavailable};
use crate::command::{Command, ConnectionCommand, Handling, Keys, describe};
use crate::resp::{Encode, Frame, Protocol, Request, command, parse_integer};

/// `name` is the command's, in lower case.
pub fn run(
    client: Rc<Client>,
    kind: ConnectionCommand,
    name: &'static str,
    request: Request,
) -> LocalBoxFuture<'static, Reply> {
    Box::pin(async move {
        let reply = perform(&client, kind, name, &request).await.unwrap_or_else(|error| error);
        if is_unavailable(&reply.0) && shapes_what_follows(kind) {
            client.refuse_pipeline(reply.clone());
        }
        if client.transaction.borrow().is_none() {
            client.deletions.forget_queued();
        }
        client.keyspace_events.follow(&client).await;
        client.publish();
        // Confirmations count as messages, which CLIENT REPLY does not silence.
        let is_silenced = client.muted.get() && (kind != ConnectionCommand::Subscribe || reply.is_error());
        Ok(if is_silenced { Frame::default() } else { reply })
    })
}

fn shapes_what_follows(kind: ConnectionCommand) -> bool {
    use ConnectionCommand::{Auth, Hello, Multi, Select, Watch};
    matches!(kind, Auth | Hello | Select | Multi | Watch)
}

async fn perform(client: &Rc<Client>, kind: ConnectionCommand, name: &'static str, request: &Request) -> Reply {
    if !matches!(
        kind,
        ConnectionCommand::Auth
            | ConnectionCommand::Hello
            | ConnectionCommand::Quit
            | ConnectionCommand::Reset
            | ConnectionCommand::Info
            | ConnectionCommand::Interrupt
            | ConnectionCommand::Presented
    ) {
        client
            .discover()
            .await
            .map_err(|error| if shapes_what_follows(kind) { client.refuse_pipeline(error) } else { error })?;
    }
    match kind {
        ConnectionCommand::Auth => access::auth(client, request).await,
        ConnectionCommand::Hello => hello::hello(client, request).await,
        ConnectionCommand::Select => select(client, request).await,
        ConnectionCommand::Reset => reset(client, request).await,
        ConnectionCommand::Quit | ConnectionCommand::Browser => {
            client.closing.set(true);
            Ok(Frame::ok_reply())
        }
        ConnectionCommand::Multi => transaction::multi(client, request).await,
        ConnectionCommand::Exec => deletions::exec(client, request).await,
        ConnectionCommand::Discard => transaction::discard(client, request).await,
        ConnectionCommand::Watch => transaction::watch(client, request).await,
        ConnectionCommand::Unwatch => transaction::unwatch(client, request).await,
        ConnectionCommand::Subscribe => subscribe::change(client, name, request).await,
        ConnectionCommand::Monitor => subscribe::monitor(client, request).await,
        ConnectionCommand::Wait | ConnectionCommand::Block => wait::wait(client, request).await,
        ConnectionCommand::Client => client::run(client, request).await,
        ConnectionCommand::Info => info::info(client, request).await,
        ConnectionCommand::Command => {
            let context = &client.context;
            describe(&client.pool(), client.protocol(), &context.rulebook(), &context.settings.present_as, request)
                .await
        }
        ConnectionCommand::Distrust => {
            let reply = cluster::ask_everywhere(client, request.raw()).await;
            client.router().backend.distrust_copies();
            if reply.is_ok() && name == "acl" && request.args().is(1, "DELUSER") {
                clients::close_users(client, request.args().skip(2));
            }
            reply
        }
        ConnectionCommand::Interrupt if client.router().is_cluster() => {
            let command = Command::new(name, Handling::Dedicated, Keys::None);
            cluster::run_alone(client.clone(), command, request.clone(), true).await
        }
        ConnectionCommand::Interrupt => client.ask_despite_script(request.raw(), client.protocol()).await,
        ConnectionCommand::Presented => presentation::answer(client, name, request.args()),
        ConnectionCommand::Stick if client.router().is_cluster() => Err(cluster::not_a_cluster()),
        ConnectionCommand::Stick if matches!(name, "readonly" | "readwrite") => {
            set_mode(client, request, "readonly", name == "readonly").await
        }
        ConnectionCommand::Stick => stick(client, request).await,
        ConnectionCommand::Tunnel => {
            let link = client.pinned().await?;
            client.pin.stuck.set(true);
            link.tunnel.set(true);
            link.write(|out| out.shared(request.raw()));
            Ok(Frame::default())
        }
    }
}

/// Sends a command that leaves state on its connection, which the client then keeps.
async fn stick(client: &Client, request: &Request) -> Reply {
    let reply = client.pinned().await?.ask(request.raw()).await.ok()?;
    client.pin.stuck.set(true);
    Ok(reply)
}

/// Sends a command that switches something on or off for its connection.
async fn set_mode(client: &Client, request: &Request, mode: &str, on: bool) -> Reply {
    let reply = client.pinned().await?.ask(request.raw()).await.ok()?;
    client.pin.set_mode(mode, on);
    Ok(reply)
}

async fn select(client: &Client, request: &Request) -> Reply {
    let tenant = client.tenant();
    let asking = async {
        let link = tenant.scratch.any_link().await.map_err(|error| client.refuse_pipeline(error))?;
        link.ask(request.raw()).await.ok()
    };
    let reply = consents::ask_or_recall(client, request.raw(), asking).await?;
    let database = parse_integer(request.args().at(1)).and_then(|number| number.try_into().ok());
    let database = database.ok_or_else(|| Frame::from_error("ERR DB index is out of range"))?;
    client.pin.tell(request.raw()).await.map_err(|error| client.refuse_pipeline(error))?;
    client
        .switch(client.context.services.tenant(Identity { database, ..tenant.identity().clone() }), client.protocol());
    Ok(reply)
}

async fn reset(client: &Client, request: &Request) -> Reply {
    // Awaited, so that its subscriptions are gone by the time the client hears so.
    let home = client.router().backend.home();
    let is_reset = client.pin.tell(request.raw()).await.is_ok();
    // Another client's invalidations go on arriving on the same connection.
    if is_reset && client.record.details().redirected_here > 0 && resume_as(client, &home).await.is_ok() {
        client.forget_state();
    } else {
        client.drop_pin();
    }
    client.signed_in.set(false);
    client.came_too_late.set(client.router().backend.keyring.is_home_refused());
    client.reply_mode.set(ReplyMode::On);
    client.muted.set(false);
    client.switch(client.context.services.tenant(home), Protocol::Resp2);
    client.record.details().name.clear();
    Ok(Frame::build(|out| out.simple(b"RESET")))
}

/// Brings pinned connections that have been reset to this user and database.
async fn resume_as(client: &Client, identity: &Identity) -> Result<(), Frame> {
    let selection = (identity.database != 0).then(|| command(&["SELECT", &identity.database.to_string()]));
    let credentials = client.router().backend.keyring.current(identity.credentials.as_ref());
    for request in credentials.iter().map(auth_request).chain(selection) {
        client.pin.tell(&request).await?;
    }
    Ok(())
}
