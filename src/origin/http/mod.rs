//! Fetching values and records from HTTP origins.
//!
//! What is returned gets cached, so anything short of a whole, unambiguous answer is an error.

mod body;
mod client;
mod error;
mod json;
mod link;
mod records;
mod validators;

use std::collections::HashSet;
use std::ops::Range;

use bytes::Bytes;
use reqwest::StatusCode;
use reqwest::header::HeaderMap;
use url::Url;

use self::body::Budget;
use self::client::Clients;
pub use self::error::FetchError;
pub use self::validators::Validators;
use crate::config::{Origin, RecordLayout};
use crate::units::{Mtime, Time, format_duration};

const MAX_PAGES: usize = 1_000;

#[derive(Debug, PartialEq, Eq)]
pub enum Fetched {
    Value { body: Bytes, modified: Option<Mtime>, validators: Validators },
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

    /// Fetches one value, conditionally if there are `validators`.
    pub async fn value(&self, url: Url, origin: &Origin, validators: &Validators) -> Result<Fetched, FetchError> {
        within_timeout(origin, async {
            let conditions = validators.conditions();
            let response = self.clients.get(url, origin, &conditions).await?;
            match response.status() {
                StatusCode::OK => {
                    let validators = Validators::of(response.headers());
                    let body = Budget::new(self.max_response_size).read(response).await?;
                    Ok(Fetched::Value { body, modified: validators.modified(), validators })
                }
                StatusCode::NOT_MODIFIED if !conditions.is_empty() => Ok(Fetched::NotModified),
                StatusCode::NOT_FOUND | StatusCode::GONE => Ok(Fetched::Absent),
                _ => Err(FetchError::from_status(&response)),
            }
        })
        .await
    }

    /// Fetches every page of a series' records, and gives those within `range`, in the origin's order, each with its
    /// own text.
    pub async fn records(
        &self,
        url: Url,
        origin: &Origin,
        layout: &RecordLayout,
        range: Range<Time>,
    ) -> Result<Vec<(Time, Bytes)>, FetchError> {
        within_timeout(origin, async {
            let mut budget = Budget::new(self.max_response_size);
            let mut visited = HashSet::from([url.clone()]);
            let mut page = url.clone();
            let mut all = Vec::new();
            loop {
                let response = self.clients.get(page, origin, &HeaderMap::new()).await;
                let read = async { read_page(response?, &mut budget, layout, &range).await };
                let (records, next) = read.await.map_err(|error| error.on_page(visited.len()))?;
                all.extend(records);
                let Some(next) = next else { return Ok(all) };
                page = client::within_origin(&url, next, "next link")?;
                if !visited.insert(page.clone()) {
                    return Err(FetchError::new("the origin's next links form a loop"));
                }
                if visited.len() > MAX_PAGES {
                    let remedy = "lower buckets-per-request or ask for larger pages";
                    return Err(FetchError::new(format!("the origin's response has over {MAX_PAGES} pages; {remedy}")));
                }
            }
        })
        .await
    }
}

/// A page's records, and where the next page is.
async fn read_page(
    response: reqwest::Response,
    budget: &mut Budget,
    layout: &RecordLayout,
    range: &Range<Time>,
) -> Result<(Vec<(Time, Bytes)>, Option<Url>), FetchError> {
    if response.status() != StatusCode::OK {
        return Err(FetchError::from_status(&response));
    }
    let next = link::next(response.headers(), response.url())?;
    let declared_lines = records::declares_lines(response.headers());
    let body = budget.read(response).await?;
    let (layout, range) = (layout.clone(), range.clone());
    let records = compute(body.len(), move || records::parse(&body, declared_lines, &layout, &range)).await?;
    Ok((records, next))
}

async fn within_timeout<T>(
    origin: &Origin,
    load: impl Future<Output = Result<T, FetchError>>,
) -> Result<T, FetchError> {
    tokio::time::timeout(origin.timeout, load).await.unwrap_or_else(|_| {
        let timeout = format_duration(origin.timeout);
        Err(FetchError::new(format!("the origin timed out: no whole response within the rule's timeout of {timeout}")))
    })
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
