//! How long the origin says that a response may be kept (RFC 9111), by a cache that many users share.
//!
//! `http-cache-semantics` cannot say that a response gave no lifetime, where a rule's own applies. It also has no
//! `stale-while-revalidate`, and takes `No-Store`, a second `max-age` and a list in `Age` for nothing.

use std::time::{Duration, SystemTime};

use reqwest::StatusCode;
use reqwest::header::{AGE, CACHE_CONTROL, DATE, EXPIRES, HeaderMap, HeaderName, HeaderValue, PRAGMA, VARY};

/// The RFC's value for one that is too large.
const MOST_SECONDS: u64 = 1 << 31;

/// What one response says of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Freshness {
    /// `no-store` or `private`.
    pub forbids_storing: bool,
    /// How much longer the response is fresh.
    pub fresh: Option<Duration>,
    /// How long it may be served after that, while it is refreshed.
    pub stale: Option<Duration>,
    /// How long ago it was made, if it comes from another cache.
    pub age: Duration,
}

impl Freshness {
    pub fn of(headers: &HeaderMap, now: SystemTime) -> Self {
        let directives = members(headers, CACHE_CONTROL);
        let values = |wanted: &'static str| {
            let all = directives.iter().map(|directive| directive.split_once('=').unwrap_or((directive, "")));
            all.filter(move |(name, _)| name.trim() == wanted).map(|(_, value)| value.trim_matches([' ', '"']))
        };
        // With a value, `private` and `no-cache` are only about the headers that it names.
        let has = |name| values(name).any(str::is_empty);
        // What is not a number counts as zero, which errs toward asking again.
        let least = |name| values(name).map(|value| seconds(value).unwrap_or_default()).min();

        let made = headers.get(DATE).and_then(date).unwrap_or(now);
        let age = age(headers, made, now);
        let forbids_storing = values("no-store").next().is_some() || has("private");
        let is_for_one_use = has("no-cache")
            || members(headers, VARY).iter().any(|name| name == "*")
            || directives.is_empty() && members(headers, PRAGMA).iter().any(|word| word == "no-cache");
        if forbids_storing || is_for_one_use {
            return Self { forbids_storing, age, ..Self::default() }.for_one_use();
        }

        let shared_lifetime = least("s-maxage");
        let expiries = headers.get_all(EXPIRES).iter();
        let until_expiry =
            expiries.map(|end| date(end).and_then(|end| end.duration_since(made).ok()).unwrap_or_default());
        let lifetime = shared_lifetime.or_else(|| least("max-age")).or_else(|| until_expiry.min());
        let overdue = lifetime.map_or(Duration::ZERO, |lifetime| age.saturating_sub(lifetime));
        let stale = match least("stale-while-revalidate") {
            _ if has("must-revalidate") || has("proxy-revalidate") => Some(Duration::ZERO),
            Some(stale) => Some(stale.saturating_sub(overdue)),
            // It implies `proxy-revalidate`.
            None => shared_lifetime.map(|_| Duration::ZERO),
        };
        Self { forbids_storing, fresh: lifetime.map(|lifetime| lifetime.saturating_sub(age)), stale, age }
    }

    /// None if the redirect sets no limit. Without a lifetime, only a permanent one may be relied on again.
    pub fn of_redirect(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Option<Self> {
        // A redirect's age says nothing of when the records were read.
        let said = Self { age: Duration::ZERO, ..Self::of(headers, now) };
        match (said.fresh, status) {
            (Some(_), _) => Some(said),
            (None, StatusCode::MOVED_PERMANENTLY | StatusCode::PERMANENT_REDIRECT) => None,
            (None, _) => Some(said.for_one_use()),
        }
    }

    fn for_one_use(self) -> Self {
        Self { fresh: Some(Duration::ZERO), stale: Some(Duration::ZERO), ..self }
    }
}

/// In whole seconds, since a `Date` has no finer ones.
fn age(headers: &HeaderMap, made: SystemTime, now: SystemTime) -> Duration {
    let stated = members(headers, AGE).first().and_then(|first| seconds(first)).unwrap_or_default();
    stated.max(Duration::from_secs(now.duration_since(made).unwrap_or_default().as_secs()))
}

/// Of a list that may take several lines, in lower case. A comma between quotes separates nothing.
fn members(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let mut members = Vec::new();
    for line in headers.get_all(name) {
        let line = String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase().replace(r"\\", "").replace("\\\"", "");
        // A quote that is never closed must not hide what follows it.
        let is_balanced = line.matches('"').count().is_multiple_of(2);
        let mut is_quoted = false;
        let separates = |character| {
            is_quoted ^= character == '"' && is_balanced;
            character == ',' && !is_quoted
        };
        members.extend(line.split(separates).map(str::trim).filter(|member| !member.is_empty()).map(str::to_owned));
    }
    members
}

fn seconds(digits: &str) -> Option<Duration> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| Duration::from_secs(digits.parse().unwrap_or(MOST_SECONDS).min(MOST_SECONDS)))
}

pub(super) fn date(value: &HeaderValue) -> Option<SystemTime> {
    httpdate::parse_http_date(value.to_str().ok()?).ok()
}
