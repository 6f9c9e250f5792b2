//! A `[[keys]]` rule.

use std::time::Duration;

use reqwest::header::HeaderName;

use super::namespace::{self, Namespace, Section};
use super::origin;
use crate::config::document::Table;
use crate::config::given::Given;
use crate::config::{Environment, Result};

const DEFAULT_ABSENT: Duration = Duration::from_secs(30);
const LOADING_KEYS: &[&str] = &["absent", "last-modified", "tags-header"];

#[derive(Debug)]
pub struct KeyRule {
    pub namespace: Namespace,
    pub ttl: Option<Duration>,
    /// Never zero, and only with a `ttl`.
    pub stale: Option<Duration>,
    /// The largest share of the `ttl` that is taken off at random, in percent.
    pub jitter: u8,
    /// How long the origin's "no such thing" is remembered. May be zero.
    pub absent: Duration,
    /// How long plain reads of an absent key wait for the first one's caller to fill it. Never zero.
    pub guard: Option<Duration>,
    /// The response header that lists more tags.
    pub tags_header: Option<HeaderName>,
}

impl KeyRule {
    pub(super) fn read(table: &Table, environment: &Environment) -> Result<Self> {
        super::check_keys(
            table,
            "keys",
            &[namespace::KEYS, &["ttl", "stale", "jitter", "guard"], origin::KEYS, LOADING_KEYS],
        )?;
        super::check_needs(table, "ttl", &["stale", "jitter"])?;
        super::check_needs(table, "url", LOADING_KEYS)?;
        table.optional("last-modified", check_last_modified)?;
        Ok(Self {
            namespace: Namespace::read(table, Section::Keys, environment)?,
            ttl: table.optional("ttl", Given::positive_duration)?,
            stale: table.optional("stale", Given::duration)?.filter(|stale| !stale.is_zero()),
            jitter: table.optional("jitter", Given::percent)?.unwrap_or(0),
            absent: table.optional("absent", Given::duration)?.unwrap_or(DEFAULT_ABSENT),
            guard: table.optional("guard", Given::duration)?.filter(|guard| !guard.is_zero()),
            tags_header: table.optional("tags-header", header_name)?,
        })
    }
}

fn check_last_modified(given: &Given) -> Result<()> {
    let remedy = "Last-Modified is never used; remove this line, and have the origin send an ETag to get 304s";
    given.choice(&["ignore"]).map(drop).map_err(|_| given.error(remedy))
}

fn header_name(given: &Given) -> Result<HeaderName> {
    given.text.trim().parse().map_err(|_| given.expected("a header's name, such as Surrogate-Key"))
}
