//! What the admin port asks of the running proxy.

use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use serde::Serialize;

use crate::config::Secret;

/// The readiness and the overview are shown to anyone who can reach the admin port, so they must hold no password.
/// Only a lease's key, and a warm job's name and error, may hold a key's name.
pub trait Inspect: Send + Sync + 'static {
    /// Asks the back end. The error says why the proxy is not ready, which includes draining.
    fn readiness(&self) -> BoxFuture<'_, Result<(), String>>;

    /// Asks the back end how far back its record of invalidated tags reaches, in the URL's database.
    fn ledger_reach(&self) -> BoxFuture<'_, Option<Duration>>;

    fn overview(&self) -> Overview;

    /// The `password` setting, as it is now.
    fn password(&self) -> Option<Secret>;
}

pub struct Overview {
    pub backend: String,
    /// `embedded`, `standalone`, `sentinel` or `cluster`.
    pub topology: &'static str,
    pub nodes: Vec<Node>,
    pub near_cache: &'static str,
    pub threads: usize,
    pub uptime: Duration,
    pub leases: Vec<Lease>,
    /// In the order of the configuration file, by which metrics number them.
    pub warm_jobs: Vec<WarmJob>,
    pub following: Vec<Following>,
}

/// A Postgres database whose changes invalidate tags.
#[derive(Debug, Serialize)]
pub struct Following {
    pub source: String,
    pub slot: String,
    pub lag_seconds: f64,
    /// Whether it is this proxy's turn to read the stream.
    pub is_reader: bool,
    pub problem: Option<String>,
}

#[derive(Serialize)]
pub struct Node {
    pub address: String,
    /// Zero outside a Cluster.
    pub slots: usize,
}

pub struct Lease {
    /// The key, or the start of a long one.
    pub key: Vec<u8>,
    /// The whole key's length.
    pub length: usize,
    pub database: u32,
    /// `None` when the lease is held through another proxy.
    pub remaining: Option<Duration>,
    pub waiters: usize,
}

pub struct WarmJob {
    pub name: String,
    pub last_run: Option<SystemTime>,
    pub duration: Duration,
    pub error: Option<String>,
}
