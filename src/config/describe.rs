//! What `--check` prints: the settings in effect and the rules, as TOML without secrets.

use toml::Value as Toml;

use super::catalog::{self, Kind, Setting};
use super::document::{Entry, Value};
use super::layers::{Layers, file_settings};
use super::{Backend, Listen, Result, address, rules};
use crate::units;

const HIDDEN: &str = "(hidden)";

pub(super) fn describe(layers: &Layers, listen: &[Listen], backend: &Backend) -> Result<String> {
    let mut lines = Vec::new();
    for setting in file_settings() {
        let name = setting.name;
        lines.push(match (in_effect(layers, setting, listen, backend)?, setting.kind) {
            (None, _) => format!("# {name} is not set"),
            (Some(_), Kind::Password) => format!("# {name} is set {HIDDEN}"),
            (Some(url), Kind::BackendUrl) if backend.credentials.is_some() => {
                format!("{name} = {url} # with credentials {HIDDEN}")
            }
            (Some(value), _) => format!("{name} = {value}"),
        });
    }
    for name in rules::SECTIONS {
        for section in layers.file.sections(name)? {
            lines.push(format!("\n[[{name}]]"));
            for entry in &section.entries {
                lines.push(format!("{} = {}", entry.name(), rule_value(entry)?));
            }
        }
    }
    Ok(lines.join("\n") + "\n")
}

fn in_effect(layers: &Layers, setting: &Setting, listen: &[Listen], backend: &Backend) -> Result<Option<Toml>> {
    let text = || layers.optional(setting).map(|given| given.text.as_str().into());
    let listener = |Listen { address, tls }: &Listen| format!("{}{address}", if *tls { "tls://" } else { "" });
    Ok(Some(match setting.kind {
        Kind::Text | Kind::AnnouncedAddress => return Ok(text()),
        Kind::Password => return Ok(layers.optional(setting).map(|_| HIDDEN.into())),
        Kind::File => return Ok(layers.optional(setting).map(|given| given.path().display().to_string().into())),
        Kind::Listeners => listen.iter().map(listener).collect::<Vec<_>>().into(),
        Kind::Prefixes => layers.list(setting).iter().map(|given| given.text.as_str()).collect::<Vec<_>>().into(),
        Kind::BackendUrl => backend.to_string().into(),
        Kind::AdminAddress => address::admin(layers.value(catalog::ADMIN_LISTEN))?.as_deref().unwrap_or("off").into(),
        Kind::Switch => if layers.value(setting).switch()? { "yes" } else { "no" }.into(),
        Kind::Choice(_) if layers.optional(setting).is_none() => return Ok(None),
        Kind::Choice(_) => layers.choice(setting)?.into(),
        Kind::Count(..) => i64::try_from(layers.count(setting)?).unwrap_or(i64::MAX).into(),
        Kind::Duration => units::format_duration(layers.value(setting).duration()?).into(),
        Kind::Size(_) | Kind::SizeOrZero(_) => units::format_size(layers.size(setting)?).into(),
    }))
}

fn rule_value(entry: &Entry) -> Result<Toml> {
    Ok(match &entry.value {
        Value::Table(headers) => {
            Toml::Table(headers.entries.iter().map(|header| (header.key.clone(), HIDDEN.into())).collect())
        }
        Value::List(_) => entry.scalars()?.iter().map(|given| given.text.as_str()).collect::<Vec<_>>().into(),
        Value::Scalar(given) => match (entry.name().as_str(), given.text.parse::<i64>()) {
            ("url", _) => without_secrets(given.text.trim()).into(),
            ("body", _) => HIDDEN.into(),
            ("script", _) => given.path().display().to_string().into(),
            (_, Ok(number)) if number.to_string() == given.text => number.into(),
            _ => given.text.as_str().into(),
        },
    })
}

/// Hides the user, the password and all fixed text in parameters' values, since any of it may be a token.
fn without_secrets(url: &str) -> String {
    // A variable may hold the scheme.
    let (scheme, rest) = url.split_at(if url.starts_with('$') { 0 } else { url.find("://").map_or(0, |at| at + 3) });
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let host = authority.rsplit_once('@').map_or(authority.to_owned(), |(_, host)| format!("{HIDDEN}@{host}"));
    let Some((path, query)) = rest.split_once('?') else { return format!("{scheme}{host}{rest}") };
    let parameters = query.split('&').map(|parameter| match parameter.split_once('=') {
        // A bare token can end in base64's padding.
        Some((name, value)) if !value.trim_matches('=').is_empty() => format!("{name}={}", rules::mask(value, HIDDEN)),
        _ => rules::mask(parameter, HIDDEN),
    });
    format!("{scheme}{host}{path}?{}", parameters.collect::<Vec<_>>().join("&"))
}
