//! Commands for keys of any type.

use super::option;
use super::server::database_index;
use crate::embedded::data::Store;
use crate::embedded::reply::{Error, OK, Outcome, Reply, SYNTAX};
use crate::resp::Args;
use crate::resp::glob;

fn count_keys(args: Args, mut counts: impl FnMut(&[u8]) -> bool) -> Outcome {
    Ok(Reply::count(args.skip(1).iter().filter(|key| counts(key)).count()))
}

pub fn del(store: &mut Store, args: Args) -> Outcome {
    count_keys(args, |key| store.remove(key).is_some())
}

pub fn exists(store: &mut Store, args: Args) -> Outcome {
    count_keys(args, |key| store.peek(key).is_some())
}

pub fn touch(store: &mut Store, args: Args) -> Outcome {
    count_keys(args, |key| store.get(key).is_some())
}

pub fn type_of(store: &mut Store, args: Args) -> Outcome {
    Ok(Reply::status(store.peek(&args[1]).map_or("none", |entry| entry.value.type_name())))
}

/// Whether the key moved.
fn move_key(store: &mut Store, from: &[u8], to: &[u8], replace: bool) -> Result<bool, Error> {
    let (size, deadline) =
        store.get(from).map(|entry| (entry.value.size(), entry.deadline)).ok_or("ERR no such key")?;
    if from == to || (!replace && store.peek(to).is_some()) {
        return Ok(false);
    }
    store.check_fits(to, size)?;
    Ok(store.remove(from).map(|value| store.put(to, value, deadline)).is_some())
}

pub fn rename(store: &mut Store, args: Args) -> Outcome {
    move_key(store, &args[1], &args[2], true).and(Ok(OK))
}

pub fn renamenx(store: &mut Store, args: Args) -> Outcome {
    move_key(store, &args[1], &args[2], false).map(Reply::count)
}

pub fn copy(store: &mut Store, args: Args) -> Outcome {
    let from = &args[1];
    let to = &args[2];
    let mut database = store.selected;
    let mut replace = false;
    let mut words = args.skip(3).iter();
    while let Some(word) = words.next() {
        match &option(word)[..] {
            b"replace" => replace = true,
            b"db" => database = database_index(store, words.next().ok_or(SYNTAX)?)?,
            _ => return Err(SYNTAX),
        }
    }
    if from == to && database == store.selected {
        return Err("ERR source and destination objects are the same".into());
    }
    let allowed = replace || store.in_database(database, |store| store.peek(to).is_none());
    let source = store.get(from).filter(|_| allowed).map(|entry| (entry.value.clone(), entry.deadline));
    let Some((value, deadline)) = source else { return Ok(Reply::Integer(0)) };
    store.check_fits(to, value.size())?;
    store.in_database(database, |store| store.put(to, value, deadline));
    Ok(Reply::Integer(1))
}

pub fn keys(store: &mut Store, args: Args) -> Outcome {
    let live = (0..store.db().len()).filter(|&at| !store.is_expired(at)).map(|at| store.db().key(at));
    Ok(live.filter(|key| glob::matches(&args[1], key)).map(Reply::copy).collect())
}

pub fn randomkey(store: &mut Store, _: Args) -> Outcome {
    let len = store.db().len();
    let start = fastrand::usize(..len.max(1));
    let found = (start..len).chain(0..start).find(|&at| !store.is_expired(at));
    Ok(found.map_or(Reply::Null, |at| Reply::copy(store.db().key(at))))
}
