//! The members by which APIs say, with status 200, that something went wrong or that there is another page.

use std::fmt::Display;

use serde_json::value::RawValue;

use super::how_to_skip;
use super::totals::Total;
use crate::config::Check;
use crate::origin::http::FetchError;
use crate::origin::http::json::{self, Key};

// These names are in lower case, with only their letters.
/// Flags that are true if there is another page, and false if there is none.
const HAS_MORE: &str = "hasmore hasnext hasnextpage hasmorepages hasmoreresults hasmoreitems hasmoredata more \
                        moreresults morerecords moredata moreavailable moredataavailable moreitemsincollection";
/// Flags whose being false says nothing about further pages.
const CUT_SHORT: &str = "truncated istruncated incompleteresults exceededtransferlimit";
const IS_LAST: &str = "last islast islastpage lastpage";
const NEXT: &str = "next nextpage nexturl nexturi nextlink nexthref nextcursor nexttoken nextpagetoken nextpageurl \
                    nextpageuri nextpagelink nextpagecursor nextpagekey nextoffset nextmarker nextkey nextrecordsurl \
                    odatanextlink continuation continuationtoken nextcontinuationtoken lastevaluatedkey";
const PAGE_COUNT: &str = "totalpages pagecount lastpage numpages nbpages";
/// How many records there are on all pages.
const TOTAL: &str = "total count totalcount totalresults totalrecords totalitems totalelements totalentries totalrows \
                     totalhits totalsize totalmatches totalrecordcount totalitemcount totalresultcount recordcount \
                     resultcount itemcount recordsfiltered numresults numfound nbhits odatacount rowsbeforelimitatleast";
/// Flags that are true if a part of the search failed or was not run.
const PARTIAL: &str = "timedout partial ispartial partialresult partialresults partialresponse partialfailure \
                       terminatedearly incomplete";
/// Counts or lists of the parts that failed.
const FAILED_PARTS: &str = "failures failedshards shardfailures partialerrors";
/// Objects that group such members.
const GROUPS: &str = "meta metadata responsemetadata pagination paging pager page pages pageinfo links cursor cursors \
                      info additionaldata";
/// As in `/meta/pagination/links/next`.
const MOST_GROUPS_DEEP: usize = 3;

fn is_among(name: &str, names: &str) -> bool {
    let letters = || name.bytes().filter(u8::is_ascii_alphabetic).map(|letter| letter.to_ascii_lowercase());
    names.split(' ').any(|known| known.bytes().eq(letters()))
}

/// Whether the object has one of these members, and that is neither false nor blank.
fn has_any(object: &RawValue, names: &str) -> bool {
    let mut found = false;
    json::for_each_member(object, |name, value| {
        found |= is_among(name, names) && json::flag(value).unwrap_or(!json::is_blank(value))
    });
    found
}

/// The member's own text is left out of the error, since an API may echo the key that it was sent.
pub struct ErrorMarker(String);

impl ErrorMarker {
    pub fn find(object: &RawValue) -> Option<Self> {
        let mut found: Option<Self> = None;
        json::for_each_member(object, |name, value| {
            let name = name.to_ascii_lowercase();
            let is_marker = match name.as_str() {
                "error" | "errors" => !json::is_blank(value),
                "success" => json::flag(value) == Some(false),
                "status" => is_among(&json::text(value), "error partial partialsuccess partialfailure"),
                // Elasticsearch skips shards that cannot match, and clusters that it cannot reach.
                "_shards" | "shards" => has_any(value, "failed failures"),
                "_clusters" => has_any(value, "failed skipped partial"),
                "responseheader" | "meta" | "metadata" => has_any(value, PARTIAL),
                _ if is_among(&name, PARTIAL) => json::flag(value) == Some(true),
                _ => is_among(&name, FAILED_PARTS) && !json::is_blank(value),
            };
            if is_marker && found.as_ref().is_none_or(Self::is_status) {
                found = Some(Self(name));
            }
        });
        found
    }

    /// Whether it is a kind of member that records have too.
    pub fn is_status(&self) -> bool {
        !self.0.starts_with("error")
    }

    pub fn failure(&self, subject: impl Display) -> FetchError {
        let remedy = how_to_skip(Check::ErrorMarkers);
        FetchError::new(format!("the origin's {subject} reports an error in its {:?} member; {remedy}", self.0))
    }
}

/// What an envelope seems to say about records that it lacks. Each text is a JSON pointer.
#[derive(Default)]
pub struct PageMarkers {
    pub true_flag: Option<String>,
    pub has_false_flag: bool,
    pub next_url: Option<String>,
    pub next_cursor: Option<String>,
    /// A count of pages that is above one.
    pub page_count: Option<String>,
    pub cut_short: Option<String>,
    pub total: Option<Total>,
    pub has_warnings: bool,
}

impl PageMarkers {
    /// `path` leads to the object.
    pub fn gather(&mut self, object: &RawValue, path: &str, depth: usize) {
        json::for_each_member(object, |name, value| {
            let among = |names| is_among(name, names);
            let pointer = || json::pointer_to(path, name);
            if among(HAS_MORE) {
                match json::flag(value) {
                    Some(true) => self.true_flag = Some(pointer()),
                    Some(false) => self.has_false_flag = true,
                    None => {}
                }
            } else if among(CUT_SHORT) && value.get() == "true" || among(IS_LAST) && value.get() == "false" {
                self.cut_short = Some(pointer());
            } else if among(NEXT) {
                self.note_next(value, pointer());
            } else if among(PAGE_COUNT) && json::text(value).parse().is_ok_and(|pages: u64| pages > 1) {
                self.page_count = Some(pointer());
            } else if among(TOTAL) && !path.ends_with("/pages") {
                // Elasticsearch's is `{"value": 5, "relation": "eq"}`.
                let count = json::text(json::child(value, "value").unwrap_or(value)).parse();
                let total = count.map(|count| Total { count, place: format!("at {:?}", pointer()) });
                self.total = self.total.take().into_iter().chain(total).reduce(Total::larger);
            } else if among("warning warnings") {
                self.has_warnings |= !json::is_blank(value);
            } else if among(GROUPS) && depth < MOST_GROUPS_DEEP {
                self.gather(value, &pointer(), depth + 1);
                self.gather_links(value, &pointer());
            }
        });
    }

    /// As in `[{"rel": "next", "href": "..."}]`.
    fn gather_links(&mut self, links: &RawValue, path: &str) {
        json::for_each_child(links, |key, link| {
            let relation = || json::child(link, "rel").or_else(|| json::child(link, "relation"));
            if let Key::Index(index) = key
                && relation().is_some_and(|relation| json::text(relation) == "next")
            {
                self.note_next(link, format!("{path}/{index}"));
            }
        });
    }

    fn note_next(&mut self, value: &RawValue, pointer: String) {
        let inside = ["href", "url", "uri", "link", "after"].into_iter().find_map(|name| {
            let member = json::child(value, name)?;
            Some((member, format!("{pointer}/{name}")))
        });
        let (value, pointer) = inside.unwrap_or((value, pointer));
        let text = json::text(value);
        if json::is_blank(value) || text == "-1" {
            return;
        }
        let is_url = text.starts_with(['/', '?']) || text.starts_with("http");
        *if is_url { &mut self.next_url } else { &mut self.next_cursor } = Some(pointer);
    }
}
