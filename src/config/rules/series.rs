//! A `[[series]]` rule.

use std::time::Duration;

use jiff::tz::TimeZone;

use super::layout::{self, RecordLayout};
use super::namespace::{self, Namespace, Section};
use super::origin;
use crate::config::document::Table;
use crate::config::given::Given;
use crate::config::{Environment, Result};

/// The most that one command covers.
pub(super) const MAX_BUCKETS: usize = 10_000;
const DEFAULT_CONCURRENCY: usize = 8;
const LOADING_KEYS: &[&str] = &["method", "body", "buckets-per-request", "concurrency"];

#[derive(Debug)]
pub struct SeriesRule {
    pub namespace: Namespace,
    pub open: Option<Duration>,
    pub closed: Option<Lifetime>,
    pub settle: Option<Duration>,
    /// For the widths that follow the calendar.
    pub zone: Option<TimeZone>,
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

impl SeriesRule {
    pub(super) fn read(table: &Table, environment: &Environment) -> Result<Self> {
        let lives = &["open", "closed", "settle", "zone"];
        super::check_keys(table, "series", &[namespace::KEYS, lives, origin::KEYS, layout::KEYS, LOADING_KEYS])?;
        super::check_needs(table, "url", &[layout::KEYS, LOADING_KEYS].concat())?;
        let namespace = Namespace::read(table, Section::Series, environment)?;
        super::check_needs(table, "time", &["url"])?;
        Ok(Self {
            namespace,
            open: table.optional("open", Given::duration)?,
            closed: table.optional("closed", lifetime)?,
            settle: table.optional("settle", Given::duration)?,
            zone: table.optional("zone", Given::zone)?,
            layout: RecordLayout::read(table)?,
            buckets_per_request: table.optional("buckets-per-request", |given| given.count(1..=MAX_BUCKETS))?,
            concurrency: table.optional("concurrency", |given| given.count(1..=1024))?.unwrap_or(DEFAULT_CONCURRENCY),
        })
    }
}

fn lifetime(given: &Given) -> Result<Lifetime> {
    if given.text.trim().eq_ignore_ascii_case("never") {
        return Ok(Lifetime::Forever);
    }
    if !given.text.contains(|c: char| c.is_ascii_digit()) || given.text.trim() == "-1" {
        return Err(given.expected("a duration such as 30d, or never"));
    }
    given.positive_duration().map(Lifetime::For)
}
