//! The four patterns with the `redis` crate: `cargo run --example rust [PORT]`

mod get_or_load;

use std::time::Duration;

use get_or_load::{Loaded, Range, Result, get_or_load, get_or_load_range, invalidate};
use redis::{Client, Connection, cmd};

const NEW_YEAR: i64 = 1_704_067_200;
const DAY: i64 = 86_400;

fn main() -> Result<()> {
    let port = std::env::args().nth(1).map_or(Ok(6380), |port| port.parse())?;
    let client = &mut Client::open(("127.0.0.1", port))?.get_connection()?;
    // Forgets an earlier run.
    invalidate(client, &["tour"])?;

    // If-modified-since: the value travels only when it is newer than the client's copy.
    cmd("MTSET").arg(("tour:page", "hello", "*", "EX", 60)).exec(client)?;
    let [status, value, mtime]: [String; 3] = cmd("MTGET").arg(("tour:page", 0, "WITHMTIME")).query(client)?;
    println!("page: {status} {value}");
    let (status, _, _): (String, (), ()) = cmd("MTGET").arg(("tour:page", mtime, "WITHMTIME")).query(client)?;
    println!("page: {status}");

    // One load per miss, and again after its group is invalidated.
    print_likes(client)?;
    print_likes(client)?;
    invalidate(client, &["user:42"])?;
    print_likes(client)?;

    // When a loader fails, a stale value stands in. Without one, the caller gets the error.
    let fail = || Err("the database is down".into());
    cmd("MEMOSET").arg(("tour:news", "*", "old news", "PX", 1, "STALE", "1m")).exec(client)?;
    std::thread::sleep(Duration::from_millis(10));
    println!("news: {}", String::from_utf8(get_or_load(client, "tour:news", &[], fail)?.unwrap_or_default())?);
    if let Err(error) = get_or_load(client, "tour:weather", &[], fail) {
        println!("weather: {error}");
    }

    // Time ranges: only the days that are not cached are loaded.
    for days in [2, 4] {
        let range = Range { series: "tour:sales", seconds: NEW_YEAR..NEW_YEAR + days * DAY, width: "1d", zone: None };
        let sales = get_or_load_range(client, &range, &["TAG", "tour"], |start, end| {
            println!("loading sales from {start} to {end}");
            Ok((start..end).step_by(DAY as usize).map(|day| (day as f64, b"a sale".into())).collect())
        })?;
        println!("sales: {}", sales.len());
    }
    Ok(())
}

fn print_likes(client: &mut Connection) -> Result<()> {
    let likes = get_or_load(client, "tour:likes", &["EX", "60", "TAG", "tour"], || {
        println!("counting likes");
        Ok(Some(Loaded { value: b"7".into(), tags: vec!["user:42".to_owned()] }))
    })?;
    println!("likes: {}", String::from_utf8(likes.unwrap_or_default())?);
    Ok(())
}
