//! Where and how a rule loads its values.

use std::borrow::Cow;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use jiff::tz::TimeZone;
use reqwest::Method;
use reqwest::header::{HeaderName, HeaderValue};
use url::Url;

use super::body_template::{BodyTemplate, Format};
use super::namespace::Section;
use super::range_names;
use super::template::Template;
use super::url_template::UrlTemplate;
use crate::config::document::{Entry, Table, Value};
use crate::config::given::Given;
use crate::config::{Environment, Result, Secret, variables};
use crate::units::Time;

/// The keys that mean nothing without a `url`, in either kind of rule.
pub(super) const KEYS: &[&str] = &["headers", "timeout", "cache-control"];

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// Encoded, this is about the longest URL that the HTTP client sends.
const MAX_CAPTURED_BYTES: usize = 16 * 1024;

#[derive(Debug)]
pub struct Origin {
    /// Names and values are valid in HTTP.
    pub headers: Vec<(String, Secret)>,
    pub timeout: Duration,
    pub cache_control: CacheControl,
    /// The shortest range that a request can name, in nanoseconds. Only a series has one.
    pub resolution: i128,
    method: Method,
    url: UrlTemplate,
    body: Option<BodyTemplate>,
    /// The names that follow the captures in the templates.
    range_names: &'static [&'static str],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheControl {
    /// Only `no-store` and `private` count, unless the rule gives no lifetime.
    Unset,
    Obey,
    Ignore,
}

/// What to send for one name. It has no `Debug`, since it may hold tokens.
#[derive(Clone)]
pub struct OriginRequest {
    pub method: Method,
    pub url: Url,
    pub body: Option<Bytes>,
}

impl Origin {
    pub(super) fn read(
        table: &Table,
        captures: &[String],
        section: Section,
        environment: &Environment,
    ) -> Result<Option<Self>> {
        super::check_needs(table, "url", KEYS)?;
        table.optional("url", |given_url| {
            let range_names = if section == Section::Series { range_names::NAMES.as_slice() } else { &[] };
            let names: Vec<_> = captures.iter().map(String::as_str).chain(range_names.iter().copied()).collect();
            let url = UrlTemplate::parse(&given_url.text, &names, environment).map_err(|why| given_url.error(why))?;
            let mut headers =
                table.entry("headers").map_or(Ok(Vec::new()), |entry| headers(entry, &names, environment))?;
            let body = table.optional("body", |body| {
                let format = Format::of(content_type(&mut headers).expose());
                BodyTemplate::parse(&body.text, &names, format, environment).map_err(|why| body.error(why))
            })?;
            let used = url.uses().chain(body.iter().flat_map(BodyTemplate::uses));
            let bounds: Vec<_> = used.filter(|&index| index >= captures.len()).map(|index| names[index]).collect();
            let origin = Self {
                headers,
                timeout: table.optional("timeout", Given::positive_duration)?.unwrap_or(DEFAULT_TIMEOUT),
                cache_control: table.optional("cache-control", cache_control)?.unwrap_or(CacheControl::Unset),
                resolution: match section {
                    Section::Keys => 0,
                    Section::Series => range_names::resolution(&bounds).map_err(|why| given_url.error(why))?,
                },
                method: method(table)?,
                url,
                body,
                range_names,
            };
            let trial = origin.request(&vec![b"name".as_slice(); captures.len()], Some(&(Time(0)..Time(1))), None);
            trial.map(|_| origin).map_err(|why| given_url.error(why))
        })
    }

