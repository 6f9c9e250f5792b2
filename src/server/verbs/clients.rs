//! `CLIENT LIST`, `KILL` and `UNBLOCK`, which act on this proxy's clients.

use std::fmt::Write;
use std::rc::Rc;
use std::sync::Arc;

use crate::resp::{Args, Encode, Frame, command, parse_integer};
use crate::server::Reply;
use crate::server::client::Client;
use crate::server::registry::{Details, Record, Signal};

/// An id that no connection of the back end has.
pub const NOBODY: &[u8] = b"9223372036854775807";

fn syntax_error() -> Frame {
    Frame::from_error("ERR syntax error")
}

/// Redis's fields. Those about its own buffers are 0.
pub fn describe(client: &Client, records: &[Arc<Record>]) -> Frame {
    let mut text = String::new();
    for record in records {
        let (details, ends) = (record.details(), &record.endpoints);
        let [name, user, library, version] =
            [&details.name, &details.user, &details.library_name, &details.library_version]
                .map(|text| String::from_utf8_lossy(text));
        let (last, active) = details.last_command.unwrap_or(("NULL", record.connected));
        let [sub, psub, ssub] = details.subscriptions;
        let (id, age, idle) = (record.id, record.connected.elapsed().as_secs(), active.elapsed().as_secs());
        let (multi, flags) = (details.queued.map_or(-1, |queued| queued as i64), flags(record, &details));
        let (unrun, unread, total) =
            (details.unrun_bytes, details.unread_bytes, details.unrun_bytes + details.unread_bytes);
        let redirect = if details.tracking { details.redirect.unwrap_or(0) } else { -1 };
        let _ = writeln!(
            text,
            "id={id} addr={} laddr={} fd={} name={name} age={age} idle={idle} flags={flags} db={} sub={sub} psub={psub} \
             ssub={ssub} multi={multi} qbuf={unrun} qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 \
             omem={unread} tot-mem={total} events=r cmd={last} user={user} redir={redirect} resp={} lib-name={library} \
             lib-ver={version}",
            ends.remote,
            ends.local,
            ends.descriptor,
            details.database,
            details.protocol.number(),
        );
    }
    Frame::build(|out| out.verbatim(text.as_bytes(), client.protocol()))
}

fn flags(record: &Record, details: &Details) -> String {
    let flags = [
        ('O', details.monitoring),
        ('P', details.subscriptions != [0; 3]),
        ('x', details.queued.is_some()),
        ('b', details.blocked || details.waiting),
        ('t', details.tracking),
        ('U', record.endpoints.unix),
    ];
    let flags: String = flags.into_iter().filter_map(|(flag, set)| set.then_some(flag)).collect();
    if flags.is_empty() { "N".to_owned() } else { flags }
}

type Filter<'a> = Box<dyn Fn(&Record) -> bool + 'a>;

fn filter<'a>(name: &[u8], value: &'a [u8]) -> Result<Filter<'a>, Frame> {
    let number =
        |complaint| parse_integer(value).filter(|&number| number > 0).ok_or_else(|| Frame::from_error(complaint));
    Ok(match &name.to_ascii_uppercase()[..] {
        b"ID" => {
            let id = number("ERR client-id should be greater than 0")?;
            Box::new(move |record| record.id == id)
        }
        b"MAXAGE" => {
            let age = number("ERR maxage should be greater than 0")?;
            Box::new(move |record| record.connected.elapsed().as_secs() >= age.unsigned_abs())
        }
        b"ADDR" => Box::new(move |record| record.endpoints.remote.as_bytes() == value),
        b"LADDR" => Box::new(move |record| record.endpoints.local.as_bytes() == value),
        b"USER" => Box::new(move |record| record.details().user == value),
        b"TYPE" => match &value.to_ascii_lowercase()[..] {
            b"normal" => Box::new(|record| record.details().subscriptions == [0; 3]),
            b"pubsub" => Box::new(|record| record.details().subscriptions != [0; 3]),
            b"master" | b"primary" | b"replica" | b"slave" => Box::new(|_| false),
            _ => return Err(Frame::from_error([b"ERR Unknown client type '", value, b"'"].concat())),
        },
        _ => return Err(syntax_error()),
    })
}

