//! Replies that count more records than they hold, and headers that say that a reply is not whole.

use reqwest::header::HeaderMap;

use super::how_to_skip;
use crate::config::Check;
use crate::origin::http::FetchError;

const TOTAL_HEADERS: &str = "x-total-count x-total total-count total x-total-results x-total-records x-total-items \
                             x-total-hits x-result-count x-wp-total x-pagination-total-count x-pagination-total \
                             x-pagination-item-count pagination-total-count content-range";
const PARTIAL_HEADERS: &str = "x-partial-response x-partial-result x-partial-results x-partial-content x-partial \
                               x-incomplete-results x-truncated x-clickhouse-exception-code m3-results-limited";

/// How many records the origin says that a request has, on all its pages.
pub struct Total {
    pub count: usize,
    /// Where it says so, for an error to quote.
    pub place: String,
}

impl Total {
    pub fn in_headers(headers: &HeaderMap) -> Option<Self> {
        let totals = TOTAL_HEADERS.split(' ').filter_map(|name| {
            // As in PostgREST's `0-24/3573`. One in bytes is about the body.
            let text = headers.get(name)?.to_str().ok().filter(|text| !text.starts_with("bytes"))?;
            Some(Self { count: text.rsplit('/').next()?.trim().parse().ok()?, place: format!("in its {name} header") })
        });
        totals.reduce(Self::larger)
    }

    pub fn larger(self, other: Self) -> Self {
        if other.count > self.count { other } else { self }
    }

    /// Why `received` records are not all of them.
    pub fn doubt(&self, received: usize) -> Option<FetchError> {
        let Self { count, place } = self;
        (*count > received).then(|| {
            FetchError::new(format!(
                "the origin's response counts {count} records {place}, but has {received}; set next, or cursor and \
                 cursor-parameter, or page-size; {}",
                how_to_skip(Check::Totals)
            ))
        })
    }
}

pub fn refuse_partial(headers: &HeaderMap) -> Result<(), FetchError> {
    let is_set = |name: &&str| {
        let is_off =
            |value: &[u8]| ["", "0", "false", "no"].iter().any(|off| value.eq_ignore_ascii_case(off.as_bytes()));
        headers.get(*name).is_some_and(|value| !is_off(value.as_bytes()))
    };
    PARTIAL_HEADERS.split(' ').find(is_set).map_or(Ok(()), |name| {
        let remedy = how_to_skip(Check::ErrorMarkers);
        Err(FetchError::new(format!("the origin's response says in its {name} header that it is partial; {remedy}")))
    })
}
