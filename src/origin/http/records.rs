//! Finding the records in a body.
//!
//! A body is one JSON document or several (JSON Lines). Each either holds an array of records where the rule says, or
//! is a record itself. The hard case is a lone document without that array and without a JSON Lines content type: it
//! may be a series of one line, or an error sent with status 200, which must not be cached as an empty range.

use std::ops::Range;

use bytes::Bytes;
use reqwest::header::{CONTENT_TYPE, HeaderMap};
use serde_json::value::RawValue;

use super::FetchError;
use super::json::{self, Pointer};
use crate::config::{RecordLayout, TimeUnit};
use crate::units::Time;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Whether the content type is one of the many names of JSON Lines, such as `application/x-ndjson`.
pub fn declares_lines(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let media_type = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    ["ndjson", "jsonl", "jsonlines", "json-lines", "ldjson"].iter().any(|name| media_type.ends_with(name))
}

/// The records within `range`, as slices of `body`.
pub fn parse(
    body: &Bytes,
    declared_lines: bool,
    layout: &RecordLayout,
    range: &Range<Time>,
) -> Result<Vec<(Time, Bytes)>, FetchError> {
    let text = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
    if text.trim_ascii_start().is_empty() && !declared_lines {
        return Err(refusal("is empty, and its Content-Type is not JSON Lines (application/x-ndjson)"));
    }
    let (array, time) = (Pointer::new(&layout.records), Pointer::new(&layout.time));
    let mut reader = Reader { body, layout, range, array, time, seen: 0, kept: Vec::new() };
    let mut documents = serde_json::Deserializer::from_slice(text).into_iter::<&RawValue>().peekable();
    let mut lines = declared_lines;
    while let Some(document) = documents.next() {
        let document = document.map_err(|error| invalid_json(text, &error))?;
        lines |= documents.peek().is_some();
        match reader.array_in(document) {
            Some(array) => reader.add_all(array, document)?,
            None if lines => reader.add(document)?,
            None => reader.add_lone(document)?,
        }
    }
    Ok(reader.kept)
}

fn refusal(cause: impl std::fmt::Display) -> FetchError {
    FetchError::new(format!("the origin's response {cause}"))
}

fn invalid_json(text: &[u8], error: &serde_json::Error) -> FetchError {
    // serde_json calls a number that is cut after its sign, point or `e` a syntax error.
    let last_line = text.rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
    let at_end = (error.line(), error.column()) == (memchr::memchr_iter(b'\n', text).count() + 1, last_line.len());
    let cut_off = error.is_eof() || (at_end && matches!(text.last(), Some(b'-' | b'+' | b'.' | b'e' | b'E')));
    refusal(format_args!("{}: {error}", if cut_off { "was cut off" } else { "is not valid JSON" }))
}

struct Reader<'a> {
    body: &'a Bytes,
    layout: &'a RecordLayout,
    range: &'a Range<Time>,
    array: Pointer,
    time: Pointer,
    seen: usize,
    kept: Vec<(Time, Bytes)>,
}

impl<'a> Reader<'a> {
    fn array_in(&self, document: &'a RawValue) -> Option<&'a RawValue> {
        // With the time at `/0`, the line `[1577836800, 5]` is one record and not two.
        let is_row = || self.layout.records.is_empty() && self.time_of(document).is_ok();
        self.array.find(document).filter(|&array| json::is_array(array) && !is_row())
    }

    fn add_all(&mut self, array: &RawValue, document: &RawValue) -> Result<(), FetchError> {
        if json::is_blank(array) {
            return refuse_error_object(document);
        }
        let mut result = Ok(());
        json::for_each_child(array, |_, record| {
            if result.is_ok() {
                result = self.add(record);
            }
        });
        result
    }

    /// Errors often carry a timestamp too, so only one within the range makes a lone document a record.
    fn add_lone(&mut self, document: &RawValue) -> Result<(), FetchError> {
        refuse_error_object(document)?;
        // Many origins take the end of a range as inclusive.
        let asked_for = |time| (self.range.start..=self.range.end).contains(&time);
        let array_is_null = self.array.find(document).is_some_and(|array| array.get() == "null");
        if !array_is_null && self.time_of(document).is_ok_and(asked_for) {
            return self.add(document);
        }
        Err(refusal(match &self.layout.records[..] {
            "" => {
                let cause = self.time_of(document).err().unwrap_or_else(|| "it is outside the range".to_owned());
                let pointer = &self.layout.time;
                format!("is neither an array of records nor one record with a usable time at {pointer:?}: {cause}")
            }
            pointer => format!("has no array of records at {pointer:?}"),
        }))
    }

    fn add(&mut self, record: &RawValue) -> Result<(), FetchError> {
        self.seen += 1;
        let time = self.time_of(record).map_err(|cause| {
            let (number, pointer) = (self.seen, &self.layout.time);
            FetchError::new(format!("the origin's record {number} has no usable time at {pointer:?}: {cause}"))
        })?;
        if self.range.contains(&time) {
            self.kept.push((time, self.body.slice_ref(record.get().as_bytes())));
        }
        Ok(())
    }

    fn time_of(&self, record: &RawValue) -> Result<Time, String> {
        let value = self.time.find(record).ok_or("it is missing")?;
        let unit_places = match self.layout.time_unit {
            TimeUnit::Seconds => 9,
            TimeUnit::Millis => 6,
            TimeUnit::Micros => 3,
            TimeUnit::Nanos => 0,
        };
        let text = json::string(value).unwrap_or(value.get().into());
        Time::parse_in(text.as_bytes(), unit_places).map_err(|error| error.to_string())
    }
}

fn refuse_error_object(document: &RawValue) -> Result<(), FetchError> {
    let is_set = |name: &&str| json::child(document, name).is_some_and(|value| !json::is_blank(value));
    match ["error", "errors"].into_iter().find(is_set) {
        Some(name) => Err(refusal(format_args!("reports an error in its {name:?} member instead of records"))),
        None => Ok(()),
    }
}
