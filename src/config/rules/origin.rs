//! Where and how a rule loads its values.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use reqwest::header::{HeaderName, HeaderValue};

use super::url_template::UrlTemplate;
use crate::config::document::{Entry, Table, Value};
use crate::config::given::Given;
use crate::config::{Environment, Result, Secret};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub struct Origin {
    /// Names and values are valid in HTTP.
    pub headers: Vec<(String, Secret)>,
    pub timeout: Duration,
    pub(super) url: UrlTemplate,
}

impl Origin {
    pub(super) fn read(
        table: &Table,
        captures: &[String],
        has_range: bool,
        environment: &Environment,
    ) -> Result<Option<Self>> {
        super::check_needs(table, "url", &["headers", "timeout"])?;
        table.optional("url", |url| {
            Ok(Self {
                url: UrlTemplate::parse(&url.text, captures, has_range).map_err(|problem| url.error(problem))?,
                headers: table.entry("headers").map_or(Ok(Vec::new()), |entry| headers(entry, environment))?,
                timeout: table.optional("timeout", Given::positive_duration)?.unwrap_or(DEFAULT_TIMEOUT),
            })
        })
    }
}

fn headers(entry: &Entry, environment: &Environment) -> Result<Vec<(String, Secret)>> {
    let Value::Table(table) = &entry.value else {
        return Err(entry.error(r#"write a table, as in { Authorization = "Bearer ${TOKEN}" }"#));
    };
    let headers = table.entries.iter().map(|header| {
        if HeaderName::from_bytes(header.key.as_bytes()).is_err() {
            return Err(entry.error("a header's name holds a space, a colon or another character that HTTP forbids"));
        }
        let given = header.scalar()?;
        let value = expand(&given.text, environment).map_err(|problem| given.error(problem))?;
        if HeaderValue::from_bytes(&value).is_err() {
            return Err(given.error("the header's value holds a line break or another control character"));
        }
        Ok((header.key.clone(), Secret::new(value)))
    });
    headers.collect()
}

/// Replaces each `${NAME}`.
fn expand(text: &str, environment: &Environment) -> Result<Vec<u8>, String> {
    let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let mut pieces = text.split("${");
    let mut expanded = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        let reference = piece.split_once('}').filter(|(name, _)| is_name(name));
        let (name, literal) = reference.ok_or("a variable is written as ${NAME}, in letters, digits and _")?;
        // A secret made with `echo` ends in a newline.
        let value = environment.get(OsStr::new(name)).map(|value| value.as_bytes().trim_ascii());
        let value = value.filter(|value| !value.is_empty());
        expanded.extend_from_slice(value.ok_or_else(|| format!("the variable {name} is not set"))?);
        expanded.extend_from_slice(literal.as_bytes());
    }
    Ok(expanded.trim_ascii().to_vec())
}
