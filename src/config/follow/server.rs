//! Where a Postgres database is, and how to sign in to it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::conninfo;
use crate::config::given::Given;
use crate::config::tls::{self, Trust};
use crate::config::{Address, Environment, Result, Secret, variables};

const DEFAULT_PORT: u16 = 5432;
const DEFAULT_SOCKET_FOLDER: &str = "/var/run/postgresql";
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

type Parameters = BTreeMap<&'static str, String>;

#[derive(Clone, Debug)]
pub struct PostgresServer {
    /// To be tried in turn.
    pub hosts: Vec<Host>,
    pub database: String,
    pub user: String,
    password: Option<Secret>,
    password_file: Option<PathBuf>,
    pub options: Option<String>,
    pub application_name: String,
    pub connect_timeout: Duration,
    pub ssl_mode: SslMode,
    pub tls: Arc<rustls::ClientConfig>,
    pub requires_channel_binding: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    pub address: Address,
    /// For the certificate and the password file. With `hostaddr`, it is not what is dialled.
    pub name: String,
    pub port: u16,
}

/// When TLS is used. How far the certificate is checked is part of the TLS configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
}

impl PostgresServer {
    pub(super) fn read(url: &Given, environment: &Environment) -> Result<Self> {
        let parameters = conninfo::parse(&url.text, environment).map_err(|problem| url.error(problem))?;
        let get = |key| parameters.get(key).map(String::as_str);
        let choice = |key, choices: &[&'static str], default| {
            let chosen = choices.iter().copied().find(|choice| *choice == get(key).unwrap_or(default));
            chosen.ok_or_else(|| url.error(format_args!("{key} is not one of {}", choices.join(", "))))
        };
        let home = environment.get(OsStr::new("HOME")).map(Path::new);
        let file = |key, in_home: &str| {
            let usual = || home?.join(in_home).to_str().filter(|path| Path::new(path).is_file()).map(str::to_owned);
            get(key).map(str::to_owned).or_else(usual).map(|text| Given { text, ..url.clone() })
        };

        let user = get("user").or(variables::value("USER", environment).ok());
        let user = user.ok_or_else(|| url.error("name the role, as in postgres://larder@host/database"))?;
        if get("password").is_some_and(|password| variables::is_placeholder(password, environment)) {
            return Err(url.error("the password is a variable's name; write ${NAME}, or use `passfile`"));
        }
        let seconds = get("connect_timeout").map(str::parse::<u32>).transpose();
        let seconds = seconds.map_err(|_| url.error("connect_timeout is not a number of seconds"))?;
        choice("gssencmode", &["disable", "prefer"], "prefer")?;
        let requires_channel_binding =
            choice("channel_binding", &["disable", "prefer", "require"], "prefer")? == "require";

        let trusts_system = get("sslrootcert") == Some("system");
        let modes = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
        let mode = choice("sslmode", &modes, if trusts_system { "verify-full" } else { "prefer" })?;
        let roots = file("sslrootcert", ".postgresql/root.crt").filter(|_| !trusts_system);
        let trust = match (mode, &roots) {
            ("verify-full", _) => Trust::Name(roots.as_ref()),
            _ if trusts_system => return Err(url.error("sslrootcert=system needs sslmode=verify-full")),
            ("verify-ca", None) => return Err(url.error("sslmode=verify-ca needs sslrootcert")),
            ("disable", _) | (_, None) => Trust::Anyone,
            (_, Some(file)) => Trust::Issuer(file),
        };
        let identity = [("sslcert", "crt"), ("sslkey", "key")]
            .map(|(key, ending)| file(key, &format!(".postgresql/postgresql.{ending}")).filter(|_| mode != "disable"));
        Ok(Self {
            hosts: hosts(&parameters).map_err(|problem| url.error(problem))?,
            database: get("dbname").unwrap_or(user).to_owned(),
            user: user.to_owned(),
            password: get("password").map(Secret::new),
            password_file: get("passfile").map(|path| url.resolve(path)).or(home.map(|home| home.join(".pgpass"))),
            options: get("options").map(str::to_owned),
            application_name: get("application_name").unwrap_or("larder").to_owned(),
            connect_timeout: seconds
                .filter(|&seconds| seconds > 0)
                .map_or(DEFAULT_CONNECT_TIMEOUT, |seconds| Duration::from_secs(seconds.into())),
            ssl_mode: match mode {
                "disable" => SslMode::Disable,
                "allow" => SslMode::Allow,
                "prefer" => SslMode::Prefer,
                _ => SslMode::Require,
            },
            tls: tls::towards_postgres(url, trust, identity, requires_channel_binding)?,
            requires_channel_binding,
        })
    }

    /// The password file is read each time, so that a password can be changed without a restart.
    pub fn password(&self, host: &Host) -> Option<Secret> {
        self.password.clone().or_else(|| {
            let file = std::fs::read_to_string(self.password_file.as_ref()?).ok()?;
            let wanted = [&host.name, &host.port.to_string(), &self.database, &self.user];
            conninfo::find_password(&file, wanted.map(String::as_str)).map(Secret::new)
        })
    }
}

fn hosts(parameters: &Parameters) -> Result<Vec<Host>, &'static str> {
    let [names, numbers, ports] = ["host", "hostaddr", "port"]
        .map(|key| parameters.get(key).map_or("", String::as_str).split(',').map(str::trim).collect::<Vec<_>>());
    let host = |index: usize| {
        let at = |list: &[&str], index: usize| list.get(index).filter(|it| !it.is_empty()).map(ToString::to_string);
        let port = at(&ports, if ports.len() == 1 { 0 } else { index }).map_or(Ok(DEFAULT_PORT), |port| port.parse());
        let port = port.map_err(|_| "the port is not a number up to 65535")?;
        let dialled = at(&numbers, index).or(at(&names, index)).unwrap_or_else(|| DEFAULT_SOCKET_FOLDER.into());
        Ok(if dialled.starts_with('/') {
            let socket = Path::new(&dialled).join(format!(".s.PGSQL.{port}"));
            Host { address: Address::Unix(socket), name: "localhost".into(), port }
        } else {
            let name = at(&names, index).unwrap_or_else(|| dialled.clone());
            Host { address: Address::Tcp { host: dialled, port }, name, port }
        })
    };
    (0..names.len().max(numbers.len())).map(host).collect()
}

/// Without the user and the password.
impl fmt::Display for PostgresServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts = self.hosts.iter().map(|Host { address, port, .. }| match address {
            Address::Unix(socket) => {
                format!("{}:{port}", socket.parent().unwrap_or(socket).to_string_lossy().replace('/', "%2F"))
            }
            Address::Tcp { .. } => address.to_string(),
        });
        write!(f, "postgres://{}/{}", hosts.collect::<Vec<_>>().join(","), self.database)
    }
}
