//! Fetching all of a series' records for a range: page after page, and in smaller ranges where a reply may be cut.

use std::collections::HashSet;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use jiff::tz::TimeZone;
use reqwest::{Response, StatusCode};
use url::{Url, form_urlencoded};

use super::body::Budget;
use super::client::{Clients, within_origin};
use super::records::{self, ContentType, Fit, Page, Total, Window};
use super::{FetchError, Freshness, compute, link};
use crate::config::{Check, Origin, OriginRequest, Paging, RecordLayout};
use crate::units::{Time, format_duration};

/// For one range.
pub(super) const MAX_PAGES: usize = 1_000;
/// For all the ranges that one is split into.
const MAX_REQUESTS: usize = 10_000;
/// A day, an hour, a minute, a second and so on, in nanoseconds. Origins that aggregate want round bounds.
const ROUND_STEPS: [i128; 7] =
    [86_400_000_000_000, 3_600_000_000_000, 60_000_000_000, 1_000_000_000, 1_000_000, 1_000, 1];

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Records {
    /// Each with its own text. Those with equal times are in the origin's order.
    pub records: Vec<(Time, Bytes)>,
    /// Whether there were warnings, or a null stood for records, which some APIs send with their errors.
    pub is_doubtful: bool,
    /// Of each page and redirect.
    pub freshness: Vec<Freshness>,
}

impl Records {
    fn append(&mut self, more: Self) {
        self.records.extend(more.records);
        self.is_doubtful |= more.is_doubtful;
        self.freshness.extend(more.freshness);
    }
}

/// Whether the pages of one range hold all of it.
enum Pages {
    Whole(Records),
    MaybeCut,
}

/// One page, with what its headers add.
struct Reply {
    page: Page,
    freshness: Vec<Freshness>,
    total: Option<Total>,
    next: Option<Url>,
}

pub(super) struct Pager<'a> {
    pub clients: &'a Clients,
    pub origin: &'a Origin,
    pub layout: &'a RecordLayout,
    pub zone: Option<&'a TimeZone>,
    pub budget: Budget,
    pub requests: usize,
}

