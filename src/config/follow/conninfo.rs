//! libpq's connection strings, as a URL or as `key=value` pairs, and its password file.
//!
//! No error repeats a part of the text: a password with an unescaped sign can spill into any of them.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use crate::config::error::nearest;
use crate::config::{Environment, variables};

/// The parameters that larder obeys, each with the variable that stands in for it.
const KNOWN: [(&str, &str); 16] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("gssencmode", "PGGSSENCMODE"),
];

/// These are beside the point for a connection that is never idle, and that only a primary can serve.
const IGNORED: [&str; 13] = [
    "client_encoding",
    "fallback_application_name",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "load_balance_hosts",
    "replication",
    "sslcompression",
    "sslnegotiation",
    "sslsni",
    "target_session_attrs",
    "tcp_user_timeout",
];

const FORMS: &str = "write postgres://user:password@host:port/database, or libpq's key=value pairs";
const ESCAPE: &str = "in a password, write / as %2F and % as %25, or give it as ${NAME}";

type Pairs = Vec<(String, String)>;

/// The parameters that are not empty.
pub fn parse(text: &str, environment: &Environment) -> Result<BTreeMap<&'static str, String>, String> {
    let url = variables::in_url(text.trim(), &[], environment)?;
    let given = match url.strip_prefix("postgres://").or(url.strip_prefix("postgresql://")) {
        Some(rest) => url_pairs(rest)?,
        None => {
            let escape = |value: &str, before: &str, _: &str| match before {
                // The variable holds all the pairs.
                "" => value.to_owned(),
                _ => value.chars().flat_map(|character| ['\\', character]).collect(),
            };
            keyword_pairs(&variables::expand(text.trim(), &[], environment, escape)?)?
        }
    };
    let inherited = |(key, variable)| Some((key, variables::value(variable, environment).ok()?.to_owned()));
    let mut parameters: BTreeMap<_, _> = KNOWN.into_iter().filter_map(inherited).collect();
    for (key, value) in given {
        let keys = KNOWN.map(|(key, _)| key);
        match keys.into_iter().find(|known| *known == key) {
            Some(key) if !value.is_empty() => drop(parameters.insert(key, value)),
            Some(_) => {}
            None if key == "ssl" && value == "true" => drop(parameters.insert("sslmode", "require".into())),
            None if IGNORED.contains(&key.as_str()) => {}
            None => {
                let hint = nearest(&key, keys).map_or(keys.join(", "), |nearest| format!("the nearest, {nearest}"));
                return Err(format!("a parameter is not one that larder takes, such as {hint}"));
            }
        }
    }
    Ok(parameters)
}

/// `rest` follows the scheme.
fn url_pairs(rest: &str) -> Result<Pairs, String> {
    let (credentials, rest) = match rest[..rest.find('/').unwrap_or(rest.len())].rfind('@') {
        Some(at) => (&rest[..at], &rest[at + 1..]),
        None => ("", rest),
    };
    let (place, query) = split(rest, '?');
    if place.contains('@') {
        return Err(format!("there is an @ after a /; {ESCAPE}"));
    }
    let ((user, password), (addresses, database)) = (split(credentials, ':'), split(place, '/'));
    let (hosts, ports): (Vec<_>, Vec<_>) = addresses.split(',').map(host_and_port).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
    let parameters = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| split(pair, '='));
    parts.into_iter().chain(parameters).map(|(key, value)| Ok((decode(key)?, decode(value)?))).collect()
}

fn split(text: &str, at: char) -> (&str, &str) {
    text.split_once(at).unwrap_or((text, ""))
}

fn host_and_port(address: &str) -> (&str, &str) {
    match address.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((ipv6, port)) => (ipv6, port.trim_start_matches(':')),
        None => split(address, ':'),
    }
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
    decoded.map(Into::into).ok_or_else(|| format!("a % is not followed by text in hex; {ESCAPE}"))
}

fn keyword_pairs(mut rest: &str) -> Result<Pairs, String> {
    let mut pairs = Vec::new();
    while !rest.trim().is_empty() {
        let (key, after) = rest.split_once('=').filter(|(key, _)| !key.contains(':')).ok_or(FORMS)?;
        let after = after.trim_start();
        let (value, is_closed);
        if let Some(quoted) = after.strip_prefix('\'') {
            (value, rest, is_closed) = unescape_until(quoted, |character| character == '\'');
            is_closed.then_some(()).ok_or("a ' is not closed")?;
        } else {
            (value, rest, _) = unescape_until(after, char::is_whitespace);
        }
        pairs.push((key.trim().to_owned(), value));
    }
    if pairs.is_empty() { Err(FORMS.into()) } else { Ok(pairs) }
}

/// What is before the first end that has no backslash, what is after it, and whether there is one.
fn unescape_until(text: &str, is_end: fn(char) -> bool) -> (String, &str, bool) {
    let (mut value, mut characters) = (String::new(), text.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => value.extend(characters.next()),
            _ if is_end(character) => return (value, characters.as_str(), true),
            _ => value.push(character),
        }
    }
    (value, "", false)
}

/// Looks in the text of a `.pgpass` for a host, port, database and user.
pub fn find_password(file: &str, wanted: [&str; 4]) -> Option<String> {
    file.trim_start_matches('\u{feff}').lines().find_map(|mut rest| {
        let mut field = || {
            let value;
            (value, rest, _) = unescape_until(rest, |character| character == ':');
            value
        };
        wanted.iter().all(|wanted| [wanted, "*"].contains(&field().as_str())).then(field)
    })
}
