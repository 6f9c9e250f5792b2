//! One load per miss with the `redis` crate. Copy this file.

use std::collections::{HashMap, HashSet};
use std::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use redis::{Cmd, ConnectionLike, FromRedisValue, RedisError, RedisResult, cmd, make_extension_error};

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;
/// Unix seconds, and a payload.
pub type Record = (f64, Vec<u8>);
/// A key's status, value and token.
type KeyReply = (String, Option<Vec<u8>>, Option<String>);
/// A range's status, records and gaps.
type RangeReply = (String, Vec<Record>, Vec<(i64, i64, Option<String>)>);

/// How long the other callers wait if this process dies while it loads. A thread renews the lease until then.
const LEASE: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(30);
/// A sidecar may take this long to restart.
const INVALIDATION_PATIENCE: Duration = Duration::from_secs(10);
const MOST_KEYS_PER_COMMAND: usize = 10_000;

/// A loader's result, with any tags that only the loader knows.
pub struct Loaded {
    pub value: Vec<u8>,
    pub tags: Vec<String>,
}

pub struct Range<'a> {
    pub series: &'a str,
    pub seconds: std::ops::Range<i64>,
    pub width: &'a str,
    pub zone: Option<&'a str>,
}

/// The cached value, or else what `load` gives, stored with `MEMOSET`'s `options`. None is not stored.
///
/// Trouble with the cache is only logged. Fails with `load`'s error, for a wrong option, with a `RedisError` whose code
/// is `LOADFAILED` if another caller's load has just failed, or if one is still loading after `PATIENCE`.
pub fn get_or_load(
    client: &mut (impl ConnectionLike + Send),
    key: &str,
    options: &[&str],
    mut load: impl FnMut() -> Result<Option<Loaded>>,
) -> Result<Option<Vec<u8>>> {
    let options = |_: &str| options.iter().map(ToString::to_string).collect();
    let load_one = |_: &[&str]| Ok(load()?.map(|loaded| (key.to_owned(), loaded)).into_iter().collect());
    Ok(get_or_load_many(client, &[key], options, load_one)?.remove(key))
}

/// The same for many keys. `options` gives each key's own. A key that `load` leaves out is left out of the result.
pub fn get_or_load_many(
    client: &mut (impl ConnectionLike + Send),
    keys: &[&str],
    options: impl Fn(&str) -> Vec<String>,
    mut load: impl FnMut(&[&str]) -> Result<HashMap<String, Loaded>>,
) -> Result<HashMap<String, Vec<u8>>> {
    let mut seen = HashSet::new();
    let mut pending: Vec<&str> = keys.iter().copied().filter(|key| seen.insert(*key)).collect();
    let mut values = HashMap::new();
    let deadline = Instant::now() + PATIENCE;
    while !pending.is_empty() {
        let asked: Vec<&str> = pending.drain(..pending.len().min(MOST_KEYS_PER_COMMAND)).collect();
        let replies: Option<Vec<KeyReply>> = ask(client, cmd("MEMOMGET").arg(asked.len()).arg(&asked))?;
        let replies = replies.unwrap_or_else(|| vec![("miss".to_owned(), None, None); asked.len()]);
        let (mut busy, mut wanted, mut leases, mut failure) = (Vec::new(), Vec::new(), Vec::new(), None);
        for (&key, (status, value, token)) in asked.iter().zip(replies) {
            match (status.as_str(), value) {
                ("busy", _) => busy.push(key),
                ("miss", _) => wanted.push(key),
                ("failed", Some(message)) if message.starts_with(b"WRONGTYPE") => wanted.push(key),
                ("failed", Some(message)) => failure = Some(String::from_utf8_lossy(&message).into_owned()),
                (_, value) => {
                    values.extend(value.map(|value| (key.to_owned(), value)));
                    wanted.extend(token.is_some().then_some(key));
                }
            }
            leases.extend(token.map(|token| (key, token)));
        }
        if !wanted.is_empty() {
            let loaded = hold(client, &leases, || {
                let fresh = load(&wanted)?;
                let stores = leases.iter().map(|(key, token)| store(key, token, fresh.get(*key), options(key)));
                Ok((stores.collect(), fresh))
            });
            match loaded {
                Ok(mut fresh) => {
                    for &key in &wanted {
                        values.remove(key);
                        values.extend(fresh.remove_entry(key).map(|(key, loaded)| (key, loaded.value)));
                    }
                }
                Err(error) if wanted.iter().any(|key| !values.contains_key(*key)) => return Err(error),
                Err(error) => eprintln!("serving stale values, since their refresh failed: {error}"),
            }
        }
        if failure.is_some() {
            return Err(make_extension_error("LOADFAILED".to_owned(), failure).into());
        }
        if busy.len() == asked.len() && Instant::now() > deadline {
            return Err(format!("another caller is still loading {}", busy[0]).into());
        }
        pending.append(&mut busy);
    }
    Ok(values)
}