impl Pager<'_> {
    /// Goes depth first, so that an origin whose replies never get shorter is found out in a few requests.
    pub async fn fetch(
        &mut self,
        request_for: impl Fn(&Range<Time>) -> Result<OriginRequest, FetchError>,
        range: Range<Time>,
    ) -> Result<Records, FetchError> {
        let mut all = Records::default();
        let mut ranges = vec![range];
        while let Some(range) = ranges.pop() {
            let budget_before = self.budget;
            match self.follow(request_for(&range)?, &range).await? {
                Pages::Whole(records) => all.append(records),
                Pages::MaybeCut => {
                    self.budget = budget_before;
                    let middle = self.middle(&range).ok_or_else(|| self.cannot_split(&range))?;
                    ranges.extend([middle..range.end, range.start..middle]);
                }
            }
        }
        Ok(all)
    }

    async fn follow(&mut self, first: OriginRequest, range: &Range<Time>) -> Result<Pages, FetchError> {
        let window = Window { wanted: range.clone(), asked: self.origin.asked(range, self.zone) };
        let mut visited = HashSet::from([first.url.clone()]);
        let mut request = first.clone();
        let mut all = Records::default();
        let mut fit = Fit::default();
        let mut received = 0;
        // A later page's may count records that have come since, or only those that are left.
        let mut first_total = None;
        loop {
            let number = visited.len();
            let read = self.read(&request, &first.url, &window).await;
            let Reply { mut page, freshness, total, next } = read.map_err(|error| error.on_page(number))?;
            let is_doubtful = page.had_null || page.continuation.has_warnings(self.layout);
            all.append(Records { records: std::mem::take(&mut page.records), is_doubtful, freshness });
            fit = fit.and(page.fit);
            received += page.count;
            first_total = first_total.or(total);
            let Some(next) = next else {
                fit.check(self.layout)?;
                let doubt = page.continuation.doubt(self.layout, number, page.count).map(|doubt| doubt.on_page(number));
                return self.judge_last(&page, doubt.or_else(|| first_total?.doubt(received)), all);
            };
            request.url = within_origin(&first.url, next, "next link")?;
            if !visited.insert(request.url.clone()) {
                return Err(FetchError::new("the origin's pages form a loop; check the rule's next or cursor"));
            }
            if visited.len() > MAX_PAGES {
                return Err(too_many(MAX_PAGES));
            }
        }
    }

    async fn read(&mut self, request: &OriginRequest, first: &Url, window: &Window) -> Result<Reply, FetchError> {
        self.requests += 1;
        if self.requests > MAX_REQUESTS {
            return Err(too_many(MAX_REQUESTS));
        }
        let (response, mut freshness) = self.clients.fetch(request, self.origin, None).await?;
        if !matches!(response.status(), StatusCode::OK | StatusCode::NO_CONTENT) {
            return Err(FetchError::from_status(&response));
        }
        freshness.push(Freshness::of(response.headers(), SystemTime::now()));
        let here = response.url().clone();
        let linked = link::next(response.headers(), &here)?;
        if self.layout.checks(Check::ErrorMarkers) {
            records::refuse_partial(response.headers())?;
        }
        let in_headers = Total::in_headers(response.headers());
        let mut page = self.parse(response, window).await?;
        let total = page.continuation.take_total().into_iter().chain(in_headers).reduce(Total::larger);
        let total = total.filter(|_| self.layout.checks(Check::Totals));
        let has_more = page.continuation.has_more(self.layout);
        let named = match (&self.layout.paging, &page.continuation.next) {
            (Paging::LinkHeader, _) => return Ok(Reply { page, freshness, total, next: linked }),
            (_, None) => None,
            (Paging::Cursor { parameter, .. }, Some(cursor)) => Some(with_parameter(first, parameter, cursor)),
            (Paging::Next { .. }, Some(next)) => Some(join(&here, next)?),
        };
        // An API that can be polled for later records ends with an empty page that names itself.
        let stays = |next: &Url| (next.path(), next.query()) == (request.url.path(), request.url.query());
        let is_end = |next: &Url| !has_more.unwrap_or(page.count > 0 || !stays(next));
        let next = named.or(linked).filter(|next| !is_end(next));
        Ok(Reply { page, freshness, total, next })
    }

    async fn parse(&mut self, response: Response, window: &Window) -> Result<Page, FetchError> {
        if response.status() == StatusCode::NO_CONTENT {
            return Ok(Page::default());
        }
        let content = ContentType::of(response.headers());
        let body = self.budget.read(response).await?;
        let body = self.budget.unpack_file(body).await?;
        let layout = self.layout.clone();
        let window = window.clone();
        compute(body.len(), move || records::parse(&content.to_utf8(body)?, &content, &layout, &window)).await
    }

    fn judge_last(&self, page: &Page, doubt: Option<FetchError>, all: Records) -> Result<Pages, FetchError> {
        let is_full = |size| page.count >= size && page.continuation.more != Some(false);
        match (self.layout.page_size, doubt) {
            (Some(size), doubt) if is_full(size) || doubt.is_some() => Ok(Pages::MaybeCut),
            (_, Some(doubt)) => Err(doubt),
            _ => Ok(Pages::Whole(all)),
        }
    }

    /// A round time near the middle that a request can name, if there is one.
    fn middle(&self, range: &Range<Time>) -> Option<Time> {
        let exact = Time(range.start.0.midpoint(range.end.0));
        let is_short_enough = |step: &i128| *step > self.origin.resolution && 2 * step <= range.end.0 - range.start.0;
        let around = match ROUND_STEPS.into_iter().find(is_short_enough) {
            Some(step) => exact.round_down(step)..exact.round_up(step),
            None => self.origin.asked(&(exact..exact), self.zone),
        };
        [around.start, around.end].into_iter().find(|&time| range.start < time && time < range.end)
    }

    fn cannot_split(&self, range: &Range<Time>) -> FetchError {
        let size = self.layout.page_size.unwrap_or_default();
        let length = format_duration(Duration::from_nanos_u128(range.end.0.abs_diff(range.start.0)));
        FetchError::new(format!(
            "the origin's response for the {length} from {} still reaches page-size ({size}) or says that there is \
             more, and the URL cannot name a smaller range; raise page-size and the origin's limit, use a finer unit \
             such as {{start_ms}}, set next or cursor, or list a wrong guess in skip-checks",
            range.start.rfc3339()
        ))
    }
}

fn too_many(pages: usize) -> FetchError {
    let remedy = "lower buckets-per-request or ask for larger pages";
    FetchError::new(format!("the origin's response has over {pages} pages; {remedy}"))
}

fn join(page: &Url, next: &str) -> Result<Url, FetchError> {
    // A token would resolve as a path. Only the plainest relative links cannot be told from one.
    let is_token = !next.contains(['/', '?']) && (next.len() > 8 || next.parse::<i64>().is_ok() || next == "true");
    let url = page.join(next).ok().filter(|_| !next.starts_with(['{', '[']) && (next.contains('.') || !is_token));
    url.ok_or_else(|| FetchError::new("the origin's `next` is not a URL; for a token, set cursor and cursor-parameter"))
}

/// The other parameters keep their exact spelling, which a signature may depend on.
fn with_parameter(url: &Url, name: &str, value: &str) -> Url {
    let is_other = |pair: &&str| form_urlencoded::parse(pair.as_bytes()).next().is_some_and(|(other, _)| other != name);
    let others: Vec<_> = url.query().unwrap_or_default().split('&').filter(is_other).collect();
    let mut next = url.clone();
    next.set_query(Some(&others.join("&")));
    next.query_pairs_mut().append_pair(name, value);
    next
}
