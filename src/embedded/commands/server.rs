//! Commands about the store as a whole.

use crate::embedded::REDIS_VERSION;
use crate::embedded::data::{Store, unix_micros};
use crate::embedded::number::integer;
use crate::embedded::reply::{Error, OK, Outcome, Reply, SYNTAX};
use crate::embedded::session::Session;
use crate::resp::Args;
use crate::resp::glob;

fn small_integer(text: &[u8]) -> Result<i32, Error> {
    const RANGE: &str = "ERR value is out of range, value must between -2147483648 and 2147483647";
    Ok(i32::try_from(integer(text)?).map_err(|_| RANGE)?)
}

pub fn database_index(store: &Store, text: &[u8]) -> Result<usize, Error> {
    let index = usize::try_from(small_integer(text)?).ok();
    Ok(index.filter(|&index| index < store.databases.len()).ok_or("ERR DB index is out of range")?)
}

pub fn is_flush_mode(args: Args) -> bool {
    args.is_empty() || (args.len() == 1 && (args.is(0, "sync") || args.is(0, "async")))
}

pub fn time(_: &mut Store, _: Args) -> Outcome {
    let micros = unix_micros();
    Ok([micros / 1_000_000, micros % 1_000_000].into_iter().map(|part| Reply::text(part.to_string())).collect())
}

pub fn dbsize(store: &mut Store, _: Args) -> Outcome {
    Ok(Reply::count(store.db().len()))
}

fn flush(store: &mut Store, args: Args, databases: impl IntoIterator<Item = usize>) -> Outcome {
    if !is_flush_mode(args.skip(1)) {
        return Err(SYNTAX);
    }
    databases.into_iter().for_each(|database| store.flush(database));
    Ok(OK)
}

pub fn flushdb(store: &mut Store, args: Args) -> Outcome {
    flush(store, args, [store.selected])
}

pub fn flushall(store: &mut Store, args: Args) -> Outcome {
    flush(store, args, 0..store.databases.len())
}

pub fn swapdb(store: &mut Store, args: Args) -> Outcome {
    small_integer(&args[1]).map_err(|_| "ERR invalid first DB index")?;
    small_integer(&args[2]).map_err(|_| "ERR invalid second DB index")?;
    store.swap(database_index(store, &args[1])?, database_index(store, &args[2])?);
    Ok(OK)
}

fn sections(store: &Store) -> [(&'static str, Vec<String>); 8] {
    let stats = &store.stats;
    let server = vec![
        format!("redis_version:{REDIS_VERSION}"),
        "redis_mode:standalone".into(),
        format!("arch_bits:{}", usize::BITS),
        format!("process_id:{}", std::process::id()),
        format!("run_id:{}", store.run_id),
        format!("uptime_in_seconds:{}", store.started.elapsed().as_secs()),
    ];
    let memory = vec![
        format!("used_memory:{}", store.used_memory()),
        format!("maxmemory:{}", store.maxmemory.size),
        format!("maxmemory_policy:{}", store.maxmemory.policy.name()),
    ];
    let stats = vec![
        format!("total_commands_processed:{}", stats.commands),
        format!("expired_keys:{}", stats.expired),
        format!("evicted_keys:{}", stats.evicted),
        format!("keyspace_hits:{}", stats.hits),
        format!("keyspace_misses:{}", stats.misses),
    ];
    let in_use = store.databases.iter().enumerate().filter(|(_, db)| db.len() > 0);
    let keyspace = in_use.map(|(index, db)| format!("db{index}:keys={},expires={},avg_ttl=0", db.len(), db.expiring()));
    [
        ("Server", server),
        ("Clients", vec![format!("connected_clients:{}", store.clients.connected.len()), "blocked_clients:0".into()]),
        ("Memory", memory),
        ("Persistence", vec!["loading:0".into(), "aof_enabled:0".into()]),
        ("Stats", stats),
        ("Replication", vec!["role:master".into(), "connected_slaves:0".into()]),
        ("Cluster", vec!["cluster_enabled:0".into()]),
        ("Keyspace", keyspace.collect()),
    ]
}

pub fn info(store: &mut Store, args: Args) -> Outcome {
    let asked_for = |name: &str| (1..args.len()).any(|index| args.is(index, name));
    let everything = args.len() == 1 || ["all", "default", "everything"].into_iter().any(asked_for);
    let wanted = sections(store).into_iter().filter(|(title, _)| everything || asked_for(title));
    let texts =
        wanted.map(|(title, lines)| lines.iter().fold(format!("# {title}\r\n"), |text, line| text + line + "\r\n"));
    Ok(Reply::prose(&texts.collect::<Vec<_>>().join("\r\n")))
}

pub fn config_get(session: &mut Session, args: Args) -> Outcome {
    let maxmemory = session.server.store.borrow().maxmemory;
    let settings = [
        ("maxmemory", maxmemory.size.to_string()),
        ("maxmemory-policy", maxmemory.policy.name().into()),
        ("databases", session.server.store.borrow().databases.len().to_string()),
        ("save", String::new()),
        ("appendonly", "no".into()),
        ("timeout", "0".into()),
        ("notify-keyspace-events", String::new()),
    ];
    let wanted =
        |name: &str| args.skip(2).iter().any(|pattern| glob::matches(&pattern.to_ascii_lowercase(), name.as_bytes()));
    Ok(Reply::record(
        settings.into_iter().filter(|(name, _)| wanted(name)).map(|(name, value)| (name, Reply::text(value))),
    ))
}

pub fn role(_: &mut Session, _: Args) -> Outcome {
    Ok(Reply::Array(vec![Reply::text("master"), Reply::Integer(0), Reply::Array(Vec::new())]))
}

pub fn modules(_: &mut Session, _: Args) -> Outcome {
    Ok(Reply::Array(Vec::new()))
}

/// Clients send the Cluster commands to find out whether this is one.
pub fn not_a_cluster(_: &mut Store, _: Args) -> Outcome {
    Err("ERR This instance has cluster support disabled".into())
}

pub fn whoami(_: &mut Session, _: Args) -> Outcome {
    Ok(Reply::text("default"))
}

pub fn memory_usage(store: &mut Store, args: Args) -> Outcome {
    match args.len() {
        3 => {}
        5 if args.is(3, "samples") && integer(&args[4])? >= 0 => {}
        _ => return Err(SYNTAX),
    }
    Ok(store.memory_usage(&args[2]).map_or(Reply::Null, Reply::count))
}