    pub(super) fn request(
        &self,
        captures: &[&[u8]],
        range: Option<&Range<Time>>,
        zone: Option<&TimeZone>,
    ) -> Result<OriginRequest, String> {
        if captures.iter().map(|capture| capture.len()).sum::<usize>() > MAX_CAPTURED_BYTES {
            return Err(format!("the name is too long for a URL (over {MAX_CAPTURED_BYTES} bytes)"));
        }
        let mut values: Vec<Cow<[u8]>> = captures.iter().copied().map(Cow::from).collect();
        for name in self.range_names {
            let range = range.ok_or("the URL of a series needs a time range")?;
            values.push(range_names::value(name, range, zone).into_bytes().into());
        }
        Ok(OriginRequest {
            method: self.method.clone(),
            url: self.url.fill(&values)?,
            body: self.body.as_ref().map(|body| body.fill(&values).map(Bytes::from)).transpose()?,
        })
    }

    /// The range that a request for `range` names, which is wider if it is in dates.
    pub fn asked(&self, range: &Range<Time>, zone: Option<&TimeZone>) -> Range<Time> {
        range_names::round_outward(range, self.resolution.max(1), zone)
    }

    /// The method, URL and body, with a placeholder for each name, and without the URL's user and password.
    pub(super) fn outline(&self, captures: usize) -> [String; 3] {
        let names =
            (0..captures).map(|place| place.to_string()).chain(self.range_names.iter().map(|&name| name.into()));
        let placeholders: Vec<_> = names.map(|name| format!("\0{name}\0")).collect();
        let body = self.body.as_ref().and_then(|body| body.fill(&placeholders).ok());
        [self.method.to_string(), self.url.outline(&placeholders), body.unwrap_or_default()]
    }
}

fn cache_control(given: &Given) -> Result<CacheControl> {
    Ok([CacheControl::Obey, CacheControl::Ignore][given.choice(&["obey", "ignore"])?])
}

fn method(table: &Table) -> Result<Method> {
    let given =
        table.optional("method", |given| Ok([Method::GET, Method::POST][given.choice(&["get", "post"])?].clone()))?;
    match (given, table.entry("body")) {
        // Many servers drop a GET's body, and would answer for some other range.
        (Some(Method::GET), Some(body)) => Err(body.error(r#"this needs method = "POST""#)),
        (_, Some(_)) => Ok(Method::POST),
        (given, None) => Ok(given.unwrap_or(Method::GET)),
    }
}

/// Adds JSON's if the rule gives none.
fn content_type(headers: &mut Vec<(String, Secret)>) -> &Secret {
    let position = headers.iter().position(|(name, _)| name.eq_ignore_ascii_case("content-type"));
    let position = position.unwrap_or_else(|| {
        headers.push(("Content-Type".to_owned(), Secret::new("application/json")));
        headers.len() - 1
    });
    &headers[position].1
}

fn headers(entry: &Entry, names: &[&str], environment: &Environment) -> Result<Vec<(String, Secret)>> {
    let Value::Table(table) = &entry.value else {
        return Err(entry.error(r#"write a table, as in { Authorization = "Bearer ${TOKEN}" }"#));
    };
    let headers = table.entries.iter().map(|header| {
        if HeaderName::from_bytes(header.key.as_bytes()).is_err() {
            return Err(entry.error("a header's name holds a space, a colon or another character that HTTP forbids"));
        }
        let given = header.scalar()?;
        if has_placeholder(&given.text, names) {
            return Err(given.error(
                "a header is the same for every name, so a {name} belongs in the URL; \
                 for an environment variable, write ${NAME}",
            ));
        }
        let value = variables::in_header(&given.text, environment).map_err(|problem| given.error(problem))?;
        if HeaderValue::from_bytes(&value).is_err() {
            return Err(given.error("the header's value holds a line break or another control character"));
        }
        Ok((header.key.clone(), Secret::new(value)))
    });
    headers.collect()
}

/// One of the rule's `names` in braces, or any word in braces that is no variable. A GUID's dashes make it no word.
fn has_placeholder(text: &str, names: &[&str]) -> bool {
    let template = Template::parse_with_bare_braces(text);
    let mut holes = template.holes.iter().zip(template.sides());
    holes
        .any(|((name, _), (before, _))| names.contains(&name.as_str()) || !before.ends_with('$') && !name.contains('-'))
}
