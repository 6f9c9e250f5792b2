//! The handshake and `CLIENT`. The proxy answers `CLIENT` for its own clients, so these are minimal.

use super::option;
use super::server::database_index;
use crate::embedded::REDIS_VERSION;
use crate::embedded::clients::Client;
use crate::embedded::data::Store;
use crate::embedded::number::integer;
use crate::embedded::reply::{OK, Outcome, Reply, SYNTAX, excerpt, lacks, wrong_arity};
use crate::embedded::session::Session;
use crate::resp::{Args, Protocol, parse_integer};

/// As on an open Redis, the only user is `default`, and it takes any password.
fn sign_in(user: &[u8]) -> Outcome {
    if user == b"default" {
        Ok(OK)
    } else {
        Err("WRONGPASS invalid username-password pair or user is disabled.".into())
    }
}

fn set_name(client: &Client, name: &[u8]) -> Outcome {
    if !name.iter().all(u8::is_ascii_graphic) {
        return Err("ERR Client names cannot contain spaces, newlines or special characters.".into());
    }
    client.name.replace(String::from_utf8_lossy(name).into_owned());
    Ok(OK)
}

pub fn hello(session: &mut Session, args: Args) -> Outcome {
    let client = &session.client;
    let protocol = match args.get(1).map(parse_integer) {
        None => client.protocol.get(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
        Some(None) => return Err("ERR Protocol version is not an integer or out of range".into()),
    };
    let mut rest = args.skip(2);
    while let Some(word) = rest.get(0) {
        rest = rest.skip(match &option(word)[..] {
            b"auth" if rest.len() > 2 => sign_in(&rest[1]).and(Ok(3))?,
            b"setname" if rest.len() > 1 => set_name(client, &rest[1]).and(Ok(2))?,
            _ => return Err(format!("ERR Syntax error in HELLO option '{}'", excerpt(word)).into()),
        });
    }
    client.protocol.set(protocol);
    Ok(Reply::record([
        ("server", Reply::text("redis")),
        ("version", Reply::text(REDIS_VERSION)),
        ("proto", Reply::Integer(protocol.number())),
        ("id", Reply::Integer(client.id)),
        ("mode", Reply::text("standalone")),
        ("role", Reply::text("master")),
        ("modules", Reply::Array(Vec::new())),
    ]))
}

pub fn auth(_: &mut Session, args: Args) -> Outcome {
    const NO_PASSWORD: &str = "ERR AUTH <password> called without any password configured for the default user. \
        Are you sure your configuration is correct?";
    match args.len() {
        2 => Err(NO_PASSWORD.into()),
        3 => sign_in(&args[1]),
        _ => Err(SYNTAX),
    }
}

pub fn ping(store: &mut Store, args: Args) -> Outcome {
    match args.len() {
        1 => Ok(Reply::status("PONG")),
        2 => echo(store, args),
        _ => Err(wrong_arity("ping")),
    }
}

pub fn echo(_: &mut Store, args: Args) -> Outcome {
    Ok(Reply::copy(&args[1]))
}

pub fn select(store: &mut Store, args: Args) -> Outcome {
    store.selected = database_index(store, &args[1])?;
    Ok(OK)
}

pub fn quit(session: &mut Session, _: Args) -> Outcome {
    session.client.close();
    Ok(OK)
}

pub fn reset(session: &mut Session, _: Args) -> Outcome {
    session.release();
    session.server.store.borrow_mut().selected = 0;
    session.client.protocol.take();
    session.client.name.take();
    Ok(Reply::status("RESET"))
}

pub fn id(session: &mut Session, _: Args) -> Outcome {
    Ok(Reply::Integer(session.client.id))
}

pub fn setname(session: &mut Session, args: Args) -> Outcome {
    set_name(&session.client, &args[2])
}

pub fn getname(session: &mut Session, _: Args) -> Outcome {
    let name = session.client.name.borrow();
    Ok(if name.is_empty() { Reply::Null } else { Reply::copy(name.as_bytes()) })
}

pub fn setinfo(_: &mut Session, args: Args) -> Outcome {
    let known = args.is(2, "lib-name") || args.is(2, "lib-ver");
    if known { Ok(OK) } else { Err(format!("ERR Unrecognized option '{}'", excerpt(&args[2])).into()) }
}

fn describe(client: &Client) -> String {
    let id = client.id;
    let name = client.name.borrow();
    let db = client.db.get();
    let resp = client.protocol.get().number();
    format!("id={id} addr=embedded:0 laddr=embedded:0 name={name} db={db} user=default resp={resp}\n")
}

pub fn info(session: &mut Session, _: Args) -> Outcome {
    Ok(Reply::prose(&describe(&session.client)))
}

pub fn list(session: &mut Session, args: Args) -> Outcome {
    let connected = &session.server.store.borrow().clients.connected;
    let ids: Vec<_> = match args.len() {
        2 => connected.keys().copied().collect(),
        4.. if args.is(2, "id") => {
            args.skip(3).iter().map(parse_integer).collect::<Option<_>>().ok_or("ERR Invalid client ID")?
        }
        _ => return Err(lacks("this form of CLIENT LIST")),
    };
    Ok(Reply::prose(&ids.iter().filter_map(|id| connected.get(id)).map(|client| describe(client)).collect::<String>()))
}

pub fn kill(session: &mut Session, args: Args) -> Outcome {
    if args.len() != 4 || !args.is(2, "id") {
        return Err(lacks("this form of CLIENT KILL"));
    }
    let id = parse_integer(&args[3]).filter(|&id| id > 0).ok_or("ERR client-id should be greater than 0")?;
    let store = session.server.store.borrow();
    let victim = store.clients.connected.get(&id).filter(|_| id != session.client.id);
    Ok(Reply::count(victim.inspect(|client| client.kill()).is_some()))
}

/// No command of this store blocks, so there is never a client to unblock.
pub fn unblock(_: &mut Session, args: Args) -> Outcome {
    integer(&args[2]).and(Ok(Reply::Integer(0)))
}

pub fn reply(_: &mut Session, args: Args) -> Outcome {
    if args.is(2, "on") { Ok(OK) } else { Err(lacks("this form of CLIENT REPLY")) }
}

pub fn tracking(_: &mut Session, _: Args) -> Outcome {
    Err(lacks("CLIENT TRACKING"))
}
