//! `[follow.tables]`: names as people type them, and tags with `{column}` holes.

use crate::config::Result;
use crate::config::document::{Entry, Table, Value};
use crate::config::given::Given;
use crate::config::rules::Template;

#[derive(Clone, Debug)]
pub struct FollowedTable {
    /// As written.
    pub label: String,
    pub schema: Option<SqlName>,
    pub name: SqlName,
    pub tags: Vec<TagTemplate>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Invalidate,
    Outdate,
}

const EFFECTS: [(&str, Effect); 2] = [("invalidate", Effect::Invalidate), ("outdate", Effect::Outdate)];

#[derive(Clone, Debug)]
pub struct TagTemplate {
    pub effect: Effect,
    /// As written.
    pub text: String,
    pub head: String,
    /// Each column, with the text after it.
    pub holes: Vec<(SqlName, String)>,
}

/// What a name may be in Postgres, best first. ORMs keep capitals, and SQL without quotes folds them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SqlName(pub Vec<String>);

impl SqlName {
    fn new(text: &str) -> Self {
        match text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(quoted) => Self(vec![quoted.replace("\"\"", "\"")]),
            None => Self(vec![text.to_owned(), text.to_ascii_lowercase()]),
        }
    }

    pub fn text(&self) -> &str {
        &self.0[0]
    }

    /// The item that it names, with its position.
    pub fn find<'a, T>(&self, items: &'a [T], name_of: fn(&T) -> &str) -> Option<(usize, &'a T)> {
        self.0.iter().find_map(|spelling| items.iter().enumerate().find(|(_, item)| name_of(item) == spelling))
    }
}

pub(super) fn read(section: &Table) -> Result<Vec<FollowedTable>> {
    let mut tables = Vec::new();
    for entry in section.entry("tables").map(fields).transpose()?.map_or(&[][..], |all| &all.entries) {
        // Without quotes, TOML reads `sales.prices` as a table within a table.
        let inner = &fields(entry)?.entries;
        if !inner.is_empty() && inner.iter().all(|entry| matches!(entry.value, Value::Table(_))) {
            for table in inner {
                tables.push(FollowedTable::read(format!("{}.{}", entry.key, table.key), table)?);
            }
        } else {
            tables.push(FollowedTable::read(entry.key.clone(), entry)?);
        }
    }
    if tables.is_empty() {
        return Err(section.error("[[follow]] needs [follow.tables], with a line for each table"));
    }
    Ok(tables)
}

fn fields(entry: &Entry) -> Result<&Table> {
    match &entry.value {
        Value::Table(table) => Ok(table),
        _ => Err(entry.error(
            "under [follow.tables], each line is like products = { invalidate = [\"product:{id}\"] }; \
             other keys go above it",
        )),
    }
}

impl FollowedTable {
    fn read(label: String, entry: &Entry) -> Result<Self> {
        let fields = fields(entry)?;
        fields.allow_only("key of a followed table", &EFFECTS.map(|(key, _)| key))?;
        let mut tags = Vec::new();
        for (key, effect) in EFFECTS {
            for given in fields.list(key)? {
                tags.push(TagTemplate::read(given, effect)?);
            }
        }
        if tags.is_empty() {
            return Err(entry.error("give this table a tag, in `invalidate` or `outdate`"));
        }
        let mut is_quoted = false;
        let parts = label.split(|character| {
            is_quoted ^= character == '"';
            character == '.' && !is_quoted
        });
        let mut parts: Vec<_> = parts.map(|part| SqlName::new(part.trim())).collect();
        let is_valid = parts.iter().all(|part| !part.text().is_empty()) && !label.contains(char::is_control);
        match (parts.pop(), parts.pop()) {
            (Some(name), schema) if is_valid && !is_quoted && parts.is_empty() => {
                Ok(Self { label, schema, name, tags })
            }
            _ => {
                Err(entry.error("a table is `name` or `schema.name`, with double quotes around a part that has a dot"))
            }
        }
    }

    /// Those that its tags name.
    pub fn columns(&self) -> impl Iterator<Item = &SqlName> {
        self.tags.iter().flat_map(|tag| &tag.holes).map(|(column, _)| column)
    }

    pub fn describe(&self) -> String {
        let list = |(key, effect): (&str, Effect)| {
            let texts: Vec<_> = self.tags.iter().filter(|tag| tag.effect == effect).map(|tag| &*tag.text).collect();
            (!texts.is_empty()).then(|| (key.to_owned(), texts.into()))
        };
        let lists = toml::Value::Table(EFFECTS.into_iter().filter_map(list).collect());
        format!("{} = {lists}", toml::Value::from(self.label.as_str()))
    }
}

impl TagTemplate {
    fn read(given: &Given, effect: Effect) -> Result<Self> {
        if given.text.is_empty() {
            return Err(given.error("a tag cannot be empty"));
        }
        let Template { head, holes } =
            Template::parse_without_variables(&given.text).map_err(|problem| given.error(problem))?;
        let holes = holes.into_iter().map(|(column, after)| (SqlName::new(&column), after)).collect();
        Ok(Self { effect, text: given.text.clone(), head, holes })
    }
}
