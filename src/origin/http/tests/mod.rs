mod guesses;
mod https;
mod lifetimes;
mod paging;
mod records;
mod server;
mod splitting;
mod values;

use std::fmt::Debug;
use std::io::Write;
use std::time::Duration;

use url::Url;

use self::server::{Server, response};
use super::*;
use crate::config::{self, TimeUnit};

const LIMIT: usize = 1 << 20;

fn origin() -> &'static Origin {
    origin_of(key_rule(""))
}

fn origin_of(rule: &KeyRule) -> &Origin {
    rule.namespace.origin.as_ref().unwrap()
}

/// An origin exists only within a rule.
fn key_rule(lines: &str) -> &'static KeyRule {
    let rule = "[[keys]]\nmatch = 'k'\nttl = '1m'\nurl = 'http://127.0.0.1/'\nheaders = { X-Token = 'hunter2' }";
    let timeout = if lines.contains("timeout") { "" } else { "timeout = '1m'" };
    rules(&format!("{rule}\n{timeout}\n{lines}")).key_rule(b"k").unwrap()
}

fn rules(text: &str) -> &'static config::Rules {
    let file = temporary_path();
    std::fs::write(&file, text).unwrap();
    let arguments = vec!["larder".into(), "--config".into(), file.clone().into()];
    let loaded = config::load_from(arguments, &Default::default(), &|_| false);
    std::fs::remove_file(file).unwrap();
    let Ok(config::Invocation::Serve(settings)) = loaded else { panic!("{loaded:?}") };
    &Box::leak(settings).rules
}

fn get(url: Url) -> OriginRequest {
    OriginRequest { method: reqwest::Method::GET, url, body: None }
}

fn temporary_path() -> std::path::PathBuf {
    std::env::temp_dir().join(format!("larder-fetch-{:x}", fastrand::u64(..)))
}

fn layout(records: &str, time: &str) -> RecordLayout {
    RecordLayout { records: records.into(), time: time.into(), ..RecordLayout::default() }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

async fn value_at(url: Url) -> Result<Fetched, FetchError> {
    value_under(key_rule(""), url, &Validators::default()).await
}

async fn value_under(rule: &KeyRule, url: Url, known: &Validators) -> Result<Fetched, FetchError> {
    Fetcher::new(LIMIT).value(&get(url), origin_of(rule), rule, known).await
}

async fn records_at(
    url: Url,
    origin: &Origin,
    layout: &RecordLayout,
    range: Range<Time>,
) -> Result<Records, FetchError> {
    Fetcher::new(LIMIT).records(|_| Ok(get(url.clone())), origin, layout, range, None).await
}

/// The payloads of the seconds 0 to 100.
async fn payloads_at(url: Url, layout: &RecordLayout) -> Result<Vec<Bytes>, FetchError> {
    let records = records_at(url, origin(), layout, Time(0)..Time::from_seconds(100)).await?.records;
    Ok(records.into_iter().map(|(_, payload)| payload).collect())
}

#[track_caller]
fn body_of(result: Result<Fetched, FetchError>) -> Bytes {
    match result {
        Ok(Fetched { content: Content::Value(body), .. }) => body,
        other => panic!("not a value: {other:?}"),
    }
}

/// Every failure also proves that it keeps the secret, which is in each request's URL and headers.
#[track_caller]
fn fails(result: Result<impl Debug, FetchError>, cause: &str) -> FetchError {
    let error = result.expect_err(cause);
    assert!(error.message.contains(cause) && !error.message.contains("hunter2"), "{error} (expected: {cause})");
    error
}
