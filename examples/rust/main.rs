//! The four patterns with the `redis` crate: `cargo run --example rust [PORT]`

mod get_or_load;

use std::time::Duration;

use get_or_load::{Result, get_or_load};
use redis::{Client, Connection, cmd};

/// `BUCKETGET`'s status, records and gaps.
type Range = (String, Vec<[String; 2]>, Vec<(i64, i64, Option<String>)>);

fn main() -> Result<()> {
    let port = std::env::args().nth(1).map_or(Ok(6380), |port| port.parse())?;
    let client = &mut Client::open(("127.0.0.1", port))?.get_connection()?;
    // Forgets an earlier run.
    cmd("INVALIDATE").arg("tour").exec(client)?;

    // If-modified-since: the value travels only when it is newer than the client's copy.
    cmd("MTSET").arg(("tour:page", "hello", "*", "EX", 60)).exec(client)?;
    let [status, value, mtime]: [String; 3] = cmd("MTGET").arg(("tour:page", 0, "WITHMTIME")).query(client)?;
    println!("page: {status} {value}");
    let (status, _, _): (String, (), ()) = cmd("MTGET").arg(("tour:page", mtime, "WITHMTIME")).query(client)?;
    println!("page: {status}");

    // One load per miss, and again after its group is invalidated.
    print_likes(client)?;
    print_likes(client)?;
    cmd("INVALIDATE").arg("user:42").exec(client)?;
    print_likes(client)?;

    // When a loader fails, a stale value stands in. Without one, the caller gets the error.
    let fail = || Err("the database is down".into());
    cmd("MEMOSET").arg(("tour:news", "*", "old news", "PX", 1, "STALE", "1m")).exec(client)?;
    std::thread::sleep(Duration::from_millis(10));
    println!("news: {}", get_or_load(client, "tour:news", &[], fail)?.unwrap_or_default());
    if let Err(error) = get_or_load(client, "tour:weather", &[], fail) {
        println!("weather: {error}");
    }

    for until in ["2024-01-03", "2024-01-05"] {
        println!("sales: {}", sales(client, "2024-01-01", until)?.len());
    }
    Ok(())
}

fn print_likes(client: &mut Connection) -> Result<()> {
    let likes = get_or_load(client, "tour:likes", &["EX", "60", "TAG", "tour", "TAG", "user:42"], || {
        println!("counting likes");
        Ok("7".to_owned())
    })?;
    println!("likes: {}", likes.unwrap_or_default());
    Ok(())
}

/// Time ranges: load the gaps that come with a token, and ask again.
fn sales(client: &mut Connection, from: &str, to: &str) -> Result<Vec<[String; 2]>> {
    loop {
        let (status, records, gaps): Range =
            cmd("BUCKETGET").arg(("tour:sales", from, to, "1d", "WAIT", "1s")).query(client)?;
        if status == "hit" {
            return Ok(records);
        }
        for (start, end, token) in gaps {
            let Some(token) = token else { continue };
            println!("loading sales from {start} to {end}");
            let records: Vec<_> = (start..end).step_by(86_400).map(|day| (day, "a sale")).collect();
            let options = ("TAG", "tour", "RECORDS", records);
            cmd("BUCKETSET").arg(("tour:sales", start, end, "1d", token)).arg(options).exec(client)?;
        }
    }
}
