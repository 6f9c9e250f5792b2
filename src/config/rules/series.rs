//! A `[[series]]` rule.

use std::time::Duration;

use super::namespace::{self, Namespace};
use crate::config::document::Table;
use crate::config::given::Given;
use crate::config::{Environment, Result};

/// The most that one command covers.
pub(super) const MAX_BUCKETS: usize = 10_000;
const DEFAULT_CONCURRENCY: usize = 8;
const LOADING_KEYS: &[&str] = &["records", "time", "time-unit", "buckets-per-request", "concurrency"];

#[derive(Debug)]
pub struct SeriesRule {
    pub namespace: Namespace,
    pub open: Option<Duration>,
    pub closed: Option<Lifetime>,
    pub settle: Option<Duration>,
    pub layout: RecordLayout,
    /// None asks for a whole gap at once.
    pub buckets_per_request: Option<usize>,
    pub concurrency: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    For(Duration),
    Forever,
}

/// Where the records are in an origin's response.
#[derive(Clone, Debug)]
pub struct RecordLayout {
    /// A JSON pointer to the array. Empty means the whole body.
    pub records: String,
    /// A JSON pointer within a record.
    pub time: String,
    pub time_unit: TimeUnit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeUnit {
    Seconds,
    Millis,
    Micros,
    Nanos,
}

impl SeriesRule {
    pub(super) fn read(table: &Table, environment: &Environment) -> Result<Self> {
        super::check_keys(table, "series", &[namespace::KEYS, &["open", "closed", "settle"], LOADING_KEYS])?;
        super::check_needs(table, "url", LOADING_KEYS)?;
        let namespace = Namespace::read(table, true, environment)?;
        super::check_needs(table, "time", &["url"])?;
        Ok(Self {
            namespace,
            open: table.optional("open", Given::duration)?,
            closed: table.optional("closed", lifetime)?,
            settle: table.optional("settle", Given::duration)?,
            layout: RecordLayout {
                records: table.optional("records", pointer)?.unwrap_or_default(),
                time: table.optional("time", pointer)?.unwrap_or_default(),
                time_unit: table.optional("time-unit", time_unit)?.unwrap_or(TimeUnit::Seconds),
            },
            buckets_per_request: table.optional("buckets-per-request", |given| given.count(1..=MAX_BUCKETS))?,
            concurrency: table.optional("concurrency", |given| given.count(1..=1024))?.unwrap_or(DEFAULT_CONCURRENCY),
        })
    }
}

fn lifetime(given: &Given) -> Result<Lifetime> {
    if given.text.trim().eq_ignore_ascii_case("never") {
        return Ok(Lifetime::Forever);
    }
    given.positive_duration().map(Lifetime::For)
}

fn time_unit(given: &Given) -> Result<TimeUnit> {
    let units = [TimeUnit::Seconds, TimeUnit::Millis, TimeUnit::Micros, TimeUnit::Nanos];
    Ok(units[given.choice(&["s", "ms", "us", "ns"])?])
}

fn pointer(given: &Given) -> Result<String> {
    let text = &given.text;
    if !text.is_empty() && !text.starts_with('/') {
        let meant = text.trim_start_matches(['$', '.']).replace('.', "/");
        return Err(given.expected(format_args!("a JSON pointer; write \"/{meant}\"")));
    }
    if text.split('~').skip(1).any(|escaped| !escaped.starts_with(['0', '1'])) {
        return Err(given.expected("a JSON pointer, in which ~ is written as ~0"));
    }
    Ok(text.clone())
}
