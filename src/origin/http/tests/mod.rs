mod https;
mod paging;
mod records;
mod server;
mod values;

use std::fmt::Debug;
use std::io::Write;
use std::time::Duration;

use self::server::{Server, response};
use super::*;
use crate::config::{self, TimeUnit};

const LIMIT: usize = 1 << 20;

fn origin() -> &'static Origin {
    origin_with_timeout("1m")
}

/// An origin exists only within a rule, so this reads one from a file.
fn origin_with_timeout(timeout: &str) -> &'static Origin {
    let rule = "[[keys]]\nmatch = 'k'\nttl = '1m'\nurl = 'http://127.0.0.1/'\nheaders = { X-Token = 'hunter2' }";
    let file = temporary_path();
    std::fs::write(&file, format!("{rule}\ntimeout = '{timeout}'")).unwrap();
    let arguments = vec!["larder".into(), "--config".into(), file.clone().into()];
    let loaded = config::load_from(arguments, &Default::default(), &|_| false);
    std::fs::remove_file(file).unwrap();
    let Ok(config::Invocation::Serve(settings)) = loaded else { panic!("{loaded:?}") };
    Box::leak(settings).rules.key_rule(b"k").unwrap().namespace.origin.as_ref().unwrap()
}

fn temporary_path() -> std::path::PathBuf {
    std::env::temp_dir().join(format!("larder-fetch-{:x}", fastrand::u64(..)))
}

fn layout(records: &str, time: &str) -> RecordLayout {
    RecordLayout { records: records.into(), time: time.into(), time_unit: TimeUnit::Seconds }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

async fn value_at(url: Url) -> Result<Fetched, FetchError> {
    Fetcher::new(LIMIT).value(url, origin(), &Validators::default()).await
}

/// The payloads of the seconds 0 to 100.
async fn payloads_at(url: Url, layout: &RecordLayout) -> Result<Vec<Bytes>, FetchError> {
    let records = Fetcher::new(LIMIT).records(url, origin(), layout, Time(0)..Time::from_seconds(100)).await?;
    Ok(records.into_iter().map(|(_, payload)| payload).collect())
}

#[track_caller]
fn body_of(result: Result<Fetched, FetchError>) -> Bytes {
    match result {
        Ok(Fetched::Value { body, .. }) => body,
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
