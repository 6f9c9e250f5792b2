//! What larder runs with, once flags, variables and the file have been merged and checked.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::Result;
use super::follow::Follow;
use super::given::Given;
use super::logging::Logging;
use super::password_file::PasswordFiles;
use super::rules::Rules;

#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: Vec<Listen>,
    /// The permission bits of Unix sockets. With none, the umask decides.
    pub socket_mode: Option<u32>,
    pub backend: Backend,
    pub backend_timeout: Duration,
    /// Never zero.
    pub outage_after: Duration,
    pub outage_grace: Duration,
    /// A rule's own setting wins. With neither, it depends on who does the loading.
    pub when_backend_is_down: Option<WhenBackendIsDown>,
    /// As it was at the start; see `current_password`.
    pub password: Option<Secret>,
    pub password_files: PasswordFiles,
    pub protected_mode: bool,
    pub near_cache: NearMode,
    pub near_cache_window: Duration,
    pub near_cache_size: u64,
    pub cache_prefixes: Vec<Vec<u8>>,
    pub maxmemory: MaxMemory,
    pub cluster_transactions: ClusterTransactions,
    pub present_as: Presentation,
    pub threads: usize,
    /// `host:port`.
    pub admin_listen: Option<String>,
    /// How many of the hottest keys the status page lists. Zero turns sampling off.
    pub hot_keys: usize,
    pub metrics: bool,
    pub drain_timeout: Duration,
    pub limits: Limits,
    /// For the listeners that speak TLS.
    pub client_tls: Option<Arc<rustls::ServerConfig>>,
    /// Present exactly when the back end is reached over TLS.
    pub backend_tls: Option<Arc<super::BackendTls>>,
    pub rules: Arc<Rules>,
    pub follow: Vec<Follow>,
    pub(super) logging: Logging,
    pub(super) description: String,
}

impl Settings {
    /// What clients must give now.
    pub fn current_password(&self) -> Option<Secret> {
        self.password_files.clients.as_ref().map(|file| file.password()).or_else(|| self.password.clone())
    }

    /// The settings in effect, as TOML without secrets.
    pub fn describe(&self) -> String {
        self.description.clone()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen {
    pub address: Address,
    pub tls: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    /// An IPv6 `host` has no brackets.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Backend {
    pub target: Target,
    pub credentials: Option<Credentials>,
    pub database: u32,
    /// Whether the URL's scheme asks for TLS.
    pub tls: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Embedded,
    /// One server, or any node of a Cluster.
    Server(Address),
    Sentinel {
        sentinels: Vec<Address>,
        name: String,
        credentials: Option<Credentials>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Credentials {
    /// None is the user `default`.
    pub user: Option<Vec<u8>>,
    pub password: Secret,
}

/// Bytes that must reach no log or reply.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NearMode {
    Strict,
    Coherent,
    Relaxed,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenBackendIsDown {
    Load,
    Fail,
}

impl WhenBackendIsDown {
    pub(super) const WORDS: [&str; 2] = ["load", "fail"];

    pub(super) fn read(given: &Given) -> Result<Self> {
        Ok([Self::Load, Self::Fail][given.choice(&Self::WORDS)?])
    }
}

/// The embedded store's limit.
#[derive(Clone, Copy, Debug)]
pub struct MaxMemory {
    /// Zero sets no limit, as in Redis.
    pub size: u64,
    pub policy: EvictionPolicy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionPolicy {
    AllKeysLru,
    /// Only keys that expire are evicted.
    VolatileLru,
}

impl EvictionPolicy {
    pub fn name(self) -> &'static str {
        match self {
            Self::AllKeysLru => "allkeys-lru",
            Self::VolatileLru => "volatile-lru",
        }
    }
}

/// What becomes of a transaction whose keys span a Cluster's slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClusterTransactions {
    Refuse,
    Split,
}

/// What kind of server clients are told that this is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Presentation {
    Standalone,
    Cluster(Announce),
}

/// Each part that is set replaces that of the address that the client connected to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Announce {
    pub host: Option<String>,
    pub port: Option<u16>,
}

/// Each field is the setting of the same name.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_argument_size: usize,
    pub max_pending_requests_size: usize,
    pub max_unread_replies_size: usize,
    pub max_unread_messages_size: usize,
    pub max_clients: usize,
    pub max_tags: usize,
    pub max_origin_response_size: usize,
    pub max_ledger_tags: usize,
}