pub fn list(client: &Client, options: Args<'_>) -> Reply {
    let registry = &client.worker.proxy.clients;
    let records = match options.len() {
        0 => registry.all(),
        2 if options.is(0, "TYPE") => {
            let wanted = filter(options.at(0), options.at(1))?;
            registry.all().into_iter().filter(|record| wanted(record)).collect()
        }
        2.. if options.is(0, "ID") => {
            let ids: Option<Vec<i64>> = options.skip(1).iter().map(parse_integer).collect();
            let ids = ids.ok_or_else(|| Frame::from_error("ERR Invalid client ID"))?;
            ids.into_iter().filter_map(|id| registry.get(id)).collect()
        }
        _ => return Err(syntax_error()),
    };
    Ok(describe(client, &records))
}

pub fn kill(client: &Client, options: Args<'_>) -> Reply {
    let by_address = options.len() == 1;
    let (mut filters, mut spares_self) = (Vec::new(), !by_address);
    if by_address {
        filters.push(filter(b"ADDR", options.at(0))?);
    } else if !options.len().is_multiple_of(2) {
        return Err(syntax_error());
    }
    for option in (0..options.len() / 2).map(|pair| options.skip(2 * pair)) {
        if !option.is(0, "SKIPME") {
            filters.push(filter(option.at(0), option.at(1))?);
        } else if option.is(1, "yes") || option.is(1, "no") {
            spares_self = option.is(1, "yes");
        } else {
            return Err(syntax_error());
        }
    }
    let (registry, mut killed) = (&client.worker.proxy.clients, 0);
    for record in registry.all().iter().filter(|record| filters.iter().all(|wanted| wanted(record))) {
        if record.id != client.record.id {
            record.signal(Signal::Kill);
            registry.remove(record.id);
        } else if spares_self {
            continue;
        } else {
            client.closing.set(true);
        }
        killed += 1;
    }
    match (by_address, killed) {
        (true, 0) => Err(Frame::from_error("ERR No such client")),
        (true, _) => Ok(Frame::ok_reply()),
        (false, _) => Ok(Frame::build(|out| out.integer(killed))),
    }
}

pub async fn unblock(client: &Client, args: Args<'_>) -> Reply {
    let request = |id: &[u8]| command(&[args.at(0), args.at(1), id].into_iter().chain(args.get(3)).collect::<Vec<_>>());
    let id = parse_integer(args.at(2));
    client.ask(&request(if id.is_some() { NOBODY } else { args.at(2) })).await.ok()?;
    let mut unblocked = false;
    if let Some(record) = id.and_then(|id| client.worker.proxy.clients.get(id)) {
        let links = {
            let mut details = record.details();
            (details.links_exposed, unblocked) = (!details.links.is_empty(), details.waiting);
            details.links.clone()
        };
        record.signal(Signal::EndWaits);
        for (node, id) in links {
            unblocked |=
                client.channel().ask_node(&node, &request(id.to_string().as_bytes())).await.ok()?.integer() == Some(1);
        }
    }
    Ok(Frame::build(|out| out.integer(unblocked.into())))
}

/// Ends this client's blocking commands as their timeouts would, or else by hanging up.
pub fn unblock_own(client: &Rc<Client>) {
    for link in client.loans.blocked() {
        let (channel, loans) = (client.channel(), client.loans.clone());
        client.record.details().links_exposed = true;
        tokio::task::spawn_local(async move {
            let request = command(&["CLIENT", "UNBLOCK", &link.facts.client_id.to_string()]);
            if channel.ask_node(&link.node, &request).await.is_error() {
                loans.abandon_blocked();
            }
        });
    }
}
