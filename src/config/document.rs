//! The TOML file as tables whose keys and values remember their lines.

use std::fmt::Display;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{nearest, position};
use super::given::Given;
use super::{ConfigError, Result};

/// An error lists the keys of a section, but not all the settings.
const MOST_LISTED: usize = 40;

#[derive(Default)]
pub(super) struct Table {
    /// `file:line`.
    position: String,
    pub entries: Vec<Entry>,
}

pub(super) struct Entry {
    /// As written.
    pub key: String,
    position: String,
    pub value: Value,
}

pub(super) enum Value {
    /// A string, number, boolean or date, as text: `8` and `"8"` mean the same.
    Scalar(Given),
    List(Vec<Value>),
    Table(Table),
}

impl Table {
    pub fn read(file: &Given) -> Result<Self> {
        let source = Source { path: &file.path(), text: &file.file_text()? };
        let root = DeTable::parse(source.text).map_err(|error| source.syntax_error(&error))?;
        Ok(source.table(root.get_ref(), 0))
    }

    pub fn error(&self, problem: impl Display) -> ConfigError {
        ConfigError::at(&self.position, problem)
    }

    /// Refuses any other key, and two spellings of one.
    pub fn allow_only(&self, what: &str, names: &[&str]) -> Result<()> {
        for (index, entry) in self.entries.iter().enumerate() {
            let name = entry.name();
            if !names.contains(&name.as_str()) {
                let hint = match nearest(&name, names.iter().copied()) {
                    Some(nearest) => format!("the nearest is `{nearest}`"),
                    None if names.len() > MOST_LISTED => "see --help".to_owned(),
                    None => format!("the choices are {}", names.join(", ")),
                };
                return Err(entry.error(format_args!("unknown {what}; {hint}")));
            }
            if self.entries[..index].iter().any(|earlier| earlier.name() == name) {
                return Err(entry.error(format_args!("`{name}` is given twice")));
            }
        }
        Ok(())
    }

    pub fn entry(&self, name: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.name() == name)
    }

    pub fn optional<T>(&self, name: &str, read: impl FnOnce(&Given) -> Result<T>) -> Result<Option<T>> {
        self.entry(name).map(|entry| read(entry.scalar()?)).transpose()
    }

    pub fn required(&self, name: &str) -> Result<&Given> {
        self.entry(name).ok_or_else(|| self.error(format_args!("`{name}` is missing")))?.scalar()
    }

    pub fn list(&self, name: &str) -> Result<Vec<&Given>> {
        self.entry(name).map_or(Ok(Vec::new()), Entry::scalars)
    }

    /// Whether any value, at any depth, holds `text`.
    pub fn mentions(&self, text: &str) -> bool {
        self.entries.iter().any(|entry| entry.value.mentions(text))
    }

    /// The `[[name]]` sections.
    pub fn sections(&self, name: &str) -> Result<Vec<&Table>> {
        let Some(entry) = self.entry(name) else { return Ok(Vec::new()) };
        let tables = entry.items().iter().map(|item| match item {
            Value::Table(table) => Ok(table),
            _ => Err(entry.error(format_args!("write this as a [[{name}]] section"))),
        });
        tables.collect()
    }
}

impl Value {
    fn mentions(&self, text: &str) -> bool {
        match self {
            Self::Scalar(given) => given.text.contains(text),
            Self::List(items) => items.iter().any(|item| item.mentions(text)),
            Self::Table(table) => table.mentions(text),
        }
    }
}

impl Entry {
    /// The key in the catalog's spelling.
    pub fn name(&self) -> String {
        self.key.to_lowercase().replace('_', "-")
    }

    pub fn error(&self, problem: impl Display) -> ConfigError {
        ConfigError::at(format_args!("{}: {}", self.position, self.key), problem)
    }

    pub fn scalar(&self) -> Result<&Given> {
        match &self.value {
            Value::Scalar(given) => Ok(given),
            _ => Err(self.error("this takes one value, not an array or a table")),
        }
    }

    pub fn scalars(&self) -> Result<Vec<&Given>> {
        let scalars = self.items().iter().map(|item| match item {
            Value::Scalar(given) => Ok(given),
            _ => Err(self.error("this takes a string or an array of strings")),
        });
        scalars.collect()
    }

    /// A lone value counts as a list of one.
    fn items(&self) -> &[Value] {
        match &self.value {
            Value::List(items) => items,
            lone => std::slice::from_ref(lone),
        }
    }
}

struct Source<'a> {
    path: &'a Path,
    text: &'a str,
}

impl Source<'_> {
    fn position(&self, offset: usize) -> String {
        position(self.path, &self.text.as_bytes()[..offset.min(self.text.len())])
    }

    /// The parser's own report quotes the line, which may hold a password.
    fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let offset = self.text.floor_char_boundary(error.span().map_or(0, |span| span.start));
        let line = self.text[self.text[..offset].rfind('\n').map_or(0, |end| end + 1)..].lines().next();
        let hint = match line.unwrap_or_default() {
            line if line.starts_with("```") => "; remove this Markdown fence",
            line if line.contains(['\u{a0}', '\u{200b}', '“', '”', '‘', '’']) => {
                "; the line holds a curly quote or a special space, so type it again"
            }
            _ => "",
        };
        ConfigError::at(self.position(offset), format_args!("{}{hint}", error.message()))
    }

    fn table(&self, table: &DeTable, offset: usize) -> Table {
        let mut pairs: Vec<_> = table.iter().collect();
        pairs.sort_by_key(|(key, _)| key.span().start);
        let entries = pairs.into_iter().map(|(key, value)| Entry {
            key: key.get_ref().to_string(),
            position: self.position(key.span().start),
            value: self.value(key.get_ref(), value),
        });
        Table { position: self.position(offset), entries: entries.collect() }
    }

    fn value(&self, key: &str, value: &Spanned<DeValue>) -> Value {
        let text = match value.get_ref() {
            DeValue::Array(items) => return Value::List(items.iter().map(|item| self.value(key, item)).collect()),
            DeValue::Table(table) => return Value::Table(self.table(table, value.span().start)),
            DeValue::String(text) => text.as_ref(),
            _ => &self.text[value.span()],
        };
        Value::Scalar(Given {
            text: text.to_owned(),
            place: format!("{}: {key}", self.position(value.span().start)),
            folder: self.path.parent().map(Path::to_owned).unwrap_or_default(),
        })
    }
}
