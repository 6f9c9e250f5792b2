//! `CLIENT` and its subcommands.
//!
//! Those that describe or change a client are answered here, since the back end knows only shared
//! connections. Each first sends the back end a harmless form of itself, so that the back end decides
//! whether this user may run it, and whether it exists at all.

use super::consents::ask_or_recall;
use super::{clients, set_mode, stick, tracking};
use crate::backend::Expect;
use crate::resp::{Encode, Frame, Request, command};
use crate::session::Reply;
use crate::session::client::{Client, ReplyMode};

/// A name is kept for as long as its client is connected.
const LONGEST_NAME: usize = 64 * 1024;

const LISTED_AS: [&str; 8] = [
    "client|id",
    "client|info",
    "client|list",
    "client|getname",
    "client|setname",
    "client|setinfo",
    "client|kill",
    "client|tracking",
];

pub fn is_valid_name(name: &[u8]) -> bool {
    name.len() <= LONGEST_NAME && name.iter().all(u8::is_ascii_graphic)
}

pub fn bad_name() -> Frame {
    Frame::from_error("ERR Client names cannot contain spaces, newlines or special characters.")
}

pub async fn run(client: &Client, request: &Request) -> Reply {
    let args = request.args();
    let raw = request.raw();
    let subcommand = String::from_utf8_lossy(args.at(1)).to_lowercase();
    // Redis ends a word at a zero byte, and could take this one for KILL.
    if subcommand.contains('\0') {
        let shown = args.at(1).split(|&byte| byte == 0).next().unwrap_or_default();
        return Err(Frame::from_error([b"ERR unknown subcommand '", shown, b"'. Try CLIENT HELP."].concat()));
    }
    if let (Some(listed), Some((name, _))) = (
        LISTED_AS.iter().find(|listed| listed["client|".len()..] == subcommand),
        &mut client.record.details().last_command,
    ) {
        *name = listed;
    }
    let harmless = |words: &[&[u8]]| command(&[&[args.at(0), args.at(1)], words].concat());
    let allowed = async |words: &[&[u8]]| client.ask(&harmless(words)).await.ok();
    let allowed_at_set_up = async |words: &[&[u8]]| ask_or_recall(client, &harmless(words), allowed(words)).await;
    match (subcommand.as_str(), args.len() - 2) {
        ("id", 0) => allowed(&[]).await.map(|_| Frame::build(|out| out.integer(client.record.id))),
        ("getname", 0) => {
            allowed(&[]).await?;
            let name = client.record.details().name.clone();
            Ok(Frame::build(|out| out.bulk_or_null(Some(&name[..]).filter(|name| !name.is_empty()), client.protocol())))
        }
        ("setname", 1) => {
            let reply = allowed_at_set_up(&[b""]).await?;
            client.record.details().name =
                Some(args.at(2)).filter(|name| is_valid_name(name)).ok_or_else(bad_name)?.to_vec();
            Ok(reply)
        }
        ("setinfo", 2) => {
            let reply = allowed_at_set_up(&[args.at(2), b""]).await?;
            if !is_valid_name(args.at(3)) {
                let complaint = b" cannot contain spaces, newlines or special characters.";
                return Err(Frame::from_error([b"ERR ", args.at(2), complaint].concat()));
            }
            let mut details = client.record.details();
            *if args.is(2, "LIB-NAME") { &mut details.library_name } else { &mut details.library_version } =
                args.at(3).to_vec();
            Ok(reply)
        }
        ("reply", 1) => set_reply_mode(client, request, allowed(&[b"ON"]).await?),
        ("info", 0) => allowed(&[]).await.map(|_| clients::describe(client, std::slice::from_ref(&client.record))),
        // These would have the server send the client elsewhere, past the proxy. They are accepted, and have no effect.
        ("capa", 1..) => allowed_at_set_up(&[b"none"]).await,
        ("maint_notifications", 1..) => allowed_at_set_up(&[b"OFF"]).await,
        ("list", _) => clients::list(client, args).await,
        ("kill", 1..) => clients::kill(client, args).await,
        ("unblock", 1 | 2) => clients::unblock(client, args).await,
        ("tracking", 1..) => tracking::switch(client, request).await,
        ("getredir" | "trackinginfo" | "caching", _) => tracking::ask(client, request).await,
        ("pause" | "unpause", _) => {
            let mut reply = Frame::default();
            for node in client.router().primaries() {
                let connection = client.borrow(&node).await?;
                reply = connection.send(raw, Expect::Blocking).frame().await.ok()?;
                connection.give_back();
            }
            Ok(reply)
        }
        // With the wrong number of arguments these change nothing, and the back end words the complaint.
        ("help" | "id" | "getname" | "setname" | "setinfo" | "reply" | "info" | "kill" | "unblock" | "tracking", _) => {
            Ok(client.ask(raw).await)
        }
        (mode, 1) if args.is(2, "ON") || args.is(2, "OFF") => set_mode(client, request, mode, args.is(2, "ON")).await,
        _ => stick(client, request).await,
    }
}

fn set_reply_mode(client: &Client, request: &Request, ok: Frame) -> Reply {
    let mode = match &request.args().at(2).to_ascii_uppercase()[..] {
        b"ON" => ReplyMode::On,
        b"SKIP" if client.reply_mode.get() != ReplyMode::Off => ReplyMode::SkipNext,
        b"OFF" | b"SKIP" => ReplyMode::Off,
        _ => return Err(Frame::from_error("ERR syntax error")),
    };
    client.reply_mode.set(mode);
    client.muted.set(mode != ReplyMode::On);
    Ok(ok)
}
