//! Finding the next page in `Link` headers (RFC 8288).

use reqwest::header::{HeaderMap, LINK};
use url::Url;

use super::FetchError;

/// The first link whose relation is `next`, resolved against the page that gave it.
pub fn next(headers: &HeaderMap, page: &Url) -> Result<Option<Url>, FetchError> {
    let malformed = || FetchError::new("the origin's Link header is malformed, so its next page cannot be found");
    for header in headers.get_all(LINK) {
        let header = String::from_utf8_lossy(header.as_bytes());
        // A malformed header matters only if it may hide a page.
        if !header.to_ascii_lowercase().contains("next") {
            continue;
        }
        let mut rest = header.trim_start_matches(is_separator);
        while !rest.is_empty() {
            let link = rest.strip_prefix('<').and_then(|link| link.split_once('>'));
            let (target, after) = link.ok_or_else(malformed)?;
            let (relations, after) = split_parameters(after).ok_or_else(malformed)?;
            if relations.split([' ', '\t', '\'', ',']).any(|relation| relation.eq_ignore_ascii_case("next")) {
                return page.join(target).map(Some).map_err(|_| malformed());
            }
            rest = after.trim_start_matches(is_separator);
        }
    }
    Ok(None)
}

fn is_separator(character: char) -> bool {
    matches!(character, ',' | ' ' | '\t')
}

/// Reads one link's `; name=value` pairs, and gives the value of `rel` and the text after them.
fn split_parameters(mut text: &str) -> Option<(&str, &str)> {
    let mut relations = None;
    while let Some(parameter) = text.trim_start().strip_prefix(';') {
        let (name, rest) = split_before(parameter, &['=', ';', ',']);
        text = rest;
        if let Some(rest) = rest.strip_prefix('=') {
            let (value, rest) = split_value(rest.trim_start())?;
            if name.trim().eq_ignore_ascii_case("rel") {
                relations.get_or_insert(value);
            }
            text = rest;
        }
    }
    Some((relations.unwrap_or_default(), text))
}

fn split_value(text: &str) -> Option<(&str, &str)> {
    let Some(quoted) = text.strip_prefix('"') else { return Some(split_before(text, &[';', ',', '<'])) };
    let mut escaped = false;
    quoted.split_once(|character| {
        let closes = character == '"' && !escaped;
        escaped = character == '\\' && !escaped;
        closes
    })
}

fn split_before<'a>(text: &'a str, ends: &[char]) -> (&'a str, &'a str) {
    text.split_at(text.find(ends).unwrap_or(text.len()))
}
