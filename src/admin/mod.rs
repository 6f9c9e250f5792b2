//! The admin port: status page, metrics and health, over read-only HTTP.

mod access;
mod exposition;
mod history;
mod inspect;
mod listener;
mod routes;
mod status;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::http::HeaderMap;
pub use inspect::{Following, Inspect, Lease, Node, Overview, WarmJob};
use tokio::net::TcpListener;

use crate::metrics::Metrics;
use access::KeyNames;
use history::History;

/// Shorter than any usual scrape timeout: a back end that hangs must not take the metrics with it.
const READINESS_TIMEOUT: Duration = Duration::from_secs(2);

/// Serves until the future is dropped.
pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>, inspect: Arc<dyn Inspect>) {
    let now = SystemTime::now();
    let started = now.checked_sub(inspect.overview().uptime).unwrap_or(now);
    let listens_on_loopback = listener.local_addr().is_ok_and(|address| access::is_loopback(address.ip()));
    let admin = Arc::new(Admin { metrics, inspect, started, listens_on_loopback, history: History::default() });
    tokio::join!(admin.history.follow(&admin.metrics), listener::accept(listener, routes::router(Arc::clone(&admin))));
}

/// What the routes read.
struct Admin {
    metrics: Arc<Metrics>,
    inspect: Arc<dyn Inspect>,
    started: SystemTime,
    listens_on_loopback: bool,
    history: History,
}

impl Admin {
    fn key_names(&self, headers: &HeaderMap) -> KeyNames {
        KeyNames::for_request(headers, self.inspect.password().as_ref(), self.listens_on_loopback)
    }

    async fn ledger_reach(&self) -> Option<Duration> {
        tokio::time::timeout(READINESS_TIMEOUT, self.inspect.ledger_reach()).await.ok().flatten()
    }

    async fn readiness(&self) -> Result<(), String> {
        let answer = tokio::time::timeout(READINESS_TIMEOUT, self.inspect.readiness()).await;
        answer.unwrap_or_else(|_| Err(format!("the back end did not answer within {READINESS_TIMEOUT:?}")))
    }
}
