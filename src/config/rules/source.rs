//! A digest of what a rule loads. It is stored with what was loaded, so every build must compute the same one.

use serde_json::json;
use sha1::{Digest, Sha1};

use super::layout::{Paging, RecordLayout};
use super::origin::Origin;

const DIGEST_BYTES: usize = 6;

/// The `match` counts because it decides what a name's captures are. What they are called does not.
pub(super) fn digest(pattern: &str, captures: &[String], origin: &Origin, layout: &RecordLayout) -> String {
    let unnamed = captures.iter().fold(pattern.to_owned(), |text, name| text.replace(&format!("{{{name}}}"), "{}"));
    let RecordLayout { records, time, time_unit, time_offset, paging, more, page_size, skipped_checks: _ } = layout;
    let paging = match paging {
        Paging::LinkHeader => vec![],
        Paging::Next { pointer } => vec![pointer],
        Paging::Cursor { pointer, parameter } => vec![pointer, parameter],
    };
    let request = origin.outline(captures.len());
    let parts = json!([unnamed, request, records, time, time_unit.name(), time_offset, paging, more, page_size]);
    hex::encode(&Sha1::digest(parts.to_string())[..DIGEST_BYTES])
}
