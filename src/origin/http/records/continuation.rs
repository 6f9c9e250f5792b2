//! What a page's body says about the page after it.

use serde_json::value::RawValue;

use super::how_to_skip;
use super::markers::PageMarkers;
use super::totals::Total;
use crate::config::{Check, RecordLayout};
use crate::origin::http::FetchError;
use crate::origin::http::json::{self, Parent, Pointer};

#[derive(Default)]
pub struct Continuation {
    /// The URL or cursor where the rule's `next` or `cursor` points.
    pub next: Option<String>,
    /// The flag where the rule's `more` points.
    pub more: Option<bool>,
    markers: PageMarkers,
}

impl Continuation {
    /// `document` is the body's last. `parents` are the objects around its records, and none if it is a record.
    pub(super) fn of(document: &RawValue, parents: &[Parent], layout: &RecordLayout) -> Self {
        let find = |pointer: &str| {
            // The last of JSON Lines is reached as an array's would be.
            let within = pointer.strip_prefix("/-1").filter(|_| parents.is_empty() && !holds_records(document, layout));
            Pointer::new(within.unwrap_or(pointer)).find(document)
        };
        let more = layout.more.as_deref().and_then(find).and_then(json::flag);
        let next = layout.paging.pointer().and_then(|pointer| {
            let value = find(pointer)?;
            // Zero is how some APIs say "none", but a record's own id or time may well be zero.
            let is_zero_cursor = json::text(value) == "0" && (more == Some(true) || names_a_record(pointer));
            (is_zero_cursor || !json::is_blank(value)).then(|| json::text(value).into_owned())
        });
        let mut markers = PageMarkers::default();
        for parent in parents {
            let path: Vec<_> = layout.records.split('/').take(parent.depth + 1).collect();
            markers.gather(parent.value, &path.join("/"), 0);
        }
        Self { next, more, markers }
    }

    /// Whether a line that is no record is there to give the next page.
    pub(super) fn is_trailer(line: &RawValue, layout: &RecordLayout) -> bool {
        let mut pointers = layout.paging.pointer().into_iter().chain(layout.more.as_deref());
        pointers.any(|pointer| Pointer::new(pointer).find(line).is_some())
    }

    pub fn take_total(&mut self) -> Option<Total> {
        self.markers.total.take()
    }

    pub fn has_warnings(&self, layout: &RecordLayout) -> bool {
        self.markers.has_warnings && layout.checks(Check::Warnings)
    }

    /// Whether there is another page, by the rule's flag or else by a usual one.
    pub fn has_more(&self, layout: &RecordLayout) -> Option<bool> {
        let PageMarkers { true_flag, has_false_flag, .. } = &self.markers;
        let guess = (true_flag.is_some() || *has_false_flag).then_some(true_flag.is_some());
        self.more.or(guess.filter(|_| layout.checks(Check::MorePages)))
    }

    /// Why the last page that could be followed, which is the `number`th and has `count` records, is not the last.
    pub fn doubt(&self, layout: &RecordLayout, number: usize, count: usize) -> Option<FetchError> {
        let says = |pointer: &str, remedy: &str| {
            Some(FetchError::new(format!("the origin's response says at {pointer:?} that there is more, but {remedy}")))
        };
        let lost = layout.paging.pointer().map(|pointer| format!("has no next page at {pointer:?}"));
        match (self.has_more(layout), &layout.more, layout.paging.pointer()) {
            (Some(false), ..) => return None,
            (_, Some(flag), _) if self.more.is_some() => {
                return says(flag, &lost.unwrap_or_else(|| self.how_to_page()));
            }
            _ if count == 0 => return None,
            (.., Some(pointer)) if names_a_record(pointer) && self.next.is_none() => {
                return Some(FetchError::new(format!("the origin's last record has no `cursor` at {pointer:?}")));
            }
            _ if !layout.checks(Check::MorePages) => return None,
            _ => {}
        }
        let PageMarkers { true_flag, next_url, next_cursor, cut_short, page_count, .. } = &self.markers;
        let page_count = page_count.as_ref().filter(|_| number == 1);
        let marker = [true_flag, next_url, next_cursor, cut_short].into_iter().flatten().chain(page_count).next()?;
        says(marker, &format!("{}; {}", lost.unwrap_or_else(|| self.how_to_page()), how_to_skip(Check::MorePages)))
    }

    fn how_to_page(&self) -> String {
        let setting = match (&self.markers.next_url, &self.markers.next_cursor) {
            (Some(pointer), _) => format!("next = {pointer:?}"),
            (_, Some(pointer)) => format!("cursor = {pointer:?} and cursor-parameter"),
            _ => "next, or cursor and cursor-parameter".to_owned(),
        };
        format!("the rule cannot ask for it: set {setting}, or page-size")
    }
}

fn names_a_record(pointer: &str) -> bool {
    pointer.split('/').any(|step| step == "-1")
}

/// Whether the document is a bare array of records, rather than a line that is a row.
fn holds_records(document: &RawValue, layout: &RecordLayout) -> bool {
    let time = Pointer::new(&layout.time).find(document);
    json::is_array(document) && time.is_none_or(|time| time.get().starts_with(['[', '{']))
}
