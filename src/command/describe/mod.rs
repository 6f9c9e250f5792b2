//! `COMMAND` and its subcommands: the back end's replies, with larder's commands merged in.

mod entry;
mod syntax;

use std::rc::Rc;

use super::Rulebook;
use super::catalog::SPECS;
use crate::backend::Pool;
use crate::config::Presentation;
use crate::resp::{Args, Encode, Frame, Protocol, Request, command, glob};
use entry::Entry;

pub async fn describe(
    pool: &Rc<Pool>,
    protocol: Protocol,
    book: &Rulebook,
    presentation: &Presentation,
    request: &Request,
) -> Result<Frame, Frame> {
    let args = request.args();
    let ours = SPECS.iter().map(Entry::built_in).chain(book.rules.commands.iter().map(Entry::custom));
    let ours: Vec<Entry> = match presentation {
        Presentation::Standalone => ours.collect(),
        Presentation::Cluster(_) => ours.map(Entry::routable).collect(),
    };
    let find = |name: &[u8]| ours.iter().find(|entry| name.eq_ignore_ascii_case(entry.name.as_bytes()));
    let subcommand = args.at(1).to_ascii_uppercase();
    let mut out = Vec::new();

    if let (b"GETKEYS" | b"GETKEYSANDFLAGS", Some(entry)) = (&subcommand[..], find(args.at(2))) {
        entry.write_keys(args.skip(2), subcommand != b"GETKEYS", protocol, &mut out)?;
        return Ok(Frame(out.into()));
    }
    let mut theirs = pool.ask_any(request.raw()).await;
    if theirs.string().to_ascii_lowercase().starts_with("err unknown subcommand") {
        theirs = before_redis_7(pool, &subcommand, args, &find).await.unwrap_or(theirs);
    }
    let theirs = theirs.ok()?;
    let mut count = theirs.children().count();
    let names = args.skip(2);
    let mut items: Vec<u8> = theirs.children().flat_map(|child| child.0).collect();
    match &subcommand[..] {
        b"COUNT" => out.integer(theirs.integer().unwrap_or(0) + ours.len() as i64),
        b"" | b"INFO" if names.is_empty() => {
            // Redis 6.2 answers a bare `COMMAND INFO` with nothing, and has shorter entries.
            let fields = theirs.children().next().map_or(usize::MAX, |first| first.children().count());
            ours.iter().for_each(|entry| entry.write_info(fields, protocol, &mut items));
            out.header(theirs.kind(), (count + ours.len()) as i64);
        }
        b"INFO" => {
            items.clear();
            for (name, known) in names.iter().zip(theirs.children()) {
                find(name)
                    .map_or_else(|| items.extend(&known.0), |entry| entry.write_info(usize::MAX, protocol, &mut out));
                items.append(&mut out);
            }
            out.array(count);
        }
        b"DOCS" => {
            let wanted: Vec<_> =
                if names.is_empty() { ours.iter().collect() } else { names.iter().filter_map(find).collect() };
            wanted.iter().for_each(|entry| entry.write_docs(protocol, &mut items));
            out.map(count / 2 + wanted.len(), protocol);
        }
        b"LIST" => {
            for entry in ours.iter().filter(|entry| is_listed(entry, args)) {
                items.bulk(entry.name.as_bytes());
                count += 1;
            }
            out.array(count);
        }
        _ => return Ok(theirs),
    }
    out.append(&mut items);
    Ok(Frame(out.into()))
}

/// Stands in for what an older back end lacks. A bare `COMMAND DOCS` stays an error, since redis-cli
/// would take larder's few commands for all there are.
async fn before_redis_7<'a>(
    pool: &Rc<Pool>,
    subcommand: &[u8],
    args: Args<'_>,
    find: impl Fn(&[u8]) -> Option<&'a Entry>,
) -> Option<Frame> {
    match subcommand {
        b"DOCS" if args.skip(2).iter().any(|name| find(name).is_some()) => Some(Frame(command::<&[u8]>(&[]))),
        b"LIST" if args.len() == 2 || args.len() == 5 && args.is(3, "PATTERN") => {
            let all = pool.ask_any(&command(&["COMMAND"])).await.ok().ok()?;
            let pattern = args.get(4).unwrap_or(b"*").to_ascii_lowercase();
            let names = all.children().map(|entry| entry.children().take_one().bytes());
            Some(Frame(command(&names.filter(|name| glob::matches(&pattern, name)).collect::<Vec<_>>())))
        }
        _ => None,
    }
}

fn is_listed(entry: &Entry, args: Args<'_>) -> bool {
    match &args.at(3).to_ascii_uppercase()[..] {
        b"PATTERN" => glob::matches(&args.at(4).to_ascii_lowercase(), entry.name.as_bytes()),
        b"ACLCAT" => entry.categories().iter().any(|category| args.is(4, &category[1..])),
        b"MODULE" => args.is(4, "larder"),
        _ => true,
    }
}
