//! Back-end URLs as people paste them.
//!
//! A standard URL parser ends the authority at the first `/` or `#`, and so would take part of an unencoded password for
//! the host, and then log it. Here the credentials run to the last `@`, and no error repeats any of the text.

use std::fmt;

use percent_encoding::percent_decode_str;

use super::error::nearest;
use super::given::Given;
use super::{Address, Backend, Credentials, Result, Secret, Target, address};

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;
const PARAMETERS: [&str; 6] = ["db", "database", "user", "username", "password", "protocol"];

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Server,
    Socket,
    Sentinel,
}

/// `password`, from a setting of its own, replaces the URL's.
pub(super) fn parse(given: &Given, password: Option<Secret>) -> Result<Backend> {
    let (scheme, rest) = address::split_scheme(&given.text);
    let (form, tls) = match scheme.as_deref() {
        None if rest.eq_ignore_ascii_case("embedded") => {
            return Ok(Backend { target: Target::Embedded, credentials: None, database: 0, tls: false });
        }
        None if nearest(rest, ["embedded"]).is_some() && !rest.contains([':', '-', '_']) => {
            return Err(given.error("write embedded, or redis://host for a server of this name"));
        }
        None if rest.is_empty() => return Err(given.error("the URL is empty; write redis://host:port or embedded")),
        None | Some("redis" | "valkey" | "tcp") => (Form::Server, false),
        Some("rediss" | "valkeys" | "tls") => (Form::Server, true),
        Some("unix" | "redis+unix" | "valkey+unix") => (Form::Socket, false),
        Some("redis+sentinel" | "valkey+sentinel") => (Form::Sentinel, false),
        Some("rediss+sentinel" | "valkeys+sentinel") => (Form::Sentinel, true),
        Some(_) => {
            return Err(given.error("the scheme is not redis, rediss, valkey, valkeys, unix or redis+sentinel"));
        }
    };
    let (userinfo, rest) = split_userinfo(rest, form);
    let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (target, database) = match form {
        Form::Socket => (Target::Server(address::socket(given, &decode_text(location))?), ""),
        Form::Server => server(location).map_err(|problem| given.error(problem))?,
        Form::Sentinel => sentinels(location).map_err(|problem| given.error(problem))?,
    };
    let (credentials, database) =
        session(userinfo, database, query, password).map_err(|problem| given.error(problem))?;
    Ok(Backend { target, credentials, database, tls })
}

fn split_userinfo(text: &str, form: Form) -> (&str, &str) {
    // An `@` in a parameter's value, or in a socket's path, does not end the credentials.
    let query = PARAMETERS.iter().filter_map(|name| text.find(&format!("?{name}="))).min();
    let before_query = &text[..query.unwrap_or(text.len())];
    let at = match form {
        Form::Socket if text.starts_with('/') => None,
        Form::Socket => before_query.rfind("@/").or_else(|| before_query.rfind('@')),
        _ => before_query.rfind('@'),
    };
    at.map_or(("", text), |at| (&text[..at], &text[at + 1..]))
}

fn server(location: &str) -> Result<(Target, &str), &'static str> {
    let (host, database) = location.split_once('/').unwrap_or((location, ""));
    if host.contains(',') {
        return Err("give one address: any node of a Cluster will do, and Sentinels need redis+sentinel://");
    }
    Ok((Target::Server(address::remote(host, REDIS_PORT)?), database))
}

fn sentinels(location: &str) -> Result<(Target, &str), &'static str> {
    let (hosts, path) = location.split_once('/').unwrap_or((location, ""));
    let (name, database) = path.split_once('/').unwrap_or((path, ""));
    let hosts = hosts.split(',').filter(|host| !host.trim().is_empty());
    let sentinels = hosts.map(|host| address::remote(host, SENTINEL_PORT)).collect::<Result<Vec<_>, _>>()?;
    if sentinels.is_empty() || name.is_empty() {
        return Err("name the Sentinels and the primary, as in redis+sentinel://host:port,host:port/mymaster");
    }
    Ok((Target::Sentinel { sentinels, name: decode_text(name), credentials: None }, database))
}

/// The credentials and the database.
fn session(
    userinfo: &str,
    path: &str,
    query: &str,
    mut separate_password: Option<Secret>,
) -> Result<(Option<Credentials>, u32), &'static str> {
    let number = |text: &str| text.parse::<u32>().map_err(|_| "the database is not a number");
    let mut database = Some(path.trim_end_matches('/')).filter(|path| !path.is_empty()).map(number).transpose()?;
    let mut user = None;
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        match parameter.split_once('=') {
            Some(("db" | "database", value)) => {
                let value = number(value)?;
                if database.replace(value).is_some_and(|other| other != value) {
                    return Err("the URL names two databases");
                }
            }
            Some(("user" | "username", value)) => user = Some(value),
            Some(("password", value)) => separate_password = separate_password.or(Some(Secret::new(decode(value)))),
            // redis-py's choice of RESP version; larder speaks whichever each client does.
            Some(("protocol", _)) => {}
            _ => return Err("the URL's only parameters are db, username and password; the rest are larder's settings"),
        }
    }
    // A lone word is the password, as for redis-cli, unless the password comes from elsewhere.
    let lone = if separate_password.is_some() { (userinfo, "") } else { ("", userinfo) };
    let (url_user, url_password) = userinfo.split_once(':').unwrap_or(lone);
    let user = Some(decode(user.unwrap_or(url_user))).filter(|user| !user.is_empty() && user != b"default");
    let password = separate_password.unwrap_or_else(|| Secret::new(decode(url_password)));
    let signs_in = user.is_some() || !password.expose().is_empty();
    Ok((signs_in.then_some(Credentials { user, password }), database.unwrap_or(0)))
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

fn decode_text(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// The URL without its credentials.
impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls { "rediss" } else { "redis" };
        let mut before_database = "/";
        match &self.target {
            Target::Embedded => f.write_str("embedded")?,
            Target::Server(socket @ Address::Unix(_)) => {
                before_database = "?db=";
                write!(f, "{socket}")?;
            }
            Target::Server(address) => write!(f, "{scheme}://{address}")?,
            Target::Sentinel { sentinels, name, .. } => {
                let sentinels: Vec<_> = sentinels.iter().map(Address::to_string).collect();
                write!(f, "{scheme}+sentinel://{}/{}", sentinels.join(","), name.escape_debug())?;
            }
        }
        if self.database == 0 { Ok(()) } else { write!(f, "{before_database}{}", self.database) }
    }
}
