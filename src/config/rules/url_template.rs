//! An origin's URL, filled so that a captured name stays within the segment or parameter that the rule gave it.

use std::fmt;

use percent_encoding::{percent_decode, percent_encode};
use url::{Position, Url};

use super::quotes::Quotes;
use super::template::Template;
use crate::config::{Environment, variables};

/// Each proxy in front of a server may decode a path once more.
const MOST_DECODINGS: usize = 3;

pub(super) struct UrlTemplate {
    template: Template<usize>,
    /// For each hole.
    quotes: Vec<Quotes>,
}

impl UrlTemplate {
    /// Errors do not repeat the URL, which may hold a password or a token.
    pub fn parse(text: &str, names: &[&str], environment: &Environment) -> Result<Self, String> {
        let template = Template::parse(&variables::in_url(text.trim(), names, environment)?)?;
        check_literals(&template)?;
        let quotes = template.sides().map(|(before, after)| Quotes::in_parameter(&before, &after)).collect();
        Ok(Self { template: template.bind(names)?, quotes })
    }

    /// The place among the names of each one that is used.
    pub fn uses(&self) -> impl Iterator<Item = usize> {
        self.template.holes.iter().map(|(index, _)| *index)
    }

    /// `values` has one for each name.
    pub fn fill(&self, values: &[impl AsRef<[u8]>]) -> Result<Url, String> {
        self.uses().zip(&self.quotes).try_for_each(|(index, quotes)| quotes.check(values[index].as_ref()))?;
        let encode = |value: &[u8]| percent_encode(value, variables::URL_TEXT).to_string();
        let filled = self.template.fill(&values.iter().map(|value| encode(value.as_ref())).collect::<Vec<_>>());
        let filled = String::from_utf8_lossy(&filled);
        // Checked before parsing, which would resolve them.
        if segments(&filled).any(holds_dot_segment) {
            return Err("the URL would have a `.` or `..` segment once the server has decoded it".to_owned());
        }
        Url::parse(&filled).map_err(|error| format!("the URL is not valid: {error}"))
    }

    /// Without the user and password.
    pub fn outline(&self, placeholders: &[String]) -> String {
        let spell = |url: Url| [url.scheme(), "://", &url[Position::BeforeHost..]].concat();
        self.fill(placeholders).map(spell).unwrap_or_default()
    }
}

fn segments(url: &str) -> impl Iterator<Item = &str> {
    url.split('?').next().unwrap_or_default().split('/').skip(3)
}

/// Encoding does not help: nginx decodes `..%2F` before it resolves the dots, and IIS `..%5C`. Tomcat reads `..;x`
/// as `..`.
fn holds_dot_segment(segment: &str) -> bool {
    let is_separator = |byte: &u8| matches!(byte, b'/' | b'\\');
    let is_dots = |piece: &[u8]| matches!(piece, b"." | b"..") || piece.starts_with(b"..;");
    let decode = |text: &[u8]| percent_decode(text).collect::<Vec<_>>();
    let decoded = decode(segment.as_bytes());
    let dots_alone = is_dots(&decoded);
    let mut decodings = std::iter::successors(Some(decoded), |text| Some(decode(text))).take(MOST_DECODINGS);
    dots_alone || decodings.any(|text| text.iter().any(is_separator) && text.split(is_separator).any(is_dots))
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
