//! The body of a `POST`, filled so that a name stays one piece of text.

use std::borrow::Cow;
use std::cell::RefCell;
use std::fmt;

use percent_encoding::percent_encode;
use serde::de::IgnoredAny;

use super::quotes::Quotes;
use super::template::Template;
use crate::config::{Environment, variables};

/// Holds a variable's place while the template is read, since its value may have braces and quotes.
const VARIABLE: char = '\0';

/// What the rule's `Content-Type` says that the body is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Json,
    Form,
    Other,
}

impl Format {
    pub fn of(content_type: &[u8]) -> Self {
        match String::from_utf8_lossy(content_type).to_ascii_lowercase() {
            name if name.contains("json") => Self::Json,
            name if name.contains("x-www-form-urlencoded") => Self::Form,
            _ => Self::Other,
        }
    }

    /// For a value that follows this text.
    fn escape_after(self, before: &str) -> Escape {
        match self {
            Self::Json if !ends_in_string(before) => Escape::JsonValue,
            Self::Form => Escape::Percent,
            _ => Escape::JsonText,
        }
    }

    fn quotes(self, before: &str, after: &str) -> Quotes {
        match self {
            Self::Json if ends_in_string(before) => Quotes::in_json_string(before, after),
            Self::Json => Quotes::default(),
            Self::Form => Quotes::in_parameter(before, after),
            Self::Other => Quotes::around(before.as_bytes(), after.as_bytes()),
        }
    }
}

#[derive(Clone, Copy)]
enum Escape {
    /// Between the quotes of a JSON string.
    JsonText,
    /// Where JSON expects a value: a number as it is, and anything else as a string.
    JsonValue,
    Percent,
}

pub(super) struct BodyTemplate(Template<Hole>);

struct Hole {
    /// Among the names.
    place: usize,
    escape: Escape,
    quotes: Quotes,
}

impl BodyTemplate {
    /// Errors do not repeat the body, which may hold a token.
    pub fn parse(text: &str, names: &[&str], format: Format, environment: &Environment) -> Result<Self, String> {
        let template = with_variables(text, names, format, environment)?;
        let holes = template.holes.iter().zip(template.sides()).map(|((name, literal), (before, after))| {
            let hint = |problem| format!("{problem}. For literal braces around a word, write {{ {name} }}");
            let place = super::template::place_of(name, names).map_err(hint)?;
            let hole = Hole { place, escape: format.escape_after(&before), quotes: format.quotes(&before, &after) };
            Ok((hole, literal.clone()))
        });
        let body = Self(Template { holes: holes.collect::<Result<_, String>>()?, head: template.head.clone() });
        if format == Format::Json {
            check_json(&body.fill(&vec!["1"; names.len()])?)?;
        }
        Ok(body)
    }

    /// The place among the names of each one that is used.
    pub fn uses(&self) -> impl Iterator<Item = usize> {
        self.0.holes.iter().map(|(hole, _)| hole.place)
    }

    /// `values` has one for each name.
    pub fn fill(&self, values: &[impl AsRef<[u8]>]) -> Result<String, String> {
        let mut filled = self.0.head.clone();
        for (hole, literal) in &self.0.holes {
            let value = values[hole.place].as_ref();
            hole.quotes.check(value)?;
            filled += &hole.escape.apply(value)?;
            filled += literal;
        }
        Ok(filled)
    }
}

/// The template, with each variable's value escaped as a name in its place would be.
fn with_variables(
    text: &str,
    names: &[&str],
    format: Format,
    environment: &Environment,
) -> Result<Template<String>, String> {
    if text.contains(VARIABLE) {
        return Err("the body holds a zero byte".to_owned());
    }
    let values = RefCell::new(Vec::new());
    let text = variables::expand(text, names, environment, |value, before, _| {
        values.borrow_mut().push(format.escape_after(before).apply(value.trim().as_bytes()).map(Cow::into_owned));
        VARIABLE.into()
    })?;
    // People paste JSON as it is, so its braces need not be doubled.
    let mut template = Template::parse(&text).unwrap_or_else(|_| Template::parse_with_bare_braces(&text));
    let mut values = values.into_inner().into_iter();
    for literal in [&mut template.head].into_iter().chain(template.holes.iter_mut().map(|(_, literal)| literal)) {
        while let Some((before, after)) = literal.split_once(VARIABLE)
            && let Some(value) = values.next()
        {
            *literal = [before, &value?, after].concat();
        }
    }
    Ok(template)
}

impl Escape {
    fn apply(self, value: &[u8]) -> Result<Cow<'_, str>, &'static str> {
        let text = || str::from_utf8(value).map_err(|_| "the name is not UTF-8, so a JSON body cannot hold it");
        let quoted = || text().map(|text| serde_json::Value::from(text).to_string());
        let is_number = || value == value.trim_ascii() && serde_json::from_slice::<serde_json::Number>(value).is_ok();
        Ok(match self {
            Self::Percent => percent_encode(value, variables::URL_TEXT).into(),
            Self::JsonValue if is_number() => text()?.into(),
            Self::JsonValue => quoted()?.into(),
            Self::JsonText => quoted().map(|quoted| quoted[1..quoted.len() - 1].to_owned())?.into(),
        })
    }
}

/// Whether JSON is inside a string after `text`.
fn ends_in_string(text: &str) -> bool {
    let mut in_string = false;
    let mut escaped = false;
    for byte in text.bytes() {
        in_string ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
    }
    in_string
}

fn check_json(body: &str) -> Result<(), String> {
    match serde_json::Deserializer::from_str(body).into_iter::<IgnoredAny>().find_map(Result::err) {
        Some(error) => Err(format!("the body is not JSON ({error}); for another format, set a Content-Type header")),
        None => Ok(()),
    }
}

impl fmt::Debug for BodyTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}
