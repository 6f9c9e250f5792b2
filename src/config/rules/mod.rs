//! The file's rules: namespaces of keys and series, warm jobs and the operator's own commands.

mod body_template;
mod commands;
mod index;
mod keys;
mod layout;
mod namespace;
mod origin;
mod pattern;
mod quotes;
mod range_names;
mod series;
mod source;
mod template;
mod url_template;
mod warm;

use std::sync::Arc;
use std::time::Duration;

pub use commands::CustomCommand;
pub use keys::KeyRule;
pub use layout::{Check, Paging, RecordLayout, TimeUnit};
pub use namespace::{Namespace, RuleLabel, Section};
pub use origin::{CacheControl, Origin, OriginRequest};
pub use series::{Lifetime, SeriesRule};
pub(super) use template::{Template, mask};
pub use warm::{WarmJob, WarmRange};

use super::document::Table;
use super::layers::file_settings;
use super::{Environment, Result};
use index::Index;

pub(super) const SECTIONS: [&str; 4] = ["keys", "series", "warm", "commands"];

#[derive(Debug, Default)]
pub struct Rules {
    pub warm: Vec<WarmJob>,
    pub commands: Vec<CustomCommand>,
    keys: Index<Arc<KeyRule>>,
    series: Index<Arc<SeriesRule>>,
    has_guards: bool,
}

impl Rules {
    /// The first `[[keys]]` rule that matches.
    pub fn key_rule(&self, key: &[u8]) -> Option<&Arc<KeyRule>> {
        self.keys.first_match(key)
    }

    /// Whether any `[[keys]]` rule has a `guard`.
    pub fn has_guards(&self) -> bool {
        self.has_guards
    }

    /// The `guard` of the first `[[keys]]` rule that matches.
    pub fn guard_of(&self, key: &[u8]) -> Option<Duration> {
        self.key_rule(key)?.guard
    }

    /// The first `[[series]]` rule that matches.
    pub fn series_rule(&self, series: &[u8]) -> Option<&Arc<SeriesRule>> {
        self.series.first_match(series)
    }

    pub(super) fn read(file: &Table, environment: &Environment, reserved: &dyn Fn(&str) -> bool) -> Result<Self> {
        let (key_tables, series_tables) = (file.sections("keys")?, file.sections("series")?);
        let keys = key_tables.iter().map(|table| KeyRule::read(table, environment).map(Arc::new));
        let series = series_tables.iter().map(|table| SeriesRule::read(table, environment).map(Arc::new));
        let keys = keys.collect::<Result<Vec<_>>>()?;
        let mut rules = Self {
            has_guards: keys.iter().any(|rule| rule.guard.is_some()),
            keys: index(keys, &key_tables, |rule| &rule.namespace)?,
            series: index(series.collect::<Result<_>>()?, &series_tables, |rule| &rule.namespace)?,
            commands: commands::read(&file.sections("commands")?, reserved)?,
            warm: Vec::new(),
        };
        rules.warm = warm::read(&file.sections("warm")?, &rules)?;
        Ok(rules)
    }
}

/// Refuses a rule that can never apply, because earlier ones take all its names.
fn index<Rule>(
    rules: Vec<Arc<Rule>>,
    tables: &[&Table],
    namespace: fn(&Rule) -> &Namespace,
) -> Result<Index<Arc<Rule>>> {
    let index = Index::new(rules.clone(), |rule| &namespace(rule).pattern);
    for (rule, table) in rules.iter().zip(tables) {
        let witnesses = namespace(rule).pattern.witnesses();
        let earlier = witnesses.iter().map(|name| index.first_match(name).filter(|first| !Arc::ptr_eq(first, rule)));
        if let Some([.., earlier]) = earlier.collect::<Option<Vec<_>>>().as_deref() {
            return Err(table.required("match")?.error(format_args!(
                "this rule never applies, since `{}` comes first and only the first match counts; \
                 move it above that rule, or merge the two",
                namespace(earlier).label.text
            )));
        }
    }
    Ok(index)
}

/// Refuses a key that is in none of the `groups`.
pub(super) fn check_keys(table: &Table, section: &str, groups: &[&[&str]]) -> Result<()> {
    let keys = groups.concat();
    // In TOML, a setting written below a section becomes part of it.
    let mut settings = file_settings().filter(|setting| !keys.contains(&setting.name));
    if let Some(entry) = settings.find_map(|setting| table.entry(setting.name)) {
        return Err(entry.error(format_args!("this setting is inside [[{section}]]; move it above the first section")));
    }
    table.allow_only(&format!("key in [[{section}]]"), &keys)
}

/// Refuses keys that mean nothing without `needed`.
fn check_needs(table: &Table, needed: &str, keys: &[&str]) -> Result<()> {
    match keys.iter().find_map(|key| table.entry(key)) {
        Some(entry) if table.entry(needed).is_none() => Err(entry.error(format_args!("this needs `{needed}`"))),
        _ => Ok(()),
    }
}
