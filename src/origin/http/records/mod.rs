//! Finding the records in one page of a series.
//!
//! A body is one JSON document or several (JSON Lines). Each is either an envelope, which holds arrays of records where
//! the rule says, or a record itself. The hard case is a lone document without such an array and without a JSON Lines
//! content type: it may be a series of one line, or an error sent with status 200, which must not be cached.

mod continuation;
mod markers;
mod suggestions;
mod text;
mod times;
mod totals;

use std::ops::Range;

use bytes::Bytes;
use serde_json::value::RawValue;

pub use self::continuation::Continuation;
use self::markers::ErrorMarker;
pub use self::text::ContentType;
pub use self::times::Fit;
use self::times::Times;
pub use self::totals::{Total, refuse_partial};
use super::FetchError;
use super::json::{self, Pointer, Reached};
use crate::config::{Check, RecordLayout};
use crate::units::Time;

/// The range of one request.
#[derive(Clone)]
pub struct Window {
    /// The records to keep.
    pub wanted: Range<Time>,
    /// What the request says, which is wider if it is in dates.
    pub asked: Range<Time>,
}

impl Window {
    /// Many origins take the end of a range as inclusive.
    fn was_asked_for(&self, time: Time) -> bool {
        (self.asked.start..=self.asked.end).contains(&time)
    }
}

#[derive(Default)]
pub struct Page {
    /// Those that are wanted, each with its own text.
    pub records: Vec<(Time, Bytes)>,
    /// Before any was dropped.
    pub count: usize,
    /// Whether a null stood for records.
    pub had_null: bool,
    pub fit: Fit,
    pub continuation: Continuation,
}

/// `body` is UTF-8.
pub fn parse(body: &Bytes, content: &ContentType, layout: &RecordLayout, window: &Window) -> Result<Page, FetchError> {
    if body.trim_ascii_start().is_empty() && !content.is_lines {
        return Err(refusal("is empty, and its Content-Type is not JSON Lines (application/x-ndjson)"));
    }
    let mut reader = Reader {
        body,
        layout,
        window,
        records: Pointer::new(&layout.records),
        times: Times::new(layout, window),
        page: Page::default(),
    };
    let mut documents = serde_json::Deserializer::from_slice(body).into_iter::<&RawValue>().peekable();
    let mut is_lines = content.is_lines;
    while let Some(document) = documents.next() {
        let document = document.map_err(|error| text::invalid_json(body, &error))?;
        let is_last = documents.peek().is_none();
        is_lines |= !is_last;
        let mut reached = reader.records.find_all(document);
        if reader.is_envelope(document, &reached, is_lines) {
            reader.add_all(&reached)?;
        } else {
            if is_lines { reader.add_line(document) } else { reader.add_lone(document, &reached) }?;
            reached.parents.clear();
        }
        if is_last {
            reader.page.continuation = Continuation::of(document, &reached.parents, layout);
        }
    }
    Ok(Page { fit: reader.times.fit, ..reader.page })
}

fn refusal(cause: impl std::fmt::Display) -> FetchError {
    FetchError::new(format!("the origin's response {cause}"))
}

/// How a rule turns a guess off, for the end of the error that the guess caused.
pub fn how_to_skip(check: Check) -> String {
    format!(r#"if that is wrong, set skip-checks = ["{}"]"#, check.name())
}

struct Reader<'a> {
    body: &'a Bytes,
    layout: &'a RecordLayout,
    window: &'a Window,
    records: Pointer,
    times: Times<'a>,
    page: Page,
}

impl Reader<'_> {
    fn is_envelope(&self, document: &RawValue, reached: &Reached, is_lines: bool) -> bool {
        let holds_records = |&value| self.records.ends_in_star() || json::is_array(value) || json::is_null(value);
        // With the time at `/0`, the line `[1577836800, 5]` is one record and not two.
        let may_be_record = self.layout.records.is_empty() || is_lines && reached.has_null();
        !reached.dead_end && reached.values.iter().all(holds_records) && !(may_be_record && self.times.has(document))
    }

    fn add_all(&mut self, reached: &Reached) -> Result<(), FetchError> {
        self.refuse_errors(reached.parents.iter().map(|parent| parent.value))?;
        self.page.had_null |= reached.has_null();
        for &value in reached.values.iter().filter(|value| !json::is_null(value)) {
            if self.records.ends_in_star() && (!json::is_array(value) || self.times.has(value)) {
                self.add(value)?;
            } else {
                json::try_each_child(value, |_, record| self.add(record))?;
            }
        }
        Ok(())
    }

    /// A log's lines often have an `error` of their own, so only one outside the range can be the origin's.
    fn add_line(&mut self, line: &RawValue) -> Result<(), FetchError> {
        let time = self.times.read(line);
        if !time.as_ref().is_ok_and(|time| self.window.was_asked_for(*time)) {
            if let Some(marker) = self.error_marker(line) {
                return Err(marker.failure(format_args!("record {}", self.page.count + 1)));
            } else if time.is_err() && Continuation::is_trailer(line, self.layout) {
                return Ok(());
            }
        }
        self.add(line)
    }

    /// Errors often carry a timestamp too, so only one within the range makes a lone document a record.
    fn add_lone(&mut self, document: &RawValue, reached: &Reached) -> Result<(), FetchError> {
        let time = self.times.read(document);
        let is_timely = time.as_ref().is_ok_and(|time| self.window.was_asked_for(*time));
        let may_be_its_own = |marker: &ErrorMarker| is_timely && self.layout.records.is_empty() && marker.is_status();
        if let Some(marker) = self.error_marker(document).filter(|marker| !may_be_its_own(marker)) {
            return Err(marker.failure("response"));
        } else if is_timely {
            return self.add(document);
        }
        self.refuse_errors(reached.parents.iter().map(|parent| parent.value))?;
        let remedy = suggestions::records(document).or_else(|| self.times.remedy(document)).unwrap_or_default();
        Err(refusal(match &self.layout.records[..] {
            "" => {
                let cause = time.err().unwrap_or_else(|| "it is outside the range".to_owned());
                let at = &self.layout.time;
                format!("is neither an array of records nor one record with a usable time at {at:?}: {cause}{remedy}")
            }
            pointer => format!("has no array of records at {pointer:?}{remedy}"),
        }))
    }

    fn add(&mut self, record: &RawValue) -> Result<(), FetchError> {
        self.page.count += 1;
        let time = self.times.note(record).map_err(|cause| {
            let number = self.page.count;
            let at = &self.layout.time;
            let remedy = self.times.remedy(record).unwrap_or_default();
            FetchError::new(format!("the origin's record {number} has no usable time at {at:?}: {cause}{remedy}"))
        })?;
        if self.window.wanted.contains(&time) {
            self.page.records.push((time, self.body.slice_ref(record.get().as_bytes())));
        }
        Ok(())
    }

    fn error_marker(&self, object: &RawValue) -> Option<ErrorMarker> {
        self.layout.checks(Check::ErrorMarkers).then(|| ErrorMarker::find(object))?
    }

    fn refuse_errors<'v>(&self, mut objects: impl Iterator<Item = &'v RawValue>) -> Result<(), FetchError> {
        objects.find_map(|object| self.error_marker(object)).map_or(Ok(()), |marker| Err(marker.failure("response")))
    }
}
