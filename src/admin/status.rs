//! `/status.json`: what the status page shows.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use serde::Serialize;

use super::access::KeyNames;
use super::history::Point;
use super::{Admin, Following, Lease, Node, WarmJob};
use crate::metrics::{HotKey, MAX_KEY_BYTES, OriginResult, Snapshot};

const MAX_LEASES: usize = 20;

#[derive(Serialize)]
pub struct Status {
    version: &'static str,
    /// Why the proxy is not ready, if it is not.
    problem: Option<String>,
    ledger_reach_seconds: Option<f64>,
    backend: String,
    topology: &'static str,
    nodes: Vec<Node>,
    near_cache: &'static str,
    threads: usize,
    uptime_seconds: u64,
    counting: bool,
    totals: BTreeMap<&'static str, u64>,
    history: VecDeque<Point>,
    rules: Vec<RuleRow>,
    /// Unless they are shown, every field that could hold one is null.
    key_names: KeyNames,
    hot_keys: Option<Vec<HotKeyRow>>,
    lease_count: usize,
    leases: Vec<LeaseRow>,
    warm_jobs: Vec<WarmJobRow>,
    following: Vec<Following>,
}

impl Status {
    pub async fn take(admin: &Admin, key_names: KeyNames) -> Self {
        let (readiness, ledger_reach) = tokio::join!(admin.readiness(), admin.ledger_reach());
        let mut overview = admin.inspect.overview();
        overview.leases.sort_unstable_by(|a, b| (Reverse(a.waiters), &a.key).cmp(&(Reverse(b.waiters), &b.key)));
        let hot_keys = admin.metrics.hottest_keys();
        Self {
            version: env!("CARGO_PKG_VERSION"),
            problem: readiness.err(),
            ledger_reach_seconds: ledger_reach.map(|reach| reach.as_secs_f64()),
            backend: overview.backend,
            topology: overview.topology,
            nodes: overview.nodes,
            near_cache: overview.near_cache,
            threads: overview.threads,
            uptime_seconds: overview.uptime.as_secs(),
            counting: admin.metrics.is_enabled(),
            totals: admin.metrics.info_lines().into_iter().collect(),
            history: admin.history.points().await,
            rules: rule_rows(&admin.metrics.snapshot()),
            key_names,
            hot_keys: hot_keys.map(|keys| keys.iter().map(|key| HotKeyRow::new(key, key_names)).collect()),
            following: overview.following,
            lease_count: overview.leases.len(),
            leases: overview.leases.iter().take(MAX_LEASES).map(|lease| LeaseRow::new(lease, key_names)).collect(),
            warm_jobs: overview.warm_jobs.into_iter().map(|job| WarmJobRow::new(job, key_names)).collect(),
        }
    }
}

#[derive(Serialize)]
struct RuleRow {
    rule: String,
    hits: u64,
    misses: u64,
    origin_requests: u64,
    origin_failures: u64,
}

fn rule_rows(snapshot: &Snapshot) -> Vec<RuleRow> {
    let rows = snapshot.rules.iter().map(|(rule, totals)| RuleRow {
        rule: rule.to_string(),
        hits: totals.outcomes.hits(),
        misses: totals.outcomes.misses(),
        origin_requests: totals.origin_requests(),
        origin_failures: totals.origin(OriginResult::Failed),
    });
    rows.collect()
}

#[derive(Serialize)]
struct HotKeyRow {
    key: Option<String>,
    reads_per_second: f64,
}

impl HotKeyRow {
    fn new(key: &HotKey, names: KeyNames) -> Self {
        Self { key: names.disclose(key_text(&key.prefix, key.length)), reads_per_second: key.reads_per_second() }
    }
}

#[derive(Serialize)]
struct LeaseRow {
    key: Option<String>,
    database: u32,
    remaining_seconds: Option<f64>,
    waiters: usize,
}

impl LeaseRow {
    fn new(lease: &Lease, names: KeyNames) -> Self {
        Self {
            key: names.disclose(key_text(&lease.key, lease.length)),
            database: lease.database,
            remaining_seconds: lease.remaining.map(|remaining| remaining.as_secs_f64()),
            waiters: lease.waiters,
        }
    }
}

#[derive(Serialize)]
struct WarmJobRow {
    name: Option<String>,
    seconds_ago: Option<u64>,
    duration_seconds: f64,
    failed: bool,
    error: Option<String>,
}

impl WarmJobRow {
    fn new(job: WarmJob, names: KeyNames) -> Self {
        Self {
            name: names.disclose(job.name),
            seconds_ago: job.last_run.map(|at| at.elapsed().unwrap_or_default().as_secs()),
            duration_seconds: job.duration.as_secs_f64(),
            failed: job.error.is_some(),
            error: job.error.and_then(|error| names.disclose(error)),
        }
    }
}

/// Spells the start of a key of `length` bytes as visible text. What is not printable UTF-8 becomes `\xNN`, as in
/// redis-cli; that includes marks that would reorder the text around them.
fn key_text(start: &[u8], length: usize) -> String {
    let shown = &start[..start.len().min(MAX_KEY_BYTES)];
    let mut text = String::new();
    for chunk in shown.utf8_chunks() {
        for character in chunk.valid().chars() {
            if matches!(character, '"' | '\'') || character.escape_debug().len() == 1 {
                text.push(character);
            } else {
                text += &character.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii().to_string();
            }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    if shown.len() < length {
        text += &format!("… ({length} bytes)");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_become_visible_text() {
        for (key, text) in [
            ("café:東京 <b>\"it's\"".as_bytes(), "café:東京 <b>\"it's\""),
            (b"\0\xff\r\n\x1b", r"\x00\xff\r\n\x1b"),
            (br"\xff", r"\\xff"),
            ("a\u{202e}b\u{200b}".as_bytes(), r"a\xe2\x80\xaeb\xe2\x80\x8b"),
        ] {
            assert_eq!(key_text(key, key.len()), text);
        }
    }

    #[test]
    fn a_long_key_is_cut_even_within_a_character() {
        let key = "東".repeat(1_000);
        assert_eq!(key_text(key.as_bytes(), key.len()), "東".repeat(85) + r"\xe6… (3000 bytes)");
    }
}
