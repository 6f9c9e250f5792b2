//! Calls the Rust helper as ../helpers.py directs.

#[path = "../../../examples/rust/get_or_load.rs"]
mod get_or_load;

use std::collections::HashMap;

use get_or_load::{Loaded, Range, Result, get_or_load, get_or_load_many, get_or_load_range, invalidate};
use redis::{Client, Connection};

fn read_line() -> Result<String> {
    Ok(std::io::stdin().lines().next().ok_or("no more input")??)
}

fn load(keys: &[&str]) -> Result<HashMap<String, Loaded>> {
    println!("load {}", keys.join(" "));
    match read_line()?.split(' ').collect::<Vec<_>>()[..] {
        ["fail", message] => Err(message.into()),
        ["cancel"] => panic!("the loader was interrupted"),
        ref words => {
            let found = keys.iter().zip(&words[1..]).filter(|(_, word)| **word != "-");
            let loaded = |value| Loaded { value, tags: vec!["row".to_owned()] };
            found.map(|(key, word)| Ok((key.to_string(), loaded(hex::decode(&word[1..])?)))).collect()
        }
    }
}

fn options(key: &str) -> Vec<String> {
    ["EX", &std::env::var("TTL").unwrap_or_default(), "TAG", &format!("tag:{key}")].map(str::to_owned).into()
}

fn call(client: &mut Connection, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>> {
    if let [key] = keys {
        let options = options(key);
        let options: Vec<&str> = options.iter().map(String::as_str).collect();
        let load_one = || Ok(load(keys)?.remove(*key));
        return Ok(vec![get_or_load(client, key, &options, load_one)?]);
    }
    let values = get_or_load_many(client, keys, options, load)?;
    Ok(keys.iter().map(|key| values.get(*key).cloned()).collect())
}

fn report(mut client: Connection, keys: &[&str]) {
    let spell = |value: Option<Vec<u8>>| value.map_or(" -".to_owned(), |value| format!(" x{}", hex::encode(value)));
    match call(&mut client, keys) {
        Ok(values) => println!("got{}", values.into_iter().map(spell).collect::<String>()),
        Err(error) => println!("error {error}"),
    }
}

fn report_range(client: &mut Client, series: &str, seconds: std::ops::Range<i64>) -> Result<()> {
    let records = get_or_load_range(client, &Range { series, seconds, width: "1m", zone: None }, &[], |start, end| {
        println!("load {start} {end}");
        Ok((start..=end).rev().step_by(30).map(|time| (time as f64, format!("at{time}").into())).collect())
    })?;
    let spelled = records.iter().map(|(time, payload)| format!(" {time}={}", String::from_utf8_lossy(payload)));
    println!("records{}", spelled.collect::<String>());
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [port, protocol, callers, keys @ ..] = &arguments[..] else { return Err("too few arguments".into()) };
    let keys: &Vec<&str> = &keys.iter().map(String::as_str).collect();
    let mut server = Client::open(format!("redis://127.0.0.1:{port}/?protocol=resp{protocol}"))?;
    let clients = (0..callers.parse()?).map(|_| Ok(server.get_connection()?)).collect::<Result<Vec<_>>>()?;
    println!("connected");
    match read_line()?.split(' ').collect::<Vec<_>>()[..] {
        ["invalidate", tag] => return Ok(invalidate(&mut server, &[tag]).map(|()| println!("invalidated"))?),
        ["range", from, to] => return report_range(&mut server, keys[0], from.parse()?..to.parse()?),
        _ => {}
    }
    std::thread::scope(|scope| {
        let calls: Vec<_> = clients.into_iter().map(|client| scope.spawn(move || report(client, keys))).collect();
        for _ in calls.into_iter().filter_map(|call| call.join().err()) {
            println!("cancelled");
        }
    });
    Ok(())
}
