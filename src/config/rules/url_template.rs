//! An origin's URL, filled so that a captured name stays within the segment or parameter that the rule gave it.

use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use url::Url;

use super::template::Template;
use crate::units::Time;

/// What a series' URL can use besides its captures.
pub(super) const RANGE_NAMES: [&str; 4] = ["start", "end", "start_rfc3339", "end_rfc3339"];

/// All but RFC 3986's unreserved characters.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// Encoded, this is about the longest URL that the HTTP client sends.
const MAX_CAPTURED_BYTES: usize = 16 * 1024;

pub(super) struct UrlTemplate {
    template: Template<usize>,
    has_range: bool,
}

impl UrlTemplate {
    /// Errors do not repeat the URL, which may hold a password or a token.
    pub fn parse(text: &str, captures: &[String], has_range: bool) -> Result<Self, String> {
        let template = Template::parse(text.trim())?;
        check_literals(&template)?;
        let uses = |bound: &str| template.holes.iter().any(|(name, _)| name.trim_end_matches("_rfc3339") == bound);
        let missing_bound = ["start", "end"].into_iter().find(|bound| has_range && !uses(bound));

        let range_names = if has_range { RANGE_NAMES.as_slice() } else { &[] };
        let names: Vec<_> = captures.iter().map(String::as_str).chain(range_names.iter().copied()).collect();
        let url = Self { template: template.bind(&names)?, has_range };
        if let Some(bound) = missing_bound {
            return Err(format!("the URL of a series needs {{{bound}}} or {{{bound}_rfc3339}}"));
        }
        url.fill(&vec![b"name".as_slice(); captures.len()], Some((0, 1)))?;
        Ok(url)
    }

    pub fn fill(&self, captures: &[&[u8]], range: Option<(i64, i64)>) -> Result<Url, String> {
        if captures.iter().map(|capture| capture.len()).sum::<usize>() > MAX_CAPTURED_BYTES {
            return Err(format!("the name is too long for a URL (over {MAX_CAPTURED_BYTES} bytes)"));
        }
        let encode = |value: &[u8]| percent_encode(value, ENCODED).to_string();
        let mut values: Vec<_> = captures.iter().map(|capture| encode(capture)).collect();
        if self.has_range {
            let (start, end) = range.ok_or("the URL of a series needs a time range")?;
            values.extend([start, end].map(|bound| bound.to_string()));
            values.extend([start, end].map(|bound| encode(Time::from_seconds(bound).rfc3339().as_bytes())));
        }
        let filled = self.template.fill(&values);
        let filled = String::from_utf8_lossy(&filled);

        // Checked before parsing, which would resolve them. Encoding does not help: `%2e` counts as a dot too.
        let mut segments = filled.split('?').next().unwrap_or_default().split('/');
        if segments.any(|segment| matches!(&*percent_decode_str(segment).decode_utf8_lossy(), "." | "..")) {
            return Err("the URL would have a `.` or `..` segment".to_owned());
        }
        Url::parse(&filled).map_err(|error| format!("the URL is not valid: {error}"))
    }
}

/// Refuses the templates in which even an encoded name could change the URL's structure.
fn check_literals(template: &Template<String>) -> Result<(), &'static str> {
    let is_http = |scheme: &str| ["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
    let (_, rest) = (template.head.split_once("://").filter(|(scheme, _)| is_http(scheme)))
        .ok_or("the URL must start with http:// or https://")?;
    match rest.find(['/', '?']) {
        Some(0) => return Err("the URL has no host"),
        None if !template.holes.is_empty() => {
            return Err("a {name} may be in the URL's path or query, but not in its host, port or credentials");
        }
        _ => {}
    }
    let literals = std::iter::once(&template.head).chain(template.holes.iter().map(|(_, literal)| literal));
    for literal in literals {
        if literal.contains(|c: char| c.is_control() || "\\#".contains(c)) {
            return Err("the URL holds a #, a backslash or a control character; percent-encode it");
        }
        if literal.bytes().rev().take(2).any(|byte| byte == b'%') {
            return Err("the URL holds an unfinished % escape; a literal % is %25");
        }
    }
    Ok(())
}

impl fmt::Debug for UrlTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}