/// The range's records in time order. `load` is given the bounds of each part that is not cached, which is then stored
/// with `BUCKETSET`'s `options`.
pub fn get_or_load_range(
    client: &mut (impl ConnectionLike + Send),
    range: &Range<'_>,
    options: &[&str],
    mut load: impl FnMut(i64, i64) -> Result<Vec<Record>>,
) -> Result<Vec<Record>> {
    let &Range { series, ref seconds, width, zone } = range;
    let zone = zone.map(|zone| ("ZONE", zone));
    // A record at the very end belongs to the next part.
    let mut load = |start, end| -> Result<Vec<Record>> {
        Ok(load(start, end)?.into_iter().filter(|(time, _)| *time != end as f64).collect())
    };
    let (mut records, mut pending) = (Vec::new(), vec![(seconds.start, seconds.end)]);
    let deadline = Instant::now() + PATIENCE;
    while let Some((from, to)) = pending.pop() {
        let reply: Option<RangeReply> = ask(client, cmd("BUCKETGET").arg((series, from, to, width, zone)))?;
        let Some((status, cached, gaps)) = reply else {
            records.extend(load(from, to)?);
            continue;
        };
        if status == "busy" && Instant::now() > deadline {
            return Err(format!("another caller is still loading {series}").into());
        }
        records.extend(cached);
        let leases: Vec<_> = gaps.iter().filter_map(|(_, _, token)| Some((series, token.clone()?))).collect();
        hold(client, &leases, || {
            let mut stores = Vec::new();
            for (start, end, token) in gaps {
                if token.is_none() {
                    pending.push((start, end));
                    continue;
                }
                let found = load(start, end)?;
                let target = (series, start, end, width, token, zone);
                stores.push(cmd("BUCKETSET").arg(target).arg(options).arg("RECORDS").arg(&found).clone());
                records.extend(found);
            }
            Ok((stores, ()))
        })?;
    }
    records.retain(|(time, _)| seconds.contains(&(time.floor() as i64)));
    records.sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(records)
}

/// Ends every value with one of the tags. Pass the `Client` to get through a restart: a `Connection` stays broken.
pub fn invalidate(client: &mut impl ConnectionLike, tags: &[&str]) -> RedisResult<()> {
    let deadline = Instant::now() + INVALIDATION_PATIENCE;
    loop {
        match cmd("INVALIDATE").arg(tags).exec(client) {
            Err(error) if !is_callers(&error) && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(100));
            }
            outcome => return outcome,
        }
    }
}

/// None if the cache cannot answer. A short wait stays below the client's own timeout.
fn ask<T: FromRedisValue>(client: &mut impl ConnectionLike, read: &mut Cmd) -> RedisResult<Option<T>> {
    tolerate(read.arg(("WAIT", "500ms", "LEASE", format!("{}ms", LEASE.as_millis()))).query(client))
}

fn store(key: &str, token: &str, loaded: Option<&Loaded>, options: Vec<String>) -> Cmd {
    let Some(Loaded { value, tags }) = loaded else { return cmd("LEASEABORT").arg((key, token, "ABSENT")).clone() };
    let tags: Vec<_> = tags.iter().map(|tag| ("TAG", tag)).collect();
    cmd("MEMOSET").arg((key, token, value, options, tags)).clone()
}

/// Renews the leases while `load` runs, and then sends the stores that it gives. If that fails, gives them back.
fn hold<T>(
    client: &mut (impl ConnectionLike + Send),
    leases: &[(&str, String)],
    load: impl FnOnce() -> Result<(Vec<Cmd>, T)>,
) -> Result<T> {
    if leases.is_empty() {
        return Ok(load()?.1);
    }
    let for_each_lease = |name, words: &[&str]| -> Vec<Cmd> {
        leases.iter().map(|lease| cmd(name).arg(lease).arg(words).clone()).collect()
    };
    let outcome = std::thread::scope(|scope| {
        let (_loading, done) = mpsc::channel::<()>();
        let client = &mut *client;
        scope.spawn(move || {
            while done.recv_timeout(LEASE / 3) == Err(RecvTimeoutError::Timeout) {
                let _ = send_all(client, for_each_lease("LEASERENEW", &[]));
            }
        });
        catch_unwind(AssertUnwindSafe(load))
    });
    let (result, reason): (Result<T>, &[&str]) = match outcome {
        Ok(Ok((stores, loaded))) => match send_all(client, stores) {
            Ok(Some(())) => return Ok(loaded),
            refusal => (refusal.map(|_| loaded).map_err(Into::into), &[]),
        },
        // Every waiter sees this text, and an error's own may hold a secret.
        Ok(Err(error)) => (Err(error), &["ERROR", "the loader failed"]),
        Err(panic) => {
            let _ = send_all(client, for_each_lease("LEASEABORT", &[]));
            resume_unwind(panic)
        }
    };
    let _ = send_all(client, for_each_lease("LEASEABORT", reason));
    result
}

/// None if the cache had trouble with any of them.
fn send_all(client: &mut impl ConnectionLike, commands: Vec<Cmd>) -> RedisResult<Option<()>> {
    let mut pipeline = redis::pipe();
    for command in commands {
        pipeline.add_command(command);
    }
    let replies: RedisResult<Vec<RedisResult<()>>> = pipeline.ignore_errors().query(client);
    tolerate(replies.and_then(|replies| replies.into_iter().collect()))
}

fn tolerate<T>(outcome: RedisResult<T>) -> RedisResult<Option<T>> {
    match outcome {
        Err(error) if !is_callers(&error) => {
            eprintln!("doing without the cache: {error}");
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

/// Any other error is trouble with the cache, and the loader runs without it.
fn is_callers(error: &RedisError) -> bool {
    let mistakes = ["invalid ", "syntax error", "unknown command", "wrong number"];
    match error.code() {
        Some("ERR") => mistakes.iter().any(|start| error.detail().is_some_and(|detail| detail.starts_with(start))),
        code => matches!(code, Some("LOADFAILED" | "NOAUTH" | "WRONGPASS" | "NOPERM" | "DENIED")),
    }
}
