//! Flags over variables over the file over defaults.

use std::collections::BTreeMap;

use super::catalog::{self, Kind, Setting};
use super::document::Table;
use super::given::Given;
use super::{Environment, Result, Secret, environment, follow, rules, slips, variables};

/// The values from one source, by setting name.
pub(super) type Layer = BTreeMap<&'static str, Vec<Given>>;

pub(super) struct Layers {
    /// Strongest first.
    layers: Vec<Layer>,
    /// Empty when there is no file.
    pub file: Table,
}

impl Layers {
    pub fn gather(flags: Layer, environment: &Environment) -> Result<Self> {
        let layers = vec![flags, environment::layer(environment, environment::PREFIX)?];
        let mut all = Self { layers, file: Table::default() };
        if let Some(path) = all.optional(catalog::CONFIG) {
            all.file = Table::read(path)?;
            all.layers.push(from_file(&all.file, environment)?);
        }
        all.layers.push(environment::layer(environment, environment::DEFAULT_PREFIX)?);
        slips::refuse(&all.layers, &all.file, environment)?;
        all.layers.push(defaults());
        Ok(all)
    }

    pub fn list(&self, setting: &Setting) -> &[Given] {
        self.layers.iter().find_map(|layer| layer.get(setting.name)).map_or(&[], Vec::as_slice)
    }

    /// An empty value unsets what a weaker source gave.
    pub fn optional(&self, setting: &Setting) -> Option<&Given> {
        self.list(setting).last().filter(|given| !given.text.is_empty())
    }

    /// For a setting that has a default.
    pub fn value(&self, setting: &Setting) -> &Given {
        &self.list(setting)[0]
    }

    pub fn count(&self, setting: &Setting) -> Result<usize> {
        let Kind::Count(least, greatest) = setting.kind else { unreachable!("{} is not a count", setting.name) };
        self.value(setting).count(least..=greatest)
    }

    pub fn size(&self, setting: &Setting) -> Result<u64> {
        let given = self.value(setting);
        match setting.kind {
            Kind::SizeOrZero(_) if given.size(0)? == 0 => Ok(0),
            Kind::Size(least) | Kind::SizeOrZero(least) => given.size(least),
            _ => unreachable!("{} is not a size", setting.name),
        }
    }

    pub fn choice(&self, setting: &Setting) -> Result<&'static str> {
        let Kind::Choice(words) = setting.kind else { unreachable!("{} is not a choice", setting.name) };
        Ok(words[self.value(setting).choice(words)?])
    }

    /// A password given as text or as a file, with where it was given. The stronger source decides which.
    pub fn secret(&self, text: &Setting, file: &Setting) -> Result<Option<(Secret, &Given)>> {
        let Some(layer) = self.strongest_of(text, file) else { return Ok(None) };
        let given = |setting: &Setting| layer.get(setting.name)?.last().filter(|given| !given.text.is_empty());
        match (given(text), given(file)) {
            (Some(_), Some(path)) => Err(path.error(format_args!("give this or `{}`, not both", text.name))),
            (Some(given), None) => Ok(Some((Secret::new(given.text.as_str()), given))),
            (None, Some(path)) => Ok(Some((path.file_secret()?, path))),
            (None, None) => Ok(None),
        }
    }

    /// The file that `secret` reads, if it reads one.
    pub fn secret_file(&self, text: &Setting, file: &Setting) -> Option<&Given> {
        self.strongest_of(text, file)?.get(file.name)?.last().filter(|given| !given.text.is_empty())
    }

    fn strongest_of(&self, one: &Setting, other: &Setting) -> Option<&Layer> {
        self.layers.iter().find(|layer| layer.contains_key(one.name) || layer.contains_key(other.name))
    }
}

/// The settings that a file can hold.
pub(super) fn file_settings() -> impl Iterator<Item = &'static Setting> {
    catalog::ALL.iter().copied().filter(|setting| setting.name != catalog::CONFIG.name)
}

fn from_file(file: &Table, environment: &Environment) -> Result<Layer> {
    let names: Vec<_> =
        file_settings().map(|setting| setting.name).chain(rules::SECTIONS).chain([follow::SECTION]).collect();
    file.allow_only("setting", &names)?;
    let mut layer = Layer::new();
    for setting in file_settings() {
        if let Some(entry) = file.entry(setting.name) {
            let values = if setting.repeats() { entry.scalars()? } else { vec![entry.scalar()?] };
            layer.insert(
                setting.name,
                values.into_iter().map(|given| expand(setting, given, environment)).collect::<Result<_>>()?,
            );
        }
    }
    Ok(layer)
}

fn expand(setting: &Setting, given: &Given, environment: &Environment) -> Result<Given> {
    let text = match setting.kind {
        Kind::BackendUrl => variables::in_url(&given.text, &[], environment),
        _ => variables::expand(&given.text, &[], environment, |value, _, _| value.to_owned()),
    };
    Ok(Given { text: text.map_err(|problem| given.error(problem))?, ..given.clone() })
}

fn defaults() -> Layer {
    let threads = std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(8));
    let fixed = catalog::ALL.iter().filter_map(|setting| Some((setting.name, setting.default?.to_owned())));
    let all = fixed.chain([(catalog::THREADS.name, threads.to_string())]);
    all.map(|(name, text)| (name, vec![Given::new(text, name)])).collect()
}
