//! Fetching values and records from HTTP origins.
//!
//! What is returned gets cached, so anything short of a whole, unambiguous answer is an error.

mod body;
mod cache_control;
mod client;
mod error;
mod json;
mod link;
mod paging;
mod records;
mod validators;

use std::ops::Range;
use std::time::SystemTime;

use bytes::Bytes;
use jiff::tz::TimeZone;
use reqwest::StatusCode;

use self::body::Budget;
pub use self::cache_control::Freshness;
use self::client::Clients;
pub use self::error::{Failure, FetchError};
use self::paging::Pager;
pub use self::paging::Records;
pub use self::validators::Validators;
use crate::config::{KeyRule, Origin, OriginRequest, RecordLayout};
use crate::units::{Time, format_duration};

#[derive(Debug, PartialEq, Eq)]
pub struct Fetched {
    pub content: Content,
    pub validators: Validators,
    /// Of each response on the way, so never empty.
    pub freshness: Vec<Freshness>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Content {
    Value(Bytes),
    NotModified,
    Absent,
}

pub struct Fetcher {
    clients: Clients,
    max_response_size: usize,
}

impl Fetcher {
    pub fn new(max_response_size: usize) -> Self {
        Self { clients: Clients::default(), max_response_size }
    }

    /// Fetches one value, conditionally if the `known` validators allow.
    pub async fn value(
        &self,
        request: &OriginRequest,
        origin: &Origin,
        rule: &KeyRule,
        known: &Validators,
    ) -> Result<Fetched, FetchError> {
        let fetch = async {
            let etag = known.condition(rule);
            let (mut response, mut freshness) = self.clients.fetch(request, origin, etag).await?;
            let was_conditional = etag.is_some_and(|etag| etag.at(response.url()).is_some());
            let unchanged = response.status() == StatusCode::NOT_MODIFIED && was_conditional;
            if unchanged {
                known.complete(response.headers_mut(), rule);
            }
            let validators = Validators::of(&response, rule);
            freshness.push(Freshness::of(response.headers(), SystemTime::now()));
            let content = match response.status() {
                _ if unchanged => Content::NotModified,
                StatusCode::OK => Content::Value(Budget::new(self.max_response_size).read(response).await?),
                StatusCode::NOT_FOUND | StatusCode::GONE => Content::Absent,
                _ => return Err(FetchError::from_status(&response)),
            };
            Ok(Fetched { content, validators, freshness })
        };
        tokio::time::timeout(origin.timeout, fetch).await.unwrap_or_else(|_| Err(timed_out(origin)))
    }

    /// Fetches a series' records within `range`, with as many requests as that takes. Its dates are in `zone`.
    pub async fn records(
        &self,
        request_for: impl Fn(&Range<Time>) -> Result<OriginRequest, FetchError>,
        origin: &Origin,
        layout: &RecordLayout,
        range: Range<Time>,
        zone: Option<&TimeZone>,
    ) -> Result<Records, FetchError> {
        let budget = Budget::new(self.max_response_size);
        let mut pager = Pager { clients: &self.clients, origin, layout, zone, budget, requests: 0 };
        let fetched = tokio::time::timeout(origin.timeout, pager.fetch(request_for, range)).await;
        fetched.unwrap_or_else(|_| match pager.requests {
            0 | 1 => Err(timed_out(origin)),
            count => Err(FetchError::new(format!(
                "{}, after {count} pages; raise timeout, or lower buckets-per-request",
                timed_out(origin)
            ))),
        })
    }
}

fn timed_out(origin: &Origin) -> FetchError {
    let timeout = format_duration(origin.timeout);
    FetchError::new(format!("the origin timed out: no whole response within the rule's timeout of {timeout}"))
}

/// Runs `work` on about `size` bytes. This thread also serves clients, so long work goes to another.
async fn compute<T: Send + 'static>(
    size: usize,
    work: impl FnOnce() -> Result<T, FetchError> + Send + 'static,
) -> Result<T, FetchError> {
    const QUICK_SIZE: usize = 32 * 1024;
    if size <= QUICK_SIZE { work() } else { off_thread(work).await }
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, FetchError> + Send + 'static,
) -> Result<T, FetchError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| FetchError::new(format!("the load stopped: {error}")))?
}

#[cfg(test)]
mod tests;
