//! Slips that would leave larder running on the wrong store, or open to anyone.

use std::ffi::OsStr;

use super::catalog::{self, Kind, Setting};
use super::document::Table;
use super::environment::{DEFAULT_PREFIX, PREFIX};
use super::layers::{Layer, file_settings};
use super::{ConfigError, Environment, Result, Secret, backend_url, variables};

/// What is too dangerous to lose to an empty variable. Each is listed with what can stand in for it.
const VITAL: [&[&Setting]; 7] = [
    &[catalog::BACKEND],
    &[catalog::CONFIG],
    &[catalog::TLS_CERT],
    &[catalog::TLS_CLIENT_CA],
    &[catalog::PASSWORD, catalog::PASSWORD_FILE],
    &[catalog::BACKEND_PASSWORD, catalog::BACKEND_PASSWORD_FILE],
    &[catalog::SENTINEL_PASSWORD, catalog::SENTINEL_PASSWORD_FILE],
];

/// `layers` are the flags, the variables and the weaker sources, without the built-in defaults.
pub(super) fn refuse(layers: &[Layer], file: &Table, environment: &Environment) -> Result<()> {
    for settings in VITAL {
        refuse_empty(settings, layers, environment)?;
    }
    for setting in catalog::ALL {
        refuse_placeholder(setting, layers, environment)?;
    }
    for name in environment.keys().filter_map(|name| name.to_str()) {
        if let Some(meant) = meant_by(name, layers).filter(|_| !file.mentions(&format!("${{{name}}}"))) {
            let problem = format!("this is not a setting; the nearest is {}. Rename it, or unset it", meant.variable());
            return Err(ConfigError::at(name, problem));
        }
    }
    Ok(())
}

fn gives(layers: &[Layer], settings: &[&Setting]) -> bool {
    layers.iter().any(|layer| settings.iter().any(|setting| layer.contains_key(setting.name)))
}

/// A shell, Compose or Helm makes an empty value of a variable that it lacks.
fn refuse_empty(settings: &[&Setting], layers: &[Layer], environment: &Environment) -> Result<()> {
    let (flags_and_variables, weaker) = (&layers[..2], &layers[1..]);
    for setting in settings {
        let variable = setting.variable();
        if environment.contains_key(OsStr::new(&variable)) && !gives(flags_and_variables, settings) {
            return Err(ConfigError::at(variable, "the variable is empty; give it a value, or unset it"));
        }
    }
    // An empty flag is also the way to cancel what a weaker source gave.
    let flags: Vec<_> = settings.iter().filter_map(|setting| layers[0].get(setting.name)?.last()).collect();
    match flags.first() {
        Some(flag) if flags.iter().all(|flag| flag.text.is_empty()) && !gives(weaker, settings) => {
            Err(flag.error("the value is empty; give one, or leave the flag out"))
        }
        _ => Ok(()),
    }
}

fn refuse_placeholder(setting: &Setting, layers: &[Layer], environment: &Environment) -> Result<()> {
    let Some(given) = layers.iter().find_map(|layer| layer.get(setting.name)?.last()) else { return Ok(()) };
    let password = match setting.kind {
        Kind::Password => Some(Secret::new(given.text.as_str())),
        Kind::BackendUrl => backend_url::parse(given, None)?.credentials.map(|credentials| credentials.password),
        _ => None,
    };
    match password {
        Some(password) if variables::is_placeholder(&String::from_utf8_lossy(password.expose()), environment) => {
            Err(given.error(
                "the password is a variable's name; only the configuration file expands one, as ${NAME}. \
                 If that really is the password, put it in a password file",
            ))
        }
        _ => Ok(()),
    }
}

/// The setting that an unknown variable was meant for. Others are left alone, since applications use the prefix too.
fn meant_by(variable: &str, layers: &[Layer]) -> Option<&'static Setting> {
    let is_default = |setting: &Setting| setting.variable_under(DEFAULT_PREFIX) == variable;
    if catalog::ALL.iter().any(|setting| setting.variable() == variable) || file_settings().any(is_default) {
        return None;
    }
    let upper = variable.to_uppercase().replace('-', "_");
    let name = upper.strip_prefix(DEFAULT_PREFIX).or(upper.strip_prefix(PREFIX))?;
    let words: Vec<_> = name.split('_').collect();
    let has = |known: &[&str]| words.iter().any(|word| known.contains(word));
    // Kubernetes injects these for every Service whose name starts with larder.
    if has(&["PORT"]) || name.ends_with("SERVICE_HOST") {
        return None;
    }
    let distance = |setting: &&Setting| strsim::damerau_levenshtein(name, &setting.variable_under(""));
    let settings = || catalog::ALL.iter().copied();
    if let Some(misspelled) = settings().filter(|setting| distance(setting) <= 2).min_by_key(distance) {
        return Some(misspelled);
    }
    let is_start = |setting: &&Setting| name.starts_with(&format!("{}_", setting.variable_under("")));
    let lengthened = settings().filter(is_start).min_by_key(distance);
    let names_backend = has(&["BACKEND", "REDIS", "VALKEY", "UPSTREAM"]);
    let names_password = has(&["PASSWORD", "PASSWD", "PASS", "PW", "PWD", "REQUIREPASS"])
        || (has(&["AUTH", "SECRET"]) && !gives(layers, &[catalog::PASSWORD, catalog::PASSWORD_FILE]));
    match (names_password, names_backend) {
        (true, _) if has(&["SENTINEL"]) => Some(catalog::SENTINEL_PASSWORD),
        (true, true) => Some(catalog::BACKEND_PASSWORD),
        (true, false) => Some(catalog::PASSWORD),
        (false, true) => lengthened.or(Some(catalog::BACKEND)),
        // Where the back end is given, this is more likely an application's way to larder.
        _ if matches!(name, "URL" | "URI" | "DSN" | "SERVER") && !gives(layers, &[catalog::BACKEND]) => {
            Some(catalog::BACKEND)
        }
        _ => lengthened,
    }
}
