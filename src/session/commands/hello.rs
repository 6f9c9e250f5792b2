//! `HELLO`: the back end's greeting, as this client's own.

use std::cell::Cell;

use super::access::{not_admitted, sign_in};
use super::client::{bad_name, is_valid_name};
use super::consents::ask_or_recall;
use crate::resp::{Encode, Frame, Protocol, Request, command, parse_integer};
use crate::session::client::Client;
use crate::session::{Reply, presentation};

const MUST_SIGN_IN: &str = "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH \
     <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time";

pub async fn hello(client: &Client, request: &Request) -> Reply {
    let args = request.args();
    let protocol = match args.get(1).map(parse_integer) {
        None => client.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Frame::from_error("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Frame::from_error("ERR Protocol version is not an integer or out of range")),
    };
    let mut options = args.skip(2);
    let mut credentials = None;
    let mut name = None;
    while !options.is_empty() {
        if options.is(0, "AUTH") && options.len() >= 3 {
            (credentials, options) = (Some((options.at(1), options.at(2))), options.skip(3));
        } else if options.is(0, "SETNAME") && options.len() >= 2 {
            (name, options) = (Some(options.at(1)), options.skip(2));
        } else {
            return Err(Frame::from_error([b"ERR Syntax error in HELLO option '", options.at(0), b"'"].concat()));
        }
    }
    if name.is_some_and(|name| !is_valid_name(name)) {
        return Err(bad_name());
    } else if let Some((user, password)) = credentials {
        sign_in(client, Some(user), password).await?;
    }
    let reworded = |error: Frame| if error.is_error_with("NOAUTH") { Frame::from_error(MUST_SIGN_IN) } else { error };
    if !client.is_admitted() {
        return Err(reworded(not_admitted(client)));
    }

    let tenant = client.tenant();
    let request = command(&["HELLO", &protocol.number().to_string()]);
    let has_link = Cell::new(false);
    let asking =
        async { tenant.pool(protocol).any_link().await.inspect(|_| has_link.set(true))?.ask(&request).await.ok() };
    let mut greeting = ask_or_recall(client, &request, asking).await;
    if greeting.as_ref().is_err_and(|error| error.is_error_with("BUSY")) {
        greeting = client.ask_despite_script(&request, protocol).await;
    }
    // A server without RESP3 would refuse the client in the same words.
    let is_own =
        |error: &Frame| !has_link.get() && !error.is_error_with("NOPROTO") && !error.is_error_with("ERR unknown");
    let greeting =
        greeting.map_err(|error| reworded(if is_own(&error) { client.refuse_pipeline(error) } else { error }))?;
    if protocol != client.protocol() {
        client.pin.tell(&request).await.map_err(|error| client.refuse_pipeline(error))?;
        client.switch(tenant, protocol);
    }
    if let Some(name) = name {
        client.record.details().name = name.to_vec();
    }
    let fields: Vec<Frame> = greeting.children().collect();
    Ok(Frame::build(|out| {
        out.map(fields.len() / 2, protocol);
        for field in fields.chunks_exact(2) {
            out.raw(&field[0].0);
            match field[0].text() {
                b"id" => out.integer(client.record.id),
                b"mode" => out.bulk(presentation::mode(client).as_bytes()),
                _ => out.raw(&field[1].0),
            }
        }
    }))
}
